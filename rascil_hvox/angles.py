"""Angles as people type and read them."""

import math
import re
from typing import Any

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


def in_radians(angle: Any) -> float:
    """From a Quantity, a string with a unit, or a number of radians."""
    import astropy.units as u  # Not at the top, since --help needs this module.

    return parse_angle(angle) if isinstance(angle, str) else float(u.Quantity(angle, u.rad).value)


def positive_angle(name: str, angle: Any, most: float = 2 * math.pi) -> float:
    """Radians, from anything that `in_radians` takes."""
    value = in_radians(angle)
    if not 0 < value <= most * (1 + 1e-12):  # The slack is for the rounding of degrees to radians.
        raise ValueError(
            f"{name} must be above 0 and at most {math.degrees(most):g} degrees, not {angle} (a bare number is radians)"
        )
    return value


def parse_direction(text: str) -> Any:
    """A SkyCoord, from an ICRS right ascension and declination. A bare decimal number is degrees."""
    from astropy.coordinates import SkyCoord

    words = text.replace(",", " ").split()
    if len(words) == 6:
        words = [":".join(words[:3]), ":".join(words[3:])]
    try:
        ra, dec = words
        dec = dec.replace(".", ":", 2) if dec.count(".") > 1 else dec  # As CASA and WSClean write it.
        direction = SkyCoord(ra, dec, unit=("hourangle" if ":" in ra else "deg", "deg"))
    except ValueError:
        raise ValueError(
            f'must be a right ascension and a declination, like "05h34m32s +22d00m52s" or "83.63deg -22.01deg", '
            f"not {text!r}"
        ) from None
    return direction


def format_angle(radians: float) -> str:
    degrees = math.degrees(radians)
    if degrees >= 1:
        return f"{degrees:.3g}deg"
    if degrees >= 1 / 60:
        return f"{degrees * 60:.3g}arcmin"
    return f"{degrees * 3600:.3g}arcsec"
