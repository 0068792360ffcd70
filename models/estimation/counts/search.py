"""Find the best fit from a poor guess, on sub-steps that are fine enough to trust.

Each round draws many starts around the guess, and tries them all side by side. SciPy then takes the most promising to
their minima. On the way, a path is at first pulled back to every count, then less so, and at last not at all.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from planktide.models.compiler.corners import has_corners
from planktide.models.estimation.counts.squares import Minimum, Squares
from planktide.models.solvers.search import ODE_TOLERANCE

PULLS = (1.0, 0.3, 0.0)
STARTS = 512  # in each round
_TAKEN = 3  # of those, for each pull
_SPREADS = np.log([2.0, 4.0, 10.0, 30.0])  # standard deviations of a start's logarithm about the guess's
_MOST_ROUNDS = 8
_CONFIRMATIONS = 6  # starts that must end at the best fit, for the search to stop early
_SAME = 1e-4  # share by which two sums of squares differ at one minimum
_KEPT = 6
_MOST_SUBSTEPS, _MOST_SUBSTEPS_AT_CORNERS = 2**17, 2**20


class Found(NamedTuple):
    squares: Squares  # on the sub-steps that the best fit needs
    minima: list[Minimum]  # the best first. None takes a population below zero
    starts: int  # that were taken to a minimum
    confirmations: int  # of those, how many ended at the best
    is_accurate: bool
    impossible: float  # the least sum of squares among the fits that take a population below zero

    def with_better(self, better: Minimum) -> "Found":
        squares, is_accurate = fine_enough(self.squares, better.coordinates)
        if squares.fineness > self.squares.fineness:
            better = polish(squares, better.coordinates)
        return self._replace(squares=squares, minima=[better, *self.minima], is_accurate=is_accurate)


def best_fits(squares: Squares) -> Found:
    """The search is made again on finer sub-steps if those change its best sum of squares by over a hundredth."""
    earlier: list[Minimum] = []
    while True:
        ends = _search(squares, earlier)
        possible = [end for end in ends if is_possible(squares, end.coordinates)]
        impossible = min((end.squares for end in ends if not any(end is other for other in possible)), default=np.inf)
        if not possible:
            return Found(squares, [], len(ends), 0, False, impossible)
        best = possible[0]
        fine, is_accurate = fine_enough(squares, best.coordinates)
        error = abs(fine.of_many(best.coordinates[None])[0] - best.squares)
        if error <= 0.01 * best.squares + 1e6 * squares.rounding or 8 * squares.fineness > min(fine.fineness, 64):
            break
        squares, earlier = squares.finer(8), possible[:_KEPT]

    confirmations = sum(_are_alike(squares, best, end) for end in possible)
    distinct = [
        end for place, end in enumerate(possible) if not place or not _are_alike(squares, possible[place - 1], end)
    ]
    while True:
        polished = [polish(fine, end.coordinates) for end in distinct[:_KEPT] if end.squares < 10 * best.squares]
        polished = [end for end in polished if is_possible(fine, end.coordinates)] or [best]
        distinct = sorted(polished, key=lambda end: end.squares)
        finer, is_accurate = fine_enough(fine, distinct[0].coordinates)
        if finer.fineness == fine.fineness:
            return Found(fine, distinct, len(ends), confirmations, is_accurate, impossible)
        fine = finer


def polish(squares: Squares, start: np.ndarray) -> Minimum:
    """To the last digits. An unknown that does as well on a bound as beside it is put there."""
    best = squares.minimum(start, 1e-14, 400)
    for place in range(len(start)):
        for end, bound in zip(squares.unknowns.ends, (squares.unknowns.low, squares.unknowns.high), strict=True):
            if np.isfinite(bound[place]) and 0 < abs(best.coordinates[place] - end[place]) < 1e-3:
                moved = np.where(is_moved := np.arange(len(start)) == place, end, best.coordinates)
                other = squares.minimum(moved, 1e-14, 100, held=is_moved)
                best = other if other.squares <= best.squares * (1 + 1e-10) + squares.rounding else best
    return best


def is_possible(squares: Squares, coordinates: np.ndarray) -> bool:
    """Whether every population stays finite and at or above zero, as in a run."""
    with np.errstate(all="ignore"):
        table = squares.paths.with_gradients(squares.unknowns.values(coordinates), squares.paths.unbroken)
        states = table[:, 0].reshape(-1, 2, squares.paths.states)[:, 0]
        return bool(np.isfinite(states).all() and (states >= -1e-12 * abs(states).max(axis=0)).all())


def fine_enough(squares: Squares, coordinates: np.ndarray) -> tuple[Squares, bool]:
    """Double an ODE's sub-steps until doubling them again changes no state. Also gives whether that was reached."""
    model, values = squares.history.model, squares.unknowns.values(coordinates)[:, None]
    if not model.continuous:
        return squares, True
    most = _MOST_SUBSTEPS_AT_CORNERS if has_corners(model) else _MOST_SUBSTEPS
    coarse = squares.paths.states_at(values)
    while squares.paths.substeps.sum() <= most:
        finer = squares.finer()
        fine = finer.paths.states_at(values)
        with np.errstate(all="ignore"):
            if (abs(coarse - fine) <= ODE_TOLERANCE * (abs(fine) + 1e-6 * abs(fine).max(axis=0))).all():
                return squares, True
        squares, coarse = finer, fine
    return squares, False


def _search(squares: Squares, earlier: list[Minimum]) -> list[Minimum]:
    """Where each start ended, the best first."""
    unknowns = squares.unknowns
    sequence = qmc.Sobol(len(unknowns.guess), rng=0)
    guess = unknowns.coordinates(unknowns.guess)
    ends = [_descend(squares, guess, first) for first in (0, len(PULLS) - 1)]
    ends += [_descend(squares, end.coordinates, len(PULLS) - 1) for end in earlier]
    for round_ in range(_MOST_ROUNDS):
        # Every other round looks around the best fit so far, in case the guess is far off.
        centre = unknowns.values(ends[0].coordinates) if round_ % 2 else unknowns.guess
        starts = _starts(squares, centre, sequence.random(STARTS))
        for first, pull in enumerate(PULLS):
            ranked = np.argsort(squares.of_many(starts, pull))
            ends += [_descend(squares, starts[place], first) for place in ranked[[0, 2, 8][:_TAKEN]]]
        ends.sort(key=lambda end: end.squares)
        best = next((end for end in ends if is_possible(squares, end.coordinates)), None)
        if best and sum(_are_alike(squares, best, end) for end in ends) >= _CONFIRMATIONS:
            break
    return ends


def _starts(squares: Squares, centre: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Coordinates, from a row of numbers between 0 and 1 for each start."""
    unknowns, rows = squares.unknowns, np.arange(len(shares))[:, None]
    size = np.where(abs(centre) > unknowns.scale, abs(centre), unknowns.size).clip(max=1e4 * unknowns.size)
    sign = np.where((centre < 0) | (unknowns.high <= 0), -1.0, 1.0)
    chance = np.random.default_rng(0).random(shares.shape)
    sign = np.where((chance < np.where(centre == 0, 0.5, 0.1)) & ~unknowns.has_one_sign, -sign, sign)
    values = sign * size * np.exp(ndtri(shares.clip(1e-4, 1 - 1e-4)) * _SPREADS[rows % len(_SPREADS)])
    with np.errstate(invalid="ignore"):
        anywhere = unknowns.low + shares * (unknowns.high - unknowns.low)
    is_outside = (values < unknowns.low) | (values > unknowns.high)
    values = np.where(np.isfinite(anywhere) & (is_outside | (rows % 5 == 0)), anywhere, values)

    history, counts = squares.history, squares.counts
    for state in set(counts.states[counts.when == 0].tolist()):  # a start that was counted needs no search
        if (name := history.model.states[state]) in history.free:
            values[:, history.free.index(name)] = counts.detected[(counts.when == 0) & (counts.states == state)][0]
    return unknowns.inside(unknowns.coordinates(values))


def _descend(squares: Squares, start: np.ndarray, first: int) -> Minimum:
    for pull in PULLS[first:-1]:
        start = squares.minimum(start, 1e-3, 30, pull).coordinates
    return squares.minimum(start, 1e-7, 150)


def _are_alike(squares: Squares, one: Minimum, other: Minimum) -> bool:
    return abs(other.squares - one.squares) <= _SAME * one.squares + squares.rounding
