"""Holds the warnings that a task gives on a Dask worker, whose terminal the user does not see.

`warnings.catch_warnings` would not do: it serves a whole process, and a worker may run several tasks at once.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple


class HeldWarning(NamedTuple):
    message: str
    category: type[Warning]


_held: ContextVar[list[HeldWarning] | None] = ContextVar("held_warnings", default=None)


@dataclass(frozen=True)
class _Holder:
    """Stands in for `warnings.showwarning`, to which it leaves the warnings of other people's tasks."""

    show: Callable[..., None]

    def __call__(self, message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        held = _held.get()
        if held is None:
            self.show(message, category, *args, **kwargs)
        elif HeldWarning(str(message), category) not in held:
            held.append(HeldWarning(str(message), category))


class _NeverGivenWarning(Warning):
    """A filter of it changes nothing."""


@contextmanager
def holding_warnings() -> Iterator[list[HeldWarning]]:
    """Yields a list that gets each distinct warning: ours, a library's, or that of the user's own beam."""
    if not isinstance(warnings.showwarning, _Holder):
        warnings.showwarning = _Holder(warnings.showwarning)
    # Python skips a warning that it has shown, perhaps to an earlier run. Setting any filter makes it forget those.
    warnings.simplefilter("ignore", _NeverGivenWarning, append=True)
    held: list[HeldWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
