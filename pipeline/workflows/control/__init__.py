"""Optimal control: the plan that gives the most benefit less cost, in each cell or in each connected sea."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from planktide.errors import RunError
from planktide.execution.blocks import add_own_plan, add_paying_zones, result_dataset, result_variables, solve_blocks
from planktide.execution.domains import Regions, compile_ahead, open_cells
from planktide.execution.regions import NO_BUDGET, CellRegion, Region, Solved, solve_region
from planktide.execution.stores import Store
from planktide.execution.workers import Workers
from planktide.execution.workspace.checkpoints import Checkpoints
from planktide.inputs.blocks import Block
from planktide.inputs.runs import ControlInputs
from planktide.models.solvers.problem import Status
from planktide.result.tables.risk import risk_dataset
from planktide.result.totals import Sums
from planktide.result.variables import CONTROLLED, ENSEMBLE_VARIABLES, PLANNED, STATUS, UNCONTROLLED, floor_price_name
from planktide.workflows.control.budget import budget_warnings, meet_budget
from planktide.workflows.control.ranges import add_ranges, ensemble_tables
from planktide.workflows.control.risk import risk_arrays
from planktide.workflows.control.trials import Pricing, Trials

_MOST_REFINED = 10_000  # cells


def control(inputs: ControlInputs, store: Store, workers: Workers) -> xr.Dataset:
    """Solve every cell with and without control, within any budget, and replay the plan under any ensemble."""
    cells, description = inputs.cells, inputs.provenance.description.copy()
    regions = Regions(cells, partial(open_cells, cells), store.checkpoints)
    _check_whole_numbers(inputs)
    compile_ahead(cells)

    pricing = None
    if inputs.budget is not None and not _is_refined(inputs):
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

    first = reports[0] if reports else Solved()  # only a single cell has a risk, or meets its own budget
    description["budget"] = first.budget or description["budget"]
    tables = risk_dataset(cells.problem.model, first.table) if first.table else xr.Dataset()
    if inputs.ensemble:
        of_the_members, warnings = ensemble_tables(inputs, members, first.table)
        tables = tables.merge(of_the_members)
        description["warnings"] = [*description["warnings"], *warnings]
    return result_dataset(cells, reports, tables, description, store)


def _is_refined(inputs: ControlInputs) -> bool:
    problem = inputs.cells.problem
    return bool(problem.model.integers or (inputs.risks and inputs.risks.reliability)) and not problem.follows_plan


def _check_whole_numbers(inputs: ControlInputs) -> None:
    count, integers = math.prod(inputs.cells.shape), inputs.cells.problem.model.integers
    if _is_refined(inputs) and inputs.cells.shape and (count > _MOST_REFINED or inputs.budget is not None):
        raise RunError(
            f"Whole numbers are searched for in up to {_MOST_REFINED:,} cells, and within a budget only in one. This "
            f"run has {count:,}. Run fewer, or drop integer=True from {min(integers)}."
        )


def _solve_block(
    inputs: ControlInputs,
    pricing: Pricing | None,
    checkpoints: Checkpoints,
    block: Block,
    region: Region,
    workers: Workers,
) -> Solved:
    problem = inputs.cells.problem
    budget = pricing.of_block(inputs.cells, block, checkpoints.left_out(block, region.shape)) if pricing else NO_BUDGET
    own_plan = region.given_plan() if inputs.has_own_plan else None
    plan, found = region.given_plan() if problem.follows_plan else None, None
    if isinstance(region, CellRegion) and _is_refined(inputs):
        from planktide.workflows.control.refined import refined  # SciPy's solvers are slow to import

        plan = (found := refined(inputs, region)).plan
    with_plan = bool(inputs.ensemble or inputs.risks)
    solved = solve_region(problem, region, plan, budget=budget, dtype=inputs.dtype, with_plan=with_plan, in_detail=True)
    if found:
        solved.budget = found.budget
        for state in problem.floors:
            prices = region.unpack(found.floor_prices[problem.model.states.index(state)], np.nan)
            solved.values[floor_price_name(state)] += prices
    if own_plan is not None:
        add_own_plan(region, own_plan, solved, inputs.dtype)
    if isinstance(region, CellRegion) and inputs.risks and solved.values[STATUS] == Status.CONVERGED:
        schedules = {CONTROLLED: solved.plan[0], UNCONTROLLED: np.zeros(1)}
        solved.table = risk_arrays(region, inputs.risks, schedules | ({PLANNED: own_plan[0]} if own_plan else {}))
    add_paying_zones(inputs.cells, inputs.zones, block, region, solved)
    if inputs.ensemble:
        add_ranges(inputs, block, region, solved, workers)
    return solved
