"""The wrappers of RASCIL's workflows. These run while a graph is built, when an image may be still to come."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

from rascil_hvox.datamodels.healpix import is_healpix

from .routing import DefaultContext, asks_for_hvox, context_of
from .sphere.clean import WORKFLOW_MASK
from .sphere.images import NO_FACETS, require_fluxes
from .sphere.table import holds_healpix

_FACETS = ("deconvolve_facets", "restore_facets")


def _unless_healpix(image: Any) -> Any:
    if is_healpix(image):
        raise ValueError(NO_FACETS)
    return image


def _guard_facets(bound: inspect.BoundArguments, rsexecute: Any) -> None:
    """RASCIL's own first steps towards facets would fail on a HealpixImage without saying why."""
    for name in "dirty_list", "psf_list":
        if isinstance(bound.arguments.get(name), list):
            bound.arguments[name] = [rsexecute.execute(_unless_healpix)(image) for image in bound.arguments[name]]


def _in_fluxes(models: Any) -> Any:
    """RASCIL adds CLEAN's components to their pixels, where no wrapper can reach."""
    for model in filter(is_healpix, models):
        require_fluxes(model, "a model that CLEAN adds to")
    return models


def _drop_facets(bound: inspect.BoundArguments) -> None:
    """Ask for one facet. Facets only share out the work on a grid, so a HealpixImage loses nothing."""
    for keywords in [bound.arguments, *(value for value in bound.arguments.values() if isinstance(value, dict))]:
        keywords.update({name: 1 for name in _FACETS if name in keywords})


def workflow(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a workflow, with its arguments changed so that the choice of hvox and the mask reach all its steps."""
    signature = inspect.signature(original)
    if "context" in signature.parameters:
        context = context_of(original, args, kwargs)
        # RASCIL's pipelines drop `context` on the way to their residual images, but hand every other keyword on.
        if asks_for_hvox(context, kwargs.get("gridder")):
            kwargs["gridder"] = "hvox"
        if context == "2d" and "context" not in signature.bind_partial(*args, **kwargs).arguments:
            kwargs["context"] = DefaultContext(context)
    bound = signature.bind(*args, **kwargs)
    if holds_healpix([*args, *kwargs.values()]):
        _drop_facets(bound)
    elif original.__name__ == "deconvolve_list_rsexecute_workflow" and kwargs.get("deconvolve_facets", 1) != 1:
        _guard_facets(bound, original.__globals__["rsexecute"])
    if original.__name__ == "deconvolve_list_rsexecute_workflow" and bound.arguments.get("mask") is not None:
        bound.arguments["kwargs"] = bound.arguments.get("kwargs", {}) | {WORKFLOW_MASK: bound.arguments["mask"]}
    if original.__name__ == "deconvolve_list_singlefacet_rsexecute_workflow":
        checked = original.__globals__["rsexecute"].execute(_in_fluxes)
        bound.arguments["model_imagelist"] = checked(bound.arguments["model_imagelist"])
    return original(*bound.args, **bound.kwargs)


class _ImageOrHealpix:
    """RASCIL's class Image in all but `isinstance`, which a HealpixImage passes too."""

    def __init__(self, image_class: type) -> None:
        self._image_class = image_class

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self._image_class) or is_healpix(value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._image_class(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._image_class, name)


def admit_healpix(module: ModuleType) -> Callable[[], None]:
    """For a module that tests an image's class inside a closure, where no wrapper can reach. Returns what undoes it."""
    names = vars(module)
    image_class = names["Image"]
    names["Image"] = _ImageOrHealpix(image_class)
    return lambda: names.update(Image=image_class)
