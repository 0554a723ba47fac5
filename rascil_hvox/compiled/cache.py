"""The kernels' cache on disk. Whatever is wrong with it costs a compile, and nothing else.

Numba's own would keep stale copies of the helpers in a kernel, since it watches only the kernel's file, and would not
read a folder that it cannot write. This one is built on private parts of Numba. Where those are not as expected, there
is no cache.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from . import subroutines

_log = logging.getLogger("rascil_hvox")
_CHECKSUM_LENGTH = 16  # Arbitrary.


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_CHECKSUM_LENGTH]


class CacheFolders(NamedTuple):
    writable: Path | None
    read_only: list[Path]  # A shared install or a container's image may have been compiled ahead.


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def cache_folders(source: Path) -> CacheFolders:
    """For the kernels of a folder of source files. The places, and their order, are Numba's."""
    name = f"{source.name}_{_checksum(os.fsencode(source))}"
    chosen = [Path(numba.config.CACHE_DIR, name).absolute()] if numba.config.CACHE_DIR else []
    installed = source / "__pycache__"
    personal = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, name)
    places = [*chosen, installed, personal]
    writable = next(filter(_is_writable, places), None)
    others = [place for place in places if place != writable and os.path.isdir(place)]
    return CacheFolders(writable, read_only=[place for place in others if not _is_writable(place)])


def _write_whole(path: Path, content: bytes) -> None:
    """Other processes may be reading or writing the same file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@cache
def _announce(is_kept: bool) -> None:
    """Once. Whoever has given the package's logger a level reads its log, or wants quiet."""
    if is_kept:
        outlook = "later runs will reuse them, and `rascil-hvox compile` makes them all ahead"
    else:
        outlook = "every run will, until NUMBA_CACHE_DIR names a folder that can be written"
    message = f"compiling kernels for this processor; {outlook}"
    if _log.level:
        _log.info(message)
    elif sys.stderr:
        with suppress(OSError, ValueError):  # It may be closed.
            print(f"rascil_hvox: {message}", file=sys.stderr, flush=True)


class KernelCache(NullCache):
    """A file for each compiled form of a function: a checksum, and then a pickle."""

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        """`digest` is of all the sources that the function may be built from."""
        self._function = function
        self._source = Path(function.__code__.co_filename).absolute()
        self._name = f"{self._source.stem}.{function.__qualname__}"
        self._release = f"{self._name}.{digest[:_CHECKSUM_LENGTH]}"
        self.failure: Exception | None = None  # the last, in saving

    @property
    def cache_path(self) -> Path | None:
        return cache_folders(self._source.parent).writable

    def _file_name(self, signature: Any, context: Any) -> str:
        enclosed = [dumps(cell.cell_contents) for cell in self._function.__closure__ or ()]
        processor = context.codegen().magic_tuple()
        form = signature, enclosed, processor, sys.version_info[:2], numba.__version__
        return f"{self._release}.{_checksum(repr(form).encode())}.nbc"

    def _load(self, folder: Path, signature: Any, context: Any) -> Any:
        stored = (folder / self._file_name(signature, context)).read_bytes()
        content = stored[_CHECKSUM_LENGTH:]
        if stored[:_CHECKSUM_LENGTH] != _checksum(content).encode():
            raise ValueError("the file is corrupt")
        if b"NRT_" in content:  # Only code that calls Numba's runtime needs its compiler started, which is slow.
            context.refresh()
        called, parts = pickle.loads(content)
        subroutines.load(called, context.codegen())
        return CompileResult._rebuild(context, *parts)

    def load_overload(self, signature: Any, context: Any) -> Any:
        folders = cache_folders(self._source.parent)
        for folder in filter(None, [folders.writable, *folders.read_only]):
            try:
                return self._load(folder, signature, context)
            except Exception as error:
                _log.debug("cannot load %s from %s: %r", self._name, folder, error)
        _announce(folders.writable is not None)
        return None

    def _save(self, folder: Path, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            raise ValueError(f"{self._name} holds addresses in this process")
        content = dumps((subroutines.called_by(compiled.library), compiled._reduce()))
        path = folder / self._file_name(signature, compiled.target_context)
        _write_whole(path, _checksum(content).encode() + content)
        for other in folder.glob(f"{self._name}.*.nb[ic]"):
            if not other.name.startswith(self._release):
                with suppress(OSError):  # It may be another user's.
                    other.unlink()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self.cache_path is None:
            return
        try:
            self._save(self.cache_path, signature, compiled)
        except Exception as error:
            _log.debug("cannot write the kernel cache in %s: %r", self.cache_path, error)
            self.failure = error
