"""Finds the functions to wrap in whichever RASCIL is installed."""

import importlib
import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from . import routing
from .patching import Wrapper, can_patch

# The module that chooses a gridder by `context`, and the suffix of its two functions.
_DISPATCHERS = {
    "ska_sdp_func_python": ("ska_sdp_func_python.imaging.imaging", "visibility"),  # RASCIL 1.x and 2.x
    "rascil": ("rascil.processing_components.imaging.imaging", "blockvisibility"),  # RASCIL 0.7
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


def _workflows() -> dict[Any, Wrapper]:
    functions: dict[Any, Wrapper] = {}
    for function in {
        item for module in _workflow_modules() for item in vars(module).values() if inspect.isfunction(item)
    }:
        parameters = inspect.signature(function).parameters
        takes_keywords = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        if function.__name__ == "sum_invert_results" and can_patch(function):
            functions[function] = routing.sum_results
        elif function.__module__.startswith("rascil.workflows") and "context" in parameters and takes_keywords:
            functions[inspect.unwrap(function)] = routing.workflow
    return functions


def find_functions() -> dict[Any, Wrapper]:
    packages = [package for package in _DISPATCHERS if _installed(package)]
    if not packages:
        raise ImportError(
            "rascil_hvox.register() found neither RASCIL nor ska-sdp-func-python. Install one from SKA's package index "
            f"(see docs/rascil.md). Otherwise, {_INSTEAD}"
        )
    found = {package: _transforms(package) for package in packages}
    functions = {function: wrapper for transforms in found.values() for function, wrapper in transforms.items()}
    workflows = _workflows() if "rascil" in packages else {}
    # From 1.0 on RASCIL has no dispatcher of its own, but nothing else may lack one.
    if not functions or found.get("ska_sdp_func_python") == {} or not all(map(can_patch, workflows)):
        raise ImportError(
            "rascil_hvox.register() does not know the layout of the installed "
            f"{' and '.join(packages)}, and has changed "
            f"nothing. Use a release listed in docs/rascil.md. Otherwise, {_INSTEAD}"
        )
    return workflows | functions
