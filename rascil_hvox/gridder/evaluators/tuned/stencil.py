"""The innermost step of spreading and gathering: one sample's x and y taps on one plane of a strip.

It is written out for every kernel width, behind a jump table. As loops it runs half as fast, and a kernel compiled
for each width would make users wait whenever the planner chose a new one.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from rascil_hvox.compiled.simd import Emitter, Vector, define, native_vector

from .layout import WIDTHS, pieces_of, window_of


class _Stencil:
    """The operands of `add_outer` or `add_inner`, for one width."""

    def __init__(self, e: Emitter, kind: Vector, width: int) -> None:
        self.e, self.kind, window = e, kind, window_of(width, kind.lanes)
        self._column, self._along_x = e.view(2, 3), e.view(2, 4)
        self.scale, self.pieces = e.vector(5, kind), range(0, pieces_of(width, kind.lanes) * kind.lanes, kind.lanes)
        self.cells = range(0, width * (window + 1) * kind.lanes, (window + 1) * kind.lanes)

    def spread(self) -> None:
        e, kind = self.e, self.kind
        column = [e.b.fmul(self._column.load(kind, j), self.scale) for j in self.pieces]
        for x, cell in enumerate(self.cells):
            tap = e.splat(e.b.load(self._along_x.address(x)), kind)
            for j, piece in zip(self.pieces, column, strict=True):
                e.store(e.call("fmuladd", piece, tap, e.load(kind, cell + j)), cell + j)

    def gather(self) -> None:
        e, kind, sums = self.e, self.kind, list[Any]()
        for x, cell in enumerate(self.cells):
            tap = e.splat(e.b.load(self._along_x.address(x)), kind)
            row = [e.load(kind, cell + j) for j in self.pieces]
            sums = [
                e.call("fmuladd", value, tap, sums[k]) if sums else e.b.fmul(value, tap) for k, value in enumerate(row)
            ]
        for j, total in zip(self.pieces, sums, strict=True):
            self._column.store(e.call("fmuladd", total, self.scale, self._column.load(kind, j)), j)


def _for_each_width(step: Callable[[_Stencil], None]) -> Any:
    @intrinsic
    def function(_: Any, grid: Any, at: Any, taps: Any, column: Any, along_x: Any, scale: Any, width: Any) -> Any:
        kind = native_vector(grid)

        def emit(e: Emitter) -> None:
            done = e.b.append_basic_block()
            table = e.b.switch(e.args[6], done)
            for case in WIDTHS[kind.lanes]:
                block = e.b.append_basic_block()
                table.add_case(case, block)
                e.b.position_at_end(block)
                step(_Stencil(e, kind, case))
                e.b.branch(done)
            e.b.position_at_end(done)

        return define(types.void, [grid, at, taps, column, along_x, scale, width], emit)

    return function


# grid[at + x][y] += scale * taps[along_x + x] * taps[column + y]
add_outer = _for_each_width(_Stencil.spread)
# taps[column + y] += scale * sum over x of taps[along_x + x] * grid[at + x][y]
add_inner = _for_each_width(_Stencil.gather)
