"""Load allocation: the least-cost load reductions that bring each zone's level to its target."""

from functools import partial

import numpy as np
import xarray as xr

from planktide.execution.blocks import (
    add_own_plan,
    add_paying_zones,
    result_dataset,
    result_variables,
    solve_blocks,
    zones_in,
)
from planktide.execution.domains import Regions, open_water
from planktide.execution.regions import Solved, solve_region
from planktide.execution.sea.region import WaterRegion
from planktide.execution.sea.zones import wet_zones
from planktide.execution.stores import Store
from planktide.execution.workers import Workers
from planktide.inputs.blocks import Block
from planktide.inputs.runs import AllocationInputs
from planktide.models.targets.compliance import Compliance
from planktide.models.targets.selection import ChosenOutcome, MeasurePlanner
from planktide.result.sources import SourceArrays
from planktide.result.tables.allocation import allocation_dataset
from planktide.workflows.allocation.cautions import cautions
from planktide.workflows.allocation.measures import at_its_own_cost, is_a_share_removed, measure_arrays, planner_for
from planktide.workflows.allocation.members import ensemble_arrays, member_levels, with_ensemble
from planktide.workflows.allocation.outcomes import own_outcome, own_plan_arrays, source_arrays, zone_arrays
from planktide.workflows.allocation.reliability import chance_arrays, check_has_years, option_arrays, with_margins
from planktide.workflows.allocation.search import LeastCostPlan, ZoneTargets, least_cost_plan, zone_targets
from planktide.workflows.allocation.trial import trial_arrays
from planktide.workflows.allocation.years import compliance_of


def allocation(inputs: AllocationInputs, store: Store, workers: Workers) -> xr.Dataset:
    """The water body is one block, which is opened, planned for, verified and stored."""
    cells = inputs.cells
    regions = Regions(cells, partial(open_water, cells), store.checkpoints)
    variables = result_variables(cells, inputs.has_own_plan)
    (report,) = solve_blocks(regions, partial(_allocate, inputs), variables, inputs.dtype, store, workers)
    tables = allocation_dataset(cells.problem.model, report.allocation)
    return result_dataset(cells, [report], tables, inputs.provenance.description, store)


def _allocate(inputs: AllocationInputs, block: Block, region: WaterRegion, workers: Workers) -> Solved:
    """Find the plan from the zones' load response; follow it in all the water; and say how often it will hold."""
    cells, reliability = inputs.cells, inputs.targets.reliability
    own_plan = region.given_plan() if inputs.has_own_plan else None
    covered = zones_in(cells, inputs.zones, block, region.areas)
    zones = wet_zones(cells, inputs.zones, covered, region, needed=inputs.targets.are_named)
    response = region.inputs.load_response(zones.areas)
    wanted = zone_targets(inputs, zones, region, response)
    years, compliance = compliance_of(inputs, region, response, wanted)

    planner_of = planner_for(inputs.measures, region, response)
    aim, found = wanted, least_cost_plan(region, response, wanted, planner_of)
    if reliability is not None:
        aim, found, compliance = _reliable_plan(inputs, region, found, wanted, compliance, reliability, workers)
    outcome, arrays = found.plan.outcome, zone_arrays(inputs, region, wanted, found)
    of_members: SourceArrays = {}
    if inputs.ensemble:
        of_zones, of_members = ensemble_arrays(inputs.ensemble, region, wanted, aim, found, planner_of, workers)
        arrays |= of_zones
        if reliability is None:
            compliance = with_ensemble(compliance, inputs.ensemble, found, of_zones["member_level"])
    arrays |= chance_arrays(years, compliance, wanted, aim, found, reliability)
    arrays |= option_arrays(compliance, wanted, found, reliability)
    if cells.problem.model.repeats and is_a_share_removed(region, found.response):
        arrays |= trial_arrays(found, compliance)
    if isinstance(found.planner, MeasurePlanner) and isinstance(outcome, ChosenOutcome):
        arrays |= measure_arrays(
            region, found.planner, outcome, np.minimum(found.plan.constraints.limits, aim.levels_for(found.response))
        )

    priced = at_its_own_cost(region, outcome)
    solved = solve_region(cells.problem, priced, found.response.control_space.split(outcome.schedule), in_detail=True)
    if solved.sources:
        solved.sources |= source_arrays(region, found, solved.sources) | of_members
        add_paying_zones(cells, inputs.zones, block, region, solved)
    if own_plan is not None:
        own = own_outcome(inputs, found, own_plan)
        arrays |= own_plan_arrays(own, compliance, wanted.levels_for(found.response))
        add_own_plan(
            at_its_own_cost(region, own), found.response.control_space.split(own.schedule), solved, inputs.dtype
        )
    solved.allocation, solved.warnings = arrays, [*zones.warnings, *cautions(cells, wanted, found, arrays)]
    region.inputs = priced.inputs  # by which the plan is verified
    return solved


def _reliable_plan(
    inputs: AllocationInputs,
    region: WaterRegion,
    found: LeastCostPlan,
    wanted: ZoneTargets,
    compliance: Compliance,
    reliability: float,
    workers: Workers,
) -> tuple[ZoneTargets, LeastCostPlan, Compliance]:
    """The targets with their margins, and the plan for those. An ensemble's spread is measured on a first such plan."""
    check_has_years(wanted, compliance)
    if inputs.ensemble:
        first = found.replanned(with_margins(wanted, found, compliance, reliability))
        levels = member_levels(inputs.ensemble, region, wanted, first, workers)
        compliance = with_ensemble(compliance, inputs.ensemble, first, levels)
    aim = with_margins(wanted, found, compliance, reliability)
    return aim, found.replanned(aim, region.problem.starts), compliance
