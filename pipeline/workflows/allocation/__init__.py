"""Load allocation: the least-cost load reductions that bring each zone's level to its target."""

from functools import partial

import xarray as xr

from planktide.execution.blocks import (
    add_own_plan,
    add_paying_zones,
    result_dataset,
    result_variables,
    solve_blocks,
)
from planktide.execution.domains import Regions, open_water
from planktide.execution.regions import Solved, solve_region
from planktide.execution.sea.region import WaterRegion
from planktide.execution.stores import Store
from planktide.execution.workers import Workers
from planktide.inputs.blocks import Block
from planktide.inputs.runs import AllocationInputs
from planktide.result.sources import SourceArrays
from planktide.result.tables.allocation import allocation_dataset
from planktide.workflows.allocation.cautions import cautions
from planktide.workflows.allocation.measures import at_its_own_cost, measure_arrays, planner_for
from planktide.workflows.allocation.members import ensemble_arrays, with_ensemble
from planktide.workflows.allocation.outcomes import own_outcome, own_plan_arrays, source_arrays, zone_arrays
from planktide.workflows.allocation.reliability import chance_arrays, option_arrays, reliable_plan
from planktide.workflows.allocation.search import least_cost_plan, load_response_and_targets
from planktide.workflows.allocation.trial import trial_arrays
from planktide.workflows.allocation.years import compliance_of


def allocation(inputs: AllocationInputs, store: Store, workers: Workers) -> xr.Dataset:
    """The water body is one block, which is opened, planned for, verified and stored."""
    cells = inputs.cells
    regions = Regions(cells, partial(open_water, cells), store.checkpoints)
    variables = result_variables(cells, inputs.has_own_plan)
    (report,) = solve_blocks(regions, partial(_allocate, inputs), variables, inputs.dtype, store, workers)
    tables = allocation_dataset(cells.problem.model, report.table)
    return result_dataset(cells, [report], tables, inputs.provenance.description, store)


def _allocate(inputs: AllocationInputs, block: Block, region: WaterRegion, workers: Workers) -> Solved:
    """Find the plan from the zones' load response; say how often it will hold; and follow it in all the water."""
    own_plan = region.given_plan() if inputs.has_own_plan else None
    response, wanted = load_response_and_targets(inputs, block, region)
    years, compliance = compliance_of(inputs, region, response, wanted)

    best = least_cost_plan(region, response, wanted, planner_for(inputs.measures, region, response))
    if wanted.reliability is not None:
        best, compliance = reliable_plan(inputs.ensemble, region, best, compliance, wanted.reliability, workers)

    arrays = zone_arrays(inputs, region, wanted, best)
    of_members: SourceArrays = {}
    if inputs.ensemble:
        of_zones, of_members = ensemble_arrays(inputs.ensemble, region, wanted, best, workers)
        arrays |= of_zones
        if wanted.reliability is None:
            compliance = with_ensemble(compliance, inputs.ensemble, best, of_zones["member_level"])
    arrays |= chance_arrays(years, compliance, wanted, best)
    arrays |= option_arrays(compliance, wanted, best)
    arrays |= trial_arrays(region, best, compliance)
    arrays |= measure_arrays(region, best)

    priced, control_space = at_its_own_cost(region, best.outcome), best.response.control_space
    solved = solve_region(region.problem, priced, control_space.split(best.outcome.schedule), in_detail=True)
    if solved.sources:
        solved.sources |= source_arrays(region, best, solved.sources) | of_members
        add_paying_zones(inputs.cells, inputs.zones, block, region, solved)
    if own_plan is not None:
        own = own_outcome(inputs, best, own_plan)
        arrays |= own_plan_arrays(own, compliance, wanted.levels_for(best.response))
        add_own_plan(at_its_own_cost(region, own), control_space.split(own.schedule), solved, inputs.dtype)
    solved.table = arrays
    solved.warnings = [*wanted.zones.warnings, *cautions(inputs.cells, wanted, best, arrays)]
    region.inputs = priced.inputs  # by which the plan is verified
    return solved
