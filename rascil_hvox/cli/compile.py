"""`rascil-hvox compile`."""

import logging
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rascil_hvox
from rascil_hvox.compiled.jit import KERNELS
from rascil_hvox.messages import log

from .compile_jobs import JOBS


@contextmanager
def _silence() -> Iterator[None]:
    """What the jobs say of their own images would mean nothing to the user."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        log.setLevel(level)


def _place(folder: Path | None) -> str:
    if folder is None:
        raise OSError(
            "no folder for the compiled kernels can be written: set NUMBA_CACHE_DIR to one, now and for later runs"
        )
    if folder.name == "__pycache__":
        return f"the __pycache__ folders of {Path(rascil_hvox.__file__).parent}"
    return str(folder.parent)


def _check_saved() -> None:
    for kernel in KERNELS:
        if failure := getattr(kernel._cache, "failure", None):
            raise OSError(f"cannot save the compiled kernels in {kernel._cache.cache_path}: {failure}")


def run(_: Namespace) -> None:
    places = " and ".join(sorted({_place(kernel._cache.cache_path) for kernel in KERNELS}))
    log.info("Compiling kernels for this processor, into %s", places)
    with tempfile.TemporaryDirectory(prefix="rascil-hvox-") as folder:
        for number, (name, job) in enumerate(JOBS.items(), 1):
            log.info("%d of %d: %s", number, len(JOBS), name)
            with _silence():
                job(Path(folder))
            _check_saved()
    compiled = sum(kernel.stats.cache_misses.total() for kernel in KERNELS)
    found = sum(kernel.stats.cache_hits.total() for kernel in KERNELS)
    log.info("Compiled %d kernels, and found %d already compiled.", compiled, found)
