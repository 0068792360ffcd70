"""An endangered species with an Allee effect, stocked against a competitor (De Silva and Jang, 2015)."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from planktide.models.declaration.inputs import Value, Values
from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.declaration.parts import Control, Parameter, State
from planktide.models.declaration.tracing import Names, Term
from planktide.models.declaration.traits import Regimes, Traits
from planktide.models.equilibria import BORDERLINE

STATES = {
    "endangered": State(0.1, "1", "endangered population", threshold=lambda p: p.a1),
    "competitor": State(0.9, "1", "competitor"),
}
PARAMETERS = {
    "r1": Parameter(1, "1", "growth rate of the endangered species", above=0),
    "a1": Parameter(0.2, "1", "Allee threshold", at_least=0, at_most=1),
    "c1": Parameter(0.3, "1", "effect of the competitor on the endangered species", at_least=0),
    "c2": Parameter(0.4, "1", "effect of the endangered species on the competitor", at_least=0),
}
_NOT_NEGATIVE = (0, math.inf)
_RATE = "rate of stocking, for each endangered individual"


def rescaled(state: Names, control: Names, p: Names) -> tuple[Term, Term]:
    """Equation 2.5."""
    (x, y), (s1,) = state, control
    return p.r1 * x * (1 - x) * (x - p.a1) - p.c1 * x * y + s1 * x, y * (1 - y) - p.c2 * x * y


def dimensional(state: Names, control: Names, p: Names) -> tuple[Term, Term]:
    """Equation 2.4."""
    (x, y), (s,) = state, control
    return (
        p.r1 * x * (1 - x / p.K1) * (x - p.a1) - p.r1 * p.c1 * x * y / p.K1 + s * x,
        p.r2 * y * (1 - y / p.K2) - p.r2 * p.c2 * x * y / p.K2,
    )


# The long-run outcome of stocking at a constant rate (section 2). Arguments are those of equation 2.5.

REGIMES = {
    "exclusion": "the stocked species excludes its competitor",
    "bistable": "either species wins, depending on the start",
    "coexistence": "the two species coexist",
    "extinction": "the competitor excludes the stocked species",
    "threshold": "coexistence or loss of the stocked species, depending on the start",
    "borderline": "on a boundary between regimes, where the slightest change of a parameter decides",
}
CONDITIONS = {"A4": "sufficient for no interior equilibrium", "A6": "sufficient for two interior equilibria"}


def x_bar(r1: Value, a1: Value, s1: Value) -> Value:
    """The level that the stocked species reaches alone (equation 2.8)."""
    return (1 + a1 + np.sqrt((1 - a1) ** 2 + 4 * s1 / r1)) / 2


def regime(r1: Value, a1: Value, c1: Value, c2: Value, s1: Value) -> np.ndarray:
    """Positions in `REGIMES`, from which equilibria are stable. This holds for s1 <= r1 a1 as well."""
    invasion = s1 - r1 * a1 - c1  # growth of a rare x among y: (0, 1) is stable where this is negative
    resistance = c2 * x_bar(r1, a1, s1) - 1  # (x_bar, 0) is stable where this is positive
    # Interior points are the roots of r1 x^2 - b x - invasion below 1 / c2; the larger is the stable one.
    b = r1 * (1 + a1) + c1 * c2
    discriminant = b**2 + 4 * r1 * invasion
    peak_inside = c2 * b < 2 * r1
    on_a_boundary = (
        (np.abs(invasion) <= BORDERLINE * (s1 + r1 * a1 + c1))
        | (np.abs(resistance) <= BORDERLINE)
        | ((np.abs(discriminant) <= BORDERLINE * b**2) & peak_inside)
    )
    tests = {  # the first that holds decides
        "borderline": on_a_boundary,
        "exclusion": (invasion > 0) & (resistance > 0),
        "bistable": resistance > 0,
        "coexistence": invasion > 0,
        "threshold": (resistance < 0) & (discriminant > 0) & peak_inside,
    }
    names = list(REGIMES)
    positions = [names.index(name) for name in tests]
    return np.select(np.broadcast_arrays(*tests.values()), positions, names.index("extinction"))


def conditions(r1: float, a1: float, c1: float, c2: float, s1: float) -> dict[str, str]:
    """Whether each of the paper's `CONDITIONS` holds. Both are sufficient only."""
    if s1 <= r1 * a1:
        return dict.fromkeys(CONDITIONS, "does not apply")
    top = float(x_bar(r1, a1, s1))
    excess = c1 + r1 * a1 - s1
    zeta = 2 * math.sqrt(r1 * max(excess, 0)) - r1 * (1 + a1)  # A3 and A5, times c1
    psi = r1 * (top - 1 - a1)
    shared = min(1 - c2 * top, excess)
    margins = {"A4": min(shared, zeta - c1 * c2), "A6": min(shared, c1 * c2 - zeta, psi - c1 * c2)}
    return {name: _verdict(margin) for name, margin in margins.items()}


def _verdict(margin: float) -> str:
    if abs(margin) <= BORDERLINE:
        return "borderline"
    return "holds" if margin > 0 else "does not hold"


def _as_declared(values: Values) -> Values:
    return {name: values[name] for name in PARAMETERS} | {"s1": values["stocking_min"]}


def _rescale(values: Values) -> Values:
    """The parameters of equation 2.5, from those of equation 2.4."""
    r1, r2, K1, K2 = (values[name] for name in ("r1", "r2", "K1", "K2"))
    return {
        "r1": r1 * K1 / r2,
        "a1": values["a1"] / K1,
        "c1": r1 * values["c1"] * K2 / (r2 * K1),
        "c2": values["c2"] * K1 / K2,
        "s1": values["stocking_min"] / r2,
    }


def _classify(rescale: Callable[[Values], Values], values: Values) -> np.ndarray:
    return regime(**rescale(values))


def _check_conditions(rescale: Callable[[Values], Values], values: Values) -> dict[str, str]:
    return conditions(**{name: float(value) for name, value in rescale(values).items()})


def _traits(rescale: Callable[[Values], Values]) -> Traits:
    """`rescale` gives the parameters of equation 2.5 from a model's own inputs."""
    classify, check = partial(_classify, rescale), partial(_check_conditions, rescale)
    return Traits(regimes=Regimes("Long-run outcome of stocking", REGIMES, classify, CONDITIONS, check))


def stocking() -> Model:
    # Equal bounds leave nothing to choose, so "controlled" is stocking at the rate s1.
    return BuiltInModel(
        "stocking",
        description="Stocking at a constant rate, in rescaled form",
        states=STATES,
        controls={"stocking": Control(lambda p: p.s1, lambda p: p.s1, "1", _RATE, limits=_NOT_NEGATIVE)},
        parameters=PARAMETERS | {"s1": Parameter(0.8, "1", "stocking rate", at_least=0)},
        ode=rescaled,
        terminal=lambda x, p: x.endangered,
        steps=100,
        dt=0.1,
        time_unit="time unit",
    ).having(_traits(_as_declared))


def stocking_dimensional() -> Model:
    return BuiltInModel(
        "stocking-dimensional",
        description="Stocking at a constant rate, in your own units of population and time",
        states=STATES,
        controls={"stocking": Control(lambda p: p.s, lambda p: p.s, "1", _RATE, limits=_NOT_NEGATIVE)},
        parameters=PARAMETERS
        | {
            "a1": Parameter(lambda p: 0.2 * p.K1, "1", "Allee threshold", at_least=0),
            "K1": Parameter(1, "1", "carrying capacity of the endangered species", above=0),
            "r2": Parameter(1, "1", "growth rate of the competitor", above=0),
            "K2": Parameter(1, "1", "carrying capacity of the competitor", above=0),
            "s": Parameter(0.8, "1", "stocking rate", at_least=0),
        },
        ode=dimensional,
        terminal=lambda x, p: x.endangered,
        steps=100,
        dt=0.1,
        time_unit="time unit",
    ).having(_traits(_rescale))


def stocking_optimal() -> Model:
    return Model(
        "stocking-optimal",
        description="Stocking at the best rate over time (not in the paper)",
        states=STATES,
        controls={"s1": Control(0, 1, "1", _RATE, limits=_NOT_NEGATIVE)},
        parameters=PARAMETERS | {"W": Parameter(1, "1", "cost weight of s1", at_least=0)},
        ode=rescaled,
        benefit=lambda x, u, p: x.endangered * p.dt,
        cost=lambda u, p: p.W / 2 * u.s1**2 * p.dt,
        terminal=lambda x, p: x.endangered,
        steps=20,
        dt=0.5,
        time_unit="time unit",
    )


MODELS = {"stocking": stocking, "stocking-dimensional": stocking_dimensional, "stocking-optimal": stocking_optimal}
