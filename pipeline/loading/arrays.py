"""The inputs of `planktide.solve`, which are numbers and xarray objects: checked, converted and aligned."""

from __future__ import annotations

import logging
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.errors import GridError
from planktide.grids.units import any_conversion, concentration, metres_a_second_in
from planktide.inputs.blocks import Blocks
from planktide.inputs.cells import CellInputs, Layers
from planktide.inputs.parameters import Parameters, unit_to_give
from planktide.inputs.runs import Provenance
from planktide.inputs.waters import Motion, SeaMaps
from planktide.loading.timeline import Timeline
from planktide.models.declaration.inputs import check_may_change, resolve
from planktide.models.declaration.model import Model
from planktide.models.declaration.sources import SourceEquations
from planktide.models.registry import check_can_be_solved
from planktide.models.solvers.problem import Problem
from planktide.models.transport import USUAL_REACH
from planktide.result.sources import SOURCE
from planktide.result.variables import INTERVAL, STEP, axes, input_variable, solved_variables
from planktide.scenario.transport import Transport

if TYPE_CHECKING:  # the geographic libraries are slow to import
    from planktide.grids.readers.sources.over_time import Points

log = logging.getLogger(__name__)

TRANSPORT, SOURCES = "transport", "sources"  # keywords of `solve`, unless the model has an input of that name
# The transport's fields among the inputs. No model's own name can hold a point.
FIELDS = {f"{TRANSPORT}.{name}": name for name in ("east", "north", "diffusivity")}

_CF_ORDER = {"time": 1, "lat": 2, "y": 2, "lon": 3, "x": 3}  # other dimensions stand ahead of these


@dataclass(frozen=True)
class LoadedArrays:
    cells: CellInputs
    observed: xr.Variable | None  # as it was given, if the result can hold it so
    # For each dimension of a sea's grid, which the cells have in ascending order, the positions as they were given
    order: Mapping[str, np.ndarray] = field(default_factory=dict)

    def as_given(self, result: xr.Dataset) -> xr.Dataset:
        """A `result` for these cells, laid out as the user's own arrays are."""
        problem, observed = self.cells.problem, self.cells.parameters.observed
        if self.order:
            result = result.isel(self.order)
            on_the_grid = {name: own for name, own in result.items() if set(self.order) <= set(own.dims)}
            result = result.assign({name: own.transpose(..., *problem.cell_dims) for name, own in on_the_grid.items()})
        if self.observed is not None:
            attributes, encoding = input_variable(problem.model, observed).attributes, result["status"].encoding
            result[observed] = xr.Variable(self.observed.dims, self.observed.data, attributes, dict(encoding))
        return result


def load_arrays(problem: Problem, given: Mapping[str, object], transport: object, table: object) -> LoadedArrays:
    """A number or an array for the `transport`, or for the `table` of sources, sets a model's input of that name."""
    model, observed = problem.model, problem.model.traits.observed.name
    inputs = {**given, **{name: own for name, own in ((TRANSPORT, transport), (SOURCES, table)) if own is not None}}
    transport, table = (_keyword(model, inputs, name) for name in (TRANSPORT, SOURCES))
    check_can_be_solved(model, table is not None, inputs)
    if model.repeats and not problem.follows_plan:
        raise RunError(
            f"Model '{model.name}' has no benefit to weigh against its cost. Plan for targets with planktide.allocate "
            "or planktide.run(..., target=...), or follow a plan with planktide.simulate."
        )
    sources, of_the_water = _sources(problem, model.source, table, inputs) if model.source else (), {}
    if transport is not None or sources:
        problem = replace(problem, coupled=True)
        of_the_water = _transport_inputs(Transport() if transport is None else transport, problem.steps)

    numbers, arrays = _split_numbers_from_arrays(inputs | of_the_water)
    if numbers.get(observed, 1) <= 0:
        raise RunError(f"{observed} is {numbers[observed]:g}, but must be above 0.")
    arrays = {name: in_declared_unit(model, name, array) for name, array in arrays.items()}
    no_inputs = {*of_the_water, *(model.controls if problem.follows_plan else ())}
    uniform = {name: numbers[name] for name in numbers if name not in no_inputs}
    varying = set(arrays) - no_inputs
    resolve(model, uniform, varying)
    step_dims = _step_dims(problem, arrays, of_the_water)
    arrays = {name: _without_step_coordinates(array, step_dims.get(name)) for name, array in arrays.items()}
    dims = _cell_dims(arrays, step_dims)
    problem = replace(problem.with_floors_among(inputs), cell_dims=dims)
    for name in (*axes(problem), *solved_variables(problem), *([SOURCE] if sources else [])):
        if name in dims:
            raise RunError(
                f"An input has the dimension '{name}', a name that the result needs. Select along it, or rename it."
            )

    coordinates = _shared_coordinates(arrays, observed, taken={*solved_variables(problem), INTERVAL})
    variables = {name: xr.Variable((), numbers[name]) for name in no_inputs & set(numbers)}
    variables |= {name: array.variable.transpose(..., *dims, missing_dims="ignore") for name, array in arrays.items()}
    shape = tuple(next(array.sizes[dim] for array in arrays.values() if dim in array.dims) for dim in dims)
    parameters = Parameters(problem, uniform, frozenset(varying))
    cells = CellInputs(parameters, variables, dims, coordinates, Blocks.whole(shape), sources=sources)
    kept = None
    if observed in inputs and observed not in {*coordinates, *dims, *step_dims}:
        kept = variables[observed] if observed in arrays else xr.Variable((), numbers[observed])
    return _as_seas(cells, kept) if problem.coupled else LoadedArrays(cells, kept)


def _as_seas(cells: CellInputs, observed: xr.Variable | None) -> LoadedArrays:
    """Each map of the arrays as a connected sea, with the transport's fields taken out of them."""
    from planktide.grids.readers.rasters.horizontal import ArrayGrid  # the geographic libraries are slow to import
    from planktide.inputs import limits
    from planktide.inputs.coast import sea_cells_on

    problem, sizes = cells.problem, dict(zip(cells.dims, cells.shape, strict=True))
    try:
        place = ArrayGrid.of(cells.coordinates, dict(sizes.items()))
    except GridError as error:
        raise RunError(f"Transport needs a grid, which is that of the inputs and the currents, but {error}") from error
    maps = {dim: size for dim, size in sizes.items() if dim not in place.dims}
    on_the_grid = [name for name, array in cells.arrays.items() if set(array.dims) & set(place.dims)]
    changes = bool(set(FIELDS) & cells.by_step)
    size = limits.Size(
        problem,
        sea_cells_on(place.grid),
        place.grid.size,
        layers=sum(problem.steps + 1 if name in cells.by_step else 1 for name in on_the_grid),
        flows=problem.steps if changes else 1,
        maps_held=int(np.prod(list(maps.values()))),
    )
    at_once = limits.check_sea(size)

    ascending = dict(zip(place.dims, (place.rows, place.columns), strict=True))
    arrays = {name: own.compute().isel(ascending, missing_dims="ignore") for name, own in cells.arrays.items()}
    fields = [arrays.pop(name).astype(float) for name in FIELDS]

    def motion_at(step: int) -> Motion:
        return Motion(*(own.isel({STEP: step}, missing_dims="ignore") if own.dims else float(own) for own in fields))

    shape = (*maps.values(), *place.grid.shape)
    seas = SeaMaps(
        parameters=cells.parameters,
        arrays={name: array.astype(float) for name, array in arrays.items()},
        dims=(*maps, *place.dims),
        coordinates={name: own.isel(ascending, missing_dims="ignore") for name, own in cells.coordinates.items()},
        chunks=Blocks.whole(shape),
        sources=cells.sources,
        layers=Layers(place.grid),
        boundary=None,
        motions=tuple(map(motion_at, range(problem.steps))) if changes else (motion_at(0),) * problem.steps,
        reach_km=USUAL_REACH,
        fine=None,
        sea_cells=size.sea_cells,
        at_once=at_once,
    )
    return LoadedArrays(seas, observed, {dim: positions.argsort() for dim, positions in ascending.items()})


def _keyword(model: Model, inputs: dict[str, object], name: str) -> object:
    """Take one of the keywords of `solve` out of the `inputs`, unless it sets an input of the model."""
    is_the_models = name in (*model.inputs, *model.controls) and isinstance(inputs.get(name), Real | xr.DataArray)
    return None if is_the_models else inputs.pop(name, None)


def _sources(problem: Problem, source: SourceEquations, table: object, inputs: dict[str, object]) -> tuple[Points]:
    """The sources, with the `inputs` that lie along their dimension taken out of those and added to their own."""
    from planktide.grids.readers.sources.files import points_of
    from planktide.inputs.sources import check_own_values, columns_wanted
    from planktide.loading.sources import sources_on_the_steps

    model, points = problem.model, points_of(table, columns_wanted(problem.model, source, problem.steps))
    check_own_values(problem.model, points, "the table of sources")
    numbers = {name: float(value) for name, value in inputs.items() if isinstance(value, Real) and name in model.inputs}
    timeline = Timeline(Parameters(problem, numbers, frozenset(set(inputs) & set(model.inputs) - set(numbers))))
    (points,) = sources_on_the_steps(points, timeline, Provenance())
    own, count = dict(points.own), len(points.names)
    for name, array in list(inputs.items()):
        if not (isinstance(array, xr.DataArray) and SOURCE in array.dims):
            continue
        if name not in source.controls or not problem.follows_plan:
            raise RunError(f"{name} has a value for each source. Give it as a column of the table of sources.")
        rows = array[SOURCE].values if SOURCE in array.coords else np.arange(array.sizes[SOURCE])
        fits = (
            rows.dtype.kind in "iu"
            and set(rows) <= set(range(count))
            and (SOURCE in array.coords or len(rows) == count)
        )
        if (
            not fits
            or set(array.dims) - {SOURCE, INTERVAL}
            or array.sizes.get(INTERVAL, problem.steps) != problem.steps
        ):
            raise RunError(
                f"The plan of {name} must lie along '{SOURCE}', which counts the table's {count} rows from 0, and "
                f"perhaps along '{INTERVAL}', of {problem.steps} steps, as in a result. It has {dict(array.sizes)}."
            )
        _check_ascends(name, array, INTERVAL)
        own[name] = np.full((array.sizes.get(INTERVAL, 1), count), np.nan)
        own[name][:, rows] = array.transpose(..., SOURCE).values
        del inputs[name]
    return (replace(points, own=own),)


def _transport_inputs(transport: object, steps: int) -> dict[str, object]:
    """A transport's fields by their names in `FIELDS`, in m/s, and with a value for the end if they change."""
    if not isinstance(transport, Transport):
        raise RunError(f"transport is a {type(transport).__name__}, but must be a planktide.Transport(east, north).")
    inputs = {name: getattr(transport, own) for name, own in FIELDS.items()}
    for name, value in inputs.items():
        is_speed = FIELDS[name] != "diffusivity"
        if isinstance(value, Real) and not (np.isfinite(float(value)) and (is_speed or float(value) >= 0)):
            raise RunError(f"{name} is {value}, but must be a finite number{'' if is_speed else ', 0 or more'}.")
        if not isinstance(value, xr.DataArray):
            continue
        if is_speed and (unit := _unit_of(value)):
            if (factor := metres_a_second_in(unit)) is None:
                raise RunError(f"{name} has the unit '{unit}', which is no speed. Convert it to m/s.")
            value = value * factor
        _check_ascends(name, value, STEP)
        if value.sizes.get(STEP) == steps:
            value = value.drop_vars(STEP, errors="ignore").isel({STEP: [*range(steps), -1]})
        inputs[name] = value
    return inputs


def _unit_of(array: xr.DataArray) -> str | None:
    from planktide.grids.readers.rasters.decoder import units_of  # the readers are slow to import

    return units_of(array.attrs)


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
    """An array whose `units` are not those that the model declares, converted."""
    observed = model.traits.observed
    stated = str(array.attrs.get("units", ""))
    if name not in (observed.name, *model.inputs, *model.floors):
        return array
    declared = unit_to_give(model, name) if name != observed.name or name in model.inputs else observed.unit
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
    convert = any_conversion(stated, declared)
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
        _check_ascends(name, array, dim)
        step_dims[name] = dim
    return step_dims


def _check_ascends(name: str, array: xr.DataArray, dim: str) -> None:
    if dim in array.indexes and not array.indexes[dim].is_monotonic_increasing:
        raise RunError(f"The coordinate '{dim}' of {name} does not ascend. Sort by it, or drop it.")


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
