"""The controls and forcings of the period of some counts: from their own table, from others, or by default."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from planktide.errors import RunError
from planktide.grids.readers.counts import CountTable, doubt_about_unit
from planktide.grids.readers.tables.series import Series, read_series
from planktide.grids.time.dates import Date, label
from planktide.grids.time.steps import as_dated, is_climatology
from planktide.inputs.counts import Timing
from planktide.inputs.parameters import unit_to_give
from planktide.inputs.runs import Provenance
from planktide.loading.timeline import Timeline, read_sequences
from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import names_in
from planktide.models.estimation.counts.paths import Held
from planktide.scenario.options import Scenario
from planktide.scenario.values import Reference, origin_of


def held_apart(
    scenario: Scenario, timeline: Timeline, timing: Timing, step: float, steps: int, provenance: Provenance
) -> dict[str, Held]:
    """What is given apart from the counts is read as a run's is, but a dated control is placed by its very dates."""
    held, model = {}, timeline.parameters.model
    for name, reference in scenario.plan.items():
        if not isinstance(reference, Reference):
            continue
        origin, picks = origin_of(reference)
        series = read_series(origin, picks, name, unit_to_give(model, name), scenario.day_order)
        if not series.is_converted:
            provenance.add(warnings=doubt_about_unit(f"{name} in {origin.name}", series.unit))
        if timing.dates and not is_climatology(series.times) and isinstance(series.times[0], Date):
            held[name] = _held_by_date(series, origin.name, model, timing, timing.dates, step, steps)
            provenance.add(files=[origin], notes=series.notes, warnings=series.warnings)
    by_step = replace(scenario, plan={name: plan for name, plan in scenario.plan.items() if name not in held})
    for name, values in read_sequences(by_step, timeline, provenance).items():
        held[name] = held_by_step(name, values[:, 0], step, steps)
    return held


def _held_by_date(
    series: Series, file: str, model: Model, timing: Timing, count_dates: list[Date], step: float, steps: int
) -> Held:
    """In an ODE, a row is a rate from its date on. Otherwise it is what was done in the step that holds its date.

    A row of a whole year or month is that of the step that begins in it.
    """
    moments = [time for time in as_dated(series.times) if isinstance(time, Date)]
    are_periods = moments[0].span in ("year", "month") and not model.continuous
    origin = count_dates[0].start_of(moments[0].span) if are_periods else count_dates[0]
    elapsed = timing.clock.elapsed([origin, *moments])[1:]
    if model.continuous:
        used = (np.append(elapsed[1:], np.inf) > 1e-9) & (elapsed < timing.elapsed[-1])
        if elapsed[0] > 1e-9 or np.isnan(series.values[used]).any():
            raise RunError(
                f"{file} must give {series.column} from {timing.labels[0]} on, with no gap. Write 0 for none."
            )
        return Held(elapsed[used].clip(0), series.values[used])

    # A step begins at its count, which may have been moved to it.
    counted = timing.clock.elapsed(count_dates)
    edges = np.arange(steps + 1) * step
    edges = edges if are_periods else np.interp(edges, timing.elapsed, counted)
    own_step = np.searchsorted(edges, elapsed + 1e-9, "right") - 1
    used = (own_step >= 0) & (own_step < steps) & ~np.isnan(series.values)
    rows = np.bincount(own_step[used], minlength=steps)
    if (rows > 1).any():
        first, second = np.flatnonzero(used & (own_step == (rows > 1).argmax()))[:2]
        raise RunError(
            f"{file} has {series.column} for both {label(moments[first])} and {label(moments[second])}, which lie in "
            "one step of the model. Give one row for each step, with its total."
        )
    if not rows.all():
        raise RunError(
            f"{file} has no {series.column} for step {rows.argmin()}, counted from 0 at {timing.labels[0]}. Give a row "
            "for every step, with 0 if there was none."
        )
    return Held(np.arange(steps) * step, series.values[used])


def held_by_row(
    table: CountTable, timing: Timing, name: str, model: Model, step: float, last: int, counted_after: bool
) -> Held:
    """A column of a control or a parameter, of which none may be lacking.

    A row's value holds until the next row or, if it was `counted_after`, since the one before.
    """
    by_time = pd.Series(table.columns[name]).groupby(table.rows)
    from_each_time = by_time.first().shift(-counted_after).to_numpy()
    values, elapsed = from_each_time[: last + 1], timing.elapsed[: last + 1]
    if (differs := by_time.nunique().to_numpy() > 1).any():
        raise RunError(f"{name} has two values at {timing.labels[int(differs.argmax())]}. Keep one.")
    if np.isnan(values[:-1]).any():
        raise RunError(
            f"{name} has no value at {timing.labels[np.isnan(values).argmax() + counted_after]}. A fit must know it "
            "throughout: fill it in, with 0 if there was none."
        )
    if not model.continuous and (skips := np.diff(elapsed) > 1.5 * step).any():
        raise RunError(
            f"{name} is not known in the step after {timing.labels[int(skips.argmax())]}, which has no row. Give a row "
            "for every step, and leave its counts empty."
        )
    is_control = name in model.controls
    if is_control and np.nan_to_num(from_each_time[last:]).any():
        otherwise = "" if counted_after else " If each count was made after its row's releases, pass --counted-after."
        table.table.warn(f"{name} after the last count is not used, since no count shows what it did.{otherwise}")
    period = "from just after its row's count until the next row"
    if counted_after:
        period = "from the row before until its row's count"
    if is_control and model.continuous:
        period += ", as a rate"
    kind = "control" if is_control else "parameter"
    table.table.note(f"its column {name} is a known {kind}. Each value holds {period}.")
    return Held(elapsed, pd.Series(values).ffill().to_numpy())


def held_by_step(name: str, values: np.ndarray, step: float, steps: int) -> Held:
    if len(values) not in (steps, steps + 1) or not np.isfinite(values).all():
        raise RunError(f"{name} has {len(values)} values, and the counts span {steps} steps. Give a number for each.")
    return Held(np.arange(len(values)) * step, values)


def check_known(
    model: Model, numbers: Mapping[str, float], past: Mapping[str, float], held: Mapping[str, Held]
) -> None:
    """A past control may have been beyond today's bounds, but not beyond what those could be set to."""
    known = {name: np.array([level]) for name, level in past.items()} | {name: own.values for name, own in held.items()}
    for name, values in known.items():
        if name not in model.controls:
            resolve(model, {**numbers, name: values})
            continue
        rule = model.inputs[f"{name}_min"]
        if (outside := (values < rule.at_least) | (values > rule.at_most)).any():
            raise RunError(
                f"The past {name} reaches {values[outside][0]:g}, but must be {rule.allowed}. Check its unit."
            )


def past_controls(
    model: Model,
    stated: set[str],
    past: Mapping[str, float],
    held: Mapping[str, Held],
    values: Mapping[str, float | np.ndarray],
    provenance: Provenance,
) -> tuple[frozenset[str], dict[str, str]]:
    """A control whose past is not given was zero, unless the user has set or freed a bound that keeps it from zero."""
    at_bounds, words = set(), {}
    for control in model.controls:
        bounds = f"{control}_min", f"{control}_max"
        followed = names_in(*(model.derived[bound] for bound in bounds if bound in model.derived))
        idle = float(max(values[bounds[0]], min(0, values[bounds[1]])))
        if control in held or control in past:
            words[control] = "as given, changing over time" if control in held else f"{past[control]:g} throughout"
        elif idle and (setting := sorted({*bounds, *followed} & {*stated, *held})):
            at_bounds.add(control)
            words[control] = f"as near to 0 as {' and '.join(setting)} allowed"
        else:
            words[control] = "0 throughout"
            if idle:
                provenance.warn(
                    f"{control} is taken to have been 0 during the counts, though the model's default bounds keep it "
                    f"at {idle:g}. If it was not 0, give its past, as in --plan {control}={idle:g}."
                )
    return frozenset(at_bounds), words
