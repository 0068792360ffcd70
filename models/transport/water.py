"""Advect and diffuse states, forward and in the adjoint. This is the safe interface to the kernel that does so."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import lane_table, zeros
from planktide.models.transport.flow import Flow, Weights
from planktide.models.transport.mesh import Mesh

_CACHED_BYTES = 600_000  # of a processor's second-level cache, which a wave of sub-steps should fit in
_KEPT_BYTES = 400_000_000  # of weights; beyond this, those of a step are worked out each time


class Taps:
    """Some states in some cells, at which something is added or measured in each sub-step.

    The kernel works on whole tiles, so their values go through a table with a row for each tile and state.
    """

    def __init__(self, mesh: Mesh, states: np.ndarray | Sequence[int], cells: np.ndarray | Sequence[int]) -> None:
        """The two broadcast together. They may repeat a place."""
        self.states, self.cells = np.broadcast_arrays(np.asarray(states, np.intp), np.asarray(cells, np.intp))
        tiles, lanes = np.divmod(self.cells, LANES)
        count = self.states.max(initial=0) + 1
        keys, rows = np.unique(tiles * count + self.states, return_inverse=True)
        self._places = rows.reshape(lanes.shape) * LANES + lanes
        self.tiles = np.column_stack([keys % count, keys // count * LANES])
        self.band_starts = np.searchsorted(keys // count, mesh.band_starts)

    def table(self, values: np.ndarray | None = None) -> np.ndarray:
        """Of zeros, or with the sum of the `values` at each place."""
        filled = lane_table(len(self.tiles))
        if values is not None:
            np.add.at(filled.reshape(-1), self._places, values)
        return filled

    def summed(self, values: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The distinct places, as an index into a table of states, and the sum of the `values` at each."""
        index, which = self._distinct
        return index, np.bincount(which, values.ravel())

    @cached_property
    def _distinct(self) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        _, first, which = np.unique(self._places, return_index=True, return_inverse=True)
        return (self.states.ravel()[first], self.cells.ravel()[first]), which.ravel()

    def values_in(self, filled: np.ndarray) -> np.ndarray:
        return filled.reshape(-1)[self._places]


def groups_of(states: Sequence[int]) -> np.ndarray:
    """Ascending rows as the kernel takes them: the first of each group of neighbours, and how many, up to four."""
    groups: list[list[int]] = []
    for state in states:
        if groups and sum(groups[-1]) == state and groups[-1][1] < 4:
            groups[-1][1] += 1
        else:
            groups.append([state, 1])
    return np.array(groups, np.intp).reshape(-1, 2)


class Motion(NamedTuple):
    """The water's motion during one step, in one direction of time."""

    weights: Weights
    substeps: int
    entering: np.ndarray  # at the cells of the edge, as shares of a cell's water in a sub-step
    leaving: np.ndarray


class Water:
    """The flows of all steps. Steps that have the same flow must share one object."""

    def __init__(
        self, flows: Sequence[Flow], kernel: Callable[..., None], states: int, multiple: int, least: Sequence[int] = ()
    ) -> None:
        """Each step takes a `multiple` of sub-steps, and no fewer than any `least` that is given for it."""
        self.mesh, self.flows, self._kernel = flows[0].mesh, flows, kernel
        self._first_use = {id(flow): step for step, flow in reversed(list(enumerate(flows)))}
        counts = {key: flows[step].substeps(multiple) for key, step in self._first_use.items()}
        fewest = [multiple * math.ceil(count / multiple) for count in least] or [0] * len(flows)
        self.substeps = [max(counts[id(flow)], own) for flow, own in zip(flows, fewest, strict=True)]
        faces = self.mesh.faces
        self.edge = np.unique(np.maximum(faces.low, faces.high)[~faces.is_inner])
        self._no_taps = Taps(self.mesh, [], []), lane_table(0)
        self._spare = zeros(states, self.mesh.width)
        largest_band = int(np.diff(self.mesh.band_starts[:: self.mesh.strips]).max()) * LANES
        self._depth = int(np.clip(_CACHED_BYTES // (8 * (5 + 2 * states) * largest_band), 4, 16))
        self._motion = lru_cache(max(_KEPT_BYTES // (40 * self.mesh.width), 2))(self._work_out_motion)

    def motion(self, step: int, backward: bool = False) -> Motion:
        return self._motion(self._first_use[id(self.flows[step])], backward)

    def _work_out_motion(self, step: int, backward: bool) -> Motion:
        flow, substeps = self.flows[step], self.substeps[step]
        entering, leaving = flow.over_the_edge(substeps)
        weights = flow.weights(substeps, backward)
        return Motion(weights, substeps, entering[self.edge], leaving[self.edge])

    def advect_and_diffuse(
        self,
        states: np.ndarray,
        moving: np.ndarray,
        motion: Motion,
        substeps: int,
        inlets: tuple[Taps, np.ndarray] | None = None,
        gauges: tuple[Taps, np.ndarray] | None = None,
    ) -> None:
        """Take the `groups_of` rows `moving` of a table of `states` through some of a motion's sub-steps.

        Each sub-step adds the table of the `inlets` to the states, and adds the states to the table of the `gauges`.
        """
        if states.shape != self._spare.shape:
            raise ValueError(f"states of shape {states.shape} do not fit a sea of {self._spare.shape}")
        mesh, (tiles, seam) = self.mesh, motion.weights
        layout = [tiles, mesh.neighbours, mesh.band_starts, mesh.seam, seam]
        for taps, values in (inlets or self._no_taps, gauges or self._no_taps):
            layout += [taps.tiles, taps.band_starts, values]
        self._kernel(states, self._spare, moving, *layout, substeps, self._depth, mesh.rows_in_a_band, mesh.strips)
