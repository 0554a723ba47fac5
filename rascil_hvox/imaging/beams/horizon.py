"""Whether an input's times and positions can place the horizon, and whether a field crosses it."""

import statistics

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
    pairs = zip(some.antenna1.tolist(), some.antenna2.tolist(), strict=True)
    known = {row: pair for row, pair in enumerate(pairs) if pair[0] in antennas and pair[1] in antennas}
    if not known:
        return 0.0
    uvw = some.uvw[list(known)]
    times = some.time[list(known)].tolist()
    rotations = {time: to_itrf(time) @ basis(*some.phase_centre).T for time in set(times)}
    ends = np.array([(antennas[first], antennas[second]) for first, second in known.values()])
    expected = np.einsum("ki,kij->kj", ends[:, 0] - ends[:, 1], [rotations[time] for time in times])
    minus, plus, length = np.linalg.norm([uvw - expected, uvw + expected, uvw], axis=2)
    return statistics.median((np.minimum(minus, plus) / length).tolist())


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
