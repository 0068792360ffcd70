"""Search for the least-cost plan. The optimiser sees only the zones' load response."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planktide.execution.blocks import zones_in
from planktide.execution.sea.region import WaterRegion
from planktide.execution.sea.zones import WetZones, wet_zones
from planktide.inputs.blocks import Block
from planktide.inputs.runs import AllocationInputs
from planktide.models.solvers.budget import Budget
from planktide.models.targets.least_cost import LeastCost
from planktide.models.targets.load_response import AnyOutcome, LoadResponse
from planktide.models.targets.plans import LoadAllocation, Planner
from planktide.models.targets.zones import SimulatedOutcome, ZoneLevels


@dataclass(frozen=True)
class ZoneTargets:
    """Each array has a value for every one of the `zones`."""

    zones: WetZones
    amounts: np.ndarray  # infinite where there is no target
    are_shares: np.ndarray  # of today's level
    budget: Budget | None
    growth: np.ndarray | float = 1.0  # the level with no reduction over today's, where loads are to grow
    reliability: float | None = None  # the least chance that a year meets each; None if they are for the mean

    def levels_for(self, response: LoadResponse) -> np.ndarray:
        """The targets as levels."""
        return self.amounts * np.where(self.are_shares, response.today.levels / self.growth, 1)

    def allocate(
        self, planner: Planner[AnyOutcome], near: LeastCost | None = None, starts: int = 1
    ) -> tuple[np.ndarray, LoadAllocation[AnyOutcome]]:
        """Each zone's lowest level, and the plan. With a budget and no target, that lowers every zone."""
        targets = self.levels_for(planner.response)
        if self.budget is not None and not (targets < np.inf).any():
            targets = np.zeros(len(targets))
        lowest = planner.lowest(targets)
        return lowest, planner.plan(targets, lowest, self.budget, near, starts)


def load_response_and_targets(
    inputs: AllocationInputs, block: Block, region: WaterRegion
) -> tuple[ZoneLevels, ZoneTargets]:
    """Of the zones that have water."""
    asked, covered = inputs.targets, zones_in(inputs.cells, inputs.zones, block, region.areas)
    zones = wet_zones(inputs.cells, inputs.zones, covered, region, needed=asked.are_named)
    response, growth = region.inputs.load_response(zones.areas), np.ones(len(zones.names))
    if loads := region.inputs.periodic_loads:
        today = response.levels_given(region.inputs.discharge_of(loads.present, response.control_space))
        np.divide(response.today.levels, today, out=growth, where=today != 0)
    amounts, are_shares = asked.amounts[zones.positions], asked.are_shares[zones.positions]
    return response, ZoneTargets(zones, amounts, are_shares, inputs.budget, growth, asked.reliability)


class LeastCostPlan(NamedTuple):
    """A plan, with what it was found by."""

    response: ZoneLevels
    planner_of: Callable[..., Planner]  # for any other response, such as an ensemble member's
    planner: Planner[SimulatedOutcome]
    aim: ZoneTargets  # the targets, less any margin of safety
    lowest: np.ndarray  # the level that each zone can reach
    plan: LoadAllocation[SimulatedOutcome]

    @property
    def outcome(self) -> SimulatedOutcome:
        return self.plan.outcome

    @property
    def prices(self) -> np.ndarray:
        """The shadow price of each zone's target."""
        return self.plan.solution.prices

    def aimed_at(self, aim: ZoneTargets, starts: int = 1) -> "LeastCostPlan":
        lowest, plan = aim.allocate(self.planner, starts=starts)
        return self._replace(aim=aim, lowest=lowest, plan=plan)


def least_cost_plan(
    region: WaterRegion, response: ZoneLevels, wanted: ZoneTargets, planner_of: Callable[..., Planner]
) -> LeastCostPlan:
    """An ODE's plan is made again until it is on the sub-steps that following it will take."""
    while True:
        planner = planner_of(response)
        lowest, plan = wanted.allocate(planner, starts=region.problem.starts)
        if (resolved := region.resolved_for(response, plan.outcome.schedule)) is response:
            return LeastCostPlan(response, planner_of, planner, wanted, lowest, plan)
        response = resolved
