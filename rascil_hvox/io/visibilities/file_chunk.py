"""A chunk that is still in its file, so that it can be passed on, and read by the thread that will use it."""

from typing import Any

import numpy as np

from rascil_hvox.datamodels.chunk import Chunk, Sampling

from .selection import RowGroup


class FileChunk(Chunk):
    """An array that is asked for is read there and then, and kept. `read` keeps nothing."""

    _group: RowGroup | None = None  # None once the values are kept

    @classmethod
    def of(cls, group: RowGroup) -> "FileChunk":
        chunk = cls.__new__(cls)
        vars(chunk).update(group.description(), _group=group)
        return chunk

    def __getattr__(self, name: str) -> Any:
        group = self._group
        if group is None or name not in Chunk.__dataclass_fields__:
            raise AttributeError(name)
        # Whoever asks may hold the chunk for long, and so it must not hold a page of other rows and channels.
        if name in Sampling.__dataclass_fields__ and not group.page.holds_values:
            vars(self).update(vars(group.sampling()))
        else:
            vars(self).update(vars(group.chunk()), _group=None)
        return vars(self)[name]

    @property
    def shape(self) -> tuple[int, int, int]:
        rows = len(self.uvw if self._group is None else self._group.places)
        return rows, len(self.band.frequency), len(self.band.correlations)

    def fetch(self) -> None:
        if self._group is not None and self._group.page.fetch:
            self._group.page.fetch()

    def read(self, rows: slice | np.ndarray = slice(None)) -> Chunk:
        if self._group is None:
            return super().rows(rows)
        return self._group.rows(rows).chunk()

    def in_channels(self, selection: slice | np.ndarray) -> Sampling:
        if self._group is None or "uvw" in vars(self):
            return super().in_channels(selection)
        return self._group.sampling().in_channels(selection)

    def rows(self, selection: slice | np.ndarray) -> Any:
        """Rows that follow each other stay in the file. To pick others from it would read it many times over."""
        chosen = np.arange(len(self.uvw))[selection]
        if self._group is None or (np.diff(chosen) != 1).any():
            self.data  # noqa: B018
            return super().rows(selection)
        some = FileChunk.of(self._group.rows(chosen))
        vars(some).update(vars(self.in_channels(slice(None)).rows(selection)), band=self.band)
        return some
