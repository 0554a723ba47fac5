"""The innermost step of spreading and gathering: one footprint's taps on some planes of a strip.

It is written out for every kernel support, behind a jump table. As loops it runs half as fast, and a kernel compiled
for each support would make users wait whenever the planner chose a new one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rascil_hvox.compiled.emitter import NATIVE_BYTES, Emitter, Vector, define, native_vector, register_bytes
from rascil_hvox.compiled.loops import ceil_div
from rascil_hvox.gridder.team import even_ranges

from .layout import SUPPORTS, TAPS, make_layout, mean_pieces

_SUMS_IN_HALVES = 6  # Native vectors that may be summed at once where each takes two registers. Derived from AVX2's 16.


class TapCells(NamedTuple):
    """Where the taps of some consecutive samples are, and the cells that they all go to."""

    origin: int  # in the grid, of the first plane
    first_start: int  # Piece j of the rows y stands starts[first_start + j] beyond the origin.
    plane_stride: int
    planes: int  # how many w planes
    pieces: int  # that the taps reach
    samples: int  # More than one only to spread in float64.
    support: int
    along_x: int  # in the taps, for the first sample
    along_y: int
    along_w: int


class _Stencil:
    """The operands of `add_outer` or `add_inner`, for one support."""

    def __init__(self, e: Emitter, kind: Vector, support: int, footprint: TapCells) -> None:
        grid, taps, starts = (e.array(argument) for argument in range(3))
        self._e = e
        self._kind = kind
        self._footprint = footprint
        self._layout = make_layout(size_x=1, size_y=1, planes=1, support=support, w_support=1, lanes=kind.lanes)
        self._grid = grid.moved(footprint.origin)
        self._starts = starts.moved(footprint.first_start)
        self._along_x = taps.moved(footprint.along_x)
        self._along_y = taps.moved(footprint.along_y)
        self._along_w = taps.moved(footprint.along_w)

    def _tap(self, place: Emitter) -> Any:
        return self._e.splat(self._e.b.load(place.address()), self._kind)

    def _piece(self, number: Any) -> Emitter:
        """At its first cell of the first plane."""
        return self._grid.moved(self._e.b.load(self._starts.moved(number).address()))

    def _cell(self, x: int) -> int:
        return x * self._layout.cell_stride

    def spread(self) -> None:
        if self._layout.pieces == 1:
            self._spread_one()
        else:
            self._spread_together()

    def _spread_one(self) -> None:
        e = self._e
        kind = self._kind
        first_plane = self._piece(0)
        along_x = [self._tap(self._along_x.moved(x)) for x in range(self._layout.support)]
        along_y = self._along_y.load(kind)
        with e.repeat(self._footprint.planes) as z:
            place = first_plane.stepped(z, self._footprint.plane_stride)
            values = e.b.fmul(along_y, self._tap(self._along_w.moved(z)))
            for x, tap in enumerate(along_x):
                place.store(e.call("fmuladd", values, tap, place.load(kind, self._cell(x))), self._cell(x))

    def _spread_together(self) -> None:
        """Stores are what costs, so the samples are summed in registers first."""
        support = self._layout.support
        at_once = support if register_bytes() == NATIVE_BYTES else _SUMS_IN_HALVES
        with self._e.repeat(self._footprint.planes) as z, self._e.repeat(self._footprint.pieces) as piece:
            place = self._piece(piece).stepped(z, self._footprint.plane_stride)
            along_y = self._along_y.stepped(piece, self._kind.lanes)
            for cells in even_ranges(support, ceil_div(support, at_once)):
                self._add_samples(place, cells, along_y, along_w=self._along_w.moved(z))

    def _add_samples(self, place: Emitter, cells: range, along_y: Emitter, along_w: Emitter) -> None:
        e = self._e
        kind = self._kind
        sums = [cgutils.alloca_once_value(e.b, place.load(kind, self._cell(x))) for x in cells]
        with e.repeat(self._footprint.samples) as sample:
            along_x = self._along_x.stepped(sample, TAPS)
            taps = along_y.stepped(sample, self._layout.pieces * kind.lanes).load(kind)
            values = e.b.fmul(taps, self._tap(along_w.stepped(sample, TAPS)))
            for x, total in zip(cells, sums, strict=True):
                e.b.store(e.call("fmuladd", values, self._tap(along_x.moved(x)), e.b.load(total)), total)
        for x, total in zip(cells, sums, strict=True):
            place.store(e.b.load(total), self._cell(x))

    def gather(self) -> None:
        most = self._layout.pieces
        if most == 1:
            self._gather_one()
        elif mean_pieces(self._layout.support, self._kind.lanes) == most:
            self._gather_pieces(most)
        else:
            b = self._e.b
            with b.if_else(b.icmp_signed("<", self._footprint.pieces, cgutils.intp_t(most))) as (fewer, all_of_them):
                with fewer:
                    self._gather_pieces(most - 1)
                with all_of_them:
                    self._gather_pieces(most)

    def _gather_one(self) -> None:
        e = self._e
        first_plane = [self._piece(0)]
        total = cgutils.alloca_once_value(e.b, self._along_y.load(self._kind))
        with e.repeat(self._footprint.planes) as z:
            (of_plane,) = self._sums_over_x(first_plane, z, self._along_x)
            e.b.store(e.call("fmuladd", of_plane, self._tap(self._along_w.moved(z)), e.b.load(total)), total)
        self._along_y.store(e.b.load(total))

    def _gather_pieces(self, pieces: int) -> None:
        """The sums over x fill the registers, so the taps and the totals stay in memory."""
        e = self._e
        first_plane = [self._piece(number) for number in range(pieces)]
        with e.repeat(self._footprint.planes) as z:
            sums = self._sums_over_x(first_plane, z, self._along_x.anew())
            along_w = self._tap(self._along_w.moved(z))
            for number, of_plane in enumerate(sums):
                total = self._along_y.moved(number * self._kind.lanes)
                total.store(e.call("fmuladd", of_plane, along_w, total.load(self._kind)))

    def _sums_over_x(self, first_plane: list[Emitter], z: Any, along_x: Emitter) -> list[Any]:
        """For each piece of one plane."""
        e = self._e
        places = [piece.stepped(z, self._footprint.plane_stride) for piece in first_plane]
        tap = self._tap(along_x)
        sums = [e.b.fmul(place.load(self._kind), tap) for place in places]
        for x in range(1, self._layout.support):
            tap = self._tap(along_x.moved(x))
            pairs = zip(places, sums, strict=True)
            sums = [e.call("fmuladd", place.load(self._kind, self._cell(x)), tap, before) for place, before in pairs]
        return sums


def _for_each_support(step: Callable[[_Stencil], None]) -> Any:
    @intrinsic
    def function(_: Any, grid: Any, taps: Any, starts: Any, footprint: Any) -> Any:
        kind = native_vector(grid)

        def emit(e: Emitter) -> None:
            fields = TapCells(*cgutils.unpack_tuple(e.b, e.args[3]))
            for support in e.cases(fields.support, SUPPORTS[kind.lanes]):
                step(_Stencil(e, kind, support, fields))

        return define(types.void, [grid, taps, starts, footprint], emit)

    return function


# grid[z][x][y] += sum over the samples of taps[along_w + z] * taps[along_x + x] * taps[along_y + y]
add_outer = _for_each_support(_Stencil.spread)
# taps[along_y + y] += sum over z and x of taps[along_w + z] * taps[along_x + x] * grid[z][x][y]
add_inner = _for_each_support(_Stencil.gather)
