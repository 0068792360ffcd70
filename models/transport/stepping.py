"""A model's steps in one tile of a sea, forward and back: the operations that the legs of a pass are made of.

`dynamics.py` describes the scheme, and sets these in order. Cells and sources are numbered as in the tile.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.cache import compiled
from planktide.models.compiler.constants import table_of_constants
from planktide.models.compiler.tables import lane_table, padded, stacked_table, zeros
from planktide.models.declaration.inputs import Values
from planktide.models.declaration.model import Model
from planktide.models.transport.layout import Taps
from planktide.models.transport.tiles import Carry, Host
from planktide.models.transport.water import TileWater, groups_of


class Program(NamedTuple):
    """A model's kernels for a sea, by what another process needs to find them."""

    model: Model
    changing: frozenset[str]

    def compiled(self, name: str | None = None) -> ModuleType:
        """By default, those of its steps."""
        return compiled(self.model, name or ("year" if self.model.repeats else "sea"), self.changing)


class Outlets(NamedTuple):
    """Where the sources enter. Several may share a cell."""

    cells: np.ndarray
    untreated: np.ndarray  # (steps, loads, sources): their discharge with no control, in tonnes a year


class Ledger(NamedTuple):
    """What became of each state during a run, as its level times km2."""

    released: np.ndarray
    entered: np.ndarray
    reacted: np.ndarray  # gained within the cells
    left: np.ndarray


class Scheme(NamedTuple):
    """What is the same in all tiles. The lists are of states, by their positions."""

    program: Program
    steps: int
    parts: int
    substeps: int  # of Runge-Kutta, in a part
    splits: bool  # whether transport comes before the reaction too
    years: float  # in a step
    dilution: np.ndarray  # the level that a tonne gives a km2, for each load
    states: int  # how many
    cell_controls: int
    drifting: list[int]
    loaded: list[int]
    fed: list[int]  # those that are loaded, and then those that follow one untreated
    followed: list[int]  # for each of the latter, the position of its load
    passive: list[int]  # no control reaches these, so they need no adjoint, and are transported only once
    balanced: list[int]  # whose mass a ledger follows

    @property
    def active(self) -> list[int]:
        return [state for state in self.drifting if state not in self.passive]

    def spells(self, substeps: int) -> list[int]:
        """A step's sub-steps of transport: before each part of the reaction, and after the last."""
        half = substeps // (2 * self.parts)
        return [half, *[2 * half] * (self.parts - 1), half] if self.splits else [0, substeps]


def are_populations(states: np.ndarray) -> bool:
    """Whether all are finite, and none is below zero."""
    return bool(states.min() >= 0 and states.max() < np.inf)


class Reaction:
    """The kernels of the cells' own equations, with their constants."""

    def __init__(self, kernel: ModuleType, constants: np.ndarray, counted: np.ndarray, steps: int) -> None:
        self.kernel, self.constants, self._counted = kernel, constants, counted
        # Of the rows that differ from cell to cell, a step reads those outside the other steps' blocks.
        varying = np.flatnonzero([(row != row[0]).any() for row in constants])
        first = self.kernel.CONSTANTS - getattr(self.kernel, "CORNERS", 0)
        block = (varying - first) // max(self.kernel.CHANGING, 1)
        always = (varying < first) | (varying >= first + (steps + 1) * self.kernel.CHANGING)
        self._varying = [varying[always | (block == step)] for step in range(steps)]
        self._batch = np.ascontiguousarray(constants[:, :1].repeat(lane_table(0).shape[1], axis=1))

    def arguments(self, controls: np.ndarray, step: int | None = None) -> tuple[np.ndarray, ...]:
        """The first ones of `earn` or, with a `step`, of `react`, which writes in its own copy of one batch."""
        common = self.constants, self._counted, controls
        return common if step is None else (*common, self._batch.copy(), self._varying[step])


class Supply(NamedTuple):
    """What enters during each sub-step of one step."""

    step: int
    moving: np.ndarray  # the `groups_of` states that are transported
    inlets: np.ndarray  # a table of `Taps`
    mouths: tuple[np.ndarray, np.ndarray]
    half_a_load: np.ndarray  # at those
    released: np.ndarray  # by each source, and over each cell of the edge
    entering: np.ndarray


class Passive(NamedTuple):
    """The passive states of the run with no control."""

    before: list[np.ndarray]  # for each state, along (steps, parts, cells)
    after: np.ndarray  # (steps, states, cells)


class TileRun(Carry):
    """One run in a tile. Its front holds the states, and on the way back the adjoints."""

    WRITTEN_ONCE = ("controls", "discharge", "seeds", "states", "before", "gradient", "harm")

    # From the start, where they are wanted:
    supply: Supply
    outflow: np.ndarray
    reacted: np.ndarray | None  # after the step's last part, if any state is then no population
    states: np.ndarray
    before: np.ndarray  # each part, of all steps or of one
    benefit: np.ndarray
    ledger: np.ndarray
    # From the turn:
    gauges: Taps
    seen: np.ndarray
    early: np.ndarray
    in_controls: np.ndarray
    adjoints: np.ndarray  # while the front repeats a step
    gradient: np.ndarray
    harm: np.ndarray
    harm_everywhere: np.ndarray | None

    def __init__(
        self,
        start: np.ndarray,
        discharge: np.ndarray,
        moving: list[int],
        controls: np.ndarray | None = None,
        seeds: np.ndarray | None = None,
    ) -> None:
        self.front, self.discharge, self.moving = padded(start), discharge, moving
        self.controls, self.seeds, self.feasible = controls, seeds, True
        self.passive: Passive | None = None


class TileDynamics(Host):
    """`backgrounds` are the levels outside the edge, along (steps + 1, drifting states, the mesh's cells there)."""

    def __init__(
        self,
        scheme: Scheme,
        water: TileWater,
        values: Values,
        shares: np.ndarray,
        outlets: Outlets,
        backgrounds: np.ndarray,
    ) -> None:
        self.scheme, self.water, self.tile = scheme, water, water.tile
        tile, layout, is_sea = self.tile, self.tile.layout, water.areas > 0
        self._values = {k: tile.part_of(np.asarray(v)) if np.shape(v)[-1:] > (1,) else v for k, v in values.items()}
        self.counted = padded(np.array([is_sea, np.where(is_sea, tile.part_of(shares), 0)]))
        self.sources = tile.find(outlets.cells, with_halo=True)
        self._untreated, mouths = outlets.untreated[..., self.sources.positions], self.sources.cells
        self._backgrounds = backgrounds[..., water.edge.positions]
        self.passive: Passive | None = None  # with which those need not be transported

        edge, self._outflow = (
            Taps(layout, np.array(rows, int)[:, None], water.edge.cells) for rows in (scheme.drifting, scheme.balanced)
        )
        dilution = np.append(scheme.dilution, scheme.dilution[scheme.followed])
        self._levels_of_a_load = scheme.years * dilution[:, None] / water.areas[mouths]
        self._mouths = Taps(layout, np.array(scheme.fed, int)[:, None], mouths)
        has_inflow = np.any([water.motion(step).entering > 0 for step in range(scheme.steps)], axis=0)
        self._inflowing = self._backgrounds.any(axis=0) & has_inflow
        self._inlets = Taps(
            layout,
            np.append(edge.states[self._inflowing], self._mouths.states),
            np.append(edge.cells[self._inflowing], self._mouths.cells),
        )
        self._active = groups_of(scheme.active)

    @cached_property
    def reaction(self) -> Reaction:
        kernel, steps = self.scheme.program.compiled(), self.scheme.steps
        constants = table_of_constants(kernel, self.scheme.program.model, self._values, self.tile.width, steps, 0.0)
        return Reaction(kernel, constants, self.counted, steps)

    @cached_property
    def _no_controls(self) -> np.ndarray:
        return zeros(len(self.scheme.program.model.controls), self.tile.width)

    @cached_property
    def _rooms(self) -> dict[tuple[int, ...], np.ndarray]:
        return {}

    def room(self, is_reused: bool, *shape: int) -> np.ndarray:
        """For so many tables of states. To fill fresh memory takes longer than the reaction itself."""
        rooms, width = self._rooms if is_reused else {}, self.tile.width
        if shape not in rooms:
            rooms[shape] = stacked_table(*shape, self.scheme.states, width)
        return rooms[shape]

    def in_cells(self, controls: np.ndarray | None, step: int) -> np.ndarray:
        """A step's controls as the kernels take them."""
        is_idle = controls is None or not controls.size or step == self.scheme.steps
        return self._no_controls if controls is None or is_idle else controls[step]

    def spells(self, step: int) -> list[int]:
        return self.scheme.spells(self.water.substeps[step])

    def supply(self, step: int, discharge: np.ndarray, moving: list[int], is_change: bool = False) -> Supply:
        """`discharge` is that of the step. For a change of the states, it is a change too, and nothing else enters."""
        scheme, motion = self.scheme, self.water.motion(step)
        is_moving = np.zeros((scheme.states, 1))
        is_moving[moving] = 1
        yearly = np.concatenate([discharge, self._untreated[step, scheme.followed] * (not is_change)])
        released = yearly * self._levels_of_a_load * (is_moving[scheme.fed] / motion.substeps)
        entering = motion.entering * self._backgrounds[step] * (is_moving[scheme.drifting] * (not is_change))
        inlets = self._inlets.table(np.append(entering[self._inflowing], released))
        return Supply(step, groups_of(moving), inlets, *self._mouths.summed(released / 2), released, entering)

    def transport(self, states: np.ndarray, supply: Supply, substeps: int, outflow: np.ndarray | None = None) -> None:
        """In place. What stands at the edge in each sub-step is added to any table for the `outflow`."""
        weights = self.water.weights(supply.step)
        gauges = None if outflow is None else (self._outflow, outflow)
        # The kernel adds a load after each sub-step. Half of it belongs before, or it would linger too long.
        states[supply.mouths] += supply.half_a_load
        self.water.advect_and_diffuse(states, supply.moving, weights, substeps, (self._inlets, supply.inlets), gauges)
        states[supply.mouths] -= supply.half_a_load

    def react(self, states: np.ndarray, controls: np.ndarray, step: int, part: int, before: np.ndarray) -> None:
        """In place. `before` is filled with the states as they were."""
        place = step, part, self.scheme.parts, self.scheme.substeps
        self.reaction.kernel.react(*self.reaction.arguments(controls, step), states, before, *place)

    def gauges(self, cells: np.ndarray) -> Taps:
        """On each state that has a load, in some cells."""
        return Taps(self.tile.layout, np.array(self.scheme.loaded, int)[:, None], cells)

    def transport_back(
        self, adjoints: np.ndarray, step: int, substeps: int, gauges: tuple[Taps, np.ndarray], early: np.ndarray
    ) -> None:
        """The adjoint of `transport`. `early` gathers the worth of the half load that comes before, and not after."""
        early -= adjoints[gauges[0].states, gauges[0].cells]
        self.water.advect_and_diffuse(adjoints, self._active, self.water.weights(step, True), substeps, None, gauges)
        early += adjoints[gauges[0].states, gauges[0].cells]

    def worth(self, step: int, gauges: tuple[Taps, np.ndarray], early: np.ndarray) -> np.ndarray:
        """What one more tonne in a step adds to the objective, for each load and each of the gauges' cells."""
        seen = gauges[0].values_in(gauges[1])
        return (seen + early / 2) * (self.scheme.dilution[:, None] / self.water.substeps[step])

    def step_back(self, adjoints: np.ndarray, step: int, react_back: Callable[[int], None], taps: Taps) -> np.ndarray:
        """In a tile with no halo, carry `adjoints` back through a step, and give its `worth`.

        `react_back` does so for each part of the reaction.
        """
        gauges, early = (taps, taps.table()), np.zeros(taps.cells.shape)
        for spell, substeps in reversed(list(enumerate(self.spells(step)))):
            if spell < self.scheme.parts:
                react_back(spell)
            self.transport_back(adjoints, step, substeps, gauges, early)
        return self.worth(step, gauges, early)


# Going forward


def make_room(tile: TileDynamics, run: TileRun, steps: int, parts: int, is_reused: bool) -> None:
    """For the states before each part. Where no adjoint will read them, they all go to one place."""
    run.before = tile.room(is_reused, steps, parts)


def begin_run(tile: TileDynamics, run: TileRun, is_reused: bool) -> None:
    scheme, width = tile.scheme, tile.tile.width
    run.states, run.benefit = tile.room(is_reused, scheme.steps + 1), zeros(1, width)
    run.ledger, run.states[0] = np.zeros((4, scheme.states)), run.front


def earn(tile: TileDynamics, run: TileRun, step: int) -> None:
    arguments = tile.reaction.arguments(tile.in_cells(run.controls, step))
    tile.reaction.kernel.earn(*arguments, run.front, run.benefit, step, tile.scheme.steps)


def begin_step(tile: TileDynamics, run: TileRun, step: int) -> None:
    run.supply = tile.supply(step, run.discharge[step], run.moving)
    run.outflow = tile._outflow.table()


def transport(tile: TileDynamics, run: TileRun, substeps: int) -> None:
    tile.transport(run.front, run.supply, substeps, run.outflow)


def react(tile: TileDynamics, run: TileRun, part: int, is_counted: bool) -> None:
    """If it `is_counted`, it enters the ledger, and the states after the last part are checked."""
    step, states, areas = run.supply.step, run.front, tile.water.own_areas
    if tile.passive:
        for row, position in enumerate(tile.scheme.passive):
            states[position] = tile.passive.before[row][step, part]
    held = [states[position] @ areas for position in tile.scheme.balanced if is_counted]
    before = run.before[step % len(run.before), part % run.before.shape[1]]
    tile.react(states, tile.in_cells(run.controls, step), step, part, before)
    for position, earlier in zip(tile.scheme.balanced, held, strict=False):
        run.ledger[2, position] += states[position] @ areas - earlier
    if is_counted and part == tile.scheme.parts - 1:
        run.reacted = None if are_populations(states) else states.copy()


def end_step(tile: TileDynamics, run: TileRun) -> None:
    scheme, supply, water, ledger = tile.scheme, run.supply, tile.water, Ledger(*run.ledger)
    motion, at_edge = water.motion(supply.step), water.own_areas[water.edge.cells]
    ledger.released[scheme.fed] += motion.substeps * supply.released @ water.own_areas[tile.sources.cells]
    ledger.entered[scheme.drifting] += motion.substeps * supply.entering @ at_edge
    ledger.left[scheme.balanced] += tile._outflow.values_in(run.outflow) @ (motion.leaving * at_edge)
    if tile.passive:
        run.front[scheme.passive] = tile.passive.after[supply.step]
    ended = run.front
    if run.reacted is not None:  # transport could dilute a negative value out of sight
        ended, run.feasible = np.where(run.reacted >= 0, run.front, run.reacted), False
    run.states[supply.step + 1] = ended


# Going back


def turn(tile: TileDynamics, run: TileRun, everywhere: bool) -> None:
    """Start the adjoint. It finds the harm of a tonne at the sources, or `everywhere`."""
    scheme, width = tile.scheme, tile.tile.width
    run.front = zeros(scheme.states, width)
    run.in_controls = zeros(*tile._no_controls.shape)
    run.gauges = tile.gauges(np.arange(width) if everywhere else tile.sources.cells)
    run.gradient = np.zeros((scheme.steps, scheme.cell_controls, width))
    run.harm = np.empty(tile._untreated.shape)
    run.harm_everywhere = np.zeros((len(scheme.loaded), width)) if everywhere else None
    run.moving = scheme.drifting


def begin_repeat(tile: TileDynamics, run: TileRun, step: int) -> None:
    """Set the adjoints aside, to take a step again from its checkpoint and find the states before each part."""
    run.adjoints, run.front = run.front, padded(run.states[step])


def end_repeat(tile: TileDynamics, run: TileRun) -> None:
    run.front = run.adjoints
    del run.adjoints


def begin_step_back(tile: TileDynamics, run: TileRun, step: int) -> None:
    run.supply = run.supply._replace(step=step)
    run.seen, run.early = run.gauges.table(), np.zeros(run.gauges.cells.shape)
    run.in_controls[...] = 0


def transport_back(tile: TileDynamics, run: TileRun, substeps: int) -> None:
    tile.transport_back(run.front, run.supply.step, substeps, (run.gauges, run.seen), run.early)


def react_back(tile: TileDynamics, run: TileRun, part: int) -> None:
    scheme, step = tile.scheme, run.supply.step
    arguments = (
        *tile.reaction.arguments(tile.in_cells(run.controls, step), step),
        run.before[step % len(run.before), part],
    )
    work, place = lane_table(scheme.substeps * scheme.states), (step, part, scheme.parts, scheme.substeps)
    tile.reaction.kernel.react_back(*arguments, run.front, run.in_controls, work, *place)


def earn_back(tile: TileDynamics, run: TileRun, step: int) -> None:
    if run.seeds is not None:
        run.front += run.seeds[step]
        return
    arguments = tile.reaction.arguments(tile.in_cells(run.controls, step))
    tile.reaction.kernel.earn_back(*arguments, run.states[step], run.front, run.in_controls, step, tile.scheme.steps)


def end_step_back(tile: TileDynamics, run: TileRun) -> None:
    step = run.supply.step
    harm = -tile.worth(step, (run.gauges, run.seen), run.early)
    if run.harm_everywhere is not None:
        run.harm_everywhere += harm / tile.scheme.steps
        harm = harm[:, tile.sources.cells]
    run.harm[step] = harm
    if run.gradient.size:
        run.gradient[step] = run.in_controls


def note_passive(tile: TileDynamics, run: TileRun) -> None:
    """They can stay in the room where they are, since every later run writes the same values there."""
    passive = tile.scheme.passive
    run.passive = Passive([run.before[:, :, position] for position in passive], run.states[1:, passive])
