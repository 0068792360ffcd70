"""The adjoint of a year that repeats, and the declaration that makes one."""

import numpy as np
import pytest
from rivers import write_sea
from targets import opened, response_of

import planktide


def test_each_zones_gradient_is_that_of_finite_differences():
    write_sea()
    files = {"input": "chl.nc", "currents": "uv.nc", "sources": "rivers.csv", "zones": "bays.geojson"}
    inputs, zones = opened({**files, "target": "90%", "season": "11:2", "set": {"decay": 0.4}})
    sea, plan = response_of(inputs, zones), np.array([0.3, 0.6, 0.1])
    differences = [(sea.at(plan + move).levels - sea.at(plan - move).levels) / 2e-4 for move in 1e-4 * np.eye(3)]
    assert pytest.approx(np.array(differences), rel=1e-5, abs=1e-7) == sea.jacobian(sea.at(plan)).toarray().T
    assert sea.gradient(sea.at(plan), np.array([2.0, 3.0])) == pytest.approx(np.dot(differences, [2, 3]), rel=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("in_source", "in_model", "message"),
    [
        ({"decay": {"salt": 1}}, {}, "a rate for each of n"),
        ({"usual": {"n": "nothing"}}, {}, "one of the model's own parameters"),
        ({"decay": {}, "usual": {"n": "k"}}, {}, "only in a year that repeats"),
        ({"settled": True}, {}, "no settled"),
        ({}, {"step": lambda state, control, p: (state.x, state.n / 2)}, "return only the other states"),
        ({}, {"benefit": lambda state, control, p: state.x}, "drop benefit"),
        ({}, {"time_unit": "day"}, 'time_unit="month"'),
        ({}, {"level": "y"}, "one of x, n"),
    ],
)
def test_a_mistake_in_a_year_that_repeats_is_named(in_source, in_model, message):
    source = {
        "loads": {"n": "load"},
        "controls": {"w": planktide.Control(0, 1)},
        "discharge": lambda control, p: (1 - control.w) * p.load,
        "depth": 10,
        "decay": {"n": 1},
    }
    model = {
        "states": {"x": planktide.State(1), "n": planktide.State(0, "mg m-3", drifts=True)},
        "parameters": {"k": planktide.Parameter(1)},
        "step": lambda state, control, p: state.x,
        "time_unit": "month",
    }
    assert planktide.Model("fine", sources=planktide.Source(**source), **model).repeats
    with pytest.raises(ValueError, match=message):
        planktide.Model("wrong", sources=planktide.Source(**source | in_source), **model | in_model)
