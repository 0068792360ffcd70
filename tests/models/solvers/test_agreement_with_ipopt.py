"""The solver against IPOPT on random problems, and that this comparison can fail."""

import numpy as np
import pytest
from agreement import AGREES, FAILED, NOT_FEASIBLE, WORSE, compare, judge, random_inputs
from samples import solved
from textbook import MODELS

from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Status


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
