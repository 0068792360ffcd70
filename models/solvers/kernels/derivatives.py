"""Derive a model's first and second derivatives, and lift out all that is constant within a cell."""

from dataclasses import dataclass, field

import sympy

from planktide.models.declaration import Model
from planktide.models.solvers.kernels.corners import Corners
from planktide.models.tracing import symbol

WEIGHT = symbol("_weight")  # multiplies the cost: 1 plus a budget's shadow price

Symbols = list[sympy.Symbol]


@dataclass(frozen=True)
class Function:
    """One generated function. It returns `groups` of values, or writes `entries` of the matrices that it is given."""

    arguments: str  # a letter for each of the states x, controls u, constants c and adjoints a
    groups: list[list[sympy.Expr]] = field(default_factory=list)
    matrices: tuple[str, ...] = ()
    entries: dict[str, sympy.Expr] = field(default_factory=dict)  # by target, such as "form[0, 1]"
    adds: bool = True  # to the entries, or else sets them


@dataclass(frozen=True)
class Equations:
    """Formulas in the states x0.., controls u0.., adjoints a0.. and constants c0.. alone."""

    constants: list[sympy.Expr]  # c0.., as formulas in the model's inputs
    sizes: dict[str, int]  # the counts and the first rows that `equations.py` lists
    functions: dict[str, Function]


def numbered(letter: str, count: int) -> Symbols:
    # The underscore keeps them apart from a model's own names, which cannot start with one.
    return [symbol(f"_{letter}{index}") for index in range(count)]


def derive(model: Model, round_corners: bool = False) -> Equations:
    """The functions that `equations.py` lists, as formulas.

    With `round_corners`, the corners' widths follow the other constants, which are the same either way.
    """
    x, adjoint = numbered("x", len(model.states)), numbered("a", len(model.states))
    u = numbered("u", len(model.controls))
    renamed = dict(zip(map(symbol, model.states + model.controls), x + u, strict=True))
    sections, constants = _sections(model)
    lifted: dict[sympy.Symbol, sympy.Expr] = dict(zip(numbered("c", len(constants)), constants, strict=True))
    varying = {*x, *u, *adjoint}

    def lift(formula: sympy.Expr) -> sympy.Expr:
        return _lift(formula, varying, lifted)

    def gradient(formula: sympy.Expr, variables: Symbols) -> list[sympy.Expr]:
        return [lift(_slope(formula, variable)) for variable in variables]

    *dynamics, benefit, cost, terminal = (
        formula.xreplace(renamed) for formula in (*model.dynamics, model.benefit, model.cost, model.terminal)
    )
    dynamics = [lift(formula) for formula in dynamics]
    carried = sum(a * formula for a, formula in zip(adjoint, dynamics, strict=True))
    net = benefit - WEIGHT * cost
    functions = {
        "dynamics_adjoint": Function("xuca", [gradient(carried, x), gradient(carried, u)]),
        "payoff": Function("xuc", [[lift(benefit)], [lift(cost)]]),
        "payoff_slopes": Function("xuc", [gradient(net, x), gradient(net, u)]),
        "terminal": Function("xc", [[lift(terminal)]]),
        "terminal_slope": Function("xc", [gradient(terminal, x)]),
    }
    benefit, cost, terminal = lift(benefit), lift(cost), lift(terminal)

    sizes = {"STATES": len(x), "CONTROLS": len(u), "POINT": len(x + u), "CONSTANTS": len(lifted), **sections}
    if round_corners:
        corners = Corners(len(lifted))
        *dynamics, benefit, cost, terminal = map(corners.rounded, (*dynamics, benefit, cost, terminal))
        count = max(len(corners.sizes), 1)
        sizes |= {"ROUNDING_WIDTH": len(lifted), "CORNERS": count, "CONSTANTS": len(lifted) + count}
        functions = {
            "payoff": Function("xuc", [[benefit], [cost]]),
            "terminal": Function("xc", [[terminal]]),
            "corner_sizes": Function("xuc", [corners.sizes or [sympy.Integer(0)]]),
        }
    functions["dynamics"] = Function("xuc", [dynamics])
    weight = numbered("c", len(lifted))[sections["WEIGHT"]]
    functions |= _second_order(x, u, adjoint, dynamics, benefit - weight * cost, terminal)
    return Equations(list(lifted.values()), sizes, functions)


def _second_order(
    x: Symbols, u: Symbols, adjoint: Symbols, dynamics: list[sympy.Expr], net: sympy.Expr, terminal: sympy.Expr
) -> dict[str, Function]:
    point = x + u
    jacobian = {
        f"target[first + {i}, {state}]": _slope(formula, variable)
        for i, variable in enumerate(point)
        for state, formula in enumerate(dynamics)
    }
    carried = sum(a * formula for a, formula in zip(adjoint, dynamics, strict=True))
    quadratic = ("slope", "form")
    return {
        "fill_jacobian": Function("xuc", matrices=("target", "first"), entries=jacobian, adds=False),
        "add_dynamics_curvature": Function("xuca", matrices=("form",), entries=_curvatures(carried, point)),
        "add_payoff_derivatives": Function("xuc", matrices=quadratic, entries=_quadratic(net, point)),
        "add_terminal_derivatives": Function("xc", matrices=quadratic, entries=_quadratic(terminal, x)),
    }


def _quadratic(formula: sympy.Expr, variables: Symbols) -> dict[str, sympy.Expr]:
    slopes = {f"slope[0, {i}]": _slope(formula, variable) for i, variable in enumerate(variables)}
    return slopes | _curvatures(formula, variables)


def _curvatures(formula: sympy.Expr, variables: Symbols) -> dict[str, sympy.Expr]:
    entries = {}
    for i, variable in enumerate(variables):
        slope = _slope(formula, variable)
        for j in range(i + 1):
            entries[f"form[{i}, {j}]"] = entries[f"form[{j}, {i}]"] = _slope(slope, variables[j])
    return entries


def _slope(formula: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """The derivative on either side of any corner. powsimp turns p x**p / x into p x**(p - 1), which is finite at 0."""
    if not formula.has(variable):
        return sympy.Integer(0)
    return sympy.powsimp(_without_impulses(formula.diff(variable)), combine="exp")


def _without_impulses(formula: sympy.Expr) -> sympy.Expr:
    """Drop the derivatives of jumps, which are zero wherever they have a value."""
    formula = formula.replace(sympy.DiracDelta, lambda *_: 0)
    return formula.replace(lambda part: part.is_Derivative and isinstance(part.expr, sympy.sign), lambda _: 0)


def _sections(model: Model) -> tuple[dict[str, int], list[sympy.Expr]]:
    """Where each section of a table of constants begins, and the formulas of all those rows."""
    lower, upper = ([symbol(f"{name}_{end}") for name in model.controls] for end in ("min", "max"))
    middle = {symbol(name): (a + b) / 2 for name, a, b in zip(model.controls, lower, upper, strict=True)}
    groups = {
        "LOWER": lower,
        "UPPER": upper,
        "CURVATURE": [_without_impulses(model.cost.diff(control, 2)).xreplace(middle) for control in middle],
        "INITIAL": [symbol(name) for name in model.states],
        "SUBSTEP": [symbol("dt") if model.continuous else sympy.Integer(1)],
        "WEIGHT": [WEIGHT],
    }
    sections: dict[str, int] = {}
    constants: list[sympy.Expr] = []
    for name, formulas in groups.items():
        sections[name] = len(constants)
        constants += formulas
    return sections, constants


def _lift(formula: sympy.Expr, varying: set[sympy.Symbol], lifted: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """Replace each largest part of `formula` that holds only inputs by a constant, added to `lifted`."""
    if formula.is_number or formula in varying or formula in lifted or formula in (sympy.true, sympy.false):
        return formula
    if isinstance(formula, sympy.Expr) and not formula.free_symbols & varying:
        constant = formula.xreplace(lifted)
        for name, known in lifted.items():
            if constant in (known, -known):
                return name if constant == known else -name
        name = symbol(f"_c{len(lifted)}")
        lifted[name] = constant
        return name
    parts = formula.args
    if formula.is_Add or formula.is_Mul:
        fixed = formula.func(*(part for part in parts if not part.free_symbols & varying))
        parts = (fixed, *(part for part in parts if part.free_symbols & varying))
    return formula.func(*(_lift(part, varying, lifted) for part in parts))
