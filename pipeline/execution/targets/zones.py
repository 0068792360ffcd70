"""The zones of a run that have water, and their targets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planktide.errors import RunError
from planktide.execution.sea.region import WaterRegion
from planktide.inputs.job import Job, Targets
from planktide.models.targets.least_cost import LeastCost
from planktide.models.targets.load_response import AnyOutcome, LoadResponse
from planktide.models.targets.plans import LoadAllocation, Planner
from planktide.result.totals import ZoneCells

_MOST_NAMED = 8
_LEAST_INSIDE = 0.9  # of a zone, that lies in the run's box


@dataclass(frozen=True)
class ZoneTargets:
    """Each array has a value for every zone that has water."""

    positions: np.ndarray  # among the run's zones
    names: list[str]
    areas: sparse.csr_array
    season: np.ndarray
    months: tuple[int, ...]
    amounts: np.ndarray
    are_shares: np.ndarray
    budget: float | str | None
    warnings: list[str]

    def levels_for(self, response: LoadResponse) -> np.ndarray:
        """The targets as levels, and infinite for a zone with none."""
        return self.amounts * np.where(self.are_shares, response.today.levels, 1)

    def allocate(
        self, planner: Planner[AnyOutcome], near: LeastCost | None = None, starts: int = 1
    ) -> tuple[np.ndarray, LoadAllocation[AnyOutcome]]:
        """Each zone's lowest level, and the plan. With a budget and no target, that lowers every zone."""
        targets = self.levels_for(planner.response)
        if self.budget is not None and not (targets < np.inf).any():
            targets = np.zeros(len(targets))
        lowest = planner.lowest(targets)
        return lowest, planner.plan(targets, lowest, self.budget, near, starts)


def zone_targets(job: Job, targets: Targets, region: WaterRegion, zones: Sequence[ZoneCells]) -> ZoneTargets:
    areas = region.zone_areas(zones, len(job.zone_shapes))
    names, has_water = np.array(targets.zones, object), np.diff(areas.indptr) > 0
    if (dry := ~has_water & (targets.are_named | ~has_water.any())).any():
        raise RunError(
            f"The zone '{names[dry][0]}' has no water that this run solves, so it has no level. Check that it lies in "
            "the box, and that it is not all land or smaller than the cells of the coast."
        )
    warnings = []
    if not has_water.all():
        warnings.append(f"Zones that have no water here, and so no level and no target: {_some(names[~has_water])}.")
    if (cut := has_water & (_shares_inside(job, len(names)) < _LEAST_INSIDE)).any():
        warnings.append(
            f"Zones that reach beyond the box, whose level is that of the part inside: {_some(names[cut])}."
        )
    kept = np.flatnonzero(has_water)
    return ZoneTargets(
        kept,
        list(names[kept]),
        sparse.csr_array(areas[kept]),
        job.problem.season_weights,
        targets.months,
        targets.amounts[kept],
        targets.are_shares[kept],
        targets.budget,
        warnings,
    )


def _some(names: np.ndarray) -> str:
    others = [f"and {len(names) - _MOST_NAMED:,} more"] if len(names) > _MOST_NAMED else []
    return "; ".join([*names[:_MOST_NAMED], *others])


def _shares_inside(job: Job, count: int) -> np.ndarray:
    if not (job.grid and job.zone_shapes):
        return np.ones(count)
    from planktide.grids.space.zones import polygons_within

    return np.array([polygons_within(shape, job.grid).area / (shape.area or 1) for shape in job.zone_shapes])
