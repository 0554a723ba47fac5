"""Finds the functions to wrap in whichever RASCIL is installed."""

import importlib
import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from . import routing, workflows
from .facets import cuts_facets
from .patching import Wrapper, can_patch
from .sphere.table import WRAPPERS

# The module that chooses a gridder by `context`, and the suffix of its two functions.
_DISPATCHERS = {
    "ska_sdp_func_python": ("ska_sdp_func_python.imaging.imaging", "visibility"),  # RASCIL 1.x and 2.x
    "rascil": ("rascil.processing_components.imaging.imaging", "blockvisibility"),  # RASCIL 0.7
}
# Where the functions of images are, in one release or another.
_PROCESSING = (
    "griddata.operations image.deconvolution image.gather_scatter image.iterators image.operations image.taylor_terms "
    "imaging.base imaging.imaging_helpers imaging.primary_beams imaging.weighting imaging.wg "
    "skycomponent.operations skycomponent.taylor_terms sky_component.operations sky_component.taylor_terms "
    "skymodel.operations skymodel.skymodel_imaging sky_model.skymodel_imaging"
)
_IMAGE_MODULES = {
    "rascil.processing_components": _PROCESSING,
    "rascil.data_models": "data_model_helpers xarray_coordinate_support",
    "ska_sdp_func_python": _PROCESSING,
    "ska_sdp_datamodels": (
        "gridded_visibility.grid_vis_create image.image_io_and_convert image.image_model xarray_coordinate_support"
    ),
}
_INSTEAD = "call rascil_hvox.predict_hvox and rascil_hvox.invert_hvox directly; they need no registration."


def _installed(package: str) -> bool:
    return package in sys.modules or importlib.util.find_spec(package) is not None


def _optional(name: str) -> ModuleType | None:
    """A module; None if its package has no such thing. A module that is there but broken is an error."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            return None
        raise ImportError(f"{name} is installed but cannot be imported: {error}. Mend that install first") from error


def _transforms(package: str) -> dict[Any, Wrapper]:
    """A package's two dispatchers, `predict_ng` and `invert_ng`; or nothing, unless all four can be patched."""
    name, suffix = _DISPATCHERS[package]
    module = _optional(name)
    functions = {
        getattr(module, f"{verb}_{end}", None): getattr(routing, verb)
        for verb in ("predict", "invert")
        for end in (suffix, "ng")
    }
    return functions if all(map(can_patch, functions)) else {}


def _workflow_modules() -> Iterator[ModuleType]:
    # What cannot be imported here cannot be called by the user either.
    try:
        root = importlib.import_module("rascil.workflows")
    except ImportError:
        return
    for found in pkgutil.walk_packages(getattr(root, "__path__", []), "rascil.workflows.", onerror=lambda _: None):
        try:
            importlib.import_module(found.name)
        except ImportError:
            continue
    yield from [module for name, module in sys.modules.items() if name.startswith("rascil.workflows") and module]


def _functions_in(namespace: Any) -> list[Any]:
    return [item for item in vars(namespace).values() if inspect.isfunction(item)]


def _workflows() -> dict[Any, Wrapper]:
    """The workflows that hand their keywords on.

    One that takes a context is listed even if it cannot be patched, so that `find_functions` refuses the release.
    """
    functions: dict[Any, Wrapper] = {}
    for function in {function for module in _workflow_modules() for function in _functions_in(module)}:
        parameters = inspect.signature(function).parameters
        takes_keywords = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        is_workflow = function.__module__.startswith("rascil.workflows") and takes_keywords
        if is_workflow and "context" in parameters:
            functions[inspect.unwrap(function)] = workflows.workflow
        elif (
            is_workflow
            and (function.__name__.startswith("deconvolve_") or cuts_facets(function))
            and can_patch(function)
        ):
            functions[function] = workflows.workflow
        elif function.__name__ in WRAPPERS and can_patch(function):
            functions[function] = WRAPPERS[function.__name__]
    return functions


def _image_functions() -> dict[Any, Wrapper]:
    found = []
    for package, names in _IMAGE_MODULES.items():
        if not _installed(package.partition(".")[0]):
            continue
        for name in names.split():
            try:
                module = importlib.import_module(f"{package}.{name}")
            except ImportError:  # What cannot be imported here cannot be called by the user either.
                continue
            found += _functions_in(module)
            if hasattr(module, "ImageAccessor"):
                found += _functions_in(module.ImageAccessor)
    wanted = [function for function in found if function.__name__ in WRAPPERS and can_patch(function)]
    return {function: WRAPPERS[function.__name__] for function in wanted}


def modules_that_test_classes() -> list[ModuleType]:
    """The workflow modules whose deconvolution refuses all but an Image."""
    names = {
        function.__module__
        for module in _workflow_modules()
        for function in _functions_in(module)
        if function.__name__.startswith("deconvolve_") and function.__module__.startswith("rascil.workflows")
    }
    return [sys.modules[name] for name in sorted(names) if hasattr(sys.modules[name], "Image")]


def find_functions() -> dict[Any, Wrapper]:
    """Each of RASCIL's functions that is to be patched, with its wrapper."""
    packages = [package for package in _DISPATCHERS if _installed(package)]
    if not packages:
        raise ImportError(
            "rascil_hvox.register() found neither RASCIL nor ska-sdp-func-python. Install one from SKA's package index "
            f"(see docs/rascil.md). Otherwise, {_INSTEAD}"
        )
    found = {package: _transforms(package) for package in packages}
    functions = {function: wrapper for transforms in found.values() for function, wrapper in transforms.items()}
    in_workflows = _workflows() if "rascil" in packages else {}
    # From 1.0 on RASCIL has no dispatcher of its own, but nothing else may lack one.
    if not functions or found.get("ska_sdp_func_python") == {} or not all(map(can_patch, in_workflows)):
        raise ImportError(
            "rascil_hvox.register() does not know the layout of the installed "
            f"{' and '.join(packages)}, and has changed "
            f"nothing. Use a release listed in docs/rascil.md. Otherwise, {_INSTEAD}"
        )
    return _image_functions() | in_workflows | functions
