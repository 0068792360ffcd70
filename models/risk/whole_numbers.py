"""Whole numbers for the controls that are declared so: by rounding, and then by moving one animal at a time."""

import numpy as np

from planktide.models.risk.decisions import DecisionProblem, Rank

_FURTHEST = 8  # steps, by which one is moved
_MOST_MOVES = 500


def in_whole_numbers(problem: DecisionProblem, relaxed: np.ndarray) -> np.ndarray:
    """A decision near the `relaxed` one, that no one more, one fewer or one moved to another step would better."""
    lower, upper = problem.bounds
    rounded = np.unique(np.array(_roundings(problem, relaxed)).clip(lower, upper), axis=0)
    decision = min(rounded, key=problem.rank)
    rank, moves = problem.rank(decision), _moves(problem)
    for _ in range(_MOST_MOVES):
        neighbours = decision + moves
        neighbours = neighbours[((neighbours >= lower) & (neighbours <= upper)).all(axis=1)]
        if not (len(neighbours) and (better := _best_of(problem, neighbours, rank))):
            break
        rank, decision = better
    return decision + 0.0  # which makes -0 a plain zero


def _roundings(problem: DecisionProblem, relaxed: np.ndarray) -> list[np.ndarray]:
    """Each number alone; and each control's running total, so that many small fractions add up to one."""
    found = [np.where(problem.are_whole, way(relaxed.round(6)), relaxed) for way in (np.round, np.floor, np.ceil)]
    for offset in (0.001, 0.25, 0.5, 0.75, 0.999):
        found.append(relaxed.copy())
        for control in np.unique(problem.controls[problem.are_whole]):
            own = problem.controls == control
            found[-1][own] = np.diff(np.floor(relaxed[own].cumsum() + offset), prepend=0)
    return found


def _moves(problem: DecisionProblem) -> np.ndarray:
    (places,) = np.nonzero(problem.are_whole)
    ones, apart = np.eye(len(problem.are_whole))[places], abs(places - places[:, None])
    more, fewer = np.nonzero((apart > 0) & (apart <= _FURTHEST * len(problem.cell.declared)))
    return np.vstack([ones, -ones, ones[more] - ones[fewer]])


def _best_of(problem: DecisionProblem, neighbours: np.ndarray, to_beat: Rank) -> tuple[Rank, np.ndarray] | None:
    """Random paths are dear, so they are followed only for a neighbour that could be the best so far."""
    (breaches, losses), best = problem.breaches_and_losses(neighbours), None
    for place in np.lexsort((losses, breaches)):
        if Rank(breaches[place], 0, losses[place]) >= to_beat:
            break
        if (rank := Rank(breaches[place], problem.shortfall(neighbours[place]), losses[place])) < to_beat:
            to_beat, best = rank, (rank, neighbours[place])
    return best
