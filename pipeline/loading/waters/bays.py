"""A bay that has one monitoring series and no map. It is a single cell, in which the loads are mixed."""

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
from planktide.result.variables import STEP
from planktide.scenario.loading import forcing_rasters_of, is_table, layers_of
from planktide.scenario.options import Scenario, flag_name

if TYPE_CHECKING:  # the readers are slow to import
    from planktide.grids.readers.monitoring.samples import Samples
    from planktide.loading.years import LoadedWater

_FOR_A_MAP = ("currents", "diffusivity", "bbox", "region", "coarsen", "source_reach", "flags", "composite")
_SAME_WATER = 0.1  # of ln chlorophyll, by which two series of it differ in a typical month


def is_bay(scenario: Scenario) -> bool:
    """Whether its chlorophyll is the series of one site, or the calibration of one."""
    if scenario.calibration and not scenario.input:
        return scenario.calibration.is_of_a_bay
    return len(scenario.input) == 1 and is_table(scenario.input[0])


def load_bay(scenario: Scenario, timeline: Timeline, provenance: Provenance, is_for_a_fit: bool) -> "LoadedWater":
    from planktide.loading.sources import read_sources  # the readers are slow to import
    from planktide.loading.waters.samples import chosen, read_monitoring, recorded_samples, refuse_outliers
    from planktide.loading.years import LoadedWater, PeriodicYear

    given, calibration = timeline.parameters, scenario.calibration
    model, numbers = given.model, dict(given.numbers)
    if layers_of(scenario) or forcing_rasters_of(scenario):
        raise RunError("A bay with one series is a single cell, so it takes no raster. Give numbers, or tables.")
    if calibration and not calibration.is_of_a_bay:
        raise RunError("The calibration is of a map, and the chlorophyll is one site's series. Give two of one kind.")
    refuse_a_map(scenario)

    recorded = calibration and recorded_samples(calibration)
    samples = read_monitoring(scenario, provenance) if scenario.input else None
    if calibration and recorded and not samples:
        response = calibration.description and calibration.description.get("response")
        name = response["zones"][0]["zone"] if response and response["zones"] else ""
        samples = chosen(calibration.origin, name, recorded, scenario, provenance)
    table = read_sources(model, timeline.steps, scenario, on_a_map=False, with_flow=is_for_a_fit)
    if not (year := PeriodicYear.of(scenario, model, table, provenance, is_for_a_fit)):
        raise RunError("A bay needs its loads. Give --sources or --loads.")

    by_month, period, record = {}, None, None
    if calibration:
        fitted = calibrated_inputs(scenario, model).items()
        by_month = {name: np.resize(calibration.values[estimand].astype(float), 13) for name, estimand in fitted}
    if samples:
        period = reference_period(samples.times, year.rule)
        if not (is_for_a_fit or scenario.outliers):
            refuse_outliers(samples, year.rule)
        record, means = monthly_means(samples.months.values, period)
        if given.observed in model.inputs:
            numbers[given.observed] = float(means.mean())
        if baseline := baseline_to_be_observed(scenario, model):
            by_month[baseline] = np.resize(means, 13)
            provenance.add(warnings=unobserved_warnings(period, samples.origin.name))
    numbers = {name: value for name, value in model.bay_defaults.items() if name not in given.varying} | numbers

    varying = given.varying - set(numbers) | set(by_month)
    timeline = replace(timeline, parameters=Parameters(replace(given.problem, coupled=False), numbers, varying))
    sources, mismatch = year.sources(period, bool(samples), provenance)
    arrays = {name: xr.Variable(STEP, values) for name, values in by_month.items()}
    arrays |= tabulate(scenario, timeline, provenance)[0]
    bay = Bay(
        timeline.parameters,
        arrays,
        (),
        {},
        Blocks((), ()),
        sources=(sources,),
        name=(samples and samples.name) or Bay.name,
    )
    is_other = bool(scenario.input and samples and recorded and _differ(samples.months, recorded))
    return LoadedWater(bay, GriddedZones(), timeline, year, record, mismatch, is_other)


def refuse_a_map(scenario: Scenario) -> None:
    for key in _FOR_A_MAP:
        if getattr(scenario, key) not in (None, (), []):
            raise RunError(
                f"{flag_name(key)} is for a map, and this chlorophyll is a table of samples. Drop the option."
            )


def monthly_means(levels: np.ndarray, period: ReferencePeriod) -> tuple[Record, np.ndarray]:
    """Those of each year, and of each calendar month."""
    months = [[float(levels[month].mean()) if month else None for month in year] for year in period.positions]
    values = np.array(months, float)
    counts, of_all = np.count_nonzero(values > 0, axis=0), levels[period.used or slice(None)].mean()
    means = np.where(counts, np.nansum(values, axis=0) / np.maximum(counts, 1), of_all)
    return Record(period.years if period.has_whole_years else (), months), means


def _differ(samples: "Samples", recorded: "Samples") -> bool:
    """Whether the months that both have show them to be of different waters."""
    known = {
        (time.year, time.month): value
        for time, value in zip(recorded.times, recorded.values, strict=True)
        if isinstance(time, Date)
    }
    period = reference_period(list(samples.times), PeriodRule(is_named=True))
    by_year = zip(period.years, monthly_means(samples.values, period)[0].months, strict=False)
    pairs = [(own, known.get((year, month))) for year, months in by_year for month, own in enumerate(months, 1)]
    differences = abs(np.diff(np.log(np.array(pairs, float).reshape(-1, 2))))
    return bool(np.mean(differences > _SAME_WATER) > np.mean(differences <= _SAME_WATER)) if pairs else False
