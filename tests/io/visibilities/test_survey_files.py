"""Real UVFITS and UVH5 files, against the direct sum over what pyuvdata reads."""

import json

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import rascil_hvox
from rascil_hvox import continuum_imaging, create_healpix_image, read_image
from reference import error

FILES = {
    "aavs3.uvfits": 1e-5,
    "vlba.uvfits": 1e-3,
    "hera_xx_drift.uvh5": 1e-2,
    "hera_drift.uvh5": 1e-2,
    "hera_yy_first.uvh5": 1e-2,
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", FILES)
def test_dirty_images(shared, tmp_path, name):
    expected = json.loads((shared / "survey/dirty.json").read_text())[name]
    path = tmp_path / "no_suffix"
    path.symlink_to(shared / "survey/uv" / name)
    pixels, places = np.unique(expected["pixels"], return_inverse=True)
    template = create_healpix_image(expected["nside"], pixels=pixels)
    dirty = continuum_imaging(path, template, epsilon=1e-7, chunk_samples=5000).dirty
    assert error(dirty["pixels"].values.ravel()[places], np.array(expected["dirty"])) < FILES[name]
    visibilities = rascil_hvox.read_visibilities(path)
    assert visibilities[0].attrs["phasecentre"].separation(SkyCoord(*expected["centre_deg"], unit="deg")).arcsec < 30
    again = continuum_imaging(visibilities, template, epsilon=1e-7).dirty
    assert error(again["pixels"].values, dirty["pixels"].values) < 1e-6


@pytest.mark.parametrize(("name", "cause"), [("paper.uvfits", "present: XY"), ("mwa_flagged.uvfits", "is flagged")])
def test_files_that_cannot_be_imaged_say_why(shared, tmp_path, hvox, name, cause):
    hvox("image", shared / "survey/uv" / name, "--out", tmp_path / "x", "--fov 10deg", fails=cause)


def test_other_files_are_refused_by_name(shared, tmp_path, hvox):
    content = (shared / "survey/uv/vlba.uvfits").read_bytes()
    (tmp_path / "short").write_bytes(content[:100_000])
    (tmp_path / "text").write_text("words")
    for path, cause in (
        (tmp_path / "short", "cut short"),
        (tmp_path / "text", "is not a MeasurementSet, UVFITS, UVH5"),
        (shared / "survey/beams/hera_efield_azza.beamfits", "without random groups"),
    ):
        hvox("image", path, "--out", tmp_path / "x", fails=cause)


@pytest.mark.parametrize("name", ["aavs3.uvfits", "hera_drift.uvh5", "hera_yy_first.uvh5", "hera_xx_drift.uvh5"])
def test_real_times_and_positions_place_the_horizon(shared, name):
    (vis,) = rascil_hvox.read_visibilities(shared / "survey/uv" / name)
    weight = continuum_imaging(shared / "survey/uv" / name, create_healpix_image(16), primary_beam="cos:2").weight
    peak = SkyCoord(*healpy.pix2ang(16, weight["pixels"].values.argmax(), lonlat=True), unit="deg")
    assert peak.separation(vis.attrs["phasecentre"]).deg < 3


def test_aavs3_shows_the_sun_and_the_galaxy_and_nothing_below_the_horizon(shared, tmp_path, hvox):
    options = "--fov 360deg --nside 128 --min-elevation 0deg --robust 0 --niter 3000 --auto-threshold 3"
    hvox("image", shared / "survey/uv/aavs3.uvfits", "--out", tmp_path / "a", options)
    image = read_image(tmp_path / "a-image.fits")
    values = image["pixels"].values[0, 0]
    places = SkyCoord(*healpy.pix2ang(128, image["pixel"].values, lonlat=True), unit="deg")
    from_sun = places.separation(SkyCoord(229.7, -18.3, unit="deg")).deg
    assert from_sun[np.nanargmax(values)] < 0.5
    zenith_angle = places.separation(SkyCoord(205.482, -26.587, unit="deg")).deg
    assert np.isnan(values[zenith_angle > 90.1]).all()
    is_well_seen = (zenith_angle < 60) & (from_sun > 10)
    strips = np.rint(places.galactic.b.deg[is_well_seen] / 4)
    means = {strip: values[is_well_seen][strips == strip].mean() for strip in range(-3, 15)}
    assert means[0] > 3 * max(abs(mean) for strip, mean in means.items() if abs(strip) > 1)
