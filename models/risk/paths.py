"""The random paths of one cell: each has its own draw of the inputs, and its own good and bad years."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from planktide.models.compiler.cache import compiled
from planktide.models.compiler.constants import changing_among, table_of_constants
from planktide.models.compiler.tables import lane_table, padded, table, zeros
from planktide.models.declaration.inputs import Value, Values
from planktide.models.declaration.model import Model

_LOST = -1e3  # the margin of a path that is not finite
_INTEGRATED = 1e-3  # of a state's median, by which finer sub-steps may move all but a few paths
_TRIED = 256  # paths, on which sub-steps are tried
_MOST_SUBSTEPS = 1024


@dataclass(frozen=True)
class RandomPaths:
    """A *plan* has each control at each step, in one flat array."""

    kernel: ModuleType
    constants: np.ndarray
    shocks: np.ndarray  # a table with the factor of each state after each step
    substeps: int = 1

    @classmethod
    def of(cls, model: Model, values: Values, steps: int, noise: Value, normals: np.ndarray) -> RandomPaths:
        """`values` has every input, as `resolve` gives them with `steps`, with a path in place of each cell.

        `noise` is each path's process noise, and `normals` has standard normal numbers along (steps, states, paths).
        """
        kernel, count = compiled(model, "shocks", changing_among(values)), normals.shape[-1]
        lengths = np.atleast_2d(values["dt"])[:steps, None] if model.continuous else 1.0
        shocks = np.exp(noise * np.sqrt(lengths) * normals).reshape(-1, count)
        return cls(kernel, table_of_constants(kernel, model, values, count, steps, 1.0), padded(shocks))

    def __len__(self) -> int:
        return self.shocks.shape[1]

    def take(self, which: np.ndarray | slice) -> RandomPaths:
        return replace(self, constants=padded(self.constants[:, which]), shocks=padded(self.shocks[:, which]))

    def fine_enough_for(self, *plans: np.ndarray) -> RandomPaths:
        """An ODE's sub-steps are doubled until that changes next to nothing."""
        some = self.take(slice(_TRIED))
        while self.kernel.CONTINUOUS and some.substeps < _MOST_SUBSTEPS:
            finer = replace(some, substeps=2 * some.substeps)
            coarse, fine = (np.concatenate([own.populations(plan) for plan in plans]) for own in (some, finer))
            allowed = _INTEGRATED * np.maximum(fine, np.median(fine, axis=-1, keepdims=True)) + 1e-12 * fine.max()
            with np.errstate(invalid="ignore"):
                is_lost = np.isnan(finer.states(plans[0])).any(axis=(0, 1))
                if ((abs(coarse - fine) <= allowed).all(axis=(0, 1)) & ~is_lost).mean() >= 0.98:
                    break
            some = finer
        return replace(self, substeps=some.substeps)

    def states(self, plan: np.ndarray) -> np.ndarray:
        """Along (steps + 1, states, paths). One that a step takes below zero shows by how much, and goes on from 0."""
        return self._follow(plan, table(0, len(self)))[0]

    def populations(self, plan: np.ndarray) -> np.ndarray:
        """The same, but finite and never below zero."""
        return np.nan_to_num(self.states(plan), posinf=1e300).clip(0)

    def gradients(self, plan: np.ndarray, paths: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """A row for each of some `paths`: the gradient of one of its `entries` among the states from step 1 on."""
        weights = zeros(len(self.shocks), len(paths))
        weights[entries, np.arange(len(paths))] = 1
        return np.nan_to_num(self.take(paths)._follow(plan, weights)[1].T, posinf=0, neginf=0)

    def _follow(self, plan: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, controls = self.kernel.STATES, lane_table(len(plan))
        controls[...] = plan[:, None]
        states = table(len(self.shocks) + count, len(self))
        gradients = table(len(plan) * bool(len(weights)), len(self))
        work = lane_table(len(self.shocks) * self.substeps)
        self.kernel.follow_shocks(
            self.constants, controls, self.shocks, states, weights, gradients, work, self.substeps
        )
        return states.reshape(-1, count, len(self)), gradients


@dataclass(frozen=True)
class Margins:
    """A path's *margin* is the least share by which any state is above its floor, at any step from 1 on."""

    paths: RandomPaths
    floors: np.ndarray  # of each state; 0 where it has none

    def _shares(self, plan: np.ndarray) -> np.ndarray:
        """Along (steps, the states that have floors, paths)."""
        has_floor = self.floors > 0
        return np.asarray(self.paths.states(plan)[1:, has_floor] / self.floors[has_floor, None] - 1)

    def chance(self, plan: np.ndarray) -> float:
        """That every floor holds throughout."""
        return float((self._shares(plan).min(axis=(0, 1)) >= 0).mean())

    def quantile(self, plan: np.ndarray, risk: float) -> tuple[float, np.ndarray]:
        """The margin that a share `risk` of the paths falls short of, and the paths that decide it.

        It is the mean of those near that rank, so that it changes smoothly with the plan.
        """
        margins = np.nan_to_num(self._shares(plan).min(axis=(0, 1)), nan=_LOST).clip(_LOST, -_LOST)
        reach = 0.2 * min(risk, 1 - risk)
        first, last = (int(share * (len(margins) - 1)) for share in (risk - reach, risk + reach))
        deciding = np.argpartition(margins, [first, last])[first : last + 1]
        return float(margins[deciding].mean()), deciding

    def gradient(self, plan: np.ndarray, deciding: np.ndarray) -> np.ndarray:
        """Of the mean margin of some paths."""
        some = replace(self, paths=self.paths.take(deciding))
        floored = np.flatnonzero(self.floors)
        steps, places = np.divmod(some._shares(plan).reshape(-1, len(deciding)).argmin(axis=0), len(floored))
        states = floored[places]
        gradients = self.paths.gradients(plan, deciding, steps * len(self.floors) + states)
        return np.asarray((gradients / self.floors[states, None]).mean(axis=0))
