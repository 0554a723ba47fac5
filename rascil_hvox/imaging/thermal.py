"""The thermal noise, measured from what a model leaves of the data.

Within a patch the data weights are taken for inverse variances up to one factor, the variance of a sample of weight 1.
The misfit gives that factor, with any sky that is left. Differences of neighbouring samples give it with less sky, and
the nearest neighbours with least. Where going nearer no longer lowers the measure, it is the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .neighbours import Neighbours, Pairs
from .samples import StokesSamples

_FEWEST_PAIRS = 64  # In a measure, whose variance then has an error of 12%. Arbitrary.
_NEARER = 4  # A measure takes one in so many of the pairs of the last. Arbitrary.
_SIGNIFICANT = 3.0  # Standard errors. Arbitrary.


@dataclass(frozen=True, eq=False)
class Thermal:
    """What noise gives to some sums. Each array has a value for each polarisation, or for each plane."""

    variance: np.ndarray  # of N, the dirty image before it is normalised, where the response is 1
    misfit: np.ndarray  # the weighted sum of |noise|^2
    confirmed: np.ndarray  # the part of `variance` that neighbours confirm; the rest is an upper limit

    def __add__(self, other: "Thermal") -> "Thermal":
        return Thermal(self.variance + other.variance, self.misfit + other.misfit, self.confirmed + other.confirmed)

    @staticmethod
    def of_unit_noise(variance: np.ndarray, misfit: np.ndarray) -> "Thermal":
        """For samples whose data weights are the inverse variances of their real and imaginary parts."""
        return Thermal(variance=variance, misfit=misfit, confirmed=np.zeros(variance.shape))

    @property
    def is_confirmed(self) -> np.ndarray:
        return self.confirmed >= self.variance / 2

    def with_fitted_noise(self, factor: np.ndarray) -> "Thermal":
        """Raised where no neighbours confirm it, since a model takes up some of the noise in a misfit."""
        unconfirmed = np.divide(
            self.variance - self.confirmed, self.variance, out=np.zeros(factor.shape), where=self.variance > 0
        )
        raised = 1 + unconfirmed * (factor - 1)
        return Thermal(self.variance * raised, self.misfit * raised, self.confirmed)

    def or_lower(self, other: "Thermal") -> "Thermal":
        """In each plane the lower of two measures, since what is left of the sky can only add."""
        is_lower = other.variance < self.variance
        return Thermal(*np.where(is_lower, astuple(other), astuple(self)))


class _Measure(NamedTuple):
    """Of the variance of each part of a sample of weight 1."""

    value: float
    terms: int  # the samples or pairs whose mean it is

    def is_below(self, other: "_Measure") -> bool:
        return self.value * (1 + _SIGNIFICANT * math.sqrt(1 / self.terms + 1 / other.terms)) < other.value


class _Differences(NamedTuple):
    variances: np.ndarray  # what each pair gives for a sample of weight 1
    leaks: np.ndarray  # in proportion to the sky that each may hold


def _differences(pairs: Pairs, values: np.ndarray, weight: np.ndarray, pol: int) -> _Differences:
    """`values` and their imaging `weight` are flat."""
    first = values[pairs.first]
    second = values[pairs.second]
    # A sample that the uv limits cut has no model. Rows that were copied share their noise, and would hide it.
    is_used = (weight[pairs.first] > 0) & (weight[pairs.second] > 0) & (first != second)
    first, second = (each[is_used].astype(complex) for each in (first, second))
    first_weight, second_weight = (each[pol, is_used].astype(float) for each in pairs.weights)
    variances = abs(first - second) ** 2 / 2 / (1 / first_weight + 1 / second_weight)
    # The sky's strength is judged among pairs of like length, by sums, whose noise is not that of the differences.
    run = np.arange(len(first)) // _FEWEST_PAIRS
    power = np.bincount(run, abs(first + second) ** 2) / np.bincount(run)
    return _Differences(variances, leaks=power[run] * pairs.distance[is_used] ** 2)


def _measures(differences: Sequence[_Differences]) -> list[_Measure]:
    """From all the pairs, and then from ever fewer of those that hold least sky."""
    variances, leaks = map(np.concatenate, zip(*differences, strict=True))
    variances = variances[np.argsort(leaks)]
    measures = []
    while len(variances) >= _FEWEST_PAIRS:
        measures.append(_Measure(float(variances.mean()), terms=len(variances)))
        variances = variances[: len(variances) // _NEARER]
    return measures


class _Verdict(NamedTuple):
    measure: _Measure
    is_confirmed: bool


def _judged(of_misfit: _Measure, measures: list[_Measure]) -> _Verdict:
    """The misfit's measure is the most precise, and stands unless the neighbours' is significantly lower."""
    if not measures:
        return _Verdict(of_misfit, is_confirmed=False)
    level = next((near for far, near in pairwise(measures) if not near.is_below(far)), None)
    nearest = level or measures[-1]
    if nearest.is_below(of_misfit):
        return _Verdict(nearest, is_confirmed=level is not None)
    return _Verdict(of_misfit, is_confirmed=not of_misfit.is_below(nearest))


def _preference(verdict: _Verdict) -> tuple[float, bool]:
    return verdict.measure.value, not verdict.is_confirmed


def measure_thermal(
    batch: Sequence[StokesSamples],
    left: Sequence[np.ndarray],
    misfit: np.ndarray,
    neighbours: Sequence[Neighbours],
    of_unit_noise: Thermal,
) -> Thermal:
    """Of a patch, from the data less a model: `left`, whose `misfit` is known."""
    factors = np.zeros(len(misfit))
    is_confirmed = np.zeros(len(misfit), bool)
    for pol in np.flatnonzero(of_unit_noise.misfit > 0).tolist():
        of_misfit = _Measure(misfit[pol] / of_unit_noise.misfit[pol], terms=sum(values[pol].size for values in left))
        verdicts = []
        for kind in zip(*neighbours, strict=True):
            differences = [
                _differences(pairs, values[pol].reshape(-1), samples.weight[pol].reshape(-1), pol)
                for pairs, values, samples in zip(kind, left, batch, strict=True)
            ]
            verdicts.append(_judged(of_misfit, _measures(differences)))
        best = min(verdicts, key=_preference, default=_Verdict(of_misfit, is_confirmed=False))
        factors[pol] = best.measure.value
        is_confirmed[pol] = best.is_confirmed
    variance = factors * of_unit_noise.variance
    return Thermal(variance=variance, misfit=factors * of_unit_noise.misfit, confirmed=variance * is_confirmed)
