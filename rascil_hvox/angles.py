"""Angles as people type and read them."""

import math
import re

_UNITS = {  # The names of each unit, by its size in radians.
    1.0: "rad radian radians",
    math.pi / 180: "deg d degree degrees °",
    math.pi / 10800: "arcmin amin arcminute arcminutes '",
    math.pi / 648000: 'arcsec asec arcsecond arcseconds "',
    math.pi / 648e6: "mas masec",
}


def parse_angle(text: str) -> float:
    """Radians, from a number and a unit."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*", text.lower())
    for radians, names in _UNITS.items():
        if match and match[2] in names.split():
            return float(match[1]) * radians
    raise ValueError(f"{text!r} is not an angle with a unit, such as 30deg, 4arcmin or 15arcsec")


def format_angle(radians: float) -> str:
    degrees = math.degrees(radians)
    if degrees >= 1:
        return f"{degrees:.3g}deg"
    if degrees >= 1 / 60:
        return f"{degrees * 60:.3g}arcmin"
    return f"{degrees * 3600:.3g}arcsec"
