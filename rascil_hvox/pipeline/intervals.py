"""The data as a series of intervals of time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import log, warn

from .imager import NothingToImageError
from .result import ContinuumResult


def interval_prefix(prefix: str, number: int) -> str:
    return f"{prefix}-t{number:04d}"


def _split_in_time(opened: Sequence[Input], count: int) -> Iterator[list[Input]]:
    """As in WSClean, each interval has an equal number of the distinct times of all the inputs."""
    times_of = [each.times() for each in opened]
    times = np.unique(np.concatenate(times_of))
    if count > len(times) or not np.isfinite(times).all():
        raise ValueError(f"intervals_out={count} needs as many times, and the data have {np.isfinite(times).sum()}")
    for number in range(count):
        first = times[number * len(times) // count]
        last = times[(number + 1) * len(times) // count - 1]
        within = [own[(first <= own) & (own <= last)] for own in times_of]
        yield [each.between(own[0], own[-1]) for each, own in zip(opened, within, strict=True) if len(own)]


def image_intervals(
    image: Callable[[list[Input]], ContinuumResult], opened: Sequence[Input], count: int
) -> Iterator[ContinuumResult | None]:
    """Image each interval in turn. One with nothing to image gives None; if none has anything, that is an error."""
    empty = 0
    for number, some in enumerate(_split_in_time(opened, count)):
        log.info("interval %d of %d", number + 1, count)
        try:
            yield image(some)
        except NothingToImageError as error:
            empty += 1
            if empty == count:
                raise
            warn(f"interval {number} is left out: {error}")
            yield None
