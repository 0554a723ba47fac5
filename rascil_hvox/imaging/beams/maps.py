"""A view's beam on all the pixels of a sky. It is made a block of pixels at a time, so that no temporary is large.

A round beam is a function of the chord from its axis, and is read from a table wherever that is accurate enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import unsigned
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import MOST_HELD_POINTS, Options, SinGrid, Team, read_only, working_dtype
from rascil_hvox.imaging.response import Footprint

from .beam import FAINTEST
from .view import View

_BLOCK = 1 << 17  # Pixels. Arbitrary.
_FIRST_ENTRIES = 1024  # Of a table. Arbitrary.
_PIXELS_PER_ENTRY = 4  # With fewer, a table saves too little. Arbitrary.
# Of epsilon, for a table's error. Arbitrary, but small, since an image is divided by a beam that may be faint.
_TABLE_SHARE = 0.01
_BELOW = -1.0  # In place of the chord, for a pixel that is below the horizon or not on the sky.
# Where a view sees more than these shares of the pixels, the whole mesh is transformed. The values are rough ones.
_GRID_SHARE = 0.3  # A SIN grid is quicker than scattered points.
_UNHELD_SHARE = 0.9  # Scattered points need the vectors of all the pixels, which a round beam spares a large sky.


@kernel
def _chords_above(
    vectors: np.ndarray, axis: np.ndarray, up: np.ndarray, lowest: float, chords: np.ndarray
) -> tuple[float, float]:
    """From `axis` to each vector whose height along `up` is at least `lowest`. Returns the least and the greatest."""
    least = math.inf
    greatest = _BELOW
    for k in range(len(vectors)):
        x = vectors[k, 0]
        y = vectors[k, 1]
        z = vectors[k, 2]
        chord = _BELOW
        if x * up[0] + y * up[1] + z * up[2] >= lowest:  # NaN is not.
            chord = math.sqrt((x - axis[0]) ** 2 + (y - axis[1]) ** 2 + (z - axis[2]) ** 2)
            if chord < least:
                least = chord
            if chord > greatest:
                greatest = chord
        chords[k] = chord
    return least, greatest


@kernel
def _look_up(table: np.ndarray, least: float, density: float, chords: np.ndarray, out: np.ndarray) -> None:
    """Interpolate linearly in a table that starts at the chord `least`, and has `density` entries to a unit."""
    last = len(table) - 2
    for k in range(len(chords)):
        if chords[k] != _BELOW:
            position = (chords[k] - least) * density
            entry = min(int(position), last)
            before = table[unsigned(entry)]
            out[k] = before + (position - entry) * (table[unsigned(entry + 1)] - before)


def _meridian(axis: np.ndarray, chords: np.ndarray) -> np.ndarray:
    """Unit vectors at these chords from an axis."""
    nearly_across = np.argmin(abs(axis))
    across = -axis[nearly_across] * axis
    across[nearly_across] += 1
    sines = chords * np.sqrt(np.maximum(1 - chords**2 / 4, 0))
    return np.transpose(np.outer(axis, 1 - chords**2 / 2) + np.outer(across / math.hypot(*across), sines))


@dataclass(frozen=True, eq=False)
class BeamMaps:
    view: View
    lowest: float  # the least height of a direction that is seen, along `View.up`
    axis: np.ndarray | None  # about which the beam is round; None if it is not
    factors: Callable[[np.ndarray], np.ndarray]  # from (l, m, n) to each term's factor, as (term, feed, direction)
    footprint: Callable[[np.ndarray], Footprint]  # on ICRS vectors

    def _table(self, least: float, greatest: float, tolerance: float, most_entries: int) -> np.ndarray | None:
        """(term, feed, entry) over a range of chords; None if it would need too many entries."""
        assert self.axis is not None
        entries = _FIRST_ENTRIES
        while entries <= most_entries:
            table = self.factors(_meridian(self.axis, np.linspace(least, greatest, entries)))
            error = abs(table[..., 2:] - 2 * table[..., 1:-1] + table[..., :-2]).max() / 8
            allowed = tolerance * abs(table).max(initial=FAINTEST)
            if error <= allowed:
                table[..., abs(table[0, 0]) <= FAINTEST] = 0
                return np.ascontiguousarray(table)
            entries = int(entries * max(1.1 * math.sqrt(error / allowed), 2))
        return None

    def _fill_from_table(self, vectors: np.ndarray, axes: np.ndarray, tolerance: float, maps: np.ndarray) -> bool:
        """Returns whether a table would do. `axes` are those of the vectors."""
        most_entries = len(vectors) // _PIXELS_PER_ENTRY
        if self.axis is None or most_entries < _FIRST_ENTRIES:
            return False
        turn = axes @ self.view.axes.T
        chords = np.empty(len(vectors))
        least, greatest = _chords_above(read_only(vectors), turn @ self.axis, turn @ self.view.up, self.lowest, chords)
        if greatest == _BELOW:
            return True
        table = self._table(least, greatest, tolerance, most_entries) if greatest > least else None
        if table is None:
            return False
        for (entries,), (out,) in zip(table, maps, strict=True):  # A round beam has no feeds.
            _look_up(entries, least, (len(entries) - 1) / (greatest - least), chords, out)
        return True

    def _fill(self, sky: Sky, held: np.ndarray | None, tolerance: float, maps: np.ndarray, start: int) -> None:
        """One block of `maps`, which are zero. `held` are the ICRS vectors of all the pixels."""
        stop = min(start + _BLOCK, sky.size)
        block = maps[..., start:stop]
        vectors, axes = (sky.lmn(np.arange(start, stop)), sky.basis) if held is None else (held[start:stop], np.eye(3))
        if self._fill_from_table(vectors, axes, tolerance, block):
            return
        footprint = self.footprint(rotate(vectors, axes) if held is None else vectors)
        for term, factor in zip(footprint.terms, block, strict=False):
            factor[:, footprint.places] = term.on_sky

    def on(self, sky: Sky, terms: int, gridding: Options) -> tuple[np.ndarray, np.ndarray | None]:
        """The factors as (term, feed, place), and the places; or on every pixel, and None."""
        maps: np.ndarray = np.zeros((terms, len(self.view.feeds), sky.size), working_dtype(gridding.epsilon))
        held = None if sky.size > MOST_HELD_POINTS and self.axis is not None else sky.icrs_vectors
        fill = partial(self._fill, sky, held, _TABLE_SHARE * gridding.epsilon, maps)
        # Only formulas are round. A user's function, or a file, stays on the caller's thread.
        with Team(1 if self.axis is None else gridding.resources().threads) as team:
            team.map(fill, range(0, sky.size, _BLOCK))
        is_seen = maps[0, 0] != 0
        for of_feed in maps[0, 1:]:
            is_seen |= of_feed != 0
        share = _GRID_SHARE if isinstance(sky.mesh, SinGrid) else _UNHELD_SHARE if held is None else 1
        if np.count_nonzero(is_seen) > share * sky.size:
            return maps, None
        places = np.flatnonzero(is_seen)
        return maps.take(places, axis=2), places.astype(np.promote_types(np.min_scalar_type(sky.size), np.uint32))
