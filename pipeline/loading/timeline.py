"""A run's steps in time, and the forcings and plans in tables that are matched to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planktide.errors import RunError
from planktide.grids.errors import GridError
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Index, Time
from planktide.grids.time.steps import Bridge, Clock, as_dated, positions_by_step, unstated_period
from planktide.inputs.parameters import Parameters, unit_to_give
from planktide.inputs.runs import Provenance
from planktide.models.declaration.tracing import names_in
from planktide.scenario.loading import tables_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import Reference, origin_of

Groups = list[list[list[int]]]  # for each step and each start, the positions of the times to average

JANUARY = Index.of_month(0, 1)  # where a periodic year starts


@dataclass(frozen=True)
class Timeline:
    parameters: Parameters
    starts: tuple[Time | None, ...] = (None,)  # of each map; None where only a forcing itself can say
    follows_counts: bool = False  # it starts at a count: the first in a fit, and the last in a run from one
    count_date: Date | None = None  # if that has one

    @property
    def steps(self) -> int:
        return self.parameters.problem.steps

    def clock(self, times: Sequence[Time]) -> Clock:
        """That by which these `times` are matched to the steps."""
        model = self.parameters.model
        length = self.parameters.uniform.get("dt") if "dt" in model.inputs else 1.0
        if length is None and times[0].month is not None:
            raise RunError("Dates cannot be matched to steps whose length varies. Set dt to one number.")
        return Clock(self.steps, float(length or 1.0), model.time_unit, to_the_day=self.count_date is not None)

    def match(self, name: str, source: str, times: Sequence[Time], are_samples: bool = False) -> Groups:
        """The `times` of a `source` whose mean is the value of the input `name`."""
        model, clock = self.parameters.model, self.clock(times)
        is_read_at_the_end = name in names_in(model.terminal, *model.references.values(), *model.derived.values())
        try:
            by_start = [
                positions_by_step(times, start, clock, is_read_at_the_end, are_samples) for start in self.starts
            ]
        except GridError as error:
            raise RunError(f"Cannot use {source} for {name}: {error}") from error
        return [list(groups) for groups in zip(*by_start, strict=True)]

    def describe(self, times: Sequence[Time], groups: Groups) -> tuple[str, list[str]]:
        """A note on which times were used, and any warning."""
        first = dates.label(times[groups[0][0][0]])
        last = dates.label(times[groups[-1][0][-1]])
        of_which = " for the first start" if len(groups[0]) > 1 else ""
        note = f"It changes over the steps, from {first} to {last}{of_which}."
        if (most := max(len(group) for step in groups for group in step)) > 1:
            note += f" Each step has the mean of up to {most} of its values."
        if times[0].month is None:
            return note, []
        clock = self.clock(times)
        if days := unstated_period(times, clock):
            return note, [
                f"Its dates are {days:.0f} days apart, and each is taken as the first day of its period. If they are "
                "the middles or ends of means, give their time bounds, or date each by its first day."
            ]
        if clock.has_calendar:
            return note, []
        return note, [
            f"The model's unit of time, '{clock.unit}', is not the calendar's, so each step takes the next date."
        ]


def read_sequences(scenario: Scenario, timeline: Timeline, provenance: Provenance) -> dict[str, np.ndarray]:
    """The forcings and plans that are lists, or columns of tables. Each is along (steps, starts)."""
    sequences = {}
    for name, plan in scenario.plan.items():
        if not isinstance(plan, list):
            continue
        if len(plan) != timeline.steps:
            raise RunError(
                f"The plan lists {len(plan)} values of {name}, but the run has {timeline.steps} steps. Give one for "
                "each step, or one number for all."
            )
        sequences[name] = np.array(plan)[:, None]
    for name, table in tables_of(scenario).items():
        sequences[name] = _from_table(name, table, scenario, timeline, provenance)
    return sequences


def _from_table(
    name: str, table: Reference, scenario: Scenario, timeline: Timeline, provenance: Provenance
) -> np.ndarray:
    from planktide.grids.readers.tables.series import read_series  # the readers are slow to import

    (origin, picks), model = origin_of(table), timeline.parameters.model
    is_plan = name in model.controls
    series = read_series(origin, picks, name, unit_to_give(model, name), scenario.day_order)
    if series.elapsed is not None and (series.elapsed[0] > 1 or (np.diff(series.elapsed) != 1).any()):
        raise RunError(
            f"Cannot read {origin}: its column of steps or times does not count from 0 or 1 in ones. Give a row for "
            "every step, or give dates."
        )
    is_dated, gaps = series.times[0].month is not None, np.isnan(series.values)
    # A plan, or a list of steps, has no gaps. One that ends in empty cells, as trajectories.csv does, ends before them.
    may_have_gaps = is_dated and not is_plan and timeline.clock(series.times).has_calendar
    kept = np.flatnonzero(~gaps) if may_have_gaps else np.arange(len(np.trim_zeros(~gaps, "b")))
    times, values = [series.times[position] for position in kept], series.values[kept]
    if timeline.count_date and may_have_gaps:
        times = as_dated(times)
    groups = timeline.match(name, origin.name, times, are_samples=True)
    if is_plan:  # a control has no value at the end
        groups = groups[: timeline.steps]
    for position in sorted({position for step in groups for group in step for position in group}):
        if np.isnan(values[position]):
            raise RunError(f"Line {series.lines[position]} of {origin} has no {series.column}. Fill it in.")

    note, warnings = timeline.describe(times, groups)
    if not picks and series.column != name and series.column in (*model.inputs, *model.controls):
        warnings.append(f"Its column {series.column} is named for another input, but is used for {name}.")
    if timeline.follows_counts and is_dated and not timeline.count_date:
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
            raise RunError(f"{origin} has too little of {series.column} for step {bridged[0]}. Fill it in.")
        warnings.append(
            f"It covers less than half of the steps {', '.join(map(str, bridged))}. One with no value at all takes the "
            "mean of those before and after it."
        )
    if not is_dated and len(kept) > timeline.steps + 1:
        warnings.append(f"It has {len(kept)} rows, of which the first {len(groups)} are used. --steps can use more.")

    notes = [f"From the column {series.column} of {origin.name}. {note}", *series.notes]
    provenance.add(
        files=[origin],
        notes=[f"{name}: {note}" for note in notes],
        warnings=[*series.warnings, *(f"{origin.name}: {warning}" for warning in warnings)],
    )
    if is_dated:
        provenance.description["follows_calendar"] = True
    return np.array([[values[group].mean() for group in step] for step in groups])
