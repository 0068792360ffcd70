"""A sea to second order about one run: its exact Hessian along any direction, and an approximate inverse of that.

The inverse is Riccati's recursion in each cell alone, which gives every control a *feedback* on the states of its own
cell. Applied with the true transport, that takes out the steep curvature of barriers and rounded corners, which is
local. What is left for conjugate gradients is the coupling between cells, and in still water nothing.

A *point* is a cell's states followed by its controls. Derivatives in points are for each km2, as adjoints are, and
their last dimension is the mesh's cells. Schedules are those of `ControlSpace`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.tables import lane_table, padded, zeros
from planktide.models.control_space import ControlSpace
from planktide.models.transport.dynamics import Dynamics


class Path(NamedTuple):
    """A run, with all that is needed to differentiate it."""

    controls: np.ndarray
    states: np.ndarray  # (steps + 1, states, cells), at the start of each step
    before: np.ndarray  # (steps, parts, states, cells): before each part of the reaction
    reacted: np.ndarray  # (steps, states, cells): after the last part
    benefit: np.ndarray  # of each cell in all
    charges: list[np.ndarray]  # of each cell, and of each source


class Penalty(NamedTuple):
    """The derivatives of what is added to the objective, in some states. Concavity is minus the second derivative."""

    gradient: np.ndarray
    concavity: np.ndarray


def bytes_needed(dynamics: Dynamics) -> int:
    states = len(dynamics.model.states)
    point = len(dynamics.model.states) + len(dynamics.model.reaction.controls)
    return 8 * dynamics.mesh.width * dynamics.steps * (dynamics.parts + 1) * (point * (point + states + 2) + 2 * states)


class Linearisation:
    """Of the objective, with penalties on the states after each step's reaction and on those at its end."""

    def __init__(
        self, dynamics: Dynamics, control_space: ControlSpace, path: Path, reacted: Penalty, ended: Penalty
    ) -> None:
        self._dynamics, self._control_space, self._path = dynamics, control_space, path
        self._count, width = dynamics.initial.shape
        self._size = size = self._count + len(dynamics.model.reaction.controls)
        self._chosen = len(control_space.cells.controls)  # fewer than the kernels' controls where a cell has none
        self._areas = np.where(dynamics.is_sea, dynamics.mesh.areas, 1)
        self._gauges = dynamics.whole.gauges(dynamics.outlets.cells)
        in_cells, at_sources = control_space.split(path.controls)

        steps, parts = dynamics.steps, dynamics.parts
        self._jacobians = np.empty((steps, parts, self._count, size, width))
        self._hessians = np.empty((steps, parts, size, size, width))  # of adjoints . reaction
        self._payoff_hessians = np.empty((steps + 1, size, size, width))
        self._derivatives = zeros(size * (size + 1), width)

        def through_part(step: int, part: int, adjoints: np.ndarray) -> np.ndarray:
            penalty = Penalty(*(term[step] / self._areas for term in reacted)) if part == parts - 1 else None
            return self._differentiate_part(dynamics.whole.in_cells(in_cells, step), step, part, adjoints, penalty)

        def payoff(step: int) -> np.ndarray:
            gradient, self._payoff_hessians[step] = self._differentiate_benefit(
                dynamics.whole.in_cells(in_cells, step), step
            )
            if step:
                gradient[: self._count] += ended.gradient[step - 1] / self._areas
                for state in range(self._count):
                    self._payoff_hessians[step, state, state] -= ended.concavity[step - 1, state] / self._areas
            return gradient

        by_controls, in_discharge = self._backward(through_part, payoff)
        self.gradient = control_space.gradient(path.controls, by_controls, in_discharge)

        controls = slice(self._count, self._count + self._chosen)
        self._payoff_hessians[:-1, controls, controls] -= self._charge_hessian(0, in_cells) / self._areas
        names = control_space.sources.controls
        self._discharge_jacobian = np.zeros((*in_discharge.shape[:2], *at_sources.shape[1:]))
        self._source_hessians = -self._charge_hessian(1, at_sources)
        is_free = control_space.sources.upper > control_space.sources.lower
        for i, name in enumerate(names):
            slopes = control_space.discharge(at_sources, name)
            self._discharge_jacobian[:, :, i] = np.where(is_free[:, i, None], slopes, 0)
            for j, other in enumerate(names):
                self._source_hessians[:, i, j] += _finite(
                    in_discharge * control_space.discharge(at_sources, name, other)
                ).sum(axis=1)

    def _charge_hessian(self, kind: int, schedule: np.ndarray) -> np.ndarray:
        """For the cells or the sources, of the shape (steps, controls, controls, sites)."""
        sites, weight = self._control_space.kinds[kind], self._control_space.weights[kind]
        hessian = np.zeros((sites.steps, len(sites.controls), *sites.shape[1:]))
        for i, name in enumerate(sites.controls):
            for j, other in enumerate(sites.controls):
                hessian[:, i, j] = _finite(weight * sites.sizes * sites.at([sites.cost], schedule, name, other)[:, 0])
        return hessian

    def _found(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian that a kernel has just written, times each cell's weight."""
        found = np.where(weights > 0, weights * self._derivatives, 0)
        return found[: self._size], found[self._size :].reshape(self._size, self._size, -1)

    def _differentiate_benefit(self, controls: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        dynamics, reaction = self._dynamics, self._dynamics.whole.reaction
        point = controls, self._path.states[step]
        reaction.kernel.differentiate_benefit(reaction.constants, *point, self._derivatives, step, dynamics.steps)
        return self._found(dynamics.whole.counted[1])

    def _differentiate_part(
        self, controls: np.ndarray, step: int, part: int, adjoints: np.ndarray, penalty: Penalty | None
    ) -> np.ndarray:
        """Keep a part's Jacobian and Hessian, and give the gradient in the point before it."""
        dynamics, reaction = self._dynamics, self._dynamics.whole.reaction
        substeps = max(dynamics.substeps // dynamics.parts, 1)
        work, place = lane_table(substeps * self._count), (step, part, dynamics.parts, substeps)

        def of(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = controls, self._path.before[step, part]
            reaction.kernel.differentiate_reaction(reaction.constants, *point, weights, self._derivatives, work, *place)
            return self._found(dynamics.whole.counted[0])

        jacobian = self._jacobians[step, part]
        for row, unit in zip(jacobian, np.eye(self._count)[..., None], strict=True):
            row[...] = of(padded(unit * dynamics.whole.counted[0]))[0]
        if penalty is None:
            gradient, self._hessians[step, part] = of(adjoints)
            return gradient
        is_population = self._path.reacted[step] >= 0  # one below zero was lifted, so nothing later depends on it
        gradient, hessian = of(padded(adjoints * is_population + penalty.gradient))
        self._hessians[step, part] = hessian - np.einsum(
            "spc,sqc->pqc", jacobian * penalty.concavity[:, None], jacobian
        )
        jacobian *= is_population[:, None]
        return gradient

    def _backward(
        self,
        through_part: Callable[[int, int, np.ndarray], np.ndarray],
        payoff: Callable[[int], np.ndarray | float],
        choose: Callable[[int, np.ndarray], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sweep an adjoint back. Gives the gradient in the cells' controls, and that in the sources' discharge.

        `through_part` turns the adjoints after a part into the gradient in the point before it. `payoff` is what each
        step adds to the gradient in its first point, which `choose` may then take the controls out of.
        """
        dynamics, count = self._dynamics, self._count
        gradient = zeros(self._size, dynamics.mesh.width)
        adjoints, controls = gradient[:count], gradient[count:]
        by_controls = np.zeros(self._control_space.cells.shape)
        in_discharge = np.zeros(dynamics.outlets.untreated.shape)
        gradient += payoff(dynamics.steps)
        for step in reversed(range(dynamics.steps)):

            def react_back(part: int, step: int = step) -> None:
                pulled = through_part(step, part, adjoints)
                adjoints[...] = pulled[:count]
                controls[...] += pulled[count:]

            worth = dynamics.whole.step_back(adjoints, step, react_back, self._gauges)
            in_discharge[step] = dynamics.years * worth
            gradient += payoff(step)
            if choose:
                choose(step, gradient)
            else:
                by_controls[step], controls[...] = controls[: self._chosen] * self._areas, 0
        return by_controls, in_discharge

    def _forward(
        self, choose: Callable[[int, np.ndarray], None], at_sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How the points change at the start of each step and before each part, to first order.

        `choose` writes the change of the cells' controls into the point at the start of a step.
        """
        dynamics, sea = self._dynamics, self._dynamics.whole
        discharge = np.einsum("klcs,kcs->kls", self._discharge_jacobian, at_sources)
        point = zeros(self._size, dynamics.mesh.width)
        states, starts = point[: self._count], np.zeros((dynamics.steps + 1, *point.shape))
        before = np.empty((dynamics.steps, dynamics.parts, *point.shape))
        for step in range(dynamics.steps):
            choose(step, point)
            starts[step], (*spells, last) = point, sea.spells(step)
            supply = sea.supply(step, discharge[step], dynamics.scheme.active, is_change=True)
            for part, substeps in enumerate(spells):
                sea.transport(states, supply, substeps)
                before[step, part] = point
                states[...] = np.einsum("spc,pc->sc", self._jacobians[step, part], point)
            sea.transport(states, supply, last)
        starts[-1, : self._count] = states
        return starts, before

    def changes_along(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `_forward` gives them, for a change of the schedule."""
        in_cells, at_sources = self._control_space.split(direction)

        def choose(step: int, point: np.ndarray) -> None:
            point[self._count : self._count + self._chosen] = in_cells[step]

        return self._forward(choose, at_sources)

    def _pulled_back(self, step: int, part: int, adjoints: np.ndarray) -> np.ndarray:
        return np.einsum("spc,sc->pc", self._jacobians[step, part], adjoints)

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        starts, before = self.changes_along(direction)
        in_parts = np.einsum("kjpqc,kjqc->kjpc", self._hessians, before)
        in_payoffs = np.einsum("kpqc,kqc->kpc", self._payoff_hessians, starts)
        in_cells, in_discharge = self._backward(
            lambda step, part, adjoints: self._pulled_back(step, part, adjoints) + in_parts[step, part],
            in_payoffs.__getitem__,
        )
        own = np.einsum("kijs,kjs->kis", self._source_hessians, self._control_space.split(direction)[1])
        return self._control_space.tied(self._control_space.join(in_cells, own + self._at_sources(in_discharge)))

    def _at_sources(self, in_discharge: np.ndarray) -> np.ndarray:
        """A gradient in the discharge as one in the sources' controls."""
        return np.einsum("klcs,kls->kcs", self._discharge_jacobian, in_discharge)

    def feedback(self, added: np.ndarray, is_free: np.ndarray) -> "Feedback":
        """Riccati's recursion in each cell, for the concavity plus what is `added` to its diagonal.

        Of a change in a cell, only the share that its own water keeps is followed. A control in which the objective is
        not concave is given as much concavity as it has convexity, so that it is led away from a minimum.
        """
        dynamics, control_space, count, size = self._dynamics, self._control_space, self._count, self._size
        added_in_cells, added_at_sources = control_space.split(added)
        free_in_cells, free_at_sources = control_space.split(is_free)
        steady = sum(name in control_space.cells.steady for name in control_space.cells.controls)
        inverses = np.zeros(control_space.cells.shape)
        responses = np.zeros((*inverses.shape[:2], size, dynamics.mesh.width))
        at_mouths = np.zeros(dynamics.outlets.untreated.shape)  # the curvature in the states that the sources feed

        hessian = self._payoff_hessians[-1].copy()
        keeping = np.zeros((size, size, dynamics.mesh.width))
        keeping[range(count, size), range(count, size)] = 1  # a part's Jacobian, with rows that keep the controls
        for step in reversed(range(dynamics.steps)):
            leaving = 1 - dynamics.whole.water.motion(step).weights.own
            for spell, substeps in reversed(list(enumerate(dynamics.whole.spells(step)))):
                if spell < dynamics.parts:
                    keeping[:count] = self._jacobians[step, spell]
                    hessian = np.einsum("pic,pjc->ijc", keeping, np.einsum("pqc,qjc->pjc", hessian, keeping))
                    hessian += self._hessians[step, spell]
                # The length that is left of a unit change in one cell, as diffusion spreads it
                kept = 1 / np.sqrt(1 + 2 * substeps * leaving)
                hessian[dynamics.drifting] *= kept
                hessian[:, dynamics.drifting] *= kept
            at_mouths[step] = hessian[dynamics.loaded, dynamics.loaded][:, dynamics.outlets.cells]
            hessian += self._payoff_hessians[step]
            for control in reversed(range(self._chosen)):
                entry, own = count + control, added_in_cells[step, control] / self._areas
                hessian[entry, entry] -= own
                if control < steady and step:
                    continue
                inverse = np.where(free_in_cells[step, control], 1 / np.maximum(abs(hessian[entry, entry]), own), 0)
                inverses[step, control], responses[step, control, :entry] = inverse, inverse * hessian[entry, :entry]
                hessian[:entry, :entry] += responses[step, control, :entry, None] * hessian[entry, :entry]
            hessian[count + steady :], hessian[:, count + steady :] = 0, 0

        to_levels = dynamics.years * dynamics.dilution[:, None] / self._areas[dynamics.outlets.cells]
        through_loads = abs(at_mouths) * to_levels**2 * self._areas[dynamics.outlets.cells]
        diagonal = abs(np.einsum("kiis->kis", self._source_hessians)) + added_at_sources
        diagonal += np.einsum("klcs,kls->kcs", self._discharge_jacobian**2, through_loads)
        diagonal = control_space.split(control_space.tied(control_space.join(np.zeros(inverses.shape), diagonal)))[1]
        return Feedback(inverses, responses, np.where(free_at_sources, 1 / diagonal, 0), steady)

    def precondition(self, feedback: "Feedback", residual: np.ndarray) -> np.ndarray:
        """The step that `residual` calls for if each control answers to its own cell, by the `feedback`."""
        control_space, count = self._control_space, self._count
        in_cells, at_sources = control_space.split(residual)
        moves = np.zeros(in_cells.shape)

        def eliminate(step: int, gradient: np.ndarray) -> None:
            gradient[count : count + self._chosen] += in_cells[step] / self._areas
            for control in reversed(feedback.chosen_at(step)):
                entry = count + control
                moves[step, control] = feedback.inverses[step, control] * gradient[entry]
                gradient[:entry] += feedback.responses[step, control, :entry] * gradient[entry]
            gradient[count + feedback.steady :] = 0

        def respond(step: int, point: np.ndarray) -> None:
            for control in feedback.chosen_at(step):
                point[count + control] = moves[step, control] + feedback.response(step, control, point)
            moves[step] = point[count : count + self._chosen]

        if not self._chosen:
            return control_space.join(moves, feedback.at_sources * at_sources)
        _, in_discharge = self._backward(self._pulled_back, lambda _: 0.0, eliminate)
        pulls = control_space.join(moves, at_sources + self._at_sources(in_discharge))
        _, pull = control_space.split(control_space.tied(pulls))
        self._forward(respond, feedback.at_sources * pull)
        return control_space.join(moves, feedback.at_sources * pull)


class Feedback(NamedTuple):
    inverses: np.ndarray  # (steps, controls, cells): one over each control's concavity, or 0 if it is held
    responses: np.ndarray  # (steps, controls, point, cells): to each earlier entry of the point
    at_sources: np.ndarray  # one over the concavity of the sources' controls, which have no feedback
    steady: int  # how many of the cells' controls are

    def chosen_at(self, step: int) -> range:
        return range(self.steady if step else 0, self.inverses.shape[1])

    def response(self, step: int, control: int, change: np.ndarray) -> np.ndarray:
        """How a control moves for a `change` of its cell's point."""
        return np.einsum("pc,pc->c", self.responses[step, control], change)


def _finite(values: np.ndarray) -> np.ndarray:
    """A derivative can lack a value where a control is held at a bound, as that of a square root does at zero."""
    return np.where(np.isfinite(values), values, 0)
