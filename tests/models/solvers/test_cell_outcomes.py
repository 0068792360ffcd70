"""How a cell ends: solved, with no data, infeasible or not converged, whatever its neighbours do."""

import numpy as np
import pytest
from agreement import random_inputs
from samples import solved

from planktide import Control, Model, Parameter, State
from planktide.models.registry import find_model
from planktide.models.solvers import fbsm
from planktide.models.solvers.problem import Status


@pytest.mark.parametrize("name", ["plankton", "competition", "stocking-optimal"])
def test_a_cell_does_not_depend_on_its_batch(name):
    values = random_inputs(find_model(name), 70, seed=2)
    together = solved(name, values, save="final")
    assert not together["status"][[0, 33, 69]].any()
    for cell in (0, 33, 69):
        alone = solved(name, {key: value[cell : cell + 1] for key, value in values.items()}, save="final")
        for key in together:
            np.testing.assert_array_equal(alone[key][..., 0], together[key][..., cell])


@pytest.mark.quick
def test_cells_with_no_data_have_no_values_and_leave_the_others_alone():
    found = solved(
        "plankton", {"chlorophyll": np.array([1, np.nan, 0, -1, 2]), "delta1": np.array([0.2] * 4 + [np.nan])}
    )
    assert found["status"].tolist() == [0, 1, 1, 1, 1]
    assert (found["iterations"] > 0).tolist() == [True, False, False, False, False]
    for name in ("u", "cost", "objective_uncontrolled", "zooplankton_uncontrolled"):
        assert np.isnan(found[name][..., 1:]).all()
        np.testing.assert_array_equal(found[name][..., 0], solved("plankton", {"chlorophyll": 1})[name])


@pytest.mark.quick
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
