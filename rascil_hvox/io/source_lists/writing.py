"""Writes the columns that WSClean does, and the one that tells DP3 the frame of the Gaussians."""

import math

from rascil_hvox.datamodels.sources import ShapeFrame, SourceList

from .beam_comment import beam_comment
from .positions import format_dec, format_ra

_FORMAT = (
    "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency{}, "
    "MajorAxis, MinorAxis, Orientation"
)


def _cells(sources: SourceList, k: int) -> list[str]:
    is_gaussian = sources.major[k] > 0
    shape = [
        3600 * math.degrees(sources.major[k]),
        3600 * math.degrees(sources.minor[k]),
        math.degrees(sources.orientation[k]),
    ]
    return [
        f"c{k}",
        "GAUSSIAN" if is_gaussian else "POINT",
        format_ra(sources.ra[k]),
        format_dec(sources.dec[k]),
        f"{sources.stokes[k, 0]:.15g}",
        f"[{','.join(f'{term:.15g}' for term in sources.terms[k])}]",
        "true" if sources.is_logarithmic[k] else "false",
        f"{sources.reference[k]:.15g}",
        *(f"{value:.15g}" if is_gaussian else "" for value in shape),
    ]


def source_list_text(sources: SourceList, primary_beam: str | None = None) -> str:
    """The text of a file that lists the sources, in Stokes I only. True fluxes name their `primary_beam`."""
    header = _FORMAT.format(f"='{sources.reference[0]:.15g}'" if len(sources) else "")
    rows = [_cells(sources, k) for k in range(len(sources))]
    if sources.major.any():  # Some readers refuse this column, so a list of points goes without it.
        header += ", OrientationIsAbsolute"
        for cells, frame in zip(rows, sources.frame, strict=True):
            cells.append("true" if frame == ShapeFrame.SPHERE else "false")
    comments = [beam_comment(primary_beam)] if primary_beam else []
    return "\n".join([header, *comments, *map(",".join, rows)]) + "\n"
