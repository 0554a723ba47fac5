"""Which kernels some work calls, and with what types, whatever this process has compiled or loaded before."""

import importlib
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numba
import pytest
from numba._dispatcher import compute_fingerprint

import rascil_hvox
from rascil_hvox.cli.main import main
from rascil_hvox.compiled.jit import KERNELS

PACKAGE = Path(rascil_hvox.__file__).parent


@cache
def all_kernels():
    for path in PACKAGE.rglob("*.py"):
        if "@kernel" in path.read_text():
            importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    return [kernel for kernel in KERNELS if kernel.__module__.startswith("rascil_hvox.")]


def name_of(kernel):
    return f"{kernel.__module__}.{kernel.__name__}"


class Recorder:
    """Stands in for a kernel."""

    def __init__(self, kernel, calls):
        self._numba_type_ = kernel._numba_type_  # Another kernel may call it.
        self._kernel = kernel
        self._calls = calls
        self._seen = set()

    def __call__(self, *args, **keywords):
        values = *args, *keywords.values()
        fingerprint = compute_fingerprint(values)  # It is much quicker than typeof.
        if fingerprint not in self._seen:
            self._seen.add(fingerprint)
            self._calls.add((name_of(self._kernel), tuple(map(numba.typeof, values))))
        return self._kernel(*args, **keywords)


@contextmanager
def recorded_calls():
    """Yields a set, which gets the name and the types of each call."""
    calls = set()
    recorders = {id(kernel): Recorder(kernel, calls) for kernel in all_kernels()}
    modules = [module for name, module in sys.modules.items() if name.startswith("rascil_hvox.")]
    with pytest.MonkeyPatch.context() as patch:
        for module in modules:
            for name, value in list(vars(module).items()):
                if id(value) in recorders:
                    patch.setattr(module, name, recorders[id(value)])
        yield calls


@cache
def calls_of_compile():
    importlib.import_module("rascil_hvox.cli.compile")
    with recorded_calls() as calls:
        assert main(["compile", "--quiet"]) == 0
    return calls
