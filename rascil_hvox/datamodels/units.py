"""Units, as files spell them."""

import re

import astropy.units as u

JY_PER_PIXEL = "Jy/pixel"
JY_PER_BEAM = "Jy/beam"
JY_PER_STERADIAN = "Jy/sr"
KELVIN = "K"
_SPELLINGS = {
    JY_PER_PIXEL: ("jy/pixel", "jy/pix", "jy/px", "jypixel-1", "jypix-1", "jansky/pixel"),
    JY_PER_BEAM: ("jy/beam", "jybeam-1", "jy/bm", "jansky/beam"),
}
_BRIGHTNESS = {
    "k": KELVIN,
    "kelvin": KELVIN,
    "jy/sr": JY_PER_STERADIAN,
    "jy/str": JY_PER_STERADIAN,
    "jy/steradian": JY_PER_STERADIAN,
}
# Spellings are matched in lower case: nobody means millihertz by "mhz".
_LOOSE = {
    "Hz": ("hz", "hertz"),
    "kHz": ("khz",),
    "MHz": ("mhz",),
    "GHz": ("ghz",),
    "deg": ("deg", "degree", "degrees"),
    "rad": ("rad", "radian", "radians"),
    "arcmin": ("arcmin", "arcmins"),
    "arcsec": ("arcsec", "arcsecs"),
    "m": ("m", "meter", "meters", "metre", "metres"),
    "km": ("km",),
    "s": ("s", "sec", "second", "seconds"),
    "m/s": ("m/s", "m/sec"),
    "km/s": ("km/s", "km/sec"),
    "Jy": ("jy", "jansky"),
}


def standard_unit(text: str | None) -> str | None:
    """Our spelling of a unit from a file; None if the file does not say."""
    squeezed = "".join(letter for letter in str(text or "").lower() if letter not in " .*^()")
    if squeezed in ("", "unknown", "none", "n/a"):
        return None
    return next((unit for unit, spellings in _SPELLINGS.items() if squeezed in spellings), str(text).strip())


def strict_spelling(text: str) -> str:
    """A unit of angle, frequency, length, time, speed or flux, spelt as astropy and wcslib know it."""
    return next((unit for unit, spellings in _LOOSE.items() if text.strip().lower() in spellings), text.strip())


def conversion(text: str, unit: str) -> float | None:
    """The factor from a unit in a file to `unit`; None if there is none."""
    try:
        return float(u.Unit(strict_spelling(text)).to(unit))
    except ValueError:
        return None


def brightness_unit(text: str) -> tuple[str, float] | None:
    """Kelvin or Jy/sr, and the factor from this unit to it; None if it is neither.

    Kelvin are those of Rayleigh and Jeans, so K_RJ is taken and K_CMB is not.
    """
    spelt = re.sub(r"[_ ]?(RJ|rj)$", "", text.strip())
    spelt = _BRIGHTNESS.get(spelt.lower(), spelt)
    factors = ((unit, conversion(spelt, unit)) for unit in (KELVIN, JY_PER_STERADIAN))
    return next(((unit, factor) for unit, factor in factors if factor), None)
