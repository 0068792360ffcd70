"""Small synthetic seas, and any model's problems as seas."""

import numpy as np
import pyproj
import xarray as xr

import planktide
from planktide import Control, Model, Parameter, Source, State
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.space.grid import LONLAT, Axis, Grid
from planktide.grids.space.sea import Geometry, goes_round_the_globe
from planktide.grids.time.dates import MONTH
from planktide.inputs.sea import SeaInputs
from planktide.inputs.sources import Placed
from planktide.models.declaration.text_form import model_as_table, model_from_table
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Problem
from planktide.models.transport import flow
from planktide.models.transport.mesh import Mesh
from planktide.models.transport.sea import Sea
from planktide.models.transport.tiles import SERIAL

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


# A stock that drifts, a reef that stays, a rate that changes with time, and water that brings its own stock
REEF = Model(
    "reef",
    states={"fish": State(4, drifts=True, background=3), "coral": State(1)},
    controls={"catch": Control(0, 0.6), "planting": Control(0, 1)},
    parameters={"r": Parameter(0.7)},
    ode=lambda x, u, p: (
        x.fish * (p.r * (1 - x.fish / (5 + 3 * x.coral)) - u.catch),
        u.planting - 0.2 * x.coral * (1 + np.sin(p.time)),
    ),
    benefit=lambda x, u, p: u.catch * x.fish,
    cost=lambda u, p: 6 * u.catch**2 + u.planting**2,
    terminal=lambda x, p: x.fish / 2,
    time_unit="month",
)

# Two loads into two states, a steady and a changing control at each source, and a control in the cells too
WORKS = Model(
    "works",
    states={"oil": State(0.1, "mg m-3", drifts=True), "tar": State(0.2, "t km-2", drifts=True), "reed": State(1)},
    controls={"planting": Control(0, 1, steady=True)},
    sources=Source(
        loads={"oil": "oil_load", "tar": "tar_load"},
        controls={"skim": Control(0, 1), "plant": Control(0, 1, steady=True)},
        discharge=lambda u, p: (
            p.oil_load * (1 - u.skim) * np.exp(-u.plant),
            p.tar_load * (1 - u.plant**2 + u.skim / 9),
        ),
        cost=lambda u, p: p.oil_load * (u.skim**2 + u.skim * u.plant + u.plant**2) / 50,
        depth=10,
        substeps=2,
    ),
    step=lambda x, u, p: (
        0.8 * x.oil,
        x.tar / (1 + 0.1 * x.tar),
        (x.reed + u.planting / 9) / (1 + 0.1 * x.oil * x.tar),
    ),
    benefit=lambda x, u, p: np.sqrt(x.reed),
    cost=lambda u, p: u.planting**2,
    time_unit="month",
)


def grid_of(rows, columns, step=0.1, south=None, west=-40.0):
    south = -(rows - 1) * step / 2 if south is None else south
    return Grid(Axis(south, step, rows), Axis(west, step, columns), pyproj.CRS(LONLAT))


def sea_of(*arguments, **given):
    """For a model that is run step by step. It takes what `inputs_of` does."""
    inputs = inputs_of(*arguments, **given)
    return Sea(inputs.dynamics_as_given(), inputs.control_space)


def inputs_of(model, grid, steps, east=0.0, north=0.0, mixing=500.0, wet=True, sources=None, executor=SERIAL, **given):
    """`east` may be a list, with a field for each step. `sources` are rows, columns and loads."""
    geometry = Geometry.of(grid)
    mesh = Mesh(np.broadcast_to(wet, grid.shape), grid.areas(), geometry.lengths, goes_round_the_globe(grid))
    remove_divergence, flows = flow.divergence_remover(mesh), []
    for field in east if isinstance(east, list) else [east]:
        fluxes = geometry.fluxes(*(np.broadcast_to(part, grid.shape) for part in (field, north)))
        slowed = mixing * geometry.slowing[mesh.faces.position] ** 2
        flows.append(flow.Flow(mesh, remove_divergence(fluxes[mesh.faces.position]), slowed, MONTH))
    values = {name: mesh.packed(value) if np.ndim(value) else value for name, value in given.items()}
    placed = None
    if sources:
        loads = dict.fromkeys(model.source.loads.values(), np.array(sources[2], float))
        points = Points(("outfall",) * len(sources[2]), None, None, loads, {}, (), (), ())
        placed = Placed(points, np.arange(len(sources[2])), mesh.cell_at[sources[0], sources[1]], None, 0)
    flows = tuple(flows * (steps // len(flows)))
    shares = 1.0 * (mesh.areas > 0)
    return SeaInputs(Problem(model, steps), values, {}, shares, placed, mesh, flows, None, 0, 0, executor=executor)


def rough_sea(seed, shape):
    """Islands, a wall with a closed basin behind it, and currents with no order."""
    random = np.random.default_rng(seed)
    wet = random.random(shape) > 0.2
    wet[3, 2:9] = wet[8, 2:9] = wet[3:9, 2] = wet[3:9, 8] = False
    return random, wet, random.normal(0.1, 0.5, shape), random.normal(0, 0.5, shape)


GRIDS = {
    "regional": grid_of(14, 21, 0.5, 50),
    "global": grid_of(18, 36, 10, -85, -175),
    "global, with narrow cells at the poles": grid_of(45, 90, 4, -88, -178),
    "polar": Grid(Axis(-6e5, 1e5, 13), Axis(-6e5, 1e5, 17), pyproj.CRS("EPSG:3413")),
}


def coupled_case(name, grid=None, executor=SERIAL):
    grid = grid or GRIDS["global" if name == "anchored" else "regional"]
    random, wet, east, north = rough_sea(1, grid.shape)
    motion, levels = (
        {"east": [east, -east, east / 2], "north": north, "wet": wet, "executor": executor},
        random.uniform(0.3, 3, (5, *grid.shape)),
    )
    if name == "reef":
        return sea_of(REEF, grid, 3, **motion, r=levels[1:] / 3)
    given = {"chlorophyll": levels[0], "baseline": levels[1:]}
    if name == "anchored":
        return sea_of(find_model("plankton-anchored"), grid, 3, **motion, **given)
    rows, columns = (places[[0, 30, 30, 100]] for places in np.nonzero(wet))
    model, given = (WORKS, {}) if name == "works" else (find_model("plankton-outfalls"), given)
    return sea_of(model, grid, 3, **motion, **given, sources=(rows, columns, [9e3, 5e4, 7e3, 4e3]))


def narrow_cells(columns, executor=SERIAL):
    """Diffusion leaps in all of them. With 723 columns, they go round the globe."""
    grid, random = grid_of(6, columns, 360 / 723, 79, -179), np.random.default_rng(0)
    given = {"wet": random.random(grid.shape) > 0.03, "chlorophyll": random.uniform(1, 3, grid.shape)}
    return sea_of(
        find_model("plankton-anchored"), grid, 2, 0.01, mixing=20_000.0, **given, baseline=2.0, executor=executor
    )
