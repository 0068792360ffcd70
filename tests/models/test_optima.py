from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from agreement import AGREES, FAILED, NOT_FEASIBLE, WORSE, compare, judge, random_inputs
from samples import REFERENCE, solved
from scipy.integrate import solve_ivp
from textbook import MODELS, plankton_rates, stocking_rates

from planktide import Control, Model, Parameter, State, predator_prey
from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers import fbsm
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.problem import Status
from planktide.scenario.cases import cases


@pytest.mark.parametrize("method", ["fbsm", "sqp"])
@pytest.mark.parametrize(("chlorophyll", "known"), REFERENCE["plankton"].items())
def test_plankton_matches_the_reference(chlorophyll, known, method):
    found = solved("plankton", {"chlorophyll": float(chlorophyll)}, method=method)
    for run in ("controlled", "uncontrolled"):
        assert found[f"objective_{run}"] == pytest.approx(known[f"objective_{run}"], rel=1e-6)
        final = [found[f"{state}_{run}"][-1] for state in ("phytoplankton", "zooplankton")]
        assert final == pytest.approx(known[f"final_{run}"], rel=1e-5)
    assert np.ravel([found["u"], found["v"]]) == pytest.approx(known["u"] + known["v"], abs=2e-5)


@pytest.mark.parametrize("method", ["fbsm", "sqp"])
@pytest.mark.parametrize(("name", "known"), REFERENCE["augmentation"].items())
def test_published_scenarios_reach_the_true_optimum(name, known, method):
    case = cases()[name]
    found = solved(case["model"], case.get("set"), method=method)
    assert found["objective_controlled"] == pytest.approx(known["controlled"], rel=1e-6)
    assert found["objective_uncontrolled"] == pytest.approx(known["uncontrolled"], rel=1e-6)
    for control in find_model(case["model"]).controls:
        assert found[control] == pytest.approx(known[control], abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_adjoint_gradient_matches_finite_differences(name):
    model = find_model(name)
    cell = Cells.of(model, resolve(model, {}), 1, model.steps, weight=1.7)
    cell = replace(cell, substeps=3 if model.continuous else 1)
    controls = np.random.default_rng(0).uniform(0.01, 0.1, (model.steps * len(model.controls), 1))

    def objective(u):
        run = cell.simulate(u)
        return (run.benefit - 1.7 * run.cost)[0]

    nudges = 1e-5 * np.eye(len(controls))[..., None]
    differences = [(objective(controls + d) - objective(controls - d)) / 2e-5 for d in nudges]
    assert cell.simulate(controls, gradient=True).gradient[:, 0] == pytest.approx(differences, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "steps", "count"),
    [(n, find_model(n).steps, 30 if find_model(n).continuous else 200) for n in MODELS]
    # At 120 steps of competition IPOPT gives up on most problems, so it is held at 40 too.
    + [("plankton", 120, 6), ("predator-prey-b", 120, 6), ("competition", 120, 6), ("competition", 40, 6)],
)
def test_never_worse_than_ipopt_on_random_problems(name, steps, count):
    outcomes = compare(name, steps, count, seed=1)
    assert (outcomes[WORSE], outcomes[NOT_FEASIBLE]) == (0, 0)
    # The 1% is for problems whose only feasible plans empty a population exactly; see docs/solver.md.
    assert outcomes[FAILED] <= count // 100, outcomes


def test_the_test_of_curvature_sees_through_a_sweep_that_stops_early(monkeypatch):
    values = random_inputs(find_model("predator-prey-a"), 30, seed=0)
    usual = solved("predator-prey-a", values)["iterations"]
    monkeypatch.setattr("planktide.models.solvers.cells.TOLERANCE", 0.3)
    assert (solved("predator-prey-a", values)["iterations"] != usual).any()
    assert compare("predator-prey-a", 6, 30)[WORSE] == 0


@pytest.mark.parametrize(
    ("share", "status", "verdict"),
    [(1, Status.CONVERGED, AGREES), (0.98, Status.CONVERGED, WORSE), (1, Status.NOT_CONVERGED, FAILED)],
)
def test_the_comparison_with_ipopt_tells_an_optimum_from_a_near_miss_and_a_failure(share, status, verdict):
    model = find_model("plankton")
    defaults, best = resolve(model, {}), solved(model)
    values = {name: np.atleast_1d(defaults[name]) for name in model.inputs}
    controls = share * np.stack([best["u"], best["v"]], axis=1)[..., None]
    assert judge(MODELS["plankton"], values, np.array([status]), controls) == [verdict]


@pytest.mark.parametrize("name", ["plankton", "competition", "stocking-optimal"])
def test_a_cell_does_not_depend_on_its_batch(name):
    values = random_inputs(find_model(name), 70, seed=2)
    together = solved(name, values, save="final")
    assert not together["status"][[0, 33, 69]].any()
    for cell in (0, 33, 69):
        alone = solved(name, {key: value[cell : cell + 1] for key, value in values.items()}, save="final")
        for key in together:
            np.testing.assert_array_equal(alone[key][..., 0], together[key][..., cell])


def test_cells_with_no_data_have_no_values_and_leave_the_others_alone():
    found = solved(
        "plankton", {"chlorophyll": np.array([1, np.nan, 0, -1, 2]), "delta1": np.array([0.2] * 4 + [np.nan])}
    )
    assert found["status"].tolist() == [0, 1, 1, 1, 1]
    assert (found["iterations"] > 0).tolist() == [True, False, False, False, False]
    for name in ("u", "cost", "objective_uncontrolled", "zooplankton_uncontrolled"):
        assert np.isnan(found[name][..., 1:]).all()
        np.testing.assert_array_equal(found[name][..., 0], solved("plankton", {"chlorophyll": 1})[name])


def test_an_infeasible_cell_names_its_state_and_gives_no_values():
    found = solved("plankton", {"delta2": np.array([0.3, 5]), "v_max": 0.5})
    assert found["status"].tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert (found["failed_state"].tolist(), found["failed_step"].tolist()) == ([-1, 1], [-1, 1])
    assert all(np.isnan(array[..., 1]).all() for array in found.values() if array.dtype.kind == "f")


def test_a_cell_that_runs_out_of_sweeps_is_not_a_result(monkeypatch):
    monkeypatch.setattr(fbsm, "MAX_SWEEPS", 2)
    found = solved("plankton")
    assert found["status"] == Status.NOT_CONVERGED
    assert found["residual"] > 1e-6
    assert np.isnan(found["objective_controlled"])


def test_a_control_that_would_exhaust_a_population_stops_at_zero():
    model = Model(
        "mine",
        states={"ore": State(1)},
        controls={"dig": Control(0, 2)},
        step=lambda x, u, p: x.ore - u.dig,
        benefit=lambda x, u, p: u.dig,
        steps=1,
    )
    found = solved(model)
    assert (found["status"], found["dig"][0]) == (Status.CONVERGED, pytest.approx(1))
    assert found["ore_controlled"][1] >= 0


def test_uncontrolled_means_zero_whatever_the_bounds():
    found = solved("plankton", {"u_min": 0.5})
    assert found["objective_uncontrolled"] == pytest.approx(4549.300671)
    assert found["u"].min() == 0.5


def test_several_starts_keep_the_best_and_record_disagreement():
    model = Model(
        "two-peaks",
        states={"x": State(1)},
        controls={"u": Control(0, 1)},
        parameters={"a": Parameter(0.3)},
        step=lambda x, u, p: x.x,
        benefit=lambda x, u, p: 1 + (u.u - p.a) ** 2,
        steps=1,
    )
    values = {"a": np.array([0.3, -1])}
    assert solved(model, values)["objective_controlled"] == pytest.approx([1.09, 5])
    found = solved(model, values, starts=8)
    assert found["objective_controlled"] == pytest.approx([1.49, 5])
    assert found["objective_spread"] == pytest.approx([0.4, 0])
    assert found["starts_disagree"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("name", "rates", "values"),
    [
        ("plankton-ode", plankton_rates, {}),
        ("plankton-ode", plankton_rates, {"r1": 25, "r2": 9, "delta1": 6}),
        ("stocking-optimal", stocking_rates, {}),
        ("stocking", stocking_rates, {"r1": 40, "dt": 1}),
    ],
)
def test_continuous_models_match_solve_ivp(name, rates, values):
    model = find_model(name)
    found, p = solved(name, values), SimpleNamespace(**resolve(model, values))
    assert found["status"] == Status.CONVERGED
    controls = np.transpose([found[control] for control in model.controls])
    for run, schedule in (("controlled", controls), ("uncontrolled", 0 * controls)):
        path = [[getattr(p, state) for state in model.states]]
        for u in schedule:
            step = solve_ivp(
                lambda t, z, u: rates(z, u, p), (0, p.dt), path[-1], "DOP853", args=(u,), rtol=1e-11, atol=1e-14
            )
            path.append(step.y[:, -1])
        ours = np.transpose([found[f"{state}_{run}"] for state in model.states])
        np.testing.assert_allclose(ours, path, rtol=1e-6, atol=1e-12)


def test_rates_beyond_any_sub_step_are_reported():
    found = solved("plankton-ode", {"r1": np.array([1e5, 0.37])})
    assert found["status"][0] in (Status.NOT_CONVERGED, Status.INFEASIBLE)
    assert found["status"][1] == Status.CONVERGED


@pytest.mark.parametrize("name", ["plankton-ode", "stocking", "stocking-optimal"])
def test_sqp_agrees_in_continuous_time(name):
    sweep, sqp = (solved(name, method=method)["objective_controlled"] for method in ("fbsm", "sqp"))
    assert sqp == pytest.approx(sweep, rel=1e-6)


def test_events_happen_in_the_order_given():
    found = solved(predator_prey("decay,prey on,augment,grow"), {"h_min": 0.1, "h_max": 0.1}, steps=1)
    predator = 0.5 * 0.975
    prey = 0.2 * (1 - 0.4 * predator) + 0.07
    assert found["predator_controlled"][1] == pytest.approx(predator * 1.1)
    assert found["prey_controlled"][1] == pytest.approx(prey * (0.25 * (1 - prey / 0.5) * (prey / 0.5 - 0.25) + 1))
    with pytest.raises(ValueError, match="each event once"):
        predator_prey("grow,grow,decay,augment")


def test_derived_defaults_follow_what_they_depend_on():
    values = resolve(find_model("plankton"), {"zooplankton": 100})
    assert (values["phytoplankton"], values["K1"], values["K2"]) == (125, 225, 200)
    assert values["alpha12"] == pytest.approx(0.21 / 200)
    with pytest.raises(ValueError, match=r"K2 .* is 0.*2\*zooplankton.*set K2"):
        resolve(find_model("plankton"), {"zooplankton": 0})
