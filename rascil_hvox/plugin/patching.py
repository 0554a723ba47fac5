"""Wraps a function in place.

RASCIL binds each function under many names, and users' scripts add their own. Replacing the function's code, not one
of its names, reaches every binding, old or new, and the function still pickles by name.
"""

import types
from collections.abc import Callable
from typing import Any

Wrapper = Callable[..., Any]  # Called with the original function, then its arguments.
_TABLE = "_rascil_hvox_wrappers"


def _trampoline(*args: Any, **kwargs: Any) -> Any:
    # `patch` copies this code into other modules, with a key of its own for "<key>". So it cannot use `_TABLE`.
    return globals()["_rascil_hvox_wrappers"]["<key>"](*args, **kwargs)


def can_patch(function: Any) -> bool:
    return isinstance(function, types.FunctionType) and not function.__closure__


def patch(function: Any, wrapper: Wrapper) -> Callable[[], None]:
    """Send every call of `function` to `wrapper`. Returns what undoes it."""
    code = function.__code__
    defaults = function.__defaults__
    key = f"{function.__qualname__}@{id(function)}"
    original = types.FunctionType(code, function.__globals__, function.__name__, defaults)
    original.__kwdefaults__ = function.__kwdefaults__
    original.__annotations__ = function.__annotations__
    # The new code runs with the globals of the function's own module, so the wrapper is kept there.
    table = function.__globals__.setdefault(_TABLE, {})
    table[key] = lambda *args, **kwargs: wrapper(original, *args, **kwargs)
    constants = tuple(key if constant == "<key>" else constant for constant in _trampoline.__code__.co_consts)
    function.__code__ = _trampoline.__code__.replace(co_consts=constants, co_name=code.co_name)
    function.__defaults__ = None
    function.__wrapped__ = original  # For `inspect.signature`.

    def undo() -> None:
        function.__code__ = code
        function.__defaults__ = defaults
        del function.__wrapped__
        del table[key]
        if not table:
            del function.__globals__[_TABLE]

    return undo
