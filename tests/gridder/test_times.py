"""A few times stand for all: against the explicit sum, on tracks with every kind of blemish."""

import re
import tracemalloc

import numpy as np
import pytest

from rascil_hvox import Gridder, SinGrid, vis2dirty
from rascil_hvox.gridder import by_antennas, route
from rascil_hvox.simulation import generate_array, snapshots
from reference import C, error, explicit_dirty, explicit_vis, grid_lmn, noise

FREQUENCY = np.array([1.0e8, 1.1e8, 1.03e8])
GRID = SinGrid((40, 48), 0.006)
LMN, _ = grid_lmn(GRID.shape, GRID.cell)
CHECKED = np.array([0, 47, 39 * 48, 40 * 48 - 1, 20 * 48 + 24, 333, 777, 1234])  # The corners come first.
BASELINES = 15
EVEN = np.linspace(-1, 1, 600)  # hours


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(route, "FEWEST_SAMPLES", 1000)


def track(hours=EVEN):
    return np.concatenate(list(snapshots(generate_array(6, 300), -0.8, hours)))


def with_strays(uvw):
    """A jump in one baseline, as from a corrected position; and one row a millimetre out."""
    uvw[BASELINES * 250 + 3 :: BASELINES] += 0.01
    uvw[BASELINES * 100 + 7] += 0.001
    return uvw


TRACKS = {
    "even": track,
    "uneven": lambda: track(np.sort(np.random.default_rng(0).uniform(-1, 1, 600))),
    "scans": lambda: track(np.concatenate([np.linspace(start, start + 0.3, 150) for start in (-4, -1, -0.65, 3)])),
    "half a day": lambda: track(np.linspace(-6, 6, 1500)) / 10,
    "cut short": lambda: track()[:-4],
    "strays": lambda: with_strays(track()),
    "still": lambda: track(np.zeros(600)),
}


def gridded_share(gridder):
    given, gridded = re.match(r"(\d+) samples(?: \(gridded as (\d+))?", gridder.describe()).groups()
    return int(gridded or given) / int(given)


def in_wavelengths(uvw, frequency=FREQUENCY):
    return (uvw[:, None] * frequency[:, None] / C).reshape(-1, 3)


def errors(gridder, uvw, weight=1.0, frequency=FREQUENCY):
    """Of noise, and of a source in a corner. The second is the worst of any sample."""
    samples = in_wavelengths(uvw, frequency)
    vis = noise(np.random.default_rng(1), len(uvw), len(frequency))
    dirty = gridder.invert(np.where(weight == 0, np.nan, vis))
    exact = explicit_dirty(samples, (vis * weight).ravel(), LMN[CHECKED])
    image = np.zeros(GRID.shape)
    image[0, 0] = 1
    predicted = explicit_vis(samples, np.ones(1), LMN[:1]).reshape(vis.shape) * weight
    return error(dirty.ravel()[CHECKED], exact), abs(gridder.predict(image) - predicted).max() / np.max(weight)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize("kind", TRACKS)
def test_tracks_shrink_and_meet_epsilon(kind, epsilon):
    uvw = TRACKS[kind]()
    gridder = Gridder(uvw, GRID, frequency=FREQUENCY, epsilon=epsilon, linear=True)
    assert gridded_share(gridder) < 0.4
    assert max(errors(gridder, uvw)) <= epsilon


@pytest.mark.parametrize(("epsilon", "shrinks"), [(1e-3, True), (1e-8, False)])
def test_rounded_coordinates_shrink_only_if_epsilon_allows(epsilon, shrinks):
    uvw = track().astype(np.float32).astype(float)
    gridder = Gridder(uvw, GRID, frequency=FREQUENCY, epsilon=epsilon, linear=True)
    assert (gridded_share(gridder) < 0.4) == shrinks
    assert max(errors(gridder, uvw)) <= epsilon


@pytest.mark.parametrize("channels", [1, 11, 37])
def test_flags_hide_values_and_coordinates_and_the_pair_stays_adjoint(channels):
    random = np.random.default_rng(channels)
    frequency = np.geomspace(1e8, 3e8, channels)
    uvw = track(EVEN / 8)[: BASELINES * 200]
    weight = random.uniform(0.1, 2, (len(uvw), channels)) * (random.random((len(uvw), channels)) < 0.8)
    weight[random.random(len(uvw)) < 0.1] = 0
    weight[BASELINES * 50 : BASELINES * 90] = 0
    spoilt = np.where(weight.any(axis=1)[:, None], uvw, random.choice([0, np.nan, 1e300], (len(uvw), 1)))
    gridder = Gridder(spoilt, GRID, frequency=frequency, weight=weight, epsilon=1e-7, linear=True)
    assert gridded_share(gridder) < 0.25
    assert max(errors(gridder, uvw, weight, frequency)) <= 1e-7
    image, vis = random.normal(size=GRID.shape), noise(random, *weight.shape)
    assert np.vdot(gridder.predict(image), vis).real == pytest.approx(np.vdot(image, gridder.invert(vis)), rel=1e-11)


def test_values_that_cancel_on_the_way_to_the_nodes_are_still_held_to_epsilon():
    uvw = track()
    times = np.arange(600)
    vis = np.repeat((-1.0) ** times * np.sin(np.pi * times / 599) ** 2, BASELINES)[:, None] * np.ones(3)
    dirty = vis2dirty(uvw, vis, GRID, frequency=FREQUENCY, epsilon=1e-3)
    assert error(dirty.ravel()[CHECKED], explicit_dirty(in_wavelengths(uvw), vis.ravel(), LMN[CHECKED])) <= 1e-3


@pytest.mark.parametrize("scale", [1e-200, 1e-30, 1e30, 1e200])
def test_values_beyond_float32_are_scaled(scale):
    uvw = track()
    gridder = Gridder(uvw, GRID, frequency=FREQUENCY, epsilon=1e-4)
    image = np.random.default_rng(0).normal(size=GRID.shape)
    vis = gridder.predict(image)
    assert error(gridder.predict(image * scale) / scale, vis) <= 2e-4
    assert error(gridder.invert(vis * scale) / scale, gridder.invert(vis)) <= 2e-4


def test_a_nan_is_named():
    vis = np.ones((9000, 3))
    vis[4000, 1] = np.nan
    with pytest.raises(ValueError, match=r"vis must be finite.*index 12001"):
        vis2dirty(track(), vis, GRID, frequency=FREQUENCY)


@pytest.mark.parametrize(("limit", "shrinks"), [(3e6, False), (2e7, True)])
def test_nodes_fit_max_memory(limit, shrinks):
    uvw = track(np.linspace(-1, 1, 6000))
    vis = noise(np.random.default_rng(0), len(uvw), 3)
    options = {"frequency": FREQUENCY, "epsilon": 1e-4, "threads": 3, "max_memory": limit}
    Gridder(uvw, GRID, **options).predict(vis2dirty(uvw, vis, GRID, **options))  # Compiling allocates too.
    tracemalloc.start()
    try:
        gridder = Gridder(uvw, GRID, **options)
        predicted = gridder.predict(gridder.invert(vis))
        assert tracemalloc.get_traced_memory()[1] - predicted.nbytes <= limit
    finally:
        tracemalloc.stop()
    assert (gridded_share(gridder) < 0.1) == shrinks


def test_rows_in_any_order_are_listed_by_baseline_and_time():
    random = np.random.default_rng(0)
    antenna1, antenna2 = random.choice([0, 5, 70000], (2, 500)).astype(np.int32)
    time = random.random(500)
    found = by_antennas(antenna1, antenna2, time)
    assert len(found.firsts) == 9
    for number, count in enumerate(found.counts):
        rows = found.rows_at(number, np.arange(count))
        own = np.flatnonzero((antenna1 == antenna1[rows[0]]) & (antenna2 == antenna2[rows[0]]))
        np.testing.assert_array_equal(rows, own[np.argsort(time[own])])
