"""`solve`: the one place where xarray meets the solver."""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from planktide import schema
from planktide.blocks import block_shape, values_per_cell
from planktide.errors import RunError
from planktide.models.declaration import Model
from planktide.models.inputs import CHLOROPHYLL, resolve
from planktide.models.registry import find_model
from planktide.models.solvers.cells import solve_cells
from planktide.models.solvers.problem import Problem

_LAST = {"time": 1, "lat": 2, "y": 2, "lon": 3, "x": 3}  # CF's order of dimensions


def solve(
    model: Model | str,
    *,
    steps: int | None = None,
    method: str = "fbsm",
    starts: int = 1,
    save: str = "all",
    **inputs: float | xr.DataArray,
) -> xr.Dataset:
    """Solve `model` in every cell, with and without control.

    `inputs` are parameters, bounds and initial states, each a number or a DataArray; they broadcast by
    dimension name. The result is lazy if any of them is. A cell where an input is NaN is not solved, and
    values are NaN wherever `status` is not 0.

    `method` is "fbsm" or "sqp". `starts` tries that many starting controls and keeps the best.
    `save="final"` keeps only the first and last step, and each control's mean.
    """
    found = find_model(model)
    problem = Problem(found, found.steps if steps is None else steps, method, starts, save)
    numbers, arrays = _sorted_out(inputs)
    known = resolve(found, numbers, unknown=arrays)
    dims = sorted(
        dict.fromkeys(dim for array in arrays.values() for dim in array.dims), key=lambda d: _LAST.get(str(d), 0)
    )
    if taken := set(dims) & {*problem.axes, *problem.outputs}:
        raise RunError(
            f"An input has the dimension '{taken.pop()}', a name that the result needs. Select along it, or rename it."
        )
    # With a length of 1 where an input lacks a dimension, so that nothing is copied.
    data = {name: array.variable.set_dims(dims).data for name, array in arrays.items()}
    lazy = any(array.chunks for array in arrays.values())
    results = _solve_lazily(problem, numbers, data) if lazy else solve_cells(problem, numbers | data)

    attributes = schema.variable_attributes(found)
    variables = {
        name: xr.Variable([*filter(None, [output.dimension]), *dims], results[name], attributes[name])
        for name, output in problem.outputs.items()
    }
    coordinates: dict[Any, Any] = {name: (name, values, attributes[name]) for name, values in problem.axes.items()}
    coordinates = _shared_coordinates(arrays, {*variables, "interval"}) | coordinates
    if CHLOROPHYLL in inputs and CHLOROPHYLL not in {*coordinates, *dims}:
        chlorophyll = arrays.get(CHLOROPHYLL, xr.DataArray(numbers.get(CHLOROPHYLL))).variable
        variables[CHLOROPHYLL] = xr.Variable(chlorophyll.dims, chlorophyll.data, attributes[CHLOROPHYLL]).transpose(
            *dims, missing_dims="ignore"
        )
    for variable in variables.values() if "spatial_ref" in coordinates else ():
        variable.encoding["grid_mapping"] = "spatial_ref"
    return xr.Dataset(variables, coordinates, schema.global_attributes(problem, known))


def _sorted_out(inputs: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, xr.DataArray]]:
    numbers = {name: float(value) for name, value in inputs.items() if isinstance(value, Real)}
    arrays = {name: value for name, value in inputs.items() if name not in numbers}
    for name, value in arrays.items():
        if not isinstance(value, xr.DataArray) or value.dtype.kind not in "fiub":
            raise RunError(
                f"{name} is a {type(value).__name__}, but must be a number or a numeric xarray.DataArray, such as "
                f"xarray.DataArray(values, dims='{name}_index'). planktide.run takes raster files."
            )
    if numbers.get(CHLOROPHYLL, 1) <= 0:
        raise RunError(f"chlorophyll is {numbers[CHLOROPHYLL]:g}, but must be above 0.")
    try:
        return numbers, dict(zip(arrays, xr.align(*arrays.values(), join="exact", copy=False), strict=True))
    except ValueError as error:
        raise RunError(
            f"The inputs {', '.join(arrays)} are on different grids ({error}). Put them on one, as with "
            "layer.interp_like(chlorophyll), or give the files to planktide.run, which aligns them."
        ) from error


def _shared_coordinates(arrays: Mapping[str, xr.DataArray], taken: set[str]) -> dict[Any, Any]:
    """Those that the inputs agree on. Where they differ, as two layers' dates may, the chlorophyll's stand."""
    merged = xr.merge([xr.Dataset(coords=array.coords) for array in arrays.values()], compat="minimal", join="exact")
    own = arrays[CHLOROPHYLL].coords.variables if CHLOROPHYLL in arrays else {}
    return {name: variable for name, variable in {**merged.coords.variables, **own}.items() if name not in taken}


def _solve_block(
    problem: Problem, numbers: dict[str, float], names: list[str], *blocks: np.ndarray
) -> dict[str, np.ndarray]:
    return solve_cells(problem, numbers | dict(zip(names, blocks, strict=True)))


def _solve_lazily(problem: Problem, numbers: dict[str, float], data: dict[str, Any]) -> dict[str, Any]:
    """One task solves a block, and every variable of the result takes its part from that task."""
    import dask.array as da

    arrays = da.broadcast_arrays(*map(da.asarray, data.values()))
    cells = arrays[0]
    if np.prod(cells.chunksize) * values_per_cell(problem) > 1e8:
        arrays = [array.rechunk(block_shape(problem, cells.shape)) for array in arrays]
    index = tuple(range(1, cells.ndim + 1))
    pairs = [item for array in arrays for item in (array, index)]
    task = partial(_solve_block, problem, numbers, list(data))
    solved = da.blockwise(task, index, *pairs, token="solve", meta=np.empty((0,) * cells.ndim, object))
    results = {}
    for name, output in problem.outputs.items():
        lead = {0: len(problem.axes[output.dimension])} if output.dimension else {}
        meta = np.empty((0,) * (cells.ndim + len(lead)), output.dtype or float)
        results[name] = da.blockwise(
            _part, (*lead, *index), solved, index, key=name, new_axes=lead, token=name, meta=meta
        )
    return results


def _part(block: dict[str, np.ndarray], key: str) -> np.ndarray:
    return block[key]
