"""The type of a SIMD vector, and the writing of LLVM instructions on vectors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import models, register_model

NATIVE_BYTES = 64


@cache
def register_bytes() -> int:
    """How much of a native vector to work on at once, where many are live: all of it only with AVX-512.

    Other processors have a quarter of its register space, and would spill. The choice changes no result.
    """
    features = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return NATIVE_BYTES if "+avx512f" in features.split(",") else NATIVE_BYTES // 2


class Vector(types.Type):
    """`lanes` reals, or `lanes` complex numbers held as a real and an imaginary vector."""

    def __init__(self, dtype: Any, lanes: int, is_complex: bool = False) -> None:
        self.dtype = dtype
        self.lanes = lanes
        self.is_complex = is_complex
        super().__init__(f"Vector({dtype}, {lanes}, {is_complex})")

    @property
    def part(self) -> "Vector":
        return Vector(self.dtype, self.lanes)

    @property
    def llvm(self) -> Any:
        part = ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)
        return ir.LiteralStructType([part, part]) if self.is_complex else part


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


class Emitter:
    """Writes the LLVM instructions of one operation."""

    def __init__(self, context: Any, builder: Any, kinds: Sequence[Any], args: Sequence[Any]) -> None:
        self.context = context
        self.b = builder
        self.kinds = kinds
        self.args = args

    def view(self, array: int, offset: int) -> "Emitter":
        """One whose `load` and `store` use these arguments as the array and offset."""
        return Emitter(
            self.context, self.b, [self.kinds[array], self.kinds[offset]], [self.args[array], self.args[offset]]
        )

    def array(self, array: int) -> "Emitter":
        """Likewise, at the start of an array."""
        start = self.context.get_constant(types.intp, 0)
        return Emitter(self.context, self.b, [self.kinds[array], types.intp], [self.args[array], start])

    def moved(self, distance: Any) -> "Emitter":
        """One whose `load` and `store` are this many elements further on."""
        offset = self.args[1]
        distance = offset.type(distance) if isinstance(distance, int) else distance
        return Emitter(self.context, self.b, self.kinds[:2], [self.args[0], self.b.add(offset, distance)])

    def stepped(self, steps: Any, stride: Any) -> "Emitter":
        """Likewise, `steps` times `stride` further on."""
        return self.moved(self.b.mul(steps, steps.type(stride) if isinstance(stride, int) else stride))

    def opaque(self, value: Any) -> Any:
        """An integer, hidden from the optimiser."""
        return self.b.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], False)

    def anew(self) -> "Emitter":
        """The same place, whose loads stay where they are written. Hoisted out of a loop, too many would spill."""
        zero = cgutils.intp_t(0)
        return self.moved(self.b.asm(ir.FunctionType(zero.type, [zero.type]), "", "=r,0", [zero], True))

    @contextmanager
    def repeat(self, count: Any) -> Iterator[Any]:
        """A loop of at least one turn, which is not unrolled. What is emitted within is given the turn's number."""
        before = self.b.block
        body = self.b.append_basic_block()
        self.b.branch(body)
        self.b.position_at_end(body)
        turn = self.b.phi(cgutils.intp_t)
        turn.add_incoming(cgutils.intp_t(0), before)
        yield turn
        following = self.opaque(self.b.add(turn, cgutils.intp_t(1)))
        turn.add_incoming(following, self.b.block)
        after = self.b.append_basic_block()
        self.b.cbranch(self.b.icmp_signed("<", following, count), body, after)
        self.b.position_at_end(after)

    def cases(self, value: Any, cases: Iterable[int]) -> Iterator[int]:
        """A jump table on an integer. What is emitted in each turn of the loop is run for that case alone."""
        done = self.b.append_basic_block()
        table = self.b.switch(value, done)
        for case in cases:
            block = self.b.append_basic_block()
            table.add_case(case, block)
            self.b.position_at_end(block)
            yield case
            self.b.branch(done)
        self.b.position_at_end(done)

    def shuffle(self, first: Any, second: Any, picks: Sequence[int]) -> Any:
        return self.b.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), [*picks]))

    def vector(self, index: int, kind: Vector) -> Any:
        """Argument `index` as a real vector; a scalar fills every lane."""
        if isinstance(self.kinds[index], Vector):
            return self.args[index]
        return self.splat(self.context.cast(self.b, self.args[index], self.kinds[index], kind.dtype), kind)

    def splat(self, scalar: Any, kind: Vector) -> Any:
        one = self.b.insert_element(ir.Constant(kind.part.llvm, ir.Undefined), scalar, ir.IntType(32)(0))
        return self.shuffle(one, one, [0] * kind.lanes)

    def parts(self, index: int) -> tuple[Any, Any]:
        return self.b.extract_value(self.args[index], 0), self.b.extract_value(self.args[index], 1)

    def join(self, real: Any, imag: Any) -> Any:
        return cgutils.make_anonymous_struct(self.b, [real, imag])

    def call(self, name: str, *values: Any) -> Any:
        kind = values[0].type
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(self.b.module, ir.FunctionType(kind, [kind] * len(values)), full_name)
        return self.b.call(function, values)

    def address(self, extra: int = 0) -> Any:
        """The element `extra` past the array and offset in the first two arguments."""
        data = self.context.data_model_manager[self.kinds[0]].get(self.b, self.args[0], "data")
        offset = self.context.cast(self.b, self.args[1], self.kinds[1], types.intp)
        return self.b.gep(data, [self.b.add(offset, offset.type(extra))])

    def load(self, kind: Vector, extra: int = 0) -> Any:
        return self.b.load(self.b.bitcast(self.address(extra), kind.part.llvm.as_pointer()), align=4)

    def store(self, value: Any, extra: int = 0) -> None:
        self.b.store(value, self.b.bitcast(self.address(extra), value.type.as_pointer()), align=4)

    def zip(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Two vectors interleaved lane by lane, as a low and a high half."""
        n = first.type.count
        picks = [k // 2 + n * (k % 2) for k in range(2 * n)]
        return self.shuffle(first, second, picks[:n]), self.shuffle(first, second, picks[n:])

    def interleave(self, rows: Sequence[Any]) -> Sequence[Any]:
        """A power of two of vectors, interleaved lane by lane."""
        half = len(rows) // 2
        for _ in range(half.bit_length()):
            rows = [piece for k in range(half) for piece in self.zip(rows[k], rows[k + half])]
        return rows

    def transposed(self, rows: Sequence[Any]) -> Sequence[Any]:
        """As many vectors as each has lanes. Only the last steps move numbers far, which is what costs."""
        n = len(rows)
        rows = list(rows)
        for size in (1 << power for power in range(n.bit_length() - 1)):
            low = [k + (n - size if k & size else 0) for k in range(n)]
            for row in (row for row in range(n) if not row & size):
                pair = rows[row], rows[row + size]
                rows[row] = self.shuffle(*pair, low)
                rows[row + size] = self.shuffle(*pair, [pick + size for pick in low])
        return rows

    def fold(self, value: Any, lanes: int) -> Any:
        """Sum the lanes that are a multiple of `lanes` apart."""
        count = value.type.count
        while count > lanes:
            count //= 2
            value = self.b.fadd(*(self.shuffle(value, value, range(at, at + count)) for at in (0, count)))
        return value


def define(result: Any, arguments: Sequence[Any], emit: Callable[[Emitter], Any]) -> Any:
    """What an `intrinsic` returns: a signature, and the code for it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = emit(Emitter(context, builder, signature.args, args))
        return context.get_dummy_value() if result is types.void else value

    return result(*arguments), generate


def native_vector(array: Any, is_complex: bool = False) -> Vector:
    return Vector(array.dtype, 8 * NATIVE_BYTES // array.dtype.bitwidth, is_complex)


def register_vector(array: Any, is_complex: bool = False) -> Vector:
    return Vector(array.dtype, 8 * register_bytes() // array.dtype.bitwidth, is_complex)
