"""A bay that has samples and no map. It is one well-mixed cell, or a network of segments that are each one."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.time.dates import Date
from planktide.inputs.blocks import Blocks
from planktide.inputs.parameters import Parameters
from planktide.inputs.reference import Record
from planktide.inputs.runs import GriddedZones, Provenance
from planktide.inputs.waters import Bay
from planktide.loading.calibrations import baseline_to_be_observed, calibrated_inputs
from planktide.loading.parameters import tabulate
from planktide.loading.reference.period import PeriodRule, ReferencePeriod, reference_period, unobserved_warnings
from planktide.loading.timeline import Timeline
from planktide.result.calibration import BY_MONTH, Calibration
from planktide.result.tables.network import SEGMENT
from planktide.result.variables import STEP
from planktide.scenario.loading import forcing_rasters_of, is_table, layers_of
from planktide.scenario.options import Scenario, flag_name

if TYPE_CHECKING:  # the readers are slow to import
    from planktide.grids.readers.sources.over_time import Points
    from planktide.loading.waters.samples import Monitoring
    from planktide.loading.years import LoadedWater

_FOR_A_MAP = ("currents", "diffusivity", "bbox", "region", "coarsen", "source_reach", "flags", "composite")
_SAME_WATER = 0.1  # of ln chlorophyll, by which two series of it differ in a typical month


def is_bay(scenario: Scenario) -> bool:
    """Whether its chlorophyll is a table of samples, or the calibration of one."""
    if scenario.calibration and not scenario.input:
        return scenario.calibration.is_of_a_bay
    return len(scenario.input) == 1 and is_table(scenario.input[0])


def segment_coordinates(names: tuple[str, ...]) -> dict[str, xr.Variable]:
    """There are none for a bay that is one cell, and so has no `names`."""
    return {SEGMENT: xr.Variable(SEGMENT, list(names), {"long_name": "name of the segment"})} if names else {}


def load_bay(scenario: Scenario, timeline: Timeline, provenance: Provenance, is_for_a_fit: bool) -> "LoadedWater":
    from planktide.loading.sources import read_sources  # the readers are slow to import
    from planktide.loading.waters import networks
    from planktide.loading.waters.samples import read_monitoring, recorded_monitoring
    from planktide.loading.years import LoadedWater, PeriodicYear

    given, calibration = timeline.parameters, scenario.calibration
    model, numbers = given.model, dict(given.numbers)
    if layers_of(scenario) or forcing_rasters_of(scenario):
        raise RunError("A bay that is known from samples has no map, so it takes no raster. Give numbers, or tables.")
    refuse_a_map(scenario)
    boxes = networks.read_segments(scenario.segments, scenario, provenance) if scenario.segments else None
    names = boxes.names if boxes else ()
    if calibration:
        _check_is_of(calibration, names)
        provenance.description["synthetic"] = bool(calibration.description and calibration.description["synthetic"])

    recorded = calibration and recorded_monitoring(calibration, None if scenario.input else scenario, provenance)
    samples = read_monitoring(scenario, provenance, names) if scenario.input else recorded
    table = read_sources(model, timeline.steps, scenario, on_a_map=False, with_flow=is_for_a_fit)
    if not (table and (year := PeriodicYear.of(scenario, model, table, provenance, is_for_a_fit))):
        raise RunError("A bay needs its loads. Give --sources or --loads.")
    segments = None
    if boxes:
        flows = networks.read_flows(scenario, names, provenance)
        entered = networks.segments_entered(table, names)
        segments = networks.linked(boxes, flows, scenario, provenance)
        if year.history and year.history.flow is None and flows is not None:
            year = replace(year, history=networks.with_flows(year.history, flows, entered))
    elif samples:
        _check_loads_are_its_own(table, samples.names[0])

    coordinates, by_month, period, record = segment_coordinates(names), {}, None, None
    dims, shape = tuple(coordinates), (len(names),) if names else ()
    if calibration:
        for name, estimand in calibrated_inputs(scenario, model).items():
            values = calibration.values[estimand].astype(float)
            by_month[name] = values if estimand in BY_MONTH else np.broadcast_to(values, (12, *shape))
    if samples:
        period = reference_period(samples.times, year.rule)
        if not (is_for_a_fit or scenario.outliers):
            samples.refuse_outliers(year.rule)
        record, means = monthly_means(samples.levels, period)
        _check_each_is_observed(samples, period)
        if given.observed in model.inputs:
            numbers[given.observed] = float(means.mean())
        if baseline := baseline_to_be_observed(scenario, model):
            by_month[baseline] = means.reshape(12, *shape)
            provenance.add(warnings=unobserved_warnings(period, samples.origin.name))
    numbers = {name: value for name, value in model.bay_defaults.items() if name not in given.varying} | numbers

    varying = given.varying - set(numbers) | set(by_month)
    timeline = replace(timeline, parameters=Parameters(replace(given.problem, coupled=False), numbers, varying))
    sources = year.sources(period, bool(samples), provenance)
    arrays = {name: xr.Variable((STEP, *dims), values[[*range(12), 0]]) for name, values in by_month.items()}
    arrays |= tabulate(scenario, timeline, provenance)[0]
    bay = Bay(
        parameters=timeline.parameters,
        arrays=arrays,
        dims=dims,
        coordinates=coordinates,
        chunks=Blocks(shape, shape),
        sources=(sources,),
        names=names or (samples.names if samples and samples.names[0] else ("bay",)),
        segments=segments,
        entered=networks.segments_entered(sources, names) if names else np.zeros(len(sources.names), int),
    )
    is_other = bool(scenario.input and samples and recorded and _differ(samples, recorded))
    return LoadedWater(bay, GriddedZones(), timeline, year, record, is_other)


def refuse_a_map(scenario: Scenario) -> None:
    for key in _FOR_A_MAP:
        if scenario.has(key):
            raise RunError(
                f"{flag_name(key)} is for a map, and this chlorophyll is a table of samples. Drop the option."
            )
    if scenario.format == "geotiff":
        raise RunError("--format geotiff is for a map, and this chlorophyll is a table of samples. Use netcdf or zarr.")


def _check_is_of(calibration: Calibration, segments: tuple[str, ...]) -> None:
    if not calibration.is_of_a_bay:
        raise RunError("The calibration is of a map, and the chlorophyll is one site's series. Give two of one kind.")
    if calibration.segments != segments:
        fitted, own = (", ".join(names) or "one well-mixed bay" for names in (calibration.segments, segments))
        raise RunError(
            f"The calibration is of {fitted}, and this run of {own}. Calibrate again with the same --segments."
        )


def _check_loads_are_its_own(table: "Points", name: str) -> None:
    """One cell would take a tonne into any segment for a tonne into this one."""
    entered = {label.casefold() for label in table.labels.get(table.SEGMENT, ())}
    if name.casefold() in entered and len(entered) > 1:
        raise RunError(
            f"The samples are of {name} alone, and the loads enter {len(entered):,} segments. Link those with "
            f"--segments, or keep its own loads, as in 'FILE:segment={name}'."
        )


def _check_each_is_observed(samples: "Monitoring", period: ReferencePeriod) -> None:
    for name, levels in zip(samples.names, samples.levels[period.used or slice(None)].T, strict=True):
        if np.isnan(levels).all():
            raise RunError(f"{name} has no chlorophyll in the reference period. Name years that it has, with --time.")


def monthly_means(levels: np.ndarray, period: ReferencePeriod) -> tuple[Record, np.ndarray]:
    """Of `levels` along (times, waters): those of each year, and of each calendar month."""

    def mean(values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(values, axis=0) / (values > 0).sum(axis=0))

    months = [[mean(levels[month]) for month in year] for year in period.positions]
    means = mean(np.array(months))
    means = np.where(np.isnan(means), mean(levels[period.used or slice(None)]), means)
    return Record(period.years if period.has_whole_years else (), months), means


def _differ(samples: "Monitoring", recorded: "Monitoring") -> bool:
    """Whether the months that both have show them to be of different waters."""
    by_time = zip(recorded.times, recorded.levels, strict=True)
    known = {(time.year, time.month): levels for time, levels in by_time if isinstance(time, Date)}
    period = reference_period(samples.times, PeriodRule(is_named=True))
    by_year = zip(period.years, monthly_means(samples.levels, period)[0].months, strict=False)
    pairs = [
        (own, known[year, month])
        for year, months in by_year
        for month, own in enumerate(months, 1)
        if (year, month) in known
    ]
    differences = abs(np.diff(np.log(np.array(pairs, float)), axis=1)) if pairs else np.zeros(1)
    return bool(np.sum(differences > _SAME_WATER) > np.sum(differences <= _SAME_WATER))
