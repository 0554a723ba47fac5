"""The kinds of value that options take: how each is checked in Python, and typed on the command line."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rascil_hvox import defaults
from rascil_hvox.angles import parse_angle, parse_direction, positive_angle
from rascil_hvox.messages import check_choice, check_count, check_number

Check = Callable[[str, Any], Any]  # From a keyword and its value, to the value as it is used. It raises ValueError.
NUMBER = r"\d*\.?\d+(?:e[-+]?\d+)?|\d+\."  # without a sign, in lower case


def _as_given(name: str, value: Any) -> Any:
    return value


class Kind(NamedTuple):
    name: str  # as a docstring gives the type
    flag: Mapping[str, Any] | None  # argparse's keywords, whose `type` may raise ValueError; None if only Python has it
    check: Check = _as_given

    def shown_as(self, metavar: str) -> "Kind":
        return self._replace(flag={**(self.flag or {}), "metavar": metavar})


def number(wanted: str, is_allowed: Callable[[Any], bool]) -> Kind:
    """`wanted` completes the sentence "It must be ..."."""

    def check(name: str, value: Any) -> Any:
        check_number(name, value, wanted, is_allowed)
        return value

    return Kind("float", {"type": float, "metavar": "X"}, check)


def parse_count(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"must be a positive whole number, not {text!r}")
    return int(text)


def count(least: int) -> Kind:
    def check(name: str, value: Any) -> int:
        check_count(name, value, least)
        return int(value)

    return Kind("int", {"type": parse_count if least else int, "metavar": "N"}, check)


def choice(*choices: str, parse: Callable[[str], str] = str) -> Kind:
    def check(name: str, value: Any) -> str:
        value = parse(value) if isinstance(value, str) else value
        check_choice(name, value, choices)
        return value

    listed = ", ".join(f'"{each}"' for each in choices)
    return Kind(f"{{{listed}}}", {"choices": choices, "type": parse}, check)


def with_units(example: str, units: Mapping[str, float], plain: Kind) -> Kind:
    """A number, or text with a unit. `units` gives the factor of each, by its name in lower case."""

    def parse(text: str) -> float:
        match = re.fullmatch(rf"({NUMBER})\s*([a-z]*)", text.strip().lower())
        if not match or match[2] not in units:
            raise ValueError(f"must be like {example}, not {text!r}")
        return float(match[1]) * units[match[2]]

    def check(name: str, value: Any) -> Any:
        try:
            value = parse(value) if isinstance(value, str) else value
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
        return plain.check(name, value)

    return Kind("float or str", {"type": parse}, check)


def parse_positive_angle(text: str) -> float:
    value = parse_angle(text)
    if not 0 < value <= 2 * math.pi * (1 + 1e-12):
        raise ValueError(f"must be above 0 and at most 360deg, not {text}")
    return value


def parse_angle_or(word: str) -> Callable[[str], float | str]:
    return lambda text: word if text.lower() == word else parse_positive_angle(text)


def _direction(name: str, value: Any) -> Any:
    from astropy.coordinates import SkyCoord

    try:
        value = parse_direction(value) if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None
    if not (isinstance(value, SkyCoord) and value.isscalar):
        raise ValueError(f'{name} must be one SkyCoord, or text like "05h34m32s +22d00m52s", not {value!r}')
    return value


SWITCH = Kind("bool", {"action": "store_true", "default": None}, lambda _, value: bool(value))
COUNT = count(least=1)
REAL = Kind("float", {"type": float, "metavar": "X"})  # Whatever uses it checks it.
TEXT = Kind("str", {"metavar": "NAME"})
ANGLE = Kind("angle", {"type": parse_positive_angle}, positive_angle)
DIRECTION = Kind("str or SkyCoord", {"type": parse_direction, "metavar": '"RA DEC"'}, _direction)
SHARE = number("above 0 and at most 1", lambda share: 0 < share <= 1)
NOT_NEGATIVE = number("0 or more", lambda value: 0 <= value < math.inf)
SKY_FRAME = choice(*defaults.FRAMES)
