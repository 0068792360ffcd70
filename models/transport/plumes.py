"""The plume of a load that decays at one rate, and that nothing in the cells acts on. It is linear in the discharges.

A sub-step is the exponential Euler step of dn/dt = transport - decay n + release. With the loss k of one sub-step and
a = (1 - exp(-k)) / k, it is

    n <- exp(-k) n + a (the change that transport alone would make + what is released)

So a steady plume is exact whatever the decay, and so is any course of loads in water that does not move.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import lane_table, zeros
from planktide.models.errors import ModelError
from planktide.models.transport.flow import Weights
from planktide.models.transport.water import Motion, Taps, Water, groups_of

AT_ONCE = 4  # plumes, which share the kernel's loading of the weights
SUBSTEPS_FOR_DECAY = 8  # for each unit of decay in a step, so that no weight is below zero

_FORGOTTEN = 1e-5  # the share of a plume that may still depend on the empty sea from which its spin-up starts
_LONGEST_SPIN_UP = 600  # steps
_KEPT_BYTES = 400_000_000


class Budget(NamedTuple):
    """What became of a load over a year, as its level times km2."""

    released: float
    decayed: float
    left: float


class _Decay(NamedTuple):
    """Over one sub-step."""

    kept: float  # exp(-k)
    gain: float  # a
    end_weight: float  # in a step's mean, of its last level less its first: about a half, as in the trapezoidal rule


class Plumes:
    """Discharges are in tonnes a year, along (steps, sources). `water` has room for `AT_ONCE` states."""

    def __init__(self, water: Water, mouths: np.ndarray, decay: float, level_of_a_load: float) -> None:
        """`decay` is for a step. In a step, one tonne a year adds the `level_of_a_load` to one km2."""
        self.water, self.mesh, self.steps = water, water.mesh, len(water.flows)
        self._mouths, self._decay, self._released = mouths, decay, level_of_a_load / self.mesh.areas[mouths]
        self._spin_up = math.ceil(-math.log(_FORGOTTEN) / decay)
        if self._spin_up > _LONGEST_SPIN_UP:
            raise ModelError(f"A decay of {decay:g} a month is too slow for one year to be like the last. Raise it.")
        self._motions: dict[tuple[int, bool], Motion] = {}
        self._outlets = [Taps(self.mesh, np.arange(rows)[:, None], mouths) for rows in range(1, AT_ONCE + 1)]

    def gauges(self, cells: np.ndarray, rows: int = 1) -> Taps:
        return Taps(self.mesh, np.arange(rows)[:, None], cells)

    def _decay_in(self, step: int) -> _Decay:
        loss = self._decay / self.water.substeps[step]
        lost = -math.expm1(-loss)
        return _Decay(1 - lost, lost / loss, 1 / lost - 1 / loss)

    def _motion(self, step: int, backward: bool) -> Motion:
        """The water's own, with the decay in its weights."""
        key = id(self.water.flows[step]), backward
        if key in self._motions:
            return self._motions[key]
        motion, (kept, gain, _) = self.water.motion(step, backward), self._decay_in(step)
        tiles = lane_table(len(motion.weights.tiles))
        tiles[...] = gain * motion.weights.tiles
        weights = Weights(tiles, gain * motion.weights.seam)
        weights.own_by_tile[...] += (kept - gain) * (self.mesh.areas > 0).reshape(-1, LANES)
        motion = motion._replace(weights=weights)
        if (len(self._motions) + 1) * tiles.nbytes <= _KEPT_BYTES:
            self._motions[key] = motion
        return motion

    def _advance(self, levels: np.ndarray, step: int, discharge: np.ndarray, gauges: Taps | None) -> np.ndarray:
        """Take the first rows of `levels` through a step, one for each row of `discharge`.

        Gives their sum at the `gauges` over the sub-steps' starts.
        """
        motion, outlets = self._motion(step, False), self._outlets[len(discharge) - 1]
        added = outlets.table(discharge * self._released * (self._decay_in(step).gain / motion.substeps))
        seen = (gauges, gauges.table()) if gauges else None
        moving = groups_of(range(len(discharge)))
        self.water.advect_and_diffuse(levels, moving, motion, motion.substeps, (outlets, added), seen)
        return seen[0].values_in(seen[1]) if seen else np.empty(0)

    def _mean(self, levels: np.ndarray, step: int, discharge: np.ndarray, gauges: Taps) -> np.ndarray:
        """Likewise, but giving their mean over the step."""
        first = levels[gauges.states, gauges.cells]
        sums = self._advance(levels, step, discharge, gauges)
        change = levels[gauges.states, gauges.cells] - first
        return (sums + self._decay_in(step).end_weight * change) / self.water.substeps[step]

    def _spun_up(self, discharges: np.ndarray) -> np.ndarray:
        """The levels at the start of a year that repeats."""
        levels = zeros(AT_ONCE, self.mesh.width)
        for step in range(-self._spin_up, 0):
            self._advance(levels, step % self.steps, discharges[:, step % self.steps], None)
        return levels

    def repeating(self, discharges: np.ndarray, gauges: Taps) -> np.ndarray:
        """Each step's mean level in a year that repeats. Both arrays have a first dimension for up to `AT_ONCE`."""
        levels = self._spun_up(discharges)
        return np.stack([self._mean(levels, k, discharges[:, k], gauges) for k in range(self.steps)], axis=1)

    def following(self, usual: np.ndarray, discharge: np.ndarray, gauges: Taps) -> np.ndarray:
        """Each step's mean level under a `discharge` of any number of steps, after years of the `usual` one."""
        levels = self._spun_up(usual[None])
        return np.concatenate(
            [self._mean(levels, k % self.steps, own[None], gauges) for k, own in enumerate(discharge)]
        )

    def budget(self, discharge: np.ndarray) -> Budget:
        """Of a year that repeats."""
        mesh, edge = self.mesh, self.water.edge
        levels, gauges = self._spun_up(discharge[None]), self.gauges(np.arange(mesh.width))
        released = decayed = left = 0.0
        for step in range(self.steps):
            held = self._advance(levels, step, discharge[None, step], gauges)[0] * mesh.areas
            (kept, gain, _), added = self._decay_in(step), (discharge[step] * self._released) @ mesh.areas[self._mouths]
            released += added
            decayed += (1 - kept) * held.sum() + (1 - gain) * added
            left += gain * held[edge] @ self._motion(step, False).leaving
        return Budget(released, decayed, left)

    def adjoint(self, cells: Sequence[np.ndarray], gradients: Sequence[np.ndarray]) -> np.ndarray:
        """The exact adjoint of `repeating`, for up to `AT_ONCE` sums.

        Each has its `gradients` in the mean levels of some `cells`, along (steps, cells). Gives those in discharges.
        """
        rows = np.repeat(np.arange(len(cells)), [len(own) for own in cells])
        inlets, outlets = Taps(self.mesh, rows, np.concatenate(cells)), self._outlets[len(cells) - 1]
        seeds = np.concatenate(gradients, axis=1) / self.mesh.areas[inlets.cells]  # adjoints are for each km2
        adjoints, moving = zeros(AT_ONCE, self.mesh.width), groups_of(range(len(cells)))
        found = np.zeros((len(cells), self.steps, len(self._mouths)))
        for time in range(self.steps - 1, -self._spin_up - 1, -1):
            step = time % self.steps
            motion, (_, gain, end_weight), seen = self._motion(step, True), self._decay_in(step), outlets.table()
            seed = seeds[step] / motion.substeps * (time >= 0)
            adjoints[inlets.states, inlets.cells] += end_weight * seed
            fed = (inlets, inlets.table(seed)) if time >= 0 else None
            self.water.advect_and_diffuse(adjoints, moving, motion, motion.substeps, fed, (outlets, seen))
            adjoints[inlets.states, inlets.cells] -= end_weight * seed
            found[:, step] += outlets.values_in(seen) * (gain / motion.substeps)
        return found * self._released * self.mesh.areas[self._mouths]
