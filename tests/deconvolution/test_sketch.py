"""The sketch of baselines, against the explicit sum."""

import numpy as np
import pytest

from rascil_hvox.deconvolution import sketch
from reference import explicit_dirty, grid_lmn


def test_a_sketch_estimates_the_psf_within_its_stated_error():
    random = np.random.default_rng(0)
    uvw, weight = random.normal(0, 50, (200_000, 3)), random.exponential(size=200_000) ** 3
    priority = weight / random.random(200_000)
    halves = [sketch.Draw.of(uvw[k::2], weight[k::2], priority[k::2]) for k in (0, 1)]
    few, weights, variance, _ = (halves[0] + halves[1]).estimate(sketch.SKETCH_SIZE)
    np.testing.assert_array_equal(few, sketch.Draw.of(uvw, weight, priority).estimate(sketch.SKETCH_SIZE)[0])
    lmn = grid_lmn((12, 12), 0.05)[0]
    misses = explicit_dirty(few, weights, lmn) - explicit_dirty(uvw, weight / weight.sum(), lmn)
    assert misses.std() == pytest.approx(np.sqrt(variance.sum() / 2), rel=0.25)


@pytest.mark.parametrize("spread", [0.1, 8])
def test_a_draw_from_rows_and_channels_estimates_the_psf(spread):
    """With widely spread weights the first threshold passes too few."""
    random = np.random.default_rng(1)
    uvw = random.normal(0, 50, (20_000, 3))
    scales = np.linspace(1, 1.5, 10)
    weight = np.exp(random.normal(0, spread, (20_000, 10))) * (random.random((20_000, 10)) < 0.9)
    few, weights, variance, _ = sketch.Draw.drawn(uvw, scales, weight, seed=3).estimate(sketch.SKETCH_SIZE)
    assert len(few) == sketch.SKETCH_SIZE
    lmn = grid_lmn((12, 12), 0.05)[0]
    samples = (uvw[:, None] * scales[:, None]).reshape(-1, 3)
    misses = explicit_dirty(few, weights, lmn) - explicit_dirty(samples, weight.ravel() / weight.sum(), lmn)
    assert misses.std() == pytest.approx(np.sqrt(variance.sum() / 2), rel=0.25)
