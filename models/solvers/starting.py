"""Starting controls: seeded ones, one that keeps the floors, and one that lies just inside the bounds.

Trial moves run through many orders of magnitude, so that no start depends on the width of a bound that is idle.
Every cell is offered the same schedules, so that its result does not depend on its block.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planktide.models.solvers.domain import (
    Domain,
    Trajectory,
    copy_problems,
    part_of,
)

_SHARES = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)  # of the way to a bound
_MARGINS = 10.0 ** -np.arange(1.5, 16)  # as shares of the bounds' width
_AFFORDABLE = 0.05  # the share of the objective that moving inside the bounds may lose


@dataclass(frozen=True)
class Candidate:
    """Some controls, and how good they are. The last dimension of each array is the problems'."""

    controls: np.ndarray
    objective: np.ndarray  # with the cost weighted; minus infinity where it is not finite
    scale: np.ndarray  # benefit plus cost
    shortfall: np.ndarray  # zero where every floor is kept; it grows with how early and how far they are missed

    @classmethod
    def of(cls, domain: Domain, controls: np.ndarray, run: Trajectory | None = None) -> "Candidate":
        """`run` is what the controls lead to, if that is known."""
        run = run or domain.simulate(controls)
        with np.errstate(all="ignore"):
            charge = domain.charge(run)
            objective, scale = run.benefit - charge, abs(run.benefit) + abs(charge)
        finite = np.isfinite(objective)
        shortfall = _shortfall(domain, run.states)
        shortfall[~finite & (shortfall == 0)] = domain.steps + 1
        return cls(controls, np.where(finite, objective, -np.inf), np.where(finite, scale, 0), shortfall)

    @property
    def feasible(self) -> np.ndarray:
        return self.shortfall == 0

    def beats(self, other: "Candidate", margin: float = 0.0) -> np.ndarray:
        """Where this plan is nearer to feasible or, as near, gains more than `margin` of the other's size."""
        gains = self.objective > other.objective + margin * other.scale
        return (self.shortfall < other.shortfall) | ((self.shortfall == other.shortfall) & gains)


def _shortfall(domain: Domain, states: np.ndarray) -> np.ndarray:
    """The number of steps after a floor is first missed, plus a share of one for the depth of that first miss."""
    below = domain.below_floors(states[1:])
    shortfall = np.zeros(len(domain))
    failing = np.flatnonzero(below.any(axis=(0, 1)))
    first = below[:, :, failing].any(axis=1).argmax(axis=0)
    floors, before, after = domain.floors[:, failing], states[first, :, failing].T, states[first + 1, :, failing].T
    with np.errstate(all="ignore"):
        missing = np.maximum(floors - after, 0)
        depth = np.nan_to_num(missing / (missing + floors + abs(before) + 1e-300), nan=1.0).max(axis=0)
    shortfall[failing] = domain.steps - 1 - first + np.maximum(depth, 1e-300)
    return shortfall


def random_schedule(domain: Domain, seed: int) -> np.ndarray:
    random, count = np.random.default_rng(seed), len(domain.model.controls)
    # Powers on both sides of 1 give sparse schedules as well as nearly full ones.
    shares = random.random((domain.steps, count, 1)) ** (10 ** random.uniform(-1, 1, (count, 1)))
    return domain.schedule(domain.lower + shares[:, domain.declared] * (domain.upper - domain.lower))


def best_nearby(domain: Domain, controls: np.ndarray) -> Candidate:
    """The best of `controls` and of simple changes to them: the most nearly feasible, and then the highest."""
    best = Candidate.of(domain, domain.schedule(controls.reshape(domain.steps, -1, len(domain))))
    changing = np.arange(len(domain))
    # A change that keeps the floors may be wild, so look again from there.
    for _ in range(len(domain.model.controls) + 1):
        some, old = domain.take(changing), part_of(best, changing)
        new = part_of(best, changing)
        for changed in _simple_changes(some, old.controls.reshape(domain.steps, -1, len(some))):
            plan = Candidate.of(some, some.schedule(changed))
            better = plan.beats(new, margin=1e-12)
            copy_problems(new, better, plan, better)
        copy_problems(best, changing, new)
        changing = changing[new.beats(old, margin=0.1)]
        if not len(changing):
            break
    return best


def _simple_changes(domain: Domain, controls: np.ndarray) -> Iterator[np.ndarray]:
    """The controls eased off, or held at a steady level: all of them together, and each alone."""
    control_space = [np.ones((1, 1), bool), *(_each_control(domain) if len(domain.model.controls) > 1 else ())]
    for share in (0.9, 0.7, 0.5, 0.25, 0.0):
        for chosen in control_space:
            yield np.where(chosen, domain.idle + share * (controls - domain.idle), controls)
    for bound in (domain.upper, domain.lower):
        if (bound == domain.idle).all():
            continue
        for share in _SHARES:
            for chosen in control_space:
                yield np.where(chosen & (bound != domain.idle), domain.idle + share * (bound - domain.idle), controls)


def _each_control(domain: Domain) -> list[np.ndarray]:
    """For each of the model's controls, which of a problem's are that one."""
    return [(domain.declared == position)[:, None] for position in range(len(domain.model.controls))]


def just_inside(domain: Domain, controls: np.ndarray, gentleness: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Controls moved off their bounds, and how far each can move before the objective changes much.

    The moves are uneven, so that they also leave any saddle that a symmetry holds them on. `gentleness` divides them.
    """
    base = controls.reshape(domain.steps, -1, len(domain))
    width = domain.upper - domain.lower
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (domain.steps, len(domain.model.controls), 1))[
        :, domain.declared
    ]

    def moved(margins: np.ndarray) -> np.ndarray:
        return domain.schedule(np.clip(base, domain.lower + margins, domain.upper - margins) + jitter * margins)

    own = Candidate.of(domain, controls)
    margins = np.zeros(width.shape)
    for alone in _each_control(domain):
        plans = [Candidate.of(domain, moved(share * alone * width)) for share in _MARGINS]
        objectives = np.array([p.objective for p in plans])
        scales = np.array([p.scale for p in plans])
        scale = np.maximum(own.scale, np.take_along_axis(scales, objectives.argmax(axis=0)[None], 0)[0])
        affordable = objectives >= objectives.max(axis=0) - _AFFORDABLE * scale
        margins = np.where(alone, _MARGINS[affordable.argmax(axis=0)] * width, margins)
    return moved(margins / gentleness), np.maximum(10 * margins.max(axis=0), 1e-100)


def state_sizes(domain: Domain, controls: np.ndarray) -> np.ndarray:
    """How large each state gets under these controls, up to the step at which one of them is no population."""
    states = domain.simulate(controls).states
    failed = np.cumsum(~(states >= 0).all(axis=1, keepdims=True), axis=0)
    counted = (failed <= 1) & np.isfinite(states)
    sizes = np.maximum(np.where(counted, abs(states), 0).max(axis=0), domain.floors)
    return np.where(sizes > 0, sizes, 1.0)
