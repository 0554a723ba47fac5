"""Right ascension and declination, as source lists spell them."""

import math
import re

from rascil_hvox.angles import parse_angle

_SECONDS = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_COLONS = re.compile(rf"([-+]?)(\d+):(\d+)(?::{_SECONDS}?)?")
_DOTS = re.compile(rf"([-+]?)(\d+)\.(\d*)\.{_SECONDS}?")
_HOURS = re.compile(rf"([-+]?)(\d+)h(?:(\d+)(?:m(?:{_SECONDS}s?)?)?)?")
_DEGREES = re.compile(rf"([-+]?)(\d+)d(\d+)(?:m(?:{_SECONDS}s?)?)?")
_ZERO = re.compile(r"[-+]?0+\.?0*")  # It needs no unit.
_DECIMALS = 7  # Of a second: a microarcsecond or so.


def from_sexagesimal(whole: float, minutes: float, seconds: float, degrees_per_unit: float) -> float:
    """Radians. The sign is that of the whole units, even of -0.0."""
    if not (0 <= minutes <= 60 and 0 <= seconds <= 60):  # Some software rounds up to 60.
        raise ValueError("has more than 60 minutes or seconds, or fewer than 0")
    size = math.radians(degrees_per_unit * (abs(whole) + minutes / 60 + seconds / 3600))
    return math.copysign(size, whole)


def _parse(text: str, degrees_per_unit: dict[re.Pattern[str], float], examples: str) -> float:
    for pattern, degrees in degrees_per_unit.items():
        if match := pattern.fullmatch(text.lower()):
            sign, whole, minutes, seconds = match.groups()
            return from_sexagesimal(float(sign + whole), float(minutes or 0), float(seconds or 0), degrees)
    if _ZERO.fullmatch(text):
        return 0.0
    try:
        return parse_angle(text)
    except ValueError:
        # A bare number is refused: it is radians to some software, and degrees to others.
        raise ValueError(f"must be like {examples}") from None


def parse_ra(text: str) -> float:
    ra = _parse(text, {_COLONS: 15, _HOURS: 15, _DOTS: 1, _DEGREES: 1}, "05:34:31.9 or 83.63deg")
    if abs(ra) > math.tau * (1 + 1e-12):
        raise ValueError("is beyond 24 hours")
    return ra


def parse_dec(text: str) -> float:
    dec = _parse(text, {_DOTS: 1, _DEGREES: 1, _COLONS: 1, _HOURS: 15}, "-22.00.52.2 or -22.01deg")
    if abs(dec) > math.pi / 2 * (1 + 1e-12):
        raise ValueError("is beyond 90 degrees")
    return dec


def _sexagesimal(units: float, separator: str, turn: int) -> str:
    ticks_per_second = 10**_DECIMALS
    seconds, ticks = divmod(round(units * 3600 * ticks_per_second), ticks_per_second)
    minutes, seconds = divmod(seconds, 60)
    whole, minutes = divmod(minutes, 60)
    return f"{whole % turn:02d}{separator}{minutes:02d}{separator}{seconds:02d}.{ticks:0{_DECIMALS}d}"


def format_ra(radians: float) -> str:
    return _sexagesimal(math.degrees(radians) / 15 % 24, ":", turn=24)


def format_dec(radians: float) -> str:
    return ("-" if radians < 0 else "") + _sexagesimal(abs(math.degrees(radians)), ".", turn=360)
