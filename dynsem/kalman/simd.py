"""Lanes: numba types with which a kernel written for one series runs WIDTH series in vector registers.

A `Vec` is one number in each lane. A `Matrix` is a view of Vecs in a workspace that the caller keeps alive;
nothing checks its bounds. LLVM splits the vectors to suit the processor.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_I32 = ir.IntType(32)


class _Vec(types.Type):
    def __init__(self) -> None:
        super().__init__("Vec")


class _Matrix(types.Type):
    def __init__(self) -> None:
        super().__init__("Matrix")


Vec, Matrix = _Vec(), _Matrix()


@register_model(_Vec)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


@register_model(_Matrix)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.CPointer(types.float64)), ("down", types.intp), ("across", types.intp)]
        super().__init__(manager, kind, members)


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == Vec:
        return value
    one = builder.insert_element(_DOUBLES(None), context.cast(builder, value, kind, types.float64), _I32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_I32, WIDTH)(None))


def _generator(build: Any) -> Any:
    """Code generation for an operation on Vecs, in which plain numbers stand for every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return generate


def _lanewise(build: Any, result: Any = Vec) -> Any:
    return lambda *kinds: (result(*kinds), _generator(build))


def _arithmetic(instruction: str, *operators: Any) -> None:
    # Only fused multiply-adds are allowed: full fastmath would drop the tests for NaN.
    generate = _generator(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for each in operators:
        type_callable(each)(lambda _: lambda a, b: Vec if Vec in (a, b) else None)
        for kinds in ((_Vec, _Vec), (_Vec, types.Number), (types.Number, _Vec)):
            lower_builtin(each, *kinds)(generate)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanewise(lambda builder, value: value)(number)


@intrinsic
def where_known(_: Any, test: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `test` is not NaN, `no` elsewhere."""
    return _lanewise(lambda b, t, y, n: b.select(b.fcmp_ordered("ord", t, t), y, n))(test, yes, no)


@intrinsic
def where_positive(_: Any, test: Any, yes: Any, no: Any) -> Any:
    return _lanewise(lambda b, t, y, n: b.select(b.fcmp_ordered(">", t, _DOUBLES(None)), y, n))(test, yes, no)


@intrinsic
def any_positive(_: Any, test: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", value, _DOUBLES(None)), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, ir.IntType(WIDTH)(0))

    return _lanewise(build, types.boolean)(test)


@intrinsic
def mantissa(_: Any, value: Any) -> Any:
    """x / 2**exponent(x), for positive x."""

    def build(builder: Any, x: Any) -> Any:
        fraction = builder.and_(builder.bitcast(x, _INTEGERS), _INTEGERS([2**52 - 1] * WIDTH))
        return builder.bitcast(builder.or_(fraction, _INTEGERS([1023 << 52] * WIDTH)), _DOUBLES)

    return _lanewise(build)(value)


@intrinsic
def exponent(_: Any, value: Any) -> Any:
    """floor(log2(x)), for positive x."""

    def build(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH))
        # The double 2**52 + n holds n in its low bits, which spares a conversion that AVX2 lacks.
        shifted = builder.bitcast(builder.or_(biased, _INTEGERS([1075 << 52] * WIDTH)), _DOUBLES)
        return builder.fsub(shifted, _DOUBLES([2.0**52 + 1023] * WIDTH))

    return _lanewise(build)(value)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The data of a contiguous array, to index without a test for negative positions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def gather(_: Any, data: Any, rows: Any, width: Any, column: Any) -> Any:
    """data[rows[l] * width + column] in lane l, for pointers `data` and `rows`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, places, stride, offset = arguments
        out = _DOUBLES(None)
        for lane in range(WIDTH):
            row = builder.load(builder.gep(places, [_I32(lane)]))
            value = builder.load(builder.gep(values, [builder.add(builder.mul(row, stride), offset)]))
            out = builder.insert_element(out, value, _I32(lane))
        return out

    return Vec(data, rows, types.intp, types.intp), generate


def _address(builder: Any, data: Any, position: Any) -> Any:
    return builder.gep(data, [builder.mul(position, position.type(WIDTH))], inbounds=True)


def _make(context: Any, builder: Any, data: Any, down: Any, across: Any) -> Any:
    made = cgutils.create_struct_proxy(Matrix)(context, builder)
    made.data, made.down, made.across = data, down, across
    return made._getvalue()


@intrinsic
def view(_: Any, base: Any, offset: Any, columns: Any) -> Any:
    """The matrix with rows of `columns` Vecs that begins `offset` Vecs into a Matrix or a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, start, down = arguments
        data = builder.extract_value(source, 0) if base == Matrix else source
        return _make(context, builder, _address(builder, data, start), down, down.type(1))

    return Matrix(base, types.intp, types.intp), generate


@intrinsic
def transposed(_: Any, matrix: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _make(context, builder, *(builder.extract_value(arguments[0], field) for field in (0, 2, 1)))

    return Matrix(matrix), generate


@intrinsic
def numbers(_: Any, matrix: Any) -> Any:
    """A Matrix as plain numbers: lane l of its k-th Vec is at k * WIDTH + l."""
    return types.CPointer(types.float64)(matrix), lambda c, builder, s, given: builder.extract_value(given[0], 0)


def _cell(context: Any, builder: Any, matrix: Any, index: Any, kind: Any) -> Any:
    data, down, across = (builder.extract_value(matrix, field) for field in range(3))
    if isinstance(kind, types.BaseTuple):
        i, j = (context.cast(builder, builder.extract_value(index, k), kind[k], types.intp) for k in range(2))
        position = builder.add(builder.mul(i, down), builder.mul(j, across))
    else:
        position = context.cast(builder, index, kind, types.intp)
    return builder.bitcast(_address(builder, data, position), _DOUBLES.as_pointer())


type_callable(operator.getitem)(lambda _: lambda matrix, index: Vec if matrix == Matrix else None)
type_callable(operator.setitem)(lambda _: lambda matrix, index, value: types.none if matrix == Matrix else None)


@lower_builtin(operator.getitem, _Matrix, types.Any)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_cell(context, builder, arguments[0], arguments[1], signature.args[1]), align=8)


@lower_builtin(operator.setitem, _Matrix, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    cell = _cell(context, builder, arguments[0], arguments[1], signature.args[1])
    builder.store(_vector(context, builder, arguments[2], signature.args[2]), cell, align=8)
    return context.get_dummy_value()
