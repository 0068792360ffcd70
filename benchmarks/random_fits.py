"""Fits to seeded synthetic counts, against SciPy's least squares started from the truth.

Usage: python benchmarks/random_fits.py [SERIES OF EACH KIND]

The counts and SciPy's fit use `solve_ivp` or a plain loop, with finite differences, so that they share only the model's
formulas with planktide. Its guesses are up to five times off, either way.
"""

import logging
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import planktide
from planktide import Model, Parameter, State


class Kind(NamedTuple):
    model: Model
    typical: dict[str, float]  # of the free values, about which each series draws its own
    period: float
    control: tuple[str, float] | None = None  # one that was used in the past, and its highest level
    spread: float = 0.2


def own(name: str, states: str, parameters: str, **dynamics: Callable) -> Model:
    return Model(
        name,
        states={state: State(1) for state in states.split()},
        parameters={parameter: Parameter(1, at_least=0) for parameter in parameters.split()},
        **dynamics,
    )


def holling(s: Any, _: Any, p: Any) -> tuple:
    eaten = p.a * s.x * s.y / (1 + p.h * s.x)
    return p.r * s.x * (1 - s.x / p.K) - eaten, 0.5 * eaten - p.m * s.y


@cache
def random_web(seed: int) -> Kind:
    """Two to four species with random effects on each other, in continuous or in discrete time."""
    random = np.random.default_rng(seed)
    count = 2 + seed % 3
    levels, signs = 10 ** random.uniform(0, 3, count), random.choice([-1, -1, 1], (count, count))
    typical = {}
    for i in range(count):
        typical[f"r{i}"], typical[f"x{i}"] = random.uniform(0.3, 1.5), levels[i] * random.uniform(0.05, 0.3)
        typical[f"s{i}"] = typical[f"r{i}"] / levels[i]
        typical[f"e{i}"] = random.uniform(0.1, 0.5) * typical[f"r{i}"] / levels[i - 1]

    def rates(s: Any, p: Any) -> list:
        x = list(s)
        return [p[f"r{i}"] - p[f"s{i}"] * x[i] + signs[i, 0] * p[f"e{i}"] * x[i - 1] for i in range(count)]

    def ode(s: Any, _: Any, p: Any) -> list:
        return [x * rate for x, rate in zip(s, rates(s, p), strict=True)]

    def step(s: Any, _: Any, p: Any) -> list:
        return [x * np.exp(rate) for x, rate in zip(s, rates(s, p), strict=True)]

    states, parameters = (" ".join(name for name in typical if (name[0] == "x") == is_x) for is_x in (True, False))
    return Kind(own(f"web {seed}", states, parameters, **({"ode": ode} if seed % 2 else {"step": step})), typical, 20)


@cache
def kinds() -> dict[str, Kind]:
    built_in = planktide.built_in
    plankton = {"r1": 0.6, "r2": 0.7, "K1": 225, "K2": 700, "phytoplankton": 20, "zooplankton": 40}
    competition = {"r1": 0.6, "r2": 0.5, "r3": 1.0, "phi1": 0.1, "target_x": 0.6, "target_y": 0.6, "reserve_x": 0.6}
    predators = {"s": 0.4, "delta1": 0.2, "delta2": 0.2, "gamma": 0.08, "prey": 0.35, "predator": 0.2}
    stocking = {"r1": 1, "c1": 0.3, "c2": 0.4, "endangered": 0.2, "competitor": 0.5}
    cycles = own("cycles", "x y", "a b c d", ode=lambda s, _, p: (s.x * (p.a - p.b * s.y), s.y * (p.d * s.x - p.c)))
    ricker = own("ricker", "x", "r K", step=lambda s, _, p: s.x * np.exp(p.r * (1 - s.x / p.K)))
    limit_cycle = {"r": 1, "K": 100, "a": 0.06, "h": 0.04, "m": 0.35, "x": 40, "y": 10}
    return {
        "plankton": Kind(built_in("plankton"), plankton, 24),
        "plankton-ode": Kind(built_in("plankton-ode"), plankton, 24),
        "competition": Kind(built_in("competition"), competition, 20, ("u1", 0.05), 0.1),
        "predator-prey-a": Kind(built_in("predator-prey-a"), predators, 24, ("h", 0.1)),
        "stocking-optimal": Kind(built_in("stocking-optimal"), stocking, 12, ("s1", 1.0)),
        "cycles": Kind(cycles, {"a": 0.8, "b": 0.04, "c": 0.9, "d": 0.02, "x": 25, "y": 8}, 30, None, 0.3),
        "limit cycles": Kind(own("limit cycles", "x y", "r K a h m", ode=holling), limit_cycle, 50),
        "ricker": Kind(ricker, {"r": 2.2, "K": 500, "x": 100}, 24, None, 0.08),
    }


@cache
def equations(model: Model, free: tuple[str, ...]) -> tuple[Callable, Callable]:
    """The dynamics of (states, controls, free values), and the start of (free values), with all else at its default."""
    named = {name: sympy.Symbol(name, real=True) for name in (*model.inputs, *model.controls)}
    meaning = {name: sympy.Dummy() for name in free}
    meaning |= {name: rule.default for name, rule in model.inputs.items() if name not in (*free, *model.derived)}
    for name, formula in model.derived.items():
        meaning.setdefault(name, formula.subs({named[other]: value for other, value in meaning.items()}))
    parameters = {named[name]: value for name, value in meaning.items() if name not in model.states}
    arguments = [[named[name] for name in names] for names in (model.states, model.controls)]
    unknowns = [meaning[name] for name in free]
    dynamics = [formula.subs(parameters, simultaneous=True) for formula in model.dynamics]
    starts = [sympy.sympify(meaning[state]) for state in model.states]
    return sympy.lambdify([*arguments, unknowns], dynamics, "math"), sympy.lambdify([unknowns], starts, "math")


def path(
    model: Model, free: tuple[str, ...], values: np.ndarray, times: np.ndarray, controls: np.ndarray
) -> np.ndarray:
    """The states at the `times`, where a row of `controls` holds from each until the next."""
    dynamics, start = equations(model, free)
    values, states = values.tolist(), [np.array(start(values), float)]
    if model.continuous and not controls.any():
        rates = lambda _, x: dynamics(x, controls[0], values)  # noqa: E731
        return solve_ivp(rates, times[[0, -1]], states[0], "DOP853", times, rtol=1e-9, atol=1e-12).y.T
    for begins, ends, u in zip(times, times[1:], controls, strict=False):
        if model.continuous:
            rates = lambda _, x, u=u: dynamics(x, u, values)  # noqa: E731
            states.append(solve_ivp(rates, (begins, ends), states[-1], "DOP853", rtol=1e-9, atol=1e-12).y[:, -1])
        else:
            states.append(np.array(dynamics(states[-1].tolist(), u, values)))
    return np.array(states)


class Outcome(NamedTuple):
    squares: float
    scipys: float
    holds: np.ndarray  # whether each interval holds the truth


def trial(name: str, seed: int) -> Outcome:
    kind = random_web(seed % 12) if name == "random webs" else kinds()[name]
    model, free, random = kind.model, tuple(kind.typical), np.random.default_rng([seed, len(name)])
    high = np.array([model.inputs[own].at_most for own in free])
    while True:
        truth = np.array(list(kind.typical.values())) * random.lognormal(0, kind.spread, len(free))
        times = np.arange(kind.period + 1.0)
        if model.continuous:
            times = np.append(0, np.sort(random.uniform(0, kind.period, 24)).round(3))
        controls = np.zeros((len(times), len(model.controls)))
        if kind.control:
            controls[:-1, model.controls.index(kind.control[0])] = random.uniform(0, kind.control[1], len(times) - 1)
        if not np.diff(times).all():
            continue
        states = path(model, free, truth, times, controls)
        if (states > 1e-3 * states.max(axis=0)).all():
            break

    noise, size = (
        "normal" if seed % 4 == 3 and not name.startswith("random") else "lognormal",
        random.uniform(0.04, 0.2),
    )
    errors = random.normal(0, size, states.shape)
    counts = states * np.exp(errors) if noise == "lognormal" else states + errors * states.mean(axis=0).min() / 2
    counts[(random.random(states.shape) < 0.1) | (counts < 0)] = np.nan
    frame = pd.DataFrame(counts, pd.Index(times, name="time"), model.states)
    if kind.control:
        frame[kind.control[0]] = controls[:, model.controls.index(kind.control[0])]
    guesses = np.minimum(truth * 5 ** random.uniform(-1, 1, len(free)), high)
    parameters = {own: guess for own, guess in zip(free, guesses, strict=True) if own not in model.states}
    fitted = planktide.fit(model, frame, free, noise, process_noise=0, **parameters)

    def residuals(values: np.ndarray) -> np.ndarray:
        try:
            predicted = path(model, free, values, times, controls)
            misses = np.log(predicted / counts) if noise == "lognormal" else predicted - counts
        except (OverflowError, ValueError):
            misses = counts * np.nan
        return np.nan_to_num(misses[~np.isnan(counts)], nan=1e6).clip(-1e6, 1e6)

    with np.errstate(all="ignore"):
        scipys = least_squares(residuals, truth, bounds=(0, high), x_scale=truth, diff_step=1e-6, max_nfev=60)
        squares = float((residuals(fitted["estimate"].values) ** 2).sum())  # by SciPy's integrator, not planktide's
    return Outcome(squares, 2 * scipys.cost, (fitted["low"].values <= truth) & (truth <= fitted["high"].values))


def is_as_good(outcome: Outcome) -> bool:
    return outcome.squares <= outcome.scipys * (1 + 1e-5)


def main(count: int = 40) -> None:
    logging.disable(logging.WARNING)
    print(f"{'Synthetic counts':20}{'Series':>8}{'As good as SciPy from the truth':>34}{'90% intervals hold':>21}")
    found = {}
    for name in (*kinds(), "random webs", "all"):
        seeds = range(count * (2 if name == "random webs" else 1))
        outcomes = [o for own in found.values() for o in own] if name == "all" else [trial(name, s) for s in seeds]
        found[name] = outcomes
        good, holds = np.mean(list(map(is_as_good, outcomes))), np.concatenate([o.holds for o in outcomes]).mean()
        print(f"{name:20}{len(outcomes):8}{good:34.1%}{holds:21.1%}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
