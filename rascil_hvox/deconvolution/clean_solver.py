"""CLEAN as a solver: minor cycles on the sketch of the PSF, and major cycles through the operator."""

from dataclasses import dataclass

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.imaging.bound import BoundOperator, Residuals
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.imaging.sensitivity import is_seen
from rascil_hvox.messages import log, warn
from rascil_hvox.options.clean import CleanOptions

from .clean import Clean
from .major import MajorCycles
from .solver import FirstImages, Solution

# A grating lobe is where the PSF is above the first share of its peak, and the fitted beam under the second. Arbitrary.
_GRATING_LOBE = 0.8
_OUTSIDE_MAIN_LOBE = 0.01


def _warn_of_grating_lobes(first: FirstImages, mask: np.ndarray) -> None:
    channel, pol = min(first.psf.sketches)
    lobes = np.flatnonzero((first.psf_images[channel, pol] > _GRATING_LOBE) & mask[channel, pol])
    main_lobe = first.fitted_beams[channel].response(first.psf.sky.lmn(lobes) - [0, 0, 1])
    if (main_lobe < _OUTSIDE_MAIN_LOBE).any():
        warn(
            f"the PSF has sidelobes above {_GRATING_LOBE:.0%} of its peak, so CLEAN may have put sources on them: "
            "pass a mask"
        )


@dataclass(frozen=True, eq=False)
class CleanSolver:
    options: CleanOptions
    mask: np.ndarray  # (frequency, polarisation, size): True where components may lie
    beam_cut: float

    def solve(self, operator: BoundOperator, first: FirstImages) -> Solution:
        sensitivity = first.sensitivity
        gridding = operator.operator.gridding
        mask = self.mask
        if sensitivity.relative is not None:
            mask = mask & is_seen(sensitivity.relative**2, self.beam_cut)
            log.info("CLEAN reports flux times the relative sensitivity; the files will hold true flux")

        def residuals_of(components: Components, cycle: int) -> Residuals:
            model = PixelFlux.of(sensitivity.true_components(components), operator.sky)
            residuals = operator.residuals(model, stage=f"major cycle {cycle}")
            sensitivity.even_out(residuals.images)
            return residuals

        cycles = MajorCycles(
            clean=Clean(first.psf, operator.planes.polarisation, self.options, gridding),
            sky=operator.sky,
            planes=operator.planes,
            mask=mask,
            epsilon=gridding.epsilon,
            dirty=first.dirty,
        )
        cycles.run(residuals_of)
        _warn_of_grating_lobes(first, mask)
        components = sensitivity.true_components(cycles.model)
        return Solution(
            model=components.image(operator.sky),
            # Without a major cycle the residual is still the dirty image's own array.
            residual=cycles.residual if cycles.cycles else cycles.residual.copy(),
            components=components,
            iterations=cycles.iterations,
            major_cycles=cycles.cycles,
            diverged=cycles.diverged,
        )
