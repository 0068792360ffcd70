import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.declaration.inputs import resolve
from planktide.models.solvers.cells import Cells


def declare(**changes):
    parts = {
        "states": {"x": State(1), "y": State(2)},
        "controls": {"u": Control(0, 1)},
        "parameters": {"rate": Parameter(0.5)},
        "step": lambda s, c, p: (s.x, s.y),
    }
    return Model("own", **parts | changes)


def unpack_three(s, c, p):
    a, b, _ = s
    return a, b


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"step": lambda s, c, p: (s.x * p.rat, s.y)}, "'rat' is not a declared parameter. Did you mean 'rate'"),
        ({"step": lambda s, c, p: (s.x * rate, s.y)}, r"write p\.rate"),  # noqa: F821
        ({"step": lambda s, c, p: s.x}, "returns 1 value.*in this order: x, y"),
        ({"step": unpack_three}, "`x, y = state`"),
        ({"step": lambda s, c, p: (s.x * c, s.y)}, "`u, = control`"),
        ({"step": lambda s, c, p: (s.x if s.x > 1 else 0, s.y)}, r"line \d+.*numpy.where"),
        ({"step": lambda s, c, p: (0 if s.x == 0 else s.x, s.y)}, "numpy.where"),
        ({"step": lambda s, c, p: (s.x if p.rate else 0, s.y)}, "numpy.where"),
        ({"step": lambda s, c, p: (max(s.x, 0), s.y)}, "numpy.maximum"),
        ({"step": lambda s, c, p: (math.exp(s.x), s.y)}, "NumPy's exp"),
        ({"step": lambda s, c, p: (np.floor(s.x), s.y)}, "floor is not supported"),
        ({"step": lambda s, c, p: None}, "`return` missing"),
        ({"cost": lambda s, c, p: 0}, r"cost\(control, p\)"),
        ({"ode": lambda s, c, p: s}, "exactly one of"),
        ({"parameters": {"x": Parameter(1)}}, "'x' is declared twice"),
        ({"parameters": {"steps": Parameter(1)}}, "reserved"),
        ({"parameters": {"rate": 0.5}}, r"Parameter\(\.\.\.\)"),
        ({"parameters": {"a": Parameter(lambda p: p.b), "b": Parameter(lambda p: p.a)}}, "circle"),
    ],
)
def test_a_mistake_says_how_to_write_it(changes, advice):
    with pytest.raises(ValueError, match=advice):
        declare(**changes)


def test_every_supported_function_has_the_right_value_and_slope():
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
    slopes = [(by_hand(controls + d) - by_hand(controls - d)) / 2e-6 for d in 1e-6 * np.eye(3)[..., None]]
    assert run.gradient[:, 0] == pytest.approx(slopes, rel=1e-6)


def test_a_model_of_lambdas_survives_pickling():
    model = declare(benefit=lambda s, c, p: p.rate * c.u, cost=lambda c, p: c.u**2)
    assert planktide.solve(pickle.loads(pickle.dumps(model)))["u"].values == pytest.approx(0.25)


def test_a_damaged_or_unwritable_cache_costs_only_a_recompile():
    def run(cache):
        command = [sys.executable, "-m", "planktide", "run", "predator-prey-a-baseline", "--no-figures", "--overwrite"]
        done = subprocess.run(command, env=os.environ | {"PLANKTIDE_CACHE": cache}, capture_output=True, text=True)
        assert "0.50958255" in done.stdout, done.stderr
        return done.stderr

    assert "Compiling" in run("cache")
    assert "Compiling" not in run("cache")
    code = next(Path("cache").glob("*/__pycache__/*.nbc"))
    code.write_bytes(code.read_bytes()[:-200] + bytes(200))
    assert "Compiling" in run("cache")
    assert "Compiling" not in run("cache")
    Path("file").touch()
    assert "Cannot write the cache" in run("file/cache")
