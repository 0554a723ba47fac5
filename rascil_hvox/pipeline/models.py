"""A MODEL: an image or a source list, or several that add. It is read first, and then checked against the data."""

from __future__ import annotations

import gzip
import math
import os
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.datamodels.units import brightness_unit, standard_unit
from rascil_hvox.deferred import xr
from rascil_hvox.imaging.beams.beam import elevation_of
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.image_model import ImageModel, checked_model, warn_of_spectral_frames
from rascil_hvox.imaging.source_model import SourceModel
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import is_hdf5
from rascil_hvox.io.images.fits_common import open_fits
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.images.healpix_fits import find_healpix_table
from rascil_hvox.io.source_lists.beam_comment import read_beam_comment
from rascil_hvox.io.source_lists.reading import is_source_list, read_source_list
from rascil_hvox.io.source_lists.table import has_format_line
from rascil_hvox.messages import warn
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.predicting import ModelReading

Models: TypeAlias = "xr.Dataset | PathLike | Sequence[xr.Dataset | PathLike]"

_FITS = b"SIMPLE"
_GZIP = b"\x1f\x8b"
_ARCHIVES = (b"BZh", b"PK\x03\x04", b"\xfd7zXZ", b"\x1f\x9d")  # Others that astropy opens: bzip2, zip, xz and compress.
_WSCLEAN_TRUE_FLUX = ("-model-pb.fits", "-sources-pb.txt")  # WSClean says so only in the name.
_HORIZON_ALONE = "above "  # So starts the label of a model that was made with min_elevation= and no beam.


def beam_label(instrument: InstrumentOptions) -> str | None:
    """What an image that is made through this instrument records of it, so that it is not predicted without."""
    words = []
    if callable(instrument.primary_beam):
        words.append("a function")
    elif instrument.primary_beam is not None:
        words.append(os.fspath(instrument.primary_beam))
    if instrument.min_elevation is not None:
        words.append(f"{_HORIZON_ALONE}{math.degrees(elevation_of(instrument.min_elevation)):.4g}deg")
    return ", ".join(words) or None


@contextmanager
def naming(name: str) -> Iterator[None]:
    """A refusal that is raised within it says which model is at fault."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot predict {name}: {error}") from None


@dataclass(frozen=True, eq=False)
class GivenModel:
    """One image or source list, as it was read."""

    name: str  # for messages
    content: xr.Dataset | SourceList
    primary_beam: str | None  # What a model in true flux was made through: "airy", "cos:2, above 5deg", "above 5deg".

    def checked(self, bands: Collection[Band], centre: Direction, specsys: str | None) -> ImageModel | SourceModel:
        """For data with these bands, about this phase centre, whose frequencies are in this frame."""
        if isinstance(self.content, SourceList):
            return SourceModel(self.content)
        correlations = [band.correlations for band in bands]
        with naming(self.name):
            model = checked_model(self.content, sky_of(self.content, centre), correlations, WSCLEAN, strict=True)
        warn_of_spectral_frames(Planes.of(self.content), self.content.attrs.get("specsys"), specsys)
        return model

    def warn_of_missing_beam(self, instrument: InstrumentOptions) -> None:
        if not self.primary_beam or instrument.primary_beam is not None:
            return
        if not self.primary_beam.startswith(_HORIZON_ALONE):
            warn(
                f"{self.name} is in true flux, having been made through a primary beam ({self.primary_beam}). Without "
                "that beam its visibilities are too bright: pass primary_beam="
            )
        elif instrument.min_elevation is None:
            warn(
                f"{self.name} was made from the sky {self.primary_beam}, and is predicted at every elevation: pass "
                "min_elevation="
            )


def _may_be_image(path: PathLike) -> bool:
    """By its first bytes."""
    with open(path, "rb") as file:
        head = file.read(len(_FITS))
    if head.startswith(_GZIP):
        try:
            with gzip.open(path) as unpacked:
                head = unpacked.read(len(_FITS))
        except (OSError, EOFError, zlib.error):
            return True  # The reader of images says that it is damaged.
    return head.startswith((_FITS, *_ARCHIVES)) or is_hdf5(path)


def _is_catalogue(path: PathLike) -> bool:
    """Whether it is a FITS file with no image and no HEALPix map."""
    if is_hdf5(path):
        return False
    with open_fits(path) as hdus:
        return find_healpix_table(hdus) is None and not any(hdu.is_image and hdu.header.get("NAXIS") for hdu in hdus)


def _content(path: PathLike, options: ModelReading, frame: str | None) -> xr.Dataset | SourceList:
    name = os.fspath(path)
    if not os.path.exists(name):
        raise FileNotFoundError(f"there is no file {name}")
    if os.path.isfile(name) and _may_be_image(name):
        try:
            return read_image(path, frame=frame, columns=options.model_column)
        except ValueError:
            if not _is_catalogue(name):
                raise
    elif is_source_list(name):
        try:
            return read_source_list(path)
        except ValueError:
            if has_format_line(name):  # Otherwise only its suffix said so.
                raise
    raise ValueError(
        f"cannot read {name}: this is not a source list or a FITS image. A source list is plain text, as WSClean and "
        "DP3 write it, with a line like 'Format = Name, Type, Ra, Dec, I'"
    )


def _with_unit(image: xr.Dataset, unit: str) -> xr.Dataset:
    relabelled = xr.Dataset.copy(image, deep=False)
    relabelled.attrs = image.attrs | {"unit": unit}
    return relabelled


def _warn_of_overruled_unit(name: str, image: xr.Dataset, unit: str) -> None:
    """Among several images, `unit` was probably meant for another."""
    stated = standard_unit(image.attrs.get("unit"))
    if stated not in (None, unit) and brightness_unit(str(stated)) != (unit, 1):
        warn(f"{name} is in {stated}, and is taken to be in {unit}, since model_unit= applies to every image")


def _given(item: xr.Dataset | PathLike, place: str, options: ModelReading, frame: str | None) -> GivenModel:
    """`place` names a model that has no path."""
    if isinstance(item, xr.Dataset):
        return GivenModel(place, item, primary_beam=item.attrs.get("primary_beam"))
    if not isinstance(item, str | os.PathLike):
        raise TypeError(f"{place} must be an image, or the path of one or of a source list, not {type(item).__name__}")
    name = os.fspath(item)
    content = _content(item, options, frame)
    label = read_beam_comment(item) if isinstance(content, SourceList) else content.attrs.get("primary_beam")
    if not label and name.endswith(_WSCLEAN_TRUE_FLUX):
        label = "WSClean's, to judge by the name"
    return GivenModel(name, content, primary_beam=label)


def listed(models: Models) -> list[xr.Dataset | PathLike]:
    return list(models) if isinstance(models, Sequence) and not isinstance(models, str | bytes) else [models]


def read_models(
    items: list[xr.Dataset | PathLike], options: ModelReading, frame: str | None, *, frame_keyword: str
) -> list[GivenModel]:
    """The options and the frame apply to every image among them. Messages call the frame by its keyword."""
    if not items:
        raise ValueError("the list of models is empty")
    places = [f"model {k} of the list" for k in range(len(items))] if len(items) > 1 else ["the model"]
    given = [_given(item, place, options, frame) for item, place in zip(items, places, strict=True)]
    images = {k: each.content for k, each in enumerate(given) if isinstance(each.content, xr.Dataset)}
    has_file_options = options.model_column is not None or frame is not None
    if not images and (has_file_options or options.model_unit):
        raise ValueError(
            f"model_unit=, model_column= and {frame_keyword}= are for an image, and the model is a source list"
        )
    if has_file_options and all(isinstance(items[k], xr.Dataset) for k in images):
        raise ValueError(f"model_column= and {frame_keyword}= are for a model that is given as a path")
    if options.model_unit is not None:
        for k, image in images.items():
            if len(images) > 1:
                _warn_of_overruled_unit(given[k].name, image, options.model_unit)
            given[k] = replace(given[k], content=_with_unit(image, options.model_unit))
    return given
