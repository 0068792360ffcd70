"""A bay that has one monitoring series and no map. It is a single cell, in which the loads are mixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.origins import Origin
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing
from planktide.grids.time import dates
from planktide.grids.time.dates import Time
from planktide.inputs.blocks import Blocks
from planktide.inputs.parameters import Parameters
from planktide.inputs.runs import GriddedZones, Provenance
from planktide.inputs.waters import Bay
from planktide.loading.calibrations import baseline_to_be_observed, calibrated_inputs
from planktide.loading.parameters import tabulate
from planktide.loading.timeline import LoadedWater, Timeline, calendar_groups, years_among
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.result.variables import STEP
from planktide.scenario.loading import forcing_rasters_of, is_table, layers_of
from planktide.scenario.options import Scenario, flag_name
from planktide.scenario.values import origin_of

_FOR_A_MAP = (
    "currents",
    "diffusivity",
    "zones",
    "bbox",
    "region",
    "coarsen",
    "source_reach",
    "depth",
    "flags",
    "composite",
)


class Samples(NamedTuple):
    """Of chlorophyll, in mg m-3. All are above zero."""

    origin: Origin
    times: list[Time]
    values: np.ndarray
    notes: list[str]
    warnings: list[str]


def is_bay(scenario: Scenario) -> bool:
    """Whether its chlorophyll is the series of one site, or the calibration of one."""
    if scenario.calibration and not scenario.input:
        return scenario.calibration.is_of_a_bay
    return len(scenario.input) == 1 and is_table(scenario.input[0])


def read_samples(scenario: Scenario) -> Samples:
    from planktide.grids.readers.options import ReadOptions
    from planktide.grids.readers.tables.series import read_series  # the readers are slow to import

    _refuse_a_map(scenario)
    origin, picks = origin_of(scenario.input[0])
    choices = [picks, scenario.variable, scenario.units and f"unit={scenario.units}"]
    day_order = ReadOptions(dates=scenario.dates).day_order
    series = read_series(origin, ":".join(filter(None, choices)), CHLOROPHYLL.name, CHLOROPHYLL.unit, day_order)
    if not series.is_converted and series.unit:
        raise RunError(
            f"{series.column} in {origin.name} is in '{series.unit}', which is no concentration of chlorophyll. Name "
            "another column as FILE:COLUMN, or state its unit with --units."
        )
    if series.times[0].month is None:
        raise RunError(f"{origin.name} has no dates. Give it a column of them, with a row for each sample or month.")
    picked = np.isin(np.arange(len(series.times)), dates.pick(series.times, scenario.time)) if scenario.time else True
    kept, tally = np.flatnonzero((series.values > 0) & picked), Tally.of(np.where(picked, series.values, np.nan))
    if not len(kept):
        raise RunError(f"{origin.name} has no {series.column} above zero at these dates. Give another series.")
    notes = [f"Chlorophyll is the column {series.column} of {origin.name}.", *series.notes]
    warnings = [*series.warnings, *filter(None, [tally.doubt()])]
    if not series.unit:
        warnings.append(f"{origin.name} states no unit for {series.column}, which is taken as mg m-3.")
    if tally.not_positive:
        warnings.append(
            agreeing(
                tally.not_positive,
                f"{tally.not_positive:,} [value|values] of {{table}} [is|are] at or below zero, and "
                "[counts as a gap|count as gaps].",
                table=origin.name,
            )
        )
    return Samples(origin, [series.times[position] for position in kept], series.values[kept], notes, warnings)


def load_bay(scenario: Scenario, timeline: Timeline, provenance: Provenance, with_flow: bool) -> LoadedWater:
    from planktide.loading.sources import read_sources, sources_on_the_steps  # the readers are slow to import

    given, calibration = timeline.parameters, scenario.calibration
    model, numbers, years = given.model, dict(given.numbers), []
    if layers_of(scenario) or forcing_rasters_of(scenario):
        raise RunError("A bay with one series is a single cell, so it takes no raster. Give numbers, or tables.")
    if calibration and not calibration.is_of_a_bay:
        raise RunError("The calibration is of a map, and the chlorophyll is one site's series. Give two of one kind.")
    _refuse_a_map(scenario)

    by_month = {}
    if calibration:
        fitted = calibrated_inputs(scenario, model).items()
        by_month = {name: np.resize(calibration.values[estimand].astype(float), 13) for name, estimand in fitted}
    if scenario.input:
        samples = read_samples(scenario)
        years = years_among(samples.times)
        provenance.add(files=[samples.origin], notes=samples.notes, warnings=samples.warnings)
        if given.observed in model.inputs:
            numbers[given.observed] = float(samples.values.mean())
        if baseline := baseline_to_be_observed(scenario, model):
            by_month[baseline] = _calendar_means(samples, provenance)
    numbers = {name: value for name, value in model.bay_defaults.items() if name not in given.varying} | numbers

    varying = given.varying - set(numbers) | set(by_month)
    timeline = replace(timeline, parameters=Parameters(replace(given.problem, coupled=False), numbers, varying))
    table = read_sources(model, timeline.steps, scenario, on_a_map=False, with_flow=with_flow)
    sources, history = sources_on_the_steps(table, timeline, provenance)
    arrays = {name: xr.Variable(STEP, values) for name, values in by_month.items()}
    arrays |= tabulate(scenario, timeline, provenance)[0]
    bay = Bay(timeline.parameters, arrays, (), {}, Blocks((), ()), sources=sources)
    return LoadedWater(bay, GriddedZones(), timeline, history, years)


def _refuse_a_map(scenario: Scenario) -> None:
    for key in _FOR_A_MAP:
        if getattr(scenario, key) not in (None, (), []):
            raise RunError(
                f"{flag_name(key)} is for a map, and this chlorophyll is one site's series. Drop the option."
            )


def _calendar_means(samples: Samples, provenance: Provenance) -> np.ndarray:
    """For the steps 0 to 12. Months are averaged first, so that one with many samples counts as much as any other."""
    keys = [(getattr(time, "year", 0), time.month) for time in samples.times]
    months = sorted(set(keys))
    means = np.array([samples.values[[key == month for key in keys]].mean() for month in months])
    groups, note, warnings = calendar_groups([month for _, month in months], samples.origin.name)
    provenance.add(notes=[note], warnings=warnings)
    return np.array([means[group].mean() for group in groups])
