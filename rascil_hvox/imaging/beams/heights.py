"""How high some directions stand above the horizon during some rows."""

import math
from collections.abc import Iterator

import numpy as np

from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.site import are_dates, is_on_earth

from .view import cosines

WELL_BELOW = math.sin(math.radians(-1))  # A disc of 180 degrees about the zenith only touches the horizon.
_TIMES_WATCHED = 32  # Arbitrary.


def heights_of(directions: np.ndarray, sampling: Sampling) -> Iterator[np.ndarray]:
    """The sines of the elevations of ICRS vectors, at times that are spread over the rows; at none without a site."""
    if not (len(sampling.time) and is_on_earth(sampling.site.position) and are_dates(sampling.time)):
        return
    spread = sampling.time[np.linspace(0, len(sampling.time) - 1, _TIMES_WATCHED).astype(int)]
    for time in {sampling.time.min(), sampling.time.max(), *spread.tolist()}:
        yield cosines(directions, sampling.site.ground_axes(time)[2])
