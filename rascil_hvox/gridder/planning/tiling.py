"""What the planner asks of a way to cut the sky into chunks."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from rascil_hvox.gridder.blocks import Block, Samples
from rascil_hvox.gridder.runs import Runs

from .cost import Demand, Estimate
from .shells import Shell


class Tiling(Protocol):
    @property
    def sizes(self) -> np.ndarray:
        """Visible pixels in each chunk."""

    def demands(self, shell: Shell) -> list[Demand]:
        """The chunks' facets, once for each way to lay them out."""

    def exact(self) -> "Tiling":
        """This tiling, measured on every pixel if it was estimated from a few."""

    def pixels(self, chunk: int) -> Runs:
        """A chunk's visible pixels."""

    def blocks(
        self, chunks: np.ndarray, shell: Shell, way: int, cost: Estimate, parts: list[Samples]
    ) -> Iterator[Block]:
        """Tuned blocks for these chunks, laid out as `demands(shell)[way]`."""


class Family(Protocol):
    def tiling(self, level: int) -> Tiling | None:
        """Finer with each level, until None."""
