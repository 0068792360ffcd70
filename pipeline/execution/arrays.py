"""Solve a problem whose inputs are xarray objects, in memory or lazily, and give its result as a Dataset."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from planktide.errors import RunError, memory_explained
from planktide.execution.regions import Arrays, CellRegion, Region, Solved, solve_region
from planktide.execution.workers import Workers, workers
from planktide.execution.workspace.progress import Progress
from planktide.grids.errors import GridError
from planktide.grids.text import agreeing
from planktide.inputs.arrays import FIELDS, ArrayInputs, array_inputs
from planktide.inputs.blocks import block_shape, values_per_cell
from planktide.inputs.job import Coupling
from planktide.models.declaration.inputs import ByStep, Value
from planktide.models.solvers.problem import Problem
from planktide.result.description import model_attributes
from planktide.result.sources import source_dataset
from planktide.result.variables import AXES, axes, input_variable, solved_variables
from planktide.scenario.options import USUAL_REACH

if TYPE_CHECKING:
    from planktide.grids.space.grid import Grid

log = logging.getLogger(__name__)

_LARGEST_LAZY_BLOCK = 1e8  # values in the results of one of the user's chunks, beyond which it is cut up

Array = Any  # NumPy's or dask's


@memory_explained()
def solve_arrays(problem: Problem, given: Mapping[str, object]) -> xr.Dataset:
    """The result for inputs that are numbers or DataArrays. For independent cells, it is lazy if any of them is."""
    inputs = array_inputs(problem, given)
    problem, arrays, step_dims, dims = inputs.problem, inputs.arrays, inputs.step_dims, inputs.problem.cell_dims
    solved, sources = _solve_maps(inputs) if problem.coupled else (_solve_chunks(inputs), xr.Dataset())

    variables = {
        name: xr.Variable(variable.dims(dims), solved[name], variable.attributes)
        for name, variable in solved_variables(problem).items()
    }
    own_axes = {name: xr.Variable(name, values, AXES[name].attributes) for name, values in axes(problem).items()}
    coordinates, observed = inputs.coordinates | own_axes, problem.model.traits.observed.name
    if observed in given and observed not in {*coordinates, *dims, *step_dims}:
        own = arrays[observed].variable if observed in arrays else xr.Variable((), inputs.numbers[observed])
        kept = xr.Variable(own.dims, own.data, input_variable(problem.model, observed).attributes)
        variables[observed] = kept.transpose(*dims, missing_dims="ignore")
    if "spatial_ref" in coordinates:
        for variable in variables.values():
            variable.encoding["grid_mapping"] = "spatial_ref"
    variables |= {str(name): array.variable for name, array in sources.items()}
    return xr.Dataset(variables, {**coordinates, **sources.coords.variables}, model_attributes(problem, inputs.uniform))


def _solve(region: Region) -> Solved:
    plan = region.given_plan() if region.problem.follows_plan and region.width else None
    return solve_region(region.problem, region, plan, in_detail=True)


def _solve_chunks(inputs: ArrayInputs) -> dict[str, Array]:
    """Independent cells, in the chunks of the inputs if they have any."""
    dims, step_dims = inputs.problem.cell_dims, inputs.step_dims
    # Each gets a length of 1 where it lacks a dimension, so that nothing is copied.
    data = {
        name: array.variable.set_dims((step_dims[name], *dims) if name in step_dims else dims).data
        for name, array in inputs.arrays.items()
    }
    if any(array.chunks for array in inputs.arrays.values()):
        return _solve_lazily(inputs.problem, inputs.numbers, data, set(step_dims))
    return _solve_block(inputs.problem, inputs.numbers, list(data), set(step_dims), *data.values())


def _solve_lazily(
    problem: Problem, numbers: dict[str, float], data: dict[str, Array], by_step: set[str]
) -> dict[str, Array]:
    """One task solves a block, and every variable of the result takes its part from that task."""
    import dask.array as da

    lazy = {name: da.asarray(array) for name, array in data.items()}
    cells, *_ = da.broadcast_arrays(*(array[0] if name in by_step else array for name, array in lazy.items()))
    if np.prod(cells.chunksize) * values_per_cell(problem, len(by_step)) > _LARGEST_LAZY_BLOCK:
        cells = cells.rechunk(block_shape(problem, cells.shape, len(by_step)))

    index = tuple(range(1, cells.ndim + 1))  # blockwise's labels for the cells' dimensions; the others are for steps
    indexed_arrays = []
    for position, (name, array) in enumerate(lazy.items()):
        steps = array.shape[: name in by_step]
        whole = da.broadcast_to(array, steps + cells.shape).rechunk(steps + cells.chunks)
        indexed_arrays += [whole, (-1 - position, *index) if steps else index]
    task = partial(_solve_block, problem, numbers, list(data), by_step)
    meta = np.empty((0,) * cells.ndim, object)
    blocks = da.blockwise(task, index, *indexed_arrays, token="solve", concatenate=True, meta=meta)

    solved = {}
    for name, variable in solved_variables(problem).items():
        steps = dict(enumerate(variable.shape(problem, ())))
        meta = np.empty((0,) * (len(steps) + cells.ndim), variable.dtype or float)
        solved[name] = da.blockwise(
            _variable_of_block, (*steps, *index), blocks, index, key=name, new_axes=steps, token=name, meta=meta
        )
    return solved


def _solve_block(
    problem: Problem, numbers: dict[str, float], names: list[str], by_step: set[str], *blocks: np.ndarray
) -> Arrays:
    arrays = {name: ByStep(block) if name in by_step else block for name, block in zip(names, blocks, strict=True)}
    return _solve(CellRegion(problem, {**numbers, **arrays})).values


def _variable_of_block(block: Arrays, key: str) -> np.ndarray:
    return block[key]


def _solve_maps(inputs: ArrayInputs) -> tuple[Arrays, xr.Dataset]:
    """Seas, each of which is a whole map. Gives the variables of their sources too."""
    from planktide.grids.readers.rasters.horizontal import ArrayGrid  # the geographic libraries are slow to import
    from planktide.inputs import limits
    from planktide.inputs.coast import sea_cells_on

    problem, step_dims = inputs.problem, inputs.step_dims
    sizes = {dim: max(array.sizes.get(dim, 1) for array in inputs.arrays.values()) for dim in problem.cell_dims}
    try:
        place = ArrayGrid.of(inputs.coordinates, dict(sizes.items()))
    except GridError as error:
        raise RunError(f"Transport needs a grid, which is that of the inputs and the currents, but {error}") from error
    maps = {dim: size for dim, size in sizes.items() if dim not in place.dims}
    on_the_grid = [name for name, array in inputs.arrays.items() if set(array.dims) & set(place.dims)]
    size = limits.Size(
        problem,
        sea_cells_on(place.grid),
        place.grid.size,
        layers=sum(problem.steps + 1 if name in step_dims else 1 for name in on_the_grid),
        flows=problem.steps if set(FIELDS) & set(step_dims) else 1,
        maps_held=int(np.prod(list(maps.values()))),
    )
    at_once = limits.check_sea(size)
    in_order = dict(zip(place.dims, (place.rows, place.columns), strict=True))
    loaded = {
        name: array.variable.compute().isel(in_order, missing_dims="ignore") for name, array in inputs.arrays.items()
    }

    def given_at(position: tuple[int, ...]) -> dict[str, Value | ByStep]:
        given: dict[str, Value | ByStep] = dict(inputs.numbers)
        for name, array in loaded.items():
            own = array.isel(dict(zip(maps, position, strict=True)), missing_dims="ignore")
            values = own.set_dims((step_dims[name], *place.dims) if name in step_dims else place.dims).values
            given[name] = ByStep(values.astype(float)) if name in step_dims else values.astype(float)
        return given

    coupling = Coupling(0.0, points=inputs.points, reach_km=USUAL_REACH)
    with workers(None, None) as pool:
        pool = pool.for_seas(size.maps_held, size.sea_cells, at_once)
        work = partial(_solve_map, problem, place.grid, coupling, pool.within_each(size.maps_held))
        seas = list(pool.each(work, [*map(given_at, np.ndindex(*maps.values()))]))
    left_out = (
        agreeing(part["count"], f"{part['count']:,} [source lies|sources lie] {part['cause']}, and [is|are] left out.")
        for one in seas
        if one.sea
        for part in one.sea["left_out"]
    )
    for warning in dict.fromkeys([*left_out, *(text for one in seas if one.sea for text in one.sea["warnings"])]):
        log.warning("%s", warning)

    solved = {}
    as_given = {dim: positions.argsort() for dim, positions in in_order.items()}
    for name, variable in solved_variables(problem).items():
        stacked = np.stack([one.values.pop(name) for one in seas])
        dims = (*maps, *variable.dims(place.dims))
        whole = xr.Variable(dims, stacked.reshape(*maps.values(), *stacked.shape[1:])).isel(as_given)
        solved[name] = whole.transpose(*variable.dims(problem.cell_dims)).values
    return solved, source_dataset(problem.model, maps, [one.sources for one in seas])


def _solve_map(
    problem: Problem, grid: Grid, coupling: Coupling, pool: Workers, given: dict[str, Value | ByStep]
) -> Solved:
    from planktide.execution.sea.maps import sea_region
    from planktide.grids.space.sea import Geometry
    from planktide.inputs.sea_map import WaterMotion

    fields = [given.pop(name) for name in FIELDS]
    changes = any(isinstance(field, ByStep) for field in fields)
    motions = [
        WaterMotion(*(field.values[step] if isinstance(field, ByStep) else field for field in fields))
        for step in range(problem.steps if changes else 1)
    ]
    motions *= problem.steps // len(motions)
    return _solve(
        sea_region(
            problem,
            grid.shape,
            Geometry.of(grid),
            given,
            motions,
            coupling.points,
            coupling.reach_km,
            0.0,
            False,
            Progress(),
            pool,
        )
    )
