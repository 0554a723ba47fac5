"""How every kernel is compiled and cached."""

import hashlib
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (_nrt) would only slow their inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def source_files(module: str) -> list[Path]:
    """What a module's kernels may be built from: this folder, and the top-level folder that holds the module."""
    here = Path(__file__).parent
    folder = here.parent / module.split(".")[1]
    return sorted({*here.rglob("*.py"), *folder.rglob("*.py")})


@cache
def _source_digest(module: str) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in source_files(module))).hexdigest()


class _PackageCache(FunctionCache):
    """Numba watches only a kernel's own file, and would keep stale copies of the helpers compiled into it."""

    quiet_until = 0.0

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._digest = _source_digest(function.__module__)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), self._digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None and time.monotonic() > _PackageCache.quiet_until:
            _PackageCache.quiet_until = time.monotonic() + 60
            logging.getLogger("rascil_hvox").info("compiling kernels for this processor; later runs will reuse them")
        return found


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # If no folder is writable, every process compiles.
        compiled._cache = _PackageCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def shared(function: Function) -> Function:
    """Let both Python and kernels call a function."""
    return register_jitable(error_model="numpy", _nrt=False)(function)
