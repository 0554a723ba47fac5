"""The rules by which correlations become weighted Stokes samples. RASCIL's ng has one set, and WSClean another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rascil_hvox.datamodels.polarisation import is_lone_hand, planes_from_products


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


def stokes_matrix(planes: Sequence[str], correlations: Sequence[str], convention: Convention) -> np.ndarray:
    """(plane, correlation). A plane needs the correlations where its row is not zero."""
    if convention.lone_hand_is_stokes_i and tuple(planes) == ("I",) and is_lone_hand(correlations):
        return np.ones((1, 1), complex)
    return planes_from_products(planes, correlations, convention.stokes)


def refuse_not_finite(name: str) -> ValueError:
    return ValueError(f"the Visibility has unflagged {name} that are NaN or infinite: flag them")
