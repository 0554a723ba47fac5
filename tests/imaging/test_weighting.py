"""Weighting, called alone. tests/pipeline compares it with WSClean's."""

import numpy as np
import pytest

from builders import small_sky
from rascil_hvox.imaging.samples import StokesSamples
from rascil_hvox.imaging.weighting import Weighting, cells_per_wavelength, weigh
from reference import C


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_uniform_weights_sum_to_one_in_every_occupied_cell(mesh):
    random = np.random.default_rng(0)
    sky = small_sky(mesh)
    batch = [
        StokesSamples(
            uvw=random.normal(0, 20, (200, 3)),
            frequency=frequency,
            vis=np.ones((1, 200, len(frequency)), complex),
            weight=random.uniform(0.1, 2, (1, 200, len(frequency))),
        )
        for frequency in (np.array([1e8, 2e8]), np.array([3e8, 2.5e8, 1e8]))
    ]
    weighted = weigh(batch, sky, Weighting(scheme="uniform", rank_filter=0))
    uv = np.concatenate([(each.uvw[:, None, :2] * each.frequency[:, None] / C).reshape(-1, 2) for each in batch])
    cells = np.floor(uv * np.sign(uv[:, 1:]) * cells_per_wavelength(sky))
    slots = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    assert 10 < slots.max() < 500
    np.testing.assert_allclose(np.bincount(slots, np.concatenate([each.weight.ravel() for each in weighted])), 1)
