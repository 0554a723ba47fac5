"""The thermal noise of a run: its report, chi-squared, and the variance of each pixel."""

from dataclasses import dataclass

import numpy as np

from rascil_hvox.deconvolution.interface import Group
from rascil_hvox.deconvolution.noise import RobustSigma
from rascil_hvox.deconvolution.solver import FirstImages, Solution
from rascil_hvox.imaging.bound import BoundOperator, Residuals
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.imaging.ratios import ratio
from rascil_hvox.imaging.thermal import Thermal
from rascil_hvox.messages import log, span_of, warn

_POOR_FIT = 2.0  # A reduced chi-squared above this draws a warning from least squares. Arbitrary.


@dataclass(frozen=True, eq=False)
class MeasuredNoise:
    """Arrays are (frequency, polarisation)."""

    first: FirstImages
    left: Residuals  # by the final model; the dirty images if there is none
    thermal: Thermal

    @staticmethod
    def of(first: FirstImages, solution: Solution | None) -> "MeasuredNoise":
        left = solution.residuals if solution else first.dirty
        assert first.dirty.thermal is not None and left.thermal is not None
        return MeasuredNoise(first, left, thermal=left.thermal.or_lower(first.dirty.thermal))

    @property
    def chi_squared(self) -> np.ndarray:
        """Reduced; NaN in a plane with no data or no noise."""
        return np.where(self.thermal.misfit > 0, ratio(self.left.misfit, self.thermal.misfit), np.nan)

    def _sigmas(self) -> np.ndarray:
        return self.first.even_sigmas(self.thermal.variance)

    def _residual_sigmas(self) -> str:
        sigma = RobustSigma(self.first.psf.sky)
        groups = Group.all_of(self.first.psf, joined=True)
        return span_of([each for group in groups for each in sigma.of_planes(group, self.left.images, evenness=None)])

    def report(self, is_saved: bool) -> None:
        has_data = self.first.psf.sumwt > 0
        is_doubtful = not self.thermal.is_confirmed[has_data].all()
        log.info(
            "thermal noise%s: %s%s Jy/beam%s",
            "" if self.first.sensitivity.relative is None else " where the beam is most sensitive",
            "at most " if is_doubtful else "",
            span_of(self._sigmas()[has_data]),
            "" if self.left is self.first.dirty else f"; the residual has a sigma of {self._residual_sigmas()}",
        )
        if is_saved and is_doubtful:
            warn(
                "the noise map is an upper limit, since too few samples are near enough to tell the noise from any sky "
                'that is left in them: it is right if subtract=, niter= or solver="least-squares" has taken it out'
            )

    def report_fit(self) -> None:
        is_measured = self.thermal.misfit > 0
        if not is_measured.any():
            return
        chi_squared = self.chi_squared[is_measured]
        if self.thermal.is_confirmed[is_measured].all():
            log.info("reduced chi-squared %s", span_of(chi_squared, digits=4))
        else:
            log.info(
                "reduced chi-squared at least %s, since the noise is an upper limit", span_of(chi_squared, digits=4)
            )
        if chi_squared.max() > _POOR_FIT:
            warn(
                f"the model leaves {chi_squared.max():.3g} times the noise's power in the data. Look at the residual: "
                "the beam or the calibration may be wrong, some sky outside the image, the pixels too coarse, "
                "epsilon= too large or the run too short"
            )

    def variances(self, operator: BoundOperator, solution: Solution | None) -> np.ndarray:
        """Of N, shaped like the sensitivity. Through a beam it takes a pass, since the noise may change with time."""
        variance = self.thermal.variance[..., None]
        if self.first.sensitivity.relative is None:
            return variance
        model = None if solution is None else PixelFlux(solution.model)
        measured = operator.noise_variances(model)
        assert measured.thermal is not None
        return measured.images * ratio(self.thermal.variance, measured.thermal.variance)[..., None]
