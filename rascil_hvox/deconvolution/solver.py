"""What every solver is given, and what it returns. Its images are even ones; see `imaging/sensitivity.py`."""

from typing import NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.imaging.bound import BoundOperator, Residuals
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


class Solution(NamedTuple):
    model: np.ndarray  # (frequency, polarisation, size), true flux in Jy/pixel
    residual: np.ndarray  # likewise, even
    components: Components | None  # the model as a list, if the solver makes one
    iterations: int
    major_cycles: int
    diverged: bool


class Solver(Protocol):
    def solve(self, operator: BoundOperator, first: FirstImages) -> Solution:
        """It leaves the first images as they are."""
