"""The innermost step of spreading and gathering: one sample's x and y taps on one plane of a strip.

It is written out for every kernel width, behind a jump table. As loops it runs half as fast, and a kernel compiled
for each width would make users wait whenever the planner chose a new one.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from rascil_hvox.compiled.simd import Emitter, Vector, define, native_vector

from .layout import WIDTHS, make_layout

_GRID, _AT, _TAPS, _COLUMN, _ALONG_X, _SCALE, _WIDTH, _STARTS, _FIRST_START = range(9)  # The arguments.


class _Stencil:
    """The operands of `add_outer` or `add_inner`, for one width."""

    def __init__(self, e: Emitter, kind: Vector, width: int) -> None:
        layout = make_layout(size_x=1, size_y=1, planes=1, width=width, depth=1, lanes=kind.lanes)
        self._e = e
        self._kind = kind
        self._column = e.view(_TAPS, _COLUMN)
        self._along_x = e.view(_TAPS, _ALONG_X)
        self._scale = e.vector(_SCALE, kind)
        self._cells = range(0, width * layout.cell, layout.cell)
        starts = e.view(_STARTS, _FIRST_START)
        self._pieces = [e.moved(e.b.load(starts.address(piece))) for piece in range(layout.pieces)]

    def _tap(self, x: int) -> Any:
        return self._e.splat(self._e.b.load(self._along_x.address(x)), self._kind)

    def spread(self) -> None:
        e = self._e
        kind = self._kind
        column = [e.b.fmul(self._column.load(kind, j * kind.lanes), self._scale) for j in range(len(self._pieces))]
        for x, cell in enumerate(self._cells):
            tap = self._tap(x)
            for piece, values in zip(self._pieces, column, strict=True):
                piece.store(e.call("fmuladd", values, tap, piece.load(kind, cell)), cell)

    def gather(self) -> None:
        e = self._e
        kind = self._kind
        sums: list[Any] = []
        for x, cell in enumerate(self._cells):
            tap = self._tap(x)
            row = [piece.load(kind, cell) for piece in self._pieces]
            sums = [
                e.call("fmuladd", value, tap, sums[j]) if sums else e.b.fmul(value, tap) for j, value in enumerate(row)
            ]
        for j, total in enumerate(sums):
            at = j * kind.lanes
            self._column.store(e.call("fmuladd", total, self._scale, self._column.load(kind, at)), at)


def _for_each_width(step: Callable[[_Stencil], None]) -> Any:
    @intrinsic
    def function(
        _: Any,
        grid: Any,
        at: Any,
        taps: Any,
        column: Any,
        along_x: Any,
        scale: Any,
        width: Any,
        starts: Any,
        first: Any,
    ) -> Any:
        kind = native_vector(grid)

        def emit(e: Emitter) -> None:
            done = e.b.append_basic_block()
            table = e.b.switch(e.args[_WIDTH], done)
            for case in WIDTHS[kind.lanes]:
                block = e.b.append_basic_block()
                table.add_case(case, block)
                e.b.position_at_end(block)
                step(_Stencil(e, kind, case))
                e.b.branch(done)
            e.b.position_at_end(done)

        return define(types.void, [grid, at, taps, column, along_x, scale, width, starts, first], emit)

    return function


# Piece j of the rows y stands at starts[first + j] beyond `at`.
# grid[at + x][y] += scale * taps[along_x + x] * taps[column + y]
add_outer = _for_each_width(_Stencil.spread)
# taps[column + y] += scale * sum over x of taps[along_x + x] * grid[at + x][y]
add_inner = _for_each_width(_Stencil.gather)
