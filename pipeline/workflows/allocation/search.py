"""Search for the least-cost plan. The optimiser sees only the zones' load response."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planktide.execution.sea.region import WaterRegion
from planktide.execution.sea.zones import WetZones
from planktide.inputs.runs import AllocationInputs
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
    budget: float | str | None
    growth: np.ndarray | float = 1.0  # the level with no reduction over today's, where loads are to grow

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


def zone_targets(inputs: AllocationInputs, zones: WetZones, region: WaterRegion, response: ZoneLevels) -> ZoneTargets:
    targets, growth = inputs.targets, np.ones(len(zones.names))
    if loads := region.inputs.periodic_loads:
        today = response.levels_given(region.inputs.discharge_of(loads.present, response.control_space))
        np.divide(response.today.levels, today, out=growth, where=today != 0)
    amounts, are_shares = targets.amounts[zones.positions], targets.are_shares[zones.positions]
    return ZoneTargets(zones, amounts, are_shares, inputs.budget, growth)


class LeastCostPlan(NamedTuple):
    """A plan, with what it was found by."""

    response: ZoneLevels
    planner: Planner[SimulatedOutcome]
    lowest: np.ndarray  # the level that each zone can reach
    plan: LoadAllocation[SimulatedOutcome]

    def replanned(self, wanted: ZoneTargets, starts: int = 1) -> "LeastCostPlan":
        """For other targets."""
        return LeastCostPlan(self.response, self.planner, *wanted.allocate(self.planner, starts=starts))


def least_cost_plan(
    region: WaterRegion, response: ZoneLevels, wanted: ZoneTargets, planner_of: Callable[..., Planner]
) -> LeastCostPlan:
    """An ODE's plan is made again until it is on the sub-steps that following it will take."""
    while True:
        planner = planner_of(response)
        lowest, plan = wanted.allocate(planner, starts=region.problem.starts)
        if (resolved := region.resolved_for(response, plan.outcome.schedule)) is response:
            return LeastCostPlan(response, planner, lowest, plan)
        response = resolved
