"""When each count was made, in the model's own unit of time."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.counts import CountTable
from planktide.grids.time import dates
from planktide.grids.time.dates import DAY, Date
from planktide.grids.time.steps import Clock
from planktide.inputs.counts import Timing
from planktide.models.declaration.model import Model

_USUAL_GAPS = {"year": 300, "month": 25, "day": 0}  # the least days between counts, for a model with no calendar
_WHOLE = 1e-6  # of a step
_YEAR = 365.25 * DAY


def timing_of(counts: CountTable, model: Model, step: float, counted_after: bool) -> Timing:
    """A discrete model has states only at whole steps, which are `step` long.

    A count that is `counted_after` its row's controls, and is dated only by its year or month, is of the end of that.
    """
    if counts.numbers is not None:
        timing = _of_numbers(counts, counts.numbers, model, step)
    else:
        timing = _of_dates(counts, counts.dates or [], model)
    if counted_after and timing.dates:
        timing = replace(timing, dates=list(map(_end_of, timing.dates)))
    steps = timing.elapsed / step
    shifts = abs(steps - steps.round())
    if model.continuous or shifts.max() <= _WHOLE:
        return timing
    worst, length = int(shifts.argmax()), f"{step:g} {model.time_unit}"
    is_in_the_models_unit = counts.numbers is not None and counts.unit != "year" and timing.stretch == 1
    would_share_a_step = not np.diff(steps.round()).all()
    if is_in_the_models_unit or would_share_a_step:
        raise RunError(
            f"The model '{model.name}' moves in steps of {length}, and the count at {timing.labels[worst]} is "
            f"{steps[worst]:.4g} steps after the first. Keep one time for each step, or declare the model with ode=."
        )
    counts.table.warn(
        f"each count is moved to the nearest step of {length} from the first. The largest move is that of "
        f"{timing.labels[worst]}, by {shifts[worst]:.2f} of a step."
    )
    return replace(timing, elapsed=steps.round() * step)


def _end_of(date: Date) -> Date:
    if date.span == "year":
        return replace(date, year=date.year + 1)
    return dates.months_from(date.year, date.month, 2)[1] if date.span == "month" else date


def _of_numbers(counts: CountTable, numbers: np.ndarray, model: Model, step: float) -> Timing:
    own = Clock(1, 1.0, counts.unit).seconds
    models = Clock(1, 1.0, model.time_unit).seconds
    factor = step if counts.unit == "step" else own / models if own and models else 1.0
    if factor != 1 or not (own and models):
        unit = f"the model's unit of time, '{model.time_unit}'"
        is_unconverted = counts.unit not in ("", "step", model.time_unit) and not own
        say = counts.table.warn if is_unconverted else counts.table.note
        say(f"1 in its column {counts.heading} is taken as {factor:.6g} in {unit}.")
    clock = Clock(1, 1.0, model.time_unit if models else "year")
    moments = counts.dates if counts.unit == "year" or clock.seconds == _YEAR else None
    labels = [f"{number:.10g}" if moments else f"{counts.heading} {number:.10g}" for number in numbers]
    return Timing((numbers - numbers[0]) * factor, labels, moments, clock, counts.heading, numbers[0], 1 / factor)


def _of_dates(counts: CountTable, moments: list[Date], model: Model) -> Timing:
    clock = Clock(1, 1.0, model.time_unit)
    if not clock.has_calendar:
        gap = np.median(np.diff(Clock(1, 1.0, "day").elapsed(moments))) if len(moments) > 1 else 0
        clock = Clock(1, 1.0, next(unit for unit, days in _USUAL_GAPS.items() if gap >= days))
        counts.table.warn(
            f"it has dates, and the model's unit of time, '{model.time_unit}', is not the calendar's. It is taken to "
            f"be a {clock.unit}. For another, give the time elapsed, or declare the model with a time_unit."
        )
    elapsed = clock.elapsed(moments)
    labels = list(map(dates.label, moments))
    years = (clock.seconds or 0) / _YEAR
    if elapsed[-1] * years < 3:
        return Timing(elapsed, labels, moments, clock, f"{clock.unit.removesuffix('s')}s since {labels[0]}", 0.0, 1.0)
    origin = moments[0].year + Clock(1, 1.0, "year").elapsed([Date(moments[0].year), moments[0]])[1]
    return Timing(elapsed, labels, moments, clock, "year", origin, years)
