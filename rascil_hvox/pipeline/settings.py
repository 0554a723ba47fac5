"""The options of continuum imaging, checked, and sorted into a record for each step."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from rascil_hvox import defaults
from rascil_hvox.datamodels.directions import positive_angle
from rascil_hvox.deconvolution.hogbom import Hogbom
from rascil_hvox.deconvolution.interface import Deconvolver
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.weighting import Weighting
from rascil_hvox.messages import check_count

from .major import Stopping

_MOST_CLUSTER_THREADS = 8


def _those_of(record: type, keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: keywords[field.name] for field in fields(record) if field.name in keywords}


def _gridding(keywords: Mapping[str, Any]) -> Options:
    """Workers follow the plans that a serial run would make: CLEAN magnifies the least difference in rounding.

    Their default memory is each one's own, however, and changes a plan only where it is short.
    """
    epsilon = keywords.get("epsilon", defaults.PIPELINE_EPSILON)
    given = Options(epsilon=epsilon, threads=keywords.get("threads"), max_memory=keywords.get("max_memory"))
    threads, max_memory = given.resources()
    if keywords.get("client") is None:
        return replace(given, threads=threads, max_memory=max_memory)
    return replace(given, threads=given.threads or min(threads, _MOST_CLUSTER_THREADS))


@dataclass(frozen=True)
class Settings:
    weighting: Weighting
    stopping: Stopping
    deconvolver: Deconvolver
    gridding: Options

    @staticmethod
    def of(keywords: Mapping[str, Any]) -> "Settings":
        """From some or all of the keywords of `continuum_imaging`."""
        weighting = _those_of(Weighting, keywords) | {"scheme": keywords.get("weighting", defaults.WEIGHTING)}
        if weighting.get("taper") is not None:
            weighting["taper"] = positive_angle("taper", weighting["taper"])
        if keywords.get("chunk_samples") is not None:
            check_count("chunk_samples", keywords["chunk_samples"])
        gridding = _gridding(keywords)
        return Settings(
            weighting=Weighting(**weighting),
            stopping=Stopping(**_those_of(Stopping, keywords)),
            deconvolver=Hogbom(gridding=gridding, **_those_of(Hogbom, keywords)),
            gridding=gridding,
        )
