"""How every kernel is compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

try:
    from . import lean
except Exception:  # Numba has changed. Its own compiler is only slower.
    lean = None  # type: ignore[assignment]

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

KERNELS: list[Any] = []  # of the modules imported so far


def source_files(module: str) -> list[Path]:
    """What a module's kernels may be built from: this folder, and the top-level folder that holds the module."""
    here = Path(__file__).parent
    folder = here.parent / module.split(".")[1]
    return sorted({*here.rglob("*.py"), *folder.rglob("*.py")})


@cache
def _source_digest(package: str) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in source_files(package))).hexdigest()


def _refuse_to_interpret(*_: Any, **__: Any) -> None:
    raise OSError("rascil_hvox's kernels cannot run without Numba's compiler: unset NUMBA_DISABLE_JIT")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    compiled = numba.njit(pipeline_class=lean and lean.LeanCompiler, **_OPTIONS)(function)
    with suppress(Exception):  # If Numba has changed, every process compiles.
        from .cache import KernelCache

        package = ".".join(function.__module__.split(".")[:2])
        compiled._cache = KernelCache(function, _source_digest(package))
    KERNELS.append(compiled)
    return compiled


def _for_kernels(function: Function, *, is_subroutine: bool = False, **options: bool) -> Function:
    try:
        lean.register_helper(function, _OPTIONS | options, is_subroutine=is_subroutine)
    except Exception:  # Numba has changed.
        register_jitable(error_model="numpy", **_UNCOUNTED, **options)(function)
    return function


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, into its callers."""
    return _for_kernels(function, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a long function that only kernels call, once for all its callers."""
    return _for_kernels(function, is_subroutine=True)


def shared(function: Function) -> Function:
    """Let both Python and kernels call a function."""
    return _for_kernels(function)
