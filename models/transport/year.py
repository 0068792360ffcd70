"""A sea in a year that repeats, as a `Source` with `decay` declares it.

The loads drift and act on the cells, but the cells do not act on the loads. So the plumes are found first, and each
cell then reacts to its own monthly means, year after year, until one year is like the last. A search for a plan needs
only the cells of its zones to react.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from planktide.models.compiler.cache import compiled
from planktide.models.compiler.constants import changing_among, table_of_constants
from planktide.models.compiler.tables import lane_table, padded, table, zeros
from planktide.models.declaration.inputs import Values
from planktide.models.declaration.model import Model
from planktide.models.errors import ModelError
from planktide.models.transport.dynamics import (
    SECONDS_IN_A_YEAR,
    Dynamics,
    Ledger,
    Outlets,
    Reaction,
    Simulation,
    one_number,
)
from planktide.models.transport.flow import Flow
from planktide.models.transport.levels import (
    Gradient,
    Levels,
    Watch,
    WeightedSum,
    by_step,
    level_gradient,
    references,
)
from planktide.models.transport.plumes import AT_ONCE, SUBSTEPS_FOR_DECAY, Plumes
from planktide.models.transport.resolution import RESOLVED
from planktide.models.transport.water import Water

_REPEATED = 1e-10  # the share by which a state may differ from that of the year before
_MOST_YEARS = 1000
_MOST_HALVINGS = 3


def _plumes_of(
    model: Model, values: Values, flows: Sequence[Flow], mouths: np.ndarray, least: Sequence[int] = ()
) -> list[Plumes]:
    """Of each load. Any `least` is the fewest sub-steps of transport for each step."""
    assert model.source is not None
    rates = [one_number(rate, values, "decay") for rate in model.source.decay.values()]
    fewest = np.maximum(least or [0] * len(flows), math.ceil(SUBSTEPS_FOR_DECAY * max(rates))).tolist()
    water = Water(flows, compiled(model.reaction, "sea", changing_among(values)).advect_and_diffuse, AT_ONCE, 1, fewest)
    years = flows[0].seconds / SECONDS_IN_A_YEAR
    dilutions = (one_number(level, values, "depth") for level in model.source.dilution.values())
    return [Plumes(water, mouths, rate, years * dilution) for rate, dilution in zip(rates, dilutions, strict=True)]


class UsualPlumes(NamedTuple):
    plumes: list[Plumes]
    levels: Values  # of the parameters that take the monthly means under the usual loads
    outlets: Outlets
    change: float | None  # of those means, as a share of their total, when the sub-steps are halved


def usual_plumes(
    model: Model, values: Values, flows: Sequence[Flow], outlets: Outlets, enough: Sequence[int] = ()
) -> UsualPlumes:
    """On sub-steps that are halved until that hardly moves the plumes, unless some are known to be `enough`."""
    assert model.source is not None

    def on(substeps: Sequence[int]) -> tuple[list[Plumes], np.ndarray]:
        plumes = _plumes_of(model, values, flows, outlets.cells, substeps)
        gauges = plumes[0].gauges(np.arange(flows[0].mesh.width))
        means = [own.repeating(outlets.untreated[None, :, load], gauges)[0] for load, own in enumerate(plumes)]
        return plumes, np.array(means)

    (plumes, means), change, areas = on(enough), None, flows[0].mesh.areas
    for halving in range(0 if enough else _MOST_HALVINGS + 1):
        finer, better = on([2 * count for count in plumes[0].water.substeps])
        change = float(((abs(better - means) @ areas).sum(axis=1) / ((better @ areas).sum(axis=1) + 1e-300)).max())
        if change <= RESOLVED or halving == _MOST_HALVINGS:
            break
        plumes, means = finer, better
    by_state = dict(zip(model.source.loads, np.concatenate([means, means[:, :1]], axis=1).clip(0), strict=True))
    return UsualPlumes(plumes, {name: by_state[state] for state, name in model.source.usual.items()}, outlets, change)


class RepeatingYear(Dynamics):
    """A state with a load holds its mean over the step before. `values` include the usual levels of the `plumes`."""

    def __init__(
        self, model: Model, values: Values, plumes: Sequence[Plumes], shares: np.ndarray, outlets: Outlets
    ) -> None:
        super().__init__(model, values, plumes[0].water.flows, shares, outlets)
        self.plumes, self.water = plumes, plumes[0].water

    @cached_property
    def _whole_sea(self) -> YearWatch:
        return YearWatch(self, self.mesh.sea_cells, np.full(self.steps, 1 / self.steps))

    def _run(self, controls: np.ndarray | None, discharge: np.ndarray, *_: object) -> Simulation:  # type: ignore[override]
        """There is no benefit, and so no adjoint of it."""
        cells, watch = self.mesh.sea_cells, self._whole_sea
        states, ledger = np.zeros((self.steps + 1, *self.initial.shape)), Ledger(*np.zeros((4, len(self.initial))))
        year = watch.repeated(watch.controls_of(controls), watch.means([discharge])[0])
        states[..., cells] = year.amounts
        for load, (position, plumes) in enumerate(zip(self.loaded, self.plumes, strict=True)):
            released, decayed, left = plumes.budget(discharge[:, load])
            ledger.released[position], ledger.reacted[position], ledger.left[position] = released, -decayed, left
        return Simulation(states, np.zeros(self.mesh.width), year.feasible, ledger)


class _Year:
    """The reaction of some cells over twelve steps."""

    def __init__(self, watch: YearWatch, controls: np.ndarray, start: np.ndarray) -> None:
        self.watch, self.controls, self.current = watch, controls, padded(start)
        steps, (count, width) = len(controls), start.shape
        self.before = table(steps * count, width).reshape(steps, count, width)  # with each step's mean of the loads
        self.states = np.empty((steps + 1, count, width))

    def advance(self, means: np.ndarray) -> None:
        """From the end of the last year, under the loads' `means`."""
        reaction, loaded = self.watch.reaction, self.watch.dynamics.loaded
        self.states[0] = self.current
        for step, (controls, before) in enumerate(zip(self.controls, self.before, strict=True)):
            self.current[loaded] = means[step]
            reaction.kernel.react(*reaction.arguments(controls, step), self.current, before, step, 0, 1, 1)
            self.states[step + 1] = self.current

    @property
    def feasible(self) -> bool:
        return bool(self.states.min() >= 0 and self.states.max() < np.inf)

    @property
    def amounts(self) -> np.ndarray:
        model = self.watch.model
        return (
            self.states * references(model, self.watch.values, self.states.shape) if model.references else self.states
        )

    def back(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a year that repeats, the gradient in each step's controls and means of a sum whose own is `seeds`."""
        reaction, loaded, (count, width) = self.watch.reaction, self.watch.dynamics.loaded, self.current.shape
        adjoints, work, in_means = zeros(count, width), lane_table(count), np.empty_like(self.before[:, loaded])
        in_controls = table(self.controls.shape[0] * self.controls.shape[1], width).reshape(self.controls.shape)
        for _ in range(_MOST_YEARS):
            of_last_year, in_controls[...] = adjoints.copy(), 0
            for step in reversed(range(len(self.controls))):
                adjoints += seeds[step + 1]
                arguments = *reaction.arguments(self.controls[step], step), self.before[step]
                reaction.kernel.react_back(*arguments, adjoints, in_controls[step], work, step, 0, 1, 1)
                in_means[step], adjoints[loaded] = adjoints[loaded], 0
            if not abs(adjoints - of_last_year).max() > 100 * _REPEATED * abs(adjoints).max():
                break
        return in_controls, in_means


class YearWatch(Watch):
    """Only its own cells react."""

    dynamics: RepeatingYear

    def __init__(self, dynamics: RepeatingYear, cells: np.ndarray, season: np.ndarray) -> None:
        super().__init__(dynamics, cells, season)
        kernel, steps = dynamics.reaction.kernel, dynamics.steps
        constants = table_of_constants(kernel, self.model.reaction, self.values, len(cells), steps, 0.0)
        self.reaction = Reaction(kernel, constants, padded(np.ones((2, len(cells)))), steps)
        self._gauges = {1: dynamics.plumes[0].gauges(cells)}

    def controls_of(self, in_cells: np.ndarray | None) -> np.ndarray:
        """Those of its own cells, as the kernels take them."""
        shape = self.dynamics.steps, len(self.model.reaction.controls), len(self.cells)
        controls = zeros(shape[0] * shape[1], shape[2]).reshape(shape)
        if in_cells is not None and in_cells.size:
            controls[...] = in_cells[..., self.cells]
        return controls

    def means(self, discharges: Sequence[np.ndarray]) -> np.ndarray:
        """For up to `AT_ONCE` discharges, the loads' monthly means along (discharges, steps, loads, cells)."""
        plumes, stacked = self.dynamics.plumes, np.array(discharges)
        if len(stacked) not in self._gauges:
            self._gauges[len(stacked)] = plumes[0].gauges(self.cells, len(stacked))
        gauges = self._gauges[len(stacked)]
        return np.stack([own.repeating(stacked[:, :, load], gauges) for load, own in enumerate(plumes)], axis=2)

    @np.errstate(invalid="ignore", over="ignore")
    def repeated(self, controls: np.ndarray, means: np.ndarray) -> _Year:
        year = _Year(self, controls, self.dynamics.initial[:, self.cells])
        for _ in range(_MOST_YEARS):
            year.advance(means)
            first, last = year.states[[0, -1]]
            if not (abs(last - first) > _REPEATED * (abs(last) + 1e-3 * abs(last).max(axis=1, keepdims=True))).any():
                return year
            if not year.feasible:
                return year
        raise ModelError(
            f"After {_MOST_YEARS:,} years, one year of '{self.model.name}' is still not like the last. Its states "
            "cycle, grow without end or recover too slowly: check its rates."
        )

    def levels(self, in_cells: np.ndarray, discharge: np.ndarray) -> Levels:
        year = self.repeated(self.controls_of(in_cells), self.means([discharge])[0])
        states, plumes = year.amounts, self.dynamics.plumes

        def gradients(sums: Sequence[WeightedSum]) -> Iterator[Gradient]:
            # The cells do not affect each other, so one adjoint of their reaction serves every sum.
            in_controls, in_means = year.back(level_gradient(self.model, self.values, states, self.season))
            waiting = iter(sums)
            while group := list(islice(waiting, AT_ONCE)):
                cells = [self.cells[own] for own, _ in group]
                by_load = [
                    own_plumes.adjoint(cells, [in_means[:, load, own] * weights for own, weights in group])
                    for load, own_plumes in enumerate(plumes)
                ]
                for (own, weights), in_discharge in zip(group, np.stack(by_load, axis=2), strict=True):
                    found = np.zeros(in_cells.shape)
                    if found.size:
                        found[..., self.cells[own]] = in_controls[..., own] * weights
                    yield Gradient(found, in_discharge)

        return Levels(self.over_the_season(states, year.feasible), gradients)

    def each_levels(self, in_cells: np.ndarray, discharges: Sequence[np.ndarray]) -> list[np.ndarray]:
        controls = self.controls_of(in_cells)
        groups = (discharges[first : first + AT_ONCE] for first in range(0, len(discharges), AT_ONCE))
        years = (self.repeated(controls, means) for group in groups for means in self.means(group))
        return [self.over_the_season(year.amounts, year.feasible) for year in years]

    def following(self, in_cells: np.ndarray, usual: np.ndarray, discharge: np.ndarray) -> Iterator[np.ndarray]:
        """Each year's levels by step, under a `discharge` of whole years that follows years of the `usual` one."""
        year, steps = self.repeated(self.controls_of(in_cells), self.means([usual])[0]), self.dynamics.steps
        by_load = [
            own.following(usual[:, load], discharge[:, load], self._gauges[1])
            for load, own in enumerate(self.dynamics.plumes)
        ]
        for means in np.split(np.stack(by_load, axis=1), len(discharge) // steps):
            year.advance(means)
            yield by_step(self.model.level, self.model, self.values, year.amounts) + (0 if year.feasible else np.nan)


def watch_of(dynamics: Dynamics, cells: np.ndarray, season: np.ndarray) -> Watch:
    return YearWatch(dynamics, cells, season) if isinstance(dynamics, RepeatingYear) else Watch(dynamics, cells, season)
