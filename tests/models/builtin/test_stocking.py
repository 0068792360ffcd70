import numpy as np
import pytest
import xarray as xr
from samples import REFERENCE

import planktide
from planktide.models.builtin.stocking import REGIMES, regime, x_bar
from planktide.scenario.cases import cases

CASES = REFERENCE["stocking"].items()


def final(result, run="controlled"):
    return np.array([result[f"{state}_{run}"][-1] for state in ("endangered", "competitor")])


@pytest.mark.parametrize(("name", "known"), CASES)
def test_cases_match_the_reference(name, known):
    for path in known["trajectories"]:
        x, y = path["initial"]
        result = planktide.solve("stocking", endangered=x, competitor=y, **cases()[name]["set"])
        assert final(result) == pytest.approx(path["stocked_at_t10"], abs=1e-6)
        assert final(result, "uncontrolled") == pytest.approx(path["unstocked_at_t10"], abs=1e-6)
    analysis = planktide.analyze(name)
    assert analysis.regime == name.removeprefix("stocking-")
    interior = [e.state for e in analysis.equilibria if min(e.state) > 0]
    assert np.ravel(interior) == pytest.approx(np.ravel(known["interior_equilibria"]), abs=1e-6)
    assert analysis.equilibria[-1].state == pytest.approx((known["x_bar"], 0), abs=1e-6)


def outcomes(**values):
    """Which species are left after a long time, from each of many starts."""
    starts = np.geomspace(0.002, 2.5, 9)
    grid = {"endangered": xr.DataArray(starts, dims="x0"), "competitor": xr.DataArray(starts, dims="y0")}
    result = planktide.solve("stocking", steps=600, dt=1, save="final", **grid, **values)
    assert not result["status"].any()
    return {"x" * int(x > 1e-3) + "y" * int(y > 1e-3) for x, y in final(result).reshape(2, -1).T}


EXPECTED = {
    "exclusion": {"x"},
    "bistable": {"x", "y"},
    "coexistence": {"xy"},
    "extinction": {"y"},
    "threshold": {"xy", "y"},
}


@pytest.mark.parametrize("name", REFERENCE["stocking"])
def test_each_case_ends_as_its_regime_predicts(name):
    assert outcomes(**cases()[name]["set"]) == EXPECTED[name.removeprefix("stocking-")]


def test_regimes_predict_long_runs_with_weak_stocking_too():
    random, seen = np.random.default_rng(3), set()
    for _ in range(25):
        values = dict(
            zip(
                ("r1", "a1", "c1", "c2", "s1"),
                random.uniform((0.5, 0.05, 0.05, 0.1, 0), (2, 0.5, 1, 1.5, 1)),
                strict=True,
            )
        )
        name = list(REGIMES)[regime(**values)]
        seen.add((name, values["s1"] < values["r1"] * values["a1"]))
        assert outcomes(**values) == EXPECTED[name], values
    assert {weak for _, weak in seen} == {True, False}


@pytest.mark.parametrize(
    "values",
    [
        {"c1": 0.6},  # equals s1 - r1 a1
        {"c2": 1 / x_bar(1, 0.2, 0.8)},
        {"c1": 1, "c2": 0.2, "s1": 0.71},  # a double root
    ],
)
def test_borderline_parameters_are_reported_as_borderline(values):
    analysis = planktide.analyze("stocking", **values)
    assert analysis.regime == "borderline"
    assert "borderline" in [equilibrium.stability for equilibrium in analysis.equilibria]


def test_the_papers_conditions_are_sufficient_only():
    assert planktide.analyze("stocking-extinction").conditions == {"A4": "holds", "A6": "does not hold"}
    assert planktide.analyze("stocking-threshold").conditions == {"A4": "does not hold", "A6": "does not hold"}
    assert planktide.analyze("stocking-threshold", c2=0.2).conditions["A6"] == "holds"
    assert planktide.analyze("stocking", s1=0.1).conditions["A4"] == "does not apply"


def test_the_dimensional_form_rescales_to_the_other():
    values = {"K1": 200, "K2": 50, "r2": 2, "r1": 0.01, "a1": 40, "c1": 400, "c2": 0.075, "s": 0.8}
    dimensional = planktide.solve("stocking-dimensional", endangered=180, competitor=15, dt=0.05, **values)
    assert final(dimensional) / (200, 50) == pytest.approx([1.073264, 0.675309], abs=1e-6)
    assert planktide.analyze("stocking-dimensional", **values).regime == "threshold"


def test_plankton_settles_at_its_one_stable_equilibrium():
    (stable,) = (e for e in planktide.analyze("plankton-ode").equilibria if e.attracts)
    result = planktide.solve("plankton-ode", steps=400, u_max=0, v_max=0)
    ends = [float(result[f"{state}_uncontrolled"][-1]) for state in ("phytoplankton", "zooplankton")]
    assert ends == pytest.approx(stable.state, rel=1e-6)
