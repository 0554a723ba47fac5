"""Rows and channels, weights and single precision, against the explicit sum."""

import tracemalloc

import numpy as np
import pytest

from rascil_hvox import Gridder, SinGrid, dirty2vis, vis2dirty
from reference import C, cap, error, explicit_dirty, explicit_vis, grid_lmn, noise

CHANNELS = {
    "even": np.linspace(1e8, 1.2e8, 48),
    "descending": np.linspace(1.2e8, 1e8, 48),
    "uneven": np.sort(np.random.default_rng(0).uniform(1e8, 1.2e8, 48)),
    "shuffled": np.random.default_rng(0).permutation(np.linspace(1e8, 1.2e8, 48)),
    "windows": np.r_[np.linspace(1e8, 1.02e8, 20), np.linspace(1.3e8, 1.28e8, 9), np.linspace(3e8, 3.1e8, 19)],
    "repeated": np.repeat(np.linspace(1e8, 1.2e8, 6), 8),
    "many": np.linspace(1e8, 1.7e8, 600),
}
SKIES = {"grid": SinGrid((90, 101), 0.001), "off centre": cap(np.random.default_rng(0), 8000, 0.04, (0.1, 0.05, 1))}


def rows(count, seed=0):
    """Metres: a dense core and some long baselines, in no order."""
    random = np.random.default_rng(seed)
    return random.normal(size=(count, 3)) * 10 ** random.uniform(0.5, 2.5, (count, 1))


def in_wavelengths(uvw, frequency):
    return (uvw[:, None] * frequency[:, None] / C).reshape(-1, 3)


def lmn_of(sky):
    return grid_lmn(sky.shape, sky.cell)[0] if isinstance(sky, SinGrid) else sky


def errors(gridder, uvw, frequency, sky, weight=1.0):
    """Of both directions, on a few outputs of each."""
    random = np.random.default_rng(1)
    samples = in_wavelengths(uvw, frequency)
    weights = np.broadcast_to(weight, (len(uvw), len(frequency)))
    vis = noise(random, *weights.shape)
    dirty = gridder.invert(np.where(weights == 0, np.nan, vis))
    image = random.normal(size=dirty.shape)
    some_pixels = random.choice(dirty.size, 40)
    some_samples = random.choice(len(samples), 300)
    exact_dirty = explicit_dirty(samples, (vis * weights).ravel(), lmn_of(sky)[some_pixels])
    exact_vis = explicit_vis(samples[some_samples], image.ravel(), lmn_of(sky)) * weights.ravel()[some_samples]
    return error(dirty.ravel()[some_pixels], exact_dirty), error(
        gridder.predict(image).ravel()[some_samples], exact_vis
    )


def gridded(gridder, sky):
    """How many samples stand for the channels."""
    return sum(block.samples * block.pixels for block in gridder.blocks) / len(lmn_of(sky))


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5, 1e-11])
@pytest.mark.parametrize("sky", SKIES)
@pytest.mark.parametrize("channels", CHANNELS)
def test_fewer_samples_stand_for_any_channels_within_epsilon(channels, sky, epsilon):
    frequency = CHANNELS[channels]
    uvw = rows(150_000 // len(frequency))
    gridder = Gridder(uvw, SKIES[sky], frequency=frequency, epsilon=epsilon, linear=True)
    assert gridded(gridder, SKIES[sky]) < 0.8 * len(uvw) * len(frequency)
    assert max(errors(gridder, uvw, frequency, SKIES[sky])) <= epsilon


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5, 1e-11])
def test_a_corner_pixel_alone_meets_epsilon_in_the_worst_row(epsilon):
    """Its delay is the greatest that a basis must serve."""
    uvw, frequency, sky = rows(4000), CHANNELS["uneven"], SKIES["grid"]
    image = np.zeros(sky.shape)
    image[0, 0] = 1
    vis = dirty2vis(uvw, image, sky, frequency=frequency, epsilon=epsilon, linear=True)
    exact = explicit_vis(in_wavelengths(uvw, frequency), np.ones(1), lmn_of(sky)[:1]).reshape(vis.shape)
    assert np.sqrt((abs(vis - exact) ** 2).mean(axis=1)).max() <= epsilon


@pytest.mark.parametrize("method", ["auto", "paper", "monolithic", "direct"])
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_a_weight_of_zero_drops_even_a_nan_and_its_row(method, real):
    random = np.random.default_rng(2)
    uvw, frequency, sky = rows(1500) / 5, CHANNELS["even"][:43], SKIES["grid"]
    weight = (random.uniform(-1, 3, (1500, 43)) * (random.random((1500, 43)) < 0.7)).astype(real)
    weight[::9] = 0
    spoilt = uvw.copy()
    spoilt[::9] = [np.nan, 1e30, -np.inf]
    gridder = Gridder(spoilt, sky, frequency=frequency, weight=weight, method=method)
    assert max(errors(gridder, uvw, frequency, sky, weight)) <= 1e-6


def test_weights_may_differ_between_planes_and_need_no_frequency():
    random = np.random.default_rng(3)
    uvw, sky = rows(900) / 3, SKIES["grid"]
    vis = noise(random, 2, 900)
    weight = random.random((2, 900)) * (random.random((2, 900)) < 0.5)
    exact = explicit_dirty(uvw, vis * weight, lmn_of(sky))
    assert error(vis2dirty(uvw, vis, sky, weight=weight).reshape(2, -1), exact) < 1e-6
    assert error(vis2dirty(uvw, vis, sky, weight=weight[0])[0].ravel(), exact[0]) < 1e-6
    assert not vis2dirty(uvw, vis, sky, weight=np.zeros(900)).any()


def test_results_may_be_single_and_keep_leading_axes():
    uvw, frequency, sky = rows(300), CHANNELS["even"], SKIES["grid"]
    vis = noise(np.random.default_rng(4), 2, 1, 300, 48)
    gridder = Gridder(uvw, sky, frequency=frequency, dtype=np.float32, epsilon=1e-5)
    dirty = gridder.invert(vis)
    predicted = gridder.predict(dirty)
    assert (dirty.shape, dirty.dtype) == ((2, 1, 90, 101), np.float32)
    assert (predicted.shape, predicted.dtype) == (vis.shape, np.complex64)
    samples = in_wavelengths(uvw, frequency)
    assert error(dirty[1].ravel()[::50], explicit_dirty(samples, vis[1].ravel(), lmn_of(sky)[::50])) < 1e-5
    assert error(predicted[1].ravel()[::50], explicit_vis(samples[::50], dirty[1].ravel(), lmn_of(sky))) < 1e-5


def test_a_sum_that_cancels_across_channels_is_redone():
    """What a basis leaves out is then most of the result."""
    uvw, frequency, sky = rows(3000) / 10, CHANNELS["even"], SKIES["grid"]
    fringe = np.hanning(48) ** 2 * np.cos(2.2 * np.arange(48))
    vis = noise(np.random.default_rng(5), 3000, 1) * fringe
    exact = explicit_dirty(in_wavelengths(uvw, frequency), vis.ravel(), lmn_of(sky)[::200])
    assert np.sqrt((exact**2).mean()) < 1e-4 * np.linalg.norm(vis)
    assert error(vis2dirty(uvw, vis, sky, frequency=frequency, epsilon=1e-3).ravel()[::200], exact) < 1e-3


@pytest.mark.parametrize("limit", [2.5e6, 2e7])
@pytest.mark.parametrize("sky", SKIES)
def test_allocations_stay_within_max_memory(sky, limit):
    uvw, frequency = rows(6000), CHANNELS["many"][::3]
    weight = (np.random.default_rng(6).random((6000, 200)) < 0.9).astype(np.float32)
    vis = noise(np.random.default_rng(6), 6000, 200)
    options = {"frequency": frequency, "weight": weight, "epsilon": 1e-4, "threads": 3, "max_memory": limit}
    dirty2vis(uvw, vis2dirty(uvw, vis, SKIES[sky], **options), SKIES[sky], **options)  # Compiling allocates too.
    tracemalloc.start()
    try:
        gridder = Gridder(uvw, SKIES[sky], **options)
        dirty = gridder.invert(vis)
        assert tracemalloc.get_traced_memory()[1] - dirty.nbytes <= limit
        predicted = gridder.predict(dirty)
        assert tracemalloc.get_traced_memory()[1] - dirty.nbytes - predicted.nbytes <= limit
    finally:
        tracemalloc.stop()
    assert max(errors(gridder, uvw, frequency, SKIES[sky], weight)) <= 1e-4


def test_own_partitions_count_samples_row_by_row():
    uvw, frequency, sky = rows(40), CHANNELS["even"], SKIES["grid"]
    chunks = {"vis_chunks": [np.arange(0, 1920, 2), np.arange(1, 1920, 2)], "sky_chunks": np.split(np.arange(9090), 2)}
    assert max(errors(Gridder(uvw, sky, frequency=frequency, **chunks), uvw, frequency, sky)) <= 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequency": [1e8, -1, 2e8]}, "frequency must be positive.*channel 1"),
        ({"frequency": [1e8, 2e8]}, r"vis must have shape \(..., 5, 2\)"),
        ({"frequency": [[1e8, 2e8, 3e8]]}, "frequency must have shape"),
        ({"weight": np.ones(3)}, r"weight must have shape \(..., 5, 3\)"),
        ({"weight": np.ones((2, 5, 3))}, "leading axes"),
        ({"weight": np.full((5, 3), np.nan)}, "weight must be finite"),
        ({"weight": np.eye(5, 3), "vis": np.full((5, 3), np.nan)}, "vis must be finite, but holds 3 "),
        ({"weight": np.eye(5, 3), "uvw": np.full((5, 3), np.nan)}, "uvw must be finite.*row 0"),
        ({"dtype": int}, "dtype must be"),
        ({"dtype": np.float32, "epsilon": 1e-9}, "cannot meet epsilon"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"uvw": rows(5), "vis": np.ones((5, 3)), "sky": SKIES["grid"], "frequency": [1e8, 2e8, 3e8]}
    with pytest.raises((ValueError, TypeError), match=message):
        vis2dirty(**arguments | change)


@pytest.mark.parametrize(("planes", "count", "channels", "pixels"), np.ones((4, 4), int) * 3 - 3 * np.eye(4, dtype=int))
def test_any_axis_may_be_empty(planes, count, channels, pixels):
    uvw = np.ones((count, 3))
    sky = np.tile([0.0, 0.0, 1.0], (pixels, 1))
    options = {"frequency": np.full(channels, 1e8), "weight": np.ones((count, channels))}
    dirty = vis2dirty(uvw, np.ones((planes, count, channels)), sky, **options)
    vis = dirty2vis(uvw, np.ones((planes, pixels)), sky, **options)
    np.testing.assert_array_equal(dirty, np.zeros((planes, pixels)))
    np.testing.assert_array_equal(vis, np.zeros((planes, count, channels)))
