"""The innermost step of spreading and gathering: one sample's taps on some planes of a strip.

It is written out for every kernel support, behind a jump table. As loops it runs half as fast, and a kernel compiled
for each support would make users wait whenever the planner chose a new one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rascil_hvox.compiled.emitter import Emitter, Vector, define, native_vector

from .layout import SUPPORTS, make_layout, mean_pieces

UNUSED = -1  # In place of the start of a last piece that the taps do not reach.


class Footprint(NamedTuple):
    """Where one sample's taps are, and where they go."""

    origin: int  # in the grid, of the first plane
    first_start: int  # Piece j of the rows y stands starts[first_start + j] beyond the origin.
    plane_stride: int
    planes: int  # how many w planes
    support: int
    along_x: int  # in the taps
    along_y: int
    along_w: int


class _Piece(NamedTuple):
    """One vector of a sample's rows."""

    grid: Emitter  # at its first cell of the first plane
    taps: Emitter  # along y


class _Stencil:
    """The operands of `add_outer` or `add_inner`, for one support."""

    def __init__(self, e: Emitter, kind: Vector, support: int, footprint: Footprint) -> None:
        layout = make_layout(size_x=1, size_y=1, planes=1, support=support, w_support=1, lanes=kind.lanes)
        grid, taps, starts = (e.array(argument) for argument in range(3))
        self._e = e
        self._kind = kind
        self._footprint = footprint
        self._cells = range(0, support * layout.cell_stride, layout.cell_stride)
        self._along_w = taps.moved(footprint.along_w)
        self._along_x = [self._tap(taps.moved(footprint.along_x).moved(x)) for x in range(support)]
        offsets = [e.b.load(starts.moved(footprint.first_start).address(j)) for j in range(layout.pieces)]
        self._pieces = [
            _Piece(grid.moved(footprint.origin).moved(offset), taps.moved(footprint.along_y).moved(j * kind.lanes))
            for j, offset in enumerate(offsets)
        ]
        self._last_offset = offsets[-1]
        self._needs_all = mean_pieces(support, kind.lanes) == layout.pieces

    def _tap(self, place: Emitter) -> Any:
        return self._e.splat(self._e.b.load(place.address()), self._kind)

    def apply(self, step: Callable[["_Stencil", list[_Piece]], None]) -> None:
        if self._needs_all:
            step(self, self._pieces)
            return
        b = self._e.b
        with b.if_else(b.icmp_signed("==", self._last_offset, cgutils.intp_t(UNUSED))) as (fewer, all_of_them):
            with fewer:
                step(self, self._pieces[:-1])
            with all_of_them:
                step(self, self._pieces)

    @contextmanager
    def _each_plane(self, pieces: list[_Piece]) -> Iterator[tuple[list[Emitter], Any]]:
        """What is emitted within is run for each plane, and is given the pieces' places there and the plane's tap."""
        b = self._e.b
        before = b.block
        body = b.append_basic_block()
        after = b.append_basic_block()
        b.branch(body)
        b.position_at_end(body)
        plane = b.phi(cgutils.intp_t)
        plane.add_incoming(cgutils.intp_t(0), before)
        distance = b.mul(plane, self._footprint.plane_stride)
        yield [piece.grid.moved(distance) for piece in pieces], self._tap(self._along_w.moved(plane))
        following = self._e.opaque(b.add(plane, cgutils.intp_t(1)))  # Or the loop would be unrolled.
        plane.add_incoming(following, body)
        b.cbranch(b.icmp_signed("<", following, self._footprint.planes), body, after)
        b.position_at_end(after)

    def spread(self, pieces: list[_Piece]) -> None:
        e = self._e
        kind = self._kind
        along_y = [piece.taps.load(kind) for piece in pieces]
        with self._each_plane(pieces) as (places, along_w):
            for place, taps in zip(places, along_y, strict=True):
                values = e.b.fmul(taps, along_w)
                for along_x, cell in zip(self._along_x, self._cells, strict=True):
                    place.store(e.call("fmuladd", values, along_x, place.load(kind, cell)), cell)

    def gather(self, pieces: list[_Piece]) -> None:
        e = self._e
        kind = self._kind
        totals = [cgutils.alloca_once_value(e.b, piece.taps.load(kind)) for piece in pieces]
        with self._each_plane(pieces) as (places, along_w):
            sums = [e.b.fmul(place.load(kind), self._along_x[0]) for place in places]
            for along_x, cell in zip(self._along_x[1:], self._cells[1:], strict=True):
                pairs = zip(places, sums, strict=True)
                sums = [e.call("fmuladd", place.load(kind, cell), along_x, before) for place, before in pairs]
            for total, of_plane in zip(totals, sums, strict=True):
                e.b.store(e.call("fmuladd", of_plane, along_w, e.b.load(total)), total)
        for piece, total in zip(pieces, totals, strict=True):
            piece.taps.store(e.b.load(total))


def _for_each_support(step: Callable[[_Stencil, list[_Piece]], None]) -> Any:
    @intrinsic
    def function(_: Any, grid: Any, taps: Any, starts: Any, footprint: Any) -> Any:
        kind = native_vector(grid)

        def emit(e: Emitter) -> None:
            fields = Footprint(*cgutils.unpack_tuple(e.b, e.args[3]))
            for support in e.cases(fields.support, SUPPORTS[kind.lanes]):
                _Stencil(e, kind, support, fields).apply(step)

        return define(types.void, [grid, taps, starts, footprint], emit)

    return function


# grid[z][x][y] += taps[along_w + z] * taps[along_x + x] * taps[along_y + y]
add_outer = _for_each_support(_Stencil.spread)
# taps[along_y + y] += sum over z and x of taps[along_w + z] * taps[along_x + x] * grid[z][x][y]
add_inner = _for_each_support(_Stencil.gather)
