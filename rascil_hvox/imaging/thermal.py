"""The thermal noise, measured from what a model leaves of the data.

What is measured, in each patch, is the mean variance of a sample of weight 1. The power of all that is left gives it,
with any sky that the model lacks. Differences of neighbouring samples give it with less sky, and the nearest neighbours
with least. Where going nearer no longer lowers the measure, it is the noise.
If it is still falling, it is extrapolated.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .neighbours import Neighbours, Pairs
from .samples import LeftPower, StokesSamples

_FEWEST_PAIRS = 64  # In a measure, whose variance then has an error of 12%. Arbitrary.
_NEARER = 4  # A measure takes one in so many of the pairs of the last. Arbitrary.
_SIGNIFICANT = 3.0  # Standard errors. Arbitrary.
_FITTED_PAIRS = 4096  # The nearest, since the leak levels off in farther ones. Arbitrary.
_CONFIRMED = 0.9  # Of a variance. The rest can raise the sigma by 5% at most.
_SKY_MARGIN = 2.0  # The pairs may miss part of the sky's power. Arbitrary.
_ALL_NOISE = 0.9  # Power that is surely this share noise is taken for noise. Arbitrary.
_FITS = 6  # Of a line, each with the weights of the last. Arbitrary.
_WORST_FIT = 0.2  # The greatest relative error of a variance that is extrapolated. Arbitrary.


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
        return self.confirmed >= _CONFIRMED * self.variance

    def with_fitted_noise(self, factor: np.ndarray) -> "Thermal":
        """Raised where no neighbours confirm it, since a model takes up some of the noise in a misfit."""
        unconfirmed = np.divide(
            self.variance - self.confirmed, self.variance, out=np.zeros(factor.shape), where=self.variance > 0
        )
        raised = 1 + unconfirmed * (factor - 1)
        return Thermal(self.variance * raised, self.misfit * raised, self.confirmed)

    def or_lower(self, other: "Thermal") -> "Thermal":
        """The other measure, in each plane where this is only an upper limit and the other is lower."""
        is_lower = ~self.is_confirmed & (other.variance < self.variance)
        return Thermal(*np.where(is_lower, astuple(other), astuple(self)))


class _Measure(NamedTuple):
    """Of the variance of each part of a sample of weight 1."""

    value: float
    terms: float  # how many samples or pairs of equal weight would give as precise a mean
    scatter: float = 0.0  # its relative error, as those show it

    def is_below(self, other: "_Measure") -> bool:
        """The other's own scatter is not heeded: it may be that of the sky, which is what is being looked for."""
        error = math.sqrt(max(1 / self.terms, self.scatter**2) + 1 / other.terms)
        return self.value * (1 + _SIGNIFICANT * error) < other.value


class _Differences(NamedTuple):
    """Each array has a value for each pair."""

    variances: np.ndarray  # what it gives for a sample of weight 1
    leaks: np.ndarray  # in proportion to the sky that it may hold
    sky: np.ndarray  # what the two have in common, in the units of the variances
    phase: np.ndarray  # as in `Pairs`
    # Its shares in the two sums. Noise that the data weights do not tell of must count as it does there.
    in_variance: np.ndarray
    in_misfit: np.ndarray

    @staticmethod
    def by_leak(parts: Sequence["_Differences"]) -> "_Differences":
        joined = _Differences(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(joined.leaks)
        return _Differences(*(array[order] for array in joined))


def _differences(pairs: Pairs, values: np.ndarray, weight: np.ndarray, pol: int) -> _Differences:
    """`values` and their imaging `weight` are flat."""
    first = values[pairs.first]
    second = values[pairs.second]
    imaging = np.array([weight[pairs.first], weight[pairs.second]], float)
    # A sample that the uv limits cut has no model. Rows that were copied share their noise, and would hide it.
    used = np.flatnonzero((imaging[0] > 0) & (imaging[1] > 0) & (first != second))
    first, second = (each[used].astype(complex) for each in (first, second))
    imaging = imaging.take(used, axis=1)
    inverse_weights = 1 / pairs.weights[:, pol].take(used, axis=1).astype(float)
    # The sky's strength is judged among pairs of like length, by sums, whose noise is not that of the differences.
    run = np.arange(len(used)) // _FEWEST_PAIRS
    power = np.bincount(run, abs(first + second) ** 2) / np.bincount(run)
    return _Differences(
        variances=abs(first - second) ** 2 / 2 / inverse_weights.sum(axis=0),
        leaks=power[run] * pairs.phase[used] ** 2,
        sky=(first * second.conj()).real / inverse_weights.sum(axis=0),
        phase=pairs.phase[used],
        in_variance=(imaging**2 * inverse_weights).sum(axis=0),
        in_misfit=(imaging * inverse_weights).sum(axis=0),
    )


def _measures(variances: np.ndarray, shares: np.ndarray) -> list[_Measure]:
    """From all the pairs, and then from ever fewer of the first, which hold least sky."""
    measures = []
    while len(shares) >= _FEWEST_PAIRS:
        parts = shares / shares.sum()
        value = float((parts * variances).sum())
        terms = 1 / float(np.square(parts).sum())
        if terms >= _FEWEST_PAIRS / 2 and value > 0:
            scatter = math.sqrt(np.square(parts * (variances / value - 1)).sum())
            measures.append(_Measure(value, terms=terms, scatter=scatter))
        variances, shares = (array[: len(array) // _NEARER] for array in (variances, shares))
    return measures


def _without_leaks(kind: _Differences, nearest: _Measure) -> _Measure | None:
    """The variance that a straight line gives for no leak; None if the pairs do not fix it.

    Each pair scatters by its own expected value, so the line is fitted again with the weights that it implies.
    """
    leaks, variances = kind.leaks[:_FITTED_PAIRS], kind.variances[:_FITTED_PAIRS]
    x = leaks / (leaks.mean() or 1)
    powers = np.array([np.ones(len(x)), x])
    expected = nearest.value + variances.mean() * x
    for _ in range(_FITS):
        weighted = powers / expected**2
        covariance = np.linalg.pinv(np.einsum("ik,jk->ij", weighted, powers))
        intercept, slope = covariance @ np.einsum("ik,k->i", weighted, variances)
        if not 0 < intercept <= nearest.value * (1 + _WORST_FIT) or slope < 0:
            return None
        expected = intercept + slope * x
    error = math.sqrt(covariance[0, 0]) / intercept
    return _Measure(intercept, terms=error**-2) if 0 < error < _WORST_FIT else None


class _Verdict(NamedTuple):
    measure: _Measure
    is_confirmed: bool  # by neighbours


def _least_noise(of_power: _Measure, of_pairs: _Measure, kind: _Differences, shares: np.ndarray) -> _Measure:
    """What is left if all that the pairs have in common is sky, and as much of it as can be is in their differences.

    Noise that is uneven, and that the weights do not tell of, also falls as pairs get nearer. This keeps that apart.
    """
    sky = _SKY_MARGIN * kind.sky * shares / shares.sum()
    without_sky = of_power._replace(value=of_power.value - max(sky.sum(), 0))
    without_leak = of_pairs._replace(value=of_pairs.value - max((sky * kind.phase**2).sum(), 0))
    return max(without_sky, without_leak)


def _judged(of_power: _Measure, kind: _Differences, shares: np.ndarray) -> _Verdict:
    """The measure from all that is left is the most precise, and stands unless the neighbours' is clearly lower."""
    measures = _measures(kind.variances, shares)
    if not measures:
        return _Verdict(of_power, is_confirmed=False)
    level = next((min(far, near) for far, near in pairwise(measures) if not near.is_below(far)), None)
    if level is None and measures[-1].is_below(of_power):
        level = _without_leaks(kind, measures[-1])
    nearest = level or measures[-1]
    least = _least_noise(of_power, measures[0], kind, shares)
    if least.value >= _ALL_NOISE * of_power.value or not nearest.is_below(of_power):
        return _Verdict(of_power, is_confirmed=not of_power.is_below(nearest))
    if nearest.is_below(least):
        return _Verdict(least, is_confirmed=False)
    return _Verdict(nearest, is_confirmed=level is not None)


def _lowest(of_power: _Measure, kinds: list[_Differences], shares: Callable[[_Differences], np.ndarray]) -> _Verdict:
    """Likewise the more precise kind of neighbours stands, unless the other is clearly lower."""
    verdicts = [_judged(of_power, kind, shares(kind)) for kind in kinds] or [_Verdict(of_power, is_confirmed=False)]
    best, *others = sorted(verdicts, key=lambda each: (each.measure.terms, each.is_confirmed), reverse=True)
    return next((other for other in others if other.measure.is_below(best.measure)), best)


def measure_thermal(
    batch: Sequence[StokesSamples],
    left: Sequence[np.ndarray],
    power: LeftPower,
    neighbours: Sequence[Neighbours],
    of_unit_noise: Thermal,
) -> Thermal:
    """Of a patch, from the data less a model: `left`, whose `power` is known."""
    variance, misfit, confirmed = np.zeros((3, len(power.misfit)))
    for pol in np.flatnonzero(of_unit_noise.variance > 0).tolist():
        kinds = []
        for kind in zip(*neighbours, strict=True):
            bands = zip(kind, left, batch, strict=True)
            parts = [_differences(pairs, vis[pol].ravel(), own.weight[pol].ravel(), pol) for pairs, vis, own in bands]
            kinds.append(_Differences.by_leak(parts))
        terms = sum(vis[pol].size for vis in left)
        for_variance = _lowest(
            _Measure(power.variance[pol] / of_unit_noise.variance[pol], terms),
            kinds,
            shares=attrgetter("in_variance"),
        )
        for_misfit = _lowest(
            _Measure(power.misfit[pol] / of_unit_noise.misfit[pol], terms),
            kinds,
            shares=attrgetter("in_misfit"),
        )
        variance[pol] = for_variance.measure.value * of_unit_noise.variance[pol]
        misfit[pol] = for_misfit.measure.value * of_unit_noise.misfit[pol]
        confirmed[pol] = variance[pol] * for_variance.is_confirmed
    return Thermal(variance=variance, misfit=misfit, confirmed=confirmed)
