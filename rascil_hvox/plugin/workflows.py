"""The wrappers of RASCIL's workflows. These run while a graph is built, when an image may be still to come."""

import inspect
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from rascil_hvox.datamodels.healpix import is_healpix

from .facets import cuts_facets, on_either_mesh
from .routing import DefaultContext, asks_for_hvox, context_of
from .sphere.images import require_fluxes

_MASK = "hvox_mask"  # RASCIL's workflows drop `mask` for a single facet, but hand other keywords on.


def _in_fluxes(models: Any) -> Any:
    """RASCIL adds CLEAN's components to their pixels, where no wrapper can reach."""
    for model in filter(is_healpix, models):
        require_fluxes(model, "a model that CLEAN adds to")
    return models


def _mask_if_healpix(mask: Any, image: Any) -> Any:
    return mask if is_healpix(image) else None


def _build(original: Callable[..., Any], /, **keywords: Any) -> Any:
    """The workflow's graph, in which CLEAN on HEALPix gets its mask and checks its model."""
    if original.__name__ == "deconvolve_list_rsexecute_workflow":
        if keywords.get("mask") is not None and keywords.get("deconvolve_facets", 1) == 1:
            keywords[_MASK] = keywords["mask"]
    elif original.__name__ == "deconvolve_list_singlefacet_rsexecute_workflow":
        execute = original.__globals__["rsexecute"].execute
        keywords["model_imagelist"] = execute(_in_fluxes)(keywords["model_imagelist"])
        if _MASK in keywords:
            keywords["mask"] = execute(_mask_if_healpix)(keywords.pop(_MASK), keywords["dirty_list"][0])
    return original(**keywords)


def workflow(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a workflow, with its arguments changed so that the choice of hvox and the mask reach all its steps."""
    signature = inspect.signature(original)
    signature.bind(*args, **kwargs)  # Refuses a faulty call.
    keywords = signature.bind_partial(*args).arguments | kwargs
    if "context" in signature.parameters:
        context = context_of(original, args, kwargs)
        # RASCIL's pipelines drop `context` on the way to their residual images, but hand every other keyword on.
        if asks_for_hvox(context, kwargs.get("gridder")):
            keywords["gridder"] = "hvox"
        if context == "2d" and "context" not in keywords:
            keywords["context"] = DefaultContext(context)
    build = partial(_build, original)
    return on_either_mesh(original, build, keywords) if cuts_facets(original) else build(**keywords)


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
