"""The compiled kernels, held against plain statements of what they compute."""

from dataclasses import replace

import numpy as np
import pytest
from agreement import random_inputs

from planktide.models.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.cells import TOLERANCE, Cells
from planktide.models.solvers.reference import ReferenceSweep


def default_cell(name, **values):
    model = find_model(name)
    cell = Cells.of(model, resolve(model, values), 1, model.steps, weight=1.3)
    return replace(cell, substeps=3 if model.continuous else 1)


@pytest.mark.parametrize("name", ["plankton", "competition", "predator-prey-b"])
def test_the_vector_kernel_takes_the_steps_of_the_numpy_sweep(name):
    model = find_model(name)
    values = random_inputs(model, 11, seed=4)
    cells = Cells.of(model, values, 11, model.steps)
    feasible = np.flatnonzero(cells.simulate(cells.schedule(cells.idle)).feasible)
    assert len(feasible) >= 9
    for index in feasible:
        reference = ReferenceSweep(model, {key: value[index] for key, value in values.items()})
        start = np.tile(cells.idle[0, :, index], (model.steps, 1))
        for limit in (1, 2, 3, 6):  # later, the two roundings drift apart
            expected, sweeps = reference.optimise(start, limit, TOLERANCE)
            found = cells.sweep(cells.schedule(cells.idle), limit)
            assert found.iterations[index] == sweeps
            assert found.controls[:, index] == pytest.approx(expected.ravel(), abs=1e-9)


def test_the_numpy_sweep_reaches_the_reference_optimum():
    model = find_model("plankton")
    reference = ReferenceSweep(model, resolve(model, {}))
    controls, sweeps = reference.optimise(np.zeros((12, 2)), 100, TOLERANCE)
    assert sweeps < 100
    assert reference.forward_and_back(controls).objective == pytest.approx(6158.615398)


@pytest.mark.parametrize("name", ["plankton", "competition-running", "plankton-ode"])
def test_one_step_kernels_add_up_to_the_whole_trajectory_and_its_gradient(name):
    cell = default_cell(name)
    controls = np.random.default_rng(0).uniform(0.01, 0.1, (cell.steps, 2, 1))
    whole = cell.simulate(cell.schedule(controls), gradient=True)
    states = [cell.initial]
    for u in controls:
        states.append(cell.step_forward(states[-1], u))
    assert np.array(states) == pytest.approx(whole.states, rel=1e-13)

    end = cell.step_values(states[-1], controls[-1])
    adjoint, objective, slopes = end.terminal_slope, end.terminal, []
    for x, u in zip(states[-2::-1], controls[::-1], strict=True):
        values, (in_states, in_controls) = cell.step_values(x, u), cell.step_adjoint(x, u, adjoint)
        adjoint, objective = in_states + values.slope_in_states, objective + values.benefit - values.cost
        slopes.insert(0, in_controls + values.slope_in_controls)
    assert objective == pytest.approx(whole.benefit - whole.cost, rel=1e-13)
    assert np.vstack(slopes) == pytest.approx(whole.gradient, rel=1e-12)


@pytest.mark.parametrize("name", ["plankton", "plankton-ode"])
def test_riccatis_recursion_gives_the_newton_step_of_a_finite_difference_hessian(name):
    cell = default_cell(name, W1=600, W2=2500)
    best = cell.sweep(cell.schedule(0.0), 100).controls
    near = best + np.random.default_rng(0).uniform(-1e-4, 1e-4, best.shape)

    def gradient(controls):
        return cell.simulate(controls, gradient=True).gradient[:, 0]

    hessian = np.array([(gradient(near + d) - gradient(near - d)) / 2e-5 for d in 1e-5 * np.eye(24)[..., None]])
    expected = gradient(near) @ np.linalg.solve(-hessian, gradient(near))
    assert cell.examine(near)[0].promise[0] == pytest.approx(expected, rel=2e-3)
