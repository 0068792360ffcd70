"""Derive a model's adjoint equations, and lift out all that is constant within a cell."""

from dataclasses import dataclass

import sympy

from planktide.models.declaration import Model
from planktide.models.tracing import symbol

WEIGHT = symbol("_weight")  # multiplies the cost: 1 plus a budget's shadow price


@dataclass(frozen=True)
class Equations:
    """Formulas in the states x0.., controls u0.., adjoints a0.. and constants c0.. alone."""

    constants: list[sympy.Expr]  # c0.., as formulas in the model's inputs
    sections: dict[str, int]  # where the constants that the sweep itself reads begin
    functions: dict[str, tuple[str, list[list[sympy.Expr]]]]  # name: (arguments, groups of results)


def numbered(letter: str, count: int) -> list[sympy.Symbol]:
    # The underscore keeps them apart from a model's own names, which cannot start with one.
    return [symbol(f"_{letter}{index}") for index in range(count)]


def derive(model: Model) -> Equations:
    """The functions that `equations.py` lists, as formulas."""
    x, adjoint = numbered("x", len(model.states)), numbered("a", len(model.states))
    u = numbered("u", len(model.controls))
    renamed = dict(zip(map(symbol, model.states + model.controls), x + u, strict=True))
    sections, constants = _sections(model)
    lifted: dict[sympy.Symbol, sympy.Expr] = dict(zip(numbered("c", len(constants)), constants, strict=True))
    varying = {*x, *u, *adjoint}

    def lift(formula: sympy.Expr) -> sympy.Expr:
        return _lift(formula, varying, lifted)

    def gradient(formula: sympy.Expr, variables: list[sympy.Symbol]) -> list[sympy.Expr]:
        # powsimp turns p * x**p / x into p * x**(p - 1), which has a value at x = 0.
        return [lift(sympy.powsimp(formula.diff(variable), combine="exp")) for variable in variables]

    *dynamics, benefit, cost, terminal = (
        formula.xreplace(renamed) for formula in (*model.dynamics, model.benefit, model.cost, model.terminal)
    )
    dynamics = [lift(formula) for formula in dynamics]
    carried = sum(a * formula for a, formula in zip(adjoint, dynamics, strict=True))
    net = benefit - WEIGHT * cost
    functions = {
        "dynamics": ("xuc", [dynamics]),
        "dynamics_adjoint": ("xuca", [gradient(carried, x), gradient(carried, u)]),
        "payoff": ("xuc", [[lift(benefit)], [lift(cost)]]),
        "payoff_slopes": ("xuc", [gradient(net, x), gradient(net, u)]),
        "terminal": ("xc", [[lift(terminal)]]),
        "terminal_slope": ("xc", [gradient(terminal, x)]),
    }
    return Equations(list(lifted.values()), sections, functions)


def _sections(model: Model) -> tuple[dict[str, int], list[sympy.Expr]]:
    """Where each section of a table of constants begins, and the formulas of all those rows."""
    lower, upper = ([symbol(f"{name}_{end}") for name in model.controls] for end in ("min", "max"))
    middle = {symbol(name): (a + b) / 2 for name, a, b in zip(model.controls, lower, upper, strict=True)}
    bends = [model.cost.diff(control, 2).replace(sympy.DiracDelta, lambda *_: 0) for control in middle]
    groups = {
        "LOWER": lower,
        "UPPER": upper,
        "CURVATURE": [sympy.sympify(bend).xreplace(middle) for bend in bends],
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
