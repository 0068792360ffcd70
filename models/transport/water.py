"""The water's motion in each tile of a sea, forward and in the adjoint. This is the safe interface to its kernel."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.cache import compiled_advection
from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import aligned_copy, lane_table, table
from planktide.models.transport.flow import EAST, NORTH, OWN, SOUTH, WEST, Flow, Weights
from planktide.models.transport.layout import DEPTH, Taps
from planktide.models.transport.tiles import SERIAL, Course, Portable, Tile, TileExecutor, cut, halo_for, in_batches

_KEPT_BYTES = 400_000_000  # of the weights that follow from a step's own; beyond this, they are worked out each time

_this_thread = threading.local()

KernelWeights = tuple[np.ndarray, np.ndarray, np.ndarray]  # the parts of `Weights`, in the kernel's order


class Loss(NamedTuple):
    """A decay that is folded into the weights. A sub-step gives `kept` n + `gain` (the change by transport)."""

    kept: float
    gain: float


class Motion(NamedTuple):
    """The water's motion in a tile during one step."""

    weights: Weights
    substeps: int
    entering: np.ndarray  # at the cells of the grid's edge, as shares of a cell's water in a sub-step
    leaving: np.ndarray


def groups_of(states: Sequence[int]) -> np.ndarray:
    """Ascending rows as the kernel takes them: the first of each group of neighbours, and how many, up to four."""
    groups: list[list[int]] = []
    for state in states:
        if groups and sum(groups[-1]) == state and groups[-1][1] < 4:
            groups[-1][1] += 1
        else:
            groups.append([state, 1])
    return np.array(groups, np.intp).reshape(-1, 2)


class Water:
    """The flows of all steps. Steps that have the same flow must share one object.

    Each step takes a `multiple` of sub-steps, and no fewer than any `least` that is given for it. Reactions cut it into
    half as many spells. If only some cells are `within` reach, the batches that have none of them are left out.
    """

    def __init__(
        self,
        flows: Sequence[Flow],
        multiple: int,
        least: Sequence[int] = (),
        executor: TileExecutor = SERIAL,
        within: np.ndarray | None = None,
    ) -> None:
        self.mesh, self.flows, self.executor = flows[0].mesh, flows, executor
        first_use = {id(flow): step for step, flow in reversed(list(enumerate(flows)))}
        self.first_use = [first_use[id(flow)] for flow in flows]  # of each step's flow
        counts = {step: flows[step].substeps(multiple) for step in first_use.values()}
        fewest = [multiple * math.ceil(count / multiple) for count in least] or [0] * len(flows)
        self.substeps = [max(counts[step], own) for step, own in zip(self.first_use, fewest, strict=True)]
        self.edge = self.mesh.edge

        self._wanted = self.mesh.layout.kept
        if within is not None:
            self._wanted = self._wanted & np.any(in_batches(within)[self.mesh.layout.numbers], axis=-1)
        cells = LANES * int(np.count_nonzero(self._wanted))
        self._count = executor.tiles_for(cells)
        self._halo = halo_for(max(self.substeps) // max(multiple // 2, 1), executor.widest_halo(cells, self._count))

    @cached_property
    def leap_rows(self) -> np.ndarray:
        """The positions among `Mesh.leaping_batches` of those in which anything ever leaps."""
        leaps = self.mesh.second_neighbours
        is_used = np.any([self.flows[step].leaping for step in set(self.first_use)], axis=0)
        batches = np.append(leaps.west[is_used], leaps.east[is_used]) // LANES
        return np.flatnonzero(np.isin(self.mesh.leaping_batches, batches))

    @cached_property
    def tiles(self) -> list[TileWater]:
        leaping = self.mesh.leaping_batches[self.leap_rows]
        has_leaps = np.asarray(np.isin(self.mesh.layout.numbers, leaping).any(axis=1))
        tiles = cut(self.mesh.layout, self._wanted, has_leaps, self._count, self._halo)
        return [self.whole] if tiles[0].is_whole else self._in(tiles)

    @cached_property
    def whole(self) -> TileWater:
        """The sea as one tile."""
        return self._in([Tile.whole(self.mesh.layout)])[0]

    def _in(self, tiles: Sequence[Tile]) -> list[TileWater]:
        parts = [TileWater(self, tile) for tile in tiles]
        for step in sorted(set(self.first_use)):
            flow, substeps = self.flows[step], self.substeps[step]
            motion = Motion(flow.weights(substeps), substeps, *flow.over_the_edge(substeps))
            self.executor.each(partial(TileWater.take, step=step, whole=motion), parts)
        return parts

    def course(self, rows: Sequence[int]) -> Course:
        """An empty one, in which those rows are transported."""
        return Course(self._halo if len(self.tiles) > 1 else None, rows, sum(self.substeps))


class TileWater(Portable):
    def __init__(self, water: Water, tile: Tile) -> None:
        mesh = water.mesh
        self.tile, self.substeps, self._first_use = tile, water.substeps, water.first_use
        self.areas = tile.part_of(mesh.areas)
        self.own_areas = tile.own_part_of(mesh.areas)
        self.edge = tile.find(water.edge, with_halo=True)
        self._most_kept = max(_KEPT_BYTES // (40 * mesh.width), 2)
        self._motions: dict[int, Motion] = {}

        # Each cell of the seam takes water from the other end of its row, if that is in the tile too.
        pairs = mesh.across_the_seam
        found = tile.find(pairs.ravel(), with_halo=True)
        ends = np.zeros(pairs.shape, np.intp)
        ends.reshape(-1)[found.positions] = found.cells
        self._seam_rows = np.flatnonzero(ends.all(axis=1))
        self._ends = ends[self._seam_rows]
        self._links = np.argsort(self._ends.ravel())
        self._seam = np.column_stack([self._ends.ravel(), self._ends[:, ::-1].ravel()])[self._links].astype(np.uint32)
        self._seam_starts = tile.layout.starts_of(self._seam[:, 0] // LANES)

        positions, cells = tile.find(LANES * mesh.leaping_batches[water.leap_rows], with_halo=True)
        self._leap_rows = water.leap_rows[positions][cells.argsort()]
        batches = np.sort(cells) // LANES
        beside = [side[batches] for side in tile.layout.sideways]
        self._leaps = LANES * np.column_stack([batches, *beside]).astype(np.uint32), tile.layout.starts_of(batches)
        self._no_taps = Taps(tile.layout, [], []), lane_table(0)

    def take(self, step: int, whole: Motion) -> None:
        """Keep its part of a step's motion. No water comes in from beyond the tile."""
        by_cell = whole.weights.by_cell
        if not self.tile.is_whole:
            by_cell = lane_table(5 * len(self.tile.batches)).reshape(-1, 5, LANES)
            whole.weights.by_cell.take(self.tile.batches, axis=0, out=by_cell, mode="clip")
            to_the_west, to_the_east = self.tile.layout.sideways
            by_cell[to_the_west == 0, WEST, 0] = by_cell[to_the_east == 0, EAST, -1] = 0
        weights = Weights(by_cell, whole.weights.seam[self._seam_rows], whole.weights.leaps[self._leap_rows])
        at_edge = self.edge.positions
        self._motions[step] = Motion(weights, whole.substeps, whole.entering[at_edge], whole.leaving[at_edge])

    def __sizeof__(self) -> int:
        return sum(motion.weights.by_cell.nbytes for motion in self._motions.values())

    def motion(self, step: int) -> Motion:
        return self._motions[self._first_use[step]]

    @cached_property
    def _derived(self) -> dict[tuple[int, bool, Loss | None], KernelWeights]:
        return {}

    def weights(self, step: int, backward: bool = False, loss: Loss | None = None) -> KernelWeights:
        """As the kernel takes them. Going `backward` gives the exact adjoint, for adjoints that are for each km2."""
        key = self._first_use[step], backward, loss
        if (found := self._derived.get(key)) is not None:
            return found
        by_cell, seam, leaps = self._reversed(self.motion(step).weights) if backward else self.motion(step).weights
        is_new = backward or loss is not None or by_cell.ctypes.data % (8 * LANES) > 0
        if is_new:
            kept, gain = loss or (1.0, 1.0)
            by_cell = np.multiply(by_cell, gain, out=lane_table(5 * len(by_cell)).reshape(by_cell.shape))
            by_cell[:, OWN] += (kept - gain) * in_batches(self.areas > 0)
            seam, leaps = gain * seam, gain * leaps
        found = by_cell.reshape(-1, LANES), seam.ravel()[self._links], aligned_copy(leaps.reshape(-1, LANES))
        if is_new and len(self._derived) >= self._most_kept + len(self._motions) * (loss is None):
            self._derived.pop(next(reversed(self._derived)), None)  # the latest, since the steps come round again
        self._derived[key] = found
        return found

    def _reversed(self, forward: Weights) -> Weights:
        """A cell takes from each neighbour the water that it gave it going forward."""
        areas = in_batches(self.areas)
        volumes = forward.by_cell * areas[:, None]
        south, north = (self.tile.layout.neighbours // LANES).T
        taken = np.empty(volumes.shape)
        taken[:, SOUTH], taken[:, NORTH] = volumes[south, NORTH], volumes[north, SOUTH]
        taken[:, WEST] = in_batches(np.roll(volumes[:, EAST].ravel(), 1))
        taken[:, EAST] = in_batches(np.roll(volumes[:, WEST].ravel(), -1))
        taken *= np.divide(1, areas, out=np.zeros(areas.shape), where=areas > 0)[:, None]
        taken[:, OWN] = forward.by_cell[:, OWN]
        seam = (forward.seam * self.areas[self._ends])[:, ::-1] / self.areas[self._ends]
        return Weights(taken, seam, forward.leaps)  # as much leaps one way as the other

    def advect_and_diffuse(
        self,
        states: np.ndarray,
        moving: np.ndarray,
        weights: KernelWeights,
        substeps: int,
        inlets: tuple[Taps, np.ndarray] | None = None,
        gauges: tuple[Taps, np.ndarray] | None = None,
    ) -> None:
        """Take the `groups_of` rows `moving` of a table of `states` through some sub-steps.

        Each sub-step adds the table of the `inlets` to the states, and adds the states to the table of the `gauges`.
        """
        layout = self.tile.layout
        if states.shape[1] != layout.width or (len(moving) and moving[-1].sum() > len(states)):
            raise ValueError(f"states of shape {states.shape} do not fit a tile of {layout.width} cells")
        listed = [
            (taps.batches, taps.starts, table) for taps, table in (inlets or self._no_taps, gauges or self._no_taps)
        ]
        in_order = weights[0], layout.neighbours.ravel(), layout.wave.ravel()
        lists = (self._seam, self._seam_starts, weights[1]), (*self._leaps, weights[2]), *listed
        spare = _spare(*states.shape)
        for first, count in moving.tolist():
            compiled_advection(count).advect_and_diffuse(states, spare, first, *in_order, lists, substeps, DEPTH)


def _spare(rows: int, width: int) -> np.ndarray:
    """Room for the kernel to work in. Each thread has its own, which serves all the tiles that it takes."""
    spare = getattr(_this_thread, "spare", None)
    if spare is None or len(spare) < rows or not width <= spare.shape[1] <= 4 * width:
        spare = _this_thread.spare = table(rows, width)
    return spare[:rows, :width]
