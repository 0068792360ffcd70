"""The trials of a budget's search: passes over the blocks that give each map's spending and gain, and store nothing.

All trials count one set of cells. A cell that fails in any of them is *left out* of every later one and of the
result, since counting it as free would make failure look like thrift.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from planktide.execution.domains import Regions
from planktide.execution.regions import BudgetTerms, Region, Schedules, solve_region
from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Checkpoints
from planktide.inputs.blocks import Block
from planktide.inputs.cells import CellInputs
from planktide.models.solvers.problem import Status
from planktide.result import variables

_TIE_BREAK = 1e-5
_R2_SEQUENCE = (0.7548776662466927, 0.5698402909980532)  # Roberts's, which scatters evenly over a plane


class Pricing(NamedTuple):
    """How each map's budget is met. The arrays have the shape of the maps."""

    prices: np.ndarray
    remainders: np.ndarray  # what is left at that price, where spending jumps over the budget; elsewhere infinite
    lower_prices: np.ndarray  # on the other side of that jump

    def of_block(self, cells: CellInputs, block: Block, left_out: np.ndarray) -> BudgetTerms:
        money = _in_cells(cells, block, self.remainders)
        prices = _cell_prices(cells, block, self.prices)
        if (money == np.inf).all():
            return BudgetTerms(prices, left_out)
        return BudgetTerms(prices, left_out, money, _cell_prices(cells, block, self.lower_prices))


def _in_cells(cells: CellInputs, block: Block, by_map: np.ndarray) -> np.ndarray:
    """Each map's value, so that it broadcasts to a block's cells. With no grid, the one cell is the map."""
    return by_map[cells.map_window(block)][..., None, None] if cells.grid else by_map


def _cell_prices(cells: CellInputs, block: Block, prices: np.ndarray) -> np.ndarray:
    """Each map's price, varied by a hundred-thousandth between cells.

    With a linear cost, identical cells would all switch at one price and spending would jump over the cap.
    """
    if not cells.grid:
        return prices
    rows, columns = (np.arange(part.start, part.stop) for part in cells.blocks.window(block)[-2:])
    scatter = (rows[:, None] * _R2_SEQUENCE[0] + columns * _R2_SEQUENCE[1]) % 1
    return _in_cells(cells, block, prices) * (1 + _TIE_BREAK * scatter)


class Spending(NamedTuple):
    """Sums over km2, with one value for each map."""

    spent: np.ndarray
    gain: np.ndarray  # over the cells in which both runs have a result
    failed: np.ndarray  # how many cells with data have no result
    own_price: np.ndarray  # the shadow price of the problem that took a remainder
    takers: np.ndarray  # how many did
    leanings: np.ndarray  # (controls, maps): how far the mean controls lie above the cheapest


class Trials:
    """What the search asks of the blocks. Prices and levels have one value for each map, in a flat array."""

    def __init__(self, regions: Regions, checkpoints: Checkpoints, workers: Workers) -> None:
        self._regions, self._cells, self._checkpoints, self._workers = regions, regions.cells, checkpoints, workers
        self._blocks = self._cells.blocks.all()  # until a trial has shown which have data
        self.maps, self._numbers = int(np.prod(self._cells.maps)), count()
        # How closely a jump in spending is located. Cells that are alike must be told apart, so that one alone jumps.
        # A sea is one problem anyway and slow to solve, but where it has floors a price is the only way to spend.
        self.finest = 1e-2 if self._cells.problem.coupled and not self._cells.problem.floors else 1e-12

    def pricing(
        self, prices: np.ndarray | float, remainders: np.ndarray | float = np.inf, lower: np.ndarray | float = 0.0
    ) -> Pricing:
        return Pricing(*map(self._by_map, (prices, remainders, lower)))

    def at_prices(self, prices: np.ndarray | float, leanings: bool = False) -> Spending:
        """The best controls, when each unit of cost is charged 1 + price."""
        return self.at(self.pricing(prices), leanings)

    def at(self, pricing: Pricing, leanings: bool = False) -> Spending:
        spent, gain, failed, own_price, takers, *above = self._sum(_priced, pricing, leanings)
        return Spending(spent, gain, failed, own_price, takers, np.array(above))

    def uniform_cost(self, levels: np.ndarray, rising: np.ndarray) -> np.ndarray:
        """What it costs to hold every control `levels` of the way from its cheapest value to a bound.

        `rising` says, for each control and map, whether that is the upper bound.
        """
        return self._sum(_uniform_cost, self._shares(levels, rising))[0]

    def uniform_gain(self, levels: np.ndarray, rising: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What those controls gain, and in how many cells they fail."""
        gain, failed, *_ = self._sum(_uniform_gain, self._shares(levels, rising))
        return gain, failed

    def _by_map(self, values: np.ndarray | float) -> np.ndarray:
        return np.broadcast_to(values, self.maps).reshape(self._cells.maps)

    def _shares(self, levels: np.ndarray, rising: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(self._cells.problem.model.controls, rising, strict=True)
        return {control: self._by_map(np.where(upward, levels, -levels)) for control, upward in pairs}

    def _sum(self, trial: Callable[..., np.ndarray], *arguments: object) -> np.ndarray:
        """Add up what a `trial` gives for each block: some quantities, for each of the block's maps."""
        cells, within = self._cells, self._workers.within_each(len(self._blocks))
        work = partial(_try_block, trial, self._regions, self._checkpoints, within, arguments)

        def over_blocks() -> np.ndarray:
            sums, with_data = np.zeros((5 + len(cells.problem.model.controls), *cells.maps)), []
            for block, part in zip(self._blocks, self._workers.each(work, self._blocks, "Pricing"), strict=True):
                if part is not None:
                    sums[(slice(len(part)), *cells.map_window(block))] += part
                    with_data.append(block)
            self._blocks = with_data
            return sums.reshape(len(sums), -1)

        return self._checkpoints.trial(next(self._numbers), over_blocks)


def _try_block(
    trial: Callable[..., np.ndarray],
    regions: Regions,
    checkpoints: Checkpoints,
    workers: Workers,
    arguments: tuple,
    block: Block,
) -> np.ndarray | None:
    region = regions.open(block, workers, keep=True)
    return trial(regions.cells, checkpoints, block, region, *arguments) if region.width else None


def _over_maps(*quantities: np.ndarray) -> np.ndarray:
    """Each quantity summed over the cells of each map, leaving NaN aside."""
    return np.array(
        [np.nansum(quantity, axis=(-2, -1) if np.ndim(quantity) else None) for quantity in quantities], float
    )


def _priced(
    cells: CellInputs, checkpoints: Checkpoints, block: Block, region: Region, pricing: Pricing, leanings: bool
) -> np.ndarray:
    left_out = checkpoints.left_out(block, region.shape)
    problem = replace(cells.problem, save="final")
    solved = solve_region(problem, region, budget=pricing.of_block(cells, block, left_out), with_plan=leanings)
    values, area = solved.values, region.areas
    failed = values[variables.STATUS] >= Status.NOT_CONVERGED
    if (failed & ~left_out).any():
        checkpoints.leave_out(block, failed)
    sums = [values[variables.COST] * area, variables.gain(values) * area, failed]
    # A sea's first packed cell is not sea, so its price is put in the first that counts.
    counted = np.flatnonzero(region.sites[0].sizes > 0)
    takers = counted[np.searchsorted(counted, [cell for cell, _ in solved.own_prices])]
    own_prices = np.array([own for _, own in solved.own_prices])
    sums += [region.in_cells(takers, own_prices), region.in_cells(takers, np.ones(len(takers)))]
    for sites, home, schedule in zip(region.sites, region.homes, solved.plan, strict=False):
        sums += [region.in_cells(home, above) for above in (schedule - sites.cheapest).mean(axis=0) * sites.sizes]
    return _over_maps(*sums)


def _uniform_plan(cells: CellInputs, block: Block, region: Region, shares: dict[str, np.ndarray]) -> Schedules:
    """Each control at its share of the way to its upper bound or, if the share is negative, to its lower."""
    by_cell = {
        control: region.pack(np.broadcast_to(_in_cells(cells, block, by_map), region.shape))
        for control, by_map in shares.items()
    }
    plan = []
    for sites, home in zip(region.sites, region.homes, strict=True):
        share = np.reshape([by_cell[control][home] for control in sites.controls], sites.shape[1:])
        plan.append(sites.cheapest + abs(share) * (np.where(share > 0, sites.upper, sites.lower) - sites.cheapest))
    return plan


def _uniform_cost(
    cells: CellInputs, checkpoints: Checkpoints, block: Block, region: Region, shares: dict[str, np.ndarray]
) -> np.ndarray:
    plan = _uniform_plan(cells, block, region, shares)
    cost = sum(
        region.in_cells(home, sites.costs(own))
        for sites, home, own in zip(region.sites, region.homes, plan, strict=True)
    )
    return _over_maps(np.where(checkpoints.left_out(block, region.shape), 0, cost))


def _uniform_gain(
    cells: CellInputs, checkpoints: Checkpoints, block: Block, region: Region, shares: dict[str, np.ndarray]
) -> np.ndarray:
    values = solve_region(
        replace(cells.problem, save="final"), region, _uniform_plan(cells, block, region, shares)
    ).values
    counted = ~checkpoints.left_out(block, region.shape)
    failed = counted & (values[variables.STATUS] >= Status.NOT_CONVERGED)
    return _over_maps(np.where(counted, variables.gain(values) * region.areas, 0), failed)
