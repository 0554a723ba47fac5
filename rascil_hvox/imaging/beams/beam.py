"""A primary beam with its horizon, and where they lie on the sky in some rows."""

import math
from dataclasses import dataclass
from typing import Any

import astropy.units as u

from rascil_hvox.angles import parse_angle
from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.messages import warn

from .doubts import doubts_of_dishes, doubts_of_feeds, doubts_of_sizes
from .horizon import ground_fault
from .patterns import Airy, pattern_of
from .view import Pattern, View

FAINTEST = 1e-6  # Of the peak. A direction in which the beam is fainter is not gridded. Arbitrary.


def elevation_of(given: Any) -> float:
    radians = parse_angle(given) if isinstance(given, str) else float(u.Quantity(given, u.rad).value)
    if not -math.pi / 2 <= radians < math.pi / 2:
        raise ValueError(f"min_elevation= must be from -90 to under 90 degrees, not {given} (a bare number is radians)")
    return radians


def _faces_zenith(sampling: Sampling) -> bool:
    return sampling.is_drifting or sampling.site.stares


@dataclass(frozen=True, eq=False)
class PrimaryBeam:
    pattern: Pattern
    min_elevation: float | None  # radians; None for 0, if the horizon is known

    @staticmethod
    def of(primary_beam: Any, min_elevation: Any) -> "PrimaryBeam":
        """From the keywords of those names."""
        return PrimaryBeam(pattern_of(primary_beam), None if min_elevation is None else elevation_of(min_elevation))

    @property
    def lowest_sine(self) -> float:
        return math.sin(self.min_elevation or 0.0)

    @property
    def follows_pointing(self) -> bool:
        """Whether it is the beam of a dish."""
        return self.pattern.is_steady and self.pattern.is_chromatic

    def is_steady(self, sampling: Sampling) -> bool:
        """Whether it stays the same on the sky as time passes."""
        return self.pattern.is_steady and not _faces_zenith(sampling)

    def moves_over_the_sky(self, sampling: Sampling) -> bool:
        """True of every beam but that of dishes that track."""
        return not self.follows_pointing or _faces_zenith(sampling)

    def warn_of_antennas(self, sampling: Sampling) -> None:
        """Of what the input says of them that this one beam cannot show."""
        doubts: list[str] = []
        if self.follows_pointing:
            doubts += doubts_of_dishes(sampling, takes_diameter=self.pattern == Airy(diameter=None))
        if self.pattern.has_feeds:
            doubts += doubts_of_feeds(sampling.site)
        if self.follows_pointing or self.pattern.has_feeds:
            doubts += doubts_of_sizes(sampling.site)
        for doubt in doubts:
            warn(doubt)

    def has_ground(self, sampling: Sampling) -> bool:
        """Whether the horizon can be placed for these rows. If it cannot, and must be, they are refused."""
        fault = ground_fault(sampling)
        moves = sampling.is_drifting or not self.pattern.is_steady
        is_needed = self.min_elevation is not None or self.pattern.needs_ground or moves
        if fault and is_needed:
            raise ValueError(f"{fault}, so the primary beam and the horizon cannot be placed on the sky")
        if fault:
            also = ", and follows the phase centre though the antennas are fixed" if sampling.site.stares else ""
            warn(f"{fault}, so the primary beam is not cut at the horizon{also}")
        return not fault

    def view(self, sampling: Sampling, time: float, has_ground: bool) -> View:
        """The view of these rows at one time, and at their band's highest frequency."""
        axes = basis(*sampling.phase_centre)
        ground = sampling.site.ground_axes(time) @ axes.T if has_ground else None
        pointing = axes @ basis(*sampling.pointing or sampling.phase_centre)[2]
        return View(
            axes=axes,
            pointing=ground[2] if _faces_zenith(sampling) and ground is not None else pointing,
            ground=ground,
            site=sampling.site,
            time=time,
            frequency=float(sampling.band.frequency.max()),
        )
