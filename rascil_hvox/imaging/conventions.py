"""The rules by which correlations become weighted Stokes samples. RASCIL's ng has one set, and WSClean another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Chunk, is_sound
from rascil_hvox.datamodels.polarisation import combine, is_lone_hand, planes_from_products


@dataclass(frozen=True)
class Convention:
    stokes: str  # "IAU" or "RASCIL", which differ in Q and U from circular feeds
    lone_hand_is_stokes_i: bool
    # "smaller": that of the correlations that a plane needs. "own": plane p takes the weight of correlation p.
    stokes_weight: Literal["smaller", "own"]
    # What a flag does to a plane that needs the correlation. With "zero", only the plane's own one drops the sample.
    flagged_correlation: Literal["drop", "zero"]
    keeps_autocorrelations: bool
    keeps_negative_weights: bool
    not_finite: Literal["drop", "refuse"]  # for an unflagged NaN or infinity, and for a NaN in a model


NG = Convention(
    stokes="RASCIL",
    lone_hand_is_stokes_i=False,
    stokes_weight="own",
    flagged_correlation="drop",  # ng itself has "zero", which biases the image.
    keeps_autocorrelations=True,
    keeps_negative_weights=True,
    not_finite="refuse",
)
WSCLEAN = Convention(
    stokes="IAU",
    lone_hand_is_stokes_i=True,
    stokes_weight="smaller",
    flagged_correlation="drop",
    keeps_autocorrelations=False,
    keeps_negative_weights=False,
    not_finite="drop",
)
CONVENTIONS = {"ng": NG, "wsclean": WSCLEAN}


class StokesValues(NamedTuple):
    vis: np.ndarray  # (polarisation, row, channel); 0 where the weight is
    weight: np.ndarray  # likewise; 0 for a sample that is dropped
    not_finite: int  # how many unflagged samples were dropped for a NaN or an infinity


def stokes_matrix(planes: Sequence[str], correlations: Sequence[str], convention: Convention) -> np.ndarray:
    """(plane, correlation). A plane needs the correlations where its row is not zero."""
    if convention.lone_hand_is_stokes_i and tuple(planes) == ("I",) and is_lone_hand(correlations):
        return np.ones((1, 1), complex)
    return planes_from_products(planes, correlations, convention.stokes)


def refuse_not_finite(name: str) -> ValueError:
    return ValueError(f"the Visibility has unflagged {name} that are NaN or infinite: flag them")


def _weight_and_flag(chunk: Chunk, needed: np.ndarray, own: int, rules: Convention) -> tuple[np.ndarray, np.ndarray]:
    first = needed[0]
    last = needed[-1]
    flagged = (chunk.flag[..., first] != 0) | (chunk.flag[..., last] != 0)
    if rules.flagged_correlation == "zero":
        flagged = chunk.flag[..., own] != 0
    if rules.stokes_weight == "smaller":
        return np.minimum(chunk.weight[..., first], chunk.weight[..., last]), flagged
    weight = chunk.weight[..., own]
    if own not in needed:  # Its flag is then no reason to drop the sample, unless it hides a weight that is NaN.
        flagged |= (chunk.flag[..., own] != 0) & ~np.isfinite(weight)
    return weight, flagged


def stokes_values(chunk: Chunk, planes: Sequence[str], convention: Convention) -> StokesValues:
    """A chunk's samples in each polarisation plane."""
    matrix = stokes_matrix(planes, chunk.band.correlations, convention)
    data = np.where(chunk.flag != 0, 0, chunk.data) if convention.flagged_correlation == "zero" else chunk.data
    values = np.zeros((len(planes), *chunk.shape[:2]), complex)
    weights = np.zeros(values.shape)
    not_finite = np.zeros(chunk.shape[:2], bool)
    is_placed = chunk.is_placed()
    for plane, coefficients in enumerate(matrix):
        needed = np.flatnonzero(coefficients)
        own = plane if len(planes) == len(coefficients) else int(needed[0])
        weight, flagged = _weight_and_flag(chunk, needed, own, convention)
        weightless = weight == 0 if convention.keeps_negative_weights else weight <= 0
        wanted = ~(flagged | weightless)
        if not convention.keeps_autocorrelations:
            wanted[chunk.is_autocorrelation()] = False
        vis = combine(coefficients, data)
        spoilt = wanted & ~is_sound(vis, weight, is_placed)
        if convention.not_finite == "refuse" and spoilt.any():
            causes = {"weights": weight[spoilt], "visibilities": vis[spoilt], "uvw": chunk.uvw}
            raise refuse_not_finite(next(name for name, cause in causes.items() if not np.isfinite(cause).all()))
        not_finite |= spoilt
        np.copyto(values[plane], vis, where=wanted & ~spoilt)
        np.copyto(weights[plane], weight, where=wanted & ~spoilt)
    return StokesValues(vis=values, weight=weights, not_finite=int(not_finite.sum()))
