"""The nodes that stand for a band's rows.

At every pixel, each row's fringe is nearly a fixed, real combination L of the fringes of its arc's nodes. So invert may
grid L.T (weight vis) at the nodes, and predict may return L (values at the nodes). Flags and weights are in the values.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from rascil_hvox.gridder.exchange import Energy
from rascil_hvox.gridder.meshes import Bounds
from rascil_hvox.gridder.planning.grouping import find_weighted
from rascil_hvox.gridder.runs import read_only
from rascil_hvox.gridder.samples import UvwBand
from rascil_hvox.gridder.team import Team, even_ranges

from .arcs import Arcs, Tolerances, cut_arcs, plain_arcs
from .baselines import BaselineRows
from .interpolation import Squares, to_nodes, to_rows

FEWEST_SAMPLES = 1 << 17  # In a band, for nodes to be looked for. Arbitrary.
_MOST_SHARE = 0.65  # Of the rows. More nodes than this would not repay the change of basis. Arbitrary.
_PILOT_BASELINES = 48  # That are tried first. Arbitrary.
_PILOT_ROWS = 1024  # Of each. Arbitrary.
_TASK_SAMPLES = 1 << 20  # Arbitrary.
_TASK_ROWS = 1 << 17  # Arbitrary.
_NO_ROWS = np.zeros(0, int)
_SAFE_SQUARES = 1e-20, 1e30  # Within these, a sum of squares shows that float32 has held the values. Arbitrary.


def is_safe(squares: float) -> bool:
    return _SAFE_SQUARES[0] < squares < _SAFE_SQUARES[1]


@dataclass(frozen=True, eq=False)
class TimeNodes:
    """Arrays of values are (row or node, channel). Rows that have no weight are in no arc."""

    lots: list[Arcs]  # one for each task of a thread

    @cached_property
    def _places(self) -> list[slice]:
        ends = np.cumsum([len(arcs.node_rows) for arcs in self.lots]).tolist()
        return [slice(end - len(arcs.node_rows), end) for arcs, end in zip(self.lots, ends, strict=True)]

    @property
    def count(self) -> int:
        return self._places[-1].stop

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for arcs in self.lots for array in arcs)

    def uvw(self) -> np.ndarray:
        return np.concatenate([arcs.node_uvw for arcs in self.lots])

    def rows(self) -> np.ndarray:
        """For each node, a row of its baseline from about its time."""
        return np.concatenate([arcs.node_rows for arcs in self.lots])

    def gather(
        self,
        vis: np.ndarray | None,
        weight: np.ndarray | None,
        team: Team,
        node_vis: np.ndarray,
        node_weight: np.ndarray | None = None,
    ) -> Squares:
        """Fill the nodes' arrays; see `to_nodes`. The result is sound only if its squares are `is_safe`."""

        def of_lot(number: int) -> Squares:
            place = self._places[number]
            weights = None if node_weight is None else node_weight[place]
            return to_nodes(self.lots[number], vis, weight, node_vis[place], weights)

        return Squares(*np.sum(team.map(of_lot, range(len(self.lots))), axis=0).tolist())

    def scatter(self, node_vis: np.ndarray, team: Team, vis: np.ndarray, weight: np.ndarray | None) -> Energy:
        """The transpose of `gather`."""

        def of_lot(number: int) -> Energy:
            return to_rows(self.lots[number], node_vis[self._places[number]], vis, weight)

        return Energy(*np.sum(team.map(of_lot, range(len(self.lots))), axis=0).tolist())


def _rows_with_weight(band: UvwBand, team: Team) -> np.ndarray:
    weight = band.weight
    if weight is None:
        return np.ones(len(band.uvw), bool)
    found = np.zeros(len(band.uvw), bool)

    def mark(part: range) -> None:
        rows = slice(part.start, part.stop)
        for plane in weight:
            find_weighted(read_only(plane[None, rows]), 0, len(band.scales), found[rows])

    team.map(mark, even_ranges(len(found), len(found) // _TASK_ROWS))
    return found


def _is_worthwhile(lots: list[Arcs]) -> bool:
    return sum(len(arcs.node_rows) for arcs in lots) < _MOST_SHARE * sum(len(arcs.rows) for arcs in lots)


def _lots_of(baselines: BaselineRows, channels: int) -> list[BaselineRows]:
    """They do not depend on the number of threads."""
    rows = min(_TASK_ROWS, _TASK_SAMPLES // channels + 1)
    lot_of = (np.cumsum(baselines.counts) - baselines.counts) // rows
    edges = [0, *(np.flatnonzero(np.diff(lot_of)) + 1).tolist(), len(lot_of)]
    return [baselines.take(slice(*ends)) for ends in pairwise(edges)]


def find_nodes(
    band: UvwBand,
    baselines: BaselineRows,
    field: Bounds,
    tolerances: Tolerances,
    team: Team,
    kept: np.ndarray = _NO_ROWS,
) -> TimeNodes | None:
    """For fringes within `field`; None if they would save little. The rows that are `kept` are the last nodes."""
    reach = Bounds(*(math.tau * float(band.scales.max()) * bound for bound in field))
    uvw = read_only(band.uvw)
    is_wanted = _rows_with_weight(band, team)
    is_wanted[kept] = False

    def cut(some: BaselineRows) -> Arcs:
        return cut_arcs(uvw, is_wanted, some, reach, tolerances)

    pilot = baselines.take(slice(None, None, len(baselines.firsts) // _PILOT_BASELINES + 1))
    if not _is_worthwhile([cut(pilot._replace(counts=np.minimum(pilot.counts, _PILOT_ROWS)))]):
        return None
    lots = team.map(cut, _lots_of(baselines, len(band.scales)))
    if not _is_worthwhile(lots):
        return None
    return TimeNodes([*lots, plain_arcs(uvw, kept)] if len(kept) else lots)
