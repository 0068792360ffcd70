"""The second-order sweep of a sea: Newton's method, with a barrier at each bound and floor and with corners rounded.

It is the method of `compiler/kernels/barrier.py` for cells that exchange water. The objective is given a weight times
the logarithm of every distance to a bound or a floor, and whenever the controls are centred for that weight, it is cut
tenfold. Each Newton step comes from conjugate gradients, and is followed with the feedback of `linearisation.py`.

A floor is kept by the cells upstream as much as by its own, so no cell's feedback can stand for a steep barrier there.
Floors are therefore soft, and are met by the method of multipliers. With c a state's height above its floor, m the
multiplier, 1 / softness the penalty's curvature and mu the weight, the objective is given

    the maximum over s > 0 of    mu ln s + m (c - s) - (c - s)**2 / (2 softness)

At that maximum the *force* on the state is mu / s, and that is the next multiplier. With no softness this is the plain
barrier mu ln c, which is what keeps each population above zero once a plan has been found that does so.
"""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.tables import padded, stacked_table, zeros
from planktide.models.control_space import ControlSpace
from planktide.models.memory import memory_at_hand
from planktide.models.solvers.curvature import conjugate_gradients, seeded_probe
from planktide.models.solvers.sweep import Watcher
from planktide.models.transport.dynamics import Dynamics
from planktide.models.transport.linearisation import Feedback, Linearisation, Path, Penalty, bytes_needed
from planktide.models.transport.stepping import Reaction

log = logging.getLogger(__name__)

GAP = 1e-9  # the share of the objective that all the barriers together may cost at the end
USUAL_WEIGHT = 0.1  # and at the start

_ABSENT = 1e-60  # a population this near zero, as a share of its size, is past the barrier's reach
_NEAREST = 0.02  # one step may bring a control this much of its distance from a bound, and no nearer
_PATIENCE = 150  # Newton steps in which the controls must centre for one weight
_MOST_DIRECTIONS = 500  # of conjugate gradients, for one Newton step
_REACTED, _ENDED = range(2)  # the states that are kept above zero, and those that are kept above their floors


class BarrierOptimum(NamedTuple):
    controls: np.ndarray
    converged: bool
    residual: float
    iterations: int
    floor_prices: np.ndarray  # (states, cells), for the whole of each cell


@dataclass(frozen=True)
class _Barriers:
    """Heights, multipliers and forces have the shape (2, steps, states, cells), for `_REACTED` and `_ENDED`."""

    on_controls: np.ndarray  # the weight of each control's barriers
    on_states: np.ndarray  # and that of each cell's states
    multipliers: np.ndarray
    softness: np.ndarray

    def slack_and_root(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best s, and the root of the discriminant of the quadratic that it solves."""
        shifted, product = heights - self.multipliers * self.softness, self.on_states * self.softness
        root = np.sqrt(shifted**2 + 4 * product)
        return np.where(shifted > 0, (shifted + root) / 2, 2 * product / (root - shifted)), root

    def penalty(self, heights: np.ndarray, is_watched: np.ndarray) -> Penalty:
        slack, root = self.slack_and_root(heights)
        force = np.where(is_watched, self.on_states / slack, 0)
        return Penalty(force, np.where(is_watched, force / root, 0))

    def rise(self, old: np.ndarray, new: np.ndarray, is_watched: np.ndarray) -> float:
        """Of what is added to the objective, from the `old` heights to the `new`."""
        before, after = self.slack_and_root(old)[0], self.slack_and_root(new)[0]
        forces_squared = (self.on_states / after) ** 2 - (self.on_states / before) ** 2
        rise = self.on_states * np.log(after / before) - np.where(
            self.softness > 0, self.softness * forces_squared / 2, 0
        )
        return float(rise.sum(where=is_watched))


class _Step(NamedTuple):
    direction: np.ndarray
    promise: float  # the gradient along it
    is_concave: bool
    feedback: Feedback
    changes: np.ndarray  # of the points at the start of each step, to first order


@dataclass(frozen=True)
class Landscape:
    """A sea with its corners rounded by some amount. States, floors and sizes are held as `Dynamics` holds them."""

    dynamics: Dynamics
    control_space: ControlSpace
    references: np.ndarray  # (steps, states, cells): that turn those into amounts, from step 1 on
    floors: np.ndarray  # of the same shape
    sizes: np.ndarray  # (states, cells)
    reach: np.ndarray

    @classmethod
    def of(
        cls, dynamics: Dynamics, control_space: ControlSpace, floors: np.ndarray, sizes: np.ndarray, reach: np.ndarray
    ) -> "Landscape":
        """With sharp corners, from floors and sizes that are amounts."""
        shape, states = (dynamics.steps + 1, dynamics.mesh.width), dynamics.model.states
        references = np.stack([np.broadcast_to(dynamics.reference(state), shape)[1:] for state in states], axis=1)
        references = np.where(dynamics.is_sea, references, 1)
        sizes = sizes / references.mean(axis=0)
        sizes = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True, where=dynamics.is_sea, initial=0))
        # Floors are eased by a few roundings, so that a state which stays exactly on one is still inside.
        return cls(dynamics, control_space, references, floors * (1 - 1e-12) / references, sizes, reach)

    @property
    def is_free(self) -> np.ndarray:
        has_room = self.control_space.upper > self.control_space.lower
        return np.broadcast_to(has_room, (self.dynamics.steps, len(self.reach)))

    def rounded(self, sharpness: float, typical: Path) -> "Landscape":
        """From one with sharp corners. Each is rounded over that share of its size along a `typical` path."""
        dynamics = self.dynamics
        exact = self.dynamics.whole.reaction.constants
        in_cells = self.control_space.split(typical.controls)[0]
        kernel = dynamics.program.compiled("sea_barrier")
        constants = padded(np.vstack([exact, np.full((kernel.CORNERS, exact.shape[1]), 1e-100)]))
        sizes = zeros(kernel.CORNERS, exact.shape[1])
        for step, states in enumerate(typical.states):
            kernel.measure_corners(
                constants, dynamics.whole.in_cells(in_cells, min(step, dynamics.steps - 1)), states, sizes, step
            )
        constants[len(exact) :] += sharpness * sizes
        control_space = self.control_space.with_rounded_corners(typical.controls, sharpness)
        return replace(
            self,
            dynamics=dynamics.with_reaction(Reaction(kernel, constants, dynamics.whole.counted, dynamics.steps)),
            control_space=control_space,
        )

    @np.errstate(invalid="ignore", over="ignore")
    def follow(
        self, controls: np.ndarray, old: Path | None = None, step: _Step | None = None, length: float = 0.0
    ) -> Path:
        """Run the sea. From an `old` path, go `length` along a `step`, and let the feedback correct the way."""
        dynamics, control_space, (count, width) = self.dynamics, self.control_space, self.dynamics.initial.shape
        lower, upper = (bound + _NEAREST * (controls - bound) for bound in (control_space.lower, control_space.upper))
        aimed = controls + length * step.direction if step else controls
        schedule = np.clip(aimed, lower, upper)
        in_cells, at_sources = control_space.split(schedule)
        discharge = control_space.discharge(at_sources)
        aimed, lower, upper = (control_space.split(array)[0] for array in (aimed, lower, upper))

        states = np.empty((dynamics.steps + 1, count, width))
        reacted = np.empty((dynamics.steps, count, width))
        before = stacked_table(dynamics.steps, dynamics.parts, count, width)
        sea, current, benefit = dynamics.whole, padded(dynamics.initial), zeros(1, width)
        for k in range(dynamics.steps + 1):
            states[k] = current
            if old and step and k < dynamics.steps and in_cells.size:
                in_cells[k, : step.feedback.steady] = in_cells[0, : step.feedback.steady]
                astray = np.vstack([current - old.states[k] - length * step.changes[k, :count], in_cells[k] - aimed[k]])
                for j in step.feedback.chosen_at(k):
                    corrected = aimed[k, j] + np.nan_to_num(step.feedback.response(k, j, astray))
                    in_cells[k, j] = np.clip(corrected, lower[k, j], upper[k, j])
                    astray[count + j] = in_cells[k, j] - aimed[k, j]
            own = sea.in_cells(in_cells, k)
            sea.reaction.kernel.earn(*sea.reaction.arguments(own), current, benefit, k, dynamics.steps)
            if k < dynamics.steps:
                supply = sea.supply(k, discharge[k], dynamics.drifting)
                *spells, last = sea.spells(k)
                for part, substeps in enumerate(spells):
                    sea.transport(current, supply, substeps)
                    sea.react(current, own, k, part, before[k, part])
                reacted[k] = current
                # The equations mean nothing below zero, and often run away there.
                np.copyto(current, 1e-12 * self.sizes, where=current < 0)
                sea.transport(current, supply, last)
        schedule = control_space.join(in_cells, at_sources)
        charges = control_space.charges(schedule)
        return Path(schedule, states, before, reacted, benefit[0] * dynamics.counted_areas, charges)

    def heights(self, path: Path) -> np.ndarray:
        return np.stack([path.reacted, path.states[1:] - self.floors])

    def watched(self, path: Path) -> np.ndarray:
        """A population that is absent has no room above zero, and needs none."""
        return np.stack([abs(path.reacted) > _ABSENT * self.sizes, self.floors > 0])

    def shortfalls(self, path: Path) -> np.ndarray:
        """The deepest miss of zero, and of a floor, as shares of the states' sizes."""
        heights = self.heights(path)
        heights[_ENDED, self.floors == 0] = 0
        return np.maximum(-(heights / self.sizes).min(axis=(1, 2, 3)), 0)

    def room(self, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far controls are from their lower and upper bounds, but never less than rounding can tell."""
        least = 4e-16 * abs(controls) + 1e-100
        lower, upper = self.control_space.lower, self.control_space.upper
        return np.maximum(controls - lower, least), np.maximum(upper - controls, least)

    def newton_step(self, path: Path, barriers: _Barriers, curved: _Barriers, damping: float, probe: bool) -> _Step:
        """The `curved` barriers give the curvature: after a cut, the old ones give the better step.

        With `probe`, a direction with no symmetry is searched for convexity as well.
        """
        heights, is_watched, u = self.heights(path), self.watched(path), path.controls
        forces = barriers.penalty(heights, is_watched).gradient
        concavities = curved.penalty(heights, is_watched).concavity
        local = Linearisation(self.dynamics, self.control_space, path, *map(Penalty, forces, concavities))

        # A control's barrier is mu (ln below + ln above), whose concavity is mu (1 / below**2 + 1 / above**2).
        # Levenberg's damping has that same shape near a bound, and elsewhere the scale of the control's reach.
        below, above = self.room(u)
        gradient = local.gradient + barriers.on_controls * (1 / below - 1 / above)
        nearness = 1 / below**2 + 1 / above**2
        added = curved.on_controls * nearness + damping * barriers.on_controls * (nearness + 1 / (self.reach**2 + u**2))
        is_on_bound = np.where(gradient > 0, above > self.control_space.upper - u, below > u - self.control_space.lower)
        is_free = self.is_free & ~is_on_bound
        gradient, added = np.where(is_free, gradient, 0), np.where(is_free, added, 0)
        feedback = local.feedback(added, is_free)

        def concavity(direction: np.ndarray) -> np.ndarray:
            return np.where(is_free, added * direction - local.hessian_times(direction), 0)

        def precondition(residual: np.ndarray) -> np.ndarray:
            return local.precondition(feedback, residual)

        # A rough step has only the stiffest directions. Before it says that little is left to gain, solve for the rest.
        little = barriers.on_states.sum() + barriers.on_controls.sum()
        for share in (0.03, 1e-5):
            direction, convex, tried, *_ = conjugate_gradients(
                concavity, gradient, precondition, _MOST_DIRECTIONS, share
            )
            if convex is not None or tried <= 1 or np.vdot(gradient, direction) > little:
                break
        if convex is not None and not tried:
            direction = convex
        if convex is None and probe:
            push = np.where(is_free, seeded_probe(u.shape, self.control_space.tied) * np.sqrt(added), 0)
            convex = conjugate_gradients(concavity, push, precondition, _MOST_DIRECTIONS, 1e-3).convex
        if convex is not None and np.vdot(gradient, direction) <= barriers.on_states.sum():  # at a saddle: step off it
            uphill = convex if np.vdot(gradient, convex) >= 0 else -convex
            direction = direction + uphill * 0.1 / abs(uphill / (self.reach + abs(u))).max()
        promise = float(np.vdot(gradient, direction))
        return _Step(direction, promise, convex is None, feedback, local.changes_along(direction)[0])

    def line_search(self, path: Path, step: _Step, barriers: _Barriers, noise: float) -> tuple[Path, float]:
        """Take as much of the Newton step as pays. Gives that share too, which is zero where none did."""
        heights = self.heights(path)
        is_watched = self.watched(path)
        below, above = self.room(path.controls)
        length = 1.0
        for attempt in range(30):
            trial = self.follow(path.controls, path, step, length)
            new_below, new_above = self.room(trial.controls)
            gain = (trial.benefit - path.benefit).sum()
            gain -= sum((new - old).sum() for new, old in zip(trial.charges, path.charges, strict=True))
            gain += (barriers.on_controls * np.log(new_below / below * (new_above / above))).sum(where=self.is_free)
            gain += barriers.rise(heights, self.heights(trial), is_watched)
            stays_alive = barriers.softness[_REACTED].any() or trial.reacted.min() >= 0
            if stays_alive and 0.01 * length * step.promise - noise <= gain < np.inf:
                return trial, length
            length *= 0.5 if attempt < 4 else 0.25
        return path, 0.0


class _Ascent:
    """One second-order sweep, in rounds. Each centres the controls, and then makes the barriers fainter or stiffer."""

    def __init__(self, exact: Landscape, start: np.ndarray, source_stakes: np.ndarray, first_weight: float) -> None:
        self._exact, self._source_stakes, self._first = exact, source_stakes, exact.follow(start)
        self.weight = min(first_weight, USUAL_WEIGHT)  # what all the barriers are worth, as a share of the objective
        self._stiffness = 100 * max(first_weight, 1)  # of a floor's penalty, in objectives for a whole state squared
        self._sharpness, self._last_shortfall, self._last_rounds = min(0.3 * first_weight, 0.03), np.inf, 0
        self.land = exact.rounded(self._sharpness, self._first)
        self.path, self.iterations = self.land.follow(start), 0
        self._set_barriers(np.zeros((2, 1, 1, 1)))
        self._curved, self._promise = self.barriers, np.inf

    @property
    def is_last_weight(self) -> bool:
        return self.weight <= 1.5 * GAP

    @property
    def forces(self) -> np.ndarray:
        return self.barriers.penalty(self.land.heights(self.path), self.land.watched(self.path)).gradient

    @property
    def gap(self) -> float:
        """What the barriers still cost, as a share of the objective."""
        return max(float(np.vdot(self.forces, abs(self.land.heights(self.path)))) / self._scale, self.weight)

    def _set_barriers(self, multipliers: np.ndarray) -> None:
        """A site's are weighed by its part in the objective, so that a small one is solved as well as a large."""
        land, path, areas = self.land, self.path, self.land.dynamics.mesh.areas
        in_cells, at_sources = land.control_space.stakes(path.controls, abs(path.benefit), self._source_stakes)
        self._scale = max(in_cells.sum() + abs(path.charges[1]).sum(), 1e-50)
        in_cells = np.maximum(in_cells, 1e-3 * self._scale * areas / areas.sum() + 1e-100)
        at_sources = np.maximum(at_sources, 1e-12 * self._scale)
        softness = land.dynamics.steps * land.sizes**2 / (self._stiffness * in_cells) * np.ones((2, 1, 1, 1))
        softness[_REACTED] *= path.reacted.min() < 0
        for_each = self.weight / (land.dynamics.steps * (len(land.sizes) + 2 * len(land.dynamics.model.controls)))
        on_controls = for_each * land.control_space.of_each_control(in_cells, at_sources)
        self.barriers = _Barriers(on_controls, for_each * in_cells, multipliers, softness)
        self._total_weight = for_each * (in_cells.sum() + at_sources.sum())

    def centre(self, limit: int, watch: Watcher | None) -> bool:
        """Take Newton steps until one promises less than a barrier's weight in each site, and say whether one did."""
        damping, refusals = 0.0, 0
        for _ in range(min(_PATIENCE, limit - self.iterations) if np.isfinite(self._scale) else 0):
            barriers, is_probed = self.barriers, self.is_last_weight and not self._last_rounds
            step = self.land.newton_step(self.path, barriers, self._curved, damping, is_probed)
            noise = 1e-14 * self._scale + 1e-3 * barriers.on_states.sum()
            self.path, length = self.land.line_search(self.path, step, barriers, noise)
            self.iterations, self._promise = self.iterations + 1, step.promise / self._total_weight
            if watch:
                watch(self.iterations, step.promise / self._scale + self.weight, self.path.controls)
            if step.is_concave and self._promise <= 0.5 and damping <= 100 and self._curved is barriers:
                return True
            if barriers.softness[_REACTED].any() and self.path.reacted.min() >= 0:  # every population now lasts
                self.barriers = replace(barriers, softness=barriers.softness * np.reshape([0, 1], (2, 1, 1, 1)))
            self._curved, refusals = self.barriers, 0 if length else refusals + 1
            if refusals > 5:
                break
            if length < 0.05:
                damping = max(damping, 1) * (4 if length else 1e3)
            elif length >= 0.3:
                damping = 0.1 * damping if damping > 1 else 0.0
        return False

    def review(self) -> bool | None:
        """Of centred controls: whether they are the answer, or None after preparing another round."""
        path, sharp, forces = self.path, self._exact.follow(self.path.controls), self.forces
        shortfalls = self.land.shortfalls(path)
        true_shortfalls = self._exact.shortfalls(sharp)
        differences = zip((path.benefit, *path.charges), (sharp.benefit, *sharp.charges), strict=True)
        # What rounding the corners is worth: in the objective itself, and in the room that it takes from the floors.
        room_taken = np.vdot(forces, abs(self.land.heights(path) - self._exact.heights(sharp)))
        rounding = (sum(abs(rounded - exact).sum() for rounded, exact in differences) + room_taken) / self._scale
        self._last_rounds += self.is_last_weight

        # A floor with no room above it can be met only to within rounding.
        is_kept = not true_shortfalls[_REACTED] and true_shortfalls[_ENDED] <= 1e-10 * (self._last_rounds > 8)
        is_polished = self._last_rounds > 4 or self._promise <= 1e-8  # which makes the floors' prices accurate
        if self.is_last_weight and is_kept and is_polished and max(self.gap, rounding) <= 3 * GAP:
            return True
        shortfall, last = shortfalls.max(), self._last_shortfall
        if (shortfall > 0.99 * last and shortfall * self._stiffness > 1e5) or self._stiffness > 1e14:
            return False

        self._stiffness *= 10 if shortfall > 0.25 * last > 0 else 1
        self._last_shortfall, earlier = shortfall, self.barriers
        # Barriers and corners that sharpen far ahead of the multipliers would hold the controls where they are.
        is_cut = not (self.is_last_weight or shortfalls[_REACTED]) and self.gap <= 100 * self.weight
        self.weight = max(0.1 * self.weight, GAP) if is_cut else self.weight
        # A corner is sharpened only while its rounding matters. In an ODE, one that a sub-step jumps over is unseen.
        is_misled = (true_shortfalls > 2 * shortfalls + self.weight * (not self.is_last_weight)).any()
        if rounding > self.weight or is_misled:
            self._sharpness = max(self._sharpness * (0.05 if rounding > 10 * self.weight or is_misled else 0.3), 1e-13)
            self.land = self._exact.rounded(self._sharpness, self._first)
            self.path = self.land.follow(path.controls)
        self._set_barriers(forces)
        self._curved = (
            replace(earlier, multipliers=forces, softness=self.barriers.softness) if is_cut else self.barriers
        )
        return None


def maximise_inside(
    dynamics: Dynamics,
    control_space: ControlSpace,
    start: np.ndarray,
    floors: np.ndarray,
    sizes: np.ndarray,
    reach: np.ndarray,
    source_stakes: np.ndarray,
    first_weight: float,
    limit: int,
    watch: Watcher | None,
) -> BarrierOptimum:
    """As `Domain.sweep_inside`. `source_stakes` is the benefit that each source bears on."""
    if (needed := bytes_needed(dynamics)) > memory_at_hand()[0]:
        log.warning(
            "This sea needs the second-order sweep, for which %.1f GiB are not free. Use --coarsen.", needed / 2**30
        )
        return BarrierOptimum(start, False, np.inf, 0, 0 * floors)
    ascent = _Ascent(Landscape.of(dynamics, control_space, floors, sizes, reach), start, source_stakes, first_weight)
    converged = None
    while converged is None:
        converged = ascent.review() if ascent.centre(limit, watch) else False
    forces = ascent.forces
    prices = (np.where(floors > 0, forces[_ENDED], forces[_REACTED]) / ascent.land.references).sum(axis=0)
    return BarrierOptimum(ascent.path.controls, converged, ascent.gap, ascent.iterations, prices)
