"""Selections of samples or pixels, held as runs of consecutive indices so that they cost little memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.simd import cast, fma, if_less, item, lanes, load, store, total, zeros

TINY = 1e-18  # Scaled values below this are dropped: they are lost in rounding, and as denormals they are slow.
_DOUBLES = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Runs:
    starts: np.ndarray  # the first index of each run
    offsets: np.ndarray  # how many indices come before each run, then their total

    @staticmethod
    def of(starts: np.ndarray | Sequence[int], lengths: np.ndarray | Sequence[int]) -> "Runs":
        offsets = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, out=offsets[1:])
        return Runs(np.array(starts, np.int64), offsets)

    @staticmethod
    def whole(size: int) -> "Runs":
        return Runs.of([0], [size])

    @staticmethod
    def from_indices(indices: np.ndarray) -> "Runs":
        first = np.flatnonzero(np.diff(indices, prepend=-2) != 1)
        return Runs(indices[first].astype(np.int64), np.append(first, len(indices)))

    @staticmethod
    def join(parts: Sequence["Runs"]) -> "Runs":
        return Runs.of(np.concatenate([p.starts for p in parts]), np.concatenate([np.diff(p.offsets) for p in parts]))

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.offsets.nbytes

    def indices(self) -> np.ndarray:
        return np.repeat(self.starts - self.offsets[:-1], np.diff(self.offsets)) + np.arange(self.size)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """`indices()[positions]`."""
        run = np.searchsorted(self.offsets, positions, "right") - 1
        return self.starts[run] + positions - self.offsets[run]

    def among(self, indices: np.ndarray, batch: int) -> "Runs":
        """Those of some sorted indices that this selection, itself sorted, holds."""
        parts = []
        stops = self.starts + np.diff(self.offsets)
        for some in (indices[at : at + batch] for at in range(0, len(indices), batch)):
            run = np.searchsorted(self.starts, some, "right") - 1
            parts.append(Runs.from_indices(some[(run >= 0) & (some < stops[run])]))
        return Runs.join(parts)

    def section(self, start: int, stop: int) -> "Runs":
        """The selection of `indices()[start:stop]`."""
        if start == 0 and stop >= self.size:
            return self
        stop = min(stop, self.size)
        first = self.offsets.searchsorted(start, "right") - 1
        last = self.offsets.searchsorted(stop)
        starts = self.starts[first:last].copy()
        starts[0] += start - self.offsets[first]
        offsets = self.offsets[first : last + 1] - start
        offsets[0] = 0
        offsets[-1] = stop - start
        return Runs(starts, offsets)

    def sections(self, length: int) -> Iterator["Runs"]:
        return (self.section(start, start + length) for start in range(0, self.size, length))

    def take(self, array: np.ndarray, scale: float, out: np.ndarray) -> None:
        """out = scale * array[indices], for a flat array."""
        _take(read_only(array), self.starts, self.offsets, scale, out)

    def add(self, values: np.ndarray, scale: float, array: np.ndarray) -> None:
        """array[indices] += scale * values; the reverse of `take`."""
        _add(values, self.starts, self.offsets, scale, array)

    def survey(self, array: np.ndarray, scale: float = 1.0) -> tuple[float, int]:
        """The sum of (scale * array[indices])^2, and how many of those values are not zero."""
        energy, count = _survey(read_only(array), self.starts, self.offsets, scale)
        return energy, int(count)

    def nonzero(self, array: np.ndarray, count: int) -> np.ndarray:
        """The `count` selected indices at which a real array is not zero."""
        out = np.empty(count, np.int64)
        _nonzero(read_only(array), self.starts, self.offsets, out)
        return out


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that kernels see as one type, whether or not the user's array is writable."""
    view = array.view()
    view.flags.writeable = False
    return view


def as_reals(array: np.ndarray) -> np.ndarray:
    """A complex array as pairs."""
    return array.view(array.real.dtype)


@kernel
def _take(array: np.ndarray, starts: np.ndarray, offsets: np.ndarray, scale: float, out: np.ndarray) -> None:
    like = zeros(_DOUBLES, 1)
    for run in range(len(starts)):
        k = offsets[run]
        stop = offsets[run + 1]
        shift = starts[run] - k
        while k + lanes(like) <= stop:
            values = cast(load(array, shift + k, like), _DOUBLES) * scale
            store(out, k, cast(if_less(values * values, TINY**2, 0, values), out))
            k += lanes(like)
        for rest in range(k, stop):
            value = item(array, shift + rest) * scale
            out[rest] = 0 if abs(value) < TINY else value


@kernel
def _add(values: np.ndarray, starts: np.ndarray, offsets: np.ndarray, scale: float, out: np.ndarray) -> None:
    like = zeros(_DOUBLES, 1)
    for run in range(len(starts)):
        k = offsets[run]
        stop = offsets[run + 1]
        shift = starts[run] - k
        while k + lanes(like) <= stop:
            old = cast(load(out, shift + k, like), _DOUBLES)
            store(out, shift + k, cast(fma(cast(load(values, k, like), _DOUBLES), scale, old), out))
            k += lanes(like)
        for rest in range(k, stop):
            out[shift + rest] += item(values, rest) * scale


@kernel
def _survey(array: np.ndarray, starts: np.ndarray, offsets: np.ndarray, scale: float) -> tuple[float, float]:
    energies = counts = zeros(_DOUBLES, 1)
    energy = count = 0.0
    for run in range(len(starts)):
        k = starts[run]
        stop = k + offsets[run + 1] - offsets[run]
        while k + lanes(counts) <= stop:
            values = cast(load(array, k, counts), _DOUBLES)
            counts = counts + if_less(values, 0, 1, if_less(0 - values, 0, 1, 0))  # Scaled, they might underflow.
            energies = fma(values * scale, values * scale, energies)
            k += lanes(counts)
        for rest in range(k, stop):
            energy += (item(array, rest) * scale) ** 2
            count += item(array, rest) != 0
    return energy + total(energies), count + total(counts)


@kernel
def _nonzero(array: np.ndarray, starts: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    count = 0
    for run in range(len(starts)):
        for k in range(starts[run], starts[run] + offsets[run + 1] - offsets[run]):
            if item(array, k) != 0 and count < len(out):
                out[count] = k
                count += 1
