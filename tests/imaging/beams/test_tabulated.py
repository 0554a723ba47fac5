"""A beam file is followed at its own resolution, in bounded memory."""

import tracemalloc

import healpy
import numpy as np
import pytest
from astropy.io import fits

from rascil_hvox.datamodels.site import Site
from rascil_hvox.imaging.beams import tabulated
from rascil_hvox.imaging.beams.tabulated import Tabulated
from rascil_hvox.imaging.beams.view import View
from reference import cap

VIEW = View(axes=np.eye(3), pointing=np.eye(3)[2], ground=np.eye(3), site=Site("a"), time=0.0, frequency=1e8)


def write_beam(path, power, axes, *extensions, **cards):
    """`power` is (frequency, ...), for both hands; `axes` has the name, start and step of its others, last first."""
    beam = fits.PrimaryHDU(np.array([power, power])[None, None])
    beam.header.update(BTYPE="power", **cards)
    for k, (kind, start, step) in enumerate([*axes, ("FREQ", 1e8, 1e6), ("STOKES", -5, -1)], 1):
        beam.header.update({f"CTYPE{k}": kind, f"CRVAL{k}": start, f"CDELT{k}": step, f"CRPIX{k}": 1})
    fits.HDUList([beam, *extensions]).writeto(path)
    return Tabulated(path)


def on_grid(path, pattern, zenith_angle, azimuth, planes=1):
    """The axes are in degrees."""
    power = pattern(healpy.ang2vec(*(each.ravel() for each in np.radians(np.meshgrid(zenith_angle, azimuth)))))
    axes = [("AZIMUTH", azimuth[0], azimuth[1] - azimuth[0]), ("ZENANGLE", 0, zenith_angle[1])]
    return write_beam(path, [power.reshape(len(azimuth), -1).T] * planes, axes)


def lobe(fwhm, towards):
    return lambda vectors: np.exp(-4 * np.log(2) * ((vectors - towards) ** 2).sum(axis=1) / np.radians(fwhm) ** 2)


@pytest.mark.parametrize(
    ("fwhm", "tilt", "zenith_angle", "azimuth"),
    [
        (0.3, 0, np.arange(100) * 0.03, np.arange(36) * 10.0),
        (1, 5, np.arange(80) * 0.1, np.arange(-180, 181) * 1.0),  # across the seam of the azimuths
        (2, 0.6, np.arange(80) * 0.2, np.arange(72) * 5.0),  # sloping at the zenith
        (20, 30, np.arange(91) * 2.0, np.arange(180) * 2.0 + 180),
    ],
)
@pytest.mark.parametrize("largest", [tabulated._LARGEST_TABLE, 0], ids=["bilinear", "cubic"])
def test_a_grid_gives_the_beam_that_it_samples(tmp_path, monkeypatch, largest, fwhm, tilt, zenith_angle, azimuth):
    monkeypatch.setattr(tabulated, "_LARGEST_TABLE", largest)
    towards = healpy.ang2vec(np.radians(tilt), np.pi)
    pattern = lobe(fwhm, towards)
    beam = on_grid(tmp_path / "a.beamfits", pattern, zenith_angle, azimuth)
    directions = cap(np.random.default_rng(0), 2000, np.radians(2 * fwhm), towards)
    assert abs(beam.power(directions, VIEW, ()) - pattern(directions)).max() < 3e-4


def test_a_grid_is_0_past_its_last_row(tmp_path):
    beam = on_grid(tmp_path / "a.beamfits", lobe(90, [0, 0, 1]), np.arange(11) * 0.1, np.arange(36) * 10.0)
    power = beam.power(healpy.ang2vec(np.radians([0.99, 1.01]), np.zeros(2)), VIEW, ())
    np.testing.assert_allclose(power, [1, 0], atol=1e-3)


@pytest.mark.parametrize("order", ["ring", "nested"])
def test_a_few_fine_healpix_pixels_need_no_whole_sphere(tmp_path, order):
    nside = 8192
    random = np.random.default_rng(0)
    is_nested = order == "nested"
    towards = np.array(healpy.pix2vec(nside, healpy.ang2pix(nside, 0.3, 1)))
    pattern = lobe(0.2, towards)
    indices = random.permutation(healpy.query_disc(nside, towards, np.radians(0.5), nest=is_nested))
    listed = fits.BinTableHDU.from_columns([fits.Column("hpx_inds", "K", array=indices)], name="HPX_INDS")
    power = pattern(np.transpose(healpy.pix2vec(nside, indices, nest=is_nested)))
    cards = {"COORDSYS": "healpix", "NSIDE": nside, "ORDERING": order}
    beam = write_beam(tmp_path / "a.beamfits", [power], [("PIX_IND", 1, 1)], listed, **cards)
    directions = cap(random, 2000, np.radians(0.7), towards)
    tracemalloc.start()
    made = beam.power(directions, VIEW, ())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert abs(made - pattern(directions)).max() < 3e-3
    assert peak < 1e7


def test_tables_stay_within_their_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(tabulated, "_LARGEST_TABLE", 10000)
    monkeypatch.setattr(tabulated, "_BYTES_KEPT", 40000)
    speckled = on_grid(
        tmp_path / "a.beamfits", lambda at: 1 + np.cos(99 * at[:, 0]), np.arange(10) * 10.0, np.arange(36) * 10.0, 20
    )
    for plane in range(20):
        speckled.power(np.eye(3), VIEW._replace(frequency=1e8 + 1e6 * plane), ())
    assert sum(table.values.nbytes for table in speckled._tables.values()) < 60000
