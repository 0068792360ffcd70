"""The trials of a budget's search: passes over the blocks that give each map's spending and gain, and store nothing.

All trials count one set of cells. A cell that fails in any of them is *left out* of every later one and of the
result, since counting it as free would make failure look like thrift.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from planktide.execution.budget import Outcome
from planktide.execution.cells import CellsWithData, solve_cells
from planktide.execution.checkpoints import Workspace
from planktide.execution.workers import Workers
from planktide.inputs.blocks import Block
from planktide.inputs.job import Job
from planktide.models.costs import cheapest_controls, cost_of_a_step
from planktide.models.declaration.inputs import ByStep, Given, Values
from planktide.models.solvers.problem import Status
from planktide.result import variables

_TIE_BREAK = 1e-5
_R2_SEQUENCE = (0.7548776662466927, 0.5698402909980532)  # Roberts's, which scatters evenly over a plane


def cell_prices(job: Job, block: Block, prices: np.ndarray) -> np.ndarray:
    """Each map's price, varied by a hundred-thousandth between cells.

    With a linear cost, identical cells would all switch at one price and spending would jump over the cap.
    """
    rows, columns = (np.arange(part.start, part.stop) for part in job.blocks.window(block)[-2:])
    scatter = (rows[:, None] * _R2_SEQUENCE[0] + columns * _R2_SEQUENCE[1]) % 1
    return prices[job.map_window(block)][..., None, None] * (1 + _TIE_BREAK * scatter)


@dataclass(frozen=True)
class BlockTrials:
    """The `Trials` of independent cells."""

    job: Job
    blocks: Sequence[Block]
    workspace: Workspace
    workers: Workers

    @property
    def maps(self) -> int:
        return int(np.prod(self.job.maps))

    def forget_left_out(self) -> None:
        self.workspace.forget_left_out()

    def at_prices(self, prices: np.ndarray | float, leanings: bool = False) -> Outcome:
        sums = self._sum(partial(_priced, self.job, self.workspace, self._by_map(prices), leanings))
        return Outcome(sums[0], sums[1], sums[2], sums[3:])

    def uniform_cost(self, levels: np.ndarray, rising: np.ndarray) -> np.ndarray:
        return self._sum(partial(_uniform_cost, self.job, self.workspace, self._shares(levels, rising)))[0]

    def uniform_gain(self, levels: np.ndarray, rising: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain, failed = self._sum(partial(_uniform_gain, self.job, self.workspace, self._shares(levels, rising)))
        return gain, failed

    def _by_map(self, values: np.ndarray | float) -> np.ndarray:
        return np.broadcast_to(values, self.maps).reshape(self.job.maps)

    def _shares(self, levels: np.ndarray, rising: np.ndarray) -> list[np.ndarray]:
        return [self._by_map(np.where(upward, levels, -levels)) for upward in rising]

    def _sum(self, work: Callable[[Block], np.ndarray]) -> np.ndarray:
        """Add up what `work` gives for each block: some quantities, for each of the block's maps."""
        sums = None
        for block, part in zip(self.blocks, self.workers.each(work, self.blocks, "Pricing"), strict=True):
            if sums is None:
                sums = np.zeros((len(part), *self.job.maps))
            sums[(slice(None), *self.job.map_window(block))] += part
        assert sums is not None
        return sums.reshape(len(sums), -1)


def _over_maps(*quantities: np.ndarray) -> np.ndarray:
    """Each quantity summed over the cells of each map, leaving NaN aside."""
    return np.array([np.nansum(quantity, axis=(-2, -1)) for quantity in quantities], float)


def _priced(job: Job, workspace: Workspace, prices: np.ndarray, leanings: bool, block: Block) -> np.ndarray:
    given, area = job.read(block)
    left_out = workspace.left_out(block, job.blocks.shape_of(block))
    price = cell_prices(job, block, prices)
    values = solve_cells(replace(job.problem, save="final"), given, price=price, left_out=left_out)
    failed = values[variables.STATUS] >= Status.NOT_CONVERGED
    if (failed & ~left_out).any():
        workspace.leave_out(block, failed)
    sums = [values[variables.COST] * area, variables.gain(values) * area, failed]
    if leanings:
        steady = _SteadyControls.of(job, given)
        sums += [
            (values[variables.mean_name(name)] - steady.mean_over_steps(level)) * area
            for name, level in steady.cheapest.items()
        ]
    return _over_maps(*sums)


class _SteadyControls(NamedTuple):
    """Controls that are held at one share of their range. Arrays are of the cells with data, after any steps."""

    job: Job
    chosen: CellsWithData
    values: Values
    cheapest: dict[str, np.ndarray]

    @classmethod
    def of(cls, job: Job, given: Given) -> "_SteadyControls":
        chosen = CellsWithData.of(job.problem.model, given)
        values = chosen.resolve(job.problem, given)
        return cls(job, chosen, values, cheapest_controls(job.problem.model, values))

    def moved(self, block: Block, shares: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Each control at its share of the way to its upper bound or, if the share is negative, to its lower."""
        controls = {}
        for (name, cheapest), by_map in zip(self.cheapest.items(), shares, strict=True):
            share = self.chosen.pick(by_map[self.job.map_window(block)][..., None, None])
            bound = np.where(share > 0, self.values[f"{name}_max"], self.values[f"{name}_min"])
            controls[name] = cheapest + abs(share) * (bound - cheapest)
        return controls

    def mean_over_steps(self, picked: np.ndarray) -> np.ndarray:
        """Over the block, with NaN where it has no data."""
        return self.chosen.spread(picked[:-1].mean(axis=0) if np.ndim(picked) == 2 else picked)


def _uniform_cost(job: Job, workspace: Workspace, shares: list[np.ndarray], block: Block) -> np.ndarray:
    given, area = job.read(block)
    steady = _SteadyControls.of(job, given)
    cost = steady.mean_over_steps(cost_of_a_step(job.problem.model, steady.values, steady.moved(block, shares)))
    left_out = workspace.left_out(block, job.blocks.shape_of(block))
    return _over_maps(np.where(left_out, 0, job.problem.steps * cost * area))


def _uniform_gain(job: Job, workspace: Workspace, shares: list[np.ndarray], block: Block) -> np.ndarray:
    given, area = job.read(block)
    steady = _SteadyControls.of(job, given)
    for name, control in steady.moved(block, shares).items():
        spread = steady.chosen.spread(control)
        given[name] = ByStep(spread[:-1]) if control.ndim == 2 else spread
    values = solve_cells(replace(job.problem, save="final", follows_plan=True), given)
    counted = ~workspace.left_out(block, job.blocks.shape_of(block))
    failed = counted & (values[variables.STATUS] >= Status.NOT_CONVERGED)
    return _over_maps(np.where(counted, variables.gain(values) * area, 0), failed)
