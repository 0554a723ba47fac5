"""The kernels' cache on disk. Whatever is wrong with it costs a compile, and nothing else.

It is built on private parts of Numba. Where those are not as expected, there is no cache.
"""

import hashlib
import logging
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_log = logging.getLogger("rascil_hvox")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


class _Entries:
    """A function's compiled forms. With an index for each, processes that compile at once cannot mix them up."""

    def __init__(self, folder: str, name: str, digest: str) -> None:
        self._folder = folder
        self._name = name
        self._release = f"{name}.{digest[:16]}"

    def _file(self, key: Any) -> Any:
        variant = _checksum(repr((key, sys.version_info[:2], numba.__version__)).encode())
        return IndexDataCacheFile(self._folder, f"{self._release}.{variant}", source_stamp=None)

    def load(self, key: Any) -> Any:
        entry = self._file(key).load(repr(key))
        if entry is None:
            return None
        checksum, content = entry
        return pickle.loads(content) if checksum == _checksum(content) else None

    def save(self, key: Any, compiled: Any) -> None:
        for path in Path(self._folder).glob(f"{self._name}.*.nb[ic]"):
            if not path.name.startswith(self._release):
                path.unlink(missing_ok=True)
        content = dumps(compiled)
        file = self._file(key)
        file.flush()  # Its index may be corrupt.
        file.save(repr(key), (_checksum(content), content))

    def flush(self) -> None:
        """Entries are replaced as they are saved."""


class KernelCache(FunctionCache):
    """Numba watches only a kernel's own file, and would keep stale copies of the helpers compiled into it."""

    quiet_until = 0.0

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        """`digest` is of all the sources that the function may be built from."""
        super().__init__(function)
        if not hasattr(self, "_cache_file"):
            raise AttributeError("Numba's cache has changed")
        name = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
        self._cache_file = _Entries(self.cache_path, name, digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception as error:
            _log.debug("cannot read the kernel cache in %s: %r", self.cache_path, error)
            found = None
        if found is None and time.monotonic() > KernelCache.quiet_until:
            KernelCache.quiet_until = time.monotonic() + 60
            _log.info("compiling kernels for this processor; later runs will reuse them")
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            _log.debug("cannot write the kernel cache in %s: %r", self.cache_path, error)
