"""How often a fit's intervals and a release plan's chance come true, and how long the two take.

    python benchmarks/risks.py [SERIES]

SERIES is how many synthetic series are made of each model. Their truth is stepped in NumPy, apart from the kernels.
"""

import json
import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import planktide
from planktide import Control, Model, Parameter, State
from planktide.loading.counts.request import FitRequest, load_fit
from planktide.models.declaration.inputs import evaluate, resolve
from planktide.models.estimation.counts.filtering import Filter, Filtered
from planktide.models.estimation.counts.posterior import Posterior, sample
from planktide.models.estimation.counts.search import best_fits
from planktide.models.registry import find_model
from planktide.scenario.loading import load_scenario

EXAMPLES = Path(__file__).parents[1] / "examples"
PROCESS, ERROR = 0.1, 0.08

RICKER = Model(
    "ricker",
    states={"animals": State(20)},
    controls={"released": Control(0, 20)},
    parameters={"r": Parameter(0.3, at_least=0), "K": Parameter(30, above=0)},
    step=lambda s, u, p: s.animals * np.exp(p.r * (1 - s.animals / p.K)) + u.released,
    cost=lambda u, p: u.released + 0.05 * u.released**2,
    steps=10,
    time_unit="year",
)


class Case(NamedTuple):
    model: Model | str
    truth: dict[str, float]  # of those that are free
    past: dict[str, float]  # the most of each control, of which each step has all or none
    fixed: dict[str, float] = {}  # noqa: RUF012
    process: float = PROCESS
    steps: int = 20
    unseen: tuple[str, ...] = ()


CASES = {
    "example": Case(
        str(EXAMPLES / "releases.py"), {"growth": 1.15, "capacity": 400, "survival": 0.5, "birds": 25}, {"released": 30}
    ),
    "Ricker": Case(RICKER, {"r": 0.4, "K": 60, "animals": 15}, {}, process=0.2, steps=30),
    "plankton": Case("plankton", {"r1": 0.37, "r2": 0.5, "phytoplankton": 60}, {}, {"K1": 225, "K2": 700, "W1": 2e3}),
    "competition": Case(
        "competition", {"phi1": 0.2, "rho1": 1.2, "target_x": 0.6}, {"u1": 0.1}, process=0.05, unseen=("reserve_y",)
    ),
    "predator-prey": Case(
        "predator-prey-b", {"delta1": 0.2, "delta2": 0.1, "prey": 0.3}, {"h": 0.1}, {"M1": 4}, process=0.05
    ),
    "stocking (ODE)": Case(
        "stocking-optimal", {"c1": 0.3, "c2": 0.4, "endangered": 0.5}, {}, {"dt": 0.5}, process=0.05, steps=24
    ),
}


def stepped(
    model: Model, values: dict, states: np.ndarray, controls: dict, process: float, random: np.random.Generator
) -> np.ndarray:
    """The `states`, which have a column for each path, after one step and its good or bad luck."""

    def dynamics(at: np.ndarray) -> np.ndarray:
        known = values | dict.fromkeys(model.controls, 0.0) | controls | dict(zip(model.states, at, strict=True))
        return np.array([evaluate(formula, known) + 0 * at[0] for formula in model.dynamics])

    length = float(values["dt"]) if model.continuous else 1.0
    for h in [length / 4] * 4 if model.continuous else ():
        k1 = dynamics(states)
        k2 = dynamics(states + h / 2 * k1)
        k3 = dynamics(states + h / 2 * k2)
        states = states + h / 6 * (k1 + 2 * k2 + 2 * k3 + dynamics(states + h * k3))
    after = states if model.continuous else dynamics(states)
    return after.clip(0) * random.lognormal(0, process * np.sqrt(length), states.shape)


def trial(name: str, seed: int, ahead: int = 8) -> dict[str, float]:
    """Fit one synthetic series, and plan for 90% above a floor that no control keeps in 6 to 8 of 10 true futures."""
    case, random = CASES[name], np.random.default_rng(seed)
    model = find_model(case.model)
    values = resolve(model, case.truth | case.fixed)
    past = pd.DataFrame({key: most * random.integers(0, 2, case.steps + 1) for key, most in case.past.items()})
    path = [np.array([[values[state]] for state in model.states], float)]
    for step in range(case.steps):
        path.append(
            stepped(model, values, path[-1], past.iloc[step].to_dict() if case.past else {}, case.process, random)
        )
    counts = np.hstack(path).T * random.lognormal(0, ERROR, (len(path), len(model.states)))
    table = pd.DataFrame(counts, columns=model.states).drop(columns=list(case.unseen)).join(past)
    fixed = {key: value for key, value in case.fixed.items() if key in model.inputs}
    fitted = planktide.fit(case.model, table.rename_axis("step"), list(case.truth), **fixed)

    def lowest(plan: list[dict]) -> np.ndarray:
        states, least = path[-1].repeat(4000, axis=1), np.inf
        for controls in plan:
            states = stepped(model, values, states, controls, case.process, random)
            least = np.minimum(least, states[0])
        return least

    unhelped, truth = lowest([{}] * ahead), np.array(list(case.truth.values()))
    floor = float(np.quantile(unhelped, random.uniform(0.2, 0.4)))
    with tempfile.TemporaryDirectory() as folder:
        asked = {"set": fixed | {f"{model.states[0]}_floor": floor}, "steps": ahead, "figures": False}
        result = planktide.run({"calibration": fitted}, Path(folder, "plan"), **asked)
        risk = json.loads(Path(folder, "plan/summary.json").read_text(encoding="utf-8"))["risk"]
    held = (
        lowest([{key: result[key].values[step] for key in model.controls} for step in range(ahead)]) >= floor
    ).mean()
    return {
        "intervals hold": float(((fitted["low"] <= truth) & (truth <= fitted["high"])).mean()),
        "converged": json.loads(fitted.attrs["fit_description"])["sampling"]["converged"],
        "no control: stated": risk["chance"]["uncontrolled"],
        "no control: true": (unhelped >= floor).mean(),
        "plan: stated": risk["chance"]["controlled"],
        "plan: true": held,
        "reached 90%": risk["met"],
        "true, where reached": held if risk["met"] else np.nan,
    }


class WolvesInNumPy(Filter):
    """The same filter for examples/wolves.py, with all walkers side by side."""

    def of(self, unknowns: np.ndarray, process: np.ndarray, error: np.ndarray) -> Filtered:
        (growth, capacity, survival, wolves), held = unknowns, self.paths.history.held
        variance, total = np.zeros(len(wolves)), 0.0
        with np.errstate(all="ignore"):
            for year, count in enumerate(self.counts.values):
                if year:
                    grown = wolves * np.exp(growth * (1 - wolves / capacity))
                    after = grown + survival * held["released"].values[year - 1] - held["removed"].values[year - 1]
                    variance = (grown * (1 - growth * wolves / capacity) / after) ** 2 * variance + process**2
                    wolves = after
                miss, spread = np.log(count / wolves), variance + error**2
                total = total - (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
                wolves, variance = wolves * np.exp(variance / spread * miss), variance * error**2 / spread
        return Filtered(np.nan_to_num(total, nan=-np.inf, neginf=-np.inf), *[np.empty(0)] * 3)


def time_the_wolves() -> None:
    model, counts = str(EXAMPLES / "wolves.py"), EXAMPLES / "wolf_counts.csv"
    free = {"growth": (0, 1), "capacity": (100, 1000), "survival": (0, 1), "wolves": (0, np.inf)}
    for _ in range(2):  # the first compiles
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            fitted = planktide.fit(model, counts, free, counted_after=True)
            between = time.perf_counter()
            planktide.run({"calibration": fitted}, Path(folder, "plan"), set={"wolves_floor": 120, "removed": 6})
    fitting, planning = between - started, time.perf_counter() - between
    print(f"The Mexican wolves: the fit takes {fitting:.1f} s, and the plan {planning:.1f} s.")

    request = FitRequest(load_scenario({"model": model}, {}), str(counts), free, "lognormal", counted_after=True)
    multistart = best_fits(load_fit(request).squares)
    for label, kind in (("compiled", Filter), ("in NumPy", WolvesInNumPy)):
        started = time.perf_counter()
        found = sample(Posterior(multistart, kind(multistart.squares), None))
        seconds = time.perf_counter() - started
        print(
            f"With the filter {label}, {found.steps:,} steps of emcee take {seconds:.2f} s. The median process noise "
            f"is {np.median(found.draws.process):.3f}."
        )


def quiet_trial(name: str, seed: int) -> dict[str, float]:
    logging.disable(logging.WARNING)
    return trial(name, seed)


def main() -> None:
    logging.disable(logging.WARNING)
    time_the_wolves()
    trials = [(name, seed) for name in CASES for seed in range(int(sys.argv[1]) if sys.argv[1:] else 50)]
    found = pd.DataFrame(
        Parallel(-1)(delayed(quiet_trial)(*own) for own in trials), [name for name, _ in trials], dtype=float
    )
    means = pd.concat([found.groupby(level=0, sort=False).mean(), found.mean().to_frame(f"all {len(found)}").T])
    print(means.round(3).to_string())


if __name__ == "__main__":
    main()
