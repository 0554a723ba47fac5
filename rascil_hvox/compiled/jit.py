"""How every kernel is compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def _known(**options: bool) -> dict[str, bool]:
    """Those of some private options that this release of Numba has. Without one, kernels are only slower."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Kernels allocate nothing, so reference counting would only slow their inner loops.
_UNCOUNTED = _known(_nrt=False)
_OPTIONS = {"nogil": True, "error_model": "numpy", **_UNCOUNTED, **_known(no_cfunc_wrapper=True)}


def source_files(module: str) -> list[Path]:
    """What a module's kernels may be built from: this folder, and the top-level folder that holds the module."""
    here = Path(__file__).parent
    folder = here.parent / module.split(".")[1]
    return sorted({*here.rglob("*.py"), *folder.rglob("*.py")})


@cache
def _source_digest(module: str) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in source_files(module))).hexdigest()


def _refuse_to_interpret(*_: Any, **__: Any) -> None:
    raise OSError("rascil_hvox's kernels cannot run without Numba's compiler: unset NUMBA_DISABLE_JIT")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(Exception):  # If no folder is writable, or Numba has changed, every process compiles.
        from .cache import KernelCache

        compiled._cache = KernelCache(function, _source_digest(function.__module__))
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(forceinline=True, **_known(no_cpython_wrapper=True), **_OPTIONS)(function)


def shared(function: Function) -> Function:
    """Let both Python and kernels call a function."""
    return register_jitable(error_model="numpy", **_UNCOUNTED)(function)
