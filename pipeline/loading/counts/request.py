"""What a fit is asked: the counts, the unknowns with their bounds and guesses, and all that is taken as known."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.counts import CountTable, from_the_first_count, read_counts
from planktide.grids.readers.tables.table import TableOptions
from planktide.inputs.counts import FitInputs, Timing
from planktide.inputs.parameters import Parameters
from planktide.inputs.runs import Provenance
from planktide.loading.counts.past import check_known, held_apart, held_by_row, held_by_step, past_controls
from planktide.loading.counts.timing import timing_of
from planktide.loading.parameters import check_is_a_plan
from planktide.loading.timeline import Timeline
from planktide.models.declaration.inputs import check_may_change, check_names, plain_defaults, resolve
from planktide.models.declaration.model import Model
from planktide.models.errors import suggest
from planktide.models.estimation.counts.paths import History
from planktide.models.estimation.counts.squares import Counts, Squares, Unknowns
from planktide.models.solvers.problem import MAX_STEPS, Problem
from planktide.scenario.loading import declaration_of, forcing_rasters_of, layers_of, model_of, numbers_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import Reference, origin_of

NOISES = ("lognormal", "normal")
MOST_UNKNOWNS = 40

Bounds = tuple[float, float]


@dataclass(frozen=True)
class FitRequest:
    """The `scenario` has the model, and what is set, forced or was done in the past, which is its plan."""

    scenario: Scenario
    counts: Reference
    free: Mapping[str, Bounds]
    noise: str
    renamed: Mapping[str, str] = field(default_factory=dict)  # the column of each name that has another
    by_step: Mapping[str, np.ndarray] = field(default_factory=dict)  # forcings that are given as arrays
    counted_after: bool = False  # each row's count was made after that row's controls


def load_fit(request: FitRequest) -> FitInputs:
    scenario, model = request.scenario, model_of(request.scenario)
    _check_request(request, model)
    numbers = numbers_of(scenario)
    guesses = {name: numbers.pop(name) for name in request.free if name in numbers}
    values = resolve(model, numbers | guesses)
    step = float(values.get("dt", 1.0))

    table, provenance = _read(request, model), Provenance()
    if not (request.by_step or any(isinstance(plan, list) for plan in scenario.plan.values())):
        table = from_the_first_count(table, model.states, model.controls, bool(set(numbers) & set(model.states)))
    timing = timing_of(table, model, step, request.counted_after)
    counts, places = _counts(table, timing, model, request)
    steps = math.ceil(counts.times[-1] / step - 1e-9)
    held = {
        name: held_by_row(table, timing, name, model, step, places[-1], request.counted_after)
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
    provenance.add(files=[origin_of(request.counts)[0]], notes=table.table.notes, warnings=table.table.warnings)
    changing = frozenset({*scenario.forcing, *held} - set(model.controls))
    parameters = Parameters(Problem(model, min(steps, MAX_STEPS)), numbers, changing)
    first_date = timing.dates[0] if timing.dates else None
    timeline = Timeline(parameters, (first_date,), follows_counts=True, count_date=first_date)
    held |= {name: held_by_step(name, values, step, steps) for name, values in request.by_step.items()}
    held |= held_apart(scenario, timeline, timing, step, steps, provenance)
    check_known(model, numbers, past, held)

    at_bounds, controls = past_controls(model, {*request.free, *numbers}, past, held, values, provenance)
    history = History(model, tuple(request.free), step, numbers | past, held, at_bounds)
    unknowns = _unknowns(request, model, counts, guesses, values, provenance)
    for position, state in enumerate(model.states):
        is_counted_first = ((counts.when == 0) & (counts.states == position)).any()
        is_known = state in given or state in model.derived or (is_counted_first and scenario.process_noise != 0)
        if not is_known and position in counts.states:
            provenance.warn(
                f"{state} is not free, so it starts at the model's default of {float(values[state]):g}. Its first "
                f"count is {counts.values[counts.states == position][0]:g}. To fit its start, add it to those that are "
                "free."
            )
    squares = Squares(history, counts, unknowns)
    return FitInputs(
        squares=squares,
        timing=timing,
        places=places,
        noise=request.noise,
        process_noise=scenario.process_noise,
        counted_after=request.counted_after,
        controls=controls,
        declaration=declaration_of(scenario, model),
        provenance=provenance,
    )


def _check_request(request: FitRequest, model: Model) -> None:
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
    check_is_a_plan(scenario, model)


def _read(request: FitRequest, model: Model) -> CountTable:
    units = {name: rule.unit for name, rule in model.inputs.items() if name != "dt"}
    units |= {name: unit for name, (unit, _) in model.control_labels.items()}
    for name in request.renamed:
        if name not in units:
            raise RunError(
                f"--column takes a state, a control or a parameter, and '{name}' is none. {suggest(name, units)}"
            )
    origin, picks = origin_of(request.counts)
    choices = TableOptions.of(picks, request.scenario.day_order)
    return read_counts(origin, choices, units, request.renamed, model.states, model.controls)


def _counts(table: CountTable, timing: Timing, model: Model, request: FitRequest) -> tuple[Counts, np.ndarray]:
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
        which = " above zero" if usable < len(counts) else ""
        raise RunError(
            f"There are too few counts: {usable}{which}, at {len(places)} time(s), "
            f"for {len(request.free)} free value(s). A fit needs more counts than free values, at two times or more. "
            "Give more counts, or free fewer."
        )
    return counts, places


def _unknowns(
    request: FitRequest,
    model: Model,
    counts: Counts,
    guesses: Mapping[str, float],
    values: Mapping[str, float | np.ndarray],
    provenance: Provenance,
) -> Unknowns:
    """The guess is what was set; else a state's first count; else the model's default."""
    rows = []
    for name, (asked_low, asked_high) in request.free.items():
        rule, guess = model.inputs[name], float(values.get(name, plain_defaults(model).get(name, 1.0)))
        if name in guesses:
            provenance.add(notes=[f"{name} is both free and set, so {guess:g} is only the first guess."])
        elif name in model.states and (own := counts.states == model.states.index(name)).any():
            guess = float(counts.detected[own][0])
        just_above = rule.above
        if math.isfinite(rule.above):
            just_above += 1e-13 * max(abs(guess), abs(rule.above), 1e-9)
        low = max(asked_low, rule.at_least, just_above)
        high = min(asked_high, rule.at_most)
        if not low < high:
            raise RunError(f"{name} must be {rule.allowed}, which leaves nothing of {asked_low:g} to {asked_high:g}.")
        if not low <= guess <= high:
            edge = float(np.clip(guess, low, high))
            guess = math.copysign(math.sqrt(low * high), low) if 0 < low * high < math.inf else (low + high) / 2
            guess = guess if math.isfinite(guess) else 2 * edge
        rows.append((guess, low, high))
    return Unknowns(*np.array(rows).T)
