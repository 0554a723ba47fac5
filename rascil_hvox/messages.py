"""The log, warnings, and the checks that public functions make of their keywords.

A message names a keyword as it is typed: fov=, mesh="sin", overwrite=True. The command respells these as its options.
"""

import difflib
import functools
import inspect
import logging
import numbers
import warnings
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

log = logging.getLogger("rascil_hvox")

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
_LIKENESS = 0.8  # Of two keywords, by difflib's ratio. It admits one wrong letter in five.


def encodable(text: str) -> str:
    """With escapes for lone surrogates, which stand for the bytes of a name that is not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller of the library, however deep inside it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_library(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_library(module: str) -> bool:
    return module.startswith("rascil_hvox.") and not module.startswith("rascil_hvox.cli")


def span_of(values: Collection[float], digits: int = 3) -> str:
    """As in "1.5 to 2.25", or one number if they agree to so many digits."""
    least, greatest = (f"{value:.{digits}g}" for value in (min(values), max(values)))
    return least if least == greatest else f"{least} to {greatest}"


def near_miss(name: str, keywords: Collection[str]) -> str | None:
    """The keyword that `name` may be a misspelling of."""
    matches = difflib.get_close_matches(name.lower(), keywords, n=1, cutoff=_LIKENESS)
    return matches[0] if matches else None


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """The names of a function's optional parameters."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is not parameter.empty]


def names_unknown_options(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Answer an unknown keyword with the likely one, or with the list of them."""
    known = inspect.signature(function).parameters.keys()
    options = keywords_of(function)

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        unknown = kwargs.keys() - known
        if unknown:
            name = min(unknown)
            likely = near_miss(name, options)
            hint = f"did you mean {likely}?" if likely else f"the options are {', '.join(options)}"
            raise TypeError(f"unknown option {name!r}; {hint}")
        return function(*args, **kwargs)

    return checked


def check_number(name: str, value: Any, wanted: str, is_allowed: Callable[[Any], bool]) -> None:
    """`wanted` completes the sentence "`name` must be ..."."""
    if not (isinstance(value, numbers.Real) and is_allowed(value)):
        raise ValueError(f"{name} must be {wanted}, not {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    check_number(name, value, f"a whole number, {least} or more", lambda count: count >= least and count % 1 == 0)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
