"""Find the best fit from a poor guess by multistart, on sub-steps that are fine enough to trust.

Each round draws many starts around the guess, and tries them all side by side. SciPy then takes the most promising to
their minima. On the way, a path is at first pulled back to every count, then less so, and at last not at all.
"""

from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from planktide.models.compiler.corners import has_corners
from planktide.models.estimation.counts.squares import Minimum, Squares
from planktide.models.solvers.search import ODE_TOLERANCE

PULLS = (1.0, 0.3, 0.0)
STARTS = 512  # in each round
_TAKEN = [0, 2, 8]  # the ranks of those that go on, for each pull. The very best are often alike
_SPREADS = np.log([2.0, 4.0, 10.0, 30.0])  # standard deviations of a start's logarithm about the guess's
_MOST_ROUNDS = 8
_CONFIRMATIONS = 6  # starts that must end at the best fit, for the search to stop early
_SAME = 1e-4  # share by which two sums of squares differ at one minimum
_KEPT = 8
_REACH = 30.0  # times its guess
_ROUGH = 0.01  # the search is made again on finer sub-steps if those change its best sum of squares by this share
_FINEST = 64  # times the usual sub-steps, in a search
_MOST_SUBSTEPS, _MOST_SUBSTEPS_AT_CORNERS = 2**17, 2**20


class Multistart(NamedTuple):
    """The local minima that a search from many starts has reached."""

    squares: Squares  # on the sub-steps that the best fit needs
    minima: list[Minimum]  # the best first. None takes a population below zero
    starts: int  # that were taken to a minimum
    confirmations: int  # of those, how many ended at the best
    is_accurate: bool
    impossible: float  # the least sum of squares among the fits that go below zero, or cannot be integrated

    def with_better(self, better: Minimum) -> "Multistart | None":
        """With a minimum that was come upon later, unless that has run off for next to no gain."""
        squares, best, better = self.squares, self.minima[0], polish(self.squares, better.coordinates)
        has_run_off = _is_far(squares, better) & ~_is_far(squares, best)
        if has_run_off.any() and better.squares > best.squares - _variance(squares, best):
            return None
        multistart = _polished(self._replace(minima=[better, *self.minima]), squares)
        return multistart if multistart.is_accurate and multistart.minima[0].squares < self.minima[0].squares else None


def best_fits(squares: Squares) -> Multistart:
    multistart = _search(_fine_enough_for_the_guess(squares), [])
    while multistart.minima:
        multistart = _tamed(multistart)
        squares, best = multistart.squares, multistart.minima[0]
        fine = fine_enough(squares, best.coordinates)[0]
        error = abs(fine.of_many(best.coordinates[None])[0] - best.squares)
        is_close_enough = error <= _ROUGH * best.squares + 1e6 * squares.rounding
        can_refine = 8 * squares.fineness <= min(fine.fineness, _FINEST)
        if is_close_enough or not can_refine:
            return _polished(multistart, squares)
        multistart = _search(squares.finer(8), multistart.minima)
    return multistart


def _fine_enough_for_the_guess(squares: Squares) -> Squares:
    """Where the guess itself needs finer sub-steps, so may the fit."""
    guess = squares.unknowns.guess[:, None]
    tried = [
        squares.finer(2**power) for power in range(_FINEST.bit_length() + 1 if squares.history.model.continuous else 0)
    ]
    for coarse, fine in pairwise(tried):
        with np.errstate(all="ignore"):
            states = coarse.paths.states_at(guess)
            if (abs(states - fine.paths.states_at(guess)) <= 0.1 * abs(states).max(axis=0)).all():
                return coarse
    return squares


def _is_far(squares: Squares, end: Minimum) -> np.ndarray:
    return abs(squares.unknowns.values(end.coordinates)) > _REACH * squares.unknowns.size


def _variance(squares: Squares, end: Minimum) -> float:
    return end.squares / max(len(squares.counts) - len(end.coordinates), 1)


def _tamed(multistart: Multistart) -> Multistart:
    """A fit within reach of the guess, in place of one that has run off for next to no gain.

    Counts often say of a rate only that it is fast. The sum of squares then falls ever more slowly as the rate grows,
    and the search ends at an absurd value that no integrator can follow.
    """
    squares, best = multistart.squares, multistart.minima[0]
    unknowns = squares.unknowns
    is_far = _is_far(squares, best)
    if not is_far.any() or np.isfinite(unknowns.reach).any():
        return multistart
    fine = fine_enough(squares, best.coordinates)[0]
    variance = _variance(squares, best)
    with np.errstate(all="ignore"):
        jacobian = squares.linearised(best.coordinates)[1]
        spreads = np.sqrt(
            variance * np.diag(np.linalg.inv(jacobian.T @ jacobian + 1e-12 * variance * np.eye(len(is_far))))
        )
    if fine.fineness <= 8 * squares.fineness and (spreads[is_far] < 0.5).all():
        return multistart
    as_good = fine.of_many(best.coordinates[None])[0] + variance

    def within(is_held: np.ndarray) -> Multistart | None:
        own = _search(
            replace(squares, unknowns=replace(unknowns, reach=np.where(is_held, _REACH, np.inf))), multistart.minima
        )
        return own if own.minima and own.minima[0].squares <= as_good else None

    if tame := within(np.ones(len(is_far), bool)):
        return tame
    # Some are truly far from their guesses.
    is_needed = np.array(
        [far and not within(alone) for far, alone in zip(is_far, np.eye(len(is_far), dtype=bool), strict=True)]
    )
    only_some_are_needed = is_needed.any() and (is_far & ~is_needed).any()
    return (within(~is_needed) if only_some_are_needed else None) or multistart


def _polished(multistart: Multistart, squares: Squares) -> Multistart:
    """On the sub-steps that the best fit needs. A minimum that finer ones would move is the integrator's own."""
    minima = [end for end in multistart.minima if end.squares <= 10 * multistart.minima[0].squares]
    first = squares
    while True:
        ends = sorted((polish(squares, end.coordinates) for end in minima), key=lambda end: end.squares)
        minima = [end for end in ends if is_possible(squares, end.coordinates)] or minima
        fine, is_accurate = fine_enough(squares, minima[0].coordinates)
        if not is_accurate and minima[1:]:
            multistart = multistart._replace(impossible=min(multistart.impossible, minima[0].squares))
            minima, squares = minima[1:], first
        elif not is_accurate or fine.fineness == squares.fineness:
            squares = fine
            break
        else:
            squares = fine
    if squares.history.model.continuous:
        again = squares.finer().of_many(np.array([end.coordinates for end in minima]))
        minima = minima[:1] + [
            end for end, own in zip(minima[1:], again[1:], strict=True) if abs(own - end.squares) <= _SAME * own
        ]
    return multistart._replace(squares=squares, minima=minima, is_accurate=is_accurate)


def polish(squares: Squares, start: np.ndarray) -> Minimum:
    """To the last digits. An unknown that does as well on a bound as beside it is put there."""
    best = squares.minimum(start, 1e-14, 400)
    for place in range(len(start)):
        for end, bound in zip(squares.unknowns.ends, (squares.unknowns.low, squares.unknowns.high), strict=True):
            if np.isfinite(bound[place]) and 0 < abs(best.coordinates[place] - end[place]) < 1e-3:
                moved = np.where(is_moved := np.arange(len(start)) == place, end, best.coordinates)
                other = squares.minimum(moved, 1e-14, 100, held=is_moved)
                best = other if other.squares <= best.squares * (1 + 1e-10) + squares.rounding else best
    is_at_an_end = (best.coordinates == squares.unknowns.ends).any(axis=0)
    if is_at_an_end.any():  # whose corner has slowed the others
        best = min(best, squares.minimum(best.coordinates, 1e-14, 100, held=is_at_an_end), key=lambda end: end.squares)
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


def _search(squares: Squares, earlier: list[Minimum]) -> Multistart:
    """Its minima are not yet polished, and their integration is not yet checked."""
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
            ends += [_descend(squares, starts[place], first) for place in ranked[_TAKEN]]
        ends.sort(key=lambda end: end.squares)
        best = next((end for end in ends if is_possible(squares, end.coordinates)), None)
        if best and sum(_are_alike(squares, best, end) for end in ends) >= _CONFIRMATIONS:
            break

    verdicts = [is_possible(squares, end.coordinates) for end in ends]
    possible = list(compress(ends, verdicts))
    impossible = min((end.squares for end, verdict in zip(ends, verdicts, strict=True) if not verdict), default=np.inf)
    distinct: list[Minimum] = []
    for end in possible:  # mirror images have one sum of squares, but so have all the points of a flat valley
        gaps = [abs(end.coordinates - kept.coordinates).max() for kept in distinct if _are_alike(squares, kept, end)]
        if len(gaps) < 3 and min(gaps, default=1) > 0.5:
            distinct.append(end)
    confirmations = sum(_are_alike(squares, possible[0], end) for end in possible)
    return Multistart(squares, distinct[:_KEPT], len(ends), confirmations, False, impossible)


def _starts(squares: Squares, centre: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Coordinates, from a row of numbers between 0 and 1 for each start."""
    unknowns, rows = squares.unknowns, np.arange(len(shares))[:, None]
    size = np.where(abs(centre) > unknowns.scale, abs(centre), unknowns.size).clip(max=1e4 * unknowns.size)
    sign = np.where((centre < 0) | (unknowns.high <= 0), -1.0, 1.0)
    chance = np.random.default_rng(0).random(shares.shape)
    sign = np.where((chance < np.where(centre == 0, 0.5, 0.25)) & ~unknowns.has_one_sign, -sign, sign)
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
