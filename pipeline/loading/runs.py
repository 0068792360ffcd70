"""Load the inputs of a run's workflow, checking all that can be checked without reading any cell."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from planktide.errors import RunError
from planktide.inputs.blocks import Blocks, block_shape
from planktide.inputs.cells import CellInputs, MapInputs
from planktide.inputs.runs import AllocationInputs, ControlInputs, GriddedZones, Provenance
from planktide.loading import calibrations, evidence
from planktide.loading.counts.risk import load_risks, without_floors
from planktide.loading.ensembles import fill_in_usual_ranges, load_ensemble
from planktide.loading.parameters import load_parameters, tabulate, without_effect
from planktide.loading.targets import check_can_be_allocated, load_targets, steps_in_season
from planktide.loading.timeline import Timeline
from planktide.loading.waters.bays import is_bay, load_bay
from planktide.models.declaration.model import Model
from planktide.models.ensemble import Ensemble
from planktide.scenario.loading import has_rasters, has_transport, model_of, plans_by_name
from planktide.scenario.options import Scenario
from planktide.scenario.storing import without_written_defaults

if TYPE_CHECKING:  # the readers are slow to import
    from planktide.loading.years import LoadedWater


def completed(scenario: Scenario) -> Scenario:
    """With all that its calibration and its model supply, as it is run and stored."""
    if not (scenario.calibration or scenario.vary):
        return scenario
    model = model_of(scenario)
    if scenario.calibration:
        scenario = without_written_defaults(scenario, model)
    return fill_in_usual_ranges(calibrations.inherit_settings(scenario, model), model)


def load_run(scenario: Scenario) -> ControlInputs | AllocationInputs:
    """A run seeks the least cost if it has targets, or a model with no benefit. Otherwise it seeks the most benefit."""
    model = model_of(scenario)
    return load_allocation(scenario, model) if scenario.target or model.repeats else load_control(scenario, model)


def load_control(scenario: Scenario, model: Model) -> ControlInputs:
    provenance = Provenance()
    timeline = load_parameters(scenario, model, provenance)
    ensemble = load_ensemble(scenario, timeline.parameters, provenance)
    if scenario.measures:
        raise RunError(f"--measures needs a model whose year repeats, and that of '{model.name}' does not. Drop it.")
    if scenario.season:
        raise RunError("--season says when a target holds, and this run has none. Add --target, or drop it.")
    risks = load_risks(scenario, timeline, ensemble, provenance)
    if risks and risks.reliability:
        timeline = without_floors(timeline)

    cells: CellInputs
    if has_transport(scenario):
        water = load_water(scenario, timeline, len(ensemble), provenance)
        cells, zones = water.cells, water.zones
    elif has_rasters(scenario):
        cells, zones = _load_map(scenario, timeline, ensemble, provenance)
    else:
        cells = _load_cells(scenario, timeline, ensemble, provenance)
        zones = GriddedZones()
    provenance.add(warnings=[*without_effect(scenario, cells), *calibrations.overruled(scenario, model)])
    # A small source changes a cell by less than single precision could hold.
    dtype = "float32" if cells.grid and not model.source else "float64"
    return ControlInputs(cells, zones, scenario.budget, bool(scenario.plan), ensemble, dtype, provenance, risks=risks)


def load_allocation(scenario: Scenario, model: Model) -> AllocationInputs:
    provenance = Provenance()
    timeline = load_parameters(scenario, model, provenance)
    ensemble = load_ensemble(scenario, timeline.parameters, provenance)
    check_can_be_allocated(scenario, timeline.parameters)

    water = load_water(scenario, timeline, len(ensemble), provenance)
    targets = load_targets(scenario, water.cells, water.zones)
    problem = replace(water.cells.problem, season=steps_in_season(water.timeline, targets.months))
    cells = replace(water.cells, parameters=replace(water.cells.parameters, problem=problem))
    provenance.add(warnings=[*without_effect(scenario, cells), *calibrations.overruled(scenario, model)])
    response = calibrations.response_used(scenario, model)
    if response:
        evidence.check_files_are_unchanged(scenario, water, provenance)
        provenance.add(warnings=evidence.unlike_the_fit(scenario, cells))
        if reason := evidence.why_untested(scenario, water, response):
            provenance.description["calibration"]["untested"] = reason
    if water.year and not water.year.loads.fitted:
        provenance.assume("the listed loads are all there are")
    if water.year:
        evidence.check_level_is_known(scenario, targets)
    measures = None
    if scenario.measures:
        from planktide.loading.waters.measures import load_measures  # the readers are slow to import

        measures = load_measures(scenario.measures, scenario, model, cells.sources, provenance)
    return AllocationInputs(
        measures=measures,
        cells=cells,
        zones=water.zones,
        targets=targets,
        budget=scenario.budget,
        record=water.record if water.year and water.year.baseline else None,
        evidence=response["zones"] if response and "untested" not in provenance.description["calibration"] else [],
        has_fitted_share=bool(response),
        has_own_plan=bool(scenario.plan),
        ensemble=ensemble,
        provenance=provenance,
    )


def load_water(
    scenario: Scenario, timeline: Timeline, members: int, provenance: Provenance, is_for_a_fit: bool = False
) -> LoadedWater:
    """A bay or a gridded sea, with its sources. A fit takes their flow too, and the whole record."""
    if timeline.parameters.model.repeats and is_bay(scenario):
        water = load_bay(scenario, timeline, provenance, is_for_a_fit)
    elif scenario.segments:
        raise RunError("--segments needs a table of samples, and a model whose year repeats. Give those, or drop it.")
    else:
        from planktide.loading.waters.seas import load_sea  # the geographic libraries are slow to import

        water = load_sea(scenario, timeline, members, provenance, is_for_a_fit)
    if plans_by_name(scenario):
        from planktide.loading.waters.measures import with_own_plan

        sources = tuple(
            with_own_plan(own, timeline.parameters.model, scenario, provenance) for own in water.cells.sources
        )
        water = water._replace(cells=replace(water.cells, sources=sources))
    for points in water.cells.sources[:1]:
        provenance.describe_units(points)
    return water


def _load_cells(scenario: Scenario, timeline: Timeline, ensemble: Ensemble, provenance: Provenance) -> CellInputs:
    arrays, coordinates, sizes = tabulate(scenario, timeline, provenance)
    chunks = _chunks(timeline, tuple(sizes.values()), 0, ensemble)
    return CellInputs(timeline.parameters, arrays, tuple(sizes), coordinates, chunks)


def _load_map(
    scenario: Scenario, timeline: Timeline, ensemble: Ensemble, provenance: Provenance
) -> tuple[MapInputs, GriddedZones]:
    from planktide.loading.maps import open_maps  # the geographic libraries are slow to import

    maps = open_maps(scenario, timeline, provenance)
    arrays, coordinates, sizes = tabulate(scenario, maps.timeline, provenance, maps.layers)
    chunks = _chunks(maps.timeline, tuple(sizes.values()), len(maps.layers.forcings), ensemble)
    cells = MapInputs(maps.timeline.parameters, arrays, tuple(sizes), coordinates, chunks, maps.layers, maps.boundary)
    return cells, maps.zones


def _chunks(timeline: Timeline, shape: tuple[int, ...], forcings: int, ensemble: Ensemble) -> Blocks:
    problem = timeline.parameters.problem
    schedules = len(problem.model.controls) if ensemble else 0  # are kept, for the members to replay
    return Blocks(shape, block_shape(problem, shape, forcings + schedules, len(ensemble)))
