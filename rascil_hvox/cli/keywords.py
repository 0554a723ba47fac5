"""From the command's options to the library's keywords, and back again in the library's messages."""

import re
from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any

from rascil_hvox.messages import keywords_of

_KEYWORD = re.compile(r"""(?<!\S)([a-z_]+)=(?:True|"([^"]*)"|(\d*))(?=$|[\s,;:])""")


def given_options(args: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if value is not None}


def keywords_for(function: Callable[..., Any], args: Namespace) -> dict[str, Any]:
    """The options that were given, and that the function has a keyword for. The rest keep the library's defaults."""
    given = given_options(args)
    return {name: given[name] for name in keywords_of(function) if name in given}


def as_options(message: str, keywords: Collection[str]) -> str:
    """A message with fov=, mesh="sin" and overwrite=True respelt as --fov, --mesh sin and --overwrite."""

    def respell(match: re.Match[str]) -> str:
        name, text, number = match.groups()
        if name not in keywords:
            return match[0]
        return f"--{name.replace('_', '-')} {text or number or ''}".rstrip()

    return _KEYWORD.sub(respell, message)
