"""The plume of a load that decays at one rate, and that nothing in the cells acts on. It is linear in the discharges.

A sub-step is the exponential Euler step of dn/dt = transport - decay n + release. With the loss k of one sub-step and
a = (1 - exp(-k)) / k, it is

    n <- exp(-k) n + a (the change that transport alone would make + what is released)

So a steady plume is exact whatever the decay, and so is any course of loads in water that does not move. The adjoint
needs no level of the way forward.

A year that repeats is reached by a *spin-up* from an empty sea. Its first step also releases all that would be left of
earlier steps' loads, so that only where that mass lies has still to be forgotten, and not how much there is.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.tables import zeros
from planktide.models.errors import ModelError
from planktide.models.transport.layout import Taps
from planktide.models.transport.levels import WeightedSum
from planktide.models.transport.tiles import Carry, CellsInTile, Course, Host, joined
from planktide.models.transport.water import Loss, TileWater, Water, groups_of

AT_ONCE = 4  # plumes, which share the kernel's loading of the weights
SUBSTEPS_FOR_DECAY = 8  # for each unit of decay in a step, so that no weight is below zero
YEARS_IN_A_PASS = 2  # of one plume, by which progress is told: about a spin-up and the year after it

_FORGOTTEN = 1e-5  # the share of a plume that may still depend on how its spin-up started
_LONGEST_SPIN_UP = 600  # steps
_OUT_OF_REACH = 1e-21  # of the plume at the mouth where it is weakest


class Budget(NamedTuple):
    """What became of a load over a year, as its level times km2."""

    released: float
    decayed: float
    left: float


class _Decay(NamedTuple):
    """Over one sub-step."""

    loss: Loss  # exp(-k), and a
    end_weight: float  # in a step's mean, of its last level less its first: about a half, as in the trapezoidal rule

    @classmethod
    def of(cls, loss: float) -> "_Decay":
        lost = -math.expm1(-loss)
        return cls(Loss(1 - lost, lost / loss), 1 / lost - 1 / loss)


class _TilePlumes(Host):
    def __init__(self, water: TileWater, mouths: np.ndarray, decay: float, level_of_a_load: float) -> None:
        self.water, self.tile = water, water.tile
        self.sources, self.own_sources = (self.tile.find(mouths, with_halo) for with_halo in (True, False))
        self.released = level_of_a_load / water.areas[self.sources.cells]
        self.decays = [_Decay.of(decay / substeps) for substeps in water.substeps]

    def taps(self, rows: int, cells: np.ndarray) -> Taps:
        return Taps(self.tile.layout, np.arange(rows)[:, None], cells)


class _PlumeRun(Carry):
    """Up to `AT_ONCE` plumes in a tile, or their adjoints. It is fed at its inlets, and measured at its gauges."""

    WRITTEN_ONCE = ("feed", "means")

    step: int
    added: np.ndarray | None
    seen: np.ndarray | None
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
    run.seen = run.gauges.table() if is_gauged else None
    if is_gauged:
        run.first = run.front[run.gauges.states, run.gauges.cells]


def _transport(tile: _TilePlumes, run: _PlumeRun, substeps: int, backward: bool = False) -> None:
    weights = tile.water.weights(run.step, backward, tile.decays[run.step].loss)
    inlets = None if run.added is None else (run.inlets, run.added)
    gauges = None if run.seen is None else (run.gauges, run.seen)
    tile.water.advect_and_diffuse(run.front, run.moving, weights, substeps, inlets, gauges)


def _take_mean(tile: _TilePlumes, run: _PlumeRun, time: int) -> None:
    assert run.seen is not None
    change = run.front[run.gauges.states, run.gauges.cells] - run.first
    sums = run.gauges.values_in(run.seen) + tile.decays[run.step].end_weight * change
    run.means[:, time] = sums / tile.water.substeps[run.step]


def _add_to_budget(tile: _TilePlumes, run: _PlumeRun) -> None:
    """Of the first plume, which is gauged in all the tile's own cells."""
    assert run.seen is not None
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
    run.step, run.seen = step, run.gauges.table()
    run.added = run.inlets.table(run.feed[step] / tile.water.substeps[step]) if is_fed else None
    _feed_the_end(tile, run, 1)


def _end_step_back(tile: _TilePlumes, run: _PlumeRun, time: int) -> None:
    assert run.seen is not None
    _feed_the_end(tile, run, -1)
    gain, substeps = tile.decays[run.step].loss.gain, tile.water.substeps[run.step]
    run.in_discharge[:, time] += run.gauges.values_in(run.seen) * (gain / substeps)


def _feed_the_end(tile: _TilePlumes, run: _PlumeRun, sign: int) -> None:
    """The adjoint of the part of a mean that its step's last level, or its first, gives."""
    if run.added is not None:
        share = sign * tile.decays[run.step].end_weight / tile.water.substeps[run.step]
        run.front[run.inlets.states, run.inlets.cells] += share * run.feed[run.step]


class Plumes:
    """Discharges are in tonnes a year, along (steps, sources)."""

    def __init__(
        self, water: Water, mouths: np.ndarray, decay: float, level_of_a_load: float, has_steady_loads: bool
    ) -> None:
        """`decay` is for a step. In a step, one tonne a year adds the `level_of_a_load` to one km2.

        If it `has_steady_loads` under every plan, and one flow, then one step of the year stands for them all.
        """
        self._has_one_flow = not any(water.first_use)
        self.is_steady = self._has_one_flow and has_steady_loads
        self.water, self.mesh, self.steps, self._executor = water, water.mesh, len(water.flows), water.executor
        self._mouths, self._decay, self._level_of_a_load = mouths, decay, level_of_a_load
        self._spin_up = math.ceil(-math.log(_FORGOTTEN) / decay)
        if self._spin_up > _LONGEST_SPIN_UP:
            raise ModelError(f"A decay of {decay:g} a month is too slow for one year to be like the last. Raise it.")

    @cached_property
    def _tiles(self) -> list[_TilePlumes]:
        return [_TilePlumes(tile, self._mouths, self._decay, self._level_of_a_load) for tile in self.water.tiles]

    def _spun_up(self, rows: int) -> Course:
        """To the start of a year that repeats, whose discharges come first."""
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
        return np.exp(-self._decay * ages) / -math.expm1(-self._decay * self.steps)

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

        def begun(tile: _TilePlumes) -> tuple[CellsInTile, _PlumeRun]:
            found = tile.tile.find(cells, with_halo=False)
            inlets, gauges = tile.taps(rows, tile.sources.cells), tile.taps(rows, found.cells)
            run = _PlumeRun(tile, rows, inlets, discharges[..., tile.sources.positions], gauges)
            run.means = np.empty((rows, times, len(found.cells)))
            return found, run

        course.keep("means", "budget", "highest")
        places, runs = zip(*self._executor.each(begun, self._tiles), strict=True)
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
        """Each step's mean level in a year that repeats. Both arrays have a first dimension for up to `AT_ONCE`."""
        course, steps = self._spun_up(len(discharges)), self._distinct_steps(discharges)
        for step in range(steps):
            self._add_step(course, step, True)
            course.do(_take_mean, step)
        means = self._forward(course, discharges, cells, steps)[0]
        return np.broadcast_to(means, (len(discharges), self.steps, len(cells)))

    def everywhere(self, discharge: np.ndarray) -> tuple[np.ndarray, Budget]:
        """The same in all the mesh's cells, which broadcasts to (steps + 1, cells); and the year's budget."""
        course, steps = self._spun_up(1), self._distinct_steps(discharge)
        for step in range(steps):
            self._add_step(course, step, True)
            course.do(_take_mean, step)
            course.do(_add_to_budget)
        (means,), runs = self._forward(course, discharge[None], np.arange(self.mesh.width), steps + (steps > 1))
        means[-1], budget = means[0], np.sum([run.budget for run in runs], axis=0) * (self.steps / steps)
        return np.maximum(means, 0, out=means), Budget(*budget.tolist())

    def following(self, usual: np.ndarray, discharge: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Each step's mean level under a `discharge` of any number of steps, after years of the `usual` one."""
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
        tiles = [tile.tile for tile in self._tiles]
        (highest,) = joined(tiles, [run.highest for run in runs], self.mesh.width, self._executor)
        return highest > _OUT_OF_REACH * highest[self._mouths].min()

    def adjoint(self, cells: np.ndarray, gradients: np.ndarray, sums: Sequence[WeightedSum]) -> np.ndarray:
        """The exact adjoint of `repeating`, for up to `AT_ONCE` sums of what some `cells` give.

        The `gradients` are of that, in their mean levels, along (steps, cells). Gives those in the discharges.
        Where one step stands for all, each gets an even share.
        """
        rows = np.repeat(np.arange(len(sums)), [len(own.cells) for own in sums])
        among, weights = (np.concatenate(parts) for parts in zip(*sums, strict=True))
        course, steps = self.water.course(range(len(sums))), 1 if self.is_steady else self.steps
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
            inlets, gauges = Taps(tile.tile.layout, rows[positions], own), tile.taps(len(sums), tile.own_sources.cells)
            run = _PlumeRun(tile, len(sums), inlets, seeds, gauges)
            run.in_discharge = np.zeros((len(sums), steps + 1, len(tile.own_sources.cells)))
            return run

        found, left = np.zeros((len(sums), self.steps, len(self._mouths))), self._left_of_each_step
        left = left.mean(keepdims=True) if self.is_steady else left
        runs = self._run(course, self._executor.each(begun, self._tiles))
        for tile, run in zip(self._tiles, runs, strict=True):
            in_steps, at_first = run.in_discharge[:, :-1] * (steps / self.steps), run.in_discharge[:, -1:]
            found[..., tile.own_sources.positions] = in_steps + left[:, None] * at_first
        return found * self._level_of_a_load
