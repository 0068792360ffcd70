"""A Numba type for a small matrix whose every entry is one row of `lanes`: a matrix for each of `LANES` cells.

It lives on the stack of the function that makes it, so it may be passed down but never returned. Where the loops
over it unroll, the compiler keeps it in registers. No index is checked.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from planktide.models.compiler.lanes import VECTOR, Intrinsic, RowsType, vectors_of

Matrix: TypeAlias = Any  # a value of `MatrixType`, which exists only inside compiled code


class MatrixType(types.Type):
    def __init__(self, height: int, width: int) -> None:
        self.height, self.width = height, width
        super().__init__(name=f"Matrix({height}, {width})")


@register_model(MatrixType)
class _MatrixModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: MatrixType) -> None:
        super().__init__(manager, kind, VECTOR.as_pointer())


@intrinsic(prefer_literal=True)
def matrix(_: object, height: types.Literal, width: types.Literal) -> Intrinsic:
    """A new matrix, whose entries are not yet set. Its size must be a constant."""
    kind = MatrixType(height.literal_value, width.literal_value)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        with builder.goto_entry_block():
            entries = builder.alloca(ir.ArrayType(VECTOR, kind.height * kind.width))
        return builder.bitcast(entries, VECTOR.as_pointer())

    return kind(height, width), lower


def _entry(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
    """The address of an entry. The first two `values` are the matrix and the pair of indices."""
    kind, index_kinds = signature.args[:2]
    indices = zip(cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True)
    row, column = (context.cast(builder, index, own, types.intp) for index, own in indices)
    return builder.gep(values[0], [builder.add(builder.mul(row, row.type(kind.width)), column)], inbounds=True)


type_callable(operator.getitem)(lambda _: lambda kind, index: RowsType(1) if isinstance(kind, MatrixType) else None)
type_callable(operator.setitem)(
    lambda _: lambda kind, index, value: types.none if isinstance(kind, MatrixType) else None
)


@lower_builtin(operator.getitem, MatrixType, types.BaseTuple)
def _get(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
    return cgutils.pack_array(builder, [builder.load(_entry(context, builder, signature, values))])


@lower_builtin(operator.setitem, MatrixType, types.BaseTuple, types.Any)
def _set(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
    """``matrix[row, column] = value``. A value of several rows fills that many entries, along the matrix's row."""
    first = _entry(context, builder, signature, values)
    for offset, vector in enumerate(vectors_of(context, builder, signature.args[2], values[2])):
        builder.store(vector, builder.gep(first, [cgutils.intp_t(offset)], inbounds=True))
    return context.get_dummy_value()


@intrinsic(prefer_literal=True)
def entries(_: object, source: MatrixType, index: types.BaseTuple, count: types.Literal) -> Intrinsic:
    """``source[row, column : column + count]`` as one value, where `index` is (row, column). `count` is a constant."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        first = _entry(context, builder, signature, values)
        offsets = map(cgutils.intp_t, range(count.literal_value))
        return cgutils.pack_array(builder, [builder.load(builder.gep(first, [i], inbounds=True)) for i in offsets])

    return RowsType(count.literal_value)(source, index, count), lower


@intrinsic
def rows_from(_: object, source: MatrixType, row: types.Integer) -> Intrinsic:
    """``source[row:]``, which shares its entries."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        return builder.gep(values[0], [builder.mul(values[1], cgutils.intp_t(source.width))], inbounds=True)

    return source(source, types.intp), lower


@intrinsic
def clear(_: object, target: MatrixType) -> Intrinsic:
    """Set every entry to zero."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        size = target.height * target.width * context.get_abi_sizeof(VECTOR)
        cgutils.memset(builder, values[0], cgutils.intp_t(size), 0)
        return context.get_dummy_value()

    return types.none(target), lower
