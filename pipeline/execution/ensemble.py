"""Replay the chosen plan under other values of what no data fixes, and say how much its gain depends on them.

A *member* is one set of those values, the same in every cell. Members are replayed block by block, and only their
percentiles and totals are kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from planktide.execution.regions import Arrays, CellRegion, Region, Schedules, Solved, solve_region
from planktide.execution.workers import Workers
from planktide.grids.text import agreeing
from planktide.inputs.job import Job
from planktide.models.solvers.domain import below
from planktide.result import variables
from planktide.result.description import Influence, MapRanges, Ranges, Uncertainty
from planktide.result.sea import SeaDescription
from planktide.result.sources import SourceArrays, ranks_of
from planktide.result.totals import Sums, ZoneCells

GAIN, NET_GAIN, _LEFT_OUT = "gain", "net_gain", "left_out"
_HELD = "held {}"  # for each state that has a floor
_MOST_MAPS_WITH_MEMBERS = 24  # beyond this, a result does not list each member's total


class _Member(NamedTuple):
    """What the plan gives under one member."""

    gain: np.ndarray  # for each km2 of a cell
    net_gain: np.ndarray
    values_per_tonne: np.ndarray  # at each source
    source_costs: np.ndarray  # beyond those with no control
    floors_held: np.ndarray  # for each floor, in the one cell of a run from a fit


def replay(job: Job, region: Region, solved: Solved, zones: Sequence[ZoneCells], workers: Workers) -> Sums:
    """Add the ranges to `solved`, and give each member's totals: over each map, and then over each of its zones.

    A cell in which any member fails is left out, so that all totals are comparable. The one cell of a run from a fit
    has no total to keep comparable, and its draws may well be wild, so it loses only those members.
    """
    members = [{name: float(values[i]) for name, values in job.members.items()} for i in range(job.member_count)]
    work, doing = (
        partial(_replay_member, job, region, solved.plan),
        "Replaying" if np.prod(job.blocks.counts) == 1 else None,
    )
    replayed = workers.each(work, members, doing, "member")
    gains, net_gains, values, costs, floors_held = map(np.array, zip(*replayed, strict=True))
    kept = ~np.isnan(gains) if _keeps_some_members(job) and not np.isnan(gains).all() else slice(None)
    maps, counted = _member_maps(gains[kept], net_gains[kept])
    left_out = ~counted & ~np.isnan(variables.gain(solved.values))
    sums = _member_totals(job, gains, net_gains, counted, left_out, np.nan_to_num(region.areas), zones)
    for state, held in zip(_floors_to_check(job), floors_held.swapaxes(0, 1), strict=True):
        sums.of[_HELD.format(state)] = np.array([held.mean()])
    solved.values |= maps
    if solved.sources and solved.sea and counted.any():
        counted_km2 = region.sites[0].sizes[region.homes[-1]]
        for zone in zones:  # which pays all of its own sources' costs, in place of its share by area
            by_area = region.covered_at_sources(zone) / np.where(counted_km2 > 0, counted_km2, np.inf)
            is_own = np.array([str(zone.zone) in listed.split() for listed in solved.sources["zones"]])
            sums.of[NET_GAIN][..., 1 + zone.zone, :] += costs @ (by_area - is_own)
        _add_source_ranges(solved.sources, solved.sea, values)
    return sums


def _keeps_some_members(job: Job) -> bool:
    return job.fit is not None and not job.shape


def _floors_to_check(job: Job) -> tuple[str, ...]:
    return job.problem.floors if _keeps_some_members(job) else ()


def _replay_member(job: Job, region: Region, plan: Schedules, own: Mapping[str, float]) -> _Member:
    floors = _floors_to_check(job)
    problem = replace(job.problem, save="all" if floors else "final", floors=(), starts=1)
    solved = solve_region(problem, region.varied(own), plan)
    given = region.given if isinstance(region, CellRegion) else {}
    held = [
        ~below(
            np.asarray(given[f"{state}_floor"]), solved.values[variables.of_run(state, variables.CONTROLLED)][1:]
        ).any(axis=0)
        for state in floors
    ]
    gain, net_gain = (
        measure(solved.values).astype("float32" if job.grid else float)
        for measure in (variables.gain, variables.net_gain)
    )
    sources, none = solved.sources, np.empty(0)
    costs = sources.get(variables.COST, none) - sources.get(variables.FIXED_COST, 0.0)
    return _Member(gain, net_gain, sources.get(variables.VALUE_PER_TONNE, none), costs, np.array(held))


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
    job: Job,
    gains: np.ndarray,
    net_gains: np.ndarray,
    counted: np.ndarray,
    left_out: np.ndarray,
    area: np.ndarray,
    zones: Sequence[ZoneCells],
) -> Sums:
    """Each member's totals over a block's cells: for each of its maps, and then for each zone."""
    values, maps = {GAIN: gains, NET_GAIN: net_gains}, counted.shape[: len(job.maps)]
    shape = (*maps, 1 + len(job.zone_shapes))
    sums = Sums(np.zeros(shape), {name: np.zeros((*shape, job.member_count)) for name in values})
    sums.of[_LEFT_OUT] = left_out.reshape(*maps, -1).sum(axis=-1)
    regions: list[tuple[int, slice | np.ndarray, np.ndarray]] = [(0, slice(None), area.reshape(*maps, -1))]
    regions += [(1 + zone, cells, areas) for zone, cells, areas in zones]
    flat = {name: np.where(counted, array, 0).reshape(len(array), *maps, -1) for name, array in values.items()}
    for region, cells, weights in regions:
        sums.area[..., region] = np.vecdot(counted.reshape(*maps, -1)[..., cells], weights)
        for name, array in flat.items():
            sums.of[name][..., region, :] = np.moveaxis(np.vecdot(array[..., cells], weights), 0, -1)
    return sums


def describe_ensemble(job: Job, sums: Sums) -> Uncertainty:
    """From the members' totals over all blocks. With no grid, they are means over the cells."""
    if not sums.of:  # no block had a plan to replay
        sums.of = {name: np.zeros((*sums.area.shape, job.member_count)) for name in (GAIN, NET_GAIN, _LEFT_OUT)}
    maps, kept = [], ~np.isnan(sums.of[GAIN][0]) if _keeps_some_members(job) else np.ones(job.member_count, bool)
    members = {name: values[kept] for name, values in job.members.items()}
    for position in np.ndindex(job.maps):
        own = sums.at(position)
        gains, net_gains = ((own.of[name] if job.grid else own.mean(name))[:, kept] for name in (GAIN, NET_GAIN))
        whole, *zones = (_ranges(*totals) for totals in zip(gains, net_gains, own.area, strict=True))
        listed = own.area[0] and np.prod(job.maps) <= _MOST_MAPS_WITH_MEMBERS
        maps.append(
            MapRanges(
                **whole,
                influences=_influences(members, net_gains[0], bool(job.fit)) if own.area[0] else [],
                net_gains=net_gains[0].tolist() if listed else [],
                zones=zones,
            )
        )
    if held := {state: sums.of[key] for state in job.problem.floors if (key := _HELD.format(state)) in sums.of}:
        maps[0]["floors_held"] = {state: float(share[0]) for state, share in held.items()}
    uncertainty = Uncertainty(
        members=job.member_count,
        ranges=dict(job.ranges),
        values={name: values.tolist() for name, values in members.items()},
        left_out=int(sums.of[_LEFT_OUT].sum()),
        maps=maps,
    )
    return uncertainty if kept.all() else uncertainty | {"members_left_out": int((~kept).sum())}


def ensemble_warnings(uncertainty: Uncertainty) -> list[str]:
    if count := uncertainty.get("members_left_out"):
        return [
            f"In {count:,} of the {uncertainty['members']:,} members, a population goes below zero, with the plan or "
            "without control. The range of the gain is that of the others, so it leaves out some of the worst outcomes."
        ]
    if not uncertainty["left_out"]:
        return []
    return [
        agreeing(
            uncertainty["left_out"],
            f"In {uncertainty['left_out']:,} [cell|cells], some member takes a population below zero, with the plan "
            "or without control. [It is|They are] left out of the ranges. Narrow --vary to keep [it|them].",
        )
    ]


def _ranges(gains: np.ndarray, net_gains: np.ndarray, area: float) -> Ranges:
    if not area:
        return Ranges(gain_p10=None, gain_p50=None, gain_p90=None, share_paying=None)
    low, middle, high = np.percentile(gains, list(variables.PERCENTILES.values())).tolist()
    return Ranges(gain_p10=low, gain_p50=middle, gain_p90=high, share_paying=float((net_gains > 0).mean()))


def _influences(members: Mapping[str, np.ndarray], totals: np.ndarray, are_correlated: bool = False) -> list[Influence]:
    """The share of the totals' variance that each input explains alone, the largest first.

    They come from one least-squares fit of a sum of polynomials, one in each input. Inputs that `are_correlated`
    each have a fit of their own, so their shares overlap.
    """
    if are_correlated:
        alone = [
            own for name, values in members.items() if np.ptp(values) for own in _influences({name: values}, totals)
        ]
        return sorted(alone, key=lambda influence: -influence["share"])
    degree = int(np.clip(len(totals) // (4 * len(members)), 1, 3))
    scaled = [(values - values.mean()) / values.std() for values in members.values()]
    terms = np.array([[values**power for power in range(1, degree + 1)] for values in scaled])
    terms -= terms.mean(axis=-1, keepdims=True)
    weights = np.linalg.lstsq(terms.reshape(-1, len(totals)).T, totals - totals.mean())[0].reshape(-1, degree, 1)
    parts = (weights * terms).sum(axis=1)
    variance = max(totals.var(), parts.var(axis=1).sum())
    varies = variance > (1e-12 * abs(totals).max()) ** 2
    influences = [
        Influence(name=name, share=float(part.var() / variance) if varies else 0.0, raises=bool(part @ values > 0))
        for name, values, part in zip(members, scaled, parts, strict=True)
    ]
    return sorted(influences, key=lambda influence: -influence["share"])
