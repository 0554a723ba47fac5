"""The frequencies that a plane's samples really have, which flags and weights move away from its label."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.io.visibilities.inputs import Part
from rascil_hvox.messages import warn

from .quantities import Addition, Visit, plus

_NOTABLE_SHIFT = 0.02  # Of the frequency. It changes the flux of a typical source by 1.5%. Arbitrary.


@dataclass(frozen=True)
class MeanFrequency:
    weight: float = 0.0
    moment: float = 0.0  # the sum of the weights times the frequencies

    @staticmethod
    def of(frequency: np.ndarray, weights: np.ndarray) -> "MeanFrequency":
        return MeanFrequency(weight=float(weights.sum()), moment=float((weights * frequency).sum()))

    def __add__(self, other: "MeanFrequency") -> "MeanFrequency":
        return MeanFrequency(weight=self.weight + other.weight, moment=self.moment + other.moment)

    @property
    def hertz(self) -> float:
        return self.moment / self.weight


@dataclass(frozen=True)
class PlaneFrequencies:
    weighted: MeanFrequency = MeanFrequency()  # by the imaging weights: the plane holds the sky's flux at this one
    unflagged: MeanFrequency = MeanFrequency()  # with all samples that have any weight counted alike

    def __add__(self, other: "PlaneFrequencies") -> "PlaneFrequencies":
        return PlaneFrequencies(weighted=self.weighted + other.weighted, unflagged=self.unflagged + other.unflagged)


def plane_frequencies(visit: Visit) -> Addition:
    """A quantity, whose totals are `PlaneFrequencies`."""
    total = PlaneFrequencies()
    for samples, weights in zip(visit.patch.batch, visit.patch.weight_sums, strict=True):
        total += PlaneFrequencies(
            weighted=MeanFrequency.of(samples.frequency, weights.sums.sum(axis=0)),
            unflagged=MeanFrequency.of(samples.frequency, weights.counts.sum(axis=0)),
        )
    return plus(total)


def weighted_frequencies(totals: dict[int, PlaneFrequencies], planes: Planes) -> np.ndarray:
    """Of every plane. One that has no data keeps its label."""
    frequency = planes.frequency.copy()
    for plane, total in totals.items():
        frequency[plane] = total.weighted.hertz
    return frequency


def _without_flags(parts: Iterable[Part], planes: Planes) -> dict[int, MeanFrequency]:
    rows_of: Counter[Band] = Counter()
    for part in parts:
        rows_of.update(part.rows_of_bands())
    means: dict[int, MeanFrequency] = defaultdict(MeanFrequency)
    for band, rows in rows_of.items():
        for plane, channels in planes.groups(band.frequency):
            frequency = band.frequency[channels]
            means[plane] += MeanFrequency.of(frequency, np.full(len(frequency), rows))
    return means


def warn_of_moved_frequencies(totals: dict[int, PlaneFrequencies], parts: Iterable[Part], planes: Planes) -> None:
    """Where flags are the cause. A template may have been given any label, and weighting moves a frequency too."""
    shifts = {plane: abs(total.unflagged.hertz / planes.frequency[plane] - 1) for plane, total in totals.items()}
    far_from_label = [plane for plane, shift in shifts.items() if shift > _NOTABLE_SHIFT]
    if not far_from_label:
        return
    whole = _without_flags(parts, planes)
    moved = [
        plane
        for plane in far_from_label
        if abs(totals[plane].unflagged.hertz / whole[plane].hertz - 1) > _NOTABLE_SHIFT
    ]
    if not moved:
        return
    worst = max(moved, key=shifts.__getitem__)
    others = f", and {len(moved) - 1} more planes have moved too" if len(moved) > 1 else ""
    warn(
        f"flags or uv limits have moved the frequency of plane {worst}: "
        f"it is labelled {planes.frequency[worst] / 1e6:.6g} MHz, but "
        f"its fluxes are those at {totals[worst].weighted.hertz / 1e6:.6g} MHz{others}. To leave flagged channels out, "
        "pass channel_range= or spw=; or make narrower planes with channels_out="
    )
