"""A sky's pixels, gathered into squares, on which a smooth image can be held."""

import numpy as np

from .sky import Sky

_BATCHES = 16  # In which the pixels' coordinates are made. Arbitrary: it bounds the temporary arrays.


class PixelSquares:
    """The middles of squares of `side` pixels, as the `Pixels` of a tree. They may be made from smaller squares.

    `side` is a power of two, which divides the faces of HEALPix evenly.
    """

    side: int
    areas: np.ndarray  # steradians

    def __init__(self, parts: "Sky | PixelSquares", side: int) -> None:
        self.side = side
        across = side // parts.side if isinstance(parts, PixelSquares) else side
        batches = np.array_split(np.flatnonzero(parts.visible()), _BATCHES)
        keys = [(y // across << 32) | x // across for x, y in map(parts.lattice, batches)]  # A row and a column.
        self._keys = np.unique(np.concatenate([np.unique(some) for some in keys]))
        self.areas = np.zeros(len(self._keys))
        moments = np.zeros((3, len(self._keys)))
        for batch, some in zip(batches, keys, strict=True):
            squares = np.searchsorted(self._keys, some)
            lmn = parts.lmn(batch)
            areas = parts.areas[batch] if isinstance(parts, PixelSquares) else parts.solid_angles(lmn)
            self.areas += np.bincount(squares, areas, minlength=len(self._keys))
            for moment, coordinate in zip(moments, lmn.T, strict=True):
                moment += np.bincount(squares, areas * coordinate, minlength=len(self._keys))
        self.middles = np.ascontiguousarray((moments / np.linalg.norm(moments, axis=0)).T)

    def visible(self) -> np.ndarray:
        return np.ones(len(self._keys), bool)

    def lattice(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._keys[pixels] & 0xFFFFFFFF, self._keys[pixels] >> 32

    def lmn(self, pixels: np.ndarray) -> np.ndarray:
        return self.middles[pixels]

    def solid_angles(self, lmn: np.ndarray) -> np.ndarray:
        """Their `areas` are applied to the values, since a direction does not tell which square it is."""
        return np.ones(len(lmn))
