"""Declaring a model: mistakes, derived defaults and pickling."""

import math
import pickle

import numpy as np
import pytest

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.declaration.inputs import resolve
from planktide.models.registry import find_model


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


@pytest.mark.quick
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
        ({"step": lambda s, c, p: {"x": s.x, "y": s.y}}, "returns a dict"),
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


def test_a_model_of_lambdas_survives_pickling():
    model = declare(benefit=lambda s, c, p: p.rate * c.u, cost=lambda c, p: c.u**2)
    assert planktide.solve(pickle.loads(pickle.dumps(model)))["u"].values == pytest.approx(0.25)


@pytest.mark.quick
def test_derived_defaults_follow_what_they_depend_on():
    values = resolve(find_model("plankton"), {"zooplankton": 100})
    assert (values["phytoplankton"], values["K1"], values["K2"]) == (125, 225, 200)
    assert values["alpha12"] == pytest.approx(0.21 / 200)
    with pytest.raises(ValueError, match=r"K2 .* is 0.*2\*zooplankton.*set K2"):
        resolve(find_model("plankton"), {"zooplankton": 0})
