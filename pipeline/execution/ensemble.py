"""Replay the chosen plan under other values of what no data fixes, and say how much its gain depends on them.

A *member* is one set of those values, the same in every cell. Members are replayed block by block, and only their
percentiles and totals are kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from planktide.execution.cells import Arrays, solve_cells
from planktide.inputs.blocks import Block
from planktide.inputs.job import Job
from planktide.models.declaration.inputs import ByStep, Given
from planktide.result import variables
from planktide.result.description import Influence, MapRanges, Ranges, Uncertainty
from planktide.result.totals import Sums, ZoneCells

GAIN, NET_GAIN, _LEFT_OUT = "gain", "net_gain", "left_out"
_MOST_MAPS_WITH_MEMBERS = 24  # beyond this, a result does not list each member's total


def draw_members(ranges: Mapping[str, tuple[float, float]], count: int) -> dict[str, np.ndarray]:
    """Each input's value in each member: a seeded, scrambled Sobol sequence, uniform over the ranges."""
    if not ranges:
        return {}
    from scipy.stats import qmc  # slow to import

    shares = qmc.Sobol(len(ranges), rng=0).random_base2((count - 1).bit_length())[:count]
    columns = dict(zip(sorted(ranges), shares.T, strict=True))
    return {name: low + columns[name] * (high - low) for name, (low, high) in ranges.items()}


def replay(
    job: Job, block: Block, given: Given, area: np.ndarray, solved: Arrays, zones: Sequence[ZoneCells]
) -> tuple[Arrays, Sums]:
    """The block's `ENSEMBLE_VARIABLES`, and each member's totals: over each map, and then over each of its zones.

    `solved` must hold the schedules. A cell in which any member fails is left out, so that all totals are comparable.
    """
    model = job.problem.model
    problem = replace(job.problem, save="final", floors=(), follows_plan=True, starts=1)
    inputs = {name: value for name, value in given.items() if name not in model.floors}
    inputs |= {control: ByStep(solved[variables.schedule_key(control)]) for control in model.controls}
    gains, net_gains = np.empty((2, job.member_count, *job.blocks.shape_of(block)))
    for member in range(job.member_count):
        own = {name: float(values[member]) for name, values in job.members.items()}
        outcome = solve_cells(problem, inputs | own, bounded=False)
        gains[member], net_gains[member] = variables.gain(outcome), variables.net_gain(outcome)

    maps, counted = member_maps(gains, net_gains)
    left_out = ~counted & ~np.isnan(variables.gain(solved))
    return maps, member_totals(job, gains, net_gains, counted, left_out, area, zones)


def member_maps(gains: np.ndarray, net_gains: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """The `ENSEMBLE_VARIABLES` from each member's values, and the cells in which all members have one."""
    counted = ~np.isnan(gains).any(axis=0)
    maps = {name: np.full(counted.shape, np.nan) for name in variables.ENSEMBLE_VARIABLES}
    if counted.any():
        levels = np.percentile(gains[:, counted], list(variables.PERCENTILES.values()), axis=0)
        for name, values in zip(maps, [*levels, (net_gains[:, counted] > 0).mean(axis=0)], strict=True):
            maps[name][counted] = values
    return maps, counted


def member_totals(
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
    regions: list[tuple[int, slice | np.ndarray, np.ndarray]] = [(0, slice(None), area.ravel())]
    regions += [(1 + zone, cells, areas) for zone, cells, areas in zones]
    flat = {name: np.where(counted, array, 0).reshape(len(array), *maps, -1) for name, array in values.items()}
    for region, cells, weights in regions:
        sums.area[..., region] = counted.reshape(*maps, -1)[..., cells] @ weights
        for name, array in flat.items():
            sums.of[name][..., region, :] = np.moveaxis(array[..., cells] @ weights, 0, -1)
    return sums


def describe_ensemble(job: Job, ranges: Mapping[str, tuple[float, float]], sums: Sums) -> Uncertainty:
    """From the members' totals over all blocks. With no grid, they are means over the cells."""
    if not sums.of:  # no sea had a plan to replay
        sums.of = {name: np.zeros((*sums.area.shape, job.member_count)) for name in (GAIN, NET_GAIN, _LEFT_OUT)}
    maps = []
    for position in np.ndindex(job.maps):
        own = sums.at(position)
        gains, net_gains = (own.of[name] if job.grid else own.mean(name) for name in (GAIN, NET_GAIN))
        whole, *zones = (_ranges(*totals) for totals in zip(gains, net_gains, own.area, strict=True))
        listed = own.area[0] and np.prod(job.maps) <= _MOST_MAPS_WITH_MEMBERS
        maps.append(
            MapRanges(
                **whole,
                influences=_influences(job.members, net_gains[0]) if own.area[0] else [],
                net_gains=net_gains[0].tolist() if listed else [],
                zones=zones,
            )
        )
    return Uncertainty(
        members=job.member_count,
        ranges=dict(ranges),
        values={name: values.tolist() for name, values in job.members.items()},
        left_out=int(sums.of[_LEFT_OUT].sum()),
        maps=maps,
    )


def ensemble_warnings(uncertainty: Uncertainty) -> list[str]:
    if not uncertainty["left_out"]:
        return []
    return [
        f"In {uncertainty['left_out']:,} cells, some member takes a population below zero, with the plan or without "
        "control. They are left out of the ranges. Narrow --vary to keep them."
    ]


def _ranges(gains: np.ndarray, net_gains: np.ndarray, area: float) -> Ranges:
    if not area:
        return Ranges(gain_p10=None, gain_p50=None, gain_p90=None, share_paying=None)
    low, middle, high = np.percentile(gains, list(variables.PERCENTILES.values())).tolist()
    return Ranges(gain_p10=low, gain_p50=middle, gain_p90=high, share_paying=float((net_gains > 0).mean()))


def _influences(members: Mapping[str, np.ndarray], totals: np.ndarray) -> list[Influence]:
    """The share of the totals' variance that each input explains alone, the largest first.

    They come from one least-squares fit of a sum of polynomials, one in each input.
    """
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
