"""Solve coupled seas whose inputs are xarray objects, in memory."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.execution.coupled.progress import Progress
from planktide.execution.coupled.solving import solve_sea
from planktide.execution.coupled.variables import empty_variables, sea_variables
from planktide.execution.workers import workers
from planktide.grids.errors import GridError
from planktide.grids.readers.rasters.decoder import units_of
from planktide.grids.readers.rasters.horizontal import ArrayGrid
from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import Geometry
from planktide.grids.units import metres_a_second_in
from planktide.inputs import limits
from planktide.inputs.sea import Stirring, sea_inputs
from planktide.models.declaration.inputs import ByStep, Value
from planktide.models.solvers.problem import Problem
from planktide.result.variables import STEP, solved_variables
from planktide.scenario.transport import Transport

# The transport's fields among a problem's inputs. No model's own name can hold a point.
FIELDS = {f"transport.{field}": field for field in Stirring._fields}


def transport_inputs(transport: object, steps: int) -> dict[str, object]:
    """A transport's fields by their names in `FIELDS`, in m/s, and with a value for the end if they change."""
    if not isinstance(transport, Transport):
        raise RunError(f"transport is a {type(transport).__name__}, but must be a planktide.Transport(east, north).")
    inputs = {name: getattr(transport, field) for name, field in FIELDS.items()}
    for name, value in inputs.items():
        is_speed = FIELDS[name] != "diffusivity"
        if isinstance(value, Real) and not (np.isfinite(float(value)) and (is_speed or float(value) >= 0)):
            raise RunError(f"{name} is {value}, but must be a finite number{'' if is_speed else ', 0 or more'}.")
        if not isinstance(value, xr.DataArray):
            continue
        if is_speed and (unit := units_of(value.attrs)):
            if (factor := metres_a_second_in(unit)) is None:
                raise RunError(f"{name} has the unit '{unit}', which is no speed. Convert it to m/s.")
            value = value * factor
        if value.sizes.get(STEP) == steps:
            value = value.drop_vars(STEP, errors="ignore").isel({STEP: [*range(steps), -1]})
        inputs[name] = value
    return inputs


def solve_coupled_arrays(
    problem: Problem,
    numbers: Mapping[str, float],
    arrays: Mapping[str, xr.Variable],
    step_dims: Mapping[str, str],
    coordinates: Mapping[str, xr.Variable],
) -> dict[str, np.ndarray]:
    """The problem's `solved_variables`, along its `cell_dims`. Each map is a sea of its own."""
    sizes = {dim: max(array.sizes.get(dim, 1) for array in arrays.values()) for dim in problem.cell_dims}
    try:
        place = ArrayGrid.of(coordinates, dict(sizes.items()))
    except GridError as error:
        raise RunError(f"Transport needs a grid, which is that of the inputs and the currents, but {error}") from error
    if place.grid.size > limits.MAX_GRID_CELLS:
        limits.check_size(problem, place.grid.size, place.grid.size)
    map_dims = [dim for dim in sizes if dim not in place.dims]
    in_order = dict(zip(place.dims, (place.rows, place.columns), strict=True))
    loaded = {name: array.compute().isel(in_order, missing_dims="ignore") for name, array in arrays.items()}

    def given_at(position: tuple[int, ...]) -> dict[str, Value | ByStep]:
        given: dict[str, Value | ByStep] = dict(numbers)
        for name, array in loaded.items():
            own = array.isel(dict(zip(map_dims, position, strict=True)), missing_dims="ignore")
            values = own.set_dims((step_dims[name], *place.dims) if name in step_dims else place.dims).values
            given[name] = ByStep(values.astype(float)) if name in step_dims else values.astype(float)
        return given

    map_shape = [sizes[dim] for dim in map_dims]
    with workers(None, None) as pool:
        pool = replace(pool, threads=min(pool.threads, limits.seas_at_once(problem, place.grid.size)))
        maps = list(pool.each(partial(_solve_map, problem, place.grid), [*map(given_at, np.ndindex(*map_shape))]))

    solved = {}
    as_given = {dim: positions.argsort() for dim, positions in in_order.items()}
    for name, variable in solved_variables(problem).items():
        stacked = np.stack([one.pop(name) for one in maps])
        dims = (*map_dims, *variable.dims(place.dims))
        whole = xr.Variable(dims, stacked.reshape(*map_shape, *stacked.shape[1:])).isel(as_given)
        solved[name] = whole.transpose(*variable.dims(problem.cell_dims)).values
    return solved


def _solve_map(problem: Problem, grid: Grid, given: dict[str, Value | ByStep]) -> dict[str, np.ndarray]:
    fields = [given.pop(name) for name in FIELDS]
    changes = any(isinstance(field, ByStep) for field in fields)
    stirring = [
        Stirring(*(field.values[step] if isinstance(field, ByStep) else field for field in fields))
        for step in range(problem.steps if changes else 1)
    ]
    geometry = Geometry.of(grid)
    inputs = sea_inputs(problem, geometry, given, stirring if changes else stirring * problem.steps)
    if inputs is None:
        return dict(empty_variables(problem, grid.shape))
    return dict(sea_variables(inputs, geometry, solve_sea(inputs, None, Progress())))
