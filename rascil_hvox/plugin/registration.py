"""`register` and `unregister`."""

import importlib.util
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rascil_hvox.gridder import Options

from . import routing
from .layouts import find_functions, modules_that_test_classes
from .patching import patch
from .workflows import admit_healpix

_lock = threading.RLock()
_patches: list[Callable[[], None]] = []
_dask_hooks: list[Callable[[], None]] = []


def _undo(steps: list[Callable[[], None]]) -> None:
    while steps:
        steps.pop()()


def _register_here(rules: routing.RoutingRules) -> None:
    with _lock:
        if not _patches:
            functions = find_functions()
            _patches.extend([patch(function, wrapper) for function, wrapper in functions.items()])
            _patches.extend(map(admit_healpix, modules_that_test_classes()))
        routing.rules = rules


def _unregister_here() -> None:
    with _lock:
        _undo(_patches)


def register(*, epsilon: float | None = None, replace_ng: bool = False) -> None:
    """Make RASCIL honour gridder="hvox" and context="hvox", and take a HealpixImage wherever it can.

    This holds here and on the workers of its Dask clients. It may come before or after other imports, and may be
    repeated; the last call's keywords hold. Calls on an Image that do not ask for hvox are unchanged.

    Parameters
    ----------
    epsilon : float, optional
        The relative error of calls that set none; by default that of `invert_hvox`, which is ng's.
    replace_ng : bool
        Calls that would run ng run hvox, unless they say gridder="ng".
    """
    register_with(replace(rules_for(epsilon), replaces_ng=bool(replace_ng)))


def rules_for(epsilon: float | None) -> routing.RoutingRules:
    return routing.RoutingRules(defaults={} if epsilon is None else {"epsilon": Options(epsilon=epsilon).epsilon})


def register_with(rules: routing.RoutingRules) -> None:
    _register_here(rules)
    if importlib.util.find_spec("distributed"):
        from . import workers

        _undo(_dask_hooks)
        _dask_hooks.append(workers.send_to_future_clients(partial(_register_here, rules)))
        workers.send_to_running_clients(partial(_register_here, rules))


def unregister() -> None:
    """Undo `register`, here and on the workers of running clients."""
    _unregister_here()
    if _dask_hooks:
        from . import workers

        _undo(_dask_hooks)
        workers.withdraw_from_running_clients(_unregister_here)
