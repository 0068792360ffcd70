"""Round the corners of minimum, maximum and abs, so that Newton's method can reach an optimum that lies on one."""

from functools import reduce

import sympy

from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import TIME, symbol

_WITH_CORNERS = (sympy.Min, sympy.Max, sympy.Abs)


def has_corners(model: Model) -> bool:
    """Whether the dynamics can change their gradient abruptly along a path."""
    states = set(map(symbol, model.states))
    abrupt = (part for formula in model.dynamics for part in formula.atoms(*_WITH_CORNERS, sympy.Piecewise))
    return any(part.free_symbols & {*states, symbol(TIME)} for part in abrupt)


class Corners:
    """Replaces |d| by sqrt(d**2 + width**2) in formulas. Each corner's width is one more of the cell's constants."""

    def __init__(self, first_constant: int) -> None:
        self._first_constant = first_constant
        self.sizes: list[sympy.Expr] = []  # for each corner, the size of the two sides that meet in it

    def rounded(self, formula: sympy.Basic) -> sympy.Expr:
        if not formula.has(*_WITH_CORNERS):
            return formula
        parts = [self.rounded(part) for part in formula.args]
        if isinstance(formula, sympy.Abs):
            return self._distance(parts[0], sympy.Integer(0))
        if isinstance(formula, sympy.Min):
            return reduce(lambda a, b: (a + b - self._distance(a, b)) / 2, parts)
        if isinstance(formula, sympy.Max):
            return reduce(lambda a, b: (a + b + self._distance(a, b)) / 2, parts)
        return formula.func(*parts)

    def _distance(self, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
        size = sympy.Abs(a, evaluate=False) + sympy.Abs(b, evaluate=False)
        if size not in self.sizes:
            self.sizes.append(size)
        return Hypotenuse(a - b, self.width(self.sizes.index(size)))

    def width(self, corner: int) -> sympy.Symbol:
        return symbol(f"_c{self._first_constant + corner}")


class Hypotenuse(sympy.Function):
    """sqrt(d**2 + width**2), with derivatives in forms that lose no digits to cancellation."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return RoundedSign(*self.args)


class RoundedSign(sympy.Function):
    """The derivative of `Hypotenuse` in its first argument. A width is never differentiated."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        hypotenuse = Hypotenuse(*self.args)
        return (self.args[1] / hypotenuse) ** 2 / hypotenuse
