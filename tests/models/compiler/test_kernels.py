"""The compiled kernels, held against plain statements of what they compute."""

from dataclasses import replace

import numba
import numpy as np
import pytest
import sympy
from agreement import random_inputs

from planktide.models.compiler import lanes
from planktide.models.compiler.formulas import formulas
from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.tracing import symbol
from planktide.models.registry import find_model
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.domain import TOLERANCE
from planktide.models.solvers.sweep import Pass, Sweep, usable_curvature


def default_cell(name, **values):
    model = find_model(name)
    cell = Cells.of(model, resolve(model, values), 1, model.steps, weight=1.3)
    return replace(cell, substeps=3 if model.continuous else 1)


def plain_sweep(model, values):
    """The sweep of one cell with discrete steps, with derivatives that owe nothing to the compiler."""
    x, u = (sympy.Matrix([*map(symbol, names)]) for names in (model.states, model.controls))
    adjoint = sympy.Matrix(sympy.symbols(f"_adjoint:{len(x)}"))
    numbers = {symbol(name): float(value) for name, value in values.items() if name not in model.states}
    dynamics = sympy.Matrix(model.dynamics).subs(numbers)
    benefit, cost, terminal = (formula.subs(numbers) for formula in (model.benefit, model.cost, model.terminal))
    hamiltonian = benefit - cost + adjoint.dot(dynamics)
    step = sympy.lambdify([x, u], [list(dynamics), benefit, cost])
    step_back = sympy.lambdify([x, u, adjoint], [list(hamiltonian.diff(x)), list(hamiltonian.diff(u))])
    end = sympy.lambdify([x], [terminal, list(terminal.diff(x))])
    lower, upper = (np.array([values[f"{name}_{side}"] for name in model.controls]) for side in ("min", "max"))
    middle = dict(zip(u, (lower + upper) / 2, strict=True))
    cost_curvature = np.array([float(cost.diff(control, 2).subs(middle)) for control in u])

    def forward_and_back(controls):
        states, earned, spent = [[values[name] for name in model.states]], 0.0, 0.0
        for chosen in controls:
            following, earning, spending = step(states[-1], chosen)
            states, earned, spent = [*states, following], earned + earning, spent + spending
        final_value, adjoints = end(states[-1])
        gradient, earned = np.empty_like(controls), earned + final_value
        for k in reversed(range(len(controls))):
            adjoints, gradient[k] = step_back(states[k], controls[k], adjoints)
        feasible, scale = bool(np.min(states) >= 0 and np.isfinite(earned - spent)), abs(earned) + abs(spent)
        curvature = usable_curvature(cost_curvature, scale, upper - lower, len(controls))
        return Pass(controls, gradient, curvature, earned - spent, scale, feasible)

    return Sweep(forward_and_back, lower, upper)


@pytest.mark.parametrize("name", ["plankton", "competition", "predator-prey-b"])
def test_the_vector_kernel_takes_the_steps_of_the_numpy_sweep(name):
    model = find_model(name)
    values = random_inputs(model, 11, seed=4)
    cells = Cells.of(model, values, 11, model.steps)
    feasible = np.flatnonzero(cells.simulate(cells.schedule(cells.idle)).feasible)
    assert len(feasible) >= 9
    for index in feasible:
        plain = plain_sweep(model, {key: value[index] for key, value in values.items()})
        start = np.tile(cells.idle[0, :, index], (model.steps, 1))
        for limit in (1, 2, 3, 6):  # later, the two roundings drift apart
            expected = plain.optimise(start, limit, TOLERANCE)
            found = cells.sweep(cells.schedule(cells.idle), limit)[0].optimum
            assert found.iterations[index] == expected.sweeps
            assert found.controls[:, index] == pytest.approx(expected.best.controls.ravel(), abs=1e-9)


def test_the_numpy_sweep_reaches_the_reference_optimum():
    model = find_model("plankton")
    found = plain_sweep(model, resolve(model, {})).optimise(np.zeros((12, 2)), 100, TOLERANCE)
    assert found.converged
    assert found.best.objective == pytest.approx(6158.615398)


@pytest.mark.parametrize("name", ["plankton", "plankton-ode"])
def test_riccatis_recursion_gives_the_newton_step_of_a_finite_difference_hessian(name):
    cell = default_cell(name, W1=600, W2=2500)
    best = cell.sweep(cell.schedule(0.0), 100)[0].optimum.controls
    near = best + np.random.default_rng(0).uniform(-1e-4, 1e-4, best.shape)

    def gradient(controls):
        return cell.simulate(controls, gradient=True).gradient[:, 0]

    hessian = np.array([(gradient(near + d) - gradient(near - d)) / 2e-5 for d in 1e-5 * np.eye(24)[..., None]])
    expected = gradient(near) @ np.linalg.solve(-hessian, gradient(near))
    assert cell.sweep(near, 0)[1].promise[0] == pytest.approx(expected, rel=2e-3)


def lanewise(name, *arguments):
    """One of the `OPERATIONS` of `lanes.py` on plain arrays."""
    table = np.pad([*arguments, arguments[0]], [(0, 0), (0, lanes.LANES)])[:, : -lanes.LANES]

    count = len(arguments)
    formula = formulas(1)(lambda np, rows: [[getattr(np, name)(*rows)]])

    @numba.njit
    def apply(table):
        for column in range(0, table.shape[1], lanes.LANES):
            lanes.store(table, count, column, formula(lanes.load(table, 0, column, count)))

    apply(table)
    return table[-1]


SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308]


@np.errstate(all="ignore")
def test_the_vector_exp_log_and_power_are_numpys():
    generator = np.random.default_rng(0)
    x = np.concatenate([SPECIAL, generator.uniform(-750, 712, 20_000), generator.normal(size=20_000)])
    positive = np.concatenate([SPECIAL, np.exp(x), 1 + 1e-9 * x])
    np.testing.assert_allclose(lanewise("exp", x), np.exp(x), rtol=4.5e-16, atol=5e-324)
    np.testing.assert_allclose(lanewise("log", positive), np.log(positive), rtol=4.5e-16)

    base, exponent = np.exp(generator.normal(size=8000)), generator.uniform(-4, 4, 8000)
    np.testing.assert_allclose(lanewise("power", base, exponent), base**exponent, rtol=1e-14)
    base, exponent = (values.ravel() for values in np.meshgrid(SPECIAL, SPECIAL))
    usual = np.isfinite(base) | (base > 0)  # C gives (-inf) ** 0.5 a value, which no model should lean on
    found, known = lanewise("power", base, exponent)[usual], (base**exponent)[usual]
    np.testing.assert_allclose(abs(found), abs(known), rtol=2e-13, atol=5e-324)
    assert (np.sign(found) == np.sign(known))[np.isfinite(known)].all()
