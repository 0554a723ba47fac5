"""A source list: points and elliptical Gaussians anywhere on the sky, with their spectra."""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property

import numpy as np

from .directions import SPEED_OF_LIGHT


class ShapeFrame(IntEnum):
    """Where a Gaussian has its widths and its orientation. At the phase centre they all agree."""

    SPHERE = 0  # on the sky, from the source's own north: OrientationIsAbsolute is true
    UV_PLANE = 1  # as a taper in the data's u and v, whatever w: DP3's rule when it is false
    UNSTATED = 2  # The same, which is the format's default, but may not be what the list's author meant.
    IMAGE_PLANE = 3  # in the l and m of an image about the phase centre: WSClean's components


@dataclass(frozen=True, eq=False)
class SourceList:
    """Each array has a row for each source. Angles are in radians."""

    ra: np.ndarray  # ICRS
    dec: np.ndarray
    major: np.ndarray  # FWHM; 0 for a point
    minor: np.ndarray
    orientation: np.ndarray  # of the major axis, through east
    frame: np.ndarray  # the `ShapeFrame` of those three
    stokes: np.ndarray  # (source, 4), Jy at the reference frequency
    reference: np.ndarray  # Hz
    terms: np.ndarray  # (source, term), of the spectrum
    is_logarithmic: np.ndarray
    polarised_fraction: np.ndarray  # Where it is not 0, it and the next two give Q and U.
    polarisation_angle: np.ndarray  # at zero wavelength
    rotation_measure: np.ndarray  # radians per square metre

    @staticmethod
    def of_round(
        ra: np.ndarray, dec: np.ndarray, *, widths: np.ndarray, coefficients: np.ndarray, reference: float
    ) -> "SourceList":
        """Unpolarised. `coefficients` (source, power) are those of frequency / reference - 1."""
        zeros = np.zeros(len(ra))
        return SourceList(
            ra=ra,
            dec=dec,
            major=widths,
            minor=widths,
            orientation=zeros,
            frame=np.full(len(ra), ShapeFrame.SPHERE),
            stokes=np.column_stack([coefficients[:, 0], zeros, zeros, zeros]),
            reference=np.full(len(ra), reference),
            terms=coefficients[:, 1:],
            is_logarithmic=np.zeros(len(ra), bool),
            polarised_fraction=zeros,
            polarisation_angle=zeros,
            rotation_measure=zeros,
        )

    def __len__(self) -> int:
        return len(self.ra)

    def take(self, chosen: np.ndarray | slice) -> "SourceList":
        return SourceList(**{field.name: getattr(self, field.name)[chosen] for field in fields(self)})

    @property
    def is_point(self) -> np.ndarray:
        return (self.major == 0) & (self.minor == 0)

    def has_flux(self) -> np.ndarray:
        """For each of I, Q, U and V: whether any source has flux in it."""
        has_flux = np.count_nonzero(self.stokes, axis=0) > 0
        has_flux[0] |= self.terms.any()
        has_flux[1:3] |= self.polarised_fraction.any()
        return has_flux

    def axes(self) -> np.ndarray:
        """(source, 3, 3): the unit vectors east of each source, north of it, and towards it."""
        sin_ra, cos_ra = np.sin(self.ra), np.cos(self.ra)
        sin_dec, cos_dec = np.sin(self.dec), np.cos(self.dec)
        east = [-sin_ra, cos_ra, np.zeros(len(self))]
        north = [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec]
        towards = [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec]
        return np.moveaxis(np.array([east, north, towards]), 2, 0)

    @cached_property
    def icrs_vectors(self) -> np.ndarray:
        """(source, 3), towards each."""
        return np.ascontiguousarray(self.axes()[:, 2])

    def spectra(self, frequency: np.ndarray) -> np.ndarray:
        """(Stokes parameter, source, channel), in Jy. With x the frequency over the reference and c the terms:

        logarithmic:  all four are multiplied by x ^ (c0 + c1 log10 x + c2 (log10 x)^2 + ...)
        ordinary:     c0 (x - 1) + c1 (x - 1)^2 + ... is added to I
        """
        ratio = frequency / self.reference[:, None]
        is_logarithmic = self.is_logarithmic[:, None]
        variable = np.where(is_logarithmic, np.log10(ratio), ratio - 1)
        polynomial = np.zeros(ratio.shape)
        for term in self.terms.T[::-1]:
            polynomial = (polynomial + term[:, None]) * variable
        with np.errstate(over="ignore", invalid="ignore"):
            spectra = self.stokes.T[..., None] * 10 ** np.where(is_logarithmic, polynomial, 0)
        spectra[0] += np.where(is_logarithmic, 0, polynomial)
        rotated = np.flatnonzero(self.polarised_fraction)
        wavelength = SPEED_OF_LIGHT / frequency
        angle = self.polarisation_angle[rotated, None] + self.rotation_measure[rotated, None] * wavelength**2
        linear = self.polarised_fraction[rotated, None] * spectra[0, rotated]
        spectra[1, rotated] = linear * np.cos(2 * angle)
        spectra[2, rotated] = linear * np.sin(2 * angle)
        return spectra
