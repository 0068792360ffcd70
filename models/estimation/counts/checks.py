"""Diagnostics of a fit: a forecast of its last counts from the rest, and the pattern of its residuals."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtri, stdtr

from planktide.models.estimation import LEVEL
from planktide.models.estimation.counts.paths import Paths
from planktide.models.estimation.counts.search import best_fits, fine_enough
from planktide.models.estimation.counts.squares import Counts, Squares

HELD_OUT = 0.25  # of the times
_LEAST_TO_TEST = 4  # held-out times
# One forecast's errors run on from time to time, so a t-test alone finds skill in a tenth of random walks. With this
# ratio of errors as well, it does in a twentieth.
_CLEARLY = 0.6
_UNEQUAL = 3  # a ratio of two states' residuals that is worth a warning


class Forecast(NamedTuple):
    """Each error is a root mean square over the held-out counts, on the noise's scale."""

    first: int  # the position of the first held-out time
    states_at: Callable[[np.ndarray], np.ndarray]  # from times, as fitted to the earlier ones
    error: float
    persistence: float  # each state's last earlier count
    mean: float  # of its earlier counts
    has_skill: bool


Forecaster = Callable[[Squares, Counts], Callable[[np.ndarray], np.ndarray] | None]


def by_least_squares(squares: Squares, earlier: Counts) -> Callable[[np.ndarray], np.ndarray] | None:
    multistart = best_fits(replace(squares, counts=earlier, fineness=1))
    if not multistart.minima:
        return None
    coordinates = multistart.minima[0].coordinates
    values = squares.unknowns.values(coordinates)
    fineness = fine_enough(squares, coordinates)[0].fineness
    return lambda times: Paths(squares.history, times, fineness).states_at(values[:, None])[..., 0]


def forecast(squares: Squares, forecaster: Forecaster = by_least_squares) -> Forecast | None:
    """From a fit of its own, which never sees the held-out counts. There is none if too few others are left.

    The `forecaster` fits the earlier counts, and gives a function from times to the states then.
    """
    counts = squares.counts
    first = len(counts.times) - max(round(HELD_OUT * len(counts.times)), 1)
    earlier = counts.before(first)
    scored = (counts.when >= first) & np.isin(counts.states, earlier.states)
    if first < 2 or not scored.any() or (~earlier.are_limits).sum() <= len(squares.unknowns.guess):
        return None
    if not (states_at := forecaster(squares, earlier)):
        return None
    predicted = states_at(counts.times)[counts.when, counts.states]

    plain = np.zeros((2, counts.states.max() + 1))
    for state in set(earlier.states.tolist()):
        own = earlier.states == state
        levels = (earlier.detected if counts.in_logarithms else earlier.values)[own]
        latest = earlier.when[own] == earlier.when[own].max()
        plain[:, state] = [_mean(part, counts.in_logarithms) for part in (levels[latest], levels)]
    misses = counts.residuals(np.array([predicted, *plain[:, counts.states]]))[:, scored]
    _, groups = np.unique(counts.when[scored], return_inverse=True)
    by_time = np.array([np.bincount(groups, abs(own)) / np.bincount(groups) for own in misses])
    error, persistence, mean = np.sqrt((misses**2).mean(axis=1)).tolist()
    has_skill = error < _CLEARLY * min(persistence, mean) and all(
        _is_above_zero(other - by_time[0]) for other in by_time[1:]
    )
    return Forecast(first, states_at, error, persistence, mean, has_skill)


def _mean(levels: np.ndarray, in_logarithms: bool) -> float:
    return float(np.exp(np.log(levels).mean()) if in_logarithms else levels.mean())


def _is_above_zero(gains: np.ndarray) -> bool:
    """By a one-sided t-test."""
    if len(gains) < _LEAST_TO_TEST:
        return False
    with np.errstate(all="ignore"):
        return bool(stdtr(len(gains) - 1, -gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains))) <= LEVEL)


def _lag_one(series: list[np.ndarray]) -> float:
    total = sum(float(own @ own) for own in series)
    return sum(float(own[1:] @ own[:-1]) for own in series) / total if total else 0.0


def _by_state(counts: Counts, residuals: np.ndarray) -> dict[int, np.ndarray]:
    """In the order of their times, without the zeros that are only limits."""
    order = np.argsort(counts.when, kind="stable")
    order = order[~counts.are_limits[order]]
    return {state: residuals[order[counts.states[order] == state]] for state in np.unique(counts.states[order])}


def correlation_of(counts: Counts, residuals: np.ndarray) -> tuple[float, bool]:
    """That of each residual with its state's next, and whether it is beyond chance.

    Fitting takes correlation out of the residuals, so this test errs on the side of silence.
    """
    series = list(_by_state(counts, residuals).values())
    memory, pairs = _lag_one(series), sum(len(own) - 1 for own in series)
    return memory, bool(memory > max(ndtri(1 - LEVEL) / np.sqrt(max(pairs, 1)), 0.15))


def unequal_noise(counts: Counts, residuals: np.ndarray) -> tuple[int, int, float] | None:
    """The noisiest and the quietest state and the ratio of their residuals, if one variance cannot serve both."""
    series = {state: own for state, own in _by_state(counts, residuals).items() if len(own) > 3 and own.any()}
    if len(series) < 2:
        return None
    quiet, *_, noisy = sorted(series, key=lambda state: (series[state] ** 2).mean())
    ratio = (series[noisy] ** 2).mean() / (series[quiet] ** 2).mean()
    is_unequal = ratio > _UNEQUAL**2 and fdtrc(len(series[noisy]) - 1, len(series[quiet]) - 1, ratio) < 0.01
    return (int(noisy), int(quiet), float(np.sqrt(ratio))) if is_unequal else None


def share_explained(counts: Counts, residuals: np.ndarray) -> float | None:
    """Of the counts' variance about each state's own mean."""
    total = sum(float(own.var() * len(own)) for own in _by_state(counts, counts.targets).values())
    return 1 - float(residuals @ residuals) / total if total else None
