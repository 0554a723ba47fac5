"""The rules by which correlations become weighted Stokes samples. RASCIL's ng has one set, and WSClean another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Sampling
from rascil_hvox.datamodels.polarisation import FRAMES, is_lone_hand, planes_from_products
from rascil_hvox.messages import warn


@dataclass(frozen=True)
class Convention:
    stokes: str  # "IAU" or "RASCIL", which differ in Q and U from circular feeds
    lone_hand_is_stokes_i: bool
    heeds_feed_angles: bool  # If not, X is taken to lie north, as the rest of RASCIL takes it.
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
    heeds_feed_angles=False,
    stokes_weight="own",
    flagged_correlation="drop",  # ng itself has "zero", which biases the image.
    keeps_autocorrelations=True,
    keeps_negative_weights=True,
    not_finite="refuse",
)
WSCLEAN = Convention(
    stokes="IAU",
    lone_hand_is_stokes_i=True,
    heeds_feed_angles=True,
    stokes_weight="smaller",
    flagged_correlation="drop",
    keeps_autocorrelations=False,
    keeps_negative_weights=False,
    not_finite="drop",
)
CONVENTIONS = {"ng": NG, "wsclean": WSCLEAN}


def stokes_matrix(planes: Sequence[str], band: Band, convention: Convention) -> np.ndarray:
    """(plane, correlation), for feeds that lie as the IAU has it. A plane needs the correlations that are not zero."""
    if convention.lone_hand_is_stokes_i and tuple(planes) == ("I",) and is_lone_hand(band.correlations):
        return np.ones((1, 1), complex)
    try:
        return planes_from_products(planes, band.correlations, convention.stokes)
    except ValueError as error:
        raise ValueError(f"{band.origin}: {error}" if band.origin else str(error)) from None


def feed_signs(planes: Sequence[str], sampling: Sampling, convention: Convention) -> np.ndarray:
    """For each plane, -1 if the way that the feeds lie reverses it, and otherwise 1. Inverting and predicting agree."""
    site = sampling.site
    unchanged = np.ones(len(planes))
    is_linear = not set(sampling.band.correlations).isdisjoint(FRAMES["linear"])
    if not (is_linear and site.feeds) or set(planes).isdisjoint("QUV"):
        return unchanged
    stated = dict(zip("QUV", site.stokes_signs or (0, 0, 0), strict=True))
    signs = np.array([stated.get(plane, 1) for plane in planes])
    if (signs == 1).all():
        return unchanged
    if site.moves or not signs.all():
        warn(
            f"the X feeds of {site.name} do not all lie north, and their angles are not applied: Q, U and V are right "
            "only if calibration has turned the data to the sky's axes, as CASA's applycal does with parang"
        )
        return unchanged
    if not convention.heeds_feed_angles:
        warn(
            f"the feeds of {site.name} do not lie as RASCIL takes them, with X north and Y east, so some of Q, U and V "
            'have the wrong sign: pass convention="wsclean"'
        )
        return unchanged
    return signs


def refuse_not_finite(name: str) -> ValueError:
    return ValueError(f"the Visibility has unflagged {name} that are NaN or infinite: flag them")
