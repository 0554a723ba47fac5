"""Real observations, against WSClean's images and the explicit sum."""

import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.figure import Figure
from matplotlib.image import imread

from builders import column, pixels
from rascil_hvox import invert_hvox, read_healpix_image, read_image, read_measurement_set, sum_invert_results
from reference import C, error, explicit_dirty, grid_lmn, healpix_lmn

SCALES = {
    "ovro_lwa": "1deg",
    "lofar_core": "4amin",
    "lofar_3c48": "6asec",
    "lofar_bda": "6arcsec",
    "wsrt": "15asec",
    "vla": "0.5asec",
}


@pytest.mark.parametrize("name", SCALES)
def test_dirty_image_and_psf_are_wscleans(shared, unpack, hvox, tmp_path, name):
    hvox(
        "image",
        unpack(name),
        "--out",
        tmp_path / "x",
        f"--mesh sin --size 128 --scale {SCALES[name]} --data-column DATA",
    )
    for product in "dirty", "psf":
        ours, theirs = tmp_path / f"x-{product}.fits", shared / f"observed/wsclean/{name}-{product}.fits"
        seen = grid_lmn((128, 128), np.radians(fits.getval(theirs, "CDELT2")))[1]
        assert error(pixels(ours)[..., seen], pixels(theirs)[..., seen]) < 2e-5
        corners = [
            WCS(fits.getheader(path), fix=False).celestial.pixel_to_world_values([30, 90], [40, 100])
            for path in (ours, theirs)
        ]
        np.testing.assert_allclose(np.mod(corners[0], 360), np.mod(corners[1], 360), atol=1e-9)


@pytest.mark.parametrize("name", ["ovro_lwa", "wsrt", "vla"])
def test_a_script_gets_the_same_image(shared, unpack, name):
    reference = read_image(shared / f"observed/wsclean/{name}-dirty.fits")
    dirty = sum_invert_results(
        invert_hvox(vis, reference, divide_by_n=False) for vis in read_measurement_set(unpack(name))
    )[0]
    cell = np.radians(fits.getval(shared / f"observed/wsclean/{name}-dirty.fits", "CDELT2"))
    _, seen = grid_lmn((128, 128), cell)
    assert error(dirty["pixels"].values[..., seen], reference["pixels"].values[..., seen]) < 2e-5


def test_ovro_lwa_on_healpix_down_to_the_horizon(unpack, hvox, tmp_path):
    ms = unpack("ovro_lwa")
    hvox("image", ms, "--out", tmp_path / "sky", "--fov 180deg")
    dirty = read_healpix_image(tmp_path / "sky-dirty.fits")
    lmn = healpix_lmn(dirty, *column(ms, "PHASE_DIR", "FIELD")[0, 0])
    assert 0 <= lmn[:, 2].min() < 1e-3
    cross, data = column(ms, "ANTENNA1") != column(ms, "ANTENNA2"), column(ms, "DATA").astype(complex)
    uvw = -(column(ms, "UVW")[cross, None] * column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0][:, None] / C).reshape(-1, 3)
    weight = column(ms, "WEIGHT_SPECTRUM")[cross, :, :2].min(axis=2).ravel().astype(float)
    some = np.r_[lmn[:, 2].argsort()[:100], np.arange(0, len(lmn), len(lmn) // 400)]
    exact = explicit_dirty(uvw, weight * data[cross, :, :2].mean(axis=2).ravel(), lmn[some]) / weight.sum()
    assert error(healpy.read_map(tmp_path / "sky-dirty.fits")[dirty["pixel"].values[some]], exact) < 1e-5


def test_the_column_taken_is_reported(unpack, hvox, tmp_path):
    assert "column CORRECTED_DATA" in hvox("image", unpack("lofar_3c48"), "--out", tmp_path / "x", "--fov 5arcmin").out


@pytest.mark.parametrize(
    ("name", "message"),
    [("meerkat", "every sample is flagged"), ("paper", "Stokes I from the correlations present: XY")],
)
@pytest.mark.parametrize("mesh", ["", "--nside 64"])
def test_what_cannot_be_imaged_is_refused(unpack, hvox, tmp_path, name, message, mesh):
    hvox("image", unpack(name), "--out", tmp_path / "x", mesh, fails=message)
    assert [path.name for path in tmp_path.iterdir()] == [f"{name}.ms"]


def stored_plane(path, index):
    """As astropy, healpy or h5py reads it, without blanks."""
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["Image0/data"][index]
    with fits.open(path) as hdus:
        if hdus[0].header["NAXIS"] == 4:
            plane = hdus[0].data[index]
            _, above_horizon = grid_lmn(plane.shape, np.radians(hdus[0].header["CDELT2"]))
            return plane[above_horizon]
        values = hdus[1].data.field(index).ravel()
        return values[values > healpy.UNSEEN / 2]


@pytest.mark.parametrize(
    ("path", "options", "index"),
    [
        ("observed/wsclean/ovro_lwa-dirty.fits", "", (0, 0)),
        ("observed/healpix/gaia_density.fits", "--stretch log", -1),
        ("observed/healpix/wmap_w_iqu_masked.fits", "--frame galactic --pol Q", 1),
        ("observed/healpix/gadf_cmap_explicit.fits", "", 1),
        ("rascil/04_linear_iquv/dirty.fits", "--pol V --channel 1", (1, 3)),
        ("rascil/02_mfs/model.h5", "", (0, 0)),
    ],
)
def test_show_draws_other_programs_images(shared, hvox, tmp_path, monkeypatch, path, options, index):
    figures = []
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda figure, draft: (figures.append(figure), save(figure, draft)))
    hvox("show", shared / path, "--out", tmp_path / "picture.png", options)
    assert imread(tmp_path / "picture.png").ndim == 3
    drawn = figures[0].axes[0].images[0].get_array().compressed()
    stored = stored_plane(shared / path, index)
    assert np.isin(drawn, stored).all()
    assert drawn.max() == stored.max()
    assert len(np.unique(drawn)) > 0.7 * len(np.unique(stored))
