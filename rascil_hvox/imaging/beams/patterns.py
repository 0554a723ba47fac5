"""Primary beams that are formulas, and the text that names a beam."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import j1

from rascil_hvox.angles import positive_angle
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, rotate
from rascil_hvox.datamodels.units import conversion

from .tabulated import Tabulated
from .view import Feeds, Pattern, View, cosines

_NUMBER = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)"
_SPELLINGS = "cos:P, airy, airy:13.5m, gaussian:1.2deg@1.4GHz, or a beamfits file"


class _Formula:
    """The usual answers to what `Pattern` asks."""

    needs_ground = False
    is_steady = True
    is_chromatic = True
    has_feeds = False


class Even(_Formula):
    """1 everywhere: the beam for a horizon alone."""

    is_chromatic = False

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        return np.ones(len(lmn))


@dataclass(frozen=True)
class Cosine(_Formula):
    """A power of the cosine of the zenith angle."""

    exponent: float
    needs_ground = True
    is_steady = False
    is_chromatic = False

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        assert view.ground is not None
        return np.maximum(cosines(lmn, view.ground[2]), 0) ** self.exponent


def _chords(lmn: np.ndarray, view: View) -> np.ndarray:
    """The chord from the pointing to each direction. Unlike cosines, chords keep their digits at small angles."""
    offsets = lmn - view.pointing
    return np.sqrt(np.einsum("ki,ki->k", offsets, offsets))


@dataclass(frozen=True)
class Airy(_Formula):
    """The beam of an evenly lit dish; 0 behind it."""

    diameter: float | None  # metres; None for that of the data

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        diameter = self.diameter or view.site.dish_diameter
        if not diameter:
            raise ValueError(f'{view.site.name} states no dish diameter: pass one, as in primary_beam="airy:13.5m"')
        chords = _chords(lmn, view)
        sines = chords * np.sqrt(np.maximum(1 - chords**2 / 4, 0))
        x = np.maximum(math.pi * diameter * view.frequency / SPEED_OF_LIGHT * sines, 1e-9)
        return np.where(chords < math.sqrt(2), (2 * j1(x) / x) ** 2, 0)


@dataclass(frozen=True)
class Gaussian(_Formula):
    """A Gaussian in the angle from the pointing. Its width follows the wavelength."""

    width: float  # FWHM, radians
    frequency: float  # Hz

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        angles = 2 * np.arcsin(np.minimum(_chords(lmn, view) / 2, 1))
        return np.exp(-4 * math.log(2) * (angles * view.frequency / (self.width * self.frequency)) ** 2)


@dataclass(frozen=True)
class UsersFunction(_Formula):
    function: Callable[[np.ndarray, float, float], Any]
    is_steady = False

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        power = np.asarray(self.function(rotate(lmn, view.axes), view.frequency, view.time))
        if power.shape not in ((), (len(lmn),)) or power.dtype.kind not in "fiub" or not np.isfinite(power).all():
            raise ValueError(
                f"a primary beam's function must return a finite real number for each of its {len(lmn)} directions, "
                f"and returned {power.dtype} of shape {power.shape}"
            )
        return np.broadcast_to(power, len(lmn)).astype(float)


def _quantity(text: str, unit: str) -> float | None:
    """The value in `unit` of text such as "13.5m"; None unless it is such a quantity, and above 0."""
    match = re.fullmatch(rf"{_NUMBER}\s*([a-z]+)", text.strip())
    if match is None:
        return None
    number, given_unit = match.groups()
    factor = conversion(given_unit, unit)
    if not factor:
        return None
    return float(number) * factor or None


def _formula(text: str) -> Pattern | None:
    name, _, rest = text.strip().lower().partition(":")
    if name == "cos" and re.fullmatch(_NUMBER, rest):
        return Cosine(float(rest))
    if name == "airy" and (not rest or _quantity(rest, "m")):
        return Airy(_quantity(rest, "m"))
    width, _, frequency = rest.partition("@")
    if name == "gaussian" and (hertz := _quantity(frequency, "Hz")):
        return Gaussian(positive_angle("a Gaussian beam's FWHM", width), hertz)
    return None


def pattern_of(given: Any) -> Pattern:
    """The pattern that the keyword `primary_beam` names."""
    if given is None:
        return Even()
    if callable(given):
        return UsersFunction(given)
    formula = _formula(given) if isinstance(given, str) else None
    if formula is not None:
        return formula
    if isinstance(given, str | os.PathLike) and os.path.isfile(given):
        return Tabulated(given)
    raise ValueError(f"primary_beam= must be {_SPELLINGS}; {given!r} is none of these")
