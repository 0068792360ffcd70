"""Derive a model's first and second derivatives, and lift out all that is constant within a cell."""

from dataclasses import dataclass, field

import sympy

from planktide.models.compiler.corners import Corners
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import TIME, names_in, symbol

WEIGHT = symbol("_weight")  # multiplies the cost: 1 plus a budget's shadow price
CLOCK = symbol("_clock")  # the time since the start of the step, within an ODE's step

Symbols = list[sympy.Symbol]


@dataclass(frozen=True)
class Function:
    """One generated function. It returns `groups` of values, or writes `entries` of the matrices that it is given."""

    arguments: str  # a letter for each of the states x, controls u, constants c and adjoints a
    groups: list[list[sympy.Expr]] = field(default_factory=list)
    matrices: tuple[str, ...] = ()
    entries: dict[str, sympy.Expr] = field(default_factory=dict)  # by target, such as "hessian[0, 1]"
    adds: bool = True  # to the entries, or else sets them


@dataclass(frozen=True)
class Equations:
    """Formulas in the states x0.., controls u0.., adjoints a0.. and constants c0.. alone."""

    constants: list[sympy.Expr]  # c0.., as formulas in the model's inputs
    changing_rows: list[int]  # of those constants that change over the steps
    sizes: dict[str, int]  # the counts and the first rows that `equations.py` lists
    functions: dict[str, Function]


def numbered(letter: str, count: int) -> Symbols:
    # The underscore keeps them apart from a model's own names, which cannot start with one.
    return [symbol(f"_{letter}{index}") for index in range(count)]


def at_next_step(name: str) -> sympy.Symbol:
    return symbol(f"_next_{name}")


def needed_ahead(model: Model, changing: frozenset[str]) -> list[str]:
    """The inputs whose value at the next step is needed too, because a state is carried relative to them."""
    return sorted(changing & names_in(*model.references.values()))


def derive(model: Model, changing: frozenset[str], round_corners: bool = False, order: int = 2) -> Equations:
    """The functions that `equations.py` lists, as formulas, where the inputs in `changing` change over the steps.

    They include derivatives up to that `order`. With `round_corners`, the corners' widths follow the other constants,
    which are the same either way.
    """
    x, adjoint = numbered("x", len(model.states)), numbered("a", len(model.states))
    u = numbered("u", len(model.controls))
    renamed = dict(zip(map(symbol, model.states + model.controls), x + u, strict=True))
    dynamics = stepped_dynamics(model, changing)
    sections, constants = _sections(model, has_clock=any(formula.has(CLOCK) for formula in dynamics))
    lifter = _Lifter(constants, {*x, *u, *adjoint}, {*map(symbol, changing), *map(at_next_step, changing)})
    if "CLOCK" in sections:
        renamed[CLOCK] = list(lifter.lifted)[sections["CLOCK"]]
        lifter.varying.add(renamed[CLOCK])
    lifted, lift = lifter.lifted, lifter.lift

    def gradient(formula: sympy.Expr, variables: Symbols) -> list[sympy.Expr]:
        return [lift(derivative(formula, variable)) for variable in variables if order]

    *dynamics, benefit, cost, terminal = (
        formula.xreplace(renamed) for formula in (*dynamics, model.benefit, model.cost, model.terminal)
    )
    dynamics = [lift(formula) for formula in dynamics]
    carried = sum(a * formula for a, formula in zip(adjoint, dynamics, strict=True))
    net = benefit - WEIGHT * cost
    functions = {
        "dynamics_adjoint": Function("xuca", [gradient(carried, x), gradient(carried, u)]),
        "payoff": Function("xuc", [[lift(benefit)], [lift(cost)]]),
        "payoff_gradients": Function("xuc", [gradient(net, x), gradient(net, u)]),
        "terminal": Function("xc", [[lift(terminal)]]),
        "terminal_gradient": Function("xc", [gradient(terminal, x)]),
    }
    benefit, cost, terminal = lift(benefit), lift(cost), lift(terminal)

    sizes = {"STATES": len(x), "CONTROLS": len(u), "POINT": len(x + u), "CONSTANTS": len(lifted), **sections}
    if round_corners:
        corners = Corners(len(lifted))
        *dynamics, benefit, cost, terminal = map(corners.rounded, (*dynamics, benefit, cost, terminal))
        count = max(len(corners.sizes), 1)
        sizes |= {"CORNERS": count, "CONSTANTS": len(lifted) + count}
        functions = {
            "payoff": Function("xuc", [[benefit], [cost]]),
            "terminal": Function("xc", [[terminal]]),
            "corner_sizes": Function("xuc", [corners.sizes or [sympy.Integer(0)]]),
        }
    functions = (functions if order else {}) | {"dynamics": Function("xuc", [dynamics])}
    if order == 2:
        weight = numbered("c", len(lifted))[sections["WEIGHT"]]
        functions |= _second_order(x, u, adjoint, dynamics, benefit - weight * cost, terminal)
    changing_rows = [row for row, formula in enumerate(lifted.values()) if lifter.changes(formula)]
    return Equations(list(lifted.values()), changing_rows, sizes, functions)


def stepped_dynamics(model: Model, changing: frozenset[str]) -> list[sympy.Expr]:
    """In amounts, as the references move. Within an ODE's step, a reference moves at a constant relative rate."""
    now = model.references
    ahead = {symbol(name): at_next_step(name) for name in needed_ahead(model, changing)}
    then = {state: reference.xreplace(ahead) for state, reference in now.items()}
    if not model.continuous:
        return model.dynamics_in_amounts(now, then)

    rates = {state: sympy.log(then[state] / now[state]) / symbol("dt") for state in now}
    moving = {state: sympy.Dummy(real=True) for state in now}  # so that time within a reference is left alone
    levels = {moving[state]: now[state] * sympy.exp(rates[state] * CLOCK) for state in now}
    formulas = [_within_the_step(formula).xreplace(levels) for formula in model.dynamics_in_amounts(moving, moving)]
    return [
        formula + rates.get(state, 0) * symbol(state) for state, formula in zip(model.states, formulas, strict=True)
    ]


def _within_the_step(formula: sympy.Expr) -> sympy.Expr:
    """With time running on during the step.

    A comparison sees a time that stays a hair inside the step, so that a switch between two steps is in neither.
    """
    time = symbol(TIME)
    inside = {time: time + (1 - 2e-9) * CLOCK + 1e-9 * symbol("dt")}
    comparisons = {part: part.xreplace(inside) for part in formula.atoms(sympy.core.relational.Relational)}
    return formula.xreplace(comparisons | {time: time + CLOCK})


def _second_order(
    x: Symbols, u: Symbols, adjoint: Symbols, dynamics: list[sympy.Expr], net: sympy.Expr, terminal: sympy.Expr
) -> dict[str, Function]:
    point = x + u
    jacobian = {
        f"target[{i}, {state}]": derivative(formula, variable)
        for i, variable in enumerate(point)
        for state, formula in enumerate(dynamics)
    }
    carried = sum(a * formula for a, formula in zip(adjoint, dynamics, strict=True))
    quadratic = ("gradient", "hessian")
    return {
        "fill_jacobian": Function("xuc", matrices=("target",), entries=jacobian, adds=False),
        "add_dynamics_curvature": Function("xuca", matrices=("hessian",), entries=_curvatures(carried, point)),
        "add_payoff_derivatives": Function("xuc", matrices=quadratic, entries=_quadratic(net, point)),
        "add_terminal_derivatives": Function("xc", matrices=quadratic, entries=_quadratic(terminal, x)),
    }


def _quadratic(formula: sympy.Expr, variables: Symbols) -> dict[str, sympy.Expr]:
    entries = {f"gradient[0, {i}]": derivative(formula, variable) for i, variable in enumerate(variables)}
    return entries | _curvatures(formula, variables)


def _curvatures(formula: sympy.Expr, variables: Symbols) -> dict[str, sympy.Expr]:
    entries = {}
    for i, variable in enumerate(variables):
        first = derivative(formula, variable)
        for j in range(i + 1):
            entries[f"hessian[{i}, {j}]"] = entries[f"hessian[{j}, {i}]"] = derivative(first, variables[j])
    return entries


def derivative(formula: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """The derivative on either side of any corner. powsimp turns p x**p / x into p x**(p - 1), which is finite at 0."""
    if not formula.has(variable):
        return sympy.Integer(0)
    return sympy.powsimp(_without_impulses(formula.diff(variable)), combine="exp")


def _without_impulses(formula: sympy.Expr) -> sympy.Expr:
    """Drop the derivatives of jumps, which are zero wherever they have a value."""
    formula = formula.replace(sympy.DiracDelta, lambda *_: 0)
    return formula.replace(lambda part: part.is_Derivative and isinstance(part.expr, sympy.sign), lambda _: 0)


def _sections(model: Model, has_clock: bool) -> tuple[dict[str, int], list[sympy.Expr]]:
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
    if has_clock:
        groups["CLOCK"] = [sympy.Integer(0)]
    sections: dict[str, int] = {}
    constants: list[sympy.Expr] = []
    for name, formulas in groups.items():
        sections[name] = len(constants)
        constants += formulas
    return sections, constants


class _Lifter:
    """Replaces each largest part of a formula that holds only inputs by a constant, which it adds to `lifted`.

    A constant that changes over the steps takes a row for each step. To have few of those, it is lifted apart from
    its steady factors, and is never merged into a further constant.
    """

    def __init__(self, constants: list[sympy.Expr], varying: set[sympy.Symbol], changing: set[sympy.Symbol]) -> None:
        self.lifted = dict(zip(numbered("c", len(constants)), constants, strict=True))
        self._changing = changing
        self.varying = varying | {name for name, formula in self.lifted.items() if self.changes(formula)}

    def changes(self, formula: sympy.Expr) -> bool:
        return bool(formula.free_symbols & self._changing)

    def lift(self, formula: sympy.Expr) -> sympy.Expr:
        if formula.is_number or formula in (sympy.true, sympy.false, *self.varying, *self.lifted):
            return formula
        varies = bool(formula.free_symbols & self.varying)
        parts = formula.args
        if formula.is_Add or formula.is_Mul:
            fixed = [part for part in parts if not part.free_symbols & self.varying]
            changing = [part for part in fixed if formula.is_Mul and self.changes(part)]
            groups = [formula.func(*group) for group in ([p for p in fixed if p not in changing], changing) if group]
            parts = (*groups, *(part for part in parts if part not in fixed))
            varies = len(parts) > 1
        if isinstance(formula, sympy.Expr) and not varies:
            return self._constant(formula.xreplace(self.lifted))
        return formula.func(*map(self.lift, parts))

    def _constant(self, formula: sympy.Expr) -> sympy.Expr:
        for name, known in self.lifted.items():
            if formula in (known, -known):
                return name if formula == known else -name
        name = symbol(f"_c{len(self.lifted)}")
        self.lifted[name] = formula
        if self.changes(formula):
            self.varying.add(name)
        return name
