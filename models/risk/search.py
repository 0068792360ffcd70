"""The search for one cell's best decision, under any chance constraint and budget, and in whole numbers."""

import numpy as np

from planktide.models.risk.decisions import DecisionProblem
from planktide.models.risk.lumps import has_economies_of_scale, in_the_best_steps
from planktide.models.risk.reliable import best_decision
from planktide.models.risk.whole_numbers import in_whole_numbers


def best_from(problem: DecisionProblem, start: np.ndarray, is_an_optimum: bool, own: list[np.ndarray]) -> np.ndarray:
    """It is no worse than any plan of the user's `own`, from which the search starts too."""
    found = [_best_near(problem, start, is_an_optimum), *(_best_near(problem, plan) for plan in own)]
    best, (lower, upper) = min(found, key=problem.standing), problem.bounds
    if not has_economies_of_scale(problem):
        return best
    return in_the_best_steps(
        problem, best, lambda idle: _best_near(problem, np.where(idle, lower, (lower + upper) / 2), held=idle)
    )


def _best_near(
    problem: DecisionProblem, start: np.ndarray, is_an_optimum: bool = False, held: np.ndarray | bool = False
) -> np.ndarray:
    """A `start` that `is_an_optimum` with no budget and no chance constraint needs no search, if it meets them."""
    best, are_whole = start, problem.are_whole
    if not is_an_optimum or any(problem.rank(start)[:2]):
        best, problem = best_decision(problem, start, held)
    if are_whole.any():
        best = in_whole_numbers(problem, best)
    if are_whole.any() and not are_whole.all():
        best = best_decision(problem, best, held=are_whole | held)[0]
    return best
