"""What every solver is given, and what it returns. Its images are even ones; see `imaging/sensitivity.py`."""

from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.imaging.bound import BoundOperator, Residuals
from rascil_hvox.imaging.drawing import Drawing
from rascil_hvox.imaging.image_model import PixelFlux
from rascil_hvox.imaging.sensitivity import Sensitivity

from .interface import Psf
from .restoring import RestoringBeam


class FirstImages(NamedTuple):
    """What the first pass over the data gives."""

    dirty: Residuals
    psf_images: np.ndarray  # (frequency, polarisation, size), of a source at `psf_place`
    psf_place: np.ndarray  # (l, m, n): the sky's centre, unless the primary beam leaves that blank
    psf: Psf
    fitted_beams: list[RestoringBeam]  # for each frequency plane
    sensitivity: Sensitivity
    variance: np.ndarray  # (frequency, polarisation); see `quantities.variance`
    samples: np.ndarray  # likewise, how many have weight

    def residuals_of(self, operator: BoundOperator, model: PixelFlux, stage: str) -> Residuals:
        """Of a model in true flux."""
        residuals = operator.residuals(model, stage)
        self.sensitivity.even_out(residuals.images)
        return residuals

    def even_sigmas(self, variance: np.ndarray) -> np.ndarray:
        """The noise of each even image, from the variance that N would have if the response were 1."""
        weight = self.psf.sumwt * self.sensitivity.scale
        return np.sqrt(np.divide(variance, weight, out=np.zeros(weight.shape), where=weight > 0))


class Start(NamedTuple):
    model: np.ndarray | None  # (frequency, polarisation, size), true flux in Jy/pixel; None for an empty sky
    residuals: Residuals
    drawing: Drawing | None = None  # the same model, with a source list's round Gaussians kept apart


class Solution(NamedTuple):
    model: np.ndarray  # as in `Start`, and with the initial model
    residuals: Residuals  # Their thermal noise allows for what the model has taken up.
    components: Components | None = None  # the model as a list, if the solver makes one
    iterations: int = 0
    major_cycles: int = 0
    diverged: bool = False


class Solver(Protocol):
    def solve(self, operator: BoundOperator, first: FirstImages, start: Start) -> Solution:
        """It leaves the first images and the start as they are."""


class NoSolver:
    """Leaves the model as it starts, for a run that only restores it."""

    def solve(self, operator: BoundOperator, first: FirstImages, start: Start) -> Solution:
        model = np.zeros(first.dirty.images.shape) if start.model is None else start.model
        return Solution(model=model, residuals=start.residuals._replace(images=start.residuals.images.copy()))
