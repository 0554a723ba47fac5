"""A day of zenith snapshots through cos:2, on the whole sphere."""

from types import SimpleNamespace

import healpy
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import rascil_hvox
from builders import LOOPBACK, change, column, fatal_warnings
from rascil_hvox import continuum_imaging, create_healpix_image, read_image
from rascil_hvox.plugin.beamed import BeamSums
from rascil_hvox.plugin.sphere.clean import deconvolve_list
from rascil_hvox.plugin.sphere.images import image_gather_channels
from reference import C, error
from surveys import Snapshot, cos2, direct_sums, pixel_vectors, scattered_array, write_snapshots

NSIDE = 32
FREQUENCY = np.array([58e6, 62e6])
ARRAY = scattered_array(24, 32)
PIXELS = healpy.ang2pix(NSIDE, [10, 75, 140, 200, 260, 320, 30], [-85, -60, -40, -27, -5, 10, 25], lonlat=True)
FLUX = np.array([3.0, 2, 5, 1, 4, 2, 3])
CLEAN = {"primary_beam": "cos:2", "niter": 20000, "threshold": 1e-3}


def sphere(**options):
    return create_healpix_image(NSIDE, **{"frequency": 60e6} | options)


def values(image):
    return image["pixels"].values[0, 0]


def observe(folder, flux):
    snapshots = [Snapshot.at(hours, ARRAY) for hours in range(0, 24, 2)]
    vis = [each.observe(pixel_vectors(NSIDE, PIXELS), flux, FREQUENCY, cos2) for each in snapshots]
    paths = [
        write_snapshots(folder / f"{k}.ms", ARRAY, [snapshots[k]], FREQUENCY, [vis[k]]) for k in range(len(snapshots))
    ]
    return SimpleNamespace(snapshots=snapshots, vis=vis, paths=paths)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("day"), FLUX)


@pytest.fixture(scope="module")
def cleaned(day):
    return continuum_imaging(day.paths, sphere(), **CLEAN)


def test_the_dirty_image_and_the_weight_are_the_direct_sums(day, cleaned):
    numerator, sensitivity = direct_sums(day.snapshots, FREQUENCY, day.vis, pixel_vectors(NSIDE, range(12288)), cos2)
    is_seen = np.isfinite(values(cleaned.dirty))
    assert np.count_nonzero(is_seen != (sensitivity >= 0.05**2 * sensitivity.max())) < 5
    assert error(values(cleaned.dirty)[is_seen], numerator[is_seen] / sensitivity[is_seen]) < 3e-4
    assert error(values(cleaned.weight), sensitivity) < 3e-4


def test_clean_gives_true_fluxes_and_nothing_else(cleaned):
    """Towards the horizon the beam is five pixels long, and a little of a source's flux goes to its neighbours."""
    around = np.vstack([PIXELS, healpy.get_all_neighbours(NSIDE, PIXELS)])
    np.testing.assert_allclose(values(cleaned.model)[around].sum(axis=0), FLUX, rtol=0.01)
    np.testing.assert_allclose(values(cleaned.image)[PIXELS], FLUX, rtol=0.01)
    assert abs(np.delete(values(cleaned.model), PIXELS)).sum() < 0.01 * FLUX.sum()
    assert cleaned.major_cycles < 10


def test_the_restoring_beam_is_near_the_main_lobe_at_the_zenith(day, cleaned):
    direction = pixel_vectors(NSIDE, PIXELS[3])
    near = healpy.query_disc(NSIDE, direction, 0.06)
    np.testing.assert_allclose(values(cleaned.image)[near], values(cleaned.dirty)[near], atol=0.15)


def test_workers_give_the_serial_result(day, cleaned):
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        result = continuum_imaging(day.paths, sphere(), client=client, **CLEAN)
    np.testing.assert_allclose(values(result.image), values(cleaned.image), atol=2e-3)


def test_joined_planes_hold_the_true_spectra_with_uniform_weights(tmp_path):
    spectra = FLUX * np.array([[1.2], [0.8]])
    options = CLEAN | {"join_channels": True, "fit_spectral_pol": 2, "weighting": "uniform", "multiscale": True}
    result = continuum_imaging(observe(tmp_path, spectra).paths, sphere(frequency=FREQUENCY), **options)
    np.testing.assert_allclose(result.image["pixels"].values[:, 0, PIXELS], spectra, rtol=0.01)
    np.testing.assert_allclose(values(result.mfs.image)[PIXELS], FLUX, rtol=0.02)
    np.testing.assert_allclose(values(result.mfs.weight), result.weight["pixels"].values.sum(axis=(0, 1)))


def test_a_function_is_a_beam_and_an_elevation_alone_is_a_step(day):
    def beam(directions, frequency, time):
        (snapshot,) = (each for each in day.snapshots if abs(each.time.mjd * 86400 - time) < 1)
        return cos2(directions, snapshot, frequency)

    given, named = (continuum_imaging(day.paths[:2], sphere(), primary_beam=spec) for spec in (beam, "cos:2"))
    assert error(values(given.weight), values(named.weight)) < 3e-4
    weight = values(continuum_imaging(day.paths[0], sphere(), min_elevation="20deg").weight)
    elevation = np.degrees(np.arcsin(pixel_vectors(NSIDE, range(12288)) @ day.snapshots[0].ground[2]))
    assert (weight[elevation > 20.01] == 276 * 2).all()
    assert not weight[elevation < 19.99].any()


def test_nights_add_up_to_one_run_even_on_different_discs(day, tmp_path, hvox):
    options = f"--nside {NSIDE} --primary-beam cos:2"
    hvox("image", *day.paths[:3], "--out", tmp_path / "all", options, "--fov 360deg")
    for k in range(3):
        hvox("image", day.paths[k], "--out", tmp_path / str(k), options, "--fov 185deg")
    hvox("coadd", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "two")
    hvox("coadd", tmp_path / "two", tmp_path / "2", "--out", tmp_path / "sum")
    for product in "dirty", "weight":
        summed = read_image(tmp_path / f"sum-{product}.fits")
        whole = read_image(tmp_path / f"all-{product}.fits").sel(pixel=summed["pixel"])
        np.testing.assert_allclose(values(summed), values(whole), rtol=1e-6, atol=2e-4)
    hvox("coadd", tmp_path / "0", tmp_path / "0", "--out", tmp_path / "x", fails="given twice")
    hvox("coadd", tmp_path / "0", tmp_path / "1", "--out", tmp_path / "1", "--overwrite", fails="one of its parts")
    hvox("image", day.paths[0], "--out", tmp_path / "fine", "--nside 64 --fov 30deg --min-elevation 0deg")
    hvox("coadd", tmp_path / "0", tmp_path / "fine", "--out", tmp_path / "x", fails="nside")
    hvox("coadd", tmp_path / "0", tmp_path / "none", "--out", tmp_path / "x", fails="none-weight.fits")
    assert not list(tmp_path.glob("x*"))


def test_restored_nights_add_up_to_the_true_fluxes(day, tmp_path):
    for k in 0, 1:
        continuum_imaging(day.paths[k::2], sphere(), restoring_beam="6deg", **CLEAN).write(tmp_path / str(k))
    rascil_hvox.coadd_products([tmp_path / "0", tmp_path / "1"], tmp_path / "sum")
    summed = read_image(tmp_path / "sum-image.fits")
    np.testing.assert_allclose(values(summed)[PIXELS], FLUX, rtol=0.01)
    assert summed.attrs["clean_beam"]["bmaj"] == pytest.approx(6)


def test_intervals_are_the_images_of_their_own_times(day, tmp_path, hvox):
    hvox(
        "image",
        *day.paths[:4],
        "--out",
        tmp_path / "s",
        "--nside 32 --fov 360deg --primary-beam cos:2 --intervals-out 2",
    )
    second = read_image(tmp_path / "s-t0001-dirty.fits")
    expected = continuum_imaging(day.paths[2:4], sphere(), primary_beam="cos:2").dirty
    np.testing.assert_allclose(values(second), values(expected), atol=2e-3)
    assert second.attrs["date_obs"].startswith("2015-03-01T14:00")
    hvox("image", day.paths[0], "--out", tmp_path / "x", "--intervals-out 2", fails="the data have 1")


def test_a_restored_map_in_kelvin_holds_the_flux_at_every_elevation(day):
    result = continuum_imaging(day.paths[0], sphere(), unit="K", **CLEAN)
    assert (result.image.attrs["unit"], result.residual.attrs["unit"]) == ("K", "Jy/beam")
    directions = pixel_vectors(NSIDE, PIXELS)
    janskys = values(result.image) * 2 * 1.380649e3 * (60e6 / C) ** 2 * healpy.nside2pixarea(NSIDE)
    is_high = directions @ day.snapshots[0].ground[2] > 0.5
    found = [np.nansum(janskys[healpy.query_disc(NSIDE, direction, 0.2)]) for direction in directions[is_high]]
    assert len(found) > 1
    np.testing.assert_allclose(found, FLUX[is_high], rtol=0.04)


def test_a_field_across_the_horizon_draws_a_warning(day, tmp_path, hvox):
    assert "--min-elevation" in hvox("image", day.paths[0], "--out", tmp_path / "a", "--nside 32 --fov 200deg").err
    with fatal_warnings():
        continuum_imaging(day.paths[0], rascil_hvox.create_template(day.paths[0], fov="180deg", nside=NSIDE))


@pytest.mark.parametrize(
    ("name", "subtable", "spoil", "cause"),
    [
        ("TIME", "", lambda time: time + 3600, "UVW .* differ by"),
        ("TIME", "", lambda time: 0 * time, "not between 1950 and 2100"),
        ("POSITION", "ANTENNA", lambda xyz: xyz - xyz[0], "Earth's surface"),
    ],
)
def test_impossible_times_and_places_are_refused_only_when_needed(day, tmp_path, name, subtable, spoil, cause):
    path = write_snapshots(tmp_path / "bad.ms", ARRAY, day.snapshots[:1], FREQUENCY, day.vis[:1])
    change(path, name, spoil, subtable)
    template = rascil_hvox.create_template(path, fov="20deg", nside=NSIDE)
    assert values(continuum_imaging(path, template).psf).max() > 0.9
    with pytest.raises(ValueError, match=cause):
        continuum_imaging(path, template, primary_beam="cos:2")
    with pytest.warns(UserWarning, match="not cut at the horizon"):
        continuum_imaging(path, template, primary_beam="airy")


@pytest.mark.parametrize(
    "spec", ["cos", "cos:-1", "airy:3", "airy:0m", "gaussian:3deg", "gaussian:3deg@2m", "none.fits"]
)
def test_a_misspelt_beam_is_refused(spec, day, tmp_path, hvox):
    hvox("image", day.paths[0], "--out", tmp_path / "x", "--primary-beam", spec, fails="--primary-beam must be cos:P")


def test_predict_and_rascils_functions_go_through_the_beam(day, tmp_path, cleaned):
    truth = sphere()
    values(truth)[PIXELS] = FLUX
    path = write_snapshots(tmp_path / "one.ms", ARRAY, day.snapshots[:1], FREQUENCY, day.vis[:1])
    rascil_hvox.predict_into(path, truth, primary_beam="cos:2")
    assert error(column(path, "MODEL_DATA"), column(path, "DATA")) < 3e-4
    parts = [rascil_hvox.read_measurement_set(path)[0] for path in day.paths]
    predicted = rascil_hvox.predict_hvox(parts[5], truth, primary_beam="cos:2", epsilon=1e-5)["vis"].values
    is_cross = parts[5]["weight"].values > 0
    assert error(predicted[is_cross], parts[5]["vis"].values[is_cross]) < 3e-4
    results = [rascil_hvox.invert_hvox(part, truth, primary_beam="cos:2", epsilon=1e-5) for part in parts]
    dirty, _ = rascil_hvox.sum_invert_results(results)
    np.testing.assert_allclose(values(dirty), np.nan_to_num(values(cleaned.dirty)), atol=1e-3)


def test_kelvin_needs_a_template_at_the_frequency_of_the_data(day):
    with pytest.raises(ValueError, match="100 MHz, but the data span 56 to 64 MHz"):
        continuum_imaging(day.paths[0], sphere(frequency=1e8), unit="K", **CLEAN)


def test_temperatures_are_added_at_the_frequency_of_the_sum(day, tmp_path):
    """The same map in Jy/beam, restored to Kelvin at three frequencies."""
    options = CLEAN | {"unit": "K", "restoring_beam": "6deg", "niter": 20}
    for name, frequency in ("low", 58e6), ("high", 62e6):
        continuum_imaging(day.paths[0], sphere(frequency=frequency), **options).write(tmp_path / name)
    rascil_hvox.coadd_products([tmp_path / "low", tmp_path / "high"], tmp_path / "sum")
    middle = continuum_imaging(day.paths[0], sphere(frequency=60e6), **options).image
    np.testing.assert_allclose(values(read_image(tmp_path / "sum-image.fits")), values(middle), rtol=1e-4, atol=1e-3)


def test_a_sum_names_the_cleaned_products_that_it_leaves_out_or_behind(day, cleaned, tmp_path):
    for name in "a", "b":
        cleaned.write(tmp_path / name)
    continuum_imaging(day.paths[0], sphere(), primary_beam="cos:2").write(tmp_path / "c")
    rascil_hvox.coadd_products([tmp_path / "a", tmp_path / "b"], tmp_path / "sum")
    with pytest.raises(FileExistsError, match=r"sum-model\.fits"):
        rascil_hvox.coadd_products([tmp_path / "a", tmp_path / "c"], tmp_path / "sum", overwrite=True)
    with pytest.warns(UserWarning, match="only some of the parts have"):
        rascil_hvox.coadd_products([tmp_path / "a", tmp_path / "c"], tmp_path / "other")


def test_intervals_of_an_earlier_run_are_named(day, tmp_path, hvox):
    arguments = "image", *day.paths[:3], "--out", tmp_path / "s", "--nside 32 --fov 20deg --overwrite"
    assert "earlier run" not in hvox(*arguments, "--intervals-out 3").err
    assert f"not replaced: {tmp_path}/s-t0002-dirty.fits" in hvox(*arguments, "--intervals-out 2").err


def test_a_cube_and_a_residual_still_carry_their_beams(day):
    parts = [rascil_hvox.read_measurement_set(path)[0] for path in day.paths[:2]]
    pairs = list(zip(parts, [sphere(frequency=frequency) for frequency in FREQUENCY], strict=True))
    dirty = [rascil_hvox.invert_hvox(*pair, primary_beam="cos:2", epsilon=1e-5)[0] for pair in pairs]
    psfs = [rascil_hvox.invert_hvox(*pair, dopsf=True, epsilon=1e-5)[0] for pair in pairs]
    options = {"algorithm": "hogbom", "niter": 30}

    def gathered(images):
        return image_gather_channels(lambda planes: xr.concat(planes, "frequency"), images)

    models, residuals = deconvolve_list(dirty, psfs, **options)
    (cube,), _ = deconvolve_list([gathered(dirty)], [gathered(psfs)], **options)
    np.testing.assert_allclose(cube["pixels"].values[:, 0], list(map(values, models)), atol=1e-4)
    np.testing.assert_array_equal(BeamSums.of(residuals[0]).sensitivity, BeamSums.of(dirty[0]).sensitivity)
