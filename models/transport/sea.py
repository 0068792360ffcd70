"""A connected sea as a `Domain`: one problem, whose controls are those of all its cells and then all its sources.

Its states are likewise those of every cell, and its benefit and cost are totals over the sea.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planktide.models.control_space import ControlSpace
from planktide.models.declaration.inputs import floor_of
from planktide.models.solvers.cells import Cells
from planktide.models.solvers.curvature import promise_at
from planktide.models.solvers.domain import TOLERANCE, Answer, Domain, Findings, Optimum, Trajectory, Which
from planktide.models.solvers.search import Solution, as_given
from planktide.models.solvers.sweep import Pass, Sweep, Watcher, usable_curvature
from planktide.models.transport.barrier import maximise_inside
from planktide.models.transport.dynamics import Dynamics, ModelInWater, Simulation
from planktide.models.transport.stepping import Ledger

# Follows one ascent, which the text names. It gives any controls that an interrupted try had reached, and a watcher.
Monitor = Callable[[str], AbstractContextManager[tuple[np.ndarray | None, Watcher | None]]]


@dataclass(frozen=True)
class SeaTrajectory(Trajectory):
    charge: np.ndarray
    cell_benefit: np.ndarray  # (cells, 1): for each km2
    ledger: np.ndarray  # the rows of a `Ledger`
    harm: np.ndarray  # as in a `Simulation`, or NaN if the adjoint was not run

    def simulation(self) -> Simulation:
        """The run that gave it."""
        benefit, ledger = self.cell_benefit[:, 0], Ledger(*self.ledger[..., 0])
        states = self.states.reshape(len(self.states), -1, len(benefit))
        return Simulation(states, benefit, bool(self.feasible[0]), ledger, harm=self.harm[..., 0])


@dataclass(frozen=True)
class _SeaPass(Pass):
    run: Simulation
    stakes: np.ndarray


def run_under(dynamics: ModelInWater, control_space: ControlSpace, controls: np.ndarray) -> Simulation:
    """`controls` have the shape (steps, controls)."""
    if not controls.any():
        return dynamics.uncontrolled
    in_cells, at_sources = control_space.split(controls)
    return dynamics.simulate(in_cells, control_space.discharge(at_sources))


def follow(dynamics: ModelInWater, control_space: ControlSpace, controls: np.ndarray) -> Solution[SeaTrajectory]:
    """What given controls lead to in any water, for a discrete model. It is one problem, as a `Sea` is."""
    controlled = _trajectory(dynamics, control_space, controls, run_under(dynamics, control_space, controls))
    uncontrolled = _trajectory(dynamics, control_space, np.zeros(controls.shape), dynamics.uncontrolled, is_lent=True)
    return as_given(controls.reshape(-1, 1), _floors(dynamics), controlled, uncontrolled)


def _floors(dynamics: ModelInWater) -> np.ndarray:
    """They hold in the cells that count."""
    model, is_counted = dynamics.model, dynamics.counted_areas > 0
    by_state = [floor_of(model, state, dynamics.values) * is_counted for state in model.states]
    return np.concatenate(by_state)[:, None]


def _trajectory(
    dynamics: ModelInWater, control_space: ControlSpace, controls: np.ndarray, run: Simulation, is_lent: bool = False
) -> SeaTrajectory:
    """The run with no control is shared, so unless it `is_lent` only to be read, its states are copied."""
    states = run.states if is_lent or run.states.flags.writeable else run.states.copy()
    harm = run.harm.copy() if run.has_adjoint else np.full(dynamics.outlets.untreated.shape, np.nan)
    with np.errstate(all="ignore"):
        benefit, (cost, charge) = run.benefit @ dynamics.counted_areas, control_space.cost_and_charge(controls)
        feasible = run.feasible and np.isfinite(benefit - charge)
    return SeaTrajectory(
        states=states.reshape(dynamics.steps + 1, -1, 1),
        benefit=_alone(benefit),
        cost=_alone(cost),
        feasible=_alone(feasible),
        gradient=np.empty((0, 1)),
        charge=_alone(charge),
        cell_benefit=run.benefit[:, None].copy(),
        ledger=np.array(run.ledger)[..., None],
        harm=harm[..., None],
    )


class Sea(Domain[SeaTrajectory]):
    def __init__(self, dynamics: Dynamics, control_space: ControlSpace, monitor: Monitor | None = None) -> None:
        self.dynamics, self._control_space = dynamics, control_space
        self._monitor = monitor or (lambda _: nullcontext((None, None)))
        self.model, self.steps, self.substeps = dynamics.model, dynamics.steps, dynamics.substeps

    def __len__(self) -> int:
        return 1

    def take(self, which: Which) -> Sea:
        return self

    def with_substeps(self, substeps: int) -> Sea:
        return (
            self
            if substeps == self.substeps
            else Sea(self.dynamics.with_substeps(substeps), self.control_space, self._monitor)
        )

    def finer(self) -> Sea:
        return Sea(self.dynamics.with_twice_the_substeps(), self.control_space, self._monitor)

    def held_at(self, start: np.ndarray) -> Sea:
        if not self.control_space.has_threshold.any():
            return self
        held = self.control_space.has_threshold & (start.reshape(self.steps, -1) == self.idle[..., 0])
        return Sea(self.dynamics, replace(self.control_space, held=held), self._monitor)

    def uncoupled(self) -> Cells | None:
        """Its cells in still water."""
        if self.model.source:
            return None
        dynamics = self.dynamics
        return Cells.of(
            self.model, dynamics.values, dynamics.mesh.width, self.steps, self.control_space.weights[0]
        ).with_substeps(self.substeps)

    @property
    def control_space(self) -> ControlSpace:
        return self._control_space

    @property
    def places(self) -> np.ndarray:
        mesh = self.dynamics.mesh
        return np.column_stack(np.divmod(mesh.grid_position[self.dynamics.outlets.cells], mesh.sea.shape[1]))

    @property
    def declared(self) -> np.ndarray:
        return self.control_space.declared

    @property
    def lower(self) -> np.ndarray:
        return self.control_space.lower[..., None]

    @property
    def upper(self) -> np.ndarray:
        return self.control_space.upper[..., None]

    @cached_property
    def floors(self) -> np.ndarray:
        return _floors(self.dynamics)

    def _new_schedule(self) -> np.ndarray:
        return np.empty((self.unknowns, 1))

    def charge(self, path: SeaTrajectory) -> np.ndarray:
        return path.charge

    def run(self, controls: np.ndarray, adjoint: bool = False, with_states: bool = True) -> Simulation:
        """Under controls of the shape (steps, controls)."""
        if not controls.any() and (self.model.source or not adjoint):
            return self.dynamics.uncontrolled
        in_cells, at_sources = self.control_space.split(controls)
        return self.dynamics.simulate(
            in_cells, self.control_space.discharge(at_sources), adjoint, with_states=with_states
        )

    def simulate(
        self, controls: np.ndarray | None, gradient: bool = False, into: np.ndarray | None = None
    ) -> SeaTrajectory:
        schedule = np.zeros((self.steps, len(self.declared))) if controls is None else controls.reshape(self.steps, -1)
        run = self.run(schedule, gradient)
        path = _trajectory(self.dynamics, self.control_space, schedule, run, is_lent=controls is None)
        return replace(path, gradient=self._gradient(schedule, run).reshape(-1, 1)) if gradient else path

    def _gradient(self, controls: np.ndarray, run: Simulation) -> np.ndarray:
        return self.control_space.gradient(
            controls, run.gradient * self.dynamics.mesh.areas, -self.dynamics.years * run.harm
        )

    @np.errstate(all="ignore")
    def forward_and_back(self, controls: np.ndarray) -> _SeaPass:
        control_space, run = self.control_space, self.run(controls, adjoint=True, with_states=False)
        benefit = float(run.benefit @ self.dynamics.counted_areas)
        _, charge = control_space.cost_and_charge(controls)
        stakes = control_space.of_each_control(*control_space.stakes(controls, *self._benefit_at_stake(run)))
        width = (control_space.upper - control_space.lower).max(axis=0)
        curvature = usable_curvature(control_space.cost_curvature(controls), stakes, width, self.steps)
        feasible = run.feasible and bool(np.isfinite(benefit - charge))
        scale = abs(benefit) + abs(charge)
        return _SeaPass(
            controls, self._gradient(controls, run), curvature, benefit - charge, scale, feasible, run, stakes
        )

    def _benefit_at_stake(self, run: Simulation) -> tuple[np.ndarray, np.ndarray]:
        """That of each cell, and what each source's loads take from it."""
        tonnes = self.dynamics.years * self.control_space.largest_discharge
        return abs(run.benefit) * self.dynamics.counted_areas, (abs(run.harm) * tonnes).sum(axis=(0, 1))

    def _name_of(self, start: np.ndarray, *settings: float) -> str:
        """Of an ascent, from all that decides where it ends."""
        parts = (start, np.array([self.substeps, *settings], float), *self.control_space.weights)
        return hashlib.sha256(
            b"".join(hashlib.sha256(np.ascontiguousarray(part).data).digest() for part in parts)
        ).hexdigest()

    @np.errstate(all="ignore")
    def sweep(
        self, start: np.ndarray, limit: int, strictness: float = 1.0, into: np.ndarray | None = None
    ) -> tuple[Answer, Findings]:
        control_space, start = self.control_space, start.reshape(self.steps, -1)
        with self._monitor(self._name_of(start, strictness)) as (reached, watch):
            sweep = Sweep(self.forward_and_back, control_space.lower, control_space.upper)
            best, converged, residual, sweeps = sweep.optimise(
                start if reached is None else reached, limit, TOLERANCE / strictness, watch
            )
        u = best.controls
        path = _trajectory(self.dynamics, self.control_space, u, replace(best.run, states=self.run(u).states))
        lowest, promise = path.states[1:].min(axis=0), np.inf
        # Only an answer that could pass is worth the test, which takes a few passes.
        if best.feasible and residual <= TOLERANCE and not self.below_floors(lowest).any():
            promise = promise_at(
                best,
                lambda near: self._gradient(near, self.run(near, adjoint=True, with_states=False)),
                control_space.lower,
                control_space.upper,
                control_space.tied,
            )
        width = (control_space.upper - control_space.lower).max(axis=0)
        is_flat = abs(best.gradient).sum(axis=0) * width <= 1e-9 * best.stakes
        untouched = (is_flat & (width > 0) & (u == self.idle[..., 0]).all(axis=0)).any()
        energy = np.vdot(u, best.curvature * u)
        no_prices = np.zeros(self.floors.shape)
        optimum = Optimum(u.reshape(-1, 1), _alone(converged), _alone(residual), _alone(float(sweeps)), no_prices)
        findings = Findings(_alone(promise), _alone(best.scale), _alone(energy), _alone(untouched), lowest)
        return Answer(optimum, path), findings

    @np.errstate(all="ignore")
    def sweep_inside(
        self, start: np.ndarray, sizes: np.ndarray, reach: np.ndarray, first_weight: float, limit: int
    ) -> Optimum:
        """A floor's price in a cell is for each km2, times the area of the whole sea."""
        start, by_state = start.reshape(self.steps, -1), (len(self.model.states), -1)
        _, at_sources = self._benefit_at_stake(self.run(start, adjoint=True, with_states=False))
        with self._monitor(self._name_of(start, -first_weight)) as (_, watch):
            found = maximise_inside(
                self.dynamics,
                self.control_space,
                start,
                self.floors.reshape(by_state),
                sizes.reshape(by_state),
                reach[:, 0],
                at_sources,
                first_weight,
                limit,
                watch,
            )
        areas = self.dynamics.counted_areas
        prices = np.where(areas > 0, found.floor_prices / areas * areas.sum(), 0).reshape(-1, 1)
        return Optimum(
            found.controls.reshape(-1, 1),
            _alone(found.converged),
            _alone(found.residual),
            _alone(float(found.iterations)),
            prices,
        )


def _alone(value: object) -> np.ndarray:
    """As the value of a domain's only problem."""
    return np.array([value])
