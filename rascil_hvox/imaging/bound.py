"""The operator, bound to some data, their weights and the pixels of an image. This is what a solver is handed."""

from collections.abc import Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team
from rascil_hvox.io.visibilities.inputs import Part
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.progress import StageProgress, stage_of

from . import quantities
from .condensing import Condensing
from .density import Density
from .image_model import PixelFlux
from .operator import Operator
from .passes import PassContext, Sums, sum_part
from .quantities import Quantity
from .runners import Cluster, make_runner
from .store import Keeping
from .thermal import Thermal
from .weighting import ImagingWeights


class Residuals(NamedTuple):
    """Of the data less a model."""

    images: np.ndarray  # (frequency, polarisation, size)
    misfit: np.ndarray  # (frequency, polarisation), the weighted sum of |data - model|^2
    thermal: Thermal | None = None  # (frequency, polarisation); None where there are no visibilities


class BoundOperator:
    """Each method is one pass over the parts, here or on a cluster. Its images are not normalised.

    Samples are kept from pass to pass as `keeping` allows, until it is closed; and so are plans, if it `keeps_plans`.
    Unless it `applies_models`, the samples are condensed further, and serve only dirty images and a PSF at the centre.
    """

    def __init__(
        self,
        operator: Operator,
        parts: Sequence[Part],
        sky: Sky,
        planes: Planes,
        *,
        weighting: Weighting,
        cluster: Cluster | None = None,
        keeping: Keeping | None = None,
        keeps_plans: bool = False,
        measures_noise: bool = False,
        applies_models: bool = True,
        progress: StageProgress | None = None,
    ) -> None:
        self.operator = operator
        self.parts = parts
        self.sky = sky
        self.planes = planes
        self.weighting = weighting
        condensing = Condensing(applies_models, measures_noise=measures_noise, planes=len(planes.frequency))
        context = PassContext(operator, sky, planes, keeps_plans=keeps_plans, condensing=condensing)
        self._runner = make_runner(context, parts, cluster, keeping)
        self._progress = progress

    def close(self) -> None:
        self._runner.close()

    @cached_property
    def _weights(self) -> dict[int, ImagingWeights]:
        """By frequency plane. Those that depend on the density of samples take a pass of their own."""
        weighting = self.weighting
        with Team(self.operator.gridding.resources().threads) as team:
            if not weighting.needs_density:
                return dict.fromkeys(range(len(self.planes.frequency)), ImagingWeights(weighting, self.sky, None, team))
            progress = stage_of(self._progress, "weighting")
            sums = self._runner.reduce(sum_part, None, {"density": quantities.density}, progress=progress)
            densities = sums["density"]
            if weighting.join_channels and densities:
                joined = Density.summed(list(densities.values()))
                return dict.fromkeys(densities, ImagingWeights(weighting, self.sky, joined, team))
            return {plane: ImagingWeights(weighting, self.sky, density, team) for plane, density in densities.items()}

    def sums(self, stage: str, *, needs_originals: bool = False, **wanted: Quantity) -> Sums:
        """Some quantities, summed over all the weighted samples. `stage` names the pass in reports of progress.

        A pass that `needs_originals` reads again whatever has been condensed, so it should be the first.
        """
        progress = stage_of(self._progress, stage)
        return self._runner.reduce(sum_part, self._weights, wanted, needs_originals, progress=progress)

    def by_plane(self, totals: dict[int, np.ndarray], *trailing: int, is_first_only: bool = False) -> np.ndarray:
        """One quantity's totals as (frequency, polarisation, *trailing); 0 in a plane that has none.

        A total of one polarisation stands for all, unless it `is_first_only`. `totals` is emptied as it is copied.
        """
        shape = *self.planes.shape, *trailing
        if shape[0] == 1 and 0 in totals and totals[0].shape == shape[1:]:  # A large image is not copied.
            return np.require(totals.pop(0), requirements="W")[None]
        array = np.zeros(shape)
        for plane in list(totals):
            array[plane, : 1 if is_first_only else None] = totals.pop(plane)
        return array

    def cube(self, images: dict[int, np.ndarray]) -> np.ndarray:
        return self.by_plane(images, self.sky.size)

    def normal(self, model: PixelFlux, stage: str) -> np.ndarray:
        """The dirty image of a model's visibilities."""
        return self.cube(self.sums(stage, normal=partial(quantities.normal, model=model)).pop("normal"))

    def residuals(self, model: PixelFlux, stage: str) -> Residuals:
        return self._images_and_fits(partial(quantities.residual, model=model), stage)

    def noise_variances(self, model: PixelFlux | None) -> Residuals:
        """With the variance of N in place of the images. The response must not be uniform."""
        return self._images_and_fits(partial(quantities.noise_variance, model=model), stage="noise")

    def _images_and_fits(self, quantity: Quantity, stage: str) -> Residuals:
        totals = self.sums(stage, residual=quantity).pop("residual")
        fits = {plane: total.fit for plane, total in totals.items()}
        return self.as_residuals({plane: totals.pop(plane).image for plane in list(totals)}, fits)

    def as_residuals(self, images: dict[int, np.ndarray], fits: dict[int, quantities.Fit]) -> Residuals:
        def gathered(name: str) -> np.ndarray:
            return self.by_plane({plane: attrgetter(name)(fit) for plane, fit in fits.items()})

        thermal = Thermal(
            variance=gathered("thermal.variance"),
            misfit=gathered("thermal.misfit"),
            confirmed=gathered("thermal.confirmed"),
        )
        return Residuals(images=self.cube(images), misfit=gathered("misfit"), thermal=thermal)
