"""Derived gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from textbook import MODELS

from planktide import Control, Model, Parameter, State
from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model
from planktide.models.solvers.cells import Cells


def declare(**changes):
    parts = {
        "states": {"x": State(1), "y": State(2)},
        "controls": {"u": Control(0, 1)},
        "parameters": {"rate": Parameter(0.5)},
        "step": lambda s, c, p: (s.x, s.y),
    }
    return Model("own", **parts | changes)


@pytest.mark.quick
def test_every_supported_function_has_the_right_value_and_gradient():
    def formula(x, u, rate):
        smooth = np.exp(-u) * np.log(2 + x) + np.sqrt(x + u) + np.sin(u) * np.cos(x) + np.tanh(x * u) + (x + u) ** rate
        kinked = abs(u - 0.5) + np.minimum(u, 0.3 * rate) + np.maximum(x, 2 * u) + 2**u / (1 + x**3)
        return smooth + kinked + np.where((u > 0.4) & (rate < 1), x * u, np.where(rate == 0.5, 0.25, rate))

    model = declare(step=lambda s, c, p: (formula(s.x, c.u, p.rate), sympy.exp(-s.y)), terminal=lambda s, p: s.x)
    cell, controls = Cells.of(model, resolve(model, {}), 1, 3), np.array([[0.1], [0.7], [0.45]])

    def by_hand(us):
        return formula(formula(formula(1.0, us[0], 0.5), us[1], 0.5), us[2], 0.5)[0]

    run = cell.simulate(controls, gradient=True)
    assert run.benefit[0] == pytest.approx(by_hand(controls), rel=1e-13)
    gradient = [(by_hand(controls + d) - by_hand(controls - d)) / 2e-6 for d in 1e-6 * np.eye(3)[..., None]]
    assert run.gradient[:, 0] == pytest.approx(gradient, rel=1e-6)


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
