"""The models that the user brings to imaging: those to subtract, and the one that a solver starts from."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import products_from_planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.imaging.conventions import feed_signs
from rascil_hvox.imaging.drawing import Canvas, Drawing, draw
from rascil_hvox.imaging.image_model import ImageModel
from rascil_hvox.imaging.operator import Model, NamedModel, Operator
from rascil_hvox.imaging.runners import CHUNK_SAMPLES, parts_of
from rascil_hvox.imaging.source_model import SourceModel
from rascil_hvox.io.images.fits_common import UnstatedFrameError
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import log, warn
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.solving import ModelOptions

from .models import GivenModel, listed, naming, read_models


class Placed(NamedTuple):
    """The given models, made ready for some data and an image."""

    subtracted: tuple[NamedModel, ...]
    initial: Drawing | None


def _checked(
    models: list[GivenModel], opened: list[Input], sky: Sky, operator: Operator
) -> Iterator[tuple[str, ImageModel | SourceModel]]:
    """Each that has flux, after its name."""
    bands = [band for each in opened for band in each.bands]
    specsys = Provenance.common([each.provenance for each in opened]).specsys
    for given in models:
        model = given.checked(bands, sky.centre, specsys)
        with naming(given.name):
            for band in bands:
                operator.check_predictable(model, band)
        if model.has_flux.any():
            yield given.name, model
        else:
            warn(f"{given.name} has no flux")


def _canvas(model: Model, opened: list[Input], sky: Sky, planes: Planes, operator: Operator) -> Canvas:
    from_stokes = products_from_planes(planes.polarisation, model.polarisation, operator.convention.stokes).real
    if not {"XX", "YY"}.isdisjoint(planes.polarisation):  # What they see of Q depends on how the feeds lie.
        chunks = (chunk for part in parts_of(opened, CHUNK_SAMPLES) for chunk in part.chunks())
        is_seen = model.has_flux & from_stokes.any(axis=0)
        names = np.array(model.polarisation)[is_seen].tolist()
        from_stokes[:, is_seen] *= feed_signs(names, next(chunks), operator.convention)
    channels = np.concatenate([band.frequency for each in opened for band in each.bands])
    return Canvas(sky=sky, planes=planes, channels=channels, from_stokes=from_stokes)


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
        subtracted = [NamedModel(*each) for each in _checked(self.subtracted, opened, sky, operator)]
        initial = None
        for name, model in _checked(self.initial, opened, sky, operator):
            inside, outside = draw(model, _canvas(model, opened, sky, planes, operator))
            initial = inside if initial is None else initial + inside
            subtracted += [NamedModel(name, part) for part in outside]
            if outside and inside.has_flux:
                log.info("what %s has outside the image is subtracted from the data, and not restored", name)
            elif outside:
                warn(f"{name} lies wholly outside the image, so it is subtracted from the data, and not restored")
        for name, part in subtracted:
            with naming(name):
                operator.check_polarisations(part)
        return Placed(subtracted=tuple(subtracted), initial=initial)
