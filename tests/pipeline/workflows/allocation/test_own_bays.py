"""Plans for a bay with a user's own model, whose states are in odd units, die out, fail or never settle."""

import numpy as np
import pytest
from rivers import by_name, months
from samples import summary, table

import planktide
from planktide import Control, Model, Parameter, Source, State

# Each of these switches a term on, so that one compiled model serves every test.
_SWITCHES = {"from_n": 0, "from_store": 0, "rest": 0, "from_excess": 0, "filling": 0, "ricker": 0, "pace": 0.5}


def _step(x, u, p):
    n, phosphorus = x.n / p.usual_n, x.phosphorus / p.usual_phosphorus
    excess = np.maximum(x.n / p.threshold - 1, 0)
    balance = p.rest + p.from_n * n + p.from_store * x.store / p.unit + p.from_excess * excess
    return (
        (x.algae + p.pace * (balance - x.algae)) * np.exp(p.ricker * (balance - x.algae)),
        x.store + p.filling * (p.unit * phosphorus - x.store),
    )


MODEL = Model(
    "stored",
    states={
        "algae": State(1),
        "store": State(1),
        "n": State(0, "mg m-3", drifts=True),
        "phosphorus": State(0, "mg m-3", drifts=True),
    },
    parameters={
        **{name: Parameter(value) for name, value in _SWITCHES.items()},
        **{name: Parameter(1) for name in ("unit", "threshold", "usual_n", "usual_phosphorus", "baseline")},
    },
    sources=Source(
        loads={"n": "n_load", "phosphorus": "p_load"},
        controls={"wn": Control(0, 1, steady=True), "wp": Control(0, 1, steady=True)},
        discharge=lambda u, p: ((1 - u.wn) * p.n_load, (1 - u.wp) * p.p_load),
        cost=lambda u, p: 1e5 * (u.wn**2 + u.wp**2) / 12,
        depth=20,
        decay={"n": 1, "phosphorus": 1},
        usual={"n": "usual_n", "phosphorus": "usual_phosphorus"},
    ),
    step=_step,
    level=lambda x, p: p.baseline * x.algae,
    time_unit="month",
)


def decided(target="80%", sources=(("plant", 300, 30),), **parameters):
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 10) for date in months(2)])
    table("plants.csv", "name,n_load,p_load", sources)
    planktide.run("bay.csv", "out", model=MODEL, sources="plants.csv", target=target, set=parameters, figures=False)
    return summary("out")["decision"]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_unit_of_a_slow_state_does_not_change_the_plan(unit):
    # The level is 10 (1 - 0.3 wn - 0.4 wp). The store dies out when all the phosphorus is cut.
    decision = decided(rest=0.3, from_n=0.3, from_store=0.4, filling=0.01, unit=unit, store=unit)
    plant, (zone,) = by_name("out/sources.csv", "name")["plant"], decision["zones"]
    assert (plant["wn_mean"], plant["wp_mean"]) == pytest.approx((0.24, 0.32), rel=1e-4)
    assert (decision["cost"], zone["shadow_price"]) == pytest.approx((16_000, 16_000), rel=1e-4)
    assert (zone["lowest_reachable"], zone["from_sources"]) == pytest.approx((3, 0.7), rel=1e-7)


def test_a_state_that_never_changes_may_feed_the_level():
    decision = decided(from_n=0.5, from_store=0.5)
    assert (decision["cost"], decision["zones"][0]["shadow_price"]) == pytest.approx((16_000, 16_000), rel=1e-4)


@pytest.mark.parametrize("rates", [{"ricker": 2.1, "pace": 0}, {"ricker": 2.3, "pace": 0}, {"pace": 1e-13}])
def test_a_year_that_repeats_only_because_nothing_disturbs_it_is_refused(rates):
    with pytest.raises(ValueError, match="repeats only if nothing disturbs it"):
        decided(rest=0.5, from_n=0.5, **rates)


@pytest.mark.parametrize("threshold", [1e3, 1e5], ids=["passed only with no cut", "passed only in a small bay"])
def test_a_threshold_of_concentration_needs_the_volume(threshold):
    with pytest.raises(ValueError, match="depends on the volume"):
        decided(rest=0.5, from_n=0.5, from_excess=0.1, threshold=threshold)


def test_a_model_that_fails_under_deep_cuts_has_every_answer_that_needs_none():
    # The level is 10 (2 n - 1), for the share n of the load that is left.
    decision = decided(sources=[("large", 300, 30), ("small", 100, 10)], rest=-1, from_n=2)
    (zone,), contributions = decision["zones"], by_name("out/contributions.csv", "name")
    assert decision["cost"] == pytest.approx(1e5 * 0.1**2 / (0.75**2 + 0.25**2), rel=1e-4)
    assert decision["uniform"]["cost"] == pytest.approx(1e5 * 4 * 0.1**2, rel=1e-4)
    assert zone["lowest_reachable"] == pytest.approx(0, abs=0.01)
    assert zone["from_sources"] is None
    assert {name: (row["share"], row["method"]) for name, row in contributions.items()} == {
        "large": (pytest.approx(1.5), "first-order"),
        "small": (pytest.approx(0.5), "exact"),
    }
    assert "With no discharge at all" in str(summary("out"))


def test_a_model_that_fails_at_just_half_the_load_is_not_taken_to_need_the_volume():
    model = Model(
        "rooted",
        states={"algae": State(1), "n": State(0, "mg m-3", drifts=True)},
        parameters={"usual": Parameter(1), "baseline": Parameter(1)},
        sources=Source(
            loads={"n": "load"},
            controls={"w": Control(0, 1, steady=True)},
            discharge=lambda u, p: (1 - u.w) * p.load,
            cost=lambda u, p: 1e6 * u.w**2 / 12,
            depth=20,
            decay={"n": 1},
            usual={"n": "usual"},
        ),
        step=lambda x, u, p: (x.algae + np.sqrt((x.n / p.usual - 0.5) / 0.5)) / 2,
        level=lambda x, p: p.baseline * x.algae,
        time_unit="month",
    )
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 10) for date in months(2)])
    table("plants.csv", "name,load", [("farms", 600), ("sewage", 300), ("industry", 100)])
    planktide.run("bay.csv", "out", model=model, sources="plants.csv", target="50%", figures=False)
    # A quarter is left under the root when 375 t are cut, and each source's share is in proportion to its load.
    assert summary("out")["decision"]["cost"] == pytest.approx(1e6 * 375**2 / (600**2 + 300**2 + 100**2), rel=1e-4)
