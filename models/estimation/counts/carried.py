"""What a run must take from a fit, so that it goes on with the very dynamics that were fitted."""

import numpy as np

from planktide.models.declaration.inputs import changing_inputs, evaluate, plain_defaults
from planktide.models.declaration.tracing import TIME, names_in, symbol
from planktide.models.estimation.counts.paths import History
from planktide.models.estimation.counts.sensitivities import in_stated_inputs


def _stated(history: History) -> set[str]:
    return {*history.free, *history.numbers, *history.held}


def _read_by_the_dynamics(history: History) -> list[str]:
    """The parameters that they read, themselves or through a default that follows them, in their declared order."""
    model, stated = history.model, _stated(history)
    names = set(names_in(*model.declared_dynamics, *model.references.values())) - set(model.states)
    for name, formula in reversed(model.derived.items()):
        if name in names and name not in stated:
            names |= names_in(formula) - set(model.states)
    if "dt" in model.inputs and not model.continuous:  # a step's rates are for that length of time
        names.add("dt")
    return [name for name in model.inputs if name in names]


def _following_the_start(history: History) -> list[str]:
    """Defaults such as a capacity of twice the starting population. In a run they would follow its later start."""
    model, stated = history.model, _stated(history)
    following = [name for name in _read_by_the_dynamics(history) if name in model.derived and name not in stated]
    return [name for name in following if names_in(model.derived[name]) & set(model.states)]


def assumed_numbers(history: History) -> dict[str, float]:
    """Those that the dynamics read, and that were not fitted."""
    numbers = plain_defaults(history.model) | dict(history.numbers)
    others = {*history.free, *history.held}
    return {name: numbers[name] for name in _read_by_the_dynamics(history) if name in numbers and name not in others}


def changing_means(history: History, end: float) -> dict[str, float | None]:
    """The mean of each forcing up to the `end`. A default that follows both a forcing and the start has none."""
    means: dict[str, float | None] = {}
    for name in _read_by_the_dynamics(history):
        if held := history.held.get(name):
            means[name] = float(np.diff(held.times.clip(max=end), append=end) @ held.values / end)
    changing = changing_inputs(history.model, history.held, _stated(history))
    return means | dict.fromkeys(name for name in _following_the_start(history) if name in changing)


def plan_inputs(history: History, sets: np.ndarray, last_states: np.ndarray) -> dict[str, np.ndarray]:
    """The inputs of a run from the last count, for each column of `sets` of the unknowns and of its `last_states`."""
    model = history.model
    unknowns = dict(zip(history.free, sets, strict=True))
    at_first = {name: held.values[0] for name, held in history.held.items()} | {TIME: 0.0}
    values = plain_defaults(model) | dict(history.numbers) | at_first | unknowns
    formulas = in_stated_inputs(model, _stated(history))
    changing = changing_inputs(model, history.held, _stated(history))
    pinned = {
        name: np.broadcast_to(evaluate(formulas[symbol(name)], values), sets.shape[1])
        for name in _following_the_start(history)
        if name not in changing
    }
    return unknowns | pinned | dict(zip(model.states, last_states.clip(0), strict=True))
