"""`subtract=` takes from the data what the explicit sum put there."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from distributed import Client, LocalCluster

from builders import CENTRE, FREQUENCY, LOOPBACK, change, column, fatal_warnings, image, measurement_set, pixels
from given_skies import (
    CIRCULAR,
    JY_PER_KELVIN,
    LINEAR,
    REFERENCE,
    axes_at,
    observe,
    set_data,
    stokes_sums,
    towards,
    values,
    write_list,
)
from rascil_hvox import (
    MeasurementOperator,
    continuum_imaging,
    create_healpix_image,
    create_template,
    predict_into,
    read_measurement_set,
    write_image,
)
from rascil_hvox.imaging import operator
from rascil_hvox.imaging.beams.response import BeamResponse
from reference import C, error, gaussian_points, grid_lmn, healpix_lmn, noise
from surveys import Snapshot, airy, cos2, pixel_vectors, scattered_array, vectors, write_snapshots

KEPT = towards([0.02], [-0.01])
KEPT_FLUX = np.array([[1.0], [0.3], [-0.2], [0.1]])
GONE = towards([0.15, -0.03], [0.1, 0.04])  # The first is outside the image.
GONE_FLUX = np.array([[5.0, 2], [1, -0.5], [0.7, 0.4], [-0.3, 0.2]])
SPECTRUM = (FREQUENCY / REFERENCE)[:, None, None] ** -2.0
GRID = {"mesh": "sin", "size": 32, "scale": 0.004}


def with_and_without(folder, directions, flux, correlations=LINEAR, centre=CENTRE):
    """Two MeasurementSets with the same flags and weights. Only the first has these sources as well as `KEPT`."""
    folder.mkdir(exist_ok=True)
    full, kept = (observe(folder / name, KEPT, KEPT_FLUX, correlations, centre) for name in ("full.ms", "kept.ms"))
    stokes = stokes_sums(full, KEPT, KEPT_FLUX, centre)
    added = stokes_sums(full, directions, flux, centre)
    stokes[..., : added.shape[-1]] += added
    set_data(full, stokes, correlations)
    for path in full, kept:
        random = np.random.default_rng(3)
        change(path, "FLAG", lambda flag, random=random: random.random(flag.shape) < 0.1)
        change(path, "WEIGHT", lambda weight, random=random: weight * random.uniform(0.5, 2, weight.shape))
    change(full, "DATA", lambda data: np.where(column(full, "FLAG"), np.nan, data))
    return full, kept


def misfit(full, kept, model, pixels=GRID, reading=None, **options):
    template = create_template(kept, **pixels)
    made = continuum_imaging(full, template, subtract=model, **(reading or {}), **options)
    return error(values(made.dirty), values(continuum_imaging(kept, template, **options).dirty))


@pytest.mark.parametrize(
    ("correlations", "pixels", "options"),
    [
        (LINEAR, GRID | {"pol": "IQUV", "channels_out": 2}, {"robust": 0}),
        (CIRCULAR, {"nside": 256, "fov": 0.12, "frame": "galactic", "pol": "IQUV"}, {"chunk_samples": 200}),
        (LINEAR, GRID | {"pol": "XX", "centre": "17deg -44deg"}, {"weighting": "uniform"}),
    ],
)
def test_polarised_sources_with_spectra_leave_nothing(tmp_path, monkeypatch, correlations, pixels, options):
    monkeypatch.setattr(operator, "_SUBTRACTED_SAMPLES", 100)
    full, kept = with_and_without(tmp_path, GONE, GONE_FLUX * SPECTRUM, correlations)
    lists = [write_list(tmp_path / f"{k}.txt", GONE[[k]], GONE_FLUX[:, [k]], index=-2) for k in range(2)]
    assert misfit(full, kept, lists, pixels, **options) < 1e-4


def test_a_gaussian_in_the_uv_plane_keeps_to_the_centre_of_each_field(tmp_path):
    """The samples are rephased to the image's centre before they are subtracted from."""
    sigmas = np.array([0.01, 0.003])
    sources = write_list(tmp_path / "a.txt", GONE[:1], [[5.0]], sigmas=sigmas, is_absolute=False)
    fulls, kepts = [], []
    for number, centre in enumerate([CENTRE, (CENTRE[0] + 0.3, CENTRE[1])]):
        full, kept = with_and_without(tmp_path / str(number), GONE[:1], 0.0, centre=centre)
        v_and_u = column(full, "UVW")[:, None, 1::-1] * FREQUENCY[:, None] / C
        taper = np.exp(-2 * np.pi**2 * np.square(v_and_u * sigmas).sum(axis=2, keepdims=True))
        gaussian = taper * stokes_sums(full, GONE[:1], 5.0, centre) * [1, 0, 0, 1]
        change(full, "DATA", lambda data, gaussian=gaussian: (data + gaussian).astype(np.complex64))
        fulls.append(full)
        kepts.append(kept)
    assert misfit(fulls, kepts, sources, GRID | {"centre": "20deg -44deg"}) < 1e-4


def test_a_cube_in_janskys_on_another_grid_leaves_nothing(tmp_path):
    centre = CENTRE[0] + 0.2, CENTRE[1] + 0.05
    model = image((6, 8), 0.01, "stokesIQUV", FREQUENCY, centre)
    model["pixels"].values[:] = np.random.default_rng(0).normal(size=model["pixels"].shape)
    model.attrs["unit"] = "Jy/pixel"
    directions = grid_lmn((6, 8), 0.01)[0] @ axes_at(centre)
    full, kept = with_and_without(tmp_path, directions, values(model).reshape(4, 4, -1))
    assert misfit(full, kept, model, GRID | {"pol": "IQUV"}) < 1e-3


def galactic_blob(nside, sigma):
    """A map of 1 Jy in Jy/sr, about the first of `GONE`."""
    centre = SkyCoord(*healpy.vec2ang(GONE[0], lonlat=True), unit="deg")[0]
    model = create_healpix_image(nside, centre=centre, fov=10 * sigma, frame="galactic")
    chords = np.linalg.norm(healpix_lmn(model, *CENTRE) @ axes_at() - GONE[0], axis=1)
    model["pixels"].values[:] = np.exp(-0.5 * (chords / sigma) ** 2) / (2 * np.pi * sigma**2)
    return model


@pytest.mark.parametrize("unit", ["Jy/sr", "K"])
def test_a_map_of_brightness_that_states_no_frame_or_unit(tmp_path, unit):
    model = galactic_blob(512, 0.01)
    whole = np.zeros((2, healpy.nside2npix(512)), np.float32)
    whole[1, model["pixel"].values] = values(model).ravel() * (1 if unit == "Jy/sr" else 1 / JY_PER_KELVIN / 1e16)
    seen = np.where(whole[1] > 0, whole, healpy.UNSEEN)
    healpy.write_map(tmp_path / "map.fits", seen, partial=True, column_names=["OTHER", "SKY"])
    directions, flux = gaussian_points(GONE[0], (0.01, 0.01))
    full, kept = with_and_without(tmp_path, directions, flux * (FREQUENCY[:, None, None] / 1e8) ** (2 * (unit == "K")))
    reading = {"model_unit": unit, "model_column": "SKY", "model_frame": "galactic"}
    assert misfit(full, kept, tmp_path / "map.fits", reading=reading) < 1e-4


def write_cos2_beam(path):
    power = np.cos(np.radians(np.arange(91.0)))[:, None] ** 2 * np.ones((2, 3, 1, 36))
    beam = fits.PrimaryHDU(power[None, None])
    beam.header.update(BTYPE="power")
    axes = [("AZIMUTH", 0, 10), ("ZENANGLE", 0, 1), ("FREQ", 9e7, 1e7), ("STOKES", -5, -1)]
    for k, (kind, start, step) in enumerate(axes, 1):
        beam.header.update({f"CTYPE{k}": kind, f"CRVAL{k}": start, f"CDELT{k}": step, f"CRPIX{k}": 1})
    beam.writeto(path)
    return path


@pytest.mark.parametrize("beam", ["airy", "beamfits"])
def test_a_source_is_taken_through_the_beam(tmp_path, beam):
    array = scattered_array(8, 100)
    centre = vectors(SkyCoord(94, -40, unit="deg"))
    source = vectors(SkyCoord([104.0], [-35.0], unit="deg"))
    snapshots = [Snapshot.at(hours, array, centre) for hours in (-1, 2, 4)]
    vis = [each.observe(source, 3.0, FREQUENCY, airy(10) if beam == "airy" else cos2) for each in snapshots]
    path = write_snapshots(tmp_path / "a.ms", array, snapshots, FREQUENCY, vis, diameter=10)
    template = create_template(path, **GRID)
    options = {"primary_beam": "airy" if beam == "airy" else write_cos2_beam(tmp_path / "beam.fits")}
    left = continuum_imaging(path, template, subtract=write_list(tmp_path / "a.txt", source, [3.0]), **options)
    assert values(left.dirty).std() < 1e-3 * values(continuum_imaging(path, template, **options).dirty).std()
    if beam == "beamfits":
        with pytest.raises(ValueError, match=r"cannot predict .*q.txt: Q through a beamfits"):
            continuum_imaging(path, template, subtract=write_list(tmp_path / "q.txt", source, [[3], [1]]), **options)


def test_a_few_lit_pixels_are_taken_through_the_beam_without_evaluating_it_at_the_rest(tmp_path, monkeypatch):
    array = scattered_array(8, 100)
    snapshots = [Snapshot.at(hours, array, vectors(SkyCoord(94, -40, unit="deg"))) for hours in (-1, 2)]
    model = create_healpix_image(64).assign_attrs(unit="Jy/pixel")
    lit = healpy.ang2pix(64, [104.0, 90, 270], [-35.0, -42, 60], lonlat=True)  # The last is below the horizon.
    model["pixels"].values[0, 0, lit] = flux = np.array([3.0, 1, 2])
    vis = [each.observe(pixel_vectors(64, lit), flux, FREQUENCY, cos2) for each in snapshots]
    path = write_snapshots(tmp_path / "a.ms", array, snapshots, FREQUENCY, vis)
    template = create_template(path, **GRID)
    sizes = []
    footprint = BeamResponse.footprint

    def noting(self, view, directions):
        sizes.append(len(directions))
        return footprint(self, view, directions)

    monkeypatch.setattr(BeamResponse, "footprint", noting)
    left, whole = (continuum_imaging(path, template, primary_beam="cos:2", subtract=each) for each in (model, None))
    assert values(left.dirty).std() < 1e-3 * values(whole.dirty).std()
    assert max(sizes) == template["pixels"].size


def test_a_jansky_just_outside_a_meerkat_field_leaves_the_noise(shared, tmp_path, hvox):
    array = np.loadtxt(shared / "layouts/meerkat_enu.csv", delimiter=",", skiprows=4, usecols=(1, 2, 3))
    centre = vectors(SkyCoord(94, -40, unit="deg"))
    source = vectors(SkyCoord([94.0], [-40.16], unit="deg"))
    frequency = np.array([1.2e9, 1.3e9])
    snapshots = [Snapshot.at(hours, array, centre) for hours in (-2, 1, 3)]
    vis = np.array([each.observe(source, 1.0, frequency, airy(13.5)) for each in snapshots])
    vis += 0.01 * noise(np.random.default_rng(0), *vis.shape)
    path = write_snapshots(tmp_path / "a.ms", array, snapshots, frequency, vis, diameter=13.5)
    sources = write_list(tmp_path / "a.txt", source, [1.0])
    grid = "--mesh sin --size 512 --scale 2asec --primary-beam airy"
    hvox("image", path, "--out", tmp_path / "with", grid)
    hvox("image", path, "--out", tmp_path / "less", grid, "--subtract", sources)
    middle = np.s_[..., 128:-128, 128:-128]  # where the beam hardly raises the noise
    thermal = 0.01 / np.sqrt(vis.size)
    assert pixels(tmp_path / "with-dirty.fits")[middle].std() > 10 * thermal
    assert pixels(tmp_path / "less-dirty.fits")[middle].std() == pytest.approx(thermal, rel=0.05)


def test_it_agrees_with_predicting_and_writes_to_no_input(tmp_path):
    path = measurement_set(tmp_path / "a.ms")
    models = [write_list(tmp_path / "a.txt", GONE, GONE_FLUX, -1, (0.004, 0.002), 0.5), galactic_blob(128, 0.02)]
    models[1].attrs["unit"] = "Jy/sr"
    template = create_template(path, **GRID, pol="IQUV")
    options = {"primary_beam": "airy:10m", "robust": 0.5}
    data = column(path, "DATA")
    (vis,) = read_measurement_set(path)
    before = vis.copy(deep=True)
    series = continuum_imaging(path, template, subtract=models, intervals_out=2, **options)
    in_memory = MeasurementOperator(vis, template, subtract=models, **options)
    dirty = in_memory.dirty()
    assert vis.equals(before)
    assert np.array_equal(column(path, "DATA"), data)

    predict_into(path, models, primary_beam="airy:10m")
    change(path, "DATA", lambda data: data - column(path, "MODEL_DATA"))
    assert error(dirty, MeasurementOperator(path, template, **options).dirty()) < 1e-4
    for made, wanted in zip(series, continuum_imaging(path, template, intervals_out=2, **options), strict=True):
        assert error(values(made.dirty), values(wanted.dirty)) < 1e-4


@pytest.mark.filterwarnings("ignore:the model's pixels")
def test_the_threads_of_a_worker_share_a_map_that_must_be_refined(tmp_path):
    model = galactic_blob(16, 0.15).assign_attrs(unit="Jy/sr")
    path = measurement_set(tmp_path / "a.ms")
    template = create_template(path, **GRID)
    options = {"subtract": model, "chunk_samples": 180}
    wanted = continuum_imaging(path, template, **options)
    cluster = LocalCluster(n_workers=1, threads_per_worker=4, processes=False, protocol="tcp", **LOOPBACK)
    with cluster, Client(cluster) as client:
        made = continuum_imaging(path, template, client=client, **options)
    assert error(values(made.dirty), values(wanted.dirty)) < 1e-4


def test_a_model_of_nothing_or_below_the_horizon_draws_a_warning(tmp_path):
    path = measurement_set(tmp_path / "a.ms")
    template = create_template(path, **GRID)
    with fatal_warnings():
        wanted = continuum_imaging(path, template)
    with pytest.warns(UserWarning, match="zero.txt has no flux"):
        made = continuum_imaging(path, template, subtract=write_list(tmp_path / "zero.txt", GONE[:1], [0.0]))
    assert np.array_equal(values(made.dirty), values(wanted.dirty))
    with pytest.warns(UserWarning, match="100.0% of the flux of .*low.txt is below the horizon"):
        continuum_imaging(path, template, subtract=write_list(tmp_path / "low.txt", -GONE[:1], [1.0]))


@pytest.mark.parametrize("option", ["--subtract", "--initial-model"])
def test_the_command_refuses_a_bad_model_and_writes_nothing(tmp_path, hvox, option):
    path = measurement_set(tmp_path / "a.ms")
    write_image(image().assign_attrs(unit="Jy/beam"), tmp_path / "beam.fits")
    write_image(image(frequency=[2e8, 2.1e8]).assign_attrs(unit="Jy/pixel"), tmp_path / "cube.fits")
    healpy.write_map(tmp_path / "map.fits", np.ones(48))
    sources = write_list(tmp_path / "a.txt", GONE[:1], [1.0])
    for model, further, message in [
        (tmp_path / "none.fits", "", "there is no file"),
        (path, "", "not a source list or a FITS image"),
        (tmp_path / "beam.fits", "", "pass --model-unit Jy/pixel"),
        (tmp_path / "cube.fits", "", "cube.fits: the channel at 100 MHz is outside"),
        (tmp_path / "map.fits", "", "pass --model-frame"),
        (sources, "--model-unit K", "--model-frame are for an image"),
    ]:
        hvox("image", path, "--out", tmp_path / "out", "--quiet", option, model, further, fails=message)
    assert not list(tmp_path.glob("*out*"))
