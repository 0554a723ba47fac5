"""The pipeline's inputs, cut into parts that any process can load as Stokes samples."""

import logging
import os
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import combine, is_lone_hand, planes_from_products
from rascil_hvox.datamodels.visibility import VisibilityArrays, channel_widths, wavelengths
from rascil_hvox.io.atomic import PathLike
from rascil_hvox.io.hdf5 import is_hdf5, read_hdf5_visibilities
from rascil_hvox.io.visibilities.measurement_set.rows import FieldChoice, MeasurementSet
from rascil_hvox.io.visibilities.measurement_set.tables import open_table

log = logging.getLogger("rascil_hvox")
_READ_SAMPLES = 1 << 17  # Few enough that all correlations of them stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class Batch:
    """Usable samples of one frequency plane and one phase centre."""

    plane: int
    centre: tuple[float, float]
    uvw: np.ndarray  # (sample, 3), wavelengths
    vis: np.ndarray  # (polarisation, sample); 0 where the weight is
    weight: np.ndarray  # likewise


class Piece(NamedTuple):
    """Rows of any input, before their correlations are combined."""

    arrays: VisibilityArrays
    usable: np.ndarray  # per row


def stokes_matrix(planes: Sequence[str], correlations: tuple[str, ...]) -> np.ndarray:
    if tuple(planes) == ("I",) and is_lone_hand(correlations):
        return np.ones((1, 1), complex)
    return planes_from_products(planes, correlations, "IAU")


def _stokes(piece: Piece, planes: Sequence[str]) -> tuple[np.ndarray, np.ndarray, int]:
    """Values and weights as (polarisation, row, channel), and how many unflagged samples were not finite.

    As in WSClean, a Stokes parameter takes the smaller weight of its two correlations, and is dropped if either is.
    """
    data, matrix = piece.arrays, stokes_matrix(planes, piece.arrays.polarisation)
    values = np.empty((len(planes), *data.vis.shape[:2]), complex)
    weights = np.empty((len(planes), *data.vis.shape[:2]))
    spoilt, placed = np.zeros(data.vis.shape[:2], bool), np.isfinite(data.uvw).all(axis=1)[:, None]
    for value, weight, row in zip(values, weights, matrix, strict=True):
        first, last = np.flatnonzero(row)[[0, -1]]
        value[:], weight[:] = combine(row, data.vis), np.minimum(data.weight[..., first], data.weight[..., last])
        wanted = (data.flags[..., first] == 0) & (data.flags[..., last] == 0) & piece.usable[:, None] & ~(weight <= 0)
        finite = np.isfinite(value) & np.isfinite(weight) & placed
        spoilt |= wanted & ~finite
        value[~(wanted & finite)] = weight[~(wanted & finite)] = 0
    return values, weights, int(spoilt.sum())


class Part(ABC):
    @abstractmethod
    def pieces(self) -> Iterator[Piece]: ...

    def load(self, planes: Planes) -> tuple[list[Batch], int]:
        """The samples, and how many were dropped because they were unflagged but not finite."""
        found, spoilt = defaultdict(list), 0
        for piece in self.pieces():
            values, weights, count = _stokes(piece, planes.polarisation)
            assigned, spoilt = planes.assign(piece.arrays.frequency), spoilt + count
            uvw, usable = wavelengths(piece.arrays.uvw, piece.arrays.frequency), weights.any(axis=0)
            for plane in np.unique(assigned).tolist():
                keep = np.flatnonzero(usable & (assigned == plane))
                taken = (array.reshape(len(array), -1).take(keep, axis=1) for array in (values, weights))
                found[plane, piece.arrays.centre].append((uvw.take(keep, axis=0), *taken))
        batches = []
        for key in list(found):
            uvw, vis, weight = zip(*found.pop(key), strict=True)  # type: ignore[assignment]
            batches.append(
                Batch(*key, np.concatenate(uvw), np.concatenate(vis, axis=1), np.concatenate(weight, axis=1))
            )
        return [batch for batch in batches if len(batch.uvw)], spoilt


@dataclass(frozen=True, eq=False)
class MemoryPart(Part):
    piece: Piece

    def pieces(self) -> Iterator[Piece]:
        yield self.piece


@dataclass(frozen=True, eq=False)
class FilePart(Part):
    ms: MeasurementSet
    rows: range
    data_column: str
    weight_column: str | None

    def pieces(self) -> Iterator[Piece]:
        with open_table(self.ms.path) as table:
            for rows in self.ms.groups(table, self.rows, _READ_SAMPLES):
                arrays = rows.uvw(), rows.cube(self.data_column), rows.weights(self.weight_column), rows.flags()
                yield Piece(
                    VisibilityArrays(*arrays, rows.band.frequency, rows.band.correlations, rows.field.centre),
                    rows.is_cross(),
                )


class Input(ABC):
    """What is known of an input before its samples are read."""

    centres: list[tuple[float, float]]
    bands: list[tuple[np.ndarray, np.ndarray, tuple[str, ...]]]  # frequencies, channel widths, correlations
    dish_diameter: float | None

    @abstractmethod
    def parts(self, samples: int) -> list[Part]: ...

    def check(self, planes: Planes) -> None:
        for frequency, _, correlations in self.bands:
            planes.assign(frequency)
            stokes_matrix(planes.polarisation, correlations)
            if len(correlations) == 1 and correlations != planes.polarisation:
                warnings.warn(
                    f"the only correlation present is {correlations[0]}; it is taken for Stokes I", stacklevel=2
                )


class FileInput(Input):
    def __init__(self, path: PathLike, field: FieldChoice, data_column: str | None, weight_column: str | None) -> None:
        self.ms = ms = MeasurementSet(path, field)
        self.columns = ms.data_column(data_column, weight_column), weight_column
        self.centres, self.dish_diameter = [field.centre for field in ms.fields.values()], ms.dish_diameter()
        self.bands = [(band.frequency, band.width, band.correlations) for band in ms.bands.values()]
        fields = ", ".join(f"{k} ({field.name})" for k, field in ms.fields.items())
        log.info("%s: column %s, field %s, %s samples", ms.name, self.columns[0], fields, f"{ms.samples:,}")

    def parts(self, samples: int) -> list[Part]:
        return [FilePart(self.ms, rows, *self.columns) for rows in self.ms.ranges(samples)]


class MemoryInput(Input):
    def __init__(self, vis: xr.Dataset) -> None:
        self.arrays = arrays = VisibilityArrays.of(vis)
        self.centres, self.bands = [arrays.centre], [(arrays.frequency, channel_widths(vis), arrays.polarisation)]
        configuration = vis.attrs.get("configuration")
        self.dish_diameter = (
            float(np.median(configuration["diameter"]))
            if configuration is not None and "diameter" in configuration
            else None
        )

    def parts(self, samples: int) -> list[Part]:
        data, step = self.arrays, max(samples // len(self.arrays.frequency), 1)
        cuts = (slice(at, at + step) for at in range(0, len(data.uvw), step))
        pieces = (
            replace(data, uvw=data.uvw[k], vis=data.vis[k], weight=data.weight[k], flags=data.flags[k]) for k in cuts
        )
        return [
            MemoryPart(Piece(piece, np.asarray(piece.uvw.any(axis=1)))) for piece in pieces
        ]  # Autocorrelations have no baseline.


def open_inputs(
    sources: Any, field: FieldChoice = None, data_column: str | None = None, weight_column: str | None = None
) -> list[Input]:
    """From one or a list of: Visibility Datasets, paths of MeasurementSets, paths of RASCIL's HDF5 files."""
    inputs: list[Input] = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if isinstance(source, Input):
            inputs.append(source)
        elif not isinstance(source, str | os.PathLike):
            inputs.append(MemoryInput(source))
        elif is_hdf5(source):
            inputs += map(MemoryInput, read_hdf5_visibilities(source))
        else:
            inputs.append(FileInput(source, field, data_column, weight_column))
    paths = [os.path.realpath(source.ms.path) for source in inputs if isinstance(source, FileInput)]
    if len(set(paths)) < len(paths):
        raise ValueError(f"{max(paths, key=paths.count)} is given twice")
    if not inputs:
        raise ValueError("there are no inputs to image")
    return inputs
