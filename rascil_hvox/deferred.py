"""Libraries that take longer to import than a small image takes to make. Each is imported when it is first used.

A module that names one of them in an annotation needs `from __future__ import annotations`.
"""

import importlib
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import xarray as xr
    from astropy import coordinates, table, wcs
    from scipy import sparse, special
else:
    xr = _Deferred("xarray")  # It imports pandas, and with its first Dataset, Dask.
    coordinates = _Deferred("astropy.coordinates")
    table = _Deferred("astropy.table")
    wcs = _Deferred("astropy.wcs")
    sparse = _Deferred("scipy.sparse")
    special = _Deferred("scipy.special")

__all__ = ["coordinates", "sparse", "special", "table", "wcs", "xr"]
