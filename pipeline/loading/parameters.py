"""What a scenario gives a model besides rasters: numbers, sweeps and tables."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.time import dates
from planktide.inputs.cells import CellInputs, Layers, MapInputs
from planktide.inputs.parameters import Parameters
from planktide.inputs.runs import Provenance
from planktide.loading.calibrations import calibrated_inputs, record_use
from planktide.loading.fits import from_the_last_count
from planktide.loading.timeline import JANUARY, Timeline, read_sequences
from planktide.models.declaration.inputs import check_may_change, check_names, overruled_inputs, plain_defaults, resolve
from planktide.models.declaration.model import Model
from planktide.models.errors import suggest
from planktide.models.registry import check_can_be_solved, split_reference
from planktide.models.solvers.problem import Problem
from planktide.result.variables import ENSEMBLE_VARIABLES, FILLED, INTERVAL, STEP, input_variable, planned_variables
from planktide.scenario.loading import check_needs, has_transport, layers_of, numbers_of
from planktide.scenario.options import MEASURES, Scenario
from planktide.scenario.values import Reference


def load_parameters(scenario: Scenario, model: Model, provenance: Provenance) -> Timeline:
    """The problem and its numbers, from when the run starts if no raster's date says otherwise."""
    problem = _problem(scenario, model)
    check_needs(scenario, model)
    varying = {*layers_of(scenario), *scenario.sweep, *scenario.forcing, *calibrated_inputs(scenario, model)}
    varying |= set(model.source.usual.values() if model.source else ())
    if scenario.input or (scenario.calibration and model.repeats):
        varying.add(model.traits.observed.name)
    parameters = Parameters(problem, numbers_of(scenario), frozenset(varying - set(scenario.plan)))
    timeline = Timeline(parameters, (JANUARY if model.repeats else None,))
    if scenario.fit:
        timeline = from_the_last_count(scenario, scenario.fit, parameters, provenance)
    record_use(scenario, model, provenance)
    _check_values(scenario, timeline.parameters)

    if isinstance(scenario.model, str) and (file := split_reference(scenario.model)[0]):
        provenance.add(files=[Path(file)])
    provenance.add(warnings=[sweep.warning(name) for name, sweep in scenario.sweep.items() if sweep.looks_like_a_list])
    return timeline


def _problem(scenario: Scenario, model: Model) -> Problem:
    problem = Problem(model, scenario.steps or model.steps, scenario.method, scenario.starts, scenario.save)
    given = {*scenario.set, *scenario.sweep, *scenario.vary, *scenario.forcing}
    check_can_be_solved(model, bool(scenario.sources or scenario.loads), given)
    problem = replace(problem, coupled=has_transport(scenario)).with_floors_among([*scenario.set, *scenario.sweep])

    check_names(model, [*scenario.set, *scenario.sweep])
    check_may_change(model, scenario.forcing)
    check_is_a_plan(scenario, model)
    added = {"plan": set(planned_variables(problem)), "vary": set(ENSEMBLE_VARIABLES), "calibration": {FILLED}}
    for option, names in added.items():
        if getattr(scenario, option) and (taken := names & {*model.controls, *scenario.sweep}):
            raise RunError(f"--{option} needs the name '{taken.pop()}' for its results. Rename that in the model.")
    return problem


def check_is_a_plan(scenario: Scenario, model: Model) -> None:
    for name, plan in scenario.plan.items():
        if name == MEASURES and name not in model.controls:
            if not (scenario.measures and isinstance(plan, Reference)):
                raise RunError(f"--plan {MEASURES} takes a file that lists some of those of --measures. Give both.")
        elif name not in model.controls:
            raise RunError(f"--plan takes a control, and '{name}' is not one. {suggest(name, model.controls)}")


def _swept_values(scenario: Scenario) -> dict[str, np.ndarray]:
    return {name: np.array(sweep.listed or np.linspace(*sweep.span)) for name, sweep in scenario.sweep.items()}


def _check_values(scenario: Scenario, parameters: Parameters) -> None:
    """Check the numbers together, and then with each sweep in turn. Rasters are checked as they are read."""
    model, numbers, observed = parameters.model, parameters.numbers, parameters.observed
    resolve(model, numbers, unknown=parameters.varying)
    for name, values in _swept_values(scenario).items():
        resolve(model, {**numbers, name: values}, unknown=parameters.varying - {name})
    if observed in {*numbers, *scenario.sweep, *scenario.vary} and observed not in model.inputs:
        raise RunError(f"Model '{model.name}' does not use {observed}. Set one of its own inputs.")


def tabulate(
    scenario: Scenario, timeline: Timeline, provenance: Provenance, layers: Layers | None = None
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable], dict[str, int]]:
    """As arrays, the sweeps and those plans and forcings that are no rasters; and the cells' coordinates and sizes."""
    model = timeline.parameters.model
    arrays = {name: xr.Variable((), level) for name, level in scenario.plan.items() if isinstance(level, float)}
    coordinates = {}
    for name, values in _swept_values(scenario).items():
        dim = f"{name}_swept" if layers and name in layers.grid.dims else name
        arrays[name] = coordinates[dim] = xr.Variable(dim, values, input_variable(model, name).attributes)
    for name, values in read_sequences(scenario, timeline, provenance).items():
        by_start = xr.Variable((INTERVAL if name in model.controls else STEP, "time"), values)
        arrays[name] = by_start if by_start.sizes["time"] > 1 else by_start.isel(time=0)

    sizes = {dim: values.size for dim, values in coordinates.items()}
    if layers is None:
        return arrays, coordinates, sizes
    if layers.times:
        coordinates["time"] = dates.time_coordinate(layers.times)
    if len(layers.times) > 1:
        sizes["time"] = len(layers.times)
    sizes |= zip(layers.grid.dims, layers.grid.shape, strict=True)
    return arrays, coordinates | layers.grid.coordinates(), sizes


def without_effect(scenario: Scenario, cells: CellInputs) -> Iterator[str]:
    """Warnings, for the inputs that the user changes to no effect."""
    parameters, fitted_with = cells.parameters, scenario.calibration.settings if scenario.calibration else {}
    unchanged = plain_defaults(parameters.model) | fitted_with.get("set", {})  # a rerun sets all of those
    changed = {*scenario.sweep, *scenario.vary, *scenario.forcing}
    changed |= {name for name, value in scenario.set.items() if value != unchanged.get(name)}
    if isinstance(cells, MapInputs) and parameters.observed in cells.layers.rasters:  # it also says where water is
        changed.discard(parameters.observed)
    own = cells.sources[0].own if cells.sources else {}
    at_every_source = {name for name, values in own.items() if not np.isnan(values).any()}
    given = {*changed, *at_every_source, *parameters.numbers, *parameters.varying}
    overruled = overruled_inputs(parameters.model, given)
    for name in sorted(changed):
        if name in at_every_source:
            yield f"Every source has its own {name}, so changing the model's has no effect on them."
        elif name in overruled:
            by = " and ".join(overruled[name])
            yield f"{name} has no effect here, since it only makes the default of {by}, which is not used. Drop {name}."
