"""The warning of a model that is predicted with no horizon, and has flux below it."""

import numpy as np

from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.messages import warn

from .beams.heights import WELL_BELOW, heights_of
from .beams.horizon import ground_fault
from .flux_probes import drawn_by_flux, pixel_probes
from .image_model import ImageModel
from .operator import Model
from .source_model import SourceModel

_PROBES = 8192  # Arbitrary.
_NEGLIGIBLE = 1e-3  # Of a model's flux. Arbitrary.


def _probes(model: Model, frequency: float) -> np.ndarray:
    """ICRS vectors that each stand for an equal share of the model's absolute flux."""
    if isinstance(model, SourceModel):
        sources = model.directions
        flux = abs(sources.spectra(np.array([frequency]))).sum(axis=(0, 2))
        return sources.icrs_vectors[drawn_by_flux(flux, _PROBES)]
    assert isinstance(model, ImageModel)
    sky = model.directions
    return rotate(pixel_probes(sky, model.flux, _PROBES), sky.basis)


class HorizonWatch:
    """Follows one model through the rows that it is predicted for. A source list is weighed at `frequency`."""

    def __init__(self, name: str, model: Model, frequency: float) -> None:
        self._name = name
        self._probes = _probes(model, frequency)

    def share_below(self, sampling: Sampling) -> float:
        """The most, of its flux, in these rows; 0 if their times or antennas cannot place the horizon."""
        below = max((np.count_nonzero(each < WELL_BELOW) for each in heights_of(self._probes, sampling)), default=0)
        return 0.0 if not below or ground_fault(sampling) else below / _PROBES

    def report(self, share_below: float) -> None:
        if share_below > _NEGLIGIBLE:
            warn(
                f"up to {share_below:.1%} of the flux of {self._name} is below the horizon, and is predicted "
                'all the same: to leave it out, pass min_elevation="0deg", or primary_beam='
            )
