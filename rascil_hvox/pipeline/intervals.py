"""The data as a series of intervals of time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import log, warn

from .imager import NothingToImageError
from .result import Outcome


def interval_prefix(prefix: str, number: int) -> str:
    return f"{prefix}-t{number:04d}"


class _Share(NamedTuple):
    """An input's times in one interval."""

    whole: Input
    first: float
    last: float


class Intervals:
    """As in WSClean, each interval has an equal number of the distinct times of all the inputs."""

    def __init__(self, opened: Sequence[Input], count: int) -> None:
        times_of = [each.times() for each in opened]
        times = np.unique(np.concatenate(times_of))
        if count > len(times) or not np.isfinite(times).all():
            raise ValueError(f"intervals_out={count} needs as many times, and the data have {np.isfinite(times).sum()}")
        starts = times[np.arange(count) * len(times) // count]
        self._shares: list[list[_Share]] = [[] for _ in range(count)]
        for each, own in zip(opened, times_of, strict=True):
            interval_of_time = np.searchsorted(starts, own, side="right") - 1
            numbers, firsts, lengths = np.unique(interval_of_time, return_index=True, return_counts=True)
            for number, first, last in zip(numbers, own[firsts], own[firsts + lengths - 1], strict=True):
                self._shares[number].append(_Share(each, first=first, last=last))

    def results(self, image: Callable[[list[Input]], Outcome[PlainImage]]) -> Iterator[Outcome[PlainImage] | None]:
        """Image each in turn. One with nothing to image gives None; if none has anything, that is an error."""
        count = len(self._shares)
        empty = 0
        for number, shares in enumerate(self._shares):
            log.info("interval %d of %d", number + 1, count)
            try:
                yield image([share.whole.between(share.first, share.last) for share in shares])
            except NothingToImageError as error:
                empty += 1
                if empty == count:
                    raise
                warn(f"interval {number} is left out: {error}")
                yield None
