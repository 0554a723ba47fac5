"""What a long run of small transforms is spared."""

import numpy as np
import pytest

from rascil_hvox import Gridder
from rascil_hvox.gridder import Options, Transform, TurnedPoints, UvwBand, reusing_arenas, team
from rascil_hvox.gridder.planning.cells import PixelSample
from reference import cap, error, explicit_dirty, noise

RANDOM = np.random.default_rng(0)
UVW = RANDOM.normal(size=(3000, 3)) * [8, 8, 0.01]
VIS = noise(RANDOM, len(UVW))
SPHERE = cap(RANDOM, 20_000, np.pi)


def test_a_hemisphere_of_turned_points_is_planned_without_sorting_them(monkeypatch):
    monkeypatch.delattr(PixelSample, "measure")
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    places = np.flatnonzero(SPHERE @ axes[2] > 0).astype(np.uint32)
    transform = Transform([UvwBand.plain(UVW)], TurnedPoints(SPHERE, places, axes), Options(epsilon=1e-4))
    assert [block.evaluator for block in transform.plan.blocks] == ["resampled"]
    (dirty,) = transform.invert([VIS[None, :, None]])
    lmn = SPHERE[places] @ axes.T
    lowest = np.argsort(lmn[:, 2])[:100]
    assert error(dirty[lowest], explicit_dirty(UVW, VIS, lmn[lowest])) <= 1e-4


@pytest.mark.parametrize(("most_bytes", "expected"), [(10**9, 2), (1000, 4)])
def test_arenas_are_handed_on_within_their_limit_and_no_longer(monkeypatch, most_bytes, expected):
    gridder = Gridder(UVW, SPHERE, epsilon=1e-4)
    dirty = gridder.invert(VIS)
    made = []
    aligned = team.aligned
    monkeypatch.setattr(team, "aligned", lambda *arguments: made.append(arguments) or aligned(*arguments))
    with reusing_arenas(8 * most_bytes):
        for _ in range(3):
            with reusing_arenas(8 * most_bytes):
                np.testing.assert_array_equal(gridder.invert(VIS), dirty)
    gridder.invert(VIS)
    assert len(made) == expected
