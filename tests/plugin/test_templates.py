"""`create_healpix_image_from_visibility`, given the keywords of RASCIL's function."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from builders import CENTRE, uvw_of, visibility
from rascil_hvox import create_healpix_image_from_visibility as template

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MHZ = np.array([100, 101, 102, 103])
SMALL = {"npixel": 8, "cellsize": 0.002}


def test_a_disc_holds_rascils_square_about_the_given_centre():
    disc = template(visibility(), npixel=64, cellsize=0.004, phasecentre=SkyCoord(40, -20, unit="deg"), frame="ICRS")
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---SIN", "DEC--SIN"
    wcs.wcs.crval = 40, -20
    wcs.wcs.cdelt = np.degrees([-0.004, 0.004])
    for half, are_held in (31, True), (33, False):
        corners = wcs.wcs_pix2world(half * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), 1)
        pixels = healpy.ang2pix(disc.attrs["nside"], *corners.T, lonlat=True)
        assert np.isin(pixels, disc["pixel"]).tolist() == [are_held] * 4


@pytest.mark.parametrize(
    ("keywords", "fringes"),
    [
        ({}, 0.25),
        ({"cellsize": 0}, 0.5),
        ({"cellsize": 3}, 0.5),
        ({"cellsize": 0.1}, 0.1),
        ({"cellsize": 3, "override_cellsize": False}, 3),
    ],
)
def test_pixels_are_no_wider_than_rascils_cell(keywords, fringes):
    vis = visibility()
    fringe = 1 / abs(uvw_of(vis)[:, :2]).max()
    keywords = {name: value * fringe if name == "cellsize" else value for name, value in keywords.items()}
    width = healpy.nside2resol(template(vis, npixel=8, **keywords).attrs["nside"])
    assert 0.5 < width / (fringes * fringe) <= 1


def test_fov_and_nside_overrule_the_square():
    vis = visibility()
    assert template(vis, fov=0.1, nside=64, **SMALL).identical(template(vis, fov=0.1, nside=64))
    assert template(vis, fov=0.1, npixel=200).attrs["nside"] == 2048


@pytest.mark.parametrize(
    ("channels", "keywords", "planes"),
    [
        (MHZ, {}, MHZ),
        (MHZ[::-1], {}, MHZ[::-1]),
        (MHZ, {"nchan": 1}, [101.5]),
        (MHZ, {"nchan": 1, "frequency": [1.02e8], "channel_bandwidth": [4e6]}, [102]),
        (MHZ, {"nchan": 2, "frequency": [1.005e8], "channel_bandwidth": 2e6}, [100.5, 102.5]),
        (MHZ, {"nchan": 2, "frequency": [1.005e8, 1.025e8]}, [100.5, 102.5]),
        (MHZ, {"channel_bandwidth": 2e6, "polarisation_frame": None}, [100, 102, 104, 106]),
    ],
)
def test_planes(channels, keywords, planes):
    made = template(visibility(frequency=channels * 1e6), **SMALL, **keywords)
    np.testing.assert_allclose(made["frequency"] / 1e6, planes)


def test_fov_alone_gives_one_plane_and_says_so():
    vis = visibility(frequency=MHZ * 1e6)
    with pytest.warns(UserWarning, match="nchan=1 .* nchan=4"):
        plane = template(vis, fov=0.05)
    assert plane.identical(template(vis, fov=0.05, nchan=1))
    assert template(visibility(), fov=0.05).sizes["frequency"] == 1


def test_keywords_without_effect():
    vis = visibility()
    template(vis, imagecentre=SkyCoord(*CENTRE, unit="rad"), equinox=2000.0, chunksize=None, **SMALL)
    with pytest.warns(UserWarning, match="pass phasecentre="):
        moved = template(vis, imagecentre=SkyCoord(20, -45, unit="deg"), **SMALL)
    assert moved.identical(template(vis, **SMALL))


@pytest.mark.parametrize("name", ["npixel", "cellsize", "nchan", "frequency", "channel_bandwidth"])
def test_a_bad_value_is_named(name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        template(visibility(), **SMALL | {name: np.nan})
