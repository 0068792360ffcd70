"""The inputs of a run that change over the steps: forcings from rasters and tables, and plans."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from planktide.errors import RunError
from planktide.grids.errors import GridError
from planktide.grids.time import dates
from planktide.grids.time.dates import Time
from planktide.grids.time.steps import Bridge, Clock, as_dated, positions_by_step, unstated_period
from planktide.inputs.job import Job, Sequenced
from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.tracing import names_in
from planktide.scenario.loading import tables_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer

Starts = Sequence[Time | None]  # of each map; None where only the forcing itself can say


def match_steps(
    job: Job, name: str, source: str, times: Sequence[Time], starts: Starts, are_samples: bool = False
) -> list[list[list[int]]]:
    """For each step and each start, the positions of the `times` whose mean is the value of the input `name`."""
    model = job.problem.model
    at_the_end = names_in(model.terminal, *model.references.values(), *model.derived.values())
    try:
        by_start = [
            positions_by_step(times, start, clock_of(job, times), name in at_the_end, are_samples) for start in starts
        ]
    except GridError as error:
        raise RunError(f"Cannot use {source} for {name}: {error}") from error
    return [list(groups) for groups in zip(*by_start, strict=True)]


def describe_matching(job: Job, times: Sequence[Time], groups: list[list[list[int]]]) -> tuple[str, list[str]]:
    """A note on which times were used, and any warning."""
    first, last = (dates.label(times[groups[step][0][end]]) for step, end in ((0, 0), (-1, -1)))
    note = f"It changes over the steps, from {first} to {last}{' for the first start' if len(groups[0]) > 1 else ''}."
    if (most := max(len(group) for step in groups for group in step)) > 1:
        note += f" Each step has the mean of up to {most} of its values."
    if times[0].month is None:
        return note, []
    clock = clock_of(job, times)
    if days := unstated_period(times, clock):
        return note, [
            f"Its dates are {days:.0f} days apart, and each is taken as the first day of its period. If they are the "
            "middles or ends of means, give their time bounds, or date each by its first day."
        ]
    if clock.has_calendar:
        return note, []
    unit = job.problem.model.time_unit
    return note, [f"The model's unit of time, '{unit}', is not the calendar's, so each step takes the next date."]


def clock_of(job: Job, times: Sequence[Time]) -> Clock:
    model = job.problem.model
    length = resolve(model, job.input_numbers, unknown=job.varying).get("dt", None if "dt" in model.inputs else 1.0)
    if length is None and times[0].month is not None:
        raise RunError("Dates cannot be matched to steps whose length varies. Set dt to one number.")
    return Clock(job.problem.steps, float(length or 1.0), model.time_unit, to_the_day=job.first_date is not None)


def read_sequences(job: Job, scenario: Scenario, starts: Starts) -> dict[str, Sequenced]:
    """The forcings and plans that are the same in every cell: lists, and columns of tables."""
    sequences = {name: _listed(job, name, plan) for name, plan in scenario.plan.items() if isinstance(plan, list)}
    return sequences | {
        name: _from_table(job, scenario, name, file, starts) for name, file in tables_of(scenario).items()
    }


def _listed(job: Job, name: str, plan: list[float]) -> Sequenced:
    if len(plan) != job.problem.steps:
        raise RunError(
            f"The plan lists {len(plan)} values of {name}, but the run has {job.problem.steps} steps. Give one for "
            "each step, or one number for all."
        )
    return Sequenced(np.array(plan)[:, None])


def _from_table(job: Job, scenario: Scenario, name: str, reference: str, starts: Starts) -> Sequenced:
    from planktide.grids.readers.options import ReadOptions
    from planktide.grids.readers.tables.series import read_series  # pandas and the readers are slow to import

    file, picks = split_layer(reference)
    path, is_plan = Path(file), name in job.problem.model.controls
    series = read_series(path, picks, name, job.unit_of(name), ReadOptions(dates=scenario.dates).day_order)
    if series.elapsed is not None and (series.elapsed[0] > 1 or (np.diff(series.elapsed) != 1).any()):
        raise RunError(
            f"Cannot read {path}: its column of steps or times does not count from 0 or 1 in ones. Give a row for "
            "every step, or give dates."
        )
    is_dated, gaps = series.times[0].month is not None, np.isnan(series.values)
    # A plan, or a list of steps, has no gaps. One that ends in empty cells, as trajectories.csv does, ends before them.
    may_have_gaps = is_dated and not is_plan and clock_of(job, series.times).has_calendar
    kept = np.flatnonzero(~gaps) if may_have_gaps else np.arange(len(np.trim_zeros(~gaps, "b")))
    times, values = [series.times[position] for position in kept], series.values[kept]
    if job.first_date and may_have_gaps:
        times = as_dated(times)
    groups = match_steps(job, name, path.name, times, starts, are_samples=True)[
        : job.problem.steps if is_plan else None
    ]
    for position in sorted({position for step in groups for group in step for position in group}):
        if np.isnan(values[position]):
            raise RunError(f"Line {series.lines[position]} of {path} has no {series.column}. Fill it in.")

    note, warnings = describe_matching(job, times, groups)
    model = job.problem.model
    if not picks and series.column != name and series.column in (*model.inputs, *model.controls):
        warnings.append(f"Its column {series.column} is named for another input, but is used for {name}.")
    if job.follows_counts and is_dated and not job.first_date:
        warnings.append(
            f"It has dates, and the counts have none, so it is taken from its first row, {dates.label(times[0])}. To "
            "match them, give the counts dates or a column called year."
        )
    if may_have_gaps and gaps.any():
        first = series.lines[int(gaps.argmax())]
        warnings.append(
            f"{series.column} has no value at {gaps.sum():,} of its {len(gaps):,} dates, first in line {first}. A step "
            "takes the mean of the values that it has."
        )
    if bridged := [step for step, by_start in enumerate(groups) if any(isinstance(own, Bridge) for own in by_start)]:
        if is_plan:
            raise RunError(f"{path} has too little of {series.column} for step {bridged[0]}. Fill it in.")
        warnings.append(
            f"It covers less than half of the steps {', '.join(map(str, bridged))}. One with no value at all takes the "
            "mean of those before and after it."
        )
    if not is_dated and len(kept) > job.problem.steps + 1:
        warnings.append(f"It has {len(kept)} rows, of which the first {len(groups)} are used. --steps can use more.")
    return Sequenced(
        np.array([[values[group].mean() for group in step] for step in groups]),
        files=(path,),
        notes=(f"From the column {series.column} of {path.name}. {note}", *series.notes),
        warnings=(*series.warnings, *(f"{path.name}: {warning}" for warning in warnings)),
        is_dated=is_dated,
    )
