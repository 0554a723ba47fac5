"""The models that the user brings to imaging: those to subtract, and the one that a solver starts from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.imaging.drawing import draw
from rascil_hvox.imaging.image_model import ImageModel
from rascil_hvox.imaging.operator import NamedModel, Operator
from rascil_hvox.imaging.source_model import SourceModel
from rascil_hvox.io.images.fits_common import UnstatedFrameError
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import log
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.solving import ModelOptions

from .models import GivenModel, listed, read_models


class Placed(NamedTuple):
    """The given models, made ready for some data and an image."""

    subtracted: tuple[NamedModel, ...]
    initial: np.ndarray | None  # (frequency, polarisation, size), Jy


def _checked(given: GivenModel, opened: list[Input], sky: Sky, operator: Operator) -> ImageModel | SourceModel:
    bands = [band for each in opened for band in each.bands]
    model = given.checked(bands, sky.centre, Provenance.common([each.provenance for each in opened]).specsys)
    try:
        for band in bands:
            operator.check_predictable(model, band)
    except ValueError as error:
        raise ValueError(f"cannot predict {given.name}: {error}") from None
    return model


@dataclass(frozen=True)
class GivenModels:
    subtracted: list[GivenModel]
    initial: list[GivenModel]  # They add.

    @staticmethod
    def read(options: ModelOptions, instrument: InstrumentOptions) -> "GivenModels":
        subtracted = [] if options.subtract is None else listed(options.subtract)
        initial = [] if options.initial_model is None else listed(options.initial_model)
        if not (subtracted or initial):
            return GivenModels([], [])
        try:
            given = read_models(subtracted + initial, options, options.model_frame, frame_keyword="model_frame")
        except UnstatedFrameError:
            raise ValueError(
                'a HEALPix model states no sky frame: pass model_frame= with "icrs" or "galactic"'
            ) from None
        for each in given:
            each.warn_of_missing_beam(instrument)
        return GivenModels(subtracted=given[: len(subtracted)], initial=given[len(subtracted) :])

    def placed(self, opened: list[Input], sky: Sky, planes: Planes, operator: Operator) -> Placed:
        subtracted = [NamedModel(given.name, _checked(given, opened, sky, operator)) for given in self.subtracted]
        initial = None
        for given in self.initial:
            drawing = draw(_checked(given, opened, sky, operator), sky, planes)
            initial = drawing.flux if initial is None else initial + drawing.flux
            if drawing.outside is not None:
                log.info("what %s has outside the image is subtracted from the data, and not restored", given.name)
                subtracted.append(NamedModel(given.name, drawing.outside))
        return Placed(subtracted=tuple(subtracted), initial=initial)
