"""Area-weighted sums of a result, which are added up block by block."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from planktide.models.solvers.problem import Status
from planktide.result import variables

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a single cell needs none
    from shapely import MultiPolygon

    from planktide.grids.space.grid import Grid

Window = tuple[slice, ...]
Arrays = Mapping[str, np.ndarray]

_SUMS = ("cells", "rescued", "zones", "rescued_zones")


class ZoneCells(NamedTuple):
    """The cells of a grid that a zone covers."""

    zone: int
    cells: np.ndarray  # flat positions
    areas: np.ndarray  # of their parts inside it, in km2


def zone_cells(grid: Grid | None, shapes: Sequence[MultiPolygon], water: np.ndarray | None = None) -> list[ZoneCells]:
    """`water` is the km2 that each cell counts for, where cells are partly land, as those of a coarsened sea are."""
    if grid is None or not shapes:
        return []
    import shapely

    from planktide.grids.space.zones import coverage, water_in_cover

    areas = grid.areas().ravel()
    if water is not None:
        for _, cells, shares in coverage([shapely.union_all(shapes)], grid):
            areas = areas.copy()
            areas[cells] *= water_in_cover(shares, np.nan_to_num(water.ravel()[cells] / areas[cells]))
    return [ZoneCells(zone, cells, areas[cells] * shares) for zone, cells, shares in coverage(shapes, grid)]


class Failure(NamedTuple):
    """Where a cell failed. The earliest sorts first."""

    step: int
    state: int


@dataclass(frozen=True)
class Health:
    """How the solver fared, over all maps together."""

    largest_residual: float = 0.0  # among the solved cells, as are the next two
    most_iterations: int = 0
    starts_disagree: int = 0
    first_infeasible: Failure | None = None
    first_without_control: Failure | None = None  # among the cells that control rescues
    plan_failed: int = 0  # the solved cells in which a user's own plan has no result
    lowest_cost: float = 0.0  # of a solved cell, or 0 if none is below that

    def __add__(self, other: Health) -> Health:
        return Health(
            max(self.largest_residual, other.largest_residual),
            max(self.most_iterations, other.most_iterations),
            self.starts_disagree + other.starts_disagree,
            _earlier(self.first_infeasible, other.first_infeasible),
            _earlier(self.first_without_control, other.first_without_control),
            self.plan_failed + other.plan_failed,
            min(self.lowest_cost, other.lowest_cost),
        )


def _earlier(*failures: Failure | None) -> Failure | None:
    return min((Failure(*failure) for failure in failures if failure), default=None)


@dataclass
class Sums:
    """Each variable times the cells' areas, summed, and the area itself.

    The maps' dimensions come first. A variable then has its steps; in sums by zone, everything has the zones instead.
    """

    area: np.ndarray
    of: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Sums:
        return cls(np.array(saved["area"]), {name: np.array(sums) for name, sums in saved["of"].items()})

    def add(self, part: Sums, window: Window) -> None:
        """Add the sums of a block, which covers `window` of the maps."""
        maps = self.area.shape[: len(window)]
        self.area[window] += part.area
        for name, values in part.of.items():
            if name not in self.of:
                self.of[name] = np.zeros((*maps, *np.shape(values)[len(window) :]))
            self.of[name][window] += values

    def at(self, position: tuple[int, ...]) -> Sums:
        return Sums(self.area[position], {name: values[position] for name, values in self.of.items()})

    def mean(self, name: str) -> np.ndarray:
        """A variable's area-weighted mean, or NaN where there is no area."""
        area = np.where(self.area > 0, self.area, np.nan)
        return self.of[name] / area.reshape(area.shape + (1,) * (np.ndim(self.of[name]) - area.ndim))


@dataclass
class Totals:
    """All that a summary needs of a result's cells. With no grid, all cells are one map of equal areas."""

    counts: np.ndarray  # for each map, how many cells have each `Status`
    rescued_counts: np.ndarray  # how many of the solved cells have no result without control
    cells: Sums  # over the cells of each map in which both runs have a result
    rescued: Sums  # over those in which only the controlled run has
    zones: Sums  # and the same two by zone, at the last step
    rescued_zones: Sums
    health: Health

    @classmethod
    def of_block(cls, values: Arrays, is_grid: bool, zones: Sequence[ZoneCells], zone_count: int) -> Totals:
        """From a block's variables by name, and the zones that touch it. Variables that are left out have no sums."""
        status = values[variables.STATUS]
        maps = status.shape[:-2] if is_grid else ()
        # From here on, each map's cells lie along one last dimension.
        flat = {name: a.reshape(*a.shape[: a.ndim - status.ndim], *maps, -1) for name, a in values.items()}
        status = flat[variables.STATUS]
        solved = status == Status.CONVERGED
        # A user's control may have the name of one of an ensemble's variables, which always come together.
        skipped = (*variables.NOT_SUMMED, *(variables.ENSEMBLE_VARIABLES if variables.has_ensemble(flat) else ()))
        summed = {name: a for name, a in flat.items() if a.dtype.kind == "f" and name not in skipped}
        rescued = solved & (flat[variables.UNCONTROLLED_STATUS] != Status.CONVERGED)
        compared, area = solved & ~rescued, flat.get(variables.CELL_AREA, 1.0)
        return cls(
            np.stack([np.count_nonzero(status == code, axis=-1) for code in Status], axis=-1),
            np.asarray(np.count_nonzero(rescued, axis=-1)),
            _sum_cells(summed, compared, area),
            _sum_cells(summed, rescued, area) if rescued.any() else Sums(np.zeros(maps)),
            _sum_zones(summed, compared, zones, zone_count),
            _sum_zones(summed, rescued, zones, zone_count),
            _health(flat, solved, rescued),
        )

    @classmethod
    def of_blocks(cls, maps: tuple[int, ...], zones: int, parts: Iterable[tuple[Window, Totals]]) -> Totals:
        """Add up the totals of blocks, each given with its window on the maps."""
        by_map, by_zone = ([Sums(np.zeros(shape)) for _ in range(2)] for shape in (maps, (*maps, zones)))
        counts = np.zeros((*maps, len(Status)), int)
        whole = cls(counts, np.zeros(maps, int), by_map[0], by_map[1], by_zone[0], by_zone[1], Health())
        for window, part in parts:
            whole.counts[window] += part.counts
            whole.rescued_counts[window] += part.rescued_counts
            for name in _SUMS:
                getattr(whole, name).add(getattr(part, name), window)
            whole.health += part.health
        return whole

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Totals:
        """The reverse of `dataclasses.asdict`, after a trip through JSON."""
        cells, rescued, zones, rescued_zones = (Sums.from_json(saved[name]) for name in _SUMS)
        counts = np.array(saved["counts"])
        rescued_counts = np.array(saved["rescued_counts"])
        return cls(counts, rescued_counts, cells, rescued, zones, rescued_zones, Health(**saved["health"]))

    def shown(self, position: tuple[int, ...]) -> Sums:
        """A map's sums over the cells that can be compared or, if it has none, over those that control rescues."""
        compared = self.cells.at(position)
        return compared if compared.area or not self.rescued.area[position] else self.rescued.at(position)


def _sum_cells(values: Arrays, solved: np.ndarray, cell_area: np.ndarray | float) -> Sums:
    area = np.where(solved, cell_area, 0).astype(float)
    sums = Sums(area.sum(axis=-1))
    counted = np.flatnonzero(solved.reshape(-1, solved.shape[-1]).any(axis=0))  # most of a globe is land and cloud
    area, among = area.take(counted, axis=-1), solved.take(counted, axis=-1)
    is_everywhere = among.all()
    for name, array in values.items():
        rows = (row.take(counted, axis=-1) for row in array.reshape(-1, *solved.shape))
        by_step = [np.einsum("...c,...c", row if is_everywhere else np.where(among, row, 0), area) for row in rows]
        sums.of[name] = np.stack(by_step, axis=-1) if array.ndim > solved.ndim else by_step[0]
    return sums


def _sum_zones(values: Arrays, solved: np.ndarray, zones: Sequence[ZoneCells], count: int) -> Sums:
    shape = (*solved.shape[:-1], count)
    sums = Sums(np.zeros(shape))
    if not count or not solved.any():
        return sums
    last = {name: array[-1] if array.ndim > solved.ndim else array for name, array in values.items()}
    sums.of = {name: np.zeros(shape) for name in last}
    for zone, cells, weights in zones:
        counted = solved[..., cells]
        sums.area[..., zone] = (counted * weights).sum(axis=-1)
        for name, array in last.items():
            sums.of[name][..., zone] = (np.where(counted, array[..., cells], 0) * weights).sum(axis=-1)
    return sums


def _health(values: Arrays, solved: np.ndarray, rescued: np.ndarray) -> Health:
    def largest(name: str) -> float:
        return float(np.max(np.where(solved, values.get(name, 0), 0)))

    def first(among: np.ndarray) -> Failure | None:
        failed = among & (values[variables.FAILED_STEP] >= 0)
        if not failed.any():
            return None
        steps, states = values[variables.FAILED_STEP][failed], values[variables.FAILED_STATE][failed]
        return Failure(int(steps.min()), int(states[steps == steps.min()].min()))

    return Health(
        largest(variables.RESIDUAL),
        int(largest(variables.ITERATIONS)),
        int(np.count_nonzero(values.get(variables.STARTS_DISAGREE, 0))),
        first(values[variables.STATUS] == Status.INFEASIBLE),
        first(rescued),
        int(np.count_nonzero(solved & (values.get(variables.PLANNED_STATUS, Status.CONVERGED) != Status.CONVERGED))),
        float(np.min(values.get(variables.COST, np.zeros(solved.shape)), where=solved, initial=0)),
    )
