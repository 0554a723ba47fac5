"""Primary beams that are formulas, and the text that names a beam."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rascil_hvox.angles import positive_angle
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, rotate
from rascil_hvox.datamodels.units import conversion
from rascil_hvox.deferred import special

from .tabulated import Tabulated
from .view import Feeds, Pattern, View, cosines

_NUMBER = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)"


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


class _Formula:
    """The usual answers to what `Pattern` asks.

    One that is listed in `_FORMULAS` also has its `spelling`, and `parsed`, which returns None for wrong parameters.
    """

    needs_ground = False
    is_steady = True
    is_chromatic = True
    has_feeds = False


class Round(_Formula):
    """A smooth function of the angle from an axis, which can therefore be tabulated."""

    def axis(self, view: View) -> np.ndarray:
        return view.pointing


class Even(Round):
    """1 everywhere: the beam for a horizon alone."""

    is_chromatic = False

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        return np.ones(len(lmn))


@dataclass(frozen=True)
class Cosine(Round):
    """A power of the cosine of the zenith angle."""

    exponent: float
    spelling = "cos:P"
    needs_ground = True
    is_steady = False
    is_chromatic = False

    @staticmethod
    def parsed(parameters: str) -> "Cosine | None":
        return Cosine(float(parameters)) if re.fullmatch(_NUMBER, parameters) else None

    def axis(self, view: View) -> np.ndarray:
        return view.up

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        assert view.ground is not None
        return np.maximum(cosines(lmn, view.up), 0) ** self.exponent


def _chords(lmn: np.ndarray, view: View) -> np.ndarray:
    """The chord from the pointing to each direction. Unlike cosines, chords keep their digits at small angles."""
    offsets = lmn - view.pointing
    return np.sqrt(np.einsum("ki,ki->k", offsets, offsets))


@dataclass(frozen=True)
class Airy(Round):
    """The beam of an evenly lit dish; 0 behind it."""

    diameter: float | None  # metres; None for that of the data
    spelling = "airy, airy:13.5m"

    @staticmethod
    def parsed(parameters: str) -> "Airy | None":
        diameter = _quantity(parameters, "m")
        return Airy(diameter) if diameter or not parameters else None

    def power(self, lmn: np.ndarray, view: View, feeds: Feeds) -> np.ndarray:
        diameter = self.diameter or view.site.dish_diameter
        if not diameter:
            raise ValueError(f'{view.site.name} states no dish diameter: pass one, as in primary_beam="airy:13.5m"')
        chords = _chords(lmn, view)
        sines = chords * np.sqrt(np.maximum(1 - chords**2 / 4, 0))
        x = np.maximum(math.pi * diameter * view.frequency / SPEED_OF_LIGHT * sines, 1e-9)
        return np.where(chords < math.sqrt(2), (2 * special.j1(x) / x) ** 2, 0)


@dataclass(frozen=True)
class Gaussian(Round):
    """A Gaussian in the angle from the pointing. Its width follows the wavelength."""

    width: float  # FWHM, radians
    frequency: float  # Hz
    spelling = "gaussian:1.2deg@1.4GHz"

    @staticmethod
    def parsed(parameters: str) -> "Gaussian | None":
        width, _, frequency = parameters.partition("@")
        hertz = _quantity(frequency, "Hz")
        return Gaussian(positive_angle("a Gaussian beam's FWHM", width), hertz) if hertz else None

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


_FORMULAS: dict[str, Any] = {"cos": Cosine, "airy": Airy, "gaussian": Gaussian}


def _formula(text: str) -> Pattern | None:
    """From its name, and any parameters after a colon."""
    name, _, parameters = text.strip().lower().partition(":")
    return _FORMULAS[name].parsed(parameters) if name in _FORMULAS else None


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
    spellings = ", ".join(formula.spelling for formula in _FORMULAS.values())
    raise ValueError(f"primary_beam= must be {spellings}, or a beamfits file; {given!r} is none of these")
