"""Turn a declaration's plain Python into SymPy expressions, and its mistakes into advice."""

from __future__ import annotations

import inspect
import operator
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import sympy

from planktide.models.errors import ModelError, suggest

_UFUNCS: dict[str, Callable[..., sympy.Basic]] = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "absolute": sympy.Abs,
    "minimum": sympy.Min,
    "maximum": sympy.Max,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "less": sympy.Lt,
    "less_equal": sympy.Le,
    "greater": sympy.Gt,
    "greater_equal": sympy.Ge,
}
FUNCTIONS = "NumPy's exp, log, sqrt, sin, cos, tanh, abs, minimum, maximum and where"

Formula = Callable[..., object]  # a user's function of `Names`, which returns a `Term`, a number or several


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


TIME = "time"  # since the start. A model reads it as `p.time`


def _expression(value: object) -> sympy.Basic:
    if isinstance(value, Names):
        raise TypeError(f"the whole {value._kind} is used as one number, and must be unpacked")
    try:
        return sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        raise ModelError(f"{value!r} is not a number or a formula. Is a `return` missing?") from None


def _binary(function: Callable[..., sympy.Basic], reflected: bool = False) -> Callable[[Term, object], Term]:
    """An operator of `Term`. A reflected one has the term on its right, as in ``1 - x``."""

    def method(self: Term, other: object) -> Term:
        a, b = self.expression, _expression(other)
        return Term(function(b, a) if reflected else function(a, b))

    return method


class Term:
    """A symbolic value, which stands in for a number while a declaration runs.

    A bare SymPy symbol will not do: ``if x == 0`` and ``if x`` would silently take one branch.
    """

    def __init__(self, expression: sympy.Basic) -> None:
        self.expression = expression

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, True)
    __lt__, __le__ = _binary(sympy.Lt), _binary(sympy.Le)
    __gt__, __ge__ = _binary(sympy.Gt), _binary(sympy.Ge)
    __eq__, __ne__ = _binary(sympy.Eq), _binary(sympy.Ne)  # type: ignore[assignment]
    __and__, __or__ = _binary(sympy.And), _binary(sympy.Or)

    def __neg__(self) -> Term:
        return Term(-self.expression)

    def __pos__(self) -> Term:
        return self

    def __abs__(self) -> Term:
        return Term(sympy.Abs(self.expression))

    def __bool__(self) -> bool:
        raise ModelError(
            f"a Python `if`, `min` or `max` cannot decide on '{self.expression}', which differs from cell "
            "to cell. Write numpy.where(condition, a, b), numpy.minimum(a, b) or numpy.maximum(a, b)."
        )

    def __float__(self) -> float:
        raise ModelError(f"the `math` module cannot take '{self.expression}'. Use {FUNCTIONS}.")

    def _sympy_(self) -> sympy.Basic:
        return self.expression

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **_: object) -> Term:
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            raise ModelError(f"numpy.{ufunc.__name__} is not supported. Use {FUNCTIONS}.")
        return Term(_UFUNCS[ufunc.__name__](*map(_expression, inputs)))

    def __array_function__(
        self, function: Callable[..., object], _: object, args: Sequence[object], __: object
    ) -> Term:
        if function is not np.where:
            raise ModelError(f"numpy.{function.__name__} is not supported. Use {FUNCTIONS}.")
        condition, yes, no = map(_expression, args)
        return Term(sympy.Piecewise((yes, condition), (no, True)))


class Names:
    """Declared names, reached by attribute (``p.r1``), by position or by unpacking."""

    def __init__(self, kind: str, names: Iterable[str]) -> None:
        self._kind = kind
        self._terms = {name: Term(symbol(name)) for name in names}

    def __getattr__(self, name: str) -> Term:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == TIME and self._kind == "parameter":  # not among the terms, so that unpacking gives only those
            return Term(symbol(TIME))
        if name not in self._terms:
            raise ModelError(
                f"'{name}' is not a declared {self._kind}. {suggest(name, self._terms)} "
                f"If it is new, add it to {self._kind}s={{...}}."
            )
        return self._terms[name]

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms.values())

    def __getitem__(self, key: int | str) -> Term:
        return getattr(self, key) if isinstance(key, str) else list(self)[key]


def trace(role: str, function: Formula, **arguments: Names) -> list[sympy.Expr]:
    """What `function` returns for symbolic `arguments`, always as a list."""
    form = f"{role}({', '.join(arguments)})"
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise ModelError(f"Write {role} as a function of {len(arguments)} argument(s): {form}.") from None
    try:
        returned = function(*arguments.values())
        values = returned if isinstance(returned, tuple | list | Names | np.ndarray) else [returned]
        formulas = [_expression(value) for value in values]
    except Exception as error:
        raise ModelError(f"In {form}{_place(error, function)}: {_advice(error, arguments)}") from error
    if isinstance(returned, dict):
        raise ModelError(f"{form} returns a dict. Return its values alone, in the order in which they are declared.")
    if not all(isinstance(formula, sympy.Expr) for formula in formulas):
        raise ModelError(f"{form} returns a condition. Turn it into a number with numpy.where(it, 1, 0).")
    return formulas


def trace_one(role: str, function: Formula | float | None, **arguments: Names) -> sympy.Expr:
    """The formula of a function that returns one value. A number stands for itself, and None for zero."""
    if function is None:
        return sympy.Integer(0)
    formulas = trace(role, function if callable(function) else lambda *_: function, **arguments)
    if len(formulas) != 1:
        raise ModelError(f"{role} returns {len(formulas)} values. Return one, such as their sum.")
    return formulas[0]


def names_in(*formulas: sympy.Expr) -> frozenset[str]:
    return frozenset(symbol.name for formula in formulas for symbol in formula.free_symbols)


def _place(error: Exception, function: Formula) -> str:
    """The line of the user's own file at which `error` arose."""
    file = getattr(getattr(function, "__code__", None), "co_filename", None)
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f", line {lines[-1]}" if lines else ""


def _advice(error: Exception, arguments: dict[str, Names]) -> str:
    if isinstance(error, ModelError):
        return str(error)
    if isinstance(error, NameError):
        return f"{error}. Declare it in parameters={{...}} and write p.{error.name}, or import it."
    unpacking = []
    for argument, names in arguments.items():
        if argument != "p":
            comma = "," if len(names._terms) == 1 else ""
            unpacking.append(f"`{', '.join(names._terms)}{comma} = {argument}`")
    if unpacking and ("unpack" in str(error) or "'Names'" in str(error) or isinstance(error, IndexError)):
        return f"{error}. Unpack exactly what is declared: {' and '.join(unpacking)}."
    return f"{type(error).__name__}: {error}. Use arithmetic and {FUNCTIONS}."
