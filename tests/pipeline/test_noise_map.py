"""The noise map, against the scatter of dirty images of noise alone."""

import logging

import numpy as np
import pytest

import station
from builders import change, column, fatal_warnings, image, visibility
from rascil_hvox import continuum_imaging, create_healpix_image, create_template, read_image
from reference import fringes, grid_lmn, noise
from surveys import Snapshot, cos2, pixel_vectors, scattered_array, write_snapshots

DRAWS = 64  # of the noise. They are imaged at once, as the planes of a cube.


def values(dataset):
    return dataset["pixels"].values


@pytest.fixture(scope="module")
def drift(tmp_path_factory):
    """Three pairs of snapshots of bright sources. The noise differs between baselines, as the weights say, and grows
    with time, as they do not."""
    random = np.random.default_rng(0)
    enu = scattered_array(24, 6.0)
    centre = Snapshot.at(0, enu).centre
    snapshots = [Snapshot.at(hours + later, enu, centre) for hours in (0, 3, 6) for later in (0, 1 / 360)]
    frequency = 1e8 + 1e3 * np.arange(DRAWS)
    weight = np.tile(random.uniform(0.2, 3, 276), 6)
    sigma = np.repeat([1.0, 2.0, 4.0], 2 * 276) / np.sqrt(weight)
    sky = np.concatenate(
        [each.observe(pixel_vectors(4, [120, 130, 170]), 100.0, frequency, cos2) for each in snapshots]
    )
    paths = []
    for name, signal in ("sky", sky), ("noise", 0):
        vis = signal + sigma[:, None] * noise(random, *sky.shape)
        paths.append(
            write_snapshots(tmp_path_factory.mktemp(name) / "x.ms", enu, snapshots, frequency, np.split(vis, 6))
        )
        change(paths[-1], "WEIGHT", lambda _: np.column_stack([weight, weight]))
    return paths, frequency


@pytest.mark.parametrize("weighting", [{}, {"robust": -0.5}], ids=["natural", "briggs"])
@pytest.mark.parametrize("beam", [{}, {"primary_beam": "cos:2"}], ids=["no beam", "beam"])
@pytest.mark.filterwarnings("ignore:the field crosses the horizon")
def test_it_is_the_scatter_of_noise_alone_though_the_data_hold_a_bright_sky(drift, beam, weighting):
    (with_sky, noise_alone), frequency = drift
    options = beam | weighting | {"weight_column": "WEIGHT"}
    draws = values(continuum_imaging(noise_alone, create_healpix_image(8, frequency=frequency), **options).dirty)[:, 0]
    result = continuum_imaging(with_sky, create_healpix_image(8, frequency=[1e8]), save_noise=True, **options)
    measured = values(result.noise)[0, 0]
    np.testing.assert_array_equal(np.isnan(measured), np.isnan(values(result.dirty)[0, 0]))
    ratios = np.mean(draws**2, axis=0) / DRAWS / measured**2
    longitude = np.arctan2(*pixel_vectors(8, np.arange(768)).T[1::-1])
    for order in np.argsort(measured), np.argsort(longitude):
        for region in np.array_split(order[np.isfinite(ratios[order])], 6):
            assert np.sqrt(ratios[region].mean()) == pytest.approx(1, abs=0.1)


def test_the_command_writes_it_for_each_plane_and_for_the_whole_band(drift, hvox, tmp_path):
    (with_sky, _), _ = drift
    options = "--nside 8 --fov 360deg --primary-beam cos:2 --channels-out 4 --join-channels --save-noise"
    assert "thermal noise where" in hvox("image", with_sky, "--out", tmp_path / "x", options).out
    planes, whole = (read_image(tmp_path / f"x-{name}.fits") for name in ("noise", "MFS-noise"))
    assert planes.attrs["unit"] == "Jy/beam"
    np.testing.assert_allclose(values(planes) / 2, np.broadcast_to(values(whole), (4, 1, 768)), rtol=0.1)


def lone_samples(flux):
    """No sample is near another."""
    vis = visibility(antennas=12, times=4, scale=200.0)
    lmn, _ = grid_lmn((32, 32), 0.001)
    sky = flux * fringes(vis["uvw"].values * 1e8 / 299792458.0, lmn[[300]]).conj()
    vis["vis"].values[..., 0] = sky + 0.1 * vis["vis"].values[..., 0] / np.sqrt(
        np.maximum(vis["weight"].values[..., 0], 0.1)
    )
    return vis, image((32, 32), 0.001)


def test_without_neighbours_it_needs_the_sky_to_be_taken_out(caplog):
    caplog.set_level(logging.INFO, "rascil_hvox")
    for flux, options in (0.0, {}), (3.0, {"niter": 999, "auto_threshold": 3}):
        with pytest.warns(UserWarning, match="the noise map is an upper limit"):
            result = continuum_imaging(*lone_samples(flux), save_noise=True, **options)
        np.testing.assert_allclose(values(result.noise), 0.1 / np.sqrt(result.sumwt.item()), rtol=0.1)
    assert caplog.text.count("thermal noise: at most") == 2


@pytest.mark.parametrize(("sigma_factor", "weight_factor"), [(3, 1), (1, 4)])
@pytest.mark.parametrize("flux", [0.0, 1.0, 100.0])
@pytest.mark.filterwarnings("ignore:the noise map is an upper limit")
def test_weights_need_not_tell_of_uneven_noise(sigma_factor, weight_factor, flux):
    """The long baselines are noisier or heavier. The nearest neighbours, which are short, must not stand for them."""
    vis = visibility(frequency=1e8 + 1e5 * np.arange(16), antennas=24, times=4, scale=100.0)
    length = np.linalg.norm(vis["uvw"].values, axis=2)[..., None, None]
    sigma = np.where(length > np.median(length), sigma_factor, 1)
    weight = vis["weight"].values
    weight[:] = np.where(length > np.median(length), weight_factor, 1) * (length > 0)
    vis["vis"].values[:] = flux + sigma * vis["vis"].values
    options = {"niter": 999, "auto_threshold": 3} if flux > 1 else {}
    result = continuum_imaging(vis, image((32, 32), 0.002), save_noise=True, **options)
    np.testing.assert_allclose(values(result.noise), np.sqrt(np.sum((weight * sigma) ** 2)) / weight.sum(), rtol=0.1)


def test_real_data_whose_antennas_differ_in_noise(unpack):
    """Some of its baselines are twenty times quieter than the rest, at the same weight."""
    path = unpack("vla")
    stokes_i = column(path, "DATA")[..., [0, 3]].mean(axis=2)
    is_crossed = column(path, "ANTENNA1") != column(path, "ANTENNA2")
    weight = column(path, "WEIGHT_SPECTRUM")[..., [0, 3]].min(axis=2) * is_crossed[:, None]
    variance = np.mean(abs(stokes_i[:, 2:] - stokes_i[:, :-2]) ** 2, axis=1, keepdims=True) / 4
    result = continuum_imaging(path, create_template(path, size=64, scale="0.5asec"), save_noise=True)
    np.testing.assert_allclose(values(result.noise), np.sqrt(np.sum(weight**2 * variance)) / weight.sum(), rtol=0.1)


def test_coadd_gives_the_noise_of_the_sum(drift, hvox, tmp_path):
    (with_sky, _), _ = drift
    options = "--nside 8 --fov 360deg --primary-beam cos:2 --save-noise --beam-cut 0"
    hvox("image", with_sky, "--out", tmp_path / "whole", options)
    hvox("image", with_sky, "--out", tmp_path / "x", options, "--intervals-out 3")
    hvox("coadd", *(tmp_path / f"x-t000{k}" for k in range(3)), "--out", tmp_path / "sum", "--beam-cut 0")
    np.testing.assert_allclose(*(values(read_image(tmp_path / f"{x}-noise.fits")) for x in ("sum", "whole")), rtol=1e-4)


@pytest.mark.parametrize(("sigma", "copies"), [(1.0, 2), (0.04, 1)])
def test_a_filled_station_tells_it_from_the_sky_in_one_channel(tmp_path, sigma, copies):
    """Copied rows must not hide the noise. The faint noise is under the sky in even the nearest pairs' differences."""
    random = np.random.default_rng(1)
    enu = station.dipoles(160, 14.0)
    snapshot = Snapshot.at(0, enu, centre=Snapshot.at(6, enu).centre)  # The array is nearly edge-on to it.
    vis = snapshot.observe(pixel_vectors(4, np.arange(192)), random.uniform(0, 1, 192), [1e8], cos2)
    assert vis.std() > 2
    vis += sigma * noise(random, *vis.shape)
    path = write_snapshots(tmp_path / "x.ms", enu, [snapshot] * copies, np.array([1e8]), [vis] * copies)
    with fatal_warnings():
        result = continuum_imaging(path, station.template(), primary_beam="cos:2", save_noise=True)
    in_a_sample = np.nanmin(values(result.noise)) * np.sqrt(copies * len(vis))
    assert in_a_sample == pytest.approx(sigma, rel=0.1)
