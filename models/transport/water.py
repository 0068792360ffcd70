"""Move states with the water, forward and in the adjoint. This is the safe interface to the kernel `drift`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from planktide.models.solvers.kernels.lanes import LANES
from planktide.models.solvers.tables import table
from planktide.models.transport.flow import Flow, Weights
from planktide.models.transport.mesh import Mesh

_CACHED_BYTES = 600_000  # of a processor's second-level cache, which a wave of sub-steps should fit in
_KEPT_BYTES = 400_000_000  # of weights; beyond this, those of a step are worked out each time


@dataclass(frozen=True)
class Taps:
    """Columns at which something is added in each sub-step, or at which the states are summed over the sub-steps."""

    columns: np.ndarray  # ascending
    row_starts: np.ndarray

    @classmethod
    def at(cls, mesh: Mesh, columns: np.ndarray) -> "Taps":
        columns = np.unique(columns).astype(np.intp)
        return cls(columns, np.searchsorted(columns, mesh.row_starts * LANES))

    def position_of(self, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.columns, columns)

    def zeros(self, states: int) -> np.ndarray:
        return np.zeros((states, len(self.columns)))


class Motion(NamedTuple):
    """The water's motion during one step, in one direction of time."""

    weights: Weights
    substeps: int
    entering: np.ndarray  # at the taps of the edge, as shares of a cell's water in a sub-step
    leaving: np.ndarray


class Water:
    """The flows of all steps. Steps that have the same flow must share one object."""

    def __init__(self, flows: Sequence[Flow], drift: Callable[..., None], states: int, multiple: int) -> None:
        """Each step takes a `multiple` of sub-steps."""
        self.mesh, self.flows, self._drift = flows[0].mesh, flows, drift
        self._first_use = {id(flow): step for step, flow in reversed(list(enumerate(flows)))}
        counts = {key: flows[step].substeps(multiple) for key, step in self._first_use.items()}
        self.substeps = [counts[id(flow)] for flow in flows]
        faces = self.mesh.faces
        self.edge = np.unique(np.maximum(faces.low, faces.high)[~faces.is_inner])
        self._spare = zeros(states, self.mesh.width)
        longest_row = int(np.diff(self.mesh.row_starts).max()) * LANES
        self._depth = int(np.clip(_CACHED_BYTES // (8 * (5 + 2 * states) * longest_row), 4, 32))
        self._motion = lru_cache(max(_KEPT_BYTES // (40 * self.mesh.width), 2))(self._work_out_motion)

    def motion(self, step: int, backward: bool = False) -> Motion:
        return self._motion(self._first_use[id(self.flows[step])], backward)

    def _work_out_motion(self, step: int, backward: bool) -> Motion:
        flow, substeps = self.flows[step], self.substeps[step]
        entering, leaving = flow.over_the_edge(substeps)
        return Motion(flow.weights(substeps, backward), substeps, entering[self.edge], leaving[self.edge])

    def move(
        self,
        states: np.ndarray,
        moving: np.ndarray,
        motion: Motion,
        substeps: int,
        taps: Taps,
        added: np.ndarray,
        seen: np.ndarray,
    ) -> None:
        """Take the rows `moving` of a table of `states` through some of a motion's sub-steps."""
        mesh, (tiles, seam) = self.mesh, motion.weights
        if states.shape != self._spare.shape or not added.shape == seen.shape == (len(states), len(taps.columns)):
            raise ValueError(f"states of shape {states.shape} and taps of shape {added.shape} do not fit this sea")
        layout = (tiles, mesh.neighbours, mesh.row_starts, mesh.seam, seam, taps.columns, taps.row_starts)
        self._drift(states, self._spare, moving, *layout, added, seen, substeps, self._depth)


def zeros(rows: int, width: int) -> np.ndarray:
    """A table of zeros."""
    values = table(rows, width)
    values[...] = 0
    return values
