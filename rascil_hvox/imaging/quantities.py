"""What a pass can sum over the patches. The sum is taken for each frequency plane; images are (polarisation, size).

A quantity is a function in two steps. The first is given a `Visit`, and runs on the thread that reads the files and
calls the user's beam. It returns the second, which adds the patch's share to a total, and may run beside the steps
of other patches. A total starts as None, and totals of different parts are joined with `+`.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.gridder import Team

from .density import Density
from .image_model import PixelFlux
from .operator import Patch
from .samples import StokesSamples, left_power
from .thermal import Thermal, measure_thermal

CENTRE = np.array([0.0, 0.0, 1.0])  # (l, m, n)


class Visit(NamedTuple):
    """A patch, as a pass meets it."""

    patch: Patch
    part: int
    number: int  # among the part's patches
    team: Team
    # The patch's samples before they were condensed, for the first step of a quantity in the pass that weighs them.
    originals: list[StokesSamples]

    @property
    def samples(self) -> list[StokesSamples]:
        """For each band, the data's own, with their imaging weights. The pass must say that it `needs_originals`."""
        is_condensed = any(samples.condensation for samples in self.patch.batch)
        assert self.originals or not is_condensed, "the pass did not ask for the originals"
        return self.originals or self.patch.batch


Addition = Callable[[Any], Any]  # From a total to a greater one.
Quantity = Callable[[Visit], Addition]


def plus(share: Any) -> Addition:
    return lambda total: share if total is None else total + share


def nothing(total: Any) -> Any:
    """The addition of a patch that has no share."""
    return total


@dataclass(frozen=True)
class Maximum:
    """A total that keeps the greatest of its shares."""

    value: float

    def __add__(self, other: "Maximum") -> "Maximum":
        return Maximum(max(self.value, other.value))


@dataclass(frozen=True, eq=False)
class Fit:
    """Of a model to the data."""

    misfit: np.ndarray  # (polarisation,), the weighted sum of |data - model|^2
    thermal: Thermal  # as measured in data - model

    def __add__(self, other: "Fit") -> "Fit":
        return Fit(misfit=self.misfit + other.misfit, thermal=self.thermal + other.thermal)


@dataclass(frozen=True, eq=False)
class Residual:
    """Of the data less a model."""

    image: np.ndarray  # not normalised
    fit: Fit

    def __add__(self, other: "Residual") -> "Residual":
        return Residual(image=self.image + other.image, fit=self.fit + other.fit)

    @staticmethod
    def added(total: "Residual | None", add_image: Addition, fit: Fit) -> "Residual":
        if total is None:
            return Residual(image=add_image(None), fit=fit)
        return Residual(image=add_image(total.image), fit=total.fit + fit)


def density(visit: Visit) -> Addition:
    return plus(Density.of(visit.patch.as_weighted(), visit.patch.sky, visit.team))


def sumwt(visit: Visit) -> Addition:
    return plus(visit.patch.sumwt)


def antennas(visit: Visit) -> Addition:
    """A count that has a key for each antenna with some weight."""
    found: Counter[int] = Counter()
    for samples in visit.patch.batch:
        has_weight = samples.weight.any(axis=(0, 2))
        for numbers in samples.sampling.antenna1, samples.sampling.antenna2:
            found.update(np.unique(numbers[has_weight]).tolist())
    return plus(found)


def sample_count(visit: Visit) -> Addition:
    return plus(visit.patch.sample_count)


def variance(visit: Visit) -> Addition:
    """Of a dirty image with no beam, before it is normalised, if the data weights are inverse variances."""
    assert visit.patch.unit_noise is not None
    return plus(visit.patch.unit_noise.variance)


def longest_baseline(visit: Visit) -> Addition:
    """In (u, v), in wavelengths."""
    return plus(Maximum(max(band.longest for band in visit.patch.weight_sums)))


def _fit(visit: Visit, vis: list[np.ndarray] | None) -> Fit:
    """`vis` is a model's, and is left holding the data less the model. None stands for an empty sky."""
    patch = visit.patch
    assert patch.unit_noise is not None
    power = left_power(patch.batch, vis, visit.team)
    left = vis or [samples.vis for samples in patch.batch]
    thermal = measure_thermal(patch.batch, left, power, patch.neighbours, patch.unit_noise)
    return Fit(misfit=power.misfit, thermal=thermal)


def empty_fit(visit: Visit) -> Addition:
    """The `Fit` of an empty sky."""
    return plus(_fit(visit, None))


def dirty(visit: Visit) -> Addition:
    """N, the adjoint of the weighted data."""
    patch = visit.patch
    return partial(patch.gridder.add_dirty, [samples.vis for samples in patch.batch])


def sensitivity(visit: Visit) -> Addition:
    """S, the sum of the weights times the response squared."""
    return partial(visit.patch.gridder.add_sensitivity, visit.patch.sumwt)


def psf(visit: Visit, direction: np.ndarray = CENTRE, is_first_only: bool = False) -> Addition:
    """The dirty image of 1 Jy at an (l, m, n) of the sky. One image may stand for all polarisations."""
    patch = visit.patch
    seen = patch.operator.response.footprint(patch.view, (direction @ patch.sky.basis)[None])
    if seen.is_empty:
        return nothing
    weights = [samples.weight for samples in patch.batch]
    polarisations = 1 if is_first_only else len(weights[0])
    if patch.operator.response.is_uniform and np.array_equal(direction, CENTRE):  # Every visibility is 1.
        are_alike = all(np.array_equal(plane, weight[0]) for weight in weights for plane in weight[1:polarisations])
        return partial(patch.gridder.add_weights, 1 if are_alike else polarisations)
    vis = []
    for samples in patch.batch:
        fringes = samples.fringes(direction if seen.lmn is None else seen.lmn[0])
        power = seen.power(samples.frequency)[:polarisations].astype(fringes.real.dtype)
        vis.append(fringes * np.broadcast_to(power, (polarisations, *power.shape[1:])))
    return partial(patch.gridder.add_dirty, vis)


def _prediction(patch: Patch, model: PixelFlux) -> Callable[[], list[np.ndarray]]:
    """The footprint is made now, and the transform is left for the second step."""
    return partial(patch.gridder.predict, model.flux[patch.plane], model.pixels, patch.batch[0].vis.dtype)


def normal(visit: Visit, model: PixelFlux) -> Addition:
    """The dirty image of a model's visibilities."""
    gridder = visit.patch.gridder
    predict = _prediction(visit.patch, model)
    return lambda total: gridder.add_dirty(predict(), total)


def residual(visit: Visit, model: PixelFlux) -> Addition:
    """The `Residual` of a model."""
    gridder = visit.patch.gridder
    predict = _prediction(visit.patch, model)

    def add(total: Residual | None) -> Residual:
        vis = predict()
        fit = _fit(visit, vis)  # `vis` now holds the data less the model.
        return Residual.added(total, partial(gridder.add_dirty, vis), fit)

    return add


def scrambled_residual(visit: Visit, model: PixelFlux) -> Addition:
    """The residual image, with the signs of a random half of the baselines reversed.

    Whatever many baselines agree on cancels. Noise, calibration errors and far sidelobes keep their strength.
    """
    gridder = visit.patch.gridder
    predict = _prediction(visit.patch, model)

    def add(total: np.ndarray | None) -> np.ndarray:
        vis = predict()
        for samples, values in zip(visit.patch.batch, vis, strict=True):
            signs = np.where(samples.sampling.baseline_draws() < 0.5, 1, -1).astype(np.float32)
            np.subtract(samples.vis, values, out=values)
            values *= signs[:, None]
        return gridder.add_dirty(vis, total)

    return add


def noise_variance(visit: Visit, model: PixelFlux | None) -> Addition:
    """A `Residual` whose image is the variance of N, with each patch's noise measured in what the model leaves."""
    patch = visit.patch
    gridder = patch.gridder
    predict = None if model is None else _prediction(patch, model)

    def add(total: Residual | None) -> Residual:
        fit = _fit(visit, predict() if predict else None)
        measured = fit.thermal.variance
        for_each_weight = np.divide(measured, patch.sumwt, out=np.zeros(measured.shape), where=patch.sumwt > 0)
        return Residual.added(total, partial(gridder.add_sensitivity, patch.sumwt, factor=for_each_weight), fit)

    return add
