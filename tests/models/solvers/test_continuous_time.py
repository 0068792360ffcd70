"""Models that are ODEs, against SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from samples import solved
from scipy.integrate import solve_ivp
from textbook import plankton_rates, stocking_rates

from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Status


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
