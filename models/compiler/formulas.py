"""Turn a model's generated formulas straight into vector instructions, wherever a kernel calls them.

A formula has no loop and no branch, so Numba has nothing to analyse in it. Compiled as ordinary functions, the formulas
would take a fifth of a program's time to compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from planktide.models.compiler.lanes import LANES, OPERATIONS, VECTOR, Emit, Intrinsic, RowsType, vectors_of
from planktide.models.compiler.matrices import MatrixType


def formulas(*heights: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate a function that returns a list of rows for each of the `heights`, or writes into matrices.

    Its first argument has the `OPERATIONS`, under NumPy's names. Each of the others is a list of rows, or a matrix.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        groups = [RowsType(height) for height in heights]
        returned = types.BaseTuple.from_types(groups) if len(groups) > 1 else next(iter(groups), types.none)

        def lower(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
        ) -> ir.Value:
            operations = SimpleNamespace(**{name: partial(_write, builder, emit) for name, emit in OPERATIONS.items()})
            arguments = [
                _Matrix(builder, value, kind.width)
                if isinstance(kind, MatrixType)
                else vectors_of(context, builder, kind, value)
                for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
            ]
            results = [cgutils.pack_array(builder, [*map(_vector, rows)]) for rows in function(operations, *arguments)]
            if len(results) > 1:
                return context.make_tuple(builder, returned, results)
            return next(iter(results), context.get_dummy_value())

        def typed(_: object, *kinds: types.Type) -> Intrinsic:
            return returned(types.StarArgTuple.from_types(kinds)), lower

        return intrinsic(typed)

    return decorate


def _vector(value: ir.Value | float) -> ir.Value:
    return value if isinstance(value, ir.Value) else ir.Constant(VECTOR, [value] * LANES)


def _write(builder: ir.IRBuilder, emit: Emit, *operands: ir.Value | float) -> ir.Value:
    return emit(builder, *map(_vector, operands))


@dataclass(frozen=True)
class _Matrix:
    builder: ir.IRBuilder
    entries: ir.Value
    width: int

    def _address(self, row: int, column: int) -> ir.Value:
        return self.builder.gep(self.entries, [cgutils.intp_t(row * self.width + column)], inbounds=True)

    def __getitem__(self, index: tuple[int, int]) -> ir.Value:
        return self.builder.load(self._address(*index))

    def __setitem__(self, index: tuple[int, int], value: ir.Value | float) -> None:
        self.builder.store(_vector(value), self._address(*index))
