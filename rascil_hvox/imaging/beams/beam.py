"""A primary beam with its horizon, and what it gives in some directions."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from rascil_hvox.angles import parse_angle
from rascil_hvox.compiled.jit import kernel
from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.polarisation import PARALLEL_HANDS
from rascil_hvox.gridder import read_only
from rascil_hvox.messages import warn

from .horizon import ground_fault
from .patterns import pattern_of
from .tabulated import Tabulated
from .view import Feeds, Pattern, View

FAINTEST = 1e-6  # Of the peak. A direction in which the beam is fainter is not gridded. Arbitrary.
_NEARLY_ALL = 0.9  # Where the beam sees this share of a footprint, dropping the rest is not worth a copy. Arbitrary.


@kernel
def _turn_above(
    vectors: np.ndarray, axes: np.ndarray, up: np.ndarray, lowest: float, places: np.ndarray, lmn: np.ndarray
) -> int:
    """List the vectors whose height along `up` is at least `lowest`, and return their number.

    `places` gets their indices, and `lmn` their components along the rows of `axes`.
    """
    count = 0
    for k in range(len(vectors)):
        x = vectors[k, 0]
        y = vectors[k, 1]
        z = vectors[k, 2]
        if x * up[0] + y * up[1] + z * up[2] >= lowest and math.isfinite(z):
            places[count] = k
            for axis in range(3):
                lmn[count, axis] = x * axes[axis, 0] + y * axes[axis, 1] + z * axes[axis, 2]
            count += 1
    return count


class Footprint(NamedTuple):
    """What a view sees of some directions. In a channel the beam is power + slope (frequency - mean) / spread."""

    places: np.ndarray  # the indices of the directions that are seen, rising
    lmn: np.ndarray  # (place, 3), about the view's phase centre
    power: np.ndarray  # (1 or polarisation, place)
    slope: np.ndarray | None  # likewise

    def terms(self, view: View, frequency: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The beam, as a sum of products of (1 or polarisation, place) and (channel,)."""
        constant = self.power, np.ones(len(frequency))
        if self.slope is None:
            return [constant]
        return [constant, (self.slope, (frequency - view.frequency) / view.spread)]


def _elevation(given: Any) -> float:
    radians = parse_angle(given) if isinstance(given, str) else float(u.Quantity(given, u.rad).value)
    if not -math.pi / 2 <= radians < math.pi / 2:
        raise ValueError(f"min_elevation= must be from -90 to under 90 degrees, not {given} (a bare number is radians)")
    return radians


@dataclass(frozen=True, eq=False)
class PrimaryBeam:
    pattern: Pattern
    min_elevation: float | None  # radians; None for 0, if the horizon is known

    @staticmethod
    def of(primary_beam: Any, min_elevation: Any) -> "PrimaryBeam | None":
        """From the keywords of those names. None if neither is given."""
        if primary_beam is None and min_elevation is None:
            return None
        return PrimaryBeam(pattern_of(primary_beam), None if min_elevation is None else _elevation(min_elevation))

    @property
    def lowest_sine(self) -> float:
        return math.sin(self.min_elevation or 0.0)

    def is_steady(self, sampling: Sampling) -> bool:
        """Whether it stays the same on the sky as time passes."""
        return self.pattern.is_steady and not sampling.is_drifting

    def moves_over_the_sky(self, sampling: Sampling) -> bool:
        """True of every beam but that of dishes that track."""
        return not (self.is_steady(sampling) and self.pattern.is_chromatic)

    def check_bands(self, bands: Iterable[Band]) -> None:
        if isinstance(self.pattern, Tabulated):
            self.pattern.check_frequencies(np.concatenate([band.frequency for band in bands]))

    def feeds_of(self, planes: Sequence[str], correlations: Sequence[str]) -> tuple[Feeds, ...]:
        """The feeds whose beam each polarisation plane has. A plane that needs a Jones matrix is refused."""
        if not self.pattern.has_feeds:
            return ((),)
        others = [name for name in planes if name not in ("I", *PARALLEL_HANDS)]
        if others:
            raise ValueError(
                f"{' '.join(others)} through a beamfits file would need its full Jones matrix, which is not supported: "
                "use Stokes I or a parallel hand"
            )
        hands = tuple(name[0] for name in correlations if name in PARALLEL_HANDS)
        return tuple(hands if name == "I" else (name[0],) for name in planes)

    def has_ground(self, sampling: Sampling) -> bool:
        """Whether the horizon can be placed for these rows. If it cannot, and must be, they are refused."""
        fault = ground_fault(sampling)
        is_needed = self.min_elevation is not None or self.pattern.needs_ground or not self.is_steady(sampling)
        if fault and is_needed:
            raise ValueError(f"{fault}, so the primary beam and the horizon cannot be placed on the sky")
        if fault:
            warn(f"{fault}, so the primary beam is not cut at the horizon")
        return not fault

    def view(self, sampling: Sampling, time: float, has_ground: bool) -> View:
        """The view of these rows at one time, and at their band's highest frequency."""
        axes = basis(*sampling.phase_centre)
        ground = sampling.site.ground_axes(time) @ axes.T if has_ground else None
        pointing = axes @ basis(*sampling.pointing or sampling.phase_centre)[2]
        return View(
            centre=sampling.phase_centre,
            axes=axes,
            pointing=ground[2] if sampling.is_drifting and ground is not None else pointing,
            ground=ground,
            site=sampling.site,
            time=time,
            frequency=float(sampling.band.frequency.max()),
        )

    def _power(self, lmn: np.ndarray, view: View, frequency: float) -> np.ndarray:
        powers = [self.pattern.power(lmn, view._replace(frequency=frequency), feeds) for feeds in view.feeds]
        return powers[0][None] if len(powers) == 1 else np.array(powers)

    def footprint(self, view: View, directions: np.ndarray) -> Footprint:
        """What a view sees of some ICRS unit vectors, of which any may be NaN."""
        places = np.empty(len(directions), np.int64)
        lmn = np.empty((len(directions), 3))
        up = np.zeros(3) if view.ground is None else view.ground[2] @ view.axes
        lowest = 0.0 if view.ground is None else self.lowest_sine
        count = _turn_above(read_only(directions), view.axes, up, lowest, places, lmn)
        places = places[:count]
        lmn = lmn[:count]
        if not count:
            return Footprint(places, lmn, np.zeros((len(view.feeds), 0)), slope=None)
        power = self._power(lmn, view, view.frequency + view.spread)
        slope = None
        if view.spread:
            slope = (power - self._power(lmn, view, view.frequency - view.spread)) / 2
            power -= slope
        is_seen = (abs(power) > FAINTEST).any(axis=0)
        if is_seen.mean() > _NEARLY_ALL:
            return Footprint(places, lmn, power, slope)
        return Footprint(places[is_seen], lmn[is_seen], power[:, is_seen], None if slope is None else slope[:, is_seen])

    def power_at(self, view: View, directions: np.ndarray) -> np.ndarray:
        """(1 or polarisation, direction), at the view's mean frequency."""
        footprint = self.footprint(view, directions)
        power = np.zeros((len(view.feeds), len(directions)))
        power[:, footprint.places] = footprint.power
        return power
