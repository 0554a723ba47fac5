"""What every format of visibilities offers: a description, and parts that any process can read as chunks."""

from collections.abc import Iterator, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.provenance import Provenance


class Part(Protocol):
    """Some of an input's rows. It holds nothing open, so it can be sent to a worker."""

    def rows_of_bands(self) -> dict[Band, int]:
        """How many rows its chunks have in each band, so that their samples can be given one array."""

    def chunks(self) -> Iterator[Chunk]: ...


@runtime_checkable
class Input(Protocol):
    """What is known of an input before its samples are read."""

    phase_centres: list[Direction]
    bands: list[Band]
    dish_diameter: float | None  # metres
    provenance: Provenance
    has_baselines: bool  # False if it holds only autocorrelations

    @property
    def unit_exposure(self) -> float:
        """The seconds that a weight of 1 stands for, where weights count integrations; otherwise infinite."""

    def times(self) -> np.ndarray:
        """The distinct ones, rising."""

    def between(self, first: float, last: float) -> "Input":
        """The rows from one of its times to another, both included."""

    def parts(self, samples: int) -> Sequence[Part]:
        """All the rows, in parts of about this many samples. A sample is one channel of one row."""
