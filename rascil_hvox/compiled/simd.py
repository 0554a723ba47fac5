"""Real and complex SIMD vectors for Numba kernels.

Vectors take +, - and * with one another and with scalars. A native vector is 64 bytes; LLVM splits it on narrower
processors. Memory is a flat real array with an offset in elements, and is never bounds-checked. Nothing here is
reassociated or fused unless its name says so, because compensated sums and the horizon test rely on exact rounding.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from .emitter import NATIVE_BYTES as NATIVE_BYTES
from .emitter import Emitter, Vector, define, native_vector, register_vector

Vec = Any  # A vector inside a kernel; it has no Python counterpart.


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _register_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda left, right: _first_vector(left, right))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        e = Emitter(context, builder, signature.args, args)
        kind = signature.return_type
        apply = getattr(builder, instruction)
        if not kind.is_complex:
            return apply(e.vector(0, kind), e.vector(1, kind))
        re, im = e.parts(0)
        if e.kinds[1] != kind:  # A real factor, which must stand on the right.
            return e.join(apply(re, e.vector(1, kind)), apply(im, e.vector(1, kind)))
        c, s = e.parts(1)
        if instruction != "fmul":
            return e.join(apply(re, c), apply(im, s))
        return e.join(e.call("fmuladd", re, c, builder.fneg(apply(im, s))), e.call("fmuladd", re, s, apply(im, c)))

    for pair in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *pair)(generate)


_register_operator(operator.add, "fadd")
_register_operator(operator.sub, "fsub")
_register_operator(operator.mul, "fmul")
_register_operator(operator.truediv, "fdiv")


def _lanewise(name: str) -> Any:
    @intrinsic
    def function(_: Any, x: Any) -> Any:
        return define(x, [x], lambda e: e.call(name, e.args[0]))

    return function


floor = _lanewise("floor")
rint = _lanewise("rint")
sqrt = _lanewise("sqrt")


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the processor can."""
    kind = _first_vector(a, b, c)
    return define(kind, [a, b, c], lambda e: e.call("fmuladd", *(e.vector(k, kind) for k in range(3))))


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if a < b else otherwise`."""

    def emit(e: Emitter) -> Any:
        x, y, yes, no = (e.vector(k, a) for k in range(4))
        return e.b.select(e.b.fcmp_ordered("<", x, y), yes, no)

    return define(a, [a, b, then, otherwise], emit)


@intrinsic(prefer_literal=True)
def zeros(_: Any, array: Any, count: Any) -> Any:
    """A vector of zeros in the array's precision, `count` native vectors long. `count` must be a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = Vector(array.dtype, native_vector(array).lanes * count.literal_value)
    return define(kind, [array, count], lambda e: ir.Constant(kind.llvm, None))


@intrinsic
def register(_: Any, array: Any) -> Any:
    """A vector of zeros in the array's precision: a native one, or the half that suits the processor's registers."""
    kind = register_vector(array)
    return define(kind, [array], lambda e: ir.Constant(kind.llvm, None))


@intrinsic
def lanes(_: Any, vector: Any) -> Any:
    return define(types.intp, [vector], lambda e: e.context.get_constant(types.intp, vector.lanes))


@intrinsic
def cast(_: Any, vector: Any, array: Any) -> Any:
    """The same lanes in the array's precision."""
    kind = Vector(array.dtype, vector.lanes)
    convert = "fpext" if array.dtype.bitwidth > vector.dtype.bitwidth else "fptrunc"
    return define(kind, [vector, array], lambda e: getattr(e.b, convert)(e.args[0], kind.llvm))


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """array[offset], without the test for a negative index."""
    return define(array.dtype, [array, offset], lambda e: e.b.load(e.address()))


@intrinsic
def following(_: Any, index: Any) -> Any:
    """index + 1, hidden from LLVM. It would unroll a short loop of unknown length 32-fold, which then runs slower."""

    def emit(e: Emitter) -> Any:
        value = e.context.cast(e.b, e.args[0], index, types.intp)
        return e.opaque(e.b.add(value, value.type(1)))

    return define(types.intp, [index], emit)


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    def emit(e: Emitter) -> None:
        pointer = e.b.bitcast(e.address(), cgutils.voidptr_t)
        i32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, i32, i32, i32])
        function = cgutils.get_or_insert_function(e.b.module, kind, "llvm.prefetch.p0")
        e.b.call(function, [pointer, i32(0), i32(3), i32(1)])  # To read; into every cache; as data.

    return define(types.void, [array, offset], emit)


@intrinsic
def load(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """As many elements as `like` has lanes."""
    kind = Vector(array.dtype, like.lanes)
    return define(kind, [array, offset, like], lambda e: e.load(kind))


def _complex_loader(kind_of: Callable[..., Vector]) -> Any:
    @intrinsic
    def function(_: Any, array: Any, offset: Any) -> Any:
        kind = kind_of(array, is_complex=True)
        return define(kind, [array, offset], lambda e: e.join(e.load(kind), e.load(kind, native_vector(array).lanes)))

    return function


# A native vector of real parts, then one of imaginary parts; or a `register` of each.
load_complex = _complex_loader(native_vector)
load_complex_register = _complex_loader(register_vector)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """The reverse of `load`, or of a complex load."""

    def emit(e: Emitter) -> None:
        for k, part in enumerate(e.parts(2) if vector.is_complex else [e.args[2]]):
            e.store(part, k * native_vector(array).lanes)

    parts_overlap = vector.is_complex and vector.lanes > native_vector(array).lanes
    if array.dtype != vector.dtype or parts_overlap:
        return None
    return define(types.void, [array, offset, vector], emit)


@intrinsic
def load_pairs_from(_: Any, array: Any, low: Any, high: Any) -> Any:
    """A native complex vector from (real, imaginary) pairs, of which each half has its own offset."""
    kind = native_vector(array, is_complex=True)

    def emit(e: Emitter) -> Any:
        halves = e.load(kind), e.view(0, 2).load(kind)
        return e.join(*(e.shuffle(*halves, range(k, 2 * kind.lanes, 2)) for k in (0, 1)))

    return define(kind, [array, low, high], emit)


@intrinsic
def store_pairs_to(_: Any, array: Any, low: Any, high: Any, vector: Any) -> Any:
    def emit(e: Emitter) -> None:
        for place, half in zip((e, e.view(0, 2)), e.zip(*e.parts(3)), strict=True):
            place.store(half)

    return define(types.void, [array, low, high, vector], emit)


@intrinsic
def load_some_pairs(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """The real and the imaginary parts of as many pairs as `like` has lanes."""
    kind = Vector(array.dtype, like.lanes)
    both = Vector(array.dtype, 2 * like.lanes)
    result = types.UniTuple(kind, 2)

    def emit(e: Emitter) -> Any:
        values = e.load(both)
        return e.context.make_tuple(e.b, result, [e.shuffle(values, values, range(k, both.lanes, 2)) for k in (0, 1)])

    return define(result, [array, offset, like], emit)


@intrinsic
def load_triples(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """Three vectors from (x, y, z) triples."""
    kind = Vector(array.dtype, like.lanes)
    whole = Vector(array.dtype, 3 * like.lanes)
    result = types.UniTuple(kind, 3)

    def emit(e: Emitter) -> Any:
        values = e.load(whole)
        return e.context.make_tuple(
            e.b, result, [e.shuffle(values, values, range(k, whole.lanes, 3)) for k in range(3)]
        )

    return define(result, [array, offset, like], emit)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return define(vector.dtype, [vector, index], lambda e: e.b.extract_element(e.args[0], e.args[1]))


@intrinsic
def store_records(_: Any, array: Any, offset: Any, vectors: Any) -> Any:
    """A tuple of 2, 4 or 8 vectors, lane by lane: lane 0 of each, then lane 1 of each, and so on."""

    def emit(e: Emitter) -> None:
        for k, piece in enumerate(e.interleave(cgutils.unpack_tuple(e.b, e.args[2]))):
            e.store(piece, k * vectors.dtype.lanes)

    return define(types.void, [array, offset, vectors], emit) if array.dtype == vectors.dtype.dtype else None


@intrinsic
def store_integers(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Whole numbers, into an integer array."""
    kind = ir.VectorType(ir.IntType(array.dtype.bitwidth), vector.lanes)
    return define(types.void, [array, offset, vector], lambda e: e.store(e.b.fptosi(e.args[2], kind)))


@intrinsic
def pairs(_: Any, even: Any, odd: Any, like: Any) -> Any:
    """Two scalars in turn: (even, odd, even, odd, ...)."""
    return define(like, [even, odd, like], lambda e: e.zip(e.vector(0, like), e.vector(1, like))[0])


@intrinsic
def make_complex(_: Any, re: Any, im: Any) -> Any:
    kind = _first_vector(re, im)
    result = Vector(kind.dtype, kind.lanes, is_complex=True)
    return define(result, [re, im], lambda e: e.join(e.vector(0, kind), e.vector(1, kind)))


@intrinsic
def real(_: Any, z: Any) -> Any:
    return define(z.part, [z], lambda e: e.parts(0)[0])


@intrinsic
def imag(_: Any, z: Any) -> Any:
    return define(z.part, [z], lambda e: e.parts(0)[1])


@intrinsic
def times_i(_: Any, z: Any) -> Any:
    return define(z, [z], lambda e: e.join(e.b.fneg(e.parts(0)[1]), e.parts(0)[0]))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return define(vector.dtype, [vector], lambda e: e.b.extract_element(e.fold(e.args[0], 1), ir.IntType(32)(0)))


@intrinsic
def pair_total(_: Any, vector: Any) -> Any:
    """The sums of the even and of the odd lanes."""
    result = types.UniTuple(vector.dtype, 2)

    def emit(e: Emitter) -> Any:
        both = e.fold(e.args[0], 2)
        return e.context.make_tuple(e.b, result, [e.b.extract_element(both, ir.IntType(32)(k)) for k in (0, 1)])

    return define(result, [vector], emit)


def _transpose(e: Emitter, sources: list[Emitter], targets: list[Emitter]) -> None:
    """Copy a square of native complex vectors, exchanging vectors with lanes; in blocks that fit the registers."""
    kind = register_vector(e.kinds[0])
    n = len(sources)
    corners = range(0, n, kind.lanes)
    for part, row, column in itertools.product((0, n), corners, corners):
        block = [source.load(kind, part + column) for source in sources[row : row + kind.lanes]]
        for target, vector in zip(targets[column:], e.transposed(block), strict=False):
            target.store(vector, part + row)


def _square_mover(to_square: bool) -> Any:
    @intrinsic
    def function(_: Any, square: Any, offset: Any, line: Any, places: Any, first: Any) -> Any:
        n = native_vector(square).lanes

        def emit(e: Emitter) -> None:
            in_square = [e.moved(2 * n * k) for k in range(n)]
            numbers = [e.b.load(e.view(3, 4).address(k)) for k in range(n)]
            in_line = [e.array(2).moved(e.b.mul(number, number.type(2 * n))) for number in numbers]
            sources, targets = (in_line, in_square) if to_square else (in_square, in_line)
            _transpose(e, sources, targets)

        return define(types.void, [square, offset, line, places, first], emit)

    return function


# A square is as many native complex vectors as one has lanes. Lane k of its vector j stands for lane j of the line's
# vector number places[first + k].
fill_square = _square_mover(to_square=True)
empty_square = _square_mover(to_square=False)
