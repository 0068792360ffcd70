"""The compiled kernels, held against plain statements of what they compute."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from agreement import random_inputs

from planktide.models.compiler import lanes
from planktide.models.declaration.inputs import resolve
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


def lanewise(function, *arguments):
    """A function of `lanes.py` on plain arrays."""
    table = np.pad([*arguments, arguments[0]], [(0, 0), (0, lanes.LANES)])[:, : -lanes.LANES]

    def of_one(table):
        for column in range(0, table.shape[1], lanes.LANES):
            lanes.store(table, 1, column, function(lanes.load(table, 0, column, 1)))

    def of_two(table):
        for column in range(0, table.shape[1], lanes.LANES):
            lanes.store(table, 2, column, function(lanes.load(table, 0, column, 1), lanes.load(table, 1, column, 1)))

    numba.njit(of_one if len(arguments) == 1 else of_two)(table)
    return table[-1]


SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308]


@np.errstate(all="ignore")
def test_the_vector_exp_log_and_power_are_numpys():
    generator = np.random.default_rng(0)
    x = np.concatenate([SPECIAL, generator.uniform(-750, 712, 20_000), generator.normal(size=20_000)])
    positive = np.concatenate([SPECIAL, np.exp(x), 1 + 1e-9 * x])
    np.testing.assert_allclose(lanewise(lanes.exp, x), np.exp(x), rtol=4.5e-16, atol=5e-324)
    np.testing.assert_allclose(lanewise(lanes.log, positive), np.log(positive), rtol=4.5e-16)

    base, exponent = np.exp(generator.normal(size=8000)), generator.uniform(-4, 4, 8000)
    np.testing.assert_allclose(lanewise(lanes.power, base, exponent), base**exponent, rtol=1e-14)
    base, exponent = (values.ravel() for values in np.meshgrid(SPECIAL, SPECIAL))
    usual = np.isfinite(base) | (base > 0)  # C gives (-inf) ** 0.5 a value, which no model should lean on
    found, known = lanewise(lanes.power, base, exponent)[usual], (base**exponent)[usual]
    np.testing.assert_allclose(abs(found), abs(known), rtol=2e-13, atol=5e-324)
    assert (np.sign(found) == np.sign(known))[np.isfinite(known)].all()
