"""A bay that has one monitoring series and no map. It is a single cell, in which the loads are mixed."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.grids.readers.options import ReadOptions
from planktide.grids.readers.tables.series import is_series, read_series
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing
from planktide.grids.time import dates
from planktide.grids.time.dates import Time
from planktide.inputs.job import Coupling, Job, Sequenced
from planktide.inputs.planning.baseline import (
    calendar_groups,
    is_the_calibration,
    takes_its_baseline_from_the_input,
    years_among,
)
from planktide.inputs.planning.loads import read_sources, usual_year
from planktide.models.declaration.traits import CHLOROPHYLL
from planktide.result.calibration import BASELINE, calibration_file, is_of_a_bay
from planktide.scenario.loading import forcing_rasters_of, layers_of
from planktide.scenario.options import Scenario, flag_name
from planktide.scenario.values import split_layer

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

    file: Path
    times: list[Time]
    values: np.ndarray
    notes: list[str]
    warnings: list[str]


def is_bay(scenario: Scenario) -> bool:
    """Whether its chlorophyll is the series of one site, or the calibration of one."""
    if scenario.calibration and is_the_calibration(scenario):
        return is_of_a_bay(Path(scenario.calibration))
    if len(scenario.input) != 1:
        return False
    file, picks = split_layer(scenario.input[0])
    return is_series(Path(file), picks)


def read_samples(scenario: Scenario) -> Samples:
    _refuse_a_map(scenario)
    file, picks = split_layer(scenario.input[0])
    choices = [picks, scenario.variable, scenario.units and f"unit={scenario.units}"]
    path, day_order = Path(file), ReadOptions(dates=scenario.dates).day_order
    series = read_series(path, ":".join(filter(None, choices)), CHLOROPHYLL.name, CHLOROPHYLL.unit, day_order)
    if not series.is_converted and series.unit:
        raise RunError(
            f"{series.column} in {path.name} is in '{series.unit}', which is no concentration of chlorophyll. Name "
            "another column as FILE:COLUMN, or state its unit with --units."
        )
    if series.times[0].month is None:
        raise RunError(f"{path.name} has no dates. Give it a column of them, with a row for each sample or month.")
    picked = np.isin(np.arange(len(series.times)), dates.pick(series.times, scenario.time)) if scenario.time else True
    kept, tally = np.flatnonzero((series.values > 0) & picked), Tally.of(np.where(picked, series.values, np.nan))
    if not len(kept):
        raise RunError(f"{path.name} has no {series.column} above zero at these dates. Give another series.")
    notes = [f"Chlorophyll is the column {series.column} of {path.name}.", *series.notes]
    warnings = [*series.warnings, *filter(None, [tally.doubt()])]
    if not series.unit:
        warnings.append(f"{path.name} states no unit for {series.column}, which is taken as mg m-3.")
    if tally.not_positive:
        warnings.append(
            agreeing(
                tally.not_positive,
                f"{tally.not_positive:,} [value|values] of {path.name} [is|are] at or below zero, and "
                "[counts as a gap|count as gaps].",
            )
        )
    return Samples(path, [series.times[position] for position in kept], series.values[kept], notes, warnings)


def with_bay(job: Job, scenario: Scenario) -> Job:
    model = job.problem.model
    if layers_of(scenario) or forcing_rasters_of(scenario):
        raise RunError("A bay with one series is a single cell, so it takes no raster. Give numbers, or tables.")
    if scenario.calibration and not is_of_a_bay(Path(scenario.calibration)):
        raise RunError("The calibration is of a map, and the chlorophyll is one site's series. Give two of one kind.")
    numbers, sequences = dict(job.numbers), _calibrated(job, scenario)
    if is_the_calibration(scenario):
        _refuse_a_map(scenario)
    else:
        samples = read_samples(scenario)
        numbers |= {job.observed: float(samples.values.mean())} if job.observed in model.inputs else {}
        sequences |= _from_samples(job, scenario, samples)
        job = replace(job, observed_years=years_among(samples.times))
    given = {*numbers, *sequences, *scenario.forcing}
    numbers |= {name: default for name, default in model.bay_defaults.items() if name not in given}
    points, history = usual_year(read_sources(job.problem, scenario, on_a_map=False))
    return replace(
        job,
        problem=replace(job.problem, coupled=False),
        numbers=numbers,
        sequences=sequences,
        varying=job.varying - set(numbers) | set(sequences),
        files=(*job.files, *points.files),
        coupling=Coupling(0.0, points=points, history=history),
    )


def _refuse_a_map(scenario: Scenario) -> None:
    for key in _FOR_A_MAP:
        if getattr(scenario, key) not in (None, (), []):
            raise RunError(
                f"{flag_name(key)} is for a map, and this chlorophyll is one site's series. Drop the option."
            )


def _from_samples(job: Job, scenario: Scenario, samples: Samples) -> dict[str, Sequenced]:
    if not takes_its_baseline_from_the_input(job, scenario):
        return {}
    # Months are averaged first, so that one with many samples counts as much as any other.
    keys = [(getattr(time, "year", 0), time.month) for time in samples.times]
    months = sorted(set(keys))
    means = np.array([samples.values[[key == month for key in keys]].mean() for month in months])
    groups, note, warnings = calendar_groups([month for _, month in months], samples.file.name)
    values = np.array([[means[group].mean()] for group in groups])
    return {BASELINE: Sequenced(values, (samples.file,), (*samples.notes, note), (*samples.warnings, *warnings))}


def _calibrated(job: Job, scenario: Scenario) -> dict[str, Sequenced]:
    if not scenario.calibration:
        return {}
    file = calibration_file(Path(scenario.calibration))
    with xr.open_dataset(file, engine="netcdf4") as data:
        fitted = {name: data[name].values.astype(float) for name in job.calibrated}
    return {name: Sequenced(np.resize(values, 13)[:, None], (file,)) for name, values in fitted.items()}
