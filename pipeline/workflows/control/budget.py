"""The best controls under a cap on the area-weighted cost of each map.

Charging 1 + price for each unit of cost, in every cell and at every source, leaves each domain a problem of its own.
Spending falls as that shadow price rises, so one search on the price meets the cap. The search runs on
1 / (1 + price), in which spending rises from its least near 0 to the free optimum's at 1.

Spending can also jump over the cap, where the best plan of one cell or sea changes all at once. What remains below the
jump then goes to that one problem, as a cap of its own: see `models/solvers/capped.py`.
"""

from typing import NamedTuple

import numpy as np

from planktide.errors import RunError
from planktide.grids.text import agreeing
from planktide.models.solvers.budget import Budget, cap_of, ends_of, meet_caps
from planktide.result.description import BudgetSpending
from planktide.workflows.control.trials import Pricing, Spending, Trials

CURVE_PRICES = (0.25, 0.6, 1.2, 2.5, 6.0, 20.0)
PROHIBITIVE = 1e18  # a price at which next to nothing is bought beyond what the bounds and the floors demand
_ABSOLUTE = 1e30  # and one at which nothing is, for a cap that is no more than that

_WINDOW = (0.9990902, 0.9999998)  # of the cap; inside 0.1%, with room for the rounding of costs to single precision
_UNIFORM_WINDOW = (1 - 1e-6, 1 + 1e-6)


class _Search(NamedTuple):
    caps: np.ndarray
    pricing: Pricing
    chosen: Spending
    curve: list[Spending]


def meet_budget(trials: Trials, budget: Budget) -> tuple[Pricing, list[BudgetSpending]]:
    """How to meet each map's cap; and its shadow price, the gain at other budgets, and that of a uniform control."""
    free = trials.at_prices(0.0, leanings=True)
    failed_anyway, rising = free.failed, free.leanings >= 0
    search = _search(trials, budget, free, None)
    while (search.chosen.failed != free.failed).any():  # cells were left out on the way, so compare again without them
        free = trials.at_prices(0.0)
        search = _search(trials, budget, free, search.pricing.prices.ravel())

    ends = np.array([np.zeros(trials.maps), np.ones(trials.maps)])
    known = [(levels, trials.uniform_cost(levels, rising)) for levels in ends]
    levels, uniform_cost, _ = meet_caps(
        lambda x: trials.uniform_cost(x, rising), known, search.chosen.spent, _UNIFORM_WINDOW, 1e-12
    )
    uniform_gain, uniform_failed = trials.uniform_gain(levels, rising)
    prices = np.where(search.chosen.takers > 0, search.chosen.own_price, search.pricing.prices.ravel())
    return search.pricing, [
        BudgetSpending(
            cap=search.caps[i],
            spent=search.chosen.spent[i],
            left_over=max(search.caps[i] - search.chosen.spent[i], 0.0),
            gain=search.chosen.gain[i],
            binding=bool(search.caps[i] < free.spent[i]),
            shadow_price=prices[i],
            unconstrained_cost=free.spent[i],
            unconstrained_gain=free.gain[i],
            uniform_level=levels[i],
            uniform_cost=uniform_cost[i],
            uniform_gain=None if uniform_failed[i] else uniform_gain[i],
            uniform_failed=int(uniform_failed[i]),
            left_out=int(free.failed[i] - failed_anyway[i]),
            curve=sorted({(outcome.spent[i], outcome.gain[i]) for outcome in search.curve}),
        )
        for i in range(trials.maps)
    ]


def budget_warnings(spendings: list[BudgetSpending]) -> list[str]:
    warnings = []
    for spending in spendings:
        if spending["binding"] and spending["spent"] < 0.999 * spending["cap"]:
            warnings.append(
                f"Only {spending['spent'] / spending['cap']:.2%} of the budget is spent, and "
                f"{spending['left_over']:,.6g} is left over. At a lower price the best plan jumps to one that "
                "is over the budget, and no way was found to spend the rest that gains more than it costs."
            )
        if spending["left_out"]:
            warnings.append(
                agreeing(
                    spending["left_out"],
                    f"{spending['left_out']:,} [cell|cells] failed at some price in the budget's search. "
                    "[It is|They are] left out of every figure and marked as not converged, so that all comparisons "
                    "are over the same cells.",
                )
            )
        if spending["gain"] > spending["unconstrained_gain"] + 1e-6 * abs(spending["unconstrained_gain"]):
            warnings.append(
                "The budget's plan gains more than the one with no budget, which is therefore only a local optimum. "
                "Try --starts 8."
            )
    return warnings


def _search(trials: Trials, budget: Budget, free: Spending, earlier_prices: np.ndarray | None) -> _Search:
    """Meet the caps, trying the prices of an earlier search first. `chosen` is always the last trial made."""
    caps = cap_of(budget, free.spent)
    ladder = [np.full(trials.maps, price) for price in (*CURVE_PRICES, PROHIBITIVE)]
    curve = [trials.at_prices(prices) for prices in ladder]
    least = curve[-1].spent
    short = caps < least - 1e-9 * (abs(least) + abs(free.spent))
    if short.any() and (curve[-1].failed == free.failed).all():
        raise RunError(
            f"The budget ({caps[short][0]:.6g}) is below the {least[short][0]:.6g} that the cheapest plan costs, which "
            "is what any floors and the controls' lower bounds alone cost. Raise the budget, or relax those."
        )
    if (caps < least).any():
        ladder[-1] = np.where(caps < least, _ABSOLUTE, PROHIBITIVE)
        curve[-1] = trials.at_prices(ladder[-1])

    def spending(shares: np.ndarray) -> np.ndarray:
        return trials.at_prices(1 / shares - 1).spent

    known = [(1 / (1 + prices), outcome.spent) for prices, outcome in zip(ladder, curve, strict=True)]
    known.append((np.ones(trials.maps), free.spent))
    if earlier_prices is not None:
        known.append((1 / (1 + earlier_prices), trials.at_prices(earlier_prices).spent))
    shares, spent, beyond = meet_caps(spending, known, caps, _WINDOW, trials.finest)
    least, most = ends_of(_WINDOW, caps)
    remainders = np.where((spent < least) & (beyond > shares), most - spent, np.inf)
    chosen = trials.at(pricing := trials.pricing(1 / shares - 1, remainders, 1 / beyond - 1))
    if (chosen.takers > 1).any():  # each of them took it all
        remainders = np.where(chosen.takers > 1, np.inf, remainders)
        chosen = trials.at(pricing := trials.pricing(1 / shares - 1, remainders, 1 / beyond - 1))
    return _Search(caps, pricing, chosen, [free, *curve, chosen])
