"""What an input says of one antenna, apart from its place: its size, its mount and which way its feeds lie."""

import math
from typing import NamedTuple

import numpy as np

PLACEHOLDER_DIAMETER = 1.0  # Metres. OSKAR writes it for every station.

# Mounts have pyuvdata's names. One with any other name than these moves.
FIXED = "fixed"  # It stares at the zenith.
PHASED = "phased"  # It stands on the ground, and a beamformer steers it.
FIXED_OR_PHASED = "FIXED"  # In capitals the word is not pyuvdata's, and is written of both kinds.
NO_MOUNT = ""
_CALL_PHASED_FIXED = ("LOFAR", "OSKAR")

_ANGLE_SLACK = math.radians(0.5)  # Feeds this near an angle lie at it. Arbitrary: 2% of Q then leaks into U.


def mount_named(stated: str, telescope: str | None) -> str:
    name = stated.strip().lower()
    if name in ("other", "bizarre", "unknown"):
        return NO_MOUNT
    if name != FIXED:
        return name
    if any(each in (telescope or "").upper() for each in _CALL_PHASED_FIXED):
        return PHASED
    return FIXED if stated.strip() == FIXED else FIXED_OR_PHASED


class FeedAngles(NamedTuple):
    """Of two linear feeds, in radians. On the ground they run from north through east."""

    x: float
    y: float

    @staticmethod
    def of_orientation(stated: str) -> "FeedAngles | None":
        """From pyuvdata's older x_orientation."""
        return {"e": X_EAST, "n": X_NORTH}.get(stated.strip().lower()[:1])

    @staticmethod
    def of_feeds(angles: dict[str, float], is_deliberate: bool) -> "FeedAngles | None":
        """From the angle of each feed, by its letter. None if the feeds are not linear, or the angles say nothing.

        Most writers put X at 0 whatever the telescope, so that counts only if it `is_deliberate`.
        """
        stated = {letter.strip().upper(): angle for letter, angle in angles.items() if math.isfinite(angle)}
        if not {"X", "Y"} & stated.keys():
            return None
        x = stated["X"] if "X" in stated else math.pi / 2 - stated["Y"]
        y = stated.get("Y", math.pi / 2 - x)
        if abs(x) < _ANGLE_SLACK and not is_deliberate:
            return None
        if abs(x - y) < _ANGLE_SLACK:  # Some give the turn of the pair twice.
            y = x + math.pi / 2
        return FeedAngles(float(x), float(y))

    def stokes_signs(self) -> tuple[float, ...] | None:
        """The signs that Q, U and V have in the correlations; None unless the feeds lie along the two axes.

        XX - YY = 2 Q cos 2x, and XY = U sin(x + y) + i V sin(y - x).
        """
        factors = np.array([math.cos(2 * self.x), math.sin(self.x + self.y), math.sin(self.y - self.x)])
        return tuple(np.sign(factors).tolist()) if abs(factors).min() > math.cos(2 * _ANGLE_SLACK) else None


X_NORTH = FeedAngles(x=0.0, y=math.pi / 2)  # as the IAU has it
X_EAST = FeedAngles(x=math.pi / 2, y=0.0)


class Antenna(NamedTuple):
    diameter: float = 0.0  # metres; 0 or NaN if it is not stated
    mount: str = NO_MOUNT
    feeds: FeedAngles | None = None

    @property
    def moves(self) -> bool:
        return self.mount not in (FIXED, PHASED, FIXED_OR_PHASED, NO_MOUNT)
