"""An endangered species with an Allee effect, stocked against a competitor (De Silva and Jang, 2015)."""

import math
from typing import Any

from planktide.models.declaration import Control, Model, Parameter, State
from planktide.models.inputs import Values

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


def rescaled(state: Any, control: Any, p: Any) -> Any:
    """Equation 2.5."""
    (x, y), (s1,) = state, control
    return p.r1 * x * (1 - x) * (x - p.a1) - p.c1 * x * y + s1 * x, y * (1 - y) - p.c2 * x * y


def dimensional(state: Any, control: Any, p: Any) -> Any:
    """Equation 2.4."""
    (x, y), (s,) = state, control
    return (
        p.r1 * x * (1 - x / p.K1) * (x - p.a1) - p.r1 * p.c1 * x * y / p.K1 + s * x,
        p.r2 * y * (1 - y / p.K2) - p.r2 * p.c2 * x * y / p.K2,
    )


def rescale(name: str, v: Values) -> dict[str, Any] | None:
    """The parameters of equation 2.5 for a model that stocks at a constant rate, else None."""
    if name == "stocking":
        return {key: v[key] for key in PARAMETERS} | {"s1": v["stocking_min"]}
    if name == "stocking-dimensional":
        return {
            "r1": v["r1"] * v["K1"] / v["r2"],
            "a1": v["a1"] / v["K1"],
            "c1": v["r1"] * v["c1"] * v["K2"] / (v["r2"] * v["K1"]),
            "c2": v["c2"] * v["K1"] / v["K2"],
            "s1": v["stocking_min"] / v["r2"],
        }
    return None


def stocking() -> Model:
    # Equal bounds leave nothing to choose, so "controlled" is stocking at the rate s1.
    return Model(
        "stocking",
        description="Stocking at a constant rate, in rescaled form",
        states=STATES,
        controls={"stocking": Control(lambda p: p.s1, lambda p: p.s1, "1", "stocking rate", limits=_NOT_NEGATIVE)},
        parameters=PARAMETERS | {"s1": Parameter(0.8, "1", "stocking rate", at_least=0)},
        ode=rescaled,
        terminal=lambda x, p: x.endangered,
        steps=100,
        dt=0.1,
        time_unit="time unit",
    )


def stocking_dimensional() -> Model:
    return Model(
        "stocking-dimensional",
        description="Stocking at a constant rate, in your own units of population and time",
        states=STATES,
        controls={"stocking": Control(lambda p: p.s, lambda p: p.s, "1", "stocking rate", limits=_NOT_NEGATIVE)},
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
    )


def stocking_optimal() -> Model:
    return Model(
        "stocking-optimal",
        description="Stocking at the best rate over time (not in the paper)",
        states=STATES,
        controls={"s1": Control(0, 1, "1", "stocking rate", limits=_NOT_NEGATIVE)},
        parameters=PARAMETERS | {"W": Parameter(1, "1", "cost weight of s1", at_least=0)},
        ode=rescaled,
        benefit=lambda x, u, p: x.endangered * p.dt,
        cost=lambda u, p: p.W / 2 * u.s1**2 * p.dt,
        terminal=lambda x, p: x.endangered,
        steps=20,
        dt=0.5,
        time_unit="time unit",
    )
