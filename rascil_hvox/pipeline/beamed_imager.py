"""Images all the data through a primary beam. Its images are those that CLEAN sees, whose noise is even."""

from dataclasses import replace

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.deconvolution.coverage import Coverage, choose_nodes
from rascil_hvox.deconvolution.major import Residuals
from rascil_hvox.imaging.beams.operator import BeamedOperator
from rascil_hvox.imaging.beams.view import View
from rascil_hvox.imaging.runners import Runner
from rascil_hvox.imaging.sensitivity import Sensitivity, is_seen
from rascil_hvox.progress import StageProgress, stage_of

from . import beamed_passes
from .imager import FirstImages, Imager
from .passes import Sketching
from .settings import Settings
from .sums import ByPlane

NOTHING_SEEN = "no pixel of the image is ever inside the primary beam and above the horizon"


class BeamedImager(Imager):
    _density_pass = staticmethod(beamed_passes.density_pass)
    _residual_pass = staticmethod(beamed_passes.residual_pass)

    def __init__(
        self, operator: BeamedOperator, runner: Runner, settings: Settings, progress: StageProgress | None
    ) -> None:
        super().__init__(operator.plain, runner, settings.weighting, progress)
        self._beam = operator.beam
        self._beam_cut = settings.beam_cut
        self._sums = np.zeros(0)  # S, the sum of the weights times the beam squared; `first_images` fills it

    def _coverage(self, views: dict[int, View]) -> Coverage:
        sky = self._operator.sky
        nodes = choose_nodes(sky, np.logical_or.reduce(is_seen(self._sums, self._beam_cut), axis=(0, 1)))
        directions = sky.icrs_vectors[nodes]
        return Coverage(
            nodes=sky.lmn(nodes),
            sensitivity=self._sums[..., nodes],
            power=lambda tag: self._beam.power_at(views[tag], directions),
        )

    def first_images(self, sketching: Sketching) -> FirstImages:
        self._weights = self._imaging_weights()
        progress = stage_of(self._progress, "imaging")
        sums = self._runner.reduce(beamed_passes.first_pass, self._weights, sketching, progress=progress)
        looks = ByPlane({plane: beamed.look for plane, beamed in sums.planes.items()}, not_finite=sums.not_finite)
        self._take_weights(looks)
        self._sums = self._cube({plane: beamed.sensitivity for plane, beamed in sums.planes.items()})
        if not self._sums.any():
            raise ValueError(NOTHING_SEEN)
        self._sensitivity = Sensitivity.of(self._sums, self.sumwt, joined=self._weighting.join_channels)
        first = self._first_images(looks)
        views = {tag: view for beamed in sums.planes.values() for tag, view in beamed.views.items()}
        return first._replace(psf=replace(first.psf, coverage=self._coverage(views)), sensitivity=self._sensitivity)

    def residuals(self, components: Components, cycle: int) -> Residuals:
        return super().residuals(self._sensitivity.in_true_flux(components), cycle)

    def _normalise(self, cube: np.ndarray) -> None:
        self._sensitivity.even_out(cube)
