"""`planktide.fit` with no process noise: its estimates, what it says of them, and its claims of skill."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import BEST, LEAST_SQUARES, MODEL, PELTS
from random_fits import is_as_good, trial
from samples import least_squares

import planktide
from planktide import Control, Model, Parameter, State
from planktide.grids.origins import InMemory
from planktide.loading.counts.request import FitRequest, load_fit
from planktide.models.estimation.counts.checks import forecast
from planktide.scenario.loading import load_scenario

# Ratkowsky (1983), as NIST's Statistical Reference Datasets give it: the problem Rat42
PASTURE = pd.DataFrame(
    {"y": [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08]}, [9, 14, 21, 28, 42, 57, 63, 70, 79]
)
LOGISTIC = Model(
    "logistic",
    states={"y": State(1)},
    controls={"catch": Control(0, 5)},
    parameters={"r": Parameter(0.4), "K": Parameter(20), "death": Parameter(0), "price": Parameter(1)},
    ode=lambda s, u, p: p.r * s.y * (1 - s.y / p.K) - p.death * s.y - u.catch,
    cost=lambda u, p: p.price * u.catch**2,
    time_unit="day",
)
FREE = ["r", "K", "y"]


def about(fitted):
    return json.loads(fitted.attrs["fit_description"])


def doubts(fitted):
    return " ".join(about(fitted)["doubts"])


def logistic(times, r=0.3, capacity=200, start=5):
    return capacity / (1 + (capacity / start - 1) * np.exp(-r * np.asarray(times, float)))


@pytest.mark.quick
@pytest.mark.parametrize("guess", [{}, {"r": 0.01, "K": 500}, {"r": 3, "K": 0.1}])
def test_nists_certified_values(guess):
    fitted = least_squares(LOGISTIC, PASTURE, FREE, "normal", **guess)
    assert fitted["estimate"].values[:2] == pytest.approx([6.7359200066e-2, 7.2462237576e1], rel=1e-6)
    assert fitted["standard_error"].values[:2] == pytest.approx([3.4465663377e-3, 1.7340283401], rel=1e-5)
    assert float(fitted["sum_of_squares"]) == pytest.approx(8.0565229338, rel=1e-7)
    assert not doubts(fitted)


@pytest.mark.parametrize("off", [(5, 5, 5, 5), (0.2, 0.2, 0.2, 0.2), (6, 0.2, 0.15, 8), (2, 40, 1, 40)])
def test_the_lynx_and_the_hare_from_poor_guesses(off):
    guess = {name: BEST[name] * factor for name, factor in zip("abcd", off, strict=True)}
    fitted = least_squares(MODEL, PELTS, list(BEST), **guess)
    assert fitted["estimate"].values == pytest.approx(list(BEST.values()), rel=1e-5)
    assert fitted["standard_error"].values == pytest.approx([0.0595, 0.0038, 0.0839, 0.0033, 2.93, 0.479], rel=0.012)
    assert float(fitted["sum_of_squares"]) == pytest.approx(LEAST_SQUARES, rel=1e-6)
    assert "correlated with the next" in doubts(fitted)


def test_gauses_paramecia_barely_fix_their_starts(real, cli):
    Path("pair.py").write_text(
        "from planktide import Model, Parameter, State\n"
        "pair = Model('pair', states={'caudatum': State(1), 'aurelia': State(1)},\n"
        "    parameters={name: Parameter(40 if name in 'KL' else 0.2, at_least=0) for name in 'rsKLab'},\n"
        "    ode=lambda x, u, p: (p.r * x.caudatum * (1 - (x.caudatum + p.a * x.aurelia) / p.K),\n"
        "                         p.s * x.aurelia * (1 - (x.aurelia + p.b * x.caudatum) / p.L)))\n"
    )
    counts = real.folder.parent / "counts/paramecium.csv"
    if not counts.exists():
        pytest.skip("the real counts are not beside the real rasters")
    done = cli(
        "fit",
        counts,
        "--model",
        "pair.py",
        "--free",
        "r,s,K,L,a,b",
        "caudatum",
        "aurelia",
        "--noise",
        "normal",
        "--process-noise",
        0,
    )
    assert done.code == 0, done.err
    found = json.loads(Path("calibration/summary.json").read_text())
    assert found["sum_of_squares"] < 3873.46
    assert [row["name"] for row in found["estimates"] if row["verdict"] == "barely fixed"] == ["caudatum", "aurelia"]
    assert "Barely fixed by the counts" in Path("calibration/report.html").read_text(encoding="utf-8")


def test_synthetic_series_are_fitted_as_well_as_by_scipy_from_the_truth():
    names = ("plankton", "competition", "predator-prey-a", "stocking-optimal", "cycles", "ricker", "random webs")
    outcomes = [trial(name, seed) for name in names for seed in (0, 3)]
    assert all(map(is_as_good, outcomes))
    assert 0.78 < np.concatenate([outcome.holds for outcome in outcomes]).mean() < 0.99


def test_intervals_and_draws_hold_the_truth_nine_times_in_ten():
    times, held, drawn = np.arange(0, 30, 2), [], []
    for seed in range(100):
        counts = logistic(times) * np.random.default_rng(seed).lognormal(0, 0.2, len(times))
        fitted = least_squares(LOGISTIC, pd.DataFrame({"y": counts}, times), FREE)
        held.append((fitted["low"].values < [0.3, 200, 5]) & (fitted["high"].values > [0.3, 200, 5]))
        low, high = fitted["plan_draws"].sel(input="y").quantile([0.05, 0.95])
        drawn.append(low < logistic(28) < high)
    assert np.mean(held) == pytest.approx(0.9, abs=0.05)
    assert np.mean(drawn) == pytest.approx(0.9, abs=0.07)


@pytest.mark.parametrize("case", ["true", "noise", "random walk", "shifted"])
def test_skill_is_claimed_for_a_true_cycle_and_vanishes_on_noise_and_on_shifted_counts(case):
    from random_fits import path

    times, claims, scenario = np.arange(40.0), [], load_scenario({"model": MODEL}, {"set": {"b": 0.05, "d": 0.05}})
    cycle = path(MODEL, tuple(BEST), np.array(list(BEST.values())), np.arange(45.0), np.zeros((45, 0)))
    for seed in range(6 if case == "true" else 20):
        noise = np.random.default_rng(seed).normal(0, 0.15, (40, 2))
        counts = {
            "true": cycle[:40] * np.exp(noise),
            "noise": 20 * np.exp(noise),
            "random walk": 20 * np.exp(noise.cumsum(axis=0)),
            "shifted": np.vstack([cycle[:30], cycle[34:44]]) * np.exp(noise),
        }[case]
        table = pd.DataFrame(counts, times, ["hare", "lynx"])
        request = FitRequest(scenario, InMemory(table, "counts"), dict.fromkeys(BEST, (-np.inf, np.inf)), "lognormal")
        claims.append(forecast(load_fit(request).squares).has_skill)  # the fit to all the counts has no part in it
        if seed == 0:
            assert about(least_squares(MODEL, table, list(BEST), b=0.05, d=0.05))["forecast"]["has_skill"] == claims[0]
    assert np.mean(claims) >= 0.8 if case == "true" else np.mean(claims) <= 0.05


def test_the_forecast_never_sees_the_counts_that_it_is_scored_on():
    counts = pd.DataFrame({"y": logistic(range(20)) * np.random.default_rng(0).lognormal(0, 0.1, 20)})
    altered = counts.assign(y=counts["y"].where(counts.index < 15, 3 * counts["y"]))
    first, second = (least_squares(LOGISTIC, own, FREE) for own in (counts, altered))
    assert first["forecast"].values == pytest.approx(second["forecast"].values, rel=1e-6)
    assert about(second)["forecast"]["error"] > 5 * about(first)["forecast"]["error"]


def test_what_the_counts_cannot_fix_is_named_and_gets_no_standard_error():
    fitted = least_squares(LOGISTIC, PASTURE, [*FREE, "death", "price"], "normal")
    assert fitted["verdict"].values.tolist() == ["not fixed", "not fixed", "determined", "not fixed", "not fixed"]
    assert np.isinf(fitted["standard_error"].values).tolist() == [True, True, False, True, True]
    assert float(fitted["standard_error"].sel(parameter="y")) == pytest.approx(0.5725, rel=1e-3)
    assert "cannot fix r, K and death apart" in doubts(fitted)
    assert "say nothing of price" in doubts(fitted)


def test_an_estimate_on_a_bound_says_so():
    fitted = least_squares(LOGISTIC, PASTURE, {"r": (0, 1), "K": (None, 65), "y": None}, "normal")
    fixed = least_squares(LOGISTIC, PASTURE, ["r", "y"], "normal", K=65)
    assert fitted["estimate"].values == pytest.approx(np.insert(fixed["estimate"].values, 1, 65), rel=1e-6)
    assert np.isnan(fitted["standard_error"].sel(parameter="K"))
    assert "K lies on its upper bound, 65" in doubts(fitted)


def test_a_capacity_that_growth_never_nears_has_no_upper_limit():
    counts = 5 * np.exp(0.2 * np.arange(12) + np.random.default_rng(1).normal(0, 0.1, 12))
    fitted = least_squares(LOGISTIC, pd.DataFrame({"y": counts}), {"r": None, "K": (0, None), "y": None}).sel(
        parameter="K"
    )
    assert (str(fitted["verdict"].values), float(fitted["high"])) == ("barely fixed", np.inf)
    assert counts.max() < fitted["low"] < 1e4


def test_a_second_fit_that_is_as_good_is_told():
    mirrored = Model(
        "mirrored", states={"y": State(5)}, parameters={"a": Parameter(1)}, step=lambda s, _, p: s.y * (1 + p.a**2)
    )
    counts = 5 * 1.25 ** np.arange(10) * np.random.default_rng(0).lognormal(0, 0.05, 10)
    fitted = least_squares(mirrored, pd.DataFrame({"y": counts}), ["a"], y=5)
    assert "A different fit is nearly as good" in doubts(fitted)
    assert [float(fitted[end][0]) for end in ("low", "high")] == pytest.approx([-0.5, 0.5], abs=0.02)
    assert 0.05 < (fitted["plan_draws"].sel(input="a") < 0).mean() < 0.95


def test_zeros_pull_a_lognormal_fit_down_and_are_told(caplog):
    counts = pd.DataFrame({"y": [100, 80, 95, 60, 55, 40, 0, 0]})
    fitted = least_squares(LOGISTIC, counts, ["death", "y"], r=0)
    dropped = least_squares(LOGISTIC, counts[:-2], ["death", "y"], r=0)
    assert fitted["estimate"][0] > 1.3 * dropped["estimate"][0]
    assert "the population was below 20" in caplog.text


def test_a_state_that_is_never_seen_is_fitted_through_the_other():
    from random_fits import path

    truth = np.array(list(BEST.values()))
    hares = path(MODEL, tuple(BEST), truth, np.arange(21.0), np.zeros((21, 0)))[:, 0]
    fitted = least_squares(MODEL, pd.DataFrame({"hare": hares}), ["a", "c", "d", "hare", "lynx"], b=BEST["b"], d=0.1)
    assert fitted["estimate"].values == pytest.approx(np.delete(truth, 1), rel=1e-5)


def test_a_fast_rate_gets_the_sub_steps_that_it_needs():
    times = np.array([0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 50, 100])
    fitted = least_squares(LOGISTIC, pd.DataFrame({"y": logistic(times, r=25)}, times), FREE, r=8)
    assert fitted["estimate"].values == pytest.approx([25, 200, 5], rel=1e-6)


def test_a_fit_that_cannot_stay_positive_is_no_fit():
    with pytest.raises(ValueError, match="stays finite and at or above zero"):
        least_squares(LOGISTIC, PASTURE, {"y": (1, 10)}, "normal", r=0, catch=3)


@pytest.mark.parametrize("name", ["plankton-anchored", "predator-prey-b", "stocking-dimensional"])
def test_a_built_in_model_is_recovered_from_its_own_simulation(name):
    model = planktide.built_in(name)
    free = {"plankton-anchored": "recovery", "predator-prey-b": "gamma"}.get(name, "s")
    given = {"baseline": 1.0} if name == "plankton-anchored" else {}
    truth = 1.2 * model.inputs[free].default
    run = planktide.simulate(model, steps=8, **{free: truth}, **given)
    counts = pd.DataFrame({state: run[f"{state}_controlled"].values for state in model.states})
    fitted = least_squares(name, counts.rename_axis("step"), [free], **given)
    assert float(fitted["estimate"][0]) == pytest.approx(truth, rel=1e-5)
