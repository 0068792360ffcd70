"""Small synthetic seas, and any model's problems as seas."""

import numpy as np
import xarray as xr

import planktide
from planktide.models.declaration.text_form import model_as_table, model_from_table

BARELY_MOVING = planktide.Transport(1e-9, 0, 0)


def on_a_grid(values, shape=None, side=0.25):
    """In the open Atlantic."""
    values = np.array(values, float) if shape is None else np.resize(np.array(values, float), shape)
    rows, columns = (side * (np.arange(size) + 0.5) for size in values.shape)
    return xr.DataArray(values, {"lat": 30 - rows[-1] + rows, "lon": -60 + columns})


def drifting(model):
    """The same equations, with every state carried by the water."""
    table = model_as_table(planktide.built_in(model) if isinstance(model, str) else model)
    table["time_unit"] = "month"
    for state in table["states"].values():
        state["drifts"] = True
    return model_from_table(table)


def solve_as_seas(model, **inputs):
    """Each problem as a sea of two large cells in a current of 1e-9 m/s. Gives the cell that is downstream."""
    model = drifting(model)
    first = model.states[0]
    inputs[first] = inputs.get(first, model.inputs[first].default) * on_a_grid([[1, 1]], side=10)
    return planktide.solve(model, **inputs, transport=BARELY_MOVING).isel(lat=0, lon=1, drop=True)


def transport_matrix(shape, transport, side=0.25):
    """A month's transport of what the water brings none of, found by moving each cell's dye alone."""
    dye = planktide.Model(
        "dye",
        states={"dye": planktide.State(1, drifts=True, background=0)},
        controls={"u": planktide.Control(0, 0)},
        step=lambda state, control, p: state.dye,
        time_unit="month",
    )
    size = shape[0] * shape[1]
    alone = xr.concat([on_a_grid(one.reshape(shape), side=side) for one in np.eye(size)], "cell")
    moved = planktide.simulate(dye, dye=alone, steps=1, transport=transport)
    return moved["dye_controlled"][1].values.reshape(size, size).T, moved["cell_area"][0].values.ravel()
