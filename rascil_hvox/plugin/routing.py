"""The wrappers of predict and invert: which calls go to hvox. All others go on as they came."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rascil_hvox.datamodels.healpix import is_healpix

from .comparison import compare
from .transforms import invert_hvox, predict_hvox


@dataclass(frozen=True)
class RoutingRules:
    """What `register` was asked for."""

    defaults: dict[str, Any] = field(default_factory=dict)  # keywords for calls that reach hvox and do not set them
    replaces_ng: bool = False
    comparisons: str | None = None  # a folder; if given, calls of ng also run hvox, and are recorded there


rules = RoutingRules()


class DefaultContext(str):
    """A workflow's own default, which its caller did not ask for. To RASCIL it is the same string."""


def context_of(original: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The `context` of a call, whether given by position, by name or by default."""
    parameters = inspect.signature(original).parameters
    if "context" not in parameters:
        # predict_ng and invert_ng ignore it: given "2d", they keep the w term.
        return "hvox" if kwargs.get("context") == "hvox" else "ng"
    position = list(parameters).index("context")
    return args[position] if position < len(args) else kwargs.get("context", parameters["context"].default)


def asks_for_hvox(context: Any, gridder: Any) -> bool:
    if gridder not in (None, "ng", "hvox"):
        raise ValueError(f'unknown gridder {gridder!r}: it must be "hvox" or "ng"')
    if (gridder, context) in (("ng", "hvox"), ("hvox", "wg"), ("hvox", "awprojection")):
        raise ValueError(f"gridder={gridder!r} and context={context!r} ask for different gridders")
    return "hvox" in (gridder, context)


def _run_hvox(
    ours: Callable[..., Any], original: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    context = context_of(original, args, kwargs)
    bound = inspect.signature(original).bind(*args, **kwargs)
    bound.apply_defaults()
    vis, model, *_ = bound.arguments.values()
    if is_healpix(model) and (context in ("wg", "awprojection") or kwargs.get("gridder") == "ng"):
        raise ValueError('no gridder but hvox can serve a HealpixImage: pass context="hvox", or leave it out')
    if context not in ("ng", "hvox", "2d"):
        raise ValueError(f"Unknown imaging context {context}")
    keywords = rules.defaults | bound.arguments | bound.kwargs
    names_of_vis_and_model = list(bound.arguments)[:2]
    keywords = {name: value for name, value in keywords.items() if name not in names_of_vis_and_model}
    if context == "2d" and not (is_healpix(model) and isinstance(context, DefaultContext)):
        keywords["do_wstacking"] = False
        if is_healpix(model):
            warnings.warn(
                'context="2d" leaves the w term out of a HEALPix image; pass context="hvox" to keep it', stacklevel=2
            )
    return ours(vis, model, **keywords)


def _transform(ours: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        gridder = kwargs.get("gridder")
        on_hvox = partial(_run_hvox, ours, original, args, kwargs)
        as_it_came = partial(original, *args, **kwargs)
        images = [*args[1:2], kwargs.get("model"), kwargs.get("im")]
        if asks_for_hvox(context_of(original, args, kwargs), gridder) or any(map(is_healpix, images)):
            return on_hvox()
        # A dispatcher that chooses ng calls predict_ng or invert_ng, and so comes here again.
        if gridder == "ng" or not original.__name__.endswith("_ng"):
            return as_it_came()
        if rules.comparisons:
            return compare(original.__name__, on_ng=as_it_came, on_hvox=on_hvox, folder=rules.comparisons)
        return on_hvox() if rules.replaces_ng else as_it_came()

    return wrapper


predict = _transform(predict_hvox)
invert = _transform(invert_hvox)
