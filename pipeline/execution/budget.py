"""The best controls under a cap on the area-weighted cost of each map.

Charging every cell 1 + price for each unit of cost keeps the cells independent. Spending falls as that
shadow price rises, so one search on the price meets the cap; each trial is a pass over the blocks.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from planktide.errors import RunError
from planktide.execution.blocks import Block
from planktide.execution.cells import solve_cells
from planktide.execution.job import Job
from planktide.execution.workers import Workers
from planktide.result import variables
from planktide.result.description import Allocation
from planktide.result.totals import Totals

log = logging.getLogger(__name__)

CURVE_PRICES = (0.25, 0.6, 1.2, 2.5, 6.0, 20.0)
PROHIBITIVE = 1e30  # a price at which nothing above the lower bounds is bought
_WINDOW = (0.9991, 0.99999)  # of the cap; inside 0.1%, with room for the rounding of stored costs
_TIE_BREAK = 1e-5


def cell_prices(job: Job, block: Block, prices: np.ndarray) -> np.ndarray:
    """Each map's price, varied by a hundred-thousandth between cells.

    With a linear cost, identical cells would all switch at one price and spending would jump over the cap.
    """
    rows, columns = (np.arange(part.start, part.stop) for part in job.blocks.window(block)[-2:])
    scatter = (
        rows[:, None] * 0.7548776662466927 + columns * 0.5698402909980532
    ) % 1  # evenly, by Roberts's R2 sequence
    return prices[job.map_window(block)][..., None, None] * (1 + _TIE_BREAK * scatter)


def _trial(job: Job, prices: np.ndarray | None, levels: np.ndarray | None, block: Block) -> Totals:
    given, area = job.read(block)
    values = solve_cells(
        replace(job.problem, save="final"),
        given,
        price=0.0 if prices is None else cell_prices(job, block, prices),
        level=None if levels is None else levels[job.map_window(block)][..., None, None],
    )
    kept = {name: values[name] for name in (variables.STATUS, *variables.GAIN_VARIABLES)}
    return Totals.of_block(
        kept | {variables.CELL_AREA: np.broadcast_to(area, job.blocks.shape_of(block))}, job.grid_of(block)
    )


def allocate(job: Job, budget: float | str, blocks: Sequence[Block], workers: Workers) -> list[Allocation]:
    """For each map: its cap, its shadow price, the gain at other budgets, and that of a uniform control."""

    def outcome(prices: Any = None, levels: Any = None) -> np.ndarray:
        """Spending and gain (the extra benefit, before cost) of each map."""
        prices, levels = (None if a is None else np.broadcast_to(a, count).reshape(job.maps) for a in (prices, levels))
        parts = workers.each(partial(_trial, job, prices, levels), blocks, "Pricing")
        sums = Totals.of_blocks(job.maps, 0, zip(map(job.map_window, blocks), parts, strict=True)).cells.of
        return np.reshape([sums[variables.COST], variables.gain(sums)], (2, count))

    count = int(np.prod(job.maps))
    log.info("Searching for the shadow price that meets the budget.")
    free, floor = outcome(0.0), outcome(levels=0.0)
    caps = free[0] * (float(budget[:-1]) / 100) if isinstance(budget, str) else np.full(count, budget)
    if (short := caps < floor[0] * (1 - 1e-9)).any():
        raise RunError(
            f"The budget ({caps[short][0]:.6g}) is below the {floor[0][short][0]:.6g} that the controls' lower "
            "bounds alone cost. Raise the budget, or lower the bounds."
        )
    ladder = {0.0: free, **{price: outcome(price) for price in CURVE_PRICES}, PROHIBITIVE: floor}
    # The search runs on 1 / (1 + price), in which spending rises from its floor at 0 to the free optimum's at 1.
    shares, chosen = _meet(lambda x: outcome(_price(x)), {1 / (1 + price): o for price, o in ladder.items()}, caps)
    ceiling = {0.0: floor, 1.0: outcome(levels=1.0)}
    levels, uniform = _meet(lambda x: outcome(levels=x), ceiling, chosen[0], (1 - 1e-6, 1 + 1e-6))
    return [
        {
            "cap": caps[i],
            "spent": chosen[0, i],
            "gain": chosen[1, i],
            "binding": bool(caps[i] < free[0, i]),
            "shadow_price": _price(shares)[i],
            "unconstrained_cost": free[0, i],
            "unconstrained_gain": free[1, i],
            "uniform_level": levels[i],
            "uniform_cost": uniform[0, i],
            "uniform_gain": uniform[1, i],
            "curve": sorted({tuple(point[:, i].tolist()) for point in (*ladder.values(), chosen)}),
        }
        for i in range(count)
    ]


def _price(share: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(share, 1 / PROHIBITIVE) - 1


def _meet(
    outcome: Callable[[np.ndarray], np.ndarray],
    known: dict[float, np.ndarray],
    caps: np.ndarray,
    window: tuple[float, float] = _WINDOW,
) -> tuple[np.ndarray, np.ndarray]:
    """For each map, the x in 0..1 whose spending is within `window` of its cap, or else the nearest below.

    Spending rises with x, roughly as its square. `known` has the outcomes at both ends, and perhaps between.
    """
    xs = np.array(sorted(known))
    outcomes, maps = np.array([known[x] for x in xs]), np.arange(len(caps))
    least, most = window[0] * caps, window[1] * caps
    fits = outcomes[:, 0] <= most
    fits[0], fits[-1] = True, outcomes[-1, 0] <= np.maximum(caps, most)
    below = len(xs) - 1 - fits[::-1].argmax(axis=0)
    above = np.minimum(below + 1, len(xs) - 1)
    low, high, best, over = xs[below], xs[above], outcomes[below, :, maps].T, outcomes[above, 0, maps]

    def root(spending: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(spending - outcomes[0, 0], 0))

    for attempt in range(120):
        searching = (best[0] < least) & (high - low > 1e-12 * high)
        if not searching.any():
            break
        along = (root((least + most) / 2) - root(best[0])) / np.maximum(root(over) - root(best[0]), 1e-300)
        # Where interpolation has not done it quickly there is a jump, which only halving closes in on.
        along = 0.5 if attempt >= 6 and attempt % 3 else np.clip(along, 1e-3, 1 - 1e-3)
        x = np.where(searching, low + along * (high - low), low)
        found = outcome(x)
        under, beyond = searching & (found[0] <= most), searching & (found[0] > most)
        low, best = np.where(under, x, low), np.where(under, found, best)
        high, over = np.where(beyond, x, high), np.where(beyond, found[0], over)
    return low, best


def shortfalls(allocations: list[Allocation]) -> list[str]:
    return [
        f"Only {a['spent'] / a['cap']:.2%} of the budget is spent: at the shadow price, the next cell's best "
        "control jumps to one that costs more than the rest."
        for a in allocations
        if a["binding"] and a["spent"] < 0.999 * a["cap"]
    ]
