"""Plans for a reliability, and in whole numbers."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from risks import CASES, stepped, trial
from samples import RELEASED, ROOT, mapped, summary
from scipy import optimize, stats

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.risk.paths import Margins, RandomPaths


def herd(integer=False, **kinds):
    return Model(
        "herd",
        states={"deer": State(20)},
        controls={"released": Control(0, 6, integer=integer, **kinds)},
        parameters={"survival": Parameter(0.85), "worth": Parameter(0)},
        step=lambda s, u, p: p.survival * s.deer + u.released,
        cost=lambda u, p: u.released + 0.2 * u.released**2,
        terminal=lambda s, p: p.worth * s.deer,
        steps=4,
        time_unit="year",
    )


def run(model, **options):
    result = planktide.run(model, "out", figures=False, overwrite=True, **options)
    return result, summary("out").get("risk")


def chances(plans, floor, noise=0.15, paths=100_000):
    """Of each of some plans for the herd, on paths of this test's own."""
    shocks, found = np.random.default_rng(9).lognormal(0, noise, (4, paths)), []
    for plan in plans:
        deer, holds = 20, True
        for released, shock in zip(plan, shocks, strict=False):
            deer = (0.85 * deer + released) * shock
            holds &= deer >= floor
        found.append(np.mean(holds))
    return np.array(found)


def costs(plans):
    return np.sum(plans + 0.2 * np.square(plans), axis=-1)


def test_one_year_has_its_exact_answer():
    result, risk = run(herd(), process_noise=0.15, set={"deer_floor": 17}, steps=1)
    chance = stats.norm.cdf(np.log((17 + result["released"].item()) / 17) / 0.15)
    assert 0.9 <= chance < 0.915
    assert risk["chance"] == pytest.approx({"controlled": chance, "uncontrolled": 0.5}, abs=0.005)


@pytest.mark.parametrize("reliability", [0.7, 0.9, 0.99])
def test_no_plan_that_is_as_sure_is_cheaper(reliability):
    result, risk = run(herd(), process_noise=0.15, set={"deer_floor": 13}, reliability=reliability)
    plan = result["released"].values
    (true,) = chances([plan], 13)
    assert (risk["met"], risk["chance"]["controlled"]) == (True, pytest.approx(true, abs=0.006))
    assert reliability <= risk["chance"]["controlled"] < reliability + 0.015
    for shape in plan * np.random.default_rng(0).lognormal(0, 0.3, (12, 4)):
        size = optimize.brentq(lambda size, shape=shape: chances([size * shape], 13)[0] - true, 0, 9, xtol=1e-3)
        assert costs(size * shape) > 0.995 * costs(plan)


@pytest.mark.parametrize("budget", [None, 14])
def test_whole_numbers_are_the_best_of_all(budget):
    result, risk = run(herd(integer=True), process_noise=0.15, set={"deer_floor": 14}, budget=budget)
    plans, plan = np.array(list(product(range(7), repeat=4))), result["released"].values
    plans = plans[costs(plans) <= (budget or np.inf)]
    true = chances(plans, 14, paths=20_000)
    assert (plan % 1 == 0).all()
    assert (result["cost"].item(), risk["met"]) == (pytest.approx(costs(plan)), budget is None)
    assert risk["chance"]["controlled"] == pytest.approx(chances([plan], 14)[0], abs=0.006)
    if budget:
        assert (costs(plan) <= budget, risk["chance"]["controlled"] > true.max() - 0.01) == (True, True)
    else:
        assert costs(plan) <= costs(plans[true >= 0.912]).min()


def test_whole_numbers_with_no_chance_in_them():
    plans, floors = np.array(list(product(range(7), repeat=4))), [0, 17, 20]
    deer = np.array([20 * 0.85 ** (k + 1) + plans[:, : k + 1] @ 0.85 ** np.arange(k, -1, -1) for k in range(4)])
    values = 1.7 * deer[-1] - costs(plans)
    swept = run(herd(integer=True), set={"worth": 1.7}, sweep={"deer_floor": {"values": floors}})[0]
    for place, floor in enumerate(floors):
        best = values[deer.min(axis=0) >= floor - 1e-9].max()
        assert swept["objective_controlled"][place] == pytest.approx(best)
        assert planktide.solve(herd(integer=True), worth=1.7, deer_floor=floor)[
            "objective_controlled"
        ] == pytest.approx(best)
    assert swept["deer_floor_price"][-1] > 0
    assert run(herd(integer=True), set={"worth": 1.7}, budget=3)[0]["objective_controlled"] == pytest.approx(
        values[costs(plans) <= 3].max()
    )
    steady = planktide.solve(herd(integer=True, steady=True), deer_floor=17)
    assert steady["released"].values.tolist() == [3, 3, 3, 3]  # 2 a year would end at 16.8
    with pytest.raises(ValueError, match="there is none between"):
        planktide.solve(herd(integer=True), released_min=0.2, released_max=0.8)


def test_a_reliability_out_of_reach_gives_the_best_chance_and_status_3(cli):
    run(herd(), process_noise=0.15, set={"deer_floor": 14})
    done = cli("run", "out/scenario.toml", "--budget", "50%", "--no-figures", "-o", "short")
    found, plan = summary("short"), pd.read_csv("short/trajectories.csv")["released"].values[:-1]
    assert (done.code, done.out.startswith("No plan was found that reaches 90%")) == (3, True)
    assert found["budget"][0]["spent"] == pytest.approx(summary("out")["risk"]["cost"]["controlled"] / 2, rel=2e-3)
    for shape in plan * np.random.default_rng(0).lognormal(0, 0.3, (12, 4)):
        size = optimize.brentq(lambda size, shape=shape: costs(size * shape) - costs(plan), 0, 9)
        assert chances([size * shape], 14) < chances([plan], 14) + 0.003


@pytest.mark.parametrize("reliability", [None, "mean"])
def test_each_run_has_its_own_risk(reliability):
    own = [6, 6, 0, 0]
    result, risk = run(
        herd(), process_noise=0.15, set={"deer_floor": 13}, plan={"released": own}, reliability=reliability
    )
    rows = pd.read_csv("out/risk.csv")
    assert list(rows) == ["time", "state", "run", "p10", "median", "p90", "chance_above_floor"]
    for name, plan in {"controlled": result["released"].values, "uncontrolled": [0] * 4, "planned": own}.items():
        so_far = [1, *chances([plan[:steps] for steps in range(1, 5)], 13)]
        assert rows.query("run == @name")["chance_above_floor"].values == pytest.approx(so_far, abs=0.007)
        assert (risk["chance"][name], risk["cost"][name]) == pytest.approx(
            (so_far[-1], costs(np.array(plan))), abs=0.007
        )
    assert (risk["chance"]["controlled"] < 0.5) == (reliability == "mean")


def test_ranges_alone_are_something_to_be_sure_of():
    result, risk = run(herd(), vary={"survival": (0.75, 0.95)}, reliability="80%", set={"deer_floor": 17}, steps=1)
    assert (result["released"].item(), risk["chance"]["uncontrolled"]) == pytest.approx((1.2, 0.5), abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reliability": "90%", "set": {"deer_floor": 5}}, "something that is left to chance"),
        ({"reliability": "90%", "process_noise": 0.1}, "needs --target or a floor"),
        ({"process_noise": 0.1, "sweep": {"survival": "0.8,0.9"}}, "needs a single cell"),
    ],
)
def test_what_cannot_be_planned_for_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(herd(), **options)


def test_floors_on_a_map_from_a_fit_are_not_quietly_kept_half_the_time():
    asked = {"calibration": RELEASED / "calibration-2", "set": {"birds_floor": 200, "price": mapped()}}
    with pytest.raises(ValueError, match="one site at a time"):
        planktide.run(asked, "out", figures=False)


@pytest.mark.parametrize(("name", "floor"), [("competition", 0.27), ("stocking-optimal", 0.08)])
def test_a_papers_model_with_process_noise(name, floor):
    model, random = find_model(name), np.random.default_rng(0)
    result, risk = run(name, process_noise=0.05, set={f"{model.states[0]}_floor": floor}, steps=8)
    values = resolve(model, {})
    states, holds = np.array([[values[state]] * 40_000 for state in model.states]), True
    for step in range(8):
        states = stepped(model, values, states, {key: result[key].values[step] for key in model.controls}, 0.05, random)
        holds &= states[0] >= floor
    assert (risk["met"], risk["chance"]["controlled"]) == (True, pytest.approx(holds.mean(), abs=0.007))

    normals, plan = (
        random.standard_normal((8, len(model.states), 64)),
        random.uniform(0.1, 0.3, 8 * len(model.controls)),
    )
    margins = Margins(RandomPaths.of(model, values, 8, 0.05, normals), np.eye(len(model.states))[0] * floor)
    margin, deciding = margins.quantile(plan, 0.3)
    nudged = [(margins.quantile(plan + 1e-7 * nudge, 0.3)[0] - margin) / 1e-7 for nudge in np.eye(len(plan))]
    assert margins.gradient(plan, deciding) == pytest.approx(nudged, abs=1e-5)


def test_stated_chances_come_true_in_a_small_sample():
    assert {"example", "Ricker"} < set(CASES)
    found = pd.DataFrame([trial(name, seed) for name in ("example", "Ricker") for seed in range(4)]).mean()
    assert (found["intervals hold"] >= 0.85, found["plan: true"] >= 0.85) == (True, True)
    assert found["no control: stated"] == pytest.approx(found["no control: true"], abs=0.08)


def test_the_mexican_wolves_get_a_decision_in_years_and_whole_animals(cli):
    model, counts = ROOT / "examples/wolves.py", ROOT / "examples/wolf_counts.csv"
    free = "growth=0:1", "capacity=100:1000", "survival", "wolves"
    assert cli("fit", counts, "--model", model, "--free", *free, "--counted-after", "-o", "fit").code == 0
    done = cli("run", "--calibration", "fit", "--set", "wolves_floor=120", "--set", "removed=6", "--vary", "-o", "out")
    assert (done.code, done.out.startswith("Release "), " 2020" in done.out.splitlines()[0]) == (0, True, True)
    assert pd.read_csv("out/risk.csv")["time"].unique().tolist() == list(range(2019, 2030))
    assert (pd.read_csv("out/trajectories.csv")["released"].dropna() % 1 == 0).all()
    page = Path("out/report.html").read_text(encoding="utf-8")
    for text in (done.out, page):
        assert ("with no release" in text, "inbreeding" in text, "Step" in text) == (True, True, False)
    assert Path("out/figures/risk.png").exists()
    assert cli("plot", "out").code == 0


TRIPS = Model(
    "a trip for each release",
    states={"deer": State(20)},
    controls={"released": Control(0, 12, integer=True)},
    step=lambda s, u, p: 0.85 * s.deer + u.released,
    cost=lambda u, p: u.released + np.where(u.released > 0, 50, 0),
    steps=4,
    time_unit="year",
)


@pytest.mark.parametrize("budget", [None, 70])
def test_a_fixed_cost_gathers_the_releases(budget):
    result, risk = run(TRIPS, process_noise=0.15, set={"deer_floor": 10.5}, budget=budget)
    in_one_trip = np.vstack([size * np.eye(4) for size in range(1, 13)])
    least = in_one_trip[chances(in_one_trip, 10.5) >= 0.91].sum(axis=1).min()
    assert (np.count_nonzero(result["released"]), risk["met"]) == (1, True)
    assert risk["cost"]["controlled"] <= 50 + least


def test_the_best_plan_is_no_worse_than_the_users_own(monkeypatch):
    monkeypatch.setattr("planktide.models.risk.search.has_economies_of_scale", lambda _: False)
    _, risk = run(TRIPS, process_noise=0.15, set={"deer_floor": 10.5}, plan={"released": [0, 12, 0, 0]})
    assert risk["chance"]["planned"] > 0.92
    assert risk["cost"]["controlled"] <= risk["cost"]["planned"]
