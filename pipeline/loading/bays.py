"""A bay that has one monitoring series and no map. It is a single cell, in which the loads are mixed."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.origins import Origin
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time
from planktide.inputs.blocks import Blocks
from planktide.inputs.parameters import Parameters
from planktide.inputs.reference import Record
from planktide.inputs.runs import GriddedZones, Provenance
from planktide.inputs.waters import Bay
from planktide.loading.calibrations import baseline_to_be_observed, calibrated_inputs
from planktide.loading.parameters import tabulate
from planktide.loading.reference import outliers
from planktide.loading.reference.period import PeriodRule, ReferencePeriod, reference_period, unobserved_warnings
from planktide.loading.timeline import Timeline
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.result.calibration import RECORD, Calibration
from planktide.result.variables import STEP
from planktide.scenario.loading import forcing_rasters_of, is_table, layers_of
from planktide.scenario.options import Scenario, flag_name
from planktide.scenario.values import origin_of

if TYPE_CHECKING:  # the readers are slow to import
    from planktide.loading.years import LoadedWater

_FOR_A_MAP = (
    *("currents", "diffusivity", "zones", "bbox", "region"),
    *("coarsen", "source_reach", "depth", "flags", "composite"),
)
_CHLOROPHYLL = r"chl(?!ori|ore\b)|[ck]h?lorof|cphl"
_ANY_VALUE = r"((the|monthly|annual|mean|average|median|result|measured?|observed|value|conc\w*|obs\w*|y|0)[ _.]*)+"
_SAME_WATER = 0.1  # of ln chlorophyll, by which two series of it differ in a typical month


class Samples(NamedTuple):
    """Of chlorophyll, in mg m-3. All are above zero."""

    origin: Origin
    times: list[Time]
    values: np.ndarray
    notes: list[str]
    warnings: list[str]

    def at(self, kept: np.ndarray) -> "Samples":
        return self._replace(times=[self.times[position] for position in kept], values=self.values[kept])


def is_bay(scenario: Scenario) -> bool:
    """Whether its chlorophyll is the series of one site, or the calibration of one."""
    if scenario.calibration and not scenario.input:
        return scenario.calibration.is_of_a_bay
    return len(scenario.input) == 1 and is_table(scenario.input[0])


def read_samples(scenario: Scenario) -> Samples:
    from planktide.grids.readers.options import ReadOptions
    from planktide.grids.readers.tables.series import read_series  # the readers are slow to import
    from planktide.grids.readers.tables.table import TableOptions

    _refuse_a_map(scenario)
    origin, picks = origin_of(scenario.input[0])
    choices = ":".join(filter(None, [scenario.variable, picks, scenario.units and f"unit={scenario.units}"]))
    day_order = ReadOptions(dates=scenario.dates).day_order
    series = read_series(origin, choices, CHLOROPHYLL.name, CHLOROPHYLL.unit, day_order, of_samples=True)
    is_named = re.search(_CHLOROPHYLL, f"{series.column} {series.unit} {series.measured}", re.IGNORECASE)
    says_nothing = re.fullmatch(_ANY_VALUE, series.column, re.IGNORECASE) and not series.measured
    if not (is_named or says_nothing or TableOptions.of(choices).column):
        raise RunError(
            f"{origin.name} has {series.measured or series.column}, which is not named as chlorophyll. Give a series "
            f"of that or, if this is one, say so with --variable '{series.column}'."
        )
    if not series.is_converted and series.unit:
        raise RunError(
            f"{series.column} in {origin.name} is in '{series.unit}', which is no concentration of chlorophyll. Name "
            "another column as FILE:COLUMN, or state its unit with --units."
        )
    if series.times[0].month is None:
        raise RunError(f"{origin.name} has no dates. Give it a column of them, with a row for each sample or month.")
    notes = [f"Chlorophyll is the column {series.column} of {origin.name}.", *series.notes]
    warnings = list(series.warnings)
    if not series.unit:
        warnings.append(f"{origin.name} states no unit for {series.column}, which is taken as mg m-3.")
    return _chosen(Samples(origin, series.times, series.values, notes, warnings), scenario)


def _recorded_samples(calibration: Calibration) -> Samples | None:
    """The monthly means that a bay's calibration keeps."""
    if RECORD not in calibration.values or not calibration.description:
        return None
    values, first = calibration.values[RECORD].astype(float), calibration.description["period"]["first"]
    times: list[Time] = list(dates.months_from(int(first[:4]), int(first[5:]), len(values)))
    return Samples(calibration.origin, times, values, [], [])


def _chosen(samples: Samples, scenario: Scenario) -> Samples:
    """Those of --time that are above zero, less any outliers that are to be dropped."""
    name, warnings = samples.origin.name, list(samples.warnings)
    if scenario.time:
        samples = samples.at(np.array(dates.pick(samples.times, scenario.time)))
    tally, samples = Tally.of(samples.values), samples.at(np.flatnonzero(samples.values > 0))
    if not len(samples.values):
        raise RunError(f"{name} has no chlorophyll above zero at these dates. Give another series.")
    warnings += filter(None, [tally.doubt()])
    if count := tally.not_positive:
        text = f"{count:,} [value|values] of {{table}} [is|are] at or below zero, and [counts as a gap|count as gaps]."
        warnings.append(agreeing(count, text, table=name))
    if scenario.outliers == "drop" and (is_far := outliers.outlying_samples(samples.values)).any():
        warnings.append(f"{name} has {_outliers_in(samples, is_far)}, which counts as a gap.")
        samples = samples.at(np.flatnonzero(~is_far))
    return samples._replace(warnings=warnings)


def _outliers_in(samples: Samples, is_far: np.ndarray) -> str:
    far, others = samples.at(np.flatnonzero(is_far)), samples.values[~is_far]
    return (
        f"chlorophyll of {far.values.max():g} at {dates.describe_times(far.times)}, where the median is "
        f"{np.median(others):.3g} and no other value is above {others.max():.3g}"
    )


def load_bay(scenario: Scenario, timeline: Timeline, provenance: Provenance, is_for_a_fit: bool) -> "LoadedWater":
    from planktide.loading.sources import read_sources  # the readers are slow to import
    from planktide.loading.years import LoadedWater, PeriodicYear

    given, calibration = timeline.parameters, scenario.calibration
    model, numbers = given.model, dict(given.numbers)
    if layers_of(scenario) or forcing_rasters_of(scenario):
        raise RunError("A bay with one series is a single cell, so it takes no raster. Give numbers, or tables.")
    if calibration and not calibration.is_of_a_bay:
        raise RunError("The calibration is of a map, and the chlorophyll is one site's series. Give two of one kind.")
    _refuse_a_map(scenario)

    recorded = calibration and _recorded_samples(calibration)
    samples = read_samples(scenario) if scenario.input else recorded and _chosen(recorded, scenario)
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
            _refuse_outliers(samples, period)
        record, means = _monthly_means(samples, period)
        provenance.add(files=[samples.origin], notes=samples.notes, warnings=samples.warnings)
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
    bay = Bay(timeline.parameters, arrays, (), {}, Blocks((), ()), sources=(sources,))
    is_other = bool(scenario.input and samples and recorded and _differ(samples, recorded))
    return LoadedWater(bay, GriddedZones(), timeline, year, record, mismatch, is_other)


def _refuse_a_map(scenario: Scenario) -> None:
    for key in _FOR_A_MAP:
        if getattr(scenario, key) not in (None, (), []):
            raise RunError(
                f"{flag_name(key)} is for a map, and this chlorophyll is one site's series. Drop the option."
            )


def _refuse_outliers(samples: Samples, period: ReferencePeriod) -> None:
    if (is_far := outliers.outlying_samples(samples.values))[period.used].any():
        raise outliers.refusal(samples.origin.name, _outliers_in(samples, is_far))


def _monthly_means(samples: Samples, period: ReferencePeriod) -> tuple[Record, np.ndarray]:
    """Those of each year, and of each calendar month. A month with many samples counts as much as any other."""
    months = [[float(samples.values[month].mean()) if month else None for month in year] for year in period.positions]
    values = np.array(months, float)
    counts, of_all = np.count_nonzero(values > 0, axis=0), samples.values[period.used or slice(None)].mean()
    means = np.where(counts, np.nansum(values, axis=0) / np.maximum(counts, 1), of_all)
    return Record(period.years if period.has_whole_years else (), months), means


def _differ(samples: Samples, recorded: Samples) -> bool:
    """Whether the months that both have show them to be of different waters."""
    known = {
        (time.year, time.month): value
        for time, value in zip(recorded.times, recorded.values, strict=True)
        if isinstance(time, Date)
    }
    period = reference_period(samples.times, PeriodRule(is_named=True))
    by_year = zip(period.years, _monthly_means(samples, period)[0].months, strict=False)
    pairs = [(own, known.get((year, month))) for year, months in by_year for month, own in enumerate(months, 1)]
    differences = abs(np.diff(np.log(np.array(pairs, float).reshape(-1, 2))))
    return bool(np.mean(differences > _SAME_WATER) > np.mean(differences <= _SAME_WATER)) if pairs else False
