"""What a fit is asked: the counts, the unknowns with their bounds and guesses, and all that is taken as known."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from planktide.errors import RunError
from planktide.estimation.counts.timing import Timing, timing_of
from planktide.grids.readers.counts import CountTable, read_counts
from planktide.grids.readers.options import ReadOptions
from planktide.grids.readers.tables.table import Choices
from planktide.inputs.forcing import read_sequences
from planktide.inputs.job import Job
from planktide.models.declaration.inputs import check_may_change, check_names, plain_defaults, resolve
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import names_in
from planktide.models.errors import suggest
from planktide.models.estimation.counts.paths import Held, History
from planktide.models.estimation.counts.squares import Counts, Squares, Unknowns
from planktide.models.solvers.problem import MAX_STEPS, Problem
from planktide.scenario.loading import forcing_rasters_of, layers_of, model_of, numbers_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import split_layer

NOISES = ("lognormal", "normal")
MOST_UNKNOWNS = 40

Bounds = tuple[float, float]


@dataclass(frozen=True)
class Request:
    """The `scenario` has the model, and what is set, forced or was done in the past, which is its plan."""

    scenario: Scenario
    counts: str | pd.DataFrame  # a file's name may be followed by choices
    free: Mapping[str, Bounds]
    noise: str
    renamed: Mapping[str, str] = field(default_factory=dict)  # the column of each name that has another
    by_step: Mapping[str, np.ndarray] = field(default_factory=dict)  # forcings that are given as arrays


@dataclass(frozen=True)
class Question:
    squares: Squares
    timing: Timing
    places: np.ndarray  # of the counts' times among the table's
    controls: dict[str, str]  # what is taken of each one's past, in words
    files: tuple[Path, ...]
    notes: list[str]
    warnings: list[str]


def question_of(request: Request) -> Question:
    scenario, model = request.scenario, model_of(request.scenario)
    _check_request(request, model)
    numbers = numbers_of(scenario)
    guesses = {name: numbers.pop(name) for name in request.free if name in numbers}
    values = resolve(model, numbers | guesses)
    step = float(values.get("dt", 1.0))

    table, files = _read(request, model)
    notes, warnings = table.table.notes, table.table.warnings
    timing = timing_of(table, model, step)
    counts, places = _counts(table, timing, model, request)
    steps = math.ceil(counts.times[-1] / step - 1e-9)
    held = {
        name: _held_by_row(table, timing, name, model, step, places[-1])
        for name in table.columns
        if name not in model.states
    }
    given = {*request.free, *numbers, *scenario.plan, *scenario.forcing, *request.by_step}
    if twice := [name for name in held if name in given]:
        raise RunError(f"{twice[0]} is a column of the counts, and is also given apart from them. Keep one.")
    if steps > MAX_STEPS and (not model.continuous or model.reads_time or (held and model.references)):
        raise RunError(
            f"The counts span {steps:,} steps of the model, and the most is {MAX_STEPS:,}. Check their unit of time"
            + (", or set a longer dt." if model.continuous else ".")
        )

    past = {name: level for name, level in scenario.plan.items() if isinstance(level, float)}
    by_step = dict(request.by_step)
    if len(past) < len(scenario.plan) or scenario.forcing:
        job = Job(
            Problem(model, steps), numbers, {}, varying=frozenset({*scenario.forcing, *held} - set(model.controls))
        )
        for name, sequence in read_sequences(job, scenario, [timing.dates[0] if timing.dates else None]).items():
            by_step[name], files = sequence.values[:, 0], (*files, *sequence.files)
            notes += [f"{name}: {note}" for note in sequence.notes]
            warnings += sequence.warnings
    held |= {name: _held_by_step(name, own, step, steps) for name, own in by_step.items()}
    _check_known(model, numbers, past, held)

    at_bounds, controls = _past_controls(model, {*request.free, *numbers}, past, held, values, warnings)
    history = History(model, tuple(request.free), step, numbers | past, held, at_bounds)
    unknowns = _unknowns(request, model, counts, guesses, values, notes)
    for position, state in enumerate(model.states):
        if state not in given and state not in model.derived and position in counts.states:
            warnings.append(
                f"{state} is not free, so it starts at the model's default of {float(values[state]):g}. Its first "
                f"count is {counts.values[counts.states == position][0]:g}. To fit its start, add it to those that are "
                "free."
            )
    return Question(Squares(history, counts, unknowns), timing, places, controls, files, notes, warnings)


def _check_request(request: Request, model: Model) -> None:
    scenario = request.scenario
    if model.source:
        raise RunError(
            f"The model '{model.name}' is fed by sources on a sea, which a table of counts does not describe. To fit "
            "it to chlorophyll, use `planktide calibrate --loads`."
        )
    if request.noise not in NOISES:
        raise RunError(f"noise cannot be {request.noise!r}. {suggest(str(request.noise), NOISES)}")
    if rasters := [*layers_of(scenario), *forcing_rasters_of(scenario)]:
        raise RunError(f"Counts are of one place, so {rasters[0]} cannot be a raster. Give a number or a table.")
    if not 0 < len(request.free) <= MOST_UNKNOWNS:
        raise RunError(f"Name from 1 to {MOST_UNKNOWNS} parameters or starting states to fit, as in --free NAME.")
    can_be_free = [name for name in model.inputs if name != "dt"]
    for name in request.free:
        if name in model.controls:
            raise RunError(f"'{name}' is a control, which cannot be fitted. Give its past as a column of the counts.")
        if name not in can_be_free:
            raise RunError(
                f"'{name}' is not a parameter or a state of the model '{model.name}' that can be fitted. "
                + suggest(name, can_be_free)
            )
        if name in (*scenario.forcing, *request.by_step):
            raise RunError(f"{name} is both free and a forcing. Keep one.")
    check_names(model, scenario.set)
    if unused := [name for name in scenario.set if name not in model.inputs]:
        raise RunError(f"A fit has no use for {unused[0]}. Drop it, or give it to the run that plans from the fit.")
    check_may_change(model, [*scenario.forcing, *request.by_step])
    if "dt" in (*scenario.forcing, *request.by_step):
        raise RunError("In a fit, dt has one value. Counts may come at uneven times all the same.")
    for name in scenario.plan:
        if name not in model.controls:
            raise RunError(f"--plan takes a control, and '{name}' is not one. {suggest(name, model.controls)}")


def _read(request: Request, model: Model) -> tuple[CountTable, tuple[Path, ...]]:
    units = {name: rule.unit for name, rule in model.inputs.items() if name != "dt"}
    units |= {name: unit for name, (unit, _) in model.control_labels.items()}
    for name in request.renamed:
        if name not in units:
            raise RunError(
                f"--column takes a state, a control or a parameter, and '{name}' is none. {suggest(name, units)}"
            )
    file, picks = split_layer(request.counts) if isinstance(request.counts, str) else (None, None)
    choices = Choices.of(picks, ReadOptions(dates=request.scenario.dates).day_order)
    source = request.counts if isinstance(request.counts, pd.DataFrame) else Path(str(file))
    table = read_counts(source, choices, units, request.renamed, ", ".join(model.states))
    return table, (Path(file).absolute(),) if file else ()


def _counts(table: CountTable, timing: Timing, model: Model, request: Request) -> tuple[Counts, np.ndarray]:
    """The counts in the order of their times, and the places of those times among the table's."""
    by_state = np.array([table.columns.get(state, np.full(len(table.rows), np.nan)) for state in model.states])
    in_logarithms = request.noise == "lognormal"
    for state, values in zip(model.states, by_state, strict=True):
        if (negative := values < 0).any():
            raise RunError(
                f"{state} is {values[negative][0]:g} in {table.table.where(negative)} of {table.table.name}, and a "
                "count cannot be negative. If that stands for a gap, leave the cell empty."
            )
        if in_logarithms and (zeros := values == 0).any():
            if not (values > 0).any():
                raise RunError(f"Every count of {state} is 0, which lognormal noise cannot fit. Use --noise normal.")
            table.table.warn(
                f"{state} is 0 in {table.table.where(zeros)}, which lognormal noise cannot give. A zero is taken to "
                f"say that the population was below {values[values > 0].min() / 2:g}, half of its least other count. "
                "To take zeros as they stand, use --noise normal."
            )
        if state in table.columns and np.isnan(values).all():
            table.table.warn(f"{state} has no count in any row, so it is a state that was never seen.")

    order = np.argsort(table.rows, kind="stable")
    rows, states = np.nonzero(~np.isnan(by_state[:, order].T))
    places, when = np.unique(table.rows[order][rows], return_inverse=True)
    counts = Counts(timing.elapsed[places], when, states, by_state[states, order[rows]], in_logarithms)
    if not len(counts):
        raise RunError(
            f"{table.table.name} has no count of any state. Name a column for one of {', '.join(model.states)}."
        )
    usable = int((~counts.are_limits).sum())
    if usable <= len(request.free) or len(places) < 2:
        raise RunError(
            f"There are too few counts: {usable}{' above zero' * (usable < len(counts))}, at {len(places)} time(s), "
            f"for {len(request.free)} free value(s). A fit needs more counts than free values, at two times or more. "
            "Give more counts, or free fewer."
        )
    return counts, places


def _held_by_row(table: CountTable, timing: Timing, name: str, model: Model, step: float, last: int) -> Held:
    """A column of a control or a parameter. A row's value holds until the next row, and none may be lacking."""
    by_time = pd.Series(table.columns[name]).groupby(table.rows)
    values, elapsed = by_time.first().to_numpy()[: last + 1], timing.elapsed[: last + 1]
    if (differs := by_time.nunique().to_numpy() > 1).any():
        raise RunError(f"{name} has two values at {timing.labels[int(differs.argmax())]}. Keep one.")
    if np.isnan(values[:-1]).any():
        raise RunError(
            f"{name} has no value at {timing.labels[int(np.isnan(values).argmax())]}. A fit must know it throughout: "
            "fill it in, with 0 if there was none."
        )
    if not model.continuous and (skips := np.diff(elapsed) > 1.5 * step).any():
        raise RunError(
            f"{name} is not known in the step after {timing.labels[int(skips.argmax())]}, which has no row. Give a row "
            "for every step, and leave its counts empty."
        )
    is_control = name in model.controls
    if is_control and np.nan_to_num(by_time.first().to_numpy()[last:]).any():
        table.table.warn(f"{name} from the last count on is not used, since no count shows what it did.")
    table.table.note(
        f"its column {name} is a known {'control' if is_control else 'parameter'}. Each value holds from just after "
        f"its row's count until the next row{', as a rate' * (is_control and model.continuous)}."
    )
    return Held(elapsed, pd.Series(values).ffill().to_numpy())


def _held_by_step(name: str, values: np.ndarray, step: float, steps: int) -> Held:
    if len(values) not in (steps, steps + 1) or not np.isfinite(values).all():
        raise RunError(f"{name} has {len(values)} values, and the counts span {steps} steps. Give a number for each.")
    return Held(np.arange(len(values)) * step, values)


def _check_known(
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


def _past_controls(
    model: Model,
    stated: set[str],
    past: Mapping[str, float],
    held: Mapping[str, Held],
    values: Mapping[str, float | np.ndarray],
    warnings: list[str],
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
                warnings.append(
                    f"{control} is taken to have been 0 during the counts, though the model's default bounds keep it "
                    f"at {idle:g}. If it was not 0, give its past, as in --plan {control}={idle:g}."
                )
    return frozenset(at_bounds), words


def _unknowns(
    request: Request,
    model: Model,
    counts: Counts,
    guesses: Mapping[str, float],
    values: Mapping[str, float | np.ndarray],
    notes: list[str],
) -> Unknowns:
    """The guess is what was set; else a state's first count; else the model's default."""
    rows = []
    for name, (asked_low, asked_high) in request.free.items():
        rule, guess = model.inputs[name], float(values.get(name, plain_defaults(model).get(name, 1.0)))
        if name in guesses:
            notes.append(f"{name} is both free and set, so {guess:g} is only the first guess.")
        elif name in model.states and (own := counts.states == model.states.index(name)).any():
            guess = float(counts.detected[own][0])
        just_above = rule.above + 1e-9 * (abs(guess - rule.above) or 1) if math.isfinite(rule.above) else -math.inf
        low, high = max(asked_low, rule.at_least, just_above), min(asked_high, rule.at_most)
        if not low < high:
            raise RunError(f"{name} must be {rule.allowed}, which leaves nothing of {asked_low:g} to {asked_high:g}.")
        if not low <= guess <= high:
            edge = float(np.clip(guess, low, high))
            guess = math.copysign(math.sqrt(low * high), low) if 0 < low * high < math.inf else (low + high) / 2
            guess = guess if math.isfinite(guess) else 2 * edge
        rows.append((guess, low, high))
    return Unknowns(*np.array(rows).T)
