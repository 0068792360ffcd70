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
import psutil

from planktide.models.compiler.tables import padded, table, zeros
from planktide.models.solvers.curvature import conjugate_gradients, seeded_probe
from planktide.models.solvers.sweep import Watcher
from planktide.models.transport.choices import Choices
from planktide.models.transport.dynamics import Dynamics, Reaction
from planktide.models.transport.linearisation import Feedback, Linearisation, Path, Penalty, bytes_needed

log = logging.getLogger(__name__)

GAP = 1e-9  # the share of the objective that all the barriers together may cost at the end
USUAL_WEIGHT = 0.1  # and at the start

_ABSENT = 1e-60  # a population this near zero, as a share of its size, is past the barrier's reach
_NEAREST = 0.02  # one step may bring a control this much of its distance from a bound, and no nearer
_PATIENCE = 150  # Newton steps in which the controls must centre for one weight
_MOST_DIRECTIONS = 250  # of conjugate gradients, for one Newton step
_REACTED, _ENDED = range(2)  # the states that are kept above zero, and those that are kept above their floors


class Found(NamedTuple):
    controls: np.ndarray
    converged: bool
    residual: float
    iterations: int
    floor_prices: np.ndarray  # (states, columns), for the whole of each cell


@dataclass(frozen=True)
class _Barriers:
    """Heights, multipliers and forces have the shape (2, steps, states, columns), for `_REACTED` and `_ENDED`."""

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


class _Landscape:
    """A sea with its corners rounded by some amount, and what stays the same while it is climbed."""

    def __init__(
        self, dynamics: Dynamics, choices: Choices, floors: np.ndarray, sizes: np.ndarray, reach: np.ndarray
    ) -> None:
        self.dynamics, self.choices, self.reach = dynamics, choices, reach
        self._exact = dynamics, choices
        shape = (dynamics.steps + 1, dynamics.mesh.width)
        references = np.stack(
            [np.broadcast_to(dynamics.reference(s), shape)[1:] for s in dynamics.model.states], axis=1
        )
        self.references = np.where(dynamics.is_sea, references, 1)
        # Floors are eased by a few roundings, so that a state which stays exactly on one is still inside.
        self.floors = floors * (1 - 1e-12) / self.references
        sizes = sizes / self.references.mean(axis=0)
        self.sizes = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True, where=dynamics.is_sea, initial=0))
        self.is_free = np.broadcast_to(choices.upper > choices.lower, (dynamics.steps, len(reach)))

    def round_corners(self, sharpness: float, start: np.ndarray, states: np.ndarray) -> None:
        """Over that share of their sizes under the controls `start`, whose `states` are given."""
        dynamics, choices = self._exact
        exact, in_cells = dynamics.reaction.constants, choices.split(start)[0]
        kernel = dynamics.kernel("sea_barrier")
        constants = padded(np.vstack([exact, np.full((kernel.CORNERS, exact.shape[1]), 1e-100)]))
        sizes = zeros(kernel.CORNERS, exact.shape[1])
        for step, at_start in enumerate(states):
            controls = dynamics.in_cells(in_cells, min(step, dynamics.steps - 1))
            kernel.measure_corners(constants, controls, at_start, sizes, step)
        constants[len(exact) :] += sharpness * sizes
        self.dynamics = dynamics.altered(reaction=Reaction(dynamics, kernel, constants))
        self.choices = choices.with_rounded_corners(start, sharpness)

    def follow(
        self, controls: np.ndarray, old: Path | None = None, step: _Step | None = None, length: float = 0.0
    ) -> Path:
        """Run the sea. From an `old` path, go `length` along a `step`, and let the feedback correct the way."""
        dynamics, choices, (count, width) = self.dynamics, self.choices, self.dynamics.initial.shape
        lower, upper = (bound + _NEAREST * (controls - bound) for bound in (choices.lower, choices.upper))
        aimed = controls + length * step.direction if step else controls
        schedule = np.clip(aimed, lower, upper)
        (in_cells, at_sources), discharge = choices.split(schedule), choices.discharge(choices.split(schedule)[1])
        aimed, lower, upper = (choices.split(array)[0] for array in (aimed, lower, upper))

        states, reacted = np.empty((dynamics.steps + 1, count, width)), np.empty((dynamics.steps, count, width))
        before = table(dynamics.steps * dynamics.parts * count, width).reshape(dynamics.steps, -1, count, width)
        current, benefit = padded(dynamics.initial), zeros(1, width)
        for k in range(dynamics.steps + 1):
            states[k] = current
            if old and step and k < dynamics.steps and in_cells.size:
                in_cells[k, : step.feedback.steady] = in_cells[0, : step.feedback.steady]
                astray = np.vstack([current - old.states[k] - length * step.changes[k, :count], in_cells[k] - aimed[k]])
                for j in step.feedback.chosen_at(k):
                    corrected = aimed[k, j] + np.nan_to_num(step.feedback.response(k, j, astray))
                    in_cells[k, j] = np.clip(corrected, lower[k, j], upper[k, j])
                    astray[count + j] = in_cells[k, j] - aimed[k, j]
            own = dynamics.in_cells(in_cells, k)
            dynamics.reaction.kernel.earn(*dynamics.reaction.arguments(own), current, benefit, k, dynamics.steps)
            if k < dynamics.steps:
                transport = dynamics.transporter(k, discharge[k], dynamics.drifting)
                dynamics.advance(current, own, k, transport, before[k])
                reacted[k] = current
                # The equations mean nothing below zero, and often run away there.
                np.copyto(current, 1e-12 * self.sizes, where=current < 0)
                transport(current, dynamics.parts)
        schedule = choices.join(in_cells, at_sources)
        return Path(schedule, states, before, reacted, benefit[0] * dynamics.counted_areas, choices.charges(schedule))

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
        return np.maximum(controls - self.choices.lower, least), np.maximum(self.choices.upper - controls, least)

    def newton_step(self, path: Path, barriers: _Barriers, curved: _Barriers, damping: float, probe: bool) -> _Step:
        """The `curved` barriers give the curvature: after a cut, the old ones give the better step.

        With `probe`, a direction with no symmetry is searched for convexity as well.
        """
        heights, is_watched, u = self.heights(path), self.watched(path), path.controls
        forces, concavities = (
            barriers.penalty(heights, is_watched).gradient,
            curved.penalty(heights, is_watched).concavity,
        )
        local = Linearisation(self.dynamics, self.choices, path, *map(Penalty, forces, concavities))

        # A control's barrier is mu (ln below + ln above), whose concavity is mu (1 / below**2 + 1 / above**2).
        # Levenberg's damping has that same shape near a bound, and elsewhere the scale of the control's reach.
        below, above = self.room(u)
        gradient = local.gradient + barriers.on_controls * (1 / below - 1 / above)
        nearness = 1 / below**2 + 1 / above**2
        added = curved.on_controls * nearness + damping * barriers.on_controls * (nearness + 1 / (self.reach**2 + u**2))
        is_on_bound = np.where(gradient > 0, above > self.choices.upper - u, below > u - self.choices.lower)
        is_free = self.is_free & ~is_on_bound
        gradient, added = np.where(is_free, gradient, 0), np.where(is_free, added, 0)
        feedback = local.feedback(added, is_free)

        def concavity(direction: np.ndarray) -> np.ndarray:
            return np.where(is_free, added * direction - local.hessian_times(direction), 0)

        def precondition(residual: np.ndarray) -> np.ndarray:
            return local.precondition(feedback, residual)

        direction, convex, tried, *_ = conjugate_gradients(concavity, gradient, precondition, _MOST_DIRECTIONS, 0.03)
        if convex is not None and not tried:
            direction = convex
        if convex is None and probe:
            push = np.where(is_free, seeded_probe(u.shape, self.choices.tied) * np.sqrt(added), 0)
            convex = conjugate_gradients(concavity, push, precondition, _MOST_DIRECTIONS, 1e-3).convex
        if convex is not None and np.vdot(gradient, direction) <= barriers.on_states.sum():  # at a saddle: step off it
            uphill = convex if np.vdot(gradient, convex) >= 0 else -convex
            direction = direction + uphill * 0.1 / abs(uphill / (self.reach + abs(u))).max()
        promise = float(np.vdot(gradient, direction))
        return _Step(direction, promise, convex is None, feedback, local.changes_along(direction)[0])

    def line_search(self, path: Path, step: _Step, barriers: _Barriers, noise: float) -> tuple[Path, float]:
        """Take as much of the Newton step as pays. Gives that share too, which is zero where none did."""
        heights, is_watched, (below, above) = self.heights(path), self.watched(path), self.room(path.controls)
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


def maximise_inside(
    dynamics: Dynamics,
    choices: Choices,
    start: np.ndarray,
    floors: np.ndarray,
    sizes: np.ndarray,
    reach: np.ndarray,
    source_stakes: np.ndarray,
    first_weight: float,
    limit: int,
    watch: Watcher | None,
) -> Found:
    """As `Domain.sweep_inside`. `source_stakes` is the benefit that each source bears on."""
    if (needed := bytes_needed(dynamics)) > psutil.virtual_memory().available:
        log.warning(
            "This sea needs the second-order sweep, for which %.1f GiB are not free. Use --coarsen.", needed / 2**30
        )
        return Found(start, False, np.inf, 0, 0 * floors)
    land = _Landscape(dynamics, choices, floors, sizes, reach)
    first_states = land.follow(start).states
    terms = dynamics.steps * (len(floors) + 2 * len(dynamics.model.controls))  # how many barriers a cell has
    weight, stiffness = min(first_weight, USUAL_WEIGHT), 100 * max(first_weight, 1)
    sharpness = min(0.3 * first_weight, 0.03)

    def barriers_for(path: Path, multipliers: np.ndarray) -> tuple[_Barriers, float]:
        """Each site's are weighed by its part in the objective, whose whole size is given too."""
        in_cells = abs(path.benefit) + abs(path.charges[0])
        at_sources = source_stakes + abs(path.charges[1])
        scale = max(in_cells.sum() + abs(path.charges[1]).sum(), 1e-50)
        in_cells = np.maximum(in_cells, 1e-3 * scale * dynamics.mesh.areas / dynamics.mesh.areas.sum() + 1e-100)
        at_sources = np.maximum(at_sources, 1e-12 * scale)
        softness = dynamics.steps * land.sizes**2 / (stiffness * in_cells) * np.ones((2, 1, 1, 1))
        softness[_REACTED] *= path.reacted.min() < 0
        on_controls = choices.of_each_control(in_cells, at_sources)
        return _Barriers(weight / terms * on_controls, weight / terms * in_cells, multipliers, softness), scale

    land.round_corners(sharpness, start, first_states)
    path = land.follow(start)
    barriers, scale = barriers_for(path, np.zeros((2, 1, 1, 1)))
    curved, damping, converged, residual = barriers, 0.0, False, np.inf
    last_shortfall, since_centred, polished, refusals, iterations = np.inf, 0, 0, 0, 0
    while np.isfinite(scale) and iterations < limit and since_centred <= _PATIENCE and refusals <= 5:
        iterations, since_centred, is_last = iterations + 1, since_centred + 1, weight <= 1.5 * GAP
        total_weight = (
            barriers.on_states.sum() + barriers.on_controls[len(choices.cells.controls) * len(choices.cells) :].sum()
        )
        step = land.newton_step(path, barriers, curved, damping, probe=is_last and not polished)
        path, length = land.line_search(path, step, barriers, 1e-14 * scale + 1e-3 * barriers.on_states.sum())
        is_centred = step.is_concave and step.promise <= 0.5 * total_weight and damping <= 100 and curved is barriers
        residual = step.promise / scale + weight
        if watch:
            watch(iterations, residual, path.controls)
        if DEBUG:
            print(
                f"{iterations} w={weight:.0e} st={stiffness:.0e} prom={step.promise / total_weight:.1e} conc={step.is_concave} len={length:.2g} damp={damping:.1g} short={land.shortfalls(path)} obj={path.benefit.sum() - sum(c.sum() for c in path.charges):.10g}"
            )
        refusals, curved = 0 if length else refusals + 1, barriers
        if length < 0.05:
            damping = max(damping, 1) * (4 if length else 1e3)
        elif length >= 0.3:
            damping = 0.1 * damping if damping > 1 else 0.0
        has_come_alive = barriers.softness[_REACTED].any() and path.reacted.min() >= 0
        if not is_centred:
            if has_come_alive:
                barriers = curved = replace(barriers, softness=barriers.softness * np.reshape([0, 1], (2, 1, 1, 1)))
            continue

        since_centred, shortfalls = 0, land.shortfalls(path)
        heights, is_watched = land.heights(path), land.watched(path)
        forces = barriers.penalty(heights, is_watched).gradient
        polished += is_last
        residual = max(float(np.vdot(forces, abs(heights))) / scale, weight)
        is_kept = not shortfalls.any() or (polished > 8 and not shortfalls[_REACTED] and shortfalls[_ENDED] <= 1e-10)
        # A few more steps at the last weight make the floors' prices accurate.
        converged = (
            is_last and is_kept and residual <= 3 * GAP and (polished > 4 or step.promise <= 1e-8 * total_weight)
        )
        is_stuck = shortfalls.max() > 0.99 * last_shortfall and shortfalls.max() * stiffness > 1e5
        if converged or is_stuck or stiffness > 1e14:
            break
        if shortfalls.max() > 0.25 * last_shortfall > 0:
            stiffness *= 10
        last_shortfall = shortfalls.max()
        if not is_last and not shortfalls[_REACTED]:
            weight, sharpness = max(0.1 * weight, GAP), max(0.05 * sharpness, 1e-11)
            land.round_corners(sharpness, start, first_states)
            path = land.follow(path.controls)
        barriers, scale = barriers_for(path, forces)
        curved = barriers if is_last else replace(curved, multipliers=forces, softness=barriers.softness)

    forces = barriers.penalty(land.heights(path), land.watched(path)).gradient
    prices = (np.where(floors > 0, forces[_ENDED], forces[_REACTED]) / land.references).sum(axis=0)
    return Found(path.controls, converged, residual, iterations, prices)


DEBUG = False
