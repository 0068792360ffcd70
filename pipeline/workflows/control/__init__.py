"""Optimal control: the plan that gives the most benefit less cost, in each cell or in each connected sea."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from planktide.execution.blocks import add_own_plan, add_paying_zones, result_dataset, result_variables, solve_blocks
from planktide.execution.domains import Regions, compile_ahead, open_cells
from planktide.execution.regions import Region, Solved, solve_region
from planktide.execution.stores import Store
from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Checkpoints
from planktide.inputs.blocks import Block
from planktide.inputs.runs import ControlInputs
from planktide.result.totals import Sums
from planktide.result.variables import ENSEMBLE_VARIABLES
from planktide.workflows.control.budget import budget_warnings, meet_budget
from planktide.workflows.control.ranges import add_ranges, ensemble_tables
from planktide.workflows.control.trials import Pricing, Trials


def control(inputs: ControlInputs, store: Store, workers: Workers) -> xr.Dataset:
    """Solve every cell with and without control, within any budget, and replay the plan under any ensemble."""
    cells, description = inputs.cells, inputs.provenance.description.copy()
    regions = Regions(cells, partial(open_cells, cells), store.checkpoints)
    compile_ahead(cells)

    pricing = None
    if inputs.budget is not None:
        pricing, description["budget"] = meet_budget(Trials(regions, store.checkpoints, workers), inputs.budget)
        description["warnings"] = [*description["warnings"], *budget_warnings(description["budget"])]

    variables = result_variables(cells, inputs.has_own_plan) | (ENSEMBLE_VARIABLES if inputs.ensemble else {})
    solve = partial(_solve_block, inputs, pricing, store.checkpoints)
    reports, members = [], Sums(np.zeros((*cells.maps, 1 + len(inputs.zones))))
    by_block = solve_blocks(regions, solve, variables, inputs.dtype, store, workers, inputs.is_verified)
    for block, report in zip(cells.blocks.all(), by_block, strict=True):
        if report.members:  # added up as they come, since those of all the blocks may not fit in memory
            members.add(report.members, cells.map_window(block))
        reports.append(replace(report, members=None))

    tables = xr.Dataset()
    if inputs.ensemble:
        tables, warnings = ensemble_tables(inputs, members)
        description["warnings"] = [*description["warnings"], *warnings]
    return result_dataset(cells, reports, tables, description, store)


def _solve_block(
    inputs: ControlInputs,
    pricing: Pricing | None,
    checkpoints: Checkpoints,
    block: Block,
    region: Region,
    workers: Workers,
) -> Solved:
    problem = inputs.cells.problem
    price, remainder = pricing.of_block(inputs.cells, block) if pricing else (0.0, None)
    own_plan = region.given_plan() if inputs.has_own_plan else None
    solved = solve_region(
        problem,
        region,
        region.given_plan() if problem.follows_plan else None,
        price=price,
        remainder=remainder,
        left_out=checkpoints.left_out(block, region.shape) if pricing else None,
        dtype=inputs.dtype,
        with_plan=bool(inputs.ensemble),
        in_detail=True,
    )
    if own_plan is not None:
        add_own_plan(region, own_plan, solved, inputs.dtype)
    add_paying_zones(inputs.cells, inputs.zones, block, region, solved)
    if inputs.ensemble:
        add_ranges(inputs, block, region, solved, workers)
    return solved
