"""The station's visibilities are those of the sky that it gives as the truth."""

import math
from dataclasses import replace

import healpy
import numpy as np
import pytest
from astropy import units
from casacore.tables import table

from rascil_hvox.datamodels.directions import basis
from rascil_hvox.diffuse_simulation import StationDay
from rascil_hvox.simulation import LATITUDE, zenith_at

SMALL = StationDay(dipoles=6, diameter=5.0, frequency=90e6, snapshots=3, noise=0.0, sky_nside=32)


def observe(station, path):
    station.simulate(path)
    with table(str(path), ack=False) as rows:
        return {name: rows.getcol(name) for name in ("DATA", "UVW", "TIME")}


def test_the_visibilities_are_the_integral_of_the_truth(tmp_path):
    columns = observe(SMALL, tmp_path / "station.ms")
    assert len(columns["TIME"]) == 3 * 15
    frequency = SMALL.frequency * units.Hz
    pixel = units.brightness_temperature(frequency, beam_area=healpy.nside2pixarea(64) * units.sr)
    flux = (SMALL.truth(nside=64, fwhm=0.0) * units.K).to_value(units.Jy, pixel)
    directions = np.array(healpy.pix2vec(64, np.arange(len(flux))))
    lmn = basis(0.0, LATITUDE) @ directions
    wavelength = frequency.to_value(units.m, units.spectral())
    for data, metres, time in zip(columns["DATA"], columns["UVW"], columns["TIME"], strict=True):
        apparent = flux * np.maximum(zenith_at(time) @ directions, 0) ** 2
        path = metres @ lmn - metres[2]
        expected = np.sum(apparent * np.exp(2j * np.pi * path / wavelength))
        assert abs(data[0, 0] - expected) < 1e-4 * apparent.sum()


def test_the_noise_is_as_asked(tmp_path):
    station = replace(SMALL, dipoles=20)
    quiet = observe(station, tmp_path / "quiet.ms")["DATA"]
    noisy = observe(replace(station, noise=70.0), tmp_path / "noisy.ms")["DATA"]
    assert (noisy - quiet).real.std() == pytest.approx(70, rel=0.05)


def test_finer_pixels_hold_the_same_sky():
    """A source may move by half a pixel, which shows a little even through a wide beam."""
    coarse, fine = (StationDay(sky_nside=nside).truth(nside=16, fwhm=math.radians(20)) for nside in (64, 128))
    assert coarse == pytest.approx(fine, rel=0.01)
