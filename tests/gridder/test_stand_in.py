"""Points that a regular grid stands in for, against the explicit sum."""

import tracemalloc

import numpy as np
import pytest

from rascil_hvox import Gridder
from rascil_hvox.gridder import limit_threads
from rascil_hvox.gridder.planning import cells, stand_in
from reference import cap, error, explicit_dirty, explicit_vis, noise


@pytest.fixture
def preferred(monkeypatch, dear_direct_sum):
    """Problems that are small enough to check would not be given a grid."""
    monkeypatch.setattr(stand_in, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(stand_in, "_SAMPLES_SHARE", 0)
    monkeypatch.setattr(stand_in, "point_seconds", lambda *_, **__: 1e-9)
    monkeypatch.setattr(cells, "_POINT_SECONDS", 1e-4)


def has_stand_in(gridder):
    return gridder._transform.plan.stand_in is not None


@pytest.mark.parametrize("seed", range(10))
def test_the_longest_baselines_and_the_furthest_points_meet_epsilon(preferred, seed):
    random = np.random.default_rng(seed)
    epsilon = 10 ** random.uniform(-10, -1)
    radius = 10 ** random.uniform(-2.5, -0.6)
    lmn = cap(random, 3000, radius, axis=(radius * (seed % 2) / 2, 0, 1))
    uvw = random.uniform(-1, 1, (1500, 3)) * 12 / radius * [1, random.uniform(0.2, 1), 1]
    gridder = Gridder(uvw, lmn, epsilon=epsilon, linear=True, threads=seed % 3 + 1)
    assert has_stand_in(gridder)
    for sample in abs(uvw).argmax(axis=0):
        vis = np.zeros(len(uvw), complex)
        vis[sample] = 0.6 + 0.8j
        assert error(gridder.invert(vis), explicit_dirty(uvw[[sample]], vis[[sample]], lmn)) <= epsilon
    for point in *lmn.argmin(axis=0), *lmn[:, :2].argmax(axis=0):
        image = np.zeros(len(lmn))
        image[point] = 1
        assert error(gridder.predict(image), explicit_vis(uvw, np.ones(1), lmn[[point]])) <= epsilon


@pytest.mark.parametrize("scale", [1, 1e-60, 1e60])
def test_it_keeps_to_its_memory_its_bits_and_its_progress_at_any_scale(preferred, scale):
    random = np.random.default_rng(0)
    lmn = cap(random, 100_000, 0.02)
    uvw = random.normal(size=(4000, 3)) * 400
    vis = scale * noise(random, len(uvw))
    reports = []
    gridder = Gridder(uvw, lmn, epsilon=1e-4, threads=3, max_memory=3e7, progress=reports.append)
    assert has_stand_in(gridder)
    with limit_threads(1):
        dirty = gridder.invert(vis)
        assert reports[-1] == 1
        predicted = gridder.predict(dirty)
    tracemalloc.start()
    try:
        again = gridder.predict(gridder.invert(vis))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - dirty.nbytes - again.nbytes <= gridder.memory <= 3e7
    np.testing.assert_array_equal(again, predicted)
    assert error(dirty[::2000], explicit_dirty(uvw, vis, lmn[::2000])) <= 1e-4
    assert error(predicted[::400], explicit_vis(uvw[::400], dirty, lmn)) <= 1e-4


def test_one_point_behind_the_field_rules_the_grid_out(preferred):
    random = np.random.default_rng(0)
    lmn = cap(random, 50_000, 0.02)
    lmn[1, 2] *= -1
    uvw = random.normal(size=(1000, 3)) * 200
    vis = noise(random, len(uvw))
    assert error(Gridder(uvw, lmn, epsilon=1e-4).invert(vis)[:20], explicit_dirty(uvw, vis, lmn[:20])) <= 1e-4


def test_a_track_with_a_dense_core_on_many_points_is_given_a_grid_unasked():
    random = np.random.default_rng(0)
    uvw = random.normal(size=(200_000, 3)) * 10 ** (1 + 2 * random.random((200_000, 1)) ** 3)
    frequency = np.linspace(2.5e8, 3e8, 5)
    assert has_stand_in(Gridder(uvw, cap(random, 2 * 10**6, 0.04), frequency=frequency, epsilon=1e-4, threads=1))
