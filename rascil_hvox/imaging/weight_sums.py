"""What is known of a band's weighted samples once they have been condensed."""

from dataclasses import dataclass

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.gridder import Team

from .samples import StokesSamples


@kernel
def _add_channels(weight: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> None:
    """For each channel of `weight` (row, channel), add up the weights, and count those that are not zero."""
    for row in range(len(weight)):
        for channel in range(len(sums)):
            sums[channel] += weight[row, channel]
            counts[channel] += weight[row, channel] != 0


@dataclass(frozen=True, eq=False)
class WeightSums:
    size: int  # samples, with weight or without
    sums: np.ndarray  # (polarisation, channel)
    counts: np.ndarray  # likewise, of the samples that have weight
    longest: float  # of their baselines, in (u, v), in wavelengths

    @staticmethod
    def of(samples: StokesSamples, team: Team) -> "WeightSums":
        def of_rows(rows: slice) -> WeightSums:
            sums, counts = np.zeros((2, len(samples.weight), len(samples.frequency)))
            for pol, weight in enumerate(samples.weight[:, rows]):
                _add_channels(weight, sums[pol], counts[pol])
            return WeightSums(samples.weight[0, rows].size, sums, counts, longest=samples.longest(axes=2, rows=rows))

        parts = team.map(of_rows, samples.row_ranges())
        return WeightSums(
            size=samples.weight[0].size,
            sums=np.sum([part.sums for part in parts], axis=0),
            counts=np.sum([part.counts for part in parts], axis=0),
            longest=max(part.longest for part in parts),
        )
