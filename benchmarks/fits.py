"""The fit to the lynx and the hare, beside what a modeller could write with SciPy or with CasADi.

Usage: python benchmarks/fits.py

Every method is given the same 20 guesses, each rate up to five times off. A peer starts from the guess and then from
draws around it, and is given as many starts as it needs to find the best fit from 98% of such guesses. Building and
compiling are not timed.
"""

import logging
import math
import time
from collections.abc import Callable

import casadi
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import planktide
from planktide import Model, Parameter, State
from planktide.grids.origins import InMemory
from planktide.loading.counts.request import FitRequest, load_fit
from planktide.models.estimation.counts.search import best_fits
from planktide.models.estimation.counts.uncertainty import Estimate
from planktide.scenario.loading import load_scenario

# Thousands of pelts that the Hudson's Bay Company bought from 1900 to 1920, as in Stan's example models
PELTS = pd.DataFrame(
    {
        "hare": [
            *(30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1),
            *(40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7),
        ],
        "lynx": [
            *(4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4),
            *(8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6),
        ],
    },
    pd.Index(range(1900, 1921), name="year"),
)
BEST = {"a": 0.540159, "b": 0.0271654, "c": 0.796386, "d": 0.0236946, "hare": 34.6024, "lynx": 5.84451}
LEAST_SQUARES = 2.018661
RELIABLE, GUESSES, STARTS = 0.98, 20, 8  # the last is how many a peer is tried from, for each guess

MODEL = Model(
    "lynx and hare",
    states={"hare": State(1), "lynx": State(1)},
    parameters={name: Parameter(1, above=0) for name in "abcd"},
    ode=lambda s, _, p: (s.hare * (p.a - p.b * s.lynx), s.lynx * (p.d * s.hare - p.c)),
    time_unit="year",
)
TIMES, LOGS = np.arange(21.0), np.log(PELTS.to_numpy())


def with_scipy(method: str, tolerance: float) -> Callable[[np.ndarray], float]:
    """The populations and the rates are in logarithms, which suits both the integrator and the search."""

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        a, b, c, d = np.exp(unknowns[:4].clip(-12, 2.5)).tolist()

        def rates(_: float, x: np.ndarray) -> tuple[float, float]:
            return a - b * math.exp(min(x[1], 30)), d * math.exp(min(x[0], 30)) - c

        found = solve_ivp(rates, (0, 20), unknowns[4:].clip(-8, 8), method, TIMES, rtol=tolerance, atol=tolerance)
        return (found.y.T - LOGS).ravel() if found.success else np.full(LOGS.size, 1e3)

    settings = {"diff_step": math.sqrt(tolerance), "ftol": 1e-5, "max_nfev": 40}
    return lambda start: 2 * least_squares(residuals, start, **settings).cost


def with_casadi() -> Callable[[np.ndarray], float]:
    """Multiple shooting from the counts, on Runge-Kutta steps, with IPOPT: the usual way to fit with CasADi."""
    x, logs = casadi.SX.sym("x", 2), casadi.SX.sym("logs", 4)
    a, b, c, d = casadi.vertsplit(casadi.exp(logs))
    rates = casadi.Function("rates", [x, logs], [casadi.vertcat(a - b * casadi.exp(x[1]), d * casadi.exp(x[0]) - c)])
    year, nodes = casadi.simpleRK(rates, 8).expand(), casadi.SX.sym("nodes", 2, len(TIMES))
    problem = {
        "x": casadi.vertcat(logs, casadi.vec(nodes)),
        "f": casadi.sumsqr(nodes - LOGS.T),
        "g": casadi.vec(year.map(len(TIMES) - 1)(nodes[:, :-1], logs, 1) - nodes[:, 1:]),
    }
    quiet = {
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 100},
    }
    solver = casadi.nlpsol("fit", "ipopt", problem, quiet)

    def solve(start: np.ndarray) -> float:
        found = solver(x0=np.append(start[:4], LOGS), lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.inf

    return solve


def is_best(squares: float) -> bool:
    return abs(squares / LEAST_SQUARES - 1) < 1e-3


def time_of_a_peer(solve: Callable[[np.ndarray], float], guesses: np.ndarray) -> tuple[float, int]:
    """Its seconds for a reliable fit, and the starts that this takes."""
    random, began = np.random.default_rng(1), time.process_time()
    shifts = np.log(2) * random.standard_normal((len(guesses), STARTS, 4)) * (np.arange(STARTS) > 0)[:, None]
    found = [is_best(solve(np.append(start, LOGS[0]))) for start in (np.log(guesses)[:, None] + shifts).reshape(-1, 4)]
    each, share = (time.process_time() - began) / len(found), np.mean(found)
    # As if all guesses were equally good, which asks fewer starts of a peer than the worst of them would
    starts = 1 if share >= RELIABLE else math.ceil(math.log(1 - RELIABLE) / math.log(1 - share))
    return starts * each, starts


def main() -> None:
    logging.disable(logging.WARNING)
    guesses = np.array(list(BEST.values()))[:4] * 5 ** np.random.default_rng(0).uniform(-1, 1, (GUESSES, 4))
    settings = [dict(zip("abcd", guess.tolist(), strict=True)) for guess in guesses]

    def estimates_alone(guess: dict[str, float]) -> float:
        free = dict.fromkeys(BEST, (-np.inf, np.inf))
        request = FitRequest(
            load_scenario({"model": MODEL}, {"set": guess}), InMemory(PELTS, "counts"), free, "lognormal"
        )
        fitted = Estimate(best_fits(load_fit(request).squares))
        return fitted.best.squares if np.isfinite(fitted.standard_errors).all() else np.inf

    own = {
        "estimates and standard errors": estimates_alone,
        "with intervals, draws and a forecast": lambda guess: float(
            planktide.fit(MODEL, PELTS, list(BEST), process_noise=0, **guess)["sum_of_squares"]
        ),
    }
    seconds = []
    for name, fit in own.items():
        fit(settings[0])
        began, found = time.process_time(), [is_best(fit(guess)) for guess in settings]
        seconds.append((time.process_time() - began) / len(found))
        print(f"planktide, {name}: {seconds[-1]:.3f} s; the best fit from {sum(found)} of {len(found)} guesses")
    peers = {
        "least_squares with solve_ivp (LSODA)": with_scipy("LSODA", 1e-6),
        "least_squares with solve_ivp (RK45)": with_scipy("RK45", 1e-5),
        "CasADi, multiple shooting with IPOPT": with_casadi(),
    }
    for name, solve in peers.items():
        taken, starts = time_of_a_peer(solve, guesses)
        ratios = " and ".join(f"{taken / own:.3g}" for own in seconds)
        print(f"{name}: {taken:.3f} s for {starts} start(s), which is {ratios} times as long", flush=True)


if __name__ == "__main__":
    main()
