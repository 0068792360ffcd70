"""The default fit: a state-space model, whose posterior is sampled."""

import json

import numpy as np
import pandas as pd
import pytest
from risks import RICKER
from samples import ROOT, summary, table
from scipy import stats

import planktide
from planktide import Model, Parameter, State
from planktide.errors import RunError
from planktide.grids.origins import InMemory
from planktide.loading.counts.request import FitRequest, load_fit
from planktide.models.estimation.counts import posterior
from planktide.models.estimation.counts.filtering import Filter
from planktide.models.estimation.counts.squares import Unknowns
from planktide.scenario.loading import load_scenario
from planktide.workflows.fitting.diagnostics import verdicts

# Isle Royale's wolves from 1959 to 2008, as the Isle Royale wolf and moose project counted them
WOLVES = pd.DataFrame(
    {
        "animals": [
            *(20, 22, 22, 23, 20, 26, 28, 26, 22, 22, 17, 18, 20, 23, 24, 31, 41, 44, 34, 40, 43, 50, 30, 14, 23),
            *(24, 22, 20, 16, 12, 12, 15, 12, 12, 13, 17, 16, 22, 24, 14, 25, 29, 19, 17, 19, 29, 30, 30, 21, 23),
        ]
    },
    pd.Index(range(1959, 2009), name="year"),
)
GOMPERTZ = Model(
    "linear in logarithms",
    states={"x": State(20), "y": State(5)},
    parameters={"a": Parameter(0.8), "b": Parameter(0.1)},
    step=lambda s, _, p: (3 * s.x**p.a * s.y**-0.2, 1.5 * s.x**p.b * s.y**0.6),
)
GROWTH = Model("growth", states={"x": State(20)}, parameters={"r": Parameter(0.1)}, ode=lambda s, _, p: p.r * s.x)


def about(fitted):
    return json.loads(fitted.attrs["fit_description"])


def filter_of(model, counts, free, **numbers):
    scenario = load_scenario({"model": model}, {"set": numbers})
    free = dict.fromkeys(free, (-np.inf, np.inf))
    return Filter(load_fit(FitRequest(scenario, InMemory(counts, "counts"), free, "lognormal")).squares)


@pytest.mark.quick
@pytest.mark.parametrize("counted", [["x", "y"], ["x"]], ids=["both", "one is never seen"])
def test_the_likelihood_is_exact_where_the_model_is_linear(counted):
    """All the counts are then one normal vector, whose density is what the exact Kalman filter gives."""
    random, steps = np.random.default_rng(0), 12
    logs = np.where(random.random((steps, 2)) < 0.25, np.nan, random.normal([3, 1.6], 0.3, (steps, 2)))
    logs[[0, -1], 0], logs[:, len(counted) :] = 3.1, np.nan
    sets = np.array([[0.8, 0.1, 0.2, 0.1], [0.5, -0.2, 0.03, 0.4], [0.9, 0.0, 0.3, 0.01]])
    counts = pd.DataFrame(np.exp(logs), columns=["x", "y"])[counted].rename_axis("step")
    found = filter_of(GOMPERTZ, counts, ["a", "b"], x=20.0, y=5.0).of(sets.T[:2], *sets.T[2:])

    for place, (a, b, process, error) in enumerate(sets):
        matrix, means = np.array([[a, -0.2], [b, 0.6]]), [np.log([20, 5])]
        for _ in range(steps - 1):
            means.append(np.log([3, 1.5]) + matrix @ means[-1])
        power = np.linalg.matrix_power
        effects = np.block([[power(matrix, abs(t - k)) * (k <= t) for k in range(1, steps)] for t in range(steps)])
        states, seen = process**2 * effects @ effects.T, ~np.isnan(logs).ravel()
        covariance = (states + error**2 * np.eye(2 * steps))[seen][:, seen]
        misses = (logs - means).ravel()[seen]
        assert found.log_likelihood[place] == pytest.approx(
            stats.multivariate_normal(cov=covariance).logpdf(misses), 1e-6
        )
        last = means[-1] + states[-2:, seen] @ np.linalg.solve(covariance, misses)
        assert found.means[-1, :, place] == pytest.approx(np.exp(last), rel=1e-6)


def test_an_odes_process_noise_grows_with_the_time_between_counts():
    times, logs = np.array([0, 0.5, 0.5, 3.2, 4, 9.75]), np.array([3, 3.2, 3.1, 3.1, 3.6, 4.2])
    found = filter_of(GROWTH, pd.DataFrame({"x": np.exp(logs)}, times), ["r"], x=20.0)
    exact = stats.multivariate_normal(
        np.log(20) + 0.1 * times, 0.04 * np.minimum.outer(times, times) + 0.01 * np.eye(6)
    )
    assert found.of(np.array([[0.1]]), np.array([0.2]), np.array([0.1])).log_likelihood == pytest.approx(
        exact.logpdf(logs)
    )


def test_the_sample_is_of_the_posterior_that_the_priors_give():
    """Beside a sum over a grid. Given the noises, the rate and ln(start) are normal, and are integrated exactly."""
    random, times = np.random.default_rng(1), np.arange(15.0)
    logs = 3 + np.cumsum(random.normal(0.05, 0.15, 15)) + random.normal(0, 0.1, 15)
    fitted = planktide.fit(GROWTH, pd.DataFrame({"x": np.exp(logs)}, times), {"r": (-1, 1), "x": (1, 100)})
    sizes, design, densities = np.arange(0.0025, 0.6, 0.005), np.column_stack([times**0, times]), []
    for process, error in np.reshape(np.meshgrid(sizes, sizes, indexing="ij"), (2, -1)).T:
        precision = np.linalg.inv(process**2 * np.minimum.outer(times, times) + error**2 * np.eye(15))
        spread = np.linalg.inv(design.T @ precision @ design)
        best = spread @ design.T @ precision @ logs
        misses, flat_in_the_start = logs - design @ best, best[0] + spread[0, 0] / 2
        determinants = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(spread)[1]
        densities.append(
            (determinants - misses @ precision @ misses - (process**2 + error**2) / 0.25) / 2 + flat_in_the_start
        )
    weights = np.exp(np.reshape(densities, (len(sizes), -1)) - max(densities))
    for key, marginal in (("process_noise", weights.sum(axis=1)), ("observation_error", weights.sum(axis=0))):
        row, shares = about(fitted)["sampling"][key], marginal.cumsum() / marginal.sum()
        found = np.interp([row["low"], row["estimate"], row["high"]], sizes + 0.0025, shares)
        assert found == pytest.approx([0.05, 0.5, 0.95], abs=0.04)


def test_isle_royale():
    fitted = planktide.fit(RICKER, WOLVES, ["r", "K", "animals"])
    noise = about(fitted)["sampling"]["process_noise"]
    assert [noise["low"], noise["estimate"], noise["high"]] == pytest.approx([0.17, 0.23, 0.29], abs=0.012)
    planktide.run({"calibration": fitted}, "out", set={"animals_floor": 15}, figures=False)
    assert summary("out")["risk"]["chance"]["uncontrolled"] == pytest.approx(0.6, abs=0.04)


def test_a_plan_starts_from_a_last_count_that_has_crashed_whether_or_not_the_start_is_free():
    counts = pd.read_csv(ROOT / "examples/bird_counts.csv", comment="#")
    counts.loc[len(counts) - 1, "birds"] = 120
    for free in (["growth", "capacity", "survival", "birds"], ["growth", "capacity", "survival"]):
        fitted = planktide.fit(str(ROOT / "examples/releases.py"), counts, free)
        assert 115 < fitted["plan_from"].sel(input="birds") < 190
        assert fitted["path"][0].item() == pytest.approx(23, rel=0.1)


def test_what_is_doubtful_is_said(monkeypatch):
    random = np.random.default_rng(3)
    walk = pd.DataFrame({"x": 20 * np.exp(np.cumsum(random.normal(0, 0.1, 14)) + random.normal(0, 0.1, 14))})
    assert "cannot separate" in " ".join(about(planktide.fit(GROWTH, walk, ["r", "x"]))["doubts"])
    known = about(planktide.fit(GROWTH, walk, ["r", "x"], process_noise=0.1))
    assert (known["sampling"]["process_noise"]["high"], "separate" in " ".join(known["doubts"])) == (0.1, False)
    assert known["sampling"]["converged"]

    monkeypatch.setattr(posterior, "_STEPS", 4)
    monkeypatch.setattr("planktide.workflows.fitting.state_space.MOST_STEPS", 32)
    monkeypatch.setattr(posterior, "DRAWS", 256)
    monkeypatch.setattr("planktide.workflows.fitting.state_space.DRAWS", 256)
    assert "has not converged" in " ".join(about(planktide.fit(GROWTH, walk, ["r", "x"]))["doubts"])


def test_zeros_and_normal_noise():
    falling = pd.DataFrame({"x": [100, 66, 42, 31, 20, 12, 9, 6, 4, 0, 0, 0]})
    for noise in ("lognormal", "normal"):
        rate = planktide.fit(GROWTH, falling, ["r", "x"], noise).sel(parameter="r")
        assert rate["low"] < -0.41 < rate["high"] < -0.25  # the slope of the counts above zero
        assert rate["estimate"] == pytest.approx(-0.45, abs=0.1)


def test_an_interval_that_reaches_zero_is_not_determined():
    unknowns, no = Unknowns(np.ones(3), np.full(3, -np.inf), np.full(3, np.inf)), np.zeros(3, bool)
    intervals = np.array([[-1, 0], [-1.2, -0.8], [-0.2, 1.5]])
    assert verdicts(np.array([-1, -1, 1.0]), intervals, unknowns, no, no) == [
        "barely fixed",
        "determined",
        "barely fixed",
    ]


def test_a_plan_does_not_bring_a_last_count_of_zero_to_life():
    fitted = planktide.fit(RICKER, pd.DataFrame({"animals": [30, 27, 24, 25, 21, 19, 16, 0, 0]}), ["r", "K"])
    with pytest.raises(RunError, match="--set animals=0"):
        planktide.run({"calibration": fitted}, "out", figures=False)
    assert (
        planktide.run({"calibration": fitted}, "out", set={"animals": 0}, figures=False)["animals_controlled"][0] == 0
    )


def test_a_reintroduction_starts_from_its_first_count_of_zero():
    counts = pd.DataFrame(
        {"animals": [0, 0, 10, 17, 21, 23, 26, 27, 28, 29], "released": [0, 10, 5, 2, 0, 0, 0, 0, 0, 0]}
    )
    fitted = planktide.fit(RICKER, counts, ["r", "K"])
    assert (about(fitted)["sampling"]["observation_error"]["estimate"] < 0.1, fitted["path"][0] < 6) == (True, True)


def test_a_least_squares_fit_that_misses_a_crash_is_not_planned_from(cli):
    table("crash.csv", "year,wolves", enumerate([20, 22, 19, 23, 21, 24, 20, 22, 21, 2], 2000))
    model = ROOT / "examples/wolves.py"
    assert cli("fit", "crash.csv", "--model", model, "--free", "capacity=5:100", "--process-noise", 0).code == 0
    plan = "run", "--calibration", "calibration", "--set", "wolves_floor=5", "--no-figures", "-o", "out"
    assert "but the last count is 2" in cli(*plan).err
    assert "These were not fitted: growth = 0.2, survival = 0.5" in cli(*plan, "--set", "wolves=2").out
