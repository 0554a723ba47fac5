"""The wrappers: which calls ask for hvox, and what becomes of them. All others go on as they came."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from rascil_hvox.datamodels.healpix import is_healpix
from rascil_hvox.imaging.sums import sum_invert_results

from .transforms import invert_hvox, predict_hvox

defaults: dict[str, Any] = {}  # Keywords for calls that reach hvox and do not set them.


def _context(original: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    parameters = inspect.signature(original).parameters
    if "context" not in parameters:
        return "ng"
    position = list(parameters).index("context")
    return args[position] if position < len(args) else kwargs.get("context", parameters["context"].default)


def _asks_for_hvox(context: Any, gridder: Any) -> bool:
    if gridder not in (None, "ng", "hvox"):
        raise ValueError(f'unknown gridder {gridder!r}: it must be "hvox" or "ng"')
    if (gridder, context) in (("ng", "hvox"), ("hvox", "wg"), ("hvox", "awprojection")):
        raise ValueError(f"gridder={gridder!r} and context={context!r} ask for different gridders")
    return "hvox" in (gridder, context)


def _transform(ours: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        context = _context(original, args, kwargs)
        if not _asks_for_hvox(context, kwargs.get("gridder")):
            return original(*args, **kwargs)
        if context not in ("ng", "hvox", "2d"):
            raise ValueError(f"Unknown imaging context {context}")
        bound = inspect.signature(original).bind(*args, **kwargs)
        bound.apply_defaults()
        vis, model, *_ = bound.arguments.values()
        keywords = defaults | bound.arguments | bound.kwargs
        keywords = {name: value for name, value in keywords.items() if name not in list(bound.arguments)[:2]}
        if context == "2d":
            keywords["do_wstacking"] = False
            if is_healpix(model):  # It is the default of RASCIL's residual workflow.
                warnings.warn(
                    'context="2d" leaves the w term out of a HEALPix image; pass context="hvox" to keep it',
                    stacklevel=2,
                )
        return ours(vis, model, **keywords)

    return wrapper


predict, invert = _transform(predict_hvox), _transform(invert_hvox)


def workflow(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """RASCIL's pipelines drop `context` on the way to their residual images, but hand every other keyword on."""
    if _asks_for_hvox(_context(original, args, kwargs), kwargs.get("gridder")):
        kwargs["gridder"] = "hvox"
    return original(*args, **kwargs)


def sum_results(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """RASCIL's own sum needs four axes."""
    results = args[0] if args else kwargs.get("image_list")
    if isinstance(results, list | tuple) and any(result is not None and is_healpix(result[0]) for result in results):
        return sum_invert_results(results)
    return original(*args, **kwargs)
