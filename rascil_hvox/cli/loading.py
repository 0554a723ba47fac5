"""Imports a command's module. In a process of its own, the libraries are also set up to start quickly."""

import atexit
import gc
import importlib
import os
import sys
from argparse import Namespace
from contextlib import suppress
from types import ModuleType

from rascil_hvox.options.pixels import PixelOptions

from .keywords import given_options

# Idle threads of OpenBLAS spin for 2 to this power of cycles: by default 0.1 s each, on cores that we need. Arbitrary.
_BLAS_PATIENCE = "20"


def _import_healpy_without_plots() -> None:
    """Most of its import is matplotlib's. An old release, which insists on that, is imported later."""
    if "matplotlib" in sys.modules:
        return
    sys.modules["matplotlib"] = None  # type: ignore[assignment]
    try:
        with suppress(ImportError):
            importlib.import_module("healpy")
    finally:
        del sys.modules["matplotlib"]


def command_module(args: Namespace, is_own_process: bool) -> ModuleType:
    if not is_own_process:
        return importlib.import_module(f".{args.command}", __package__)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_PATIENCE)
    gc.disable()  # The libraries' objects last to the end. Searching them for garbage would only slow the run.
    module = importlib.import_module(f".{args.command}", __package__)
    if args.command == "image" and PixelOptions.of(given_options(args)).chosen_mesh == "healpix":
        _import_healpy_without_plots()
    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
    return module
