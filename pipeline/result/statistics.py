"""What no sum over one block can tell of a map: its median cell, and how it compares with another date's.

These come from one more reading of the stored last step, as do the shares of area above a threshold or in a regime.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, NotRequired, TypedDict

import numpy as np
import xarray as xr

from planktide.models.solvers.problem import Status
from planktide.result import variables
from planktide.result.reader import Map, Result, cuts
from planktide.result.totals import Totals, ZoneCells, zone_cells
from planktide.result.variables import BIOMASS, CELL_AREA, CONTROLLED, REGIME, RUNS, STATUS, of_run

if TYPE_CHECKING:  # the geographic libraries are slow to import
    from planktide.grids.space.grid import Grid

MOST_CELLS = 2_000_000  # of all maps together, from which medians are taken; of more, every so many
_COMPARABLE = "is comparable"  # no variable's name holds a space

Cells = dict[str, np.ndarray]  # a window's values, with its cells along the last dimension


class MapStatistics(TypedDict):
    """A change is a share of the value without control, at the last step."""

    biomass_median_change: NotRequired[float | None]
    median_changes: NotRequired[dict[str, float | None]]  # of each state
    above_threshold: NotRequired[dict[str, dict[str, float]]]  # for each state and run, a share of the solved area
    regimes: NotRequired[dict[str, float]]  # likewise


class Compared(TypedDict):
    first: float  # area-weighted means
    second: float
    median_change: float | None  # only of the whole map


class DateComparison(TypedDict):
    """Two maps, over the cells in which both have an observation, and a result with control and without."""

    zone: str  # empty for the whole map
    first: str
    second: str
    cells: int
    area_km2: float
    values: dict[str, Compared]  # of the observed input, and of each `column_of` a run


def column_of(state: str | None, run: str) -> str:
    """The name in a table of a state's value or, for None, of the total's."""
    return of_run(state or BIOMASS, run)


def above_column(state: str) -> str:
    """The name of the share of a zone's solved area in which a state ends above its threshold, with control."""
    return f"{state}_above_threshold"


class CellStatistics(NamedTuple):
    """Of the maps that have a result."""

    of_maps: dict[Map, MapStatistics]
    above_in_zones: dict[Map, np.ndarray]  # the `above_column`, along the zones and the states that have thresholds
    comparisons: list[DateComparison]


def cell_statistics(result: Result, grid: "Grid", totals: Totals, times: Sequence[int] | None = None) -> CellStatistics:
    """Each later date is compared with the first that has a result, among the `times` if those are given."""
    solved = totals.counts[..., Status.CONVERGED]
    stride = math.ceil(solved.sum() / MOST_CELLS) or 1
    by_map = {position: _MapSums(result, stride) for position in result.maps() if solved[position]}
    dated = [p for p in by_map if "time" in result.map_dims and (times is None or p[-1] in times)]
    first_of = {position[:-1]: position for position in reversed(dated)}  # by the swept values
    pairs = {later: _PairSums(result, stride) for later in dated if later != first_of[later[:-1]]}

    for window in product(*map(result.chunks_along, grid.dims)):
        first: dict[Map, Cells] = {}
        zones = None
        for position, cells in _solved_maps(result, window):
            if zones is None:  # only where there is a result, and a use for them
                water = cells[CELL_AREA] if result.is_coarse_sea else None
                shapes = result.zone_shapes if pairs or result.with_thresholds else []
                zones = zone_cells(grid.window(*window), shapes, water)
            by_map[position].add(cells, zones)
            if first_of.get(position[:-1]) == position:
                first = {position[:-1]: cells}
            elif position in pairs and position[:-1] in first:
                pairs[position].add(first[position[:-1]], cells, zones)

    comparisons = [row for later, sums in pairs.items() for row in sums.comparisons(first_of[later[:-1]], later)]
    return CellStatistics(
        {position: sums.statistics() for position, sums in by_map.items()},
        {position: sums.above_in_zones() for position, sums in by_map.items()},
        comparisons,
    )


def _solved_maps(result: Result, window: Sequence[slice]) -> Iterator[tuple[Map, Cells]]:
    """Those that have a result in the `window`, in order. Maps along the last dimension are read a chunk at a time."""
    one_by_one = [cuts(size, 1) for size in result.map_shape[:-1]]
    for maps in product(*one_by_one, *map(result.chunks_along, result.map_dims[-1:])):
        part = result.data.isel(dict(zip(result.dims, (*maps, *window), strict=True)) | {variables.STEP: -1})
        has_result = (part[STATUS].values == Status.CONVERGED).any(axis=(-2, -1))
        cells = _read(result, part) if has_result.any() else {}
        for place in filter(has_result.__getitem__, np.ndindex(has_result.shape)):
            position = tuple(cut.start + offset for cut, offset in zip(maps, place, strict=True))
            yield position, {name: values[place] for name, values in cells.items()}


def _read(result: Result, part: xr.Dataset) -> Cells:
    """A cell that has no result has no area."""

    def flat(array: xr.DataArray) -> np.ndarray:
        values = array.variable.set_dims(part[STATUS].sizes).values
        return values.reshape(*values.shape[:-2], -1)

    cells = {column_of(state, run): flat(part[of_run(state, run)]) for state in result.model["states"] for run in RUNS}
    for run in RUNS:
        cells[column_of(None, run)] = np.sum([cells[column_of(state, run)] for state in result.biomass_states], axis=0)
    cells |= {name: flat(part[name]) for name in _compared(result) if name not in cells}
    is_solved = flat(part[STATUS]) == Status.CONVERGED
    cells[_COMPARABLE] = is_solved & np.isfinite(list(cells.values())).all(axis=0)
    cells[CELL_AREA] = np.where(is_solved, flat(part[CELL_AREA]), 0)
    for state in result.with_thresholds:
        threshold = result.threshold(state, part)
        cells |= {f"{state} above {run}": flat(part[of_run(state, run)] > threshold) for run in RUNS}
    return cells | {REGIME: flat(part[REGIME])} if result.regimes else cells


def _compared(result: Result) -> list[str]:
    """What is compared between dates. Where a start was filled in, the observed input has no value."""
    observed = result.model["observed"]["name"]
    columns = [column_of(state, run) for state in (None, *result.model["states"]) for run in RUNS]
    return [observed, *columns] if observed in result.data.data_vars else columns


def _changes(before: np.ndarray, after: np.ndarray, among: np.ndarray, stride: int) -> np.ndarray:
    cells = np.flatnonzero(among & (before > 0))[::stride]
    return (after[cells] - before[cells]) / before[cells]


def _median(parts: list[np.ndarray]) -> float | None:
    return float(np.median(np.concatenate(parts))) if sum(map(len, parts)) else None


class _MapSums:
    def __init__(self, result: Result, stride: int) -> None:
        self._result, self._stride = result, stride
        self._changes: defaultdict[str | None, list[np.ndarray]] = defaultdict(list)
        self._area = 0.0
        self._above: defaultdict[tuple[str, str], float] = defaultdict(float)  # areas, by state and run
        self._regimes: Counter[str] = Counter()
        self._in_zones = np.zeros((len(result.zone_shapes), 1 + len(result.with_thresholds)))  # solved, and above each

    def add(self, cells: Cells, zones: Sequence[ZoneCells]) -> None:
        area = cells[CELL_AREA].astype(float)
        self._area += area.sum()
        for state in (None, *self._result.model["states"]):
            without, controlled = (cells[column_of(state, run)] for run in RUNS)
            self._changes[state].append(_changes(without, controlled, area > 0, self._stride))
        for state, run in product(self._result.with_thresholds, RUNS):
            self._above[state, run] += area[cells[f"{state} above {run}"]].sum()
        marked = np.array([area > 0, *(cells[f"{state} above {CONTROLLED}"] for state in self._result.with_thresholds)])
        for zone, inside, areas in zones:
            self._in_zones[zone] += marked[:, inside] @ areas
        if regimes := self._result.regimes:
            self._regimes.update(
                {name: area[cells[REGIME] == code].sum() for code, name in enumerate(regimes.meanings)}
            )

    def above_in_zones(self) -> np.ndarray:
        solved = self._in_zones[:, :1]
        return self._in_zones[:, 1:] / np.where(solved > 0, solved, np.nan)

    def statistics(self) -> MapStatistics:
        found = MapStatistics(
            biomass_median_change=_median(self._changes[None]),
            median_changes={state: _median(self._changes[state]) for state in self._result.model["states"]},
        )
        if self._area and (states := self._result.with_thresholds):
            found["above_threshold"] = {s: {run: self._above[s, run] / self._area for run in RUNS} for s in states}
        if self._area and self._regimes:
            found["regimes"] = {name: area / self._area for name, area in self._regimes.most_common() if area}
        return found


class _PairSums:
    """Over the whole map, and then over each zone."""

    def __init__(self, result: Result, stride: int) -> None:
        self._result, self._stride, self._names = result, stride, _compared(result)
        regions = 1 + len(result.zone_shapes)
        self._counts, self._areas = np.zeros(regions, int), np.zeros(regions)
        self._sums = np.zeros((regions, len(self._names), 2))
        self._changes: defaultdict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, first: Cells, second: Cells, zones: Sequence[ZoneCells]) -> None:
        in_both = first[_COMPARABLE] & second[_COMPARABLE] & (first[CELL_AREA] > 0)
        values = np.array([[first[name], second[name]] for name in self._names])
        for zone, cells, areas in (ZoneCells(-1, np.arange(len(in_both)), first[CELL_AREA]), *zones):
            weights = areas[in_both[cells]].astype(float)
            self._counts[1 + zone] += len(weights)
            self._areas[1 + zone] += weights.sum()
            self._sums[1 + zone] += values[..., cells[in_both[cells]]] @ weights
        for name in self._names:
            self._changes[name].append(_changes(first[name], second[name], in_both, self._stride))

    def comparisons(self, first: Map, second: Map) -> Iterator[DateComparison]:
        """That of the whole map, even if it has no such cell, and that of each zone that has some."""
        result = self._result
        for region, zone in enumerate(["", *(result.zones.names if result.zones else ())]):
            if region and not self._areas[region]:
                continue
            means = self._sums[region] / (self._areas[region] or np.nan)
            yield DateComparison(
                zone=zone,
                first=result.label(first),
                second=result.label(second),
                cells=int(self._counts[region]),
                area_km2=float(self._areas[region]),
                values={
                    name: Compared(first=a, second=b, median_change=None if region else _median(self._changes[name]))
                    for name, (a, b) in zip(self._names, means.tolist(), strict=True)
                },
            )
