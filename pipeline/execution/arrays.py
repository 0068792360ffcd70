"""Solve a problem whose inputs are xarray objects, in memory or lazily. This is where xarray meets the solver."""

import logging
from collections.abc import Container, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.execution.cells import solve_cells
from planktide.grids.errors import GridError
from planktide.grids.units import concentration, conversion
from planktide.inputs.blocks import block_shape, values_per_cell
from planktide.models.declaration.inputs import ByStep, check_may_change, resolve
from planktide.models.declaration.model import Model
from planktide.models.registry import check_discharge
from planktide.models.solvers.problem import Problem
from planktide.result.description import model_attributes
from planktide.result.variables import AXES, INTERVAL, STEP, axes, input_variable, solved_variables
from planktide.scenario.transport import Transport

log = logging.getLogger(__name__)

TRANSPORT = "transport"  # the keyword of `solve`, unless the model has an input of that name
_CF_ORDER = {"time": 1, "lat": 2, "y": 2, "lon": 3, "x": 3}  # other dimensions stand ahead of these
_LARGEST_LAZY_BLOCK = 1e8  # values in the results of one of the user's chunks, beyond which it is cut up

Array = Any  # NumPy's or dask's


def solve_arrays(problem: Problem, inputs: Mapping[str, object]) -> xr.Dataset:
    """The result for `inputs`, each a number or a DataArray. Without a transport, it is lazy if any of them is."""
    observed = problem.model.traits.observed.name
    check_discharge(problem.model, False, inputs)
    inputs, of_the_water = dict(inputs), {}
    is_the_models = TRANSPORT in (*problem.model.inputs, *problem.model.controls)
    if isinstance(inputs.get(TRANSPORT), Transport) or (TRANSPORT in inputs and not is_the_models):
        from planktide.execution.coupled.arrays import transport_inputs  # the geographic libraries are slow to import

        problem, of_the_water = replace(problem, coupled=True), transport_inputs(inputs.pop(TRANSPORT), problem.steps)
    numbers, arrays = _split_numbers_from_arrays(inputs | of_the_water)
    if numbers.get(observed, 1) <= 0:
        raise RunError(f"{observed} is {numbers[observed]:g}, but must be above 0.")
    arrays = {name: in_declared_unit(problem.model, name, array) for name, array in arrays.items()}
    others = {*of_the_water, *(problem.model.controls if problem.follows_plan else ())}
    unknown = [name for name in arrays if name not in others]
    uniform = resolve(problem.model, {name: numbers[name] for name in numbers if name not in others}, unknown)
    step_dims = _step_dims(problem, arrays, of_the_water)
    arrays = {name: _without_step_coordinates(array, step_dims.get(name)) for name, array in arrays.items()}
    dims = _cell_dims(arrays, step_dims)
    problem = replace(problem.with_floors_among(inputs), cell_dims=dims)
    for name in (*axes(problem), *solved_variables(problem)):
        if name in dims:
            raise RunError(
                f"An input has the dimension '{name}', a name that the result needs. Select along it, or rename it."
            )

    # Each gets a length of 1 where it lacks a dimension, so that nothing is copied.
    data = {
        name: array.variable.set_dims((step_dims[name], *dims) if name in step_dims else dims).data
        for name, array in arrays.items()
    }
    coordinates = _shared_coordinates(arrays, observed, taken={*solved_variables(problem), INTERVAL})
    if problem.coupled:
        from planktide.execution.coupled.arrays import solve_coupled_arrays

        plain = {name: array.variable for name, array in arrays.items()}
        solved = solve_coupled_arrays(problem, numbers, plain, step_dims, coordinates)
    elif any(array.chunks for array in arrays.values()):
        solved = _solve_lazily(problem, numbers, data, set(step_dims))
    else:
        solved = _solve_block(problem, numbers, list(data), set(step_dims), *data.values())

    variables = {
        name: xr.Variable(variable.dims(dims), solved[name], variable.attributes)
        for name, variable in solved_variables(problem).items()
    }
    coordinates |= {name: xr.Variable(name, values, AXES[name].attributes) for name, values in axes(problem).items()}
    if observed in inputs and observed not in {*coordinates, *dims, *step_dims}:
        given = arrays[observed].variable if observed in arrays else xr.Variable((), numbers[observed])
        kept = xr.Variable(given.dims, given.data, input_variable(problem.model, observed).attributes)
        variables[observed] = kept.transpose(*dims, missing_dims="ignore")
    if "spatial_ref" in coordinates:
        for variable in variables.values():
            variable.encoding["grid_mapping"] = "spatial_ref"
    return xr.Dataset(variables, coordinates, model_attributes(problem, uniform))


def _split_numbers_from_arrays(inputs: Mapping[str, object]) -> tuple[dict[str, float], dict[str, xr.DataArray]]:
    """The inputs that are numbers, and those that are arrays, which must be on one grid."""
    numbers, arrays = {}, {}
    for name, value in inputs.items():
        if isinstance(value, Real):
            numbers[name] = float(value)
        elif isinstance(value, xr.DataArray) and value.dtype.kind in "fiub":
            arrays[name] = value
        else:
            raise RunError(
                f"{name} is a {type(value).__name__}, but must be a number or a numeric xarray.DataArray, such as "
                f"xarray.DataArray(values, dims='{name}_index'). planktide.run takes raster files."
            )
    try:
        aligned = xr.align(*arrays.values(), join="exact", copy=False, exclude=(STEP, INTERVAL))
    except ValueError as error:
        raise RunError(
            f"The inputs {', '.join(arrays)} are on different grids ({error}). Put them on one, as with "
            "layer.interp_like(other), or give the files to planktide.run, which aligns them."
        ) from error
    return numbers, dict(zip(arrays, aligned, strict=True))


def in_declared_unit(model: Model, name: str, array: xr.DataArray) -> xr.DataArray:
    """An array whose `units` are another mass concentration than the model declares, or its logarithm, converted."""
    observed = model.traits.observed
    stated = str(array.attrs.get("units", ""))
    if name not in (observed.name, *model.inputs, *model.floors):
        return array
    declared = model.rule(name).unit if name != observed.name or name in model.inputs else observed.unit
    if name == observed.name and declared == "1":  # a model that states no unit gets what `run` would give it
        declared = observed.unit
    if name == observed.name and stated != declared:
        try:
            concentration(stated), concentration(declared)
        except GridError:
            raise RunError(
                f"{name} has the unit '{stated}', which cannot be converted to {declared}. Convert its values, and set "
                f"its attrs['units'] to '{declared}'."
            ) from None
    convert = conversion(stated, declared)
    if convert is None:
        return array
    log.warning("%s is converted from %s to %s.", name, stated, declared)
    return array.copy(data=convert(array.data.astype(float)))


def _step_dims(problem: Problem, arrays: Mapping[str, xr.DataArray], not_the_models: Container[str]) -> dict[str, str]:
    """The inputs that change over the steps, each with the dimension along which it does."""
    step_dims = {}
    for name, array in arrays.items():
        is_control = name in problem.model.controls
        dim, size = (INTERVAL, problem.steps) if is_control else (STEP, problem.steps + 1)
        if is_control and STEP in array.dims:
            raise RunError(f"The control {name} has one value for each '{INTERVAL}'. Rename its dimension '{STEP}'.")
        if dim not in array.dims:
            continue
        if not is_control and name not in not_the_models:
            check_may_change(problem.model, [name])
        if array.sizes[dim] != size:
            last = "" if is_control else ", of which the last is for the terminal value"
            raise RunError(
                f"{name} has {array.sizes[dim]} values along '{dim}', but {problem.steps} steps need {size}{last}. "
                f"Give that many, or pass steps={array.sizes[dim] - size + problem.steps}."
            )
        if dim in array.indexes and not array.indexes[dim].is_monotonic_increasing:
            raise RunError(f"The coordinate '{dim}' of {name} does not ascend. Sort by it, or drop it.")
        step_dims[name] = dim
    return step_dims


def _without_step_coordinates(array: xr.DataArray, dim: str | None) -> xr.DataArray:
    """The result has its own."""
    return array.drop_vars([name for name, coordinate in array.coords.items() if dim in coordinate.dims])


def _cell_dims(arrays: Mapping[str, xr.DataArray], step_dims: Mapping[str, str]) -> tuple[Any, ...]:
    dims = dict.fromkeys(dim for name, array in arrays.items() for dim in array.dims if dim != step_dims.get(name))
    return tuple(sorted(dims, key=lambda dim: _CF_ORDER.get(str(dim), 0)))


def _shared_coordinates(arrays: Mapping[str, xr.DataArray], observed: str, taken: set[str]) -> dict[str, xr.Variable]:
    """The coordinates that the inputs agree on. Where they differ, as dates may, the observed input's stand."""
    merged = xr.merge([xr.Dataset(coords=array.coords) for array in arrays.values()], compat="minimal", join="exact")
    coordinates = dict(merged.coords.variables)
    if observed in arrays:
        coordinates |= arrays[observed].coords.variables
    return {str(name): variable for name, variable in coordinates.items() if name not in taken}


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
) -> dict[str, np.ndarray]:
    arrays = {name: ByStep(block) if name in by_step else block for name, block in zip(names, blocks, strict=True)}
    return solve_cells(problem, {**numbers, **arrays})


def _variable_of_block(block: dict[str, np.ndarray], key: str) -> np.ndarray:
    return block[key]
