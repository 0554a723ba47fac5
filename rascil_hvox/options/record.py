"""A record of options: each field declares its default, its kind and its help.

From that come the checks, the command's flags, and the parameters in the docstrings of public functions. Help is
written in Python's spelling, which the command respells; see `messages.py`.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

from .kinds import Kind

AnyRecord = TypeVar("AnyRecord", bound="Record")
Documented = TypeVar("Documented", bound=Callable[..., Any])


class Option(NamedTuple):
    default: Any
    kind: Kind
    help: str
    aliases: tuple[str, ...]  # further flags for it


def option(default: Any, kind: Kind, help: str, *, aliases: tuple[str, ...] = ()) -> Any:
    """A field of a `Record`. Signatures take its default from the class: `gain: float = CleanOptions.gain`."""
    return field(default=default, metadata={"option": Option(default, kind, help, aliases)})


@dataclass(frozen=True, eq=False)
class Record:
    """Its fields hold checked values. A subclass's `__post_init__` adds the rules that tie one option to another."""

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls) if each.metadata}

    @classmethod
    def of(cls: type[AnyRecord], keywords: Mapping[str, Any]) -> AnyRecord:
        """From those of the keywords that are its own."""
        return cls(**{each.name: keywords[each.name] for each in fields(cls) if each.name in keywords})

    @classmethod
    def idle(cls, given: Mapping[str, Any]) -> Iterator[str]:
        """Why some of the options that were given would do nothing. The command refuses them, and Python warns."""
        return iter(())

    def __post_init__(self) -> None:
        for name, declared in self.options().items():
            value = getattr(self, name)
            if value is not None or declared.default is not None:
                object.__setattr__(self, name, declared.kind.check(name, value))

    def changed(self) -> dict[str, Any]:
        """The options that do not have their defaults."""
        values = {name: (getattr(self, name), declared.default) for name, declared in self.options().items()}
        return {
            name: value
            for name, (value, default) in values.items()
            if (value is not None if default is None else value != default)
        }


def documents(*records: type[Record]) -> Callable[[Documented], Documented]:
    """Describe, where a docstring says {options}, each parameter that it does not describe itself."""
    declared = {name: each for record in records for name, each in record.options().items()}

    def describe(item: Documented) -> Documented:
        before, mark, after = (item.__doc__ or "").partition("{options}")  # There is no docstring under -OO.
        own = re.findall(r"^\s*(\w+) : ", before + after, re.MULTILINE)
        lines = []
        for name, parameter in inspect.signature(item).parameters.items():
            if mark and name not in own:
                optional = ", optional" if parameter.default is None else ""
                lines.append(f"{name} : {declared[name].kind.name}{optional}")
                lines += textwrap.wrap(declared[name].help, 112, initial_indent="    ", subsequent_indent="    ")
        margin = before.rpartition("\n")[2]
        item.__doc__ = before + f"\n{margin}".join(lines) + after
        return item

    return describe
