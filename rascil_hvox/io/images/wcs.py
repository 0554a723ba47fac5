"""Where a FITS image's pixels and planes are. wcslib says so, and what a SIN grid cannot reproduce is refused."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from rascil_hvox import deferred
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT as C
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.image import PROJECTION, SinGeometry
from rascil_hvox.datamodels.polarisation import FITS_CODES
from rascil_hvox.datamodels.units import strict_spelling

_PIXEL_TOLERANCE = 1e-3  # Pixels, by which our grid may differ from wcslib's. Arbitrary.
_FURTHEST_PROBE = 0.6  # Along l and along m. Below 1/sqrt(2), so that a corner is still on the sky.
_TURNING_CARDS = re.compile(r"CROTA\d|(PC|CD)0*1_?0*2|(PC|CD)0*2_?0*1|PV0*[12]_\d+|PROJP\d|LONPOLE")
# From each kind of spectral coordinate, in SI units, and the rest frequency, to hertz (Greisen et al. 2006).
_TO_HERTZ: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "FREQ": lambda frequency, _: frequency,
    "WAVE": lambda wavelength, _: C / wavelength,
    "WAVN": lambda wavenumber, _: C * wavenumber,
    "VRAD": lambda velocity, rest: rest * (1 - velocity / C),
    "VOPT": lambda velocity, rest: rest / (1 + velocity / C),
    "ZOPT": lambda redshift, rest: rest / (1 + redshift),
    "VELO": lambda velocity, rest: rest * np.sqrt((C - velocity) / (C + velocity)),
    "BETA": lambda beta, rest: rest * np.sqrt((1 - beta) / (1 + beta)),
}


def _respelt(header: fits.Header, lengths: tuple[int, ...]) -> fits.Header:
    """A copy with the usual slips mended, which wcslib would refuse or skip. `lengths` are in FITS's order."""
    header = header.copy()
    for key in list(header):
        if re.fullmatch(r"CUNIT\d", key):
            header[key] = strict_spelling(str(header[key]))
    for key in "EQUINOX", "EPOCH":
        if isinstance(header.get(key), str):
            year = re.fullmatch(r"[JB]?(\d{4}\.?\d*)", header[key].strip().upper())
            if year is None:
                raise ValueError(f"its {key} is {header[key]!r}, which is not a year")
            header[key] = float(year[1])
    for axis, length in enumerate((*lengths, 1, 1), 1):
        if axis > 2 and header.get(f"CDELT{axis}") == 0 and (length == 1 or "HVOXFMT" in header):
            header[f"CDELT{axis}"] = 1.0
    return header


class Axes:
    """The world coordinates of pixels whose array has this shape. Axes are counted from 0 in FITS's order."""

    def __init__(self, header: fits.Header, hdus: fits.HDUList, shape: tuple[int, ...]) -> None:
        self._header = header
        projection = str(header.get("CTYPE1", "none")).strip(), str(header.get("CTYPE2", "none")).strip()
        if projection != PROJECTION:
            raise ValueError(f"its projection is {' '.join(projection)}, not {' '.join(PROJECTION)}")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AstropyWarning)
                self._wcs = deferred.wcs.WCS(_respelt(header, shape[::-1]), fobj=hdus or None)
        except (ValueError, KeyError, MemoryError) as error:
            raise ValueError(f"its coordinates cannot be understood: {str(error).strip().splitlines()[-1]}") from None
        wcs = self._wcs.wcs
        # The cards may describe more axes than the pixels have.
        self._lengths = (*shape[::-1], *[1] * (wcs.naxis - len(shape)))
        self._matrix = wcs.get_cdelt()[:, None] * wcs.get_pc()
        kinds = [str(kind)[:4] for kind in wcs.ctype]
        self.spectral = next((axis for axis, kind in enumerate(kinds) if kind in _TO_HERTZ), None)
        self.stokes = kinds.index("STOK") if "STOK" in kinds else None
        if self.spectral is None and "HVOXFMT" in header and kinds[2:3] == [""]:  # Planes of unknown frequency.
            self.spectral = 2
        named = 0, 1, self.spectral, self.stokes
        if any(length > 1 and axis not in named for axis, length in enumerate(self._lengths)):
            raise ValueError("its axes beyond RA and Dec must be FREQ and STOKES, or another spectral coordinate")
        mixing = self._matrix - np.diag(np.diag(self._matrix))
        if mixing[2:].any() or mixing[:, 2:].any():
            raise ValueError("its PC or CD matrix mixes the spectral or Stokes axis with another")

    def arranged(self, data: np.ndarray) -> np.ndarray:
        """As (frequency, polarisation, y, x)."""
        counts = [1 if axis is None else self._lengths[axis] for axis in (self.spectral, self.stokes)]
        if (self.spectral or 0) > (self.stokes or 0):
            return data.reshape(*counts, *data.shape[-2:])
        return data.reshape(*counts[::-1], *data.shape[-2:]).swapaxes(0, 1)

    def _along(self, axis: int, pixels: np.ndarray) -> np.ndarray:
        positions = np.tile(self._wcs.wcs.crpix - 1, (len(pixels), 1))
        positions[:, axis] = pixels
        return self._wcs.wcs_pix2world(positions, 0)[:, axis]

    def polarisation(self) -> tuple[str, ...] | None:
        if self.stokes is None:
            return None
        codes = self._along(self.stokes, np.arange(self._lengths[self.stokes]))
        names = {code: name for name, code in FITS_CODES.items()}
        if not all(code in names for code in codes):
            raise ValueError(f"its Stokes axis has unknown codes {codes}")
        return tuple(names[code] for code in codes)

    def frequency(self, offset: float = 0.0) -> np.ndarray:
        """In Hz, `offset` pixels from each plane's centre; NaN where it is not known."""
        if self.spectral is None:
            return np.array([np.nan])
        wcs = self._wcs.wcs
        count = self._lengths[self.spectral]
        kind = wcs.ctype[self.spectral][:4]
        if kind not in _TO_HERTZ:
            return np.full(count, np.nan)
        rest = wcs.restfrq or (C / wcs.restwav if wcs.restwav else math.nan)
        hertz = _TO_HERTZ[kind](self._along(self.spectral, np.arange(count) + offset), rest)
        if count > 1 and np.isnan(hertz).all():
            raise ValueError(f"its spectral axis is {kind}, and it gives no rest frequency (RESTFRQ)")
        return hertz

    @property
    def is_linear_in_frequency(self) -> bool:
        return self.spectral is not None and self._wcs.wcs.ctype[self.spectral] == "FREQ"

    def channel_width(self) -> float:
        """In Hz, and negative if the frequencies fall; the mean, on an axis that is not linear."""
        if self.is_linear_in_frequency:
            return float(self._matrix[self.spectral, self.spectral])
        return float(np.nan_to_num(np.mean(self.frequency(0.5) - self.frequency(-0.5)), nan=1.0))

    @property
    def specsys(self) -> str | None:
        """The frame of the frequencies, also where it is part of an old CTYPE, such as FELO-HEL."""
        return self._wcs.wcs.specsys.strip() or None

    @property
    def radesys(self) -> str:
        wcs = self._wcs.wcs
        if wcs.radesys != "ICRS" and (wcs.radesys, wcs.equinox) != ("FK5", 2000):
            raise ValueError(f"its frame is {wcs.radesys} of equinox {wcs.equinox:g}, not ICRS or J2000")
        return str(wcs.radesys)

    def _centre(self) -> tuple[float, float]:
        """RA and Dec in radians. At a pole, a turn of the grid is the same as another right ascension."""
        wcs = self._wcs.wcs
        ra, dec = wcs.crval[:2]
        if abs(dec) == 90:
            ra += math.copysign(1, dec) * (180 - wcs.lonpole)
        return math.radians(ra), math.radians(dec)

    def _misplacement(self, geometry: SinGeometry) -> float:
        """How far from wcslib's places the grid puts its corners, in pixels."""
        reference = np.array(geometry.reference)
        cell = np.array(geometry.cell)
        reach = np.maximum(abs(reference), abs(np.array(geometry.shape[::-1]) - reference))
        offsets = np.minimum(reach + 1, _FURTHEST_PROBE / cell) * [[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]]
        positions = np.tile(self._wcs.wcs.crpix - 1, (len(offsets), 1))
        positions[:, :2] += offsets
        world = np.radians(self._wcs.all_pix2world(positions, 0)[:, :2])
        if not np.isfinite(world).all():
            return math.inf
        lm = np.array([basis(*geometry.centre)[:2] @ basis(*direction)[2] for direction in world])
        return float(abs(lm / cell * [-1, 1] - offsets).max())

    def geometry(self) -> SinGeometry:
        column, row = (self._wcs.wcs.crpix[:2] - 1).tolist()
        cell = -math.radians(self._matrix[0, 0]), math.radians(self._matrix[1, 1])
        if min(cell) <= 0 and not (self._matrix[0, 1] or self._matrix[1, 0]):
            raise ValueError("its axes are mirrored: RA must fall along x, and Dec rise along y")
        columns, rows = self._lengths[:2]
        geometry = SinGeometry(shape=(rows, columns), cell=cell, centre=self._centre(), reference=(column, row))
        if min(cell) <= 0 or not self._misplacement(geometry) <= _PIXEL_TOLERANCE:
            cards = [
                key
                for key, value in self._header.items()
                if _TURNING_CARDS.fullmatch(key) and value != (180 if key == "LONPOLE" else 0)
            ]
            raise ValueError(f"its grid is rotated or slanted ({', '.join(cards) or 'by a distortion'})")
        return geometry
