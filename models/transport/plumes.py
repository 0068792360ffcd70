"""A gridded sea as a `WaterBody`: the plume of a tracer in it, and the adjoint of that.

A sub-step is the exponential Euler step of dn/dt = transport - decay n + release. With the loss k of one sub-step and
a = (1 - exp(-k)) / k, it is

    n <- exp(-k) n + a (the change that transport alone would make + what is released)

So a steady plume is exact whatever the decay, and so is any course of loads in water that does not move. The adjoint
needs no level of the way forward.

The periodic steady state is reached by a *spin-up* from an empty sea. Its first step also releases all that would be
left of earlier steps' loads, so that only where that mass lies has still to be forgotten, and not how much there is.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.tables import zeros
from planktide.models.errors import ModelError
from planktide.models.transport import tiles
from planktide.models.transport.flow import Flow
from planktide.models.transport.layout import Taps
from planktide.models.transport.resolution import RESOLVED
from planktide.models.transport.tiles import SERIAL, Carry, Course, Host, TileExecutor, joined
from planktide.models.transport.water import Loss, TileWater, Water, groups_of
from planktide.models.water.body import (
    Answer,
    Item,
    MassBudget,
    Tracer,
    UsualPlumes,
    WaterBody,
    WeightedSum,
    usual_plumes_by,
)

YEARS_IN_A_PASS = 2  # of one plume, by which progress is told: about a spin-up and the year after it

_SUBSTEPS_FOR_DECAY = 8  # for each unit of decay in a step, so that no weight is below zero
_MOST_HALVINGS = 3
_FORGOTTEN = 1e-5  # the share of a plume that may still depend on how its spin-up started
_LONGEST_SPIN_UP = 600  # steps
_OUT_OF_REACH = 1e-21  # of the plume at the mouth where it is weakest


class _Decay(NamedTuple):
    """Over one sub-step."""

    loss: Loss  # exp(-k), and a
    end_weight: float  # in a step's mean, of its last level less its first: about a half, as in the trapezoidal rule

    @classmethod
    def of(cls, loss: float) -> "_Decay":
        lost = -math.expm1(-loss)
        return cls(Loss(1 - lost, lost / loss), 1 / lost - 1 / loss)


class _TilePlumes(Host):
    def __init__(self, water: TileWater, mouths: np.ndarray, tracer: Tracer) -> None:
        self.water, self.tile = water, water.tile
        self.sources, self.own_sources = (self.tile.find(mouths, with_halo) for with_halo in (True, False))
        self.released = tracer.level_of_a_load / water.areas[self.sources.cells]
        self.decays = [_Decay.of(tracer.decay / substeps) for substeps in water.substeps]

    def taps(self, rows: int, cells: np.ndarray) -> Taps:
        return Taps(self.tile.layout, np.arange(rows)[:, None], cells)


class _PlumeRun(Carry):
    """Up to `AT_ONCE` plumes in a tile, or their adjoints. It is fed at its inlets, and measured at its gauges."""

    WRITTEN_ONCE = ("feed", "means")

    step: int
    added: np.ndarray | None
    is_gauged: bool
    seen: np.ndarray  # the sum over the step's sub-steps at the gauges, if it is gauged
    first: np.ndarray  # the levels at the gauges when the step began
    means: np.ndarray
    in_discharge: np.ndarray
    highest: np.ndarray

    def __init__(self, tile: _TilePlumes, rows: int, inlets: Taps, feed: np.ndarray, gauges: Taps) -> None:
        self.front, self.moving = zeros(rows, tile.tile.width), groups_of(range(rows))
        self.inlets, self.feed, self.gauges = inlets, feed, gauges
        self.budget = np.zeros(3)


def _begin_step(tile: _TilePlumes, run: _PlumeRun, step: int, time: int, is_gauged: bool) -> None:
    """`time` is the step's position among the discharges."""
    run.step, gain = step, tile.decays[step].loss.gain
    run.added = run.inlets.table(run.feed[:, time] * tile.released * (gain / tile.water.substeps[step]))
    run.is_gauged = is_gauged
    if is_gauged:
        run.seen = run.gauges.table()
        run.first = run.front[run.gauges.states, run.gauges.cells]


def _transport(tile: _TilePlumes, run: _PlumeRun, substeps: int, backward: bool = False) -> None:
    weights = tile.water.weights(run.step, backward, tile.decays[run.step].loss)
    inlets = None if run.added is None else (run.inlets, run.added)
    gauges = (run.gauges, run.seen) if run.is_gauged else None
    tile.water.advect_and_diffuse(run.front, run.moving, weights, substeps, inlets, gauges)


def _take_mean(tile: _TilePlumes, run: _PlumeRun, time: int) -> None:
    change = run.front[run.gauges.states, run.gauges.cells] - run.first
    sums = run.gauges.values_in(run.seen) + tile.decays[run.step].end_weight * change
    run.means[:, time] = sums / tile.water.substeps[run.step]


def _add_to_budget(tile: _TilePlumes, run: _PlumeRun) -> None:
    """Of the first plume, which is gauged in all the tile's own cells."""
    water, (kept, gain), held = tile.water, tile.decays[run.step].loss, np.zeros(tile.tile.width)
    held[run.gauges.cells[0]] = run.gauges.values_in(run.seen)[0]
    held *= water.own_areas
    added = (run.feed[0, run.step] * tile.released) @ water.own_areas[tile.sources.cells]
    left = gain * held[water.edge.cells] @ water.motion(run.step).leaving
    run.budget += added, (1 - kept) * held.sum() + (1 - gain) * added, left


def _note_highest(tile: _TilePlumes, run: _PlumeRun) -> None:
    run.highest = np.maximum(getattr(run, "highest", 0), run.front)


def _transport_back(tile: _TilePlumes, run: _PlumeRun, substeps: int) -> None:
    _transport(tile, run, substeps, backward=True)


def _begin_step_back(tile: _TilePlumes, run: _PlumeRun, step: int, is_fed: bool) -> None:
    run.step, run.is_gauged, run.seen = step, True, run.gauges.table()
    run.added = run.inlets.table(run.feed[step] / tile.water.substeps[step]) if is_fed else None
    _feed_the_end(tile, run, 1)


def _end_step_back(tile: _TilePlumes, run: _PlumeRun, time: int) -> None:
    _feed_the_end(tile, run, -1)
    gain, substeps = tile.decays[run.step].loss.gain, tile.water.substeps[run.step]
    run.in_discharge[:, time] += run.gauges.values_in(run.seen) * (gain / substeps)


def _feed_the_end(tile: _TilePlumes, run: _PlumeRun, sign: int) -> None:
    """The adjoint of the part of a mean that its step's last level, or its first, gives."""
    if run.added is not None:
        share = sign * tile.decays[run.step].end_weight / tile.water.substeps[run.step]
        run.front[run.inlets.states, run.inlets.cells] += share * run.feed[run.step]


class Plumes:
    """The `LoadTransport` of one tracer in a gridded sea."""

    def __init__(self, water: Water, mouths: np.ndarray, tracer: Tracer, has_steady_loads: bool) -> None:
        """If it `has_steady_loads` under every plan, and one flow, then one step of the year stands for them all."""
        decay = tracer.decay
        self._has_one_flow = not any(water.first_use)
        self.is_steady = self._has_one_flow and has_steady_loads
        self.water, self.mesh, self.steps, self._executor = water, water.mesh, len(water.flows), water.executor
        self._mouths, self._tracer = mouths, tracer
        self._spin_up = math.ceil(-math.log(_FORGOTTEN) / decay)
        if self._spin_up > _LONGEST_SPIN_UP:
            raise ModelError(f"A decay of {decay:g} a month is too slow for one year to be like the last. Raise it.")

    @cached_property
    def _tiles(self) -> list[_TilePlumes]:
        return [_TilePlumes(tile, self._mouths, self._tracer) for tile in self.water.tiles]

    def _spun_up(self, rows: int) -> Course:
        """To the start of a year in the periodic steady state, whose discharges come first."""
        course = self.water.course(range(rows))
        course.do(_begin_step, -self._spin_up % self.steps, -1, False)
        course.transport(_transport, self.water.substeps[-self._spin_up % self.steps])
        for time in range(1 - self._spin_up, 0):
            self._add_step(course, time % self.steps, False)
        return course

    @cached_property
    def _left_of_each_step(self) -> np.ndarray:
        """In all earlier years together, when the spin-up starts."""
        ages = (-self._spin_up - np.arange(self.steps)) % self.steps
        return np.exp(-self._tracer.decay * ages) / -math.expm1(-self._tracer.decay * self.steps)

    def _distinct_steps(self, discharges: np.ndarray) -> int:
        return 1 if self.is_steady and (discharges == discharges[..., :1, :]).all() else self.steps

    def _add_step(self, course: Course, time: int, is_gauged: bool) -> None:
        course.do(_begin_step, time % self.steps, time, is_gauged)
        course.transport(_transport, self.water.substeps[time % self.steps])

    def _run(self, course: Course, runs: Sequence[_PlumeRun], times: int = 0) -> list[_PlumeRun]:
        course.length = len(course.rows) * max(math.ceil(times / self.steps / YEARS_IN_A_PASS), 1)
        return self._executor.run(course, self._tiles, runs)

    def _forward(
        self, course: Course, discharges: np.ndarray, cells: np.ndarray, times: int
    ) -> tuple[np.ndarray, list[_PlumeRun]]:
        """The means of so many `times` in some cells, along (discharges, times, cells), and the tiles' runs."""
        rows, at_first = len(discharges), self._left_of_each_step @ discharges[:, : self.steps]
        discharges = np.concatenate([discharges, at_first[:, None]], axis=1)

        def begun(number: int) -> _PlumeRun:
            tile, found = self._tiles[number], places[number]
            inlets = tile.taps(rows, tile.sources.cells)
            gauges = tile.taps(rows, found.cells)
            run = _PlumeRun(tile, rows, inlets, discharges[..., tile.sources.positions], gauges)
            run.means = np.empty((rows, times, len(found.cells)))
            return run

        course.keep("means", "budget", "highest")
        places = self._executor.each(lambda tile: tile.tile.find(cells, with_halo=False), self._tiles)
        runs = self._executor.each(begun, range(len(self._tiles)))
        ended = self._run(course, runs, times)
        if self._tiles[0].tile.is_whole:
            return ended[0].means, ended
        means = np.zeros((rows, times, len(cells)))

        def place(number: int) -> None:
            part = vars(ended[number]).pop("means")
            for row in np.ndindex(rows, times):
                means[row][places[number].positions] = part[row]

        del runs
        self._executor.each(place, range(len(ended)))
        return means, ended

    def periodic(self, discharges: np.ndarray, cells: np.ndarray) -> np.ndarray:
        course, steps = self._spun_up(len(discharges)), self._distinct_steps(discharges)
        for step in range(steps):
            self._add_step(course, step, True)
            course.do(_take_mean, step)
        means = self._forward(course, discharges, cells, steps)[0]
        return np.broadcast_to(means, (len(discharges), self.steps, len(cells)))

    def everywhere(self, discharge: np.ndarray) -> tuple[np.ndarray, MassBudget]:
        facts = ["everywhere", self._tracer, self.water.substeps, discharge]
        means, budget = self._executor.checkpointed(facts, lambda: self._means_and_budget(discharge))
        return np.broadcast_to(means, (self.steps + 1, self.mesh.width)), MassBudget(*budget.tolist())

    def _means_and_budget(self, discharge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        course, steps = self._spun_up(1), self._distinct_steps(discharge)
        for step in range(steps):
            self._add_step(course, step, True)
            course.do(_take_mean, step)
            course.do(_add_to_budget)
        (means,), runs = self._forward(course, discharge[None], np.arange(self.mesh.width), steps + (steps > 1))
        means[-1], budget = means[0], np.sum([run.budget for run in runs], axis=0) * (self.steps / steps)
        return np.maximum(means, 0, out=means), budget

    def following(self, usual: np.ndarray, discharge: np.ndarray, cells: np.ndarray) -> np.ndarray:
        course = self._spun_up(1)
        for time in range(len(discharge)):
            self._add_step(course, self.steps + time, True)
            course.do(_take_mean, time)
        return self._forward(course, np.concatenate([usual, discharge])[None], cells, len(discharge))[0][0]

    def reach(self) -> np.ndarray:
        """Whether each cell gets more than a vanishing trace, in any step, if all sources always discharge alike."""
        course = self._spun_up(1)
        for step in range(1 if self._has_one_flow else self.steps):
            self._add_step(course, step, False)
            course.do(_note_highest)
        _, runs = self._forward(course, np.ones((1, self.steps, len(self._mouths))), np.empty(0, int), 0)
        parts = [tile.tile for tile in self._tiles]
        (highest,) = joined(parts, [run.highest for run in runs], self.mesh.width, self._executor)
        return highest > _OUT_OF_REACH * highest[self._mouths].min()

    def adjoint(self, cells: np.ndarray, gradients: np.ndarray, sums: Sequence[WeightedSum]) -> np.ndarray:
        """Where one step stands for all, each gets an even share."""
        rows = np.repeat(np.arange(len(sums)), [len(own.cells) for own in sums])
        among = np.concatenate([own.cells for own in sums])
        weights = np.concatenate([own.weights for own in sums])
        course = self.water.course(range(len(sums)))
        steps = 1 if self.is_steady else self.steps
        gradients = gradients.sum(axis=0, keepdims=True) if self.is_steady else gradients
        for time in range(steps - 1, -self._spin_up - 1, -1):
            course.do(_begin_step_back, time % steps, time >= 0)
            course.transport(_transport_back, self.water.substeps[time % self.steps])
            course.do(_end_step_back, -1 if time == -self._spin_up else time % steps)
        course.keep("in_discharge")

        def begun(tile: _TilePlumes) -> _PlumeRun:
            positions, own = tile.tile.find(cells[among], with_halo=True)
            seeds = gradients[:, among[positions]]
            seeds *= weights[positions] / tile.water.areas[own]  # adjoints are for each km2
            inlets = Taps(tile.tile.layout, rows[positions], own)
            gauges = tile.taps(len(sums), tile.own_sources.cells)
            run = _PlumeRun(tile, len(sums), inlets, seeds, gauges)
            run.in_discharge = np.zeros((len(sums), steps + 1, len(tile.own_sources.cells)))
            return run

        found, left = np.zeros((len(sums), self.steps, len(self._mouths))), self._left_of_each_step
        left = left.mean(keepdims=True) if self.is_steady else left
        runs = self._run(course, self._executor.each(begun, self._tiles))
        for tile, run in zip(self._tiles, runs, strict=True):
            in_steps, at_first = run.in_discharge[:, :-1] * (steps / self.steps), run.in_discharge[:, -1:]
            found[..., tile.own_sources.positions] = in_steps + left[:, None] * at_first
        return found * self._tracer.level_of_a_load


class GriddedSea(WaterBody[Plumes]):
    """`flows` are those of each step, and `mouths` the cells that the sources enter.

    Any `substeps` of transport in each step are known to be enough, from a sea much like this one.
    """

    def __init__(
        self, flows: Sequence[Flow], mouths: np.ndarray, executor: TileExecutor = SERIAL, substeps: Sequence[int] = ()
    ) -> None:
        self._flows, self._mouths, self._executor, self._enough = flows, mouths, executor, substeps
        self._mesh, self.areas = flows[0].mesh, flows[0].mesh.areas

    def each(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        return self._executor.each(work, items)

    def checkpointed(self, facts: Sequence[object], work: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        return self._executor.checkpointed(facts, work)

    def usual_plumes(
        self, tracers: Sequence[Tracer], untreated: np.ndarray, has_steady_loads: bool
    ) -> UsualPlumes[Plumes]:
        """The sub-steps are halved until that hardly moves the plumes. A steady plume is the same on any."""
        within = self._within_reach(tracers, has_steady_loads)

        def on(substeps: Sequence[int]) -> UsualPlumes[Plumes]:
            return usual_plumes_by(self._plumes(tracers, has_steady_loads, within, substeps), untreated)

        usual = on(self._enough)
        if self._enough or usual.plumes[0].is_steady:
            return usual
        for halving in range(_MOST_HALVINGS + 1):
            finer = on([2 * count for count in usual.plumes[0].water.substeps])
            change = max(map(self._change, usual.means, finer.means))
            if change <= RESOLVED or halving == _MOST_HALVINGS:
                break
            usual = finer
        return usual._replace(change=change)

    def _change(self, coarse: np.ndarray, fine: np.ndarray) -> float:
        """The mass by which two plumes differ over the year, as a share of the finer one's."""
        moved = sum(abs(fine[step] - coarse[step]) @ self.areas for step in range(len(self._flows)))
        return float(moved / ((fine[:-1] @ self.areas).sum() + 1e-300))

    def _plumes(
        self, tracers: Sequence[Tracer], has_steady_loads: bool, within: np.ndarray | None, least: Sequence[int]
    ) -> list[Plumes]:
        """In the cells that are `within` reach, and on at least so many sub-steps in each step."""
        for_decay = math.ceil(_SUBSTEPS_FOR_DECAY * max(tracer.decay for tracer in tracers))
        fewest = np.maximum(least or [0] * len(self._flows), for_decay).tolist()
        water = Water(self._flows, 1, fewest, self._executor, within)
        return [Plumes(water, self._mouths, tracer, has_steady_loads) for tracer in tracers]

    def _within_reach(self, tracers: Sequence[Tracer], has_steady_loads: bool) -> np.ndarray | None:
        """In a large sea, the cells that some source reaches. The others need no transport."""
        mesh = self._mesh
        if len(mesh.sea_cells) < tiles.LEAST_CELLS or not len(self._mouths):
            return None

        def reached() -> list[np.ndarray]:
            has_a_source = np.isin(mesh.bodies, mesh.bodies[self._mouths])
            plumes = self._plumes(tracers, has_steady_loads, has_a_source, self._enough)
            return [np.any([own.reach() for own in plumes], axis=0)]

        return self.checkpointed(["reach"], reached)[0]
