"""`register` and `unregister`."""

import importlib.util
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from rascil_hvox.gridder import Options

from . import routing
from .layouts import find_functions
from .patching import patch

_lock = threading.RLock()
_patches: list[Callable[[], None]] = []
_dask_hooks: list[Callable[[], None]] = []


def _undo(steps: list[Callable[[], None]]) -> None:
    while steps:
        steps.pop()()


def _register_here(defaults: dict[str, Any]) -> None:
    with _lock:
        if not _patches:
            _patches.extend([patch(function, wrapper) for function, wrapper in find_functions().items()])
        routing.defaults = defaults


def _unregister_here() -> None:
    with _lock:
        _undo(_patches)


def register(*, epsilon: float | None = None) -> None:
    """Make RASCIL honour gridder="hvox" and context="hvox", here and on the workers of its Dask clients.

    It may come before or after other imports, and may be repeated. Calls that do not ask for hvox are unchanged.

    Parameters
    ----------
    epsilon : float, optional
        The relative error of calls that set none; by default that of `invert_hvox`, which is ng's.
    """
    register_with(epsilon, {})


def register_with(epsilon: float | None, keywords: dict[str, Any]) -> None:
    defaults = keywords | ({} if epsilon is None else {"epsilon": Options(epsilon=epsilon).epsilon})
    _register_here(defaults)
    if importlib.util.find_spec("distributed"):
        from . import workers

        _undo(_dask_hooks)
        _dask_hooks.append(workers.send_to_future_clients(partial(_register_here, defaults)))
        workers.send_to_running_clients(partial(_register_here, defaults))


def unregister() -> None:
    """Undo `register`, here and on the workers of running clients."""
    _unregister_here()
    if _dask_hooks:
        from . import workers

        _undo(_dask_hooks)
        workers.withdraw_from_running_clients(_unregister_here)
