"""The sketch of baselines, against the explicit sum."""

import numpy as np
import pytest

from rascil_hvox.deconvolution import sketch
from reference import explicit_dirty, grid_lmn


def test_a_sketch_estimates_the_psf_within_its_stated_error():
    random = np.random.default_rng(0)
    uvw, weight = random.normal(0, 50, (200_000, 3)), random.exponential(size=200_000) ** 3
    priority = weight / random.random(200_000)
    halves = [sketch.Sketch.of(uvw[k::2], weight[k::2], priority[k::2]) for k in (0, 1)]
    few, weights, variance = (halves[0] + halves[1]).estimate()
    np.testing.assert_array_equal(few, sketch.Sketch.of(uvw, weight, priority).estimate()[0])
    lmn = grid_lmn((12, 12), 0.05)[0]
    misses = explicit_dirty(few, weights, lmn) - explicit_dirty(uvw, weight / weight.sum(), lmn)
    assert misses.std() == pytest.approx(np.sqrt(variance.sum() / 2), rel=0.25)
