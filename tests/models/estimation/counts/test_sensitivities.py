"""The paths of a fit are those of a run, and their derivatives are exact."""

import numpy as np
import pytest
import xarray as xr

import planktide
from planktide import Control, Model, Parameter, State
from planktide.models.estimation.counts.paths import Held, History, Paths


def awkward(kind):
    """It reads the time, has a moving reference, a default that follows the start, and a power of an empty state."""

    def change(s, u, p):
        return (
            p.rate * s.x * (1 - s.x / p.limit) * (1 + 0.3 * np.sin(p.time)) - u.catch * s.x + s.empty**p.power,
            -s.empty / 2,
        )

    def step(s, u, p):
        return [x + own for x, own in zip(s, change(s, u, p), strict=True)]

    return Model(
        "awkward",
        states={"x": State(lambda p: 0.4 * p.level, relative_to=lambda p: p.level), "empty": State(0)},
        controls={"catch": Control(0, 1)},
        parameters={
            "rate": Parameter(0.5),
            "size": Parameter(10),
            "warmth": Parameter(1),
            "level": Parameter(lambda p: p.size * p.warmth),
            "limit": Parameter(lambda p: 1 + p.x / 20),
            "power": Parameter(0.5),
        },
        **{kind: step if kind == "step" else change},
    )


@pytest.mark.parametrize("kind", ["step", "ode"])
def test_the_path_is_a_runs_and_its_derivatives_match_differences(kind):
    model, free, values = awkward(kind), ("rate", "size", "power"), np.array([0.6, 12.0, 0.7])
    warmth, catch = 1 + 0.2 * np.cos(np.arange(9)), np.linspace(0, 0.2, 8)
    held = {"warmth": Held(np.arange(9.0), warmth), "catch": Held(np.arange(8.0), catch)}
    times = np.array([0, 1, 2.5 if kind == "ode" else 2, 5, 8])
    paths = Paths(History(model, free, 1.0, {}, held), times)

    inputs = {"warmth": xr.DataArray(warmth, dims="step"), "catch": xr.DataArray(catch, dims="interval")}
    run = planktide.simulate(model, steps=8, **dict(zip(free, values, strict=True)), **inputs)
    found = paths.states_at(values[:, None])[..., 0]
    assert found[[0, 1, 3, 4], 0] == pytest.approx(run["x_controlled"].values[[0, 1, 5, 8]], rel=1e-6)

    exact = paths.with_gradients(values, paths.unbroken).reshape(-1, 2, 2, 3)[paths.places, 1].copy()
    above, below = (paths.states_at(values[:, None] + sign * 1e-6 * np.eye(3)) for sign in (1, -1))
    assert exact == pytest.approx((above - below) / 2e-6, rel=1e-6, abs=1e-7)
    assert abs(exact[:, 0, :2]).max() > 1
