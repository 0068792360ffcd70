"""Seeded random models, and random problems for each, that are nothing like the papers'.

A model draws its growth laws, interactions, ways of control, costs and benefits. A problem draws their parameters,
wide or negative bounds, and floors. planktide is given each problem in badly chosen units, and IPOPT in natural ones.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np
from textbook import Textbook, runge_kutta

from planktide import Control, Model, Parameter, State

# Each piece takes `m`, the module whose functions suit its arguments. Natural populations are about 1.
GROWTH = {
    "logistic": lambda m, x, r: r * x * (1 - x),
    "Ricker": lambda m, x, r: x * (m.exp(r * (1 - x)) - 1),
    "Beverton-Holt": lambda m, x, r: (1 + r) * x / (1 + r * x) - x,
    "Allee": lambda m, x, r: r * x * (1 - x) * (x - 0.2) / (1 + x * x),
    "decay": lambda m, x, r: -0.3 * r * x,
    "drain": lambda m, x, r: -0.2 * r,  # dies out without control
}
EFFECT = {
    "stocking": lambda m, x, u, b: b * u,
    "boost": lambda m, x, u, b: b * u * x / (1 + x),
    "harvest": lambda m, x, u, b: -b * u * x,
    "quota": lambda m, x, u, b: -b * u,
    "saturating": lambda m, x, u, b: b * m.tanh(u),
    "sigmoid": lambda m, x, u, b: b * u * u / (0.1 + u * u),
    "root": lambda m, x, u, b: b * m.sqrt(u),
}
COST = {
    "quadratic": lambda m, u: u * u,
    "steep": lambda m, u: m.exp(u) - 1 - u,
    "exponential": lambda m, u: m.exp(u) - 1,
    "quartic": lambda m, u: u**4,
    "flat": lambda m, u: 1e-4 * u * u,
    "linear": lambda m, u: u,
    "fixed": lambda m, u: 30 + u * u,
    "off-centre": lambda m, u: (u - 0.3) ** 2,
}
VALUE = {"linear": lambda m, x: x, "saturating": lambda m, x: 2 * x / (1 + x), "logarithm": lambda m, x: m.log(0.1 + x)}
_UNBOUNDED_BY_COST = ("flat", "linear")  # so that a wide bound would not be idle


class Design(NamedTuple):
    growth: list[str]
    value: list[str]
    effect: list[str]
    cost: list[str]
    target: list[int]  # the state that each control acts on
    continuous: bool
    steps: int

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(f"x{i}" for i in range(len(self.growth)))

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(f"u{j}" for j in range(len(self.effect)))


def random_design(seed: int) -> Design:
    """Seeds in a row go through every growth law, effect and cost."""
    random = np.random.default_rng(seed)
    states, controls = random.integers(1, 4), random.integers(1, 3)

    def draw(pieces: dict[str, Any], count: int) -> list[str]:
        return [list(pieces)[seed % len(pieces)], *random.choice(list(pieces), count - 1).tolist()]

    targets = [0, *random.integers(0, states, controls - 1).tolist()]
    growth, value, effect, cost = (
        draw(GROWTH, states),
        draw(VALUE, states),
        draw(EFFECT, controls),
        draw(COST, controls),
    )
    growth[1:] = ["decay" if law == "drain" else law for law in growth[1:]]  # no control may reach these
    return Design(growth, value, effect, cost, targets, seed % 5 == 4, int(random.choice([5, 10, 20])))


def _changes(design: Design, m: Any, x: list[Any], u: list[Any], p: Any) -> list[Any]:
    changes = [GROWTH[law](m, x[i], getattr(p, f"r{i}")) for i, law in enumerate(design.growth)]
    for i in range(1, len(x)):  # each eats, or competes with, the one before
        meeting = x[i - 1] * x[i] / (1 + x[i - 1])
        changes[i - 1] -= getattr(p, f"a{i}_size") * meeting
        changes[i] += getattr(p, f"a{i}") * meeting
    for j, (effect, i) in enumerate(zip(design.effect, design.target, strict=True)):
        changes[i] += EFFECT[effect](m, x[i], u[j], getattr(p, f"b{j}"))
    return changes


def _worth(design: Design, m: Any, x: list[Any], p: Any) -> Any:
    return sum(getattr(p, f"v{i}") * VALUE[kind](m, x[i]) for i, kind in enumerate(design.value))


def _benefit(design: Design, m: Any, x: list[Any], u: list[Any], p: Any) -> Any:
    takings = enumerate(zip(design.effect, design.target, strict=True))
    catch = sum(
        -EFFECT[effect](m, x[i], u[j], getattr(p, f"b{j}"))
        for j, (effect, i) in takings
        if effect in ("harvest", "quota")
    )
    return _worth(design, m, x, p) + p.price * catch


def _cost(design: Design, m: Any, u: list[Any], p: Any) -> Any:
    return sum(getattr(p, f"w{j}") * COST[kind](m, u[j]) for j, kind in enumerate(design.cost))


def as_textbook(design: Design) -> Textbook:
    """In natural units, for IPOPT."""

    def changes(x: Any, u: Any, p: Any) -> Any:
        return _changes(design, casadi, x, u, p)

    def step(x: Any, u: Any, p: Any) -> Any:
        return [old + change for old, change in zip(x, changes(x, u, p), strict=True)]

    return Textbook(
        design.states,
        design.controls,
        runge_kutta(changes) if design.continuous else step,
        lambda x, u, p: _benefit(design, casadi, x, u, p),
        lambda u, p: _cost(design, casadi, u, p),
        lambda x, p: p.ending * _worth(design, casadi, x, p),
    )


def as_model(design: Design) -> Model:
    """With a unit for each state, for each control and for the objective among its parameters."""

    def natural(values: Any, names: tuple[str, ...], p: Any) -> list[Any]:
        return [value / p[f"{name}_unit"] for name, value in zip(names, values, strict=True)]

    def dynamics(state: Any, control: Any, p: Any) -> list[Any]:
        changes = _changes(design, np, natural(state, design.states, p), natural(control, design.controls, p), p)
        changes = [change * p[f"{name}_unit"] for name, change in zip(design.states, changes, strict=True)]
        return changes if design.continuous else [old + change for old, change in zip(state, changes, strict=True)]

    def benefit(state: Any, control: Any, p: Any) -> Any:
        return p.money * _benefit(design, np, natural(state, design.states, p), natural(control, design.controls, p), p)

    own = [*design.states, *design.controls]
    names = [name for name in _parameters(design, np.random.default_rng(0), 1) if name != "dt"]
    return Model(
        "random",
        states=dict.fromkeys(design.states, State(1)),
        controls=dict.fromkeys(design.controls, Control(0, 1)),
        parameters=dict.fromkeys([*names, "money", *(f"{name}_unit" for name in own)], Parameter(1)),
        benefit=benefit,
        cost=lambda control, p: p.money * _cost(design, np, natural(control, design.controls, p), p),
        terminal=lambda state, p: p.money * p.ending * _worth(design, np, natural(state, design.states, p), p),
        steps=design.steps,
        **{"ode" if design.continuous else "step": dynamics},
    )


def _parameters(design: Design, random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    values = {"price": random.uniform(1, 12, count), "ending": random.choice([0.0, 1, 5], count)}
    for i in range(len(design.states)):
        values |= {f"r{i}": random.uniform(0.1, 0.9, count), f"v{i}": random.uniform(0.05, 1, count)}
        if i:
            values[f"a{i}"] = random.uniform(-0.3, 0.3, count)
            values[f"a{i}_size"] = abs(values[f"a{i}"])
    for j in range(len(design.controls)):
        values |= {f"b{j}": random.uniform(0.1, 0.6, count), f"w{j}": 10 ** random.uniform(-1.3, 1, count)}
    return values | ({"dt": np.ones(count)} if design.continuous else {})


class Problems(NamedTuple):
    natural: dict[str, np.ndarray]  # for IPOPT
    scaled: dict[str, np.ndarray]  # the same problems, for planktide


def random_problems(design: Design, count: int, seed: int) -> Problems:
    random = np.random.default_rng(seed)

    def sometimes(share: float, value: Any, otherwise: Any) -> np.ndarray:
        return np.where(random.random(count) < share, value, otherwise)

    natural = _parameters(design, random, count)
    for name in design.states:
        natural[name] = random.uniform(0.15, 1.2, count)
        natural[f"{name}_floor"] = sometimes(0.3, natural[name] * random.uniform(0.3, 1.1, count), 0.0)
    for name, effect, cost in zip(design.controls, design.effect, design.cost, strict=True):
        upper = random.uniform(0.3, 2, count)
        if cost not in _UNBOUNDED_BY_COST:
            upper = sometimes(0.4, 10 ** random.uniform(1, 5, count), upper)
        reach_below = upper if cost not in ("exponential", *_UNBOUNDED_BY_COST) else 1.0
        lower = sometimes(0.3 * (effect != "root"), -reach_below * random.uniform(0.2, 1, count), 0.0)
        natural |= {f"{name}_min": lower, f"{name}_max": upper}

    def unit() -> np.ndarray:
        return sometimes(0.6, 10 ** random.uniform(-7, 7, count), 1.0)

    scaled = natural | {"money": unit()}
    for names, suffixes in ((design.states, ("", "_floor")), (design.controls, ("_min", "_max"))):
        for name in names:
            scaled[f"{name}_unit"] = unit()
            scaled |= {name + suffix: natural[name + suffix] * scaled[f"{name}_unit"] for suffix in suffixes}
    return Problems(natural, scaled)
