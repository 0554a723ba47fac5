"""Gives a Dataset that we read the class of ska-sdp-datamodels, where that is installed."""

from __future__ import annotations

import importlib
import importlib.util

from rascil_hvox.deferred import xr

_PACKAGE = "ska_sdp_datamodels"
_MODULES = {"Visibility": "visibility", "Image": "image", "Configuration": "configuration"}


def _class(module: str, name: str) -> type:
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)


def as_ska_class(dataset: xr.Dataset) -> xr.Dataset:
    if importlib.util.find_spec(_PACKAGE) is None:
        return dataset
    attrs = dict(dataset.attrs)
    name = dataset.attrs["data_model"]
    if "configuration" in attrs:
        attrs["configuration"] = as_ska_class(attrs["configuration"])
    if "receptor_frame" in attrs:
        attrs["receptor_frame"] = _class("science_data_model", "ReceptorFrame")(attrs["receptor_frame"])
    return _class(_MODULES[name], name)(dict(dataset.data_vars), coords=dataset.coords, attrs=attrs)
