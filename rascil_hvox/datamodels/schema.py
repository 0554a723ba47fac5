"""Checks and copies for any Dataset, whatever subclass it is."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from rascil_hvox.deferred import xr


def variable(dataset: Any, name: str, dims: tuple[str, ...], kind: str) -> np.ndarray:
    """A variable's values with its axes in this order, or an error that says how `dataset` is not a `kind`."""
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"expected {kind} (an xarray.Dataset), not {type(dataset).__name__}")
    if name not in dataset.variables:
        raise ValueError(f"expected {kind}, but the Dataset has no variable {name!r}")
    found = dataset.variables[name]
    if name == "pixels":  # Choosing one plane with sel leaves its label as a scalar.
        scalars = [dim for dim in dims[:2] if dim in dataset.coords and dim not in dataset.dims]
        if scalars:
            found = found.set_dims((*scalars, *found.dims))
    if set(found.dims) != set(dims):
        raise ValueError(f"{name!r} of {kind} must have dimensions {dims}, not {found.dims}")
    return found.transpose(*dims).values


def with_values(dataset: xr.Dataset, name: str, dims: tuple[str, ...], values: np.ndarray) -> xr.Dataset:
    """A copy of the same class that shares no data with `dataset`, and has new values for one variable."""
    new = xr.Variable(dims, values).squeeze([dim for dim in dims if dim not in dataset.dims])
    data: Mapping[Any, Any] = {
        key: new.transpose(*array.dims).values if key == name else array.values.copy()
        for key, array in dataset.data_vars.items()
    }
    # Not `dataset.copy`: RASCIL's override fails on a Visibility that came from `isel`.
    result = xr.Dataset.copy(dataset, deep=False, data=data)
    result.attrs = copy.deepcopy(dataset.attrs)
    return result
