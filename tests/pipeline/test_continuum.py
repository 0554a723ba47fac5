"""CLEAN and restore recover a known sky."""

import logging
import shutil
import subprocess

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import map_coordinates

from builders import CENTRE, change, column, image, measurement_set, pixels
from rascil_hvox import HealpixImage, continuum_imaging, create_healpix_image, read_image, read_measurement_set
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.io.visibilities.file_input import FilePart
from rascil_hvox.simulation import generate_array, simulate_measurement_set
from reference import C, error, explicit_dirty, grid_lmn, healpix_lmn, lmn_about

FREQUENCY, HOURS = np.array([58e6, 60e6, 62e6]), np.linspace(-1.5, 1.5, 10)
FLUX = np.array([10, 0.05, 3, 1, 0.05, 0.3, 5, 0.1])
DISTANCE, ANGLE = np.radians([0, 10, 25, 40, 50, 59, 60, 60]), np.arange(8) * 2.4
TARGETS = np.column_stack([np.sin(DISTANCE) * np.cos(ANGLE), np.sin(DISTANCE) * np.sin(ANGLE), np.cos(DISTANCE)])
MESHES = {"healpix": "--fov 130deg --nside 128", "sin": "--size 256 --scale 0.0072rad"}
needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")


def mesh_lmn(mesh):
    if mesh == "sin":
        lmn, seen = grid_lmn((256, 256), 0.0072)
        return lmn, np.flatnonzero(seen)
    lmn = healpix_lmn(create_healpix_image(128, centre=SkyCoord(*CENTRE, unit="rad"), fov="130deg"), *CENTRE)
    return lmn, np.arange(len(lmn))


def observe(path, lmn, flux=FLUX, stations=40, **options):
    simulate_measurement_set(path, generate_array(stations, 110), CENTRE, HOURS, FREQUENCY, lmn, flux, **options)
    return path


def flat(path):
    return read_image(path)["pixels"].values.ravel()


def wsclean(ms, prefix, options):
    fixed = (
        "-j 2 -abs-mem 2 -use-wgridder -wgridder-accuracy 1e-6 -no-small-inversion -make-psf "
        "-no-update-model-required -data-column DATA"
    )
    subprocess.run(
        ["wsclean", *f"{fixed} {options}".split(), "-name", prefix, ms], check=True, capture_output=True, cwd=ms.parent
    )


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
@pytest.mark.parametrize("mesh", MESHES)
def test_sources_on_pixel_centres_come_back_across_the_field(tmp_path, hvox, mesh, weighting):
    lmn, places = mesh_lmn(mesh)
    nearest = (lmn @ TARGETS.T).argmax(axis=0)
    ms, at = observe(tmp_path / "obs.ms", lmn[nearest]), places[nearest]
    log = hvox(
        "image", ms, "--out", tmp_path / "x", MESHES[mesh], f"--weight {weighting} --niter 20000 --threshold 0.2mJy"
    ).out
    np.testing.assert_allclose(flat(tmp_path / "x-model.fits")[at], FLUX, rtol=0.01)
    np.testing.assert_allclose(flat(tmp_path / "x-image.fits")[at], FLUX, rtol=0.01)
    assert abs(flat(tmp_path / "x-residual.fits")).max() < 2e-4
    assert 3 <= log.count("major cycle ") <= 15

    table = Table.read(tmp_path / "x-components.ecsv")
    assert table["flux"].sum() == pytest.approx(flat(tmp_path / "x-model.fits").sum())
    np.testing.assert_allclose(
        lmn_about(*np.radians([table["ra"][1], table["dec"][1]]), *CENTRE), lmn[nearest[6]], atol=1e-12
    )

    data = column(ms, "DATA")
    hvox("predict", ms, "--model", tmp_path / "x-model.fits")
    assert error(column(ms, "MODEL_DATA"), data) < 1e-3
    np.testing.assert_array_equal(column(ms, "DATA"), data)


@pytest.mark.parametrize("mesh", MESHES)
def test_with_noise_and_sources_between_pixels_the_residual_is_noise(tmp_path, hvox, mesh):
    ms = observe(tmp_path / "obs.ms", TARGETS, noise=1.0)
    hvox("image", ms, "--out", tmp_path / "x", MESHES[mesh], "--niter 20000 --auto-threshold 3")
    theory = 1 / np.sqrt(2 * 780 * 10 * 3)
    assert flat(tmp_path / "x-residual.fits")[mesh_lmn(mesh)[1]].std() == pytest.approx(theory, rel=0.2)


def test_the_beam_follows_the_psf_across_the_field(tmp_path):
    template = create_healpix_image(256, centre=SkyCoord(*CENTRE, unit="rad"), fov="130deg")
    lmn = healpix_lmn(template, *CENTRE)
    for k, at in enumerate((lmn @ TARGETS[[0, 6, 7]].T).argmax(axis=0)):
        result = continuum_imaging(
            observe(tmp_path / f"{k}.ms", lmn[[at]], [1.0]), template, weighting="uniform", niter=500, threshold=1e-3
        )
        dirty, restored = result.dirty["pixels"].values.ravel(), result.image["pixels"].values.ravel()
        assert type(result.image) is HealpixImage
        assert abs(restored - dirty)[dirty > 0.5].max() < 0.06
        d = healpix_lmn(template, -np.pi / 2, np.pi / 2)  # On the ICRS axes.
        d -= d[at]
        assert abs(np.exp(-0.5 * ((d @ result.image.attrs["beam_forms"][0]) * d).sum(axis=1)) - restored).max() < 2e-3


def test_planes_are_cleaned_apart_and_the_products_hold_their_headers(tmp_path, hvox):
    lmn = grid_lmn((64, 64), 0.01)[0][[20 * 64 + 45]]
    ms = observe(tmp_path / "obs.ms", lmn, [[4.0], [1.0], [-2.0], [0.5]], 20, correlations=["RR", "RL", "LR", "LL"])
    change(ms, "DATA", lambda data: data * np.c_[[1, 2, 3]])
    hvox(
        "image",
        ms,
        "--out",
        tmp_path / "x",
        "--size 64 --scale 0.01rad --pol IQUV --channels-out 3 --niter 500 --threshold 1mJy",
    )
    np.testing.assert_allclose(
        pixels(tmp_path / "x-image.fits")[..., 20, 45], np.outer([4, 1, -2, 0.5], [1, 2, 3]), rtol=1e-3
    )
    restored = read_image(tmp_path / "x-image.fits")
    assert restored.attrs["clean_beams"][0]["bmaj"] / restored.attrs["clean_beams"][2]["bmaj"] == pytest.approx(
        62 / 58, rel=0.01
    )
    assert [fits.getval(tmp_path / f"x-{name}.fits", "BUNIT") for name in ("model", "image")] == ["Jy/pixel", "Jy/beam"]
    hvox("predict", ms, "--model", tmp_path / "x-model.fits", "--column NEW")
    assert error(column(ms, "NEW"), column(ms, "DATA")) < 1e-3


@pytest.fixture
def small(tmp_path):
    return read_measurement_set(measurement_set(tmp_path / "obs.ms"))


def test_limits_and_masks(small):
    assert continuum_imaging(small, image()).model is None
    once = continuum_imaging(small, image(), niter=1, gain=0.3)
    assert once.components["flux"].tolist() == pytest.approx([0.3 * once.dirty["pixels"].values.max()], rel=1e-6)
    assert continuum_imaging(small, image(), niter=37).iterations == 37
    assert continuum_imaging(small, image(), niter=9999, nmajor=2).major_cycles == 2
    nothing = continuum_imaging(small, image(), niter=10, threshold=100)
    assert len(nothing.components) == 0
    np.testing.assert_array_equal(nothing.image["pixels"], nothing.dirty["pixels"])
    mask = np.zeros((32, 32), bool)
    mask[22:27, 24:29] = True
    on_sphere = create_healpix_image(4096, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.3)
    on_sphere["pixels"].values[0, 0] = abs(healpix_lmn(on_sphere, *CENTRE)[:, :2] - [-0.05, 0.04]).max(axis=1) < 0.0125
    models = [
        continuum_imaging(small, image(), niter=200, mask=given).model["pixels"].values[0, 0]
        for given in (mask, on_sphere)
    ]
    np.testing.assert_array_equal(*models)
    assert models[0][24, 26] > 1
    assert not models[0][~mask].any()


def test_divergence_stops_with_the_best_model(small, monkeypatch, caplog):
    calls, honest = [], Clean.deconvolve

    def overshooting(*arguments):
        found = honest(*arguments)
        calls.append(found)
        found.components.flux[:] *= 1 if len(calls) < 3 else 5
        return found

    expected = continuum_imaging(small, image(), niter=9999, nmajor=2)
    monkeypatch.setattr(Clean, "deconvolve", overshooting)
    with pytest.warns(UserWarning, match="diverged in major cycle 3"), caplog.at_level(logging.INFO, "rascil_hvox"):
        result = continuum_imaging(small, image(), niter=9999)
    assert result.diverged
    assert caplog.text.count("iterations") == 3
    for name in "model", "residual", "image":
        np.testing.assert_array_equal(getattr(result, name)["pixels"], getattr(expected, name)["pixels"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": 0}, "gain"),
        ({"mgain": 1.5}, "mgain"),
        ({"niter": -1}, "niter"),
        ({"weighting": "robust"}, "weighting"),
        ({"threshold": np.nan}, "threshold"),
        ({"min_uv": 5, "max_uv": 2}, "max_uv"),
        ({"epsilon": 1}, "epsilon"),
        ({"mask": np.ones((3, 3))}, "shape"),
        ({"mask": np.zeros((32, 32))}, "admits none"),
        ({"taper": "5"}, "unit"),
    ],
)
def test_bad_options_are_named(small, options, message):
    with pytest.raises(ValueError, match=message):
        continuum_imaging(small, image(), **options)


def test_taper_and_uv_limits_are_their_formulae(tmp_path):
    ms = measurement_set(tmp_path / "obs.ms", frequency=[1e8])
    uvw = -column(ms, "UVW") * 1e8 / C
    length = np.hypot(uvw[:, 0], uvw[:, 1])
    weight = np.exp(-((np.pi * 0.02 * length) ** 2) / np.log(16)) * (length >= 8) * (length <= 50)
    psf = continuum_imaging(ms, image(), taper=0.02, min_uv=8, max_uv=50).psf["pixels"].values.ravel()
    assert error(psf, explicit_dirty(uvw, weight / weight.sum(), grid_lmn((32, 32), 0.005)[0])) < 1e-5


def test_weights_are_shared_across_inputs_and_chunks(small):
    halves = [small[0].isel(time=[0, 1]), small[0].isel(time=[2, 3])]
    whole = continuum_imaging(small, image(), weighting="uniform", epsilon=1e-10).dirty["pixels"].values
    assert (
        error(
            continuum_imaging(halves, image(), weighting="uniform", epsilon=1e-10, chunk_samples=50)
            .dirty["pixels"]
            .values,
            whole,
        )
        < 1e-10
    )
    assert error(continuum_imaging(small, image()).dirty["pixels"].values, whole) > 0.1


def test_files_with_different_phase_centres_combine_on_one_map(tmp_path, hvox):
    ra, dec, paths = 0.35, -0.7, []
    for k, centre in enumerate([CENTRE, (0.7, -0.5)]):
        paths.append(tmp_path / f"{k}.ms")
        simulate_measurement_set(
            paths[-1], generate_array(20, 110, k), centre, HOURS, FREQUENCY, lmn_about(ra, dec, *centre)[None], [2.0]
        )
    hvox(
        "image",
        *paths,
        "--out",
        tmp_path / "x",
        "--fov 20deg --nside 1024 --frame galactic --order nested --robust 0 --niter 300",
    )
    restored = read_image(tmp_path / "x-image.fits")
    assert restored["pixels"].values.max() == pytest.approx(2, rel=0.01)
    assert np.hypot(*healpix_lmn(restored, ra, dec)[restored["pixels"].values.argmax(), :2]) < 1.5e-3
    for path in paths:
        hvox("predict", path, "--model", tmp_path / "x-model.fits")
        assert error(column(path, "MODEL_DATA"), column(path, "DATA")) < 0.01


@pytest.mark.parametrize(
    ("name", "mesh"), [("ovro_lwa", "--fov 180deg"), ("wsrt", "--size 128 --scale 15asec"), ("wsrt", "--fov 30arcmin")]
)
def test_real_observations_clean_without_diverging(unpack, hvox, tmp_path, name, mesh):
    printed = hvox("image", unpack(name), "--out", tmp_path / "x", mesh, "--niter 2000")
    assert "diverged" not in printed.err
    assert ("sidelobes above 80%" in printed.err) == (name == "wsrt")
    assert abs(flat(tmp_path / "x-residual.fits")).max() < 0.3 * abs(flat(tmp_path / "x-dirty.fits")).max()


@needs_wsclean
@pytest.mark.parametrize("masked", [False, True])
def test_the_restored_peak_of_wsrt_is_wscleans(unpack, hvox, tmp_path, masked):
    """Its grating lobes are as high as its main lobe. Without a mask WSClean goes astray after five iterations."""
    ms, limits = unpack("wsrt"), "-niter 1000 -threshold 0.01" if masked else "-niter 5"
    hvox("image", ms, "--out", tmp_path / "grid", "--size 128 --scale 15asec")
    with fits.open(tmp_path / "grid-psf.fits") as mask:
        mask[0].data[:] = np.pad(np.ones((5, 5)), (62, 61)) if masked else 1
        mask.writeto(tmp_path / "mask.fits")
    hvox(
        "image",
        ms,
        "--out",
        tmp_path / "x",
        "--size 128 --scale 15asec --mask",
        tmp_path / "mask.fits",
        limits.replace("-", "--"),
    )
    wsclean(ms, "w", f"-size 128 128 -scale 15asec -weight natural -mgain 0.8 -fits-mask mask.fits {limits}")
    assert pixels(tmp_path / "x-image.fits").max() == pytest.approx(pixels(tmp_path / "w-image.fits").max(), rel=0.02)


@needs_wsclean
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("--weight uniform", "-weight uniform"),
        ("--robust -1", "-weight briggs -1"),
        ("--robust 0", "-weight briggs 0"),
        ("--robust 1", "-weight briggs 1"),
        ("--weight uniform --rank-filter 0", "-weight uniform -weighting-rank-filter 0"),
    ],
)
def test_weighting_is_wscleans(tmp_path, hvox, ours, theirs):
    ms = observe(tmp_path / "obs.ms", TARGETS[:3], FLUX[:3], noise=1.0)
    change(ms, "WEIGHT", lambda weight: weight * np.random.default_rng(0).uniform(0.2, 3, (len(weight), 1)))
    hvox("image", ms, "--out", tmp_path / "x", "--size 128 96 --scale 25arcmin", ours)
    wsclean(ms, "w", f"-size 128 96 -scale 25amin {theirs}")
    for product in "dirty", "psf":
        assert error(pixels(tmp_path / f"x-{product}.fits"), pixels(tmp_path / f"w-{product}.fits")) < 2e-5


@needs_wsclean
@pytest.mark.parametrize(
    ("name", "arcsec"), [("ovro_lwa", 300), ("lofar_core", 120), ("lofar_3c48", 1), ("wsrt", 5), ("vla", 0.5)]
)
def test_briggs_weights_of_real_observations_are_wscleans(unpack, tmp_path, hvox, name, arcsec):
    ms = unpack(name)
    hvox("image", ms, "--out", tmp_path / "x", f"--size 128 --scale {arcsec}asec --robust 0 --data-column DATA")
    wsclean(ms, "w", f"-size 128 128 -scale {arcsec}asec -weight briggs 0")
    assert error(pixels(tmp_path / "x-dirty.fits"), pixels(tmp_path / "w-dirty.fits")) < 2e-5


@needs_wsclean
@pytest.mark.parametrize("correlations", ["XX XY YX YY", "RR RL LR LL"])
def test_stokes_parameters_and_beam_are_wscleans(tmp_path, hvox, correlations):
    ms = observe(tmp_path / "obs.ms", TARGETS[1:2], [[4.0], [1.0], [-2.0], [0.5]], correlations=correlations.split())
    hvox("image", ms, "--out", tmp_path / "x", "--size 128 --scale 15arcmin --pol IQUV --weight uniform --niter 1")
    wsclean(ms, "w", "-size 128 128 -scale 15amin -pol IQUV -weight uniform")
    for plane, name in zip(pixels(tmp_path / "x-dirty.fits"), "IQUV", strict=True):
        assert error(plane, pixels(tmp_path / f"w-{name}-dirty.fits")[0]) < 2e-5
    ours, theirs = fits.getheader(tmp_path / "x-image.fits"), fits.getheader(tmp_path / "w-I-image.fits")
    # WSClean's widths come from a fit that takes in the first sidelobes; ours are where the PSF is one half.
    for width, angle in (ours["BMAJ"], np.radians(ours["BPA"])), (ours["BMIN"], np.radians(ours["BPA"] + 90)):
        place = 64 + 2 * width * np.c_[[np.cos(angle), -np.sin(angle)]]
        assert map_coordinates(pixels(tmp_path / "w-psf.fits")[0, 0], place) == pytest.approx(0.5, abs=0.01)
    assert abs((ours["BPA"] - theirs["BPA"] + 90) % 180 - 90) < 10


def test_cleaning_noise_free_data_with_no_threshold_ends_quietly(tmp_path, hvox):
    ms = observe(tmp_path / "obs.ms", grid_lmn((64, 64), 0.01)[0][[500, 2222]], [3.0, 1.0], 20)
    printed = hvox("image", ms, "--out", tmp_path / "x", "--size 64 --scale 0.01rad --niter 100000")
    assert not printed.err
    assert abs(flat(tmp_path / "x-residual.fits")).max() < 1e-6


def test_samples_are_read_once_if_they_fit_and_give_the_same_result_if_not(tmp_path, monkeypatch):
    ms = observe(tmp_path / "obs.ms", TARGETS[:2], FLUX[:2], noise=1.0)
    reads = []
    chunks = FilePart.chunks
    monkeypatch.setattr(FilePart, "chunks", lambda part: reads.append(part.rows) or chunks(part))
    options = {"weighting": "briggs", "taper": 0.01, "niter": 100, "chunk_samples": 9000}
    kept = continuum_imaging(ms, image((64, 64), 0.01), **options)
    assert len(reads) == len(set(reads)) == 3
    monkeypatch.setattr("rascil_hvox.imaging.store._STORE_DIVISOR", 10**12)
    reread = continuum_imaging(ms, image((64, 64), 0.01), **options)
    assert len(reads) == 3 + 3 * 2
    np.testing.assert_array_equal(kept.image["pixels"], reread.image["pixels"])
