"""Calibration: each cell's seasonal baseline and recovery, tested by a hindcast; and any response to loads."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from planktide.execution.stores import Arrays, Layout, Store
from planktide.execution.workers import Workers
from planktide.grids.time.dates import time_coordinate
from planktide.grids.writers.store import Array
from planktide.inputs.blocks import Block, Blocks, square_block
from planktide.inputs.observations import CalibrationInputs
from planktide.result import calibration as schema
from planktide.result.tables.loads import loads_dataset
from planktide.workflows.calibration.blocks import BlockFit, fit_block
from planktide.workflows.calibration.description import describe, examples

if TYPE_CHECKING:
    from planktide.workflows.calibration.rivers import Rivers

_MOST_VALUES = 2**22  # of a block's series, which is held in several forms at once
_LARGEST_RECORD = 2**26  # values, or 256 MiB. A larger series would be most of the file, so a plan is given it again


def calibration(inputs: CalibrationInputs, store: Store, workers: Workers, dtype: str) -> xr.Dataset:
    """Carry any loads through the water; fit and score each block of cells; and add up what the blocks show."""
    rivers = None
    if inputs.loads:
        from planktide.workflows.calibration.rivers import carry_loads  # Numba is slow to import

        rivers = carry_loads(inputs.loads, inputs.observations.months, store.checkpoints, workers)

    has_record = math.prod(inputs.observations.shape) * inputs.observations.months.count <= _LARGEST_RECORD
    layout = _layout(inputs, dtype, has_record)
    work = partial(_fit_block, replace(inputs, loads=None), rivers, layout)  # workers need only the `rivers`
    fits = list(store.fill(layout, work, workers, "Calibrating"))

    description = describe(inputs, rivers, fits, workers)
    tables = xr.Dataset()
    if inputs.loads:
        tables = schema.response_dataset(description["response"]).merge(loads_dataset(inputs.loads.as_given))
    attributes = schema.calibration_attributes(description) | {schema.EXAMPLES: json.dumps(examples(inputs, fits))}
    return store.dataset(tables, attributes)


def lazy_calibration(inputs: CalibrationInputs, series: xr.Variable) -> xr.Dataset:
    """The cells' variables for a `series` that is a dask array. A description would have to compute all of it."""
    layout = _layout(inputs, "float64")
    by_cell = series.chunk({dim: -1 if dim == "time" else "auto" for dim in series.dims})
    own_dims = [array.dims[: len(array.dims) - len(inputs.observations.sizes)] for array in layout.arrays.values()]
    fitted = xr.apply_ufunc(
        partial(_fit_chunk, replace(inputs, observations=replace(inputs.observations, series=xr.Variable((), 0)))),
        by_cell,
        input_core_dims=[["time"]],
        output_core_dims=own_dims,
        dask="parallelized",
        output_dtypes=[array.dtype for array in layout.arrays.values()],
        dask_gufunc_kwargs={"output_sizes": {dim: 12 for dims in own_dims for dim in dims}},
    )
    values = {
        name: own.transpose(*array.dims).data for (name, array), own in zip(layout.arrays.items(), fitted, strict=True)
    }
    return layout.dataset(values).assign_attrs(schema.calibration_attributes())


def _fit_block(
    inputs: CalibrationInputs, rivers: Rivers | None, layout: Layout, block: Block, _: Workers
) -> tuple[Arrays, BlockFit]:
    values, fit = fit_block(inputs.observations, inputs.held_out, rivers, layout.blocks.window(block))
    return {name: values[name] for name in layout.arrays}, fit


def _fit_chunk(inputs: CalibrationInputs, chunk: np.ndarray) -> tuple[np.ndarray, ...]:
    """Time comes last in the `chunk`, and so does any month or lead in the answers."""
    sizes = dict(zip(inputs.observations.sizes, chunk.shape, strict=False))
    series = xr.Variable((*sizes, "time"), chunk).transpose("time", ...)
    own = replace(inputs, observations=replace(inputs.observations, series=series, sizes=sizes))
    values, _ = fit_block(own.observations, own.held_out, None, tuple(slice(0, size) for size in sizes.values()))
    arrays = _layout(own, "float64").arrays
    by_name = {name: xr.Variable(array.dims, values[name].astype(array.dtype)) for name, array in arrays.items()}
    return tuple(variable.transpose(*sizes, ...).values for variable in by_name.values())


def _layout(inputs: CalibrationInputs, dtype: str, has_record: bool = False) -> Layout:
    observations, variables = inputs.observations, schema.FITTED_VARIABLES | schema.MEAN_VARIABLES
    if inputs.loads:
        variables |= schema.response_variables(inputs.loads.water.problem.model)
    if inputs.held_out:
        variables |= schema.HINDCAST_VARIABLES
    values_in_a_cell = observations.months.count * (4 if inputs.loads else 1)
    side = 2 ** int(np.clip(np.log2(_MOST_VALUES / values_in_a_cell) // 2, 3, 9))
    blocks = Blocks(observations.shape, square_block(observations.shape, side))

    axes, arrays = {}, {}
    if has_record:
        variables |= schema.RECORD_VARIABLES
        axes["time"] = time_coordinate(observations.months.dates)
    for name, variable in variables.items():
        if variable.dimension in schema.AXES:
            axes[variable.dimension] = schema.axis(variable.dimension)
        ahead = tuple(axes[dim].size for dim in variable.dims(()))
        dims = variable.dims(tuple(observations.sizes))
        chunks = (1,) * len(ahead) + blocks.block_shape
        arrays[name] = Array(dims, ahead + observations.shape, chunks, variable.dtype or dtype, variable.attributes)
    return Layout(arrays, {**axes, **observations.coordinates}, blocks, blocks)
