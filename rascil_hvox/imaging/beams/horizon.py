"""Whether an input's times and positions can place the horizon, and whether a field crosses it."""

import math

import numpy as np

from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.directions import basis
from rascil_hvox.datamodels.site import are_dates, is_on_earth, to_itrf
from rascil_hvox.datamodels.sky import Sky

from .heights import WELL_BELOW, heights_of

_ROWS_CHECKED = 32  # Arbitrary.
# Radians: what the Earth turns in seven minutes. A simulator that leaves out precession errs less.
_MOST_MISMATCH = 0.03
_PIXELS_WATCHED = 2048  # Arbitrary.


def _mismatch(sampling: Sampling) -> float:
    """The typical relative difference of uvw from what the times and the antennas give, with either sign."""
    antennas = sampling.site.antennas
    step = len(sampling.uvw) // _ROWS_CHECKED + 1
    some = sampling.rows(slice(None, None, step))
    some = some.rows(some.is_placed() & ~some.is_autocorrelation())
    rotations = {time: to_itrf(time) @ basis(*some.phase_centre).T for time in np.unique(some.time).tolist()}
    errors = []
    for uvw, time, first, second in zip(some.uvw, some.time, some.antenna1, some.antenna2, strict=True):
        if first in antennas and second in antennas:
            expected = (antennas[first] - antennas[second]) @ rotations[time]
            errors.append(min(math.dist(uvw, expected), math.dist(uvw, -expected)) / math.hypot(*uvw))
    return float(np.median(errors)) if errors else 0.0


def ground_fault(sampling: Sampling) -> str | None:
    """Why the horizon cannot be placed for these rows; None if it can."""
    name = sampling.site.name
    if not is_on_earth(sampling.site.position):
        return f"the antennas of {name} have no positions, or are not together on the Earth's surface"
    if not are_dates(sampling.time):
        return f"the times of {name} are not between 1950 and 2100"
    mismatch = _mismatch(sampling)
    if not mismatch < _MOST_MISMATCH:
        return f"the UVW of {name} differ by {mismatch:.0%} from what its times and antenna positions give"
    return None


def crosses_horizon(sampling: Sampling, sky: Sky) -> bool:
    """Whether the horizon runs through an image, at any of some times that are spread over the rows."""
    lmn = sky.lmn(np.linspace(0, sky.size - 1, _PIXELS_WATCHED).astype(int))
    directions = np.einsum("ki,ij->kj", lmn[np.isfinite(lmn[:, 2])], sky.basis)
    return any(each.min(initial=1) < WELL_BELOW and each.max() > 0 for each in heights_of(directions, sampling))
