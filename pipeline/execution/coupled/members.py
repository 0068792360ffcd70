"""Replay a coupled sea's plan under each member of an ensemble, and see how firm the ranking of its sources is."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from planktide.execution.cells import Arrays
from planktide.execution.coupled.describing import ranks_of, zones_of_sources
from planktide.execution.coupled.solving import follow
from planktide.execution.coupled.variables import cost_per_km2, on_the_grid
from planktide.execution.ensemble import GAIN, NET_GAIN, member_maps, member_totals
from planktide.execution.workers import Workers
from planktide.inputs.job import Job
from planktide.inputs.sea import SeaInputs
from planktide.models.solvers.search import MOST_SUBSTEPS
from planktide.models.transport.choices import Choices
from planktide.result.sea import SeaDescription
from planktide.result.totals import Sums, ZoneCells
from planktide.result.variables import ENSEMBLE_VARIABLES


class _Replayed(NamedTuple):
    """By column and for each km2, or NaN everywhere if the member has no result; the last two are by source."""

    gain: np.ndarray
    net_gain: np.ndarray
    costs: np.ndarray
    values: np.ndarray


def replay_members(
    job: Job,
    inputs: SeaInputs,
    controls: np.ndarray,
    ode_substeps: int,
    description: SeaDescription,
    zones: Sequence[ZoneCells],
    workers: Workers,
) -> tuple[Arrays, Sums]:
    """The `ENSEMBLE_VARIABLES` on the grid, and each member's totals. The sources in `description` get their ranges."""
    members = [{name: float(values[i]) for name, values in job.members.items()} for i in range(job.member_count)]
    answers = workers.each(partial(_replay, inputs, controls, ode_substeps), members, "Replaying", "member")
    gains, net_gains, costs, values = map(np.array, zip(*answers, strict=True))
    maps, counted = member_maps(gains, net_gains)

    mesh, is_counted = inputs.mesh, inputs.shares > 0
    columns = mesh.column_of.ravel()
    by_column = [ZoneCells(zone.zone, columns[zone.cells], zone.areas) for zone in zones]
    shape = (*[1] * len(job.maps), mesh.width)
    gains, net_gains = (array.reshape(len(array), *shape) for array in (gains, net_gains))
    counted, left_out = ((where & is_counted).reshape(shape) for where in (counted, ~counted))
    sums = member_totals(job, gains, net_gains, counted, left_out, mesh.areas * inputs.shares, by_column)
    if inputs.placed and counted.any():
        for zone, inside in zip(zones, zones_of_sources(inputs, zones), strict=True):
            sums.of[NET_GAIN][..., 1 + zone.zone, :] = sums.of[GAIN][..., 1 + zone.zone, :] - costs @ inside
        _add_ranges(description, values, inputs.placed.sources.loads)
    return {name: on_the_grid(inputs, maps[name], ENSEMBLE_VARIABLES[name]) for name in maps}, sums


def _replay(inputs: SeaInputs, controls: np.ndarray, ode_substeps: int, own: dict[str, float]) -> _Replayed:
    choices = Choices(inputs.sea(own, ode_substeps))
    without = follow(choices, None, with_values=True)
    planned = follow(choices, choices.schedule(controls))
    if not (without.trusted and planned.trusted) and ode_substeps < MOST_SUBSTEPS:
        return _replay(inputs, controls, 2 * ode_substeps, own)
    gain = planned.outcome.path.benefit - without.outcome.path.benefit
    if not (without.has_result and planned.has_result):
        gain[...] = np.nan
    net_gain = gain - cost_per_km2(choices, planned.outcome) + cost_per_km2(choices, without.outcome)
    costs = values = np.empty(0)
    if choices.sea.sources:
        by_step = without.value_of_a_tonne
        costs = planned.outcome.site_costs
        values = np.full(len(costs), np.nan) if by_step is None else by_step.mean(axis=0)
    return _Replayed(gain.astype("float32"), net_gain.astype("float32"), costs, values)


def _add_ranges(description: SeaDescription, values: np.ndarray, loads: np.ndarray) -> None:
    """`values` has each member's value per tonne of each source."""
    ranks = ranks_of(values, loads)
    low, high = np.percentile(values, [10, 90], axis=0)
    best, worst = np.percentile(ranks, 10, axis=0, method="lower"), np.percentile(ranks, 90, axis=0, method="higher")
    for source, row in enumerate(description["sources"]):
        row["value_p10"], row["value_p90"] = float(low[source]), float(high[source])
        row["rank_p10"], row["rank_p90"] = int(best[source]) or None, int(worst[source]) or None
        row["share_first"] = float((ranks[:, source] == 1).mean())
    own = np.array([row["rank"] or 0 for row in description["sources"]])
    count = int(np.count_nonzero(loads))
    spearman = 1 - 6 * ((ranks - own) ** 2).sum(axis=1) / max(count**3 - count, 1)
    description["rank_agreement"] = float(np.median(spearman)) if count > 1 else None
