"""Starting controls: seeded ones, one that keeps the floors, and one that lies just inside the bounds.

Trial moves run through many orders of magnitude, so that no start depends on the width of a bound that is idle.
Every cell is offered the same schedules, so that its result does not depend on its block.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planktide.models.solvers.cells import Cells, copy_cells, part_of

_SHARES = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)  # of the way to a bound
_MARGINS = 10.0 ** -np.arange(1.5, 16)  # as shares of the bounds' width
_AFFORDABLE = 0.05  # the share of the objective that moving inside the bounds may lose


@dataclass(frozen=True)
class Plan:
    """Some controls, and how good they are. The last dimension of each array is the cells'."""

    controls: np.ndarray
    objective: np.ndarray  # with the cost weighted; minus infinity where it is not finite
    scale: np.ndarray  # benefit plus cost
    shortfall: np.ndarray  # zero where every floor is kept; it grows with how early and how far they are missed

    @classmethod
    def of(cls, cells: Cells, controls: np.ndarray) -> "Plan":
        run = cells.simulate(controls)
        with np.errstate(all="ignore"):
            objective = run.benefit - cells.weight * run.cost
            scale = abs(run.benefit) + abs(cells.weight * run.cost)
        finite = np.isfinite(objective)
        shortfall = _shortfall(cells, run.states)
        shortfall[~finite & (shortfall == 0)] = cells.steps + 1
        return cls(controls, np.where(finite, objective, -np.inf), np.where(finite, scale, 0), shortfall)

    @property
    def feasible(self) -> np.ndarray:
        return self.shortfall == 0

    def beats(self, other: "Plan", margin: float = 0.0) -> np.ndarray:
        """Where this plan is nearer to feasible or, as near, gains more than `margin` of the other's size."""
        gains = self.objective > other.objective + margin * other.scale
        return (self.shortfall < other.shortfall) | ((self.shortfall == other.shortfall) & gains)


def _shortfall(cells: Cells, states: np.ndarray) -> np.ndarray:
    """The number of steps after a floor is first missed, plus a share of one for the depth of that first miss."""
    below = cells.below_floors(states[1:])
    shortfall = np.zeros(len(cells))
    failing = np.flatnonzero(below.any(axis=(0, 1)))
    first = below[:, :, failing].any(axis=1).argmax(axis=0)
    floors, before, after = cells.floors[:, failing], states[first, :, failing].T, states[first + 1, :, failing].T
    with np.errstate(all="ignore"):
        missing = np.maximum(floors - after, 0)
        depth = np.nan_to_num(missing / (missing + floors + abs(before) + 1e-300), nan=1.0).max(axis=0)
    shortfall[failing] = cells.steps - 1 - first + np.maximum(depth, 1e-300)
    return shortfall


def random_schedule(cells: Cells, seed: int) -> np.ndarray:
    shares = random_shares(cells.steps, len(cells.model.controls), seed)
    return cells.schedule(cells.lower + shares * (cells.upper - cells.lower))


def random_shares(steps: int, controls: int, seed: int) -> np.ndarray:
    """Of the way from the lower bounds to the upper ones, with the shape (steps, controls, 1)."""
    random = np.random.default_rng(seed)
    # Powers on both sides of 1 give sparse schedules as well as nearly full ones.
    return random.random((steps, controls, 1)) ** (10 ** random.uniform(-1, 1, (controls, 1)))


def best_nearby(cells: Cells, controls: np.ndarray) -> Plan:
    """The best of `controls` and of simple changes to them: the most nearly feasible, and then the highest."""
    best = Plan.of(cells, cells.schedule(controls.reshape(cells.steps, -1, len(cells))))
    changing = np.arange(len(cells))
    for _ in range(
        len(cells.model.controls) + 1
    ):  # a change that keeps the floors may be wild, so look again from there
        some, old = cells.take(changing), part_of(best, changing)
        new = part_of(best, changing)
        for changed in _simple_changes(some, old.controls.reshape(cells.steps, -1, len(some))):
            plan = Plan.of(some, some.schedule(changed))
            better = plan.beats(new, margin=1e-12)
            copy_cells(new, better, plan, better)
        copy_cells(best, changing, new)
        changing = changing[new.beats(old, margin=0.1)]
        if not len(changing):
            break
    return best


def _simple_changes(cells: Cells, controls: np.ndarray) -> Iterator[np.ndarray]:
    """The controls eased off, or held at a steady level: all of them together, and each alone."""
    count = len(cells.model.controls)
    choices = [np.ones((count, 1), bool)]
    if count > 1:
        choices += list(np.eye(count, dtype=bool)[..., None])
    for share in (0.9, 0.7, 0.5, 0.25, 0.0):
        for chosen in choices:
            yield np.where(chosen, cells.idle + share * (controls - cells.idle), controls)
    for bound in (cells.upper, cells.lower):
        if (bound == cells.idle).all():
            continue
        for share in _SHARES:
            for chosen in choices:
                yield np.where(chosen & (bound != cells.idle), cells.idle + share * (bound - cells.idle), controls)


def just_inside(cells: Cells, controls: np.ndarray, gentleness: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Controls moved off their bounds, and how far each can move before the objective changes much.

    The moves are uneven, so that they also leave any saddle that a symmetry holds them on. `gentleness` divides them.
    """
    base = controls.reshape(cells.steps, -1, len(cells))
    width = cells.upper - cells.lower
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (*base.shape[:2], 1))

    def moved(margins: np.ndarray) -> np.ndarray:
        return cells.schedule(np.clip(base, cells.lower + margins, cells.upper - margins) + jitter * margins)

    own = Plan.of(cells, controls)
    margins = np.zeros(width.shape)
    for control, alone in enumerate(np.eye(len(cells.model.controls))[..., None]):
        plans = [Plan.of(cells, moved(share * alone * width)) for share in _MARGINS]
        objectives, scales = np.array([p.objective for p in plans]), np.array([p.scale for p in plans])
        scale = np.maximum(own.scale, np.take_along_axis(scales, objectives.argmax(axis=0)[None], 0)[0])
        affordable = objectives >= objectives.max(axis=0) - _AFFORDABLE * scale
        margins[:, control] = _MARGINS[affordable.argmax(axis=0)] * width[:, control]
    return moved(margins / gentleness), np.maximum(10 * margins.max(axis=0), 1e-100)


def state_sizes(cells: Cells, controls: np.ndarray) -> np.ndarray:
    """How large each state gets under these controls, up to the step at which one of them is no population."""
    states = cells.simulate(controls).states
    failed = np.cumsum(~(states >= 0).all(axis=1, keepdims=True), axis=0)
    counted = (failed <= 1) & np.isfinite(states)
    sizes = np.maximum(np.where(counted, abs(states), 0).max(axis=0), cells.floors)
    return np.where(sizes > 0, sizes, 1.0)
