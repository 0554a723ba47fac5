"""What every storage manager is told of a column, and what it offers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

Shape = tuple[int, ...]


class ColumnLayout(NamedTuple):
    place: int  # among its manager's columns
    dtype: np.dtype  # as stored
    direct_shape: Shape | None  # () for a scalar; None for an array whose shape is stored with its cells


class ManagerLayout(NamedTuple):
    path: str  # of its first file. The names of its others begin with this.
    nrows: int
    byte_order: str
    dtypes: list[np.dtype | None]  # of its columns; None for a type that is not read here
    header: bytes  # what table.dat holds for it
    spec: dict[str, Any]  # as casacore reports it


@dataclass(eq=False)
class WantedRows:
    """Rows that one thread reads several columns of."""

    numbers: np.ndarray  # rising, and not empty
    kept: dict[object, Any] = field(default_factory=dict)  # what one column has read that others need too

    @property
    def is_unbroken(self) -> bool:
        return bool(self.numbers[-1] - self.numbers[0] == len(self.numbers) - 1)


class StorageManager(Protocol):
    def cells(self, column: ColumnLayout, rows: WantedRows, shape: Shape, channels: slice) -> np.ndarray:
        """(row, *shape), as stored. Every cell must have that shape. A cell of two axes is cut to `channels`."""

    def is_empty(self, column: ColumnLayout, rows: WantedRows) -> bool:
        """Whether none of these cells has been given a value."""


def in_channels(cells: np.ndarray, channels: slice) -> np.ndarray:
    return cells[:, channels] if cells.ndim == 3 else cells
