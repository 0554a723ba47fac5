"""A small filled station's day on a diffuse sky, summed by NumPy on finer pixels than its maps have."""

from typing import NamedTuple

import healpy
import numpy as np

from rascil_hvox import create_healpix_image
from reference import C, noise
from surveys import Snapshot, cos2, pixel_vectors, write_snapshots

FREQUENCY = 1e8
JY_PER_K_SR = 2 * 1380.649 * (FREQUENCY / C) ** 2
NSIDE = 16
FWHM = np.radians(15)
_TRUE_NSIDE = 32
_LMAX = 30


def dipoles(count=56, diameter=15.0):
    """(east, north, up) on a sunflower's spiral."""
    k = np.arange(count) + 0.5
    radius = diameter / 2 * np.sqrt(k / count)
    return np.column_stack([radius * np.cos(2.39996 * k), radius * np.sin(2.39996 * k), 0 * k])


def _alm():
    """In K: an even background, a tilted band and clouds."""
    directions = pixel_vectors(_TRUE_NSIDE, np.arange(12 * _TRUE_NSIDE**2))
    clouds = healpy.smoothing(np.random.default_rng(3).normal(size=len(directions)), np.radians(20))
    band = np.exp(-((directions @ [0.8, 0, 0.6] / 0.2) ** 2))
    return healpy.map2alm((300 + 900 * band) * np.exp(0.3 * clouds / clouds.std()), lmax=_LMAX)


def true_sky(fwhm=0.0, nside=NSIDE):
    return healpy.alm2map(healpy.almxfl(_alm(), healpy.gauss_beam(fwhm, _LMAX)), nside)


def template(**options):
    return create_healpix_image(NSIDE, frequency=[FREQUENCY], **options)


def is_south(nside=NSIDE):
    return healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1] < 20


class Errors(NamedTuple):
    """As shares of the true mean."""

    mean: float
    rms: float


def errors_of(kelvin, fwhm=FWHM):
    """South of Dec +20."""
    truth = true_sky(fwhm)[is_south()]
    error = np.ravel(kelvin)[is_south()] - truth
    return Errors(mean=abs(error.mean()) / truth.mean(), rms=np.sqrt(np.mean(error**2)) / truth.mean())


def observe_day(path, sigma=20.0, snapshots=10, enu=None):
    """`sigma` is in Jy, in each part of a sample."""
    enu = dipoles() if enu is None else enu
    centre = Snapshot.at(0, enu).centre
    day = [Snapshot.at(23.934 * k / snapshots, enu, centre) for k in range(snapshots)]
    directions = pixel_vectors(_TRUE_NSIDE, np.arange(12 * _TRUE_NSIDE**2))
    flux = true_sky(nside=_TRUE_NSIDE) * JY_PER_K_SR * healpy.nside2pixarea(_TRUE_NSIDE)
    random = np.random.default_rng(4)
    vis = []
    for snapshot in day:
        is_up = directions @ snapshot.ground[2] > 0
        sky = snapshot.observe(directions[is_up], flux[is_up], [FREQUENCY], cos2)
        vis.append(sky + sigma * noise(random, *sky.shape))
    return write_snapshots(path, enu, day, np.array([FREQUENCY]), vis)
