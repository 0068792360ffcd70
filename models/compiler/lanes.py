"""A Numba type that holds a few rows of numbers for `LANES` cells at once, in vector registers.

Left to itself, the compiler vectorises a loop over cells only when it can prove that no two arrays overlap,
and it gives up as models grow. Arithmetic on this type is vector code by construction, on any processor.
Each lane runs the same instructions, so a cell's result cannot depend on the cells beside it.

A value of one row, or a plain number, broadcasts against a value of several. Comparisons give 1.0 or 0.0.

This file writes LLVM instructions directly. Each operation is one line of NumPy on an array of shape
(rows, LANES), and the tests hold the whole sweep against its NumPy statement in `solvers/sweep.py`.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from planktide.models.compiler import elementary

LANES = 8  # measured: with more, the sweep's running sums no longer fit in the registers
Rows: TypeAlias = Any  # a value of `RowsType`, which exists only inside compiled code

Emit = Callable[..., ir.Value]  # writes the instructions for one row, given the builder and the operands
Lowering = Callable[[BaseContext, ir.IRBuilder, Signature, list[ir.Value]], ir.Value]
Intrinsic = tuple[Signature, Lowering]  # what Numba asks of an intrinsic: its types, and how to write it

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZERO, _ONE = (ir.Constant(VECTOR, [value] * LANES) for value in (0.0, 1.0))
_FUSED = ("contract",)  # fused multiply-add, and no other liberty with IEEE arithmetic


class RowsType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Rows({count})")


@register_model(RowsType)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: RowsType) -> None:
        super().__init__(manager, kind, ir.ArrayType(VECTOR, kind.count))


def vectors_of(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> list[ir.Value]:
    """The rows of a value. A plain number becomes one row, with that number in every lane."""
    if isinstance(kind, RowsType):
        return cgutils.unpack_tuple(builder, value, kind.count)
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_ZERO, number, ir.Constant(ir.IntType(32), 0))
    return [builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))]


def _lanewise(emit: Emit, arity: int, function: Callable[..., Rows] | None = None) -> Callable[..., Rows]:
    """Teach Numba `function` (by default a new one) as `emit(builder, *vectors)`, row by row."""

    def compiled_only(*_: Rows) -> Rows:
        raise TypeError("available in compiled code only")

    class Typing(AbstractTemplate):
        key = function or compiled_only
        # Naming the target puts this ahead of Numba's many rules for an operator, which are slow to turn rows down.
        metadata: ClassVar = {"target": "cpu"}

        def generic(self, kinds: tuple[types.Type, ...], keywords: dict[str, types.Type]) -> Signature | None:
            counts = [kind.count for kind in kinds if isinstance(kind, RowsType)]
            applies = len(kinds) == arity and not keywords and (counts or function is None)
            return RowsType(max(counts, default=1))(*kinds) if applies else None

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        count = signature.return_type.count
        operands = [vectors_of(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        rows = zip(*(rows * (count // len(rows)) for rows in operands), strict=True)
        return cgutils.pack_array(builder, [emit(builder, *row) for row in rows])

    target = Typing.key
    infer_global(target, types.Function(Typing))
    if function is None:
        lower_builtin(target, *[types.Any] * arity)(lower)
    else:  # Python's own operators keep their meaning for everything else
        pairs = [(RowsType, RowsType), (RowsType, types.Number), (types.Number, RowsType)]
        for kinds in pairs if arity == 2 else [(RowsType,)]:
            lower_builtin(target, *kinds)(lower)
    return target


def _llvm(name: str) -> Emit:
    def emit(builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
        kind = ir.FunctionType(VECTOR, [VECTOR] * len(operands))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), operands)

    return emit


def _true(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.fcmp_unordered("!=", mask, _ZERO)


def _comparison(sign: str) -> Emit:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), _ONE, _ZERO)


_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
OPERATIONS: dict[str, Emit] = {  # by NumPy's names
    "add": lambda b, x, y: b.fadd(x, y, flags=_FUSED),
    "subtract": lambda b, x, y: b.fsub(x, y, flags=_FUSED),
    "multiply": lambda b, x, y: b.fmul(x, y, flags=_FUSED),
    "divide": lambda b, x, y: b.fdiv(x, y),
    "logical_and": lambda b, x, y: b.select(b.and_(_true(b, x), _true(b, y)), _ONE, _ZERO),
    "logical_or": lambda b, x, y: b.select(b.or_(_true(b, x), _true(b, y)), _ONE, _ZERO),
    **{name: _comparison(sign) for name, sign in _COMPARISONS.items()},
    "where": lambda b, mask, x, y: b.select(_true(b, mask), x, y),
    # As in the processor's instruction, the second operand is the answer when either is NaN.
    "minimum": lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y),
    "maximum": lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y),
    "absolute": _llvm("fabs"),
    **{name: _llvm(name) for name in ("sqrt", "sin", "cos")},
    "exp": elementary.exp,
    "log": elementary.log,
    "power": elementary.power,
}

_OPERATORS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv"}
_OPERATORS |= {"logical_and": "and_", "logical_or": "or_"}
_OPERATORS |= zip(_COMPARISONS, ("lt", "le", "gt", "ge", "eq", "ne"), strict=True)
for _name, _operator in _OPERATORS.items():
    _lanewise(OPERATIONS[_name], 2, getattr(operator, _operator))
_lanewise(lambda b, x: b.fneg(x), 1, operator.neg)

rows = _lanewise(lambda b, x: x, 1)
where = _lanewise(OPERATIONS["where"], 3)
minimum, maximum = (_lanewise(OPERATIONS[name], 2) for name in ("minimum", "maximum"))
absolute, sqrt, exp, log = (_lanewise(OPERATIONS[name], 1) for name in ("absolute", "sqrt", "exp", "log"))


def _sliding(first: int) -> Emit:
    """The `LANES` lanes from the lane `first` on, of two vectors that are set side by side."""
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(range(first, first + LANES)))
    return lambda builder, left, right: builder.shuffle_vector(left, right, lanes)


lanes_before = _lanewise(_sliding(LANES - 1), 2)  # (earlier, own): for each lane, the value of the one before it
lanes_after = _lanewise(_sliding(1), 2)  # (own, later)
two_lanes_before = _lanewise(_sliding(LANES - 2), 2)
two_lanes_after = _lanewise(_sliding(2), 2)


def _across_rows(combine: Emit) -> Callable[[Rows], Rows]:
    """A function that reduces the rows of a value to one row, lane by lane."""

    def fold(_: object, value: RowsType) -> Intrinsic:
        def lower(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
        ) -> ir.Value:
            first, *others = vectors_of(context, builder, value, values[0])
            for other in others:
                first = combine(builder, first, other)
            return cgutils.pack_array(builder, [first])

        return RowsType(1)(value), lower

    return intrinsic(fold)


total = _across_rows(OPERATIONS["add"])
largest = _across_rows(OPERATIONS["maximum"])


@intrinsic
def true_lanes(_: object, mask: RowsType) -> Intrinsic:
    """A whole number with a bit for each lane in which a value of one row is true. It is 0 if that is in none."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        bits = builder.bitcast(_true(builder, vectors_of(context, builder, mask, values[0])[0]), ir.IntType(LANES))
        return builder.zext(bits, cgutils.intp_t)

    return types.intp(mask), lower


@intrinsic
def first_lane(_: object, lanes: types.Integer) -> Intrinsic:
    """The lowest of some `true_lanes`."""
    return types.intp(types.intp), lambda _, builder, __, values: builder.cttz(values[0], cgutils.false_bit)


@intrinsic
def stack(_: object, parts: types.BaseTuple) -> Intrinsic:
    """One value from a tuple of single rows."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        pairs = zip(parts, cgutils.unpack_tuple(builder, values[0]), strict=True)
        return cgutils.pack_array(builder, [vectors_of(context, builder, *pair)[0] for pair in pairs])

    return RowsType(len(parts))(parts), lower


@intrinsic
def unstack(_: object, value: RowsType) -> Intrinsic:
    """A tuple of single rows from one value."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        single = [cgutils.pack_array(builder, [row]) for row in vectors_of(context, builder, value, values[0])]
        return context.make_tuple(builder, signature.return_type, single)

    return types.UniTuple(RowsType(1), value.count)(value), lower


def _addresses(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Array, values: list[ir.Value], count: int
) -> list[ir.Value]:
    """Where `count` rows of a table begin. The first three `values` are the table, a row and a column."""
    table, row, column = values[:3]
    fields = context.data_model_manager[kind]
    if kind.layout == "C":  # a work table; knowing its width turns most addresses into constants
        stride = cgutils.intp_t(8 * LANES)
    else:
        stride = builder.extract_value(fields.get(builder, table, "strides"), 0)
    first = builder.gep(fields.get(builder, table, "data"), [column])
    start = cgutils.pointer_add(builder, first, builder.mul(row, stride))
    offsets = [builder.mul(stride, stride.type(index)) for index in range(count)]
    return [cgutils.pointer_add(builder, start, offset, VECTOR.as_pointer()) for offset in offsets]


@intrinsic(prefer_literal=True)
def load(_: object, table: types.Array, row: types.Integer, column: types.Integer, count: types.Literal) -> Intrinsic:
    """``table[row : row + count, column : column + LANES]``, unchecked. `count` is a constant.

    A table declared as contiguous must be `LANES` wide.
    """

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        addresses = _addresses(context, builder, table, values, count.literal_value)
        return cgutils.pack_array(builder, [builder.load(address, align=8) for address in addresses])

    return RowsType(count.literal_value)(table, types.intp, types.intp, count), lower


@intrinsic
def store(_: object, table: types.Array, row: types.Integer, column: types.Integer, value: RowsType) -> Intrinsic:
    """The reverse of `load`."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        vectors = vectors_of(context, builder, value, values[3])
        addresses = _addresses(context, builder, table, values, len(vectors))
        for vector, address in zip(vectors, addresses, strict=True):
            builder.store(vector, address, align=8)
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp, value), lower


@intrinsic
def prefetch(_: object, table: types.Array, row: types.Integer, column: types.Integer) -> Intrinsic:
    """Start bringing ``table[row, column]`` into the cache. An address past the end does no harm."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        (address,) = _addresses(context, builder, table, values, 1)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hints = map(cgutils.int32_t, (0, 2, 1))  # to read, into the second-level cache, as data
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *hints])
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp), lower
