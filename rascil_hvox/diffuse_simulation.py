"""An invented diffuse sky, and a filled station that observes it, for the demo and the benchmark.

The sky is a HEALPix map in Kelvin. Each of its pixels is observed as a point source, so its nside should be at least
twice that of the image that is to be tested. Its features are arbitrary, with roughly the real sky's temperatures.
"""

import math
from dataclasses import dataclass

import healpy
import numpy as np

from .datamodels.directions import SPEED_OF_LIGHT, angles, basis, frame_axes, rotate
from .io.atomic import PathLike
from .simulation import LATITUDE, dipole_beam, simulate_measurement_set

_BOLTZMANN = 1380.649  # Jy m^2 / K. The imager's own conversion is not used, since it is among what is tested.
_CENTRE = 0.0, LATITUDE  # The phase centre, which passes through the zenith.
# The rest are arbitrary.
_REFERENCE_FREQUENCY = 60e6  # Hz, of the temperatures and fluxes below
_TEMPERATURE_INDEX = -2.5
_BACKGROUND = 2500.0  # K
_CLOUD_CONTRAST = 0.2  # The rms of the logarithm of the factor by which clouds change the Galaxy's brightness.
_CLOUD_LMAX = 90
_SOURCES = 12
_BRIGHTEST_SOURCE = 12000.0  # Jy
_CLOSEST_DIPOLES = 0.4  # Of their mean spacing. Above about 0.8 they would not fit.


def _janskys_per_kelvin(frequency: float, nside: int) -> float:
    """In one pixel, by the Rayleigh-Jeans law."""
    return 2 * _BOLTZMANN * (frequency / SPEED_OF_LIGHT) ** 2 * healpy.nside2pixarea(nside)


def _pixel_vectors(nside: int) -> np.ndarray:
    return np.column_stack(healpy.pix2vec(nside, np.arange(healpy.nside2npix(nside))))


def _bump(offset: np.ndarray, sigma: float) -> np.ndarray:
    return np.exp(-0.5 * (offset / sigma) ** 2)


def _galaxy(nside: int) -> np.ndarray:
    """A plane in a halo, a bright centre, and a loop that rises from the plane. Angles are in degrees."""
    galactic = rotate(_pixel_vectors(nside), frame_axes("galactic").T)
    latitude = np.degrees(angles(galactic)[1])

    def distance_from(*lon_lat: float) -> np.ndarray:
        return np.degrees(healpy.rotator.angdist(galactic.T, healpy.ang2vec(*lon_lat, lonlat=True)))

    from_centre = distance_from(0, 0)
    inner_galaxy = _bump(from_centre, sigma=45)
    plane = (4000 + 20000 * inner_galaxy) * _bump(latitude, sigma=3.5)
    halo = (1200 + 3500 * inner_galaxy) * _bump(latitude, sigma=25)
    centre = 25000 * _bump(from_centre, sigma=4)
    loop = 2200 * _bump(distance_from(330, 20) - 42, sigma=3.5) * _bump(latitude - 35, sigma=25)
    return plane + halo + centre + loop


def _clouds(nside: int, random: np.random.Generator) -> np.ndarray:
    """A factor near 1, with the same pattern at any nside."""
    degrees, _ = healpy.Alm.getlm(_CLOUD_LMAX)
    harmonics = random.normal(size=(len(degrees), 2)).view(complex)[:, 0]
    harmonics /= degrees + 5  # Most of the power is on large scales.
    field = healpy.alm2map(harmonics, nside)
    return np.exp(_CLOUD_CONTRAST * field / field.std())


def _point_sources(nside: int, random: np.random.Generator) -> np.ndarray:
    """Each fills the pixel that it falls in."""
    pixels = healpy.vec2pix(nside, *random.normal(size=(3, _SOURCES)))
    flux = _BRIGHTEST_SOURCE / np.arange(1, _SOURCES + 1) ** 0.6
    fluxes = np.bincount(pixels, weights=flux, minlength=healpy.nside2npix(nside))
    return fluxes / _janskys_per_kelvin(_REFERENCE_FREQUENCY, nside)


def _invented_sky(nside: int, frequency: float) -> np.ndarray:
    """In Kelvin, ICRS and ring order."""
    random = np.random.default_rng(3)
    clouds = _clouds(nside, random)
    kelvin = _BACKGROUND + _galaxy(nside) * clouds + _point_sources(nside, random)
    return kelvin * (frequency / _REFERENCE_FREQUENCY) ** _TEMPERATURE_INDEX


def _filled_station(dipoles: int, diameter: float) -> np.ndarray:
    """(east, north, up) in metres: scattered over a flat disc, with no two dipoles too close."""
    random = np.random.default_rng(0)
    radius = diameter / 2
    closest = _CLOSEST_DIPOLES * radius * math.sqrt(math.pi / dipoles)
    places: list[complex] = []
    while len(places) < dipoles:
        place = complex(*random.uniform(-radius, radius, size=2))
        if abs(place) <= radius and all(abs(place - other) >= closest for other in places):
            places.append(place)
    return np.array([(place.real, place.imag, 0.0) for place in places])


@dataclass(frozen=True, kw_only=True)
class StationDay:
    """A day of snapshots of the invented sky in one channel, by dipoles whose beam is cos:2.

    The defaults are the demo's. They are arbitrary: they give a good picture in a short time.
    """

    dipoles: int = 96
    diameter: float = 45.0  # metres, of the station
    frequency: float = 60e6  # Hz
    snapshots: int = 12
    noise: float = 500.0  # Jy, in each real and imaginary part of each correlation
    sky_nside: int = 64

    def simulate(self, path: PathLike) -> None:
        """Write a MeasurementSet."""
        kelvin = _invented_sky(self.sky_nside, self.frequency)
        simulate_measurement_set(
            path,
            enu=_filled_station(self.dipoles, self.diameter),
            centre=_CENTRE,
            hours=np.arange(self.snapshots) * 24 / self.snapshots,
            frequency=np.array([self.frequency]),
            lmn=rotate(_pixel_vectors(self.sky_nside), basis(*_CENTRE).T),
            flux=kelvin * _janskys_per_kelvin(self.frequency, self.sky_nside),
            noise=self.noise,
            beam=dipole_beam,
        )

    def truth(self, *, nside: int, fwhm: float) -> np.ndarray:
        """The sky through a round Gaussian beam, whose FWHM is in radians. In Kelvin, ICRS and ring order."""
        kelvin = _invented_sky(self.sky_nside, self.frequency)
        harmonics = healpy.map2alm(kelvin, iter=0)  # The plain sum over pixels, as in the observation.
        return healpy.alm2map(harmonics, nside, fwhm=fwhm)
