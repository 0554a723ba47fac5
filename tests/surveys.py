"""Observations through primary beams, and their images, by astropy and the direct sum. They share no geometry with
the package."""

from typing import NamedTuple

import astropy.units as u
import healpy
import numpy as np
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from scipy.special import j1

from rascil_hvox.io.visibilities.measurement_set.create import create_measurement_set
from reference import C

iers.conf.auto_download = False
PLACE = EarthLocation.from_geodetic(116.7 * u.deg, -26.8 * u.deg, 370 * u.m)
START = Time("2015-03-01T10:00:00")


def vectors(coordinates):
    return np.moveaxis(coordinates.icrs.represent_as("unitspherical").to_cartesian().xyz.value, 0, -1)


def pixel_vectors(nside, pixels):
    return np.transpose(healpy.pix2vec(nside, pixels))


def ground_axes(time):
    """Rows: east, north and up in ICRS. Opposite directions are differenced, so that aberration cancels."""
    frame = AltAz(obstime=time, location=PLACE)
    ends = vectors(SkyCoord([90, 0, 0, 270, 180, 0] * u.deg, [0, 0, 90, 0, 0, -90] * u.deg, frame=frame))
    return (ends[:3] - ends[3:]) / 2


def tangent_axes(centre):
    east = np.cross([0, 0, 1], centre)
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(centre, east), centre])


def scattered_array(antennas, radius, seed=0):
    """(east, north, up) in metres."""
    return np.random.default_rng(seed).normal(0, [radius / 2, radius / 2, 0.002 * radius], (antennas, 3))


def cos2(directions, snapshot, frequency):
    return np.maximum(directions @ snapshot.ground[2], 0) ** 2


def airy(diameter):
    def power(directions, snapshot, frequency):
        x = np.pi * diameter * frequency / C * np.linalg.norm(np.cross(directions, snapshot.centre), axis=1) + 1e-12
        return (2 * j1(x) / x) ** 2 * (directions @ snapshot.ground[2] > 0)

    return power


class Snapshot(NamedTuple):
    time: Time
    ground: np.ndarray
    centre: np.ndarray
    baselines: np.ndarray  # ICRS, metres

    @staticmethod
    def at(hours, enu, centre=None):
        """By default it is phased to the zenith."""
        time = START + hours * u.hour
        ground = ground_axes(time)
        first, second = np.triu_indices(len(enu), 1)
        return Snapshot(time, ground, ground[2] if centre is None else centre, (enu[first] - enu[second]) @ ground)

    def fringes(self, directions, frequency):
        return np.exp(-2j * np.pi * frequency / C * self.baselines @ (directions - self.centre).T)

    def observe(self, directions, flux, frequency, beam):
        """(baseline, channel). `flux` may be (channel, source)."""
        spectra = np.broadcast_to(flux, (len(frequency), len(directions)))
        pairs = zip(frequency, spectra, strict=True)
        return np.column_stack([self.fringes(directions, f) @ (own * beam(directions, self, f)) for f, own in pairs])


def write_snapshots(path, enu, snapshots, frequency, vis, diameter=2.0):
    """They share a phase centre. Each has `vis` as (baseline, channel), for both XX and YY."""
    longitude = PLACE.lon.rad
    up = np.cos(PLACE.lat.rad) * np.array([np.cos(longitude), np.sin(longitude), np.tan(PLACE.lat.rad)])
    centre = snapshots[0].centre
    rows = (
        (each.time.mjd * 86400, each.baselines @ tangent_axes(centre).T, np.dstack([own, own]))
        for each, own in zip(snapshots, vis, strict=True)
    )
    create_measurement_set(
        path,
        positions=u.Quantity(PLACE.geocentric).value + enu @ tangent_axes(up),
        diameter=diameter,
        centre=(np.arctan2(centre[1], centre[0]) % (2 * np.pi), np.arcsin(centre[2])),
        frequency=frequency,
        correlations=("XX", "YY"),
        snapshots=rows,
    )
    return path


def direct_sums(snapshots, frequency, vis, directions, beam):
    """N and S, with natural weights."""
    numerator, sensitivity = np.zeros((2, len(directions)))
    for snapshot, own in zip(snapshots, vis, strict=True):
        for f, channel in zip(frequency, own.T, strict=True):
            power = beam(directions, snapshot, f)
            numerator += power * (channel @ snapshot.fringes(directions, f).conj()).real
            sensitivity += power**2 * len(channel)
    return numerator, sensitivity
