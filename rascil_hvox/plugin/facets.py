"""Facets only share out the work on a grid, so a HealpixImage is worked on whole and loses nothing.

A workflow builds its graph before its images exist, when their mesh is not known. So it is built twice, with facets
and without. Once the images are there, they go down one branch, and the tasks of the other are skipped.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

from .sphere.table import holds_healpix


class _Faceted(NamedTuple):
    keyword: str  # the number of facets along a side
    images: tuple[str, ...]  # the parameters that take images or lists of them; the first tells the mesh


_FACETED = {
    "deconvolve_list_rsexecute_workflow": _Faceted(
        "deconvolve_facets", ("dirty_list", "psf_list", "model_imagelist", "sensitivity_list", "mask")
    ),
    "restore_list_rsexecute_workflow": _Faceted(
        "restore_facets", ("model_imagelist", "psf_imagelist", "residual_imagelist")
    ),
    "restore_skymodel_list_rsexecute_workflow": _Faceted(
        "restore_facets", ("skymodel_list", "psf_imagelist", "residual_imagelist")
    ),
    "image_rsexecute_map_workflow": _Faceted("facets", ("im",)),
}


def cuts_facets(workflow: Callable[..., Any]) -> bool:
    return workflow.__name__ in _FACETED


class _Skipped:
    """The result of a task on the branch that is not taken. So is any item or attribute of it."""

    def __getitem__(self, key: Any) -> "_Skipped":
        return self

    def __getattr__(self, name: str) -> "_Skipped":
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    __iter__ = None  # Or Python would iterate by __getitem__, for ever.


def _holds_skipped(value: Any) -> bool:
    return any(map(_holds_skipped, value)) if isinstance(value, list | tuple) else isinstance(value, _Skipped)


def _skippable(task: Any) -> Any:
    if not inspect.isfunction(task):  # RASCIL also makes tasks of lists.
        return task

    @functools.wraps(task)
    def unless_skipped(*args: Any, **kwargs: Any) -> Any:
        return _Skipped() if _holds_skipped([*args, *kwargs.values()]) else task(*args, **kwargs)

    return unless_skipped


def _admitted(image: Any, is_healpix: bool, takes_healpix: bool) -> Any:
    return image if is_healpix == takes_healpix else _Skipped()


def _not_skipped(first: Any, second: Any) -> Any:
    return second if isinstance(first, _Skipped) else first


def _items(name: str, value: Any) -> list[Any] | None:
    """None for one image, and for a task that does not say how long its list is."""
    try:
        return list(value) if name.endswith("list") else None
    except TypeError:
        return None


def _branch(
    build: Callable[..., Any],
    rsexecute: Any,
    keywords: dict[str, Any],
    images: tuple[str, ...],
    admit: Callable[..., Any],
) -> Any:
    """The workflow's graph, with each image passed through `admit`, and with tasks that can be skipped."""
    keywords = dict(keywords)
    for name in images:
        if keywords.get(name) is not None:
            items = _items(name, keywords[name])
            keywords[name] = admit(keywords[name]) if items is None else list(map(admit, items))
    execute = rsexecute.execute
    with mock.patch.object(
        rsexecute, "execute", lambda task, *args, **kwargs: execute(_skippable(task), *args, **kwargs)
    ):
        return build(**keywords)


def on_either_mesh(workflow: Callable[..., Any], build: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    """`build(**keywords)` makes the workflow's graph. It gets the facets that were asked for only on a grid."""
    keyword, images = _FACETED[workflow.__name__]
    if keywords.get(keyword, 1) == 1:
        return build(**keywords)
    whole = keywords | {keyword: 1}
    rsexecute = workflow.__globals__["rsexecute"]
    given = keywords.get(images[0])
    first, *_ = _items(images[0], given) or [given]
    if not hasattr(first, "key"):  # Neither a Delayed nor a Future.
        return build(**(whole if holds_healpix(first) else keywords))
    is_healpix = rsexecute.execute(holds_healpix)(first)
    admit = functools.partial(rsexecute.execute(_admitted), is_healpix=is_healpix)
    on_grid = _branch(build, rsexecute, keywords, images, functools.partial(admit, takes_healpix=False))
    on_sphere = _branch(build, rsexecute, whole, images, functools.partial(admit, takes_healpix=True))
    taken = rsexecute.execute(_not_skipped)
    if isinstance(on_grid, list):
        return [taken(image, on_sphere[k]) for k, image in enumerate(on_grid)]
    return taken(on_grid, on_sphere)
