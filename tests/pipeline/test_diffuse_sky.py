"""Both solvers on a sky that fills the image, and CLEAN's depth where it does not."""

import logging
import re
import tracemalloc

import healpy
import numpy as np
import pytest

import station
from builders import LOOPBACK, column, fatal_warnings, image, visibility
from rascil_hvox import continuum_imaging, create_template, read_image
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.deconvolution.depth import Depth
from reference import error, fringes, grid_lmn, noise

IN_KELVIN = {"primary_beam": "cos:2", "unit": "K", "restoring_beam": station.FWHM}
DEEP = {"niter": 100000, "multiscale": True, "auto_mask": 3, "auto_threshold": 1}
FILLED = "the sky fills the image"


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return station.observe_day(tmp_path_factory.mktemp("day") / "day.ms")


@pytest.fixture(autouse=True)
def _logging(caplog):
    caplog.set_level(logging.INFO, "rascil_hvox")


def values(dataset):
    return dataset["pixels"].values


def test_clean_keeps_the_mean_temperature(day, caplog):
    with fatal_warnings():
        errors = station.errors_of(values(continuum_imaging(day, station.template(), **DEEP, **IN_KELVIN).image))
    assert FILLED in caplog.text
    assert errors.mean < 0.02
    assert errors.rms < 0.02


@pytest.mark.parametrize("auto_mask", [30, 3], ids=["after a sigma has stopped it", "before"])
def test_clean_warns_if_a_limit_stops_it_while_the_temperature_is_rising(day, auto_mask):
    options = DEEP | {"auto_mask": auto_mask, "nmajor": 2}
    with pytest.warns(UserWarning, match="mean temperature is probably too low"):
        continuum_imaging(day, station.template(), primary_beam="cos:2", **options)


def test_clean_warns_if_there_are_too_few_antennas_to_be_sure(tmp_path):
    path = station.observe_day(tmp_path / "few.ms", enu=station.dipoles(16, 8.0))
    with pytest.warns(UserWarning, match="16 antennas are too few"):
        continuum_imaging(path, station.template(), primary_beam="cos:2", **DEEP | {"auto_mask": 4})


def test_the_command_maps_by_least_squares_with_no_other_option(day, hvox, tmp_path):
    options = "--fov 360deg --nside 16 --primary-beam cos:2 --solver least-squares --unit K"
    printed = hvox("image", day, "--out", tmp_path / "x", options)
    kelvin, header = healpy.read_map(tmp_path / "x-image.fits", h=True)
    errors = station.errors_of(kelvin, fwhm=np.radians(dict(header)["BMAJ"]))
    assert dict(header)["BMIN"] == pytest.approx(dict(header)["BMAJ"])
    assert errors.mean < 0.01
    assert errors.rms < 0.005
    assert "regularisation, from the data" in printed.out
    assert "converged" in printed.out
    assert float(re.search(r"chi-squared ([\d.]+)", printed.out)[1]) == pytest.approx(1, abs=0.1)
    assert {path.stem[2:] for path in tmp_path.iterdir()} == {"dirty", "psf", "model", "residual", "image", "weight"}
    assert read_image(tmp_path / "x-model.fits").attrs["unit"] == "Jy/pixel"


def sparse_problem(frame="stokesI", frequency=(1e8,), sigma=0.05):
    """A wide grid, whose pixels differ in area, and an explicit matrix for each frequency."""
    random = np.random.default_rng(1)
    vis = visibility(frame, frequency, antennas=12, times=3, scale=12.0)
    template = image((12, 12), 0.08, frame, frequency)
    lmn, _ = grid_lmn((12, 12), 0.08)
    matrices = [fringes(vis["uvw"].values.reshape(-1, 3) * f / 299792458.0, lmn).conj() for f in frequency]
    shape = vis["vis"].shape
    sky = random.normal(size=(*shape[2:], len(lmn))) * (1 + 9 * np.arange(shape[3]))[:, None]
    exact = np.stack([matrix @ planes.T for matrix, planes in zip(matrices, sky, strict=True)], axis=1)
    weight = np.maximum(vis["weight"].values, 1e-9)
    vis["vis"].values[:] = exact.reshape(shape) + sigma * noise(random, *shape) / np.sqrt(weight)
    return vis, template, matrices, lmn


@pytest.mark.filterwarnings("ignore:the mesh is too coarse", "ignore:the field crosses", "ignore:the model leaves")
def test_each_plane_is_the_explicit_solution_with_the_prior_that_is_given(caplog):
    vis, template, matrices, lmn = sparse_problem("stokesIV", (1e8, 1.2e8))
    initial = template.copy(deep=True).assign_attrs(unit="Jy/pixel")
    values(initial)[:] = 0.01
    mask = np.ones((12, 12), bool)
    mask[0] = False
    options = {"solver": "least-squares", "prior_rms": "30mJy", "initial_model": initial, "mask": mask, "epsilon": 1e-9}
    result = continuum_imaging(vis, template, save_noise=True, **options)
    assert "as given" in caplog.text
    assert result.components is None
    free = mask.ravel()
    for (channel, pol), sumwt in np.ndenumerate(result.sumwt):
        matrix = matrices[channel]
        weight, data = (vis[name].values[:, :, channel, pol].ravel() for name in ("weight", "vis"))
        model = values(result.model)[channel, pol].ravel()
        np.testing.assert_array_equal(model[~free], 0.01)
        left = (matrix.conj().T @ (weight * (data - matrix @ model))).real
        assert error(values(result.residual)[channel, pol].ravel() * sumwt, left) < 1e-6

        # The damping is the noise's variance over the prior's, and a pixel's flux scatters as its area, 1 / n.
        damping = values(result.noise)[channel, pol, 0, 0] ** 2 * sumwt / 0.03**2 * lmn[free, 2] ** 2
        seen = matrix[:, free].conj().T * weight
        normal = (seen @ matrix[:, free]).real + np.diag(damping)
        change = np.linalg.solve(normal, (seen @ (data - matrix @ np.full(len(lmn), 0.01))).real)
        assert error(model[free] - 0.01, change) < 0.05


@pytest.mark.filterwarnings("ignore:the mesh is too coarse", "ignore:the field crosses")
def test_the_regularisation_is_that_of_the_sky_and_the_noise_is_not_fitted_away(caplog):
    vis, template, *_ = sparse_problem()
    result = continuum_imaging(vis, template, solver="least-squares", save_noise=True)
    assert float(re.search(r"or ([\d.]+) Jy in a pixel", caplog.text)[1]) == pytest.approx(1, rel=0.25)
    # The model has 144 numbers, and the data 396.
    assert values(result.noise).mean() * np.sqrt(result.sumwt) == pytest.approx(0.05, rel=0.15)


def test_a_prior_fills_in_what_the_data_do_not_see_and_a_wrong_beam_is_reported(day):
    prior = station.template().assign_attrs(unit="K")
    values(prior)[:] = 1.1 * station.true_sky(station.FWHM)
    options = {"solver": "least-squares", "initial_model": prior, "prior_rms": "100K"}
    result = continuum_imaging(day, station.template(), **options, **IN_KELVIN)
    assert station.errors_of(values(result.image)).rms < 0.005
    unseen = values(result.weight) == 0
    assert unseen.any()
    kelvin = values(result.model) / station.JY_PER_K_SR / healpy.nside2pixarea(station.NSIDE)
    np.testing.assert_allclose(kelvin[unseen], values(prior)[unseen], rtol=1e-6)
    with pytest.warns(UserWarning, match="times the noise's power"):
        assert continuum_imaging(day, station.template(), solver="least-squares", primary_beam="cos:1").chi_squared > 2


def test_memory_does_not_grow_with_the_iterations_and_a_short_run_is_reported(day):
    peaks = []
    for niter in 2, 2, 14:
        tracemalloc.start()
        with pytest.warns(UserWarning, match="has not converged in"):
            options = {"solver": "least-squares", "niter": niter, "primary_beam": "cos:2", "threads": 1}
            assert continuum_imaging(day, station.template(), **options).iterations == niter
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 6 * values(station.template()).nbytes


@pytest.mark.parametrize("options", [{"solver": "least-squares", "niter": 3}, DEEP | {"auto_mask": 30, "nmajor": 2}])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dask_gives_what_one_process_does(day, options):
    distributed = pytest.importorskip("distributed")
    options = options | {"primary_beam": "cos:2", "save_noise": True, "chunk_samples": 5 * 1540}
    alone = continuum_imaging(day, station.template(), **options)
    cluster = distributed.LocalCluster(n_workers=2, processes=False, protocol="tcp", **LOOPBACK)
    with cluster, distributed.Client(cluster) as client:
        shared = continuum_imaging(day, station.template(), client=client, **options)
    assert alone.iterations > 0
    for name in "model", "noise":
        np.testing.assert_allclose(*(values(getattr(each, name)) for each in (alone, shared)), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("gain_error", [0.0, 0.05])
def test_calibration_errors_are_not_taken_for_sky(gain_error, monkeypatch, caplog):
    """They stand far above the thermal noise, and are steady in time and frequency. Clean data need no further pass."""
    random = np.random.default_rng(2)
    vis = visibility(frequency=1e8 + 1e5 * np.arange(8), antennas=24, times=6, scale=80.0)
    uvw = vis["uvw"].values
    uvw[:] = uvw[0] * (1 + 0.003 * np.arange(6))[:, None, None]
    lmn, _ = grid_lmn((64, 64), 0.003)
    wavelengths = uvw[:, :, None] * vis["frequency"].values[:, None] / 299792458.0
    sky = fringes(wavelengths, lmn[[1000, 2500]]).conj() @ [5.0, 2.0]
    gains = 1 + gain_error * noise(random, 24)
    first, second = np.triu_indices(24)
    vis["vis"].values[..., 0] = sky * (gains[first] * gains[second].conj())[:, None] + 0.05 * noise(random, *sky.shape)
    stages = set()
    options = {"niter": 5000, "auto_mask": 4, "auto_threshold": 1}
    result = continuum_imaging(vis, image((64, 64), 0.003), progress=lambda stage, _: stages.add(stage), **options)
    assert FILLED not in caplog.text
    assert ("noise" in stages) == bool(gain_error)
    monkeypatch.setattr(Depth, "newly_filled", lambda *_: [])
    np.testing.assert_array_equal(
        values(continuum_imaging(vis, image((64, 64), 0.003), **options).model), values(result.model)
    )


@pytest.mark.parametrize(("name", "scale"), [("wsrt", "15asec"), ("lofar_core", "4amin"), ("ovro_lwa", "1deg")])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_real_calibration_errors_are_not_taken_for_sky(unpack, name, scale, caplog):
    path = unpack(name)
    continuum_imaging(path, create_template(path, size=128, scale=scale), niter=5000, auto_threshold=3)
    thermal, sigma = map(
        float, re.search(r"([\d.e+-]+) Jy/beam; the residual has a sigma of (\S+)", caplog.text).groups()
    )
    assert sigma > 10 * thermal
    assert FILLED not in caplog.text


def test_kelvin_needs_no_solver(day):
    with pytest.warns(UserWarning, match="times its temperature"):
        result = continuum_imaging(day, station.template(), primary_beam="cos:2", unit="K")
    beam = result.image.attrs["clean_beam"]
    solid_angle = np.pi / (4 * np.log(2)) * np.radians(beam["bmaj"]) * np.radians(beam["bmin"])
    sky = sky_of(result.image, tuple(column(day, "PHASE_DIR", "FIELD").ravel()))
    (centre,) = sky.nearest(np.array([[0, 0, 1.0]]))
    expected = values(result.dirty)[0, 0, centre] / station.JY_PER_K_SR / solid_angle
    assert values(result.image)[0, 0, centre] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--solver least-squares --multiscale", "--multiscale is for CLEAN, not for --solver least-squares"),
        ("--solver least-squares --save-source-list", "--save-source-list is for CLEAN"),
        ("--niter 9 --prior-rms 3K", "--prior-rms needs --solver least-squares"),
        ("--solver least-squares --prior-rms 300", "have a unit, like 300K"),
        ("--solver least-squares --prior-rms 0K", "from 1e-30"),
        ("--solver clean", "needs --niter"),
    ],
)
def test_options_that_do_not_suit_the_solver_are_refused(day, hvox, tmp_path, options, message):
    hvox("image", day, "--out", tmp_path / "x", options, fails=message)
    assert not list(tmp_path.iterdir())


def test_least_squares_warns_of_a_sparse_array_where_it_loses_flux():
    vis = visibility(antennas=12, times=1, scale=60.0)
    vis["vis"].values[:] = 1
    with pytest.warns(UserWarning, match="too faint"):
        result = continuum_imaging(vis, image((64, 64), 0.004), solver="least-squares")
    assert values(result.image).max() < 0.5


def test_empty_and_noiseless_planes_are_solved():
    vis = visibility("stokesIV", scale=20.0)
    vis["vis"].values[:] = [1, 0]
    with fatal_warnings():
        result = continuum_imaging(vis, image((16, 16), 0.01, "stokesIV"), solver="least-squares")
    assert values(result.image)[0, 0, 8, 8] == pytest.approx(1, rel=0.3)
    assert abs(values(result.residual)).max() < 1e-3
    assert not values(result.model)[0, 1].any()
