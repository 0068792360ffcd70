"""Costs with economies of scale, such as a fixed cost for each year with a release.

Gradients cannot see what is saved by leaving a step out, so the steps in which to act are searched for.
"""

from collections.abc import Callable, Iterator

import numpy as np

from planktide.models.risk.decisions import DecisionProblem

_MOST_TRIALS = 120


def has_economies_of_scale(problem: DecisionProblem) -> bool:
    """Whether half as much ever costs more than half, on the way up from the lower bounds."""
    lower, upper = problem.bounds
    costs = np.array([problem.cost(lower + share * (upper - lower)) for share in (0, *2.0 ** np.arange(-8, 1))])
    return bool((2 * costs[1:-1] - costs[0] - costs[2:] > 1e-6 * abs(costs).max()).any())


def in_the_best_steps(
    problem: DecisionProblem, first: np.ndarray, best_with: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`best_with` gives the best decision in which some numbers are held at their lower bounds, as a mask says.

    The search begins with the `first` decision and with evenly spaced steps. It then drops, moves or adds one step at a
    time, for as long as that helps.
    """
    lower, tried = problem.bounds[0], set[bytes]()
    best, standing = first, problem.standing(first)

    def is_better(idle: np.ndarray) -> bool:
        nonlocal best, standing
        if idle.tobytes() in tried or len(tried) >= _MOST_TRIALS:
            return False
        tried.add(idle.tobytes())
        if (own := problem.standing(decision := best_with(idle))) >= standing:
            return False
        best, standing = decision, own
        return True

    steps = problem.decision(np.arange(problem.cell.steps)[:, None])
    for period in np.unique(np.geomspace(2, problem.cell.steps + 1, 8).round()):
        is_better(steps % period > 0)
    while any(map(is_better, _nearby(best <= lower, best - lower, len(problem.cell.declared)))):
        pass
    return best


def _nearby(idle: np.ndarray, amounts: np.ndarray, controls: int) -> Iterator[np.ndarray]:
    places = np.arange(len(idle))
    acting = sorted(places[~idle], key=lambda place: amounts[place])
    for place in acting:
        yield idle | (places == place)
    for place in acting:
        for other in (place - controls, place + controls):
            yield (idle | (places == place)) & (places != other)
    for place in places[idle]:
        yield idle & (places != place)
