"""The solver against IPOPT's stored optima of random problems, and that this comparison can fail."""

import numpy as np
import pytest
from agreement import AGREES, FAILED, NOT_FEASIBLE, WORSE, Trial, compare, ipopt_optima, judge
from samples import solved
from stored_optima import BUILT_IN, stored_trial
from textbook import MODELS

from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Status


@pytest.mark.parametrize("name", BUILT_IN)
def test_never_worse_than_ipopt_on_random_problems(name):
    outcomes = compare(*stored_trial(name))
    assert (outcomes[WORSE], outcomes[NOT_FEASIBLE]) == (0, 0)
    # The 1% is for problems whose only feasible plans empty a population exactly; see docs/validation.md.
    assert outcomes[FAILED] <= outcomes.total() // 100, outcomes


@pytest.mark.parametrize("name", ["plankton, 12 steps", "random model 1"])
def test_the_stored_optima_are_what_ipopt_finds(name):
    trial, optima = stored_trial(name)
    first = trial._replace(natural={key: values[:5] for key, values in trial.natural.items()})
    assert ipopt_optima(first) == pytest.approx(optima[:5], rel=1e-8)


def test_the_test_of_curvature_sees_through_a_sweep_that_stops_early(monkeypatch):
    trial, optima = stored_trial("predator-prey-a, 6 steps")
    usual = solved(trial.model, trial.given)["iterations"]
    monkeypatch.setattr("planktide.models.solvers.cells.TOLERANCE", 0.3)
    assert (solved(trial.model, trial.given)["iterations"] != usual).any()
    assert compare(trial, optima)[WORSE] == 0


@pytest.mark.parametrize(
    ("share", "status", "verdict"),
    [(1, Status.CONVERGED, AGREES), (0.98, Status.CONVERGED, WORSE), (1, Status.NOT_CONVERGED, FAILED)],
)
def test_the_comparison_with_ipopt_tells_an_optimum_from_a_near_miss_and_a_failure(share, status, verdict):
    model = find_model("plankton")
    defaults, best = resolve(model, {}), solved(model)
    values = {name: np.atleast_1d(defaults[name]) for name in model.inputs}
    trial = Trial(model, values, MODELS["plankton"], values, model.steps)
    controls = share * np.stack([best["u"], best["v"]], axis=1)[..., None]
    assert judge(trial, np.array([status]), controls, ipopt_optima(trial)) == [verdict]
