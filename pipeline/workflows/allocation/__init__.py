"""Load allocation: the least-cost load reductions that bring each zone's level to its target."""

from functools import partial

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
from planktide.models.targets.zones import ZoneLevels
from planktide.result.tables.allocation import allocation_dataset
from planktide.workflows.allocation.cautions import cautions
from planktide.workflows.allocation.members import ensemble_arrays, member_levels, with_ensemble
from planktide.workflows.allocation.outcomes import own_plan_arrays, source_arrays, zone_arrays
from planktide.workflows.allocation.reliability import chance_arrays, check_has_years, option_arrays, with_margins
from planktide.workflows.allocation.search import LeastCostPlan, ZoneTargets, least_cost_plan, zone_targets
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
    response = region.load_response(zones.areas, region.problem.season_weights)
    wanted = zone_targets(inputs, zones, region, response)
    years, compliance = compliance_of(inputs, region, response, wanted)

    if reliability is None:
        aim, found = wanted, least_cost_plan(region, response, wanted)
    else:
        aim, found, compliance = _reliable_plan(inputs, region, response, wanted, compliance, reliability, workers)
    outcome = found.plan.outcome
    solved = solve_region(cells.problem, region, found.response.control_space.split(outcome.schedule), in_detail=True)

    solved.allocation = zone_arrays(inputs, region, wanted, found)
    if solved.sources:
        solved.sources |= source_arrays(region, found, solved.sources)
        add_paying_zones(cells, inputs.zones, block, region, solved)
    if own_plan is not None:
        solved.allocation |= own_plan_arrays(found, own_plan)
        add_own_plan(region, own_plan, solved, inputs.dtype)
    if inputs.ensemble:
        of_zones, of_sources = ensemble_arrays(inputs.ensemble, region, aim, found, workers)
        solved.allocation |= of_zones
        solved.sources |= of_sources
        if reliability is None:
            compliance = with_ensemble(compliance, inputs.ensemble, found, of_zones["member_level"])
    solved.allocation |= chance_arrays(years, compliance, wanted, aim, found, reliability)
    solved.allocation |= option_arrays(compliance, wanted, found, reliability)
    solved.warnings = [*zones.warnings, *cautions(cells, wanted, found, solved.allocation)]
    return solved


def _reliable_plan(
    inputs: AllocationInputs,
    region: WaterRegion,
    response: ZoneLevels,
    wanted: ZoneTargets,
    compliance: Compliance,
    reliability: float,
    workers: Workers,
) -> tuple[ZoneTargets, LeastCostPlan, Compliance]:
    """The targets with their margins, and the plan for those. An ensemble's spread is measured on a first such plan."""
    check_has_years(wanted, compliance)
    found = least_cost_plan(region, response, wanted)
    if inputs.ensemble:
        first = found.replanned(with_margins(wanted, found, compliance, reliability))
        levels = member_levels(inputs.ensemble, region, wanted, first, workers)
        compliance = with_ensemble(compliance, inputs.ensemble, first, levels)
    aim = with_margins(wanted, found, compliance, reliability)
    return aim, found.replanned(aim, region.problem.starts), compliance
