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
from planktide.result.tables.allocation import allocation_dataset
from planktide.workflows.allocation.cautions import cautions
from planktide.workflows.allocation.members import ensemble_arrays
from planktide.workflows.allocation.outcomes import own_plan_arrays, source_arrays, zone_arrays
from planktide.workflows.allocation.search import ZoneTargets, least_cost_plan
from planktide.workflows.allocation.years import year_arrays


def allocation(inputs: AllocationInputs, store: Store, workers: Workers) -> xr.Dataset:
    """The water body is one block, which is opened, planned for, verified and stored."""
    cells = inputs.cells
    regions = Regions(cells, partial(open_water, cells), store.checkpoints)
    variables = result_variables(cells, inputs.has_own_plan)
    (report,) = solve_blocks(regions, partial(_allocate, inputs), variables, inputs.dtype, store, workers)
    tables = allocation_dataset(cells.problem.model, report.allocation)
    return result_dataset(cells, [report], tables, inputs.provenance.description, store)


def _allocate(inputs: AllocationInputs, block: Block, region: WaterRegion, workers: Workers) -> Solved:
    """Find the plan from the zones' load response; follow it in all the water; and try it on other years and draws."""
    cells, targets = inputs.cells, inputs.targets
    own_plan = region.given_plan() if inputs.has_own_plan else None
    covered = zones_in(cells, inputs.zones, block, region.areas)
    zones = wet_zones(cells, inputs.zones, covered, region, needed=targets.are_named)
    wanted = ZoneTargets(zones, targets.amounts[zones.positions], targets.are_shares[zones.positions], inputs.budget)

    found = least_cost_plan(region, wanted)
    schedule = found.plan.outcome.schedule
    solved = solve_region(cells.problem, region, found.response.control_space.split(schedule), in_detail=True)

    solved.allocation = zone_arrays(inputs, region, wanted, found)
    if solved.sources:
        solved.sources |= source_arrays(found, solved.sources)
        add_paying_zones(cells, inputs.zones, block, region, solved)
    if inputs.history:
        solved.allocation |= year_arrays(region, found.response, schedule, inputs.history, targets.months)
    if own_plan is not None:
        solved.allocation |= own_plan_arrays(found, own_plan)
        add_own_plan(region, own_plan, solved, inputs.dtype)
    if inputs.ensemble:
        of_zones, of_sources = ensemble_arrays(inputs.ensemble, region, wanted, found, workers)
        solved.allocation |= of_zones
        solved.sources |= of_sources
    solved.warnings = [*zones.warnings, *cautions(cells, wanted, found, solved.allocation)]
    return solved
