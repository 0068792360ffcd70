"""The Monte Carlo ranges of a plan's gain, and how much that depends on each uncertain input.

Members are replayed block by block, and only their percentiles and totals are kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from planktide.execution.blocks import zones_in
from planktide.execution.ensemble import replay
from planktide.execution.regions import Arrays, Region, Schedules, Solved, solve_region
from planktide.execution.workers import Workers
from planktide.grids.text import agreeing
from planktide.inputs.blocks import Block
from planktide.inputs.runs import ControlInputs
from planktide.models.solvers.problem import Status
from planktide.result import variables
from planktide.result.sea import SeaDescription
from planktide.result.sources import SourceArrays, ranks_of
from planktide.result.tables import columns
from planktide.result.tables.ensemble import ENSEMBLE, ensemble_dataset
from planktide.result.tables.risk import ABOVE_FLOOR
from planktide.result.totals import Sums, ZoneCells

GAIN, NET_GAIN, _LEFT_OUT = "gain", "net_gain", "left_out"


def add_ranges(inputs: ControlInputs, block: Block, region: Region, solved: Solved, workers: Workers) -> None:
    """Add the ranges to `solved`, with each member's totals: over each map, and then over each of its zones.

    A cell in which any member fails is left out, so that all totals are comparable. The one cell of a run from a fit
    has no total to keep comparable, and its draws may well be wild, so it loses only those members.
    """
    if not (solved.values[variables.STATUS] == Status.CONVERGED).any():
        return
    is_one_fitted_cell = inputs.ensemble.is_from_a_fit and not inputs.cells.shape
    under = partial(_under_one_member, region, solved.plan, "float32" if inputs.cells.grid else "float64")
    members = replay(inputs.ensemble, under, workers, has_a_bar=np.prod(inputs.cells.blocks.counts) == 1)

    gains, net_gains = members[GAIN], members[NET_GAIN]
    kept = ~np.isnan(gains) if is_one_fitted_cell and not np.isnan(gains).all() else slice(None)
    maps, counted = _member_maps(gains[kept], net_gains[kept])
    zones = zones_in(inputs.cells, inputs.zones, block, region.areas)
    sums = _member_totals(inputs, {GAIN: gains, NET_GAIN: net_gains}, counted, np.nan_to_num(region.areas), zones)
    left_out = ~counted & ~np.isnan(variables.gain(solved.values))
    sums.of[_LEFT_OUT] = left_out.reshape(*sums.area.shape[:-1], -1).sum(axis=-1)
    solved.values |= maps
    solved.members = sums
    if solved.sources and solved.sea and counted.any():
        counted_km2 = region.sites[0].sizes[region.homes[-1]]
        for zone in zones:  # which pays all of its own sources' costs, in place of its share by area
            by_area = region.covered_at_sources(zone) / np.where(counted_km2 > 0, counted_km2, np.inf)
            is_own = np.array([str(zone.zone) in listed.split() for listed in solved.sources["zones"]])
            sums.of[NET_GAIN][..., 1 + zone.zone, :] += members[variables.COST] @ (by_area - is_own)
        _add_source_ranges(solved.sources, solved.sea, members[variables.VALUE_PER_TONNE])


def _under_one_member(region: Region, plan: Schedules, dtype: str, draws: Mapping[str, float]) -> Arrays:
    """The gains for each km2, and each source's value of a tonne and extra cost."""
    problem = replace(region.problem, save="final", floors=(), starts=1)
    solved = solve_region(problem, region.varied(draws), plan)
    outcomes = {
        GAIN: variables.gain(solved.values).astype(dtype),
        NET_GAIN: variables.net_gain(solved.values).astype(dtype),
    }
    if sources := solved.sources:
        outcomes[variables.VALUE_PER_TONNE] = sources[variables.VALUE_PER_TONNE]
        outcomes[variables.COST] = sources[variables.COST] - sources.get(variables.FIXED_COST, 0.0)
    return outcomes


def _add_source_ranges(sources: SourceArrays, sea: SeaDescription, values: np.ndarray) -> None:
    """`values` has each member's value of a tonne at each source."""
    ranks = ranks_of(values, sources["load"])
    sources["value_p10"], sources["value_p90"] = np.percentile(values, [10, 90], axis=0)
    sources["rank_p10"] = np.percentile(ranks, 10, axis=0, method="lower")
    sources["rank_p90"] = np.percentile(ranks, 90, axis=0, method="higher")
    sources["share_first"] = (ranks == 1).mean(axis=0)
    count = int(np.count_nonzero(sources["load"]))
    spearman = 1 - 6 * np.nansum((ranks - sources["rank"]) ** 2, axis=1) / max(count**3 - count, 1)
    sea["rank_agreement"] = float(np.median(spearman)) if count > 1 else None


def _member_maps(gains: np.ndarray, net_gains: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """The `ENSEMBLE_VARIABLES` from each member's values, and the cells in which all members have one."""
    counted = ~np.isnan(gains).any(axis=0)
    maps = {name: np.full(counted.shape, np.nan) for name in variables.ENSEMBLE_VARIABLES}
    if counted.any():
        levels = np.percentile(gains[:, counted], list(variables.PERCENTILES.values()), axis=0)
        for name, values in zip(maps, [*levels, (net_gains[:, counted] > 0).mean(axis=0)], strict=True):
            maps[name][counted] = values
    return maps, counted


def _member_totals(
    inputs: ControlInputs, values: Arrays, counted: np.ndarray, area: np.ndarray, zones: Sequence[ZoneCells]
) -> Sums:
    """Each member's totals over a block's cells: for each of its maps, and then for each zone."""
    maps = counted.shape[: len(inputs.cells.maps)]
    shape = (*maps, 1 + len(inputs.zones))
    sums = Sums(np.zeros(shape), {name: np.zeros((*shape, len(inputs.ensemble))) for name in values})
    regions: list[tuple[int, slice | np.ndarray, np.ndarray]] = [(0, slice(None), area.reshape(*maps, -1))]
    regions += [(1 + zone, cells, areas) for zone, cells, areas in zones]
    flat = {name: np.where(counted, array, 0).reshape(len(array), *maps, -1) for name, array in values.items()}
    for region, cells, weights in regions:
        sums.area[..., region] = np.vecdot(counted.reshape(*maps, -1)[..., cells], weights)
        for name, array in flat.items():
            sums.of[name][..., region, :] = np.moveaxis(np.vecdot(array[..., cells], weights), 0, -1)
    return sums


def ensemble_tables(inputs: ControlInputs, sums: Sums, risk: columns.Arrays) -> tuple[xr.Dataset, list[str]]:
    """The ensemble's variables and any warnings, from the members' totals. With no grid, those are means over cells."""
    cells, ensemble, zones = inputs.cells, inputs.ensemble, inputs.zones.as_read
    if not sums.of:  # no block had a plan to replay
        sums.of = {name: np.zeros((*sums.area.shape, len(ensemble))) for name in (GAIN, NET_GAIN, _LEFT_OUT)}
    arrays = columns.draw_arrays(ensemble.draws, ensemble.ranges)
    for name in (GAIN, NET_GAIN):
        totals = np.where(sums.area[..., None] > 0, sums.of[name], np.nan) if cells.grid else sums.mean(name)
        arrays[f"member_{name}"], arrays[f"zone_member_{name}"] = totals[..., 0, :], totals[..., 1:, :]
    if risk:
        has_floor = np.asarray(risk["risk_floor"]) > 0
        arrays["floor_name"] = np.asarray(risk["risk_state_name"])[has_floor]
        arrays["floor_share_held"] = np.asarray(risk[f"risk_{ABOVE_FLOOR}"])[0, has_floor, -1]
    arrays |= {
        "zone_name": list(zones.names) if zones else [],
        "ensemble_cells_left_out": int(sums.of[_LEFT_OUT].sum()),
    }
    maps = cells.dims[: len(cells.maps)]
    tables = ensemble_dataset(cells.problem.model, maps, arrays, are_correlated=ensemble.is_from_a_fit)
    return tables, _warnings(columns.table_in(tables, ENSEMBLE))


def _warnings(table: columns.Table) -> list[str]:
    members, cells = (int(table[f"ensemble_{kind}_left_out"].values) for kind in ("members", "cells"))
    if members:
        return [
            f"In {members:,} of the {table[columns.MEMBER].size:,} members, a population goes below zero, with the "
            "plan or without control. The range of the gain is that of the others, so it leaves out some of the worst "
            "outcomes."
        ]
    if not cells:
        return []
    return [
        agreeing(
            cells,
            f"In {cells:,} [cell|cells], some member takes a population below zero, with the plan or without control. "
            "[It is|They are] left out of the ranges. Narrow --vary to keep [it|them].",
        )
    ]
