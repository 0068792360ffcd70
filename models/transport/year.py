"""The periodic steady state of a model in any water body, as a `Source` with `decay` declares it.

The loads drift and act on the cells, but the cells do not act on the loads. So the plumes are found first, and each
cell then reacts to its own monthly means, year after year, until one year is like the last. A search for a plan needs
only the cells of its zones to react.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import chain, compress, islice
from typing import Generic, NamedTuple

import numpy as np

from planktide.models.compiler.constants import table_of_constants
from planktide.models.compiler.tables import lane_table, padded, stacked_table, zeros
from planktide.models.declaration.inputs import Value, Values
from planktide.models.declaration.model import Model
from planktide.models.errors import ModelError
from planktide.models.transport.dynamics import (
    Dynamics,
    ModelInWater,
    Simulation,
    dilution_of,
    one_number,
)
from planktide.models.transport.levels import (
    Gradient,
    Intervention,
    Levels,
    Receptors,
    TransientReceptors,
    by_step,
    level_gradient,
    references,
    values_in,
)
from planktide.models.transport.stepping import Ledger, Outlets, are_populations
from planktide.models.water.body import (
    AT_ONCE,
    Answer,
    LoadTransport,
    MassBudget,
    Tracer,
    Transport,
    UsualPlumes,
    WaterBody,
    WeightedSum,
)

GROUP_CELLS = 16_384  # that react together. Measured: two threads gain less with half as many, or with twice

_MOST_FOR_MEANS = 500_000_000  # bytes, of plumes that are found at once
_REPEATED = 1e-10  # the share by which a state may differ from that of the year before
_SMALL = 1e-3  # of a state's largest value. Where it dies out, it never repeats as a share of its own
_GONE = 1e-14  # of a state's starting value. What is left of it below that, after all the years, is rounding
_ADJOINT_REPEATED = 1e-8  # the share by which an adjoint may differ from that of the year after
_MOST_YEARS, _YEARS_AT_ONCE = 1000, 25


def tracers_of(model: Model, values: Values, years: float) -> list[Tracer]:
    """One for each load that has a rate of decay, in steps of so many `years`."""
    rates = [one_number(rate, values, "decay") for rate in model.source.decay.values()] if model.source else []
    return list(map(Tracer, rates, (years * dilution_of(model, values)).tolist()))


def usual_parameters(model: Model) -> dict[str, int]:
    """Those that take a load's mean concentration under the usual loads, each with the position of that load."""
    source = model.source
    return {name: list(source.loads).index(state) for state, name in source.usual.items()} if source else {}


class UsualYear(NamedTuple, Generic[Transport]):
    """A water body under its usual loads, before any cell has reacted to them."""

    water_body: WaterBody[Transport]
    usual: UsualPlumes[Transport]
    discharge: np.ndarray  # the usual one. That of the `outlets` may differ
    outlets: Outlets
    years: float  # in a step


class PeriodicSteadyState(ModelInWater):
    """A state with a load holds its mean over the step before. `values` include the `usual_parameters`."""

    def __init__(self, model: Model, values: Values, shares: np.ndarray, year: UsualYear) -> None:
        super().__init__(model, values, year.water_body.areas, shares, year.outlets, year.years)
        self.water_body, self.usual, self._usual_discharge = year.water_body, year.usual, year.discharge
        self.plumes: list[LoadTransport] = year.usual.plumes

    def multiple_of_the_usual(self, load: int, discharge: np.ndarray) -> float | None:
        """If a load's discharge is one multiple of the usual at all sources and steps, then so is its plume."""
        usual = self._usual_discharge[:, load]
        factor = float(discharge.sum() / (usual.sum() or 1))
        return factor if (abs(discharge - factor * usual) <= 1e-14 * discharge).all() else None

    @cached_property
    def _all_cells(self) -> PeriodicReceptors:
        return PeriodicReceptors(self, np.flatnonzero(self.is_sea), np.full(self.steps, 1 / self.steps))

    @cached_property
    def uncontrolled(self) -> Simulation:
        run = self.simulate(np.empty(0), self.outlets.untreated)
        run.states.flags.writeable = False
        return run

    def simulate(self, controls: np.ndarray, discharge: np.ndarray) -> Simulation:
        """It has no benefit."""
        states, ledger = self.transported(discharge)
        return Simulation(states, np.zeros(self.width), self.react(controls, states), ledger)

    def transported(self, discharge: np.ndarray) -> tuple[np.ndarray, Ledger]:
        """The states, of which only those with loads are filled in; and what became of those loads."""
        states = np.zeros((self.steps + 1, *self.initial.shape))
        ledger = Ledger(*np.zeros((4, len(self.initial))))
        for load, position in enumerate(self.loaded):
            if (factor := self.multiple_of_the_usual(load, discharge[:, load])) is None:
                states[:, position], budget = self.plumes[load].everywhere(discharge[:, load])
            else:
                np.multiply(self.usual.means[load], factor, out=states[:, position])
                budget = MassBudget(*(factor * term for term in self.usual.budgets[load]))
            ledger.released[position], ledger.left[position] = budget.released, budget.left
            ledger.reacted[position] = -budget.decayed
        return states, ledger

    def react(self, controls: np.ndarray, states: np.ndarray) -> bool:
        """Fill in the other `states`, from those with loads. Gives whether the run is feasible."""

        def fill(group: _Group) -> bool:
            year = group.repeated(controls, states[:-1, :, group.cells][:, self.loaded])
            states[..., group.cells] = year.amounts
            return year.feasible

        return all(self._all_cells.each_group(fill))


class _Group:
    """Some of the receptors, which react together."""

    def __init__(self, receptors: PeriodicReceptors, among: slice) -> None:
        self.dynamics = receptors.dynamics
        self.model = receptors.dynamics.model
        self.among = among
        self.cells = receptors.cells[among]
        self.values = values_in(receptors.dynamics.values, self.cells)
        self.kernel = receptors.dynamics.program.compiled()
        steps, count = receptors.dynamics.steps, len(self.cells)
        self.constants = table_of_constants(self.kernel, self.model.reaction, self.values, count, steps, 0.0)

    def repeated(self, in_cells: np.ndarray, means: np.ndarray) -> _Year:
        """`in_cells` has the controls of all the water, and `means` only its own cells."""
        controls = stacked_table(self.dynamics.steps, len(self.model.reaction.controls), len(self.cells))
        controls[...] = in_cells[..., self.cells] if in_cells.size else 0
        start = self.dynamics.initial[:, self.cells]
        year, small = _Year(self, controls, start), np.zeros((1, 1))
        for _ in range(_MOST_YEARS // _YEARS_AT_ONCE):
            if year.advance(means, _YEARS_AT_ONCE, small) or not are_populations(year.states[-1]):
                return year
            small = _SMALL * year.states[-1].max(axis=1, keepdims=True)
        before, after = year.states[0], year.states[-1]
        has_died_out = np.maximum(before, after) < _GONE * start
        changes = (abs(after - before) > _REPEATED * (after + small)) & ~has_died_out
        if names := list(compress(self.model.states, changes.any(axis=1))):
            raise ModelError(
                f"After {_MOST_YEARS:,} years, one year of '{self.model.name}' is still not like the last in "
                f"{', '.join(names)}. That is under today's loads, or under a load reduction that was tried, which "
                "may be of a whole source. Its states cycle, grow without end or recover too slowly: check its rates."
            )
        return year


def _as_tables(*stacked: np.ndarray) -> list[np.ndarray]:
    return [own.reshape(-1, own.shape[-1]) for own in stacked]


class _Year:
    """The reaction of some cells over twelve steps."""

    def __init__(self, group: _Group, controls: np.ndarray, start: np.ndarray) -> None:
        self.group, self.controls, self._loaded = group, controls, np.array(group.dynamics.loaded, np.intp)
        self._means = stacked_table(len(controls), len(self._loaded), start.shape[1])
        self.states = stacked_table(len(controls) + 1, *start.shape)
        self.states[-1] = start

    def _arguments(self) -> tuple[np.ndarray, ...]:
        """The first ones of both kernels."""
        controls, means, states = _as_tables(self.controls, self._means, self.states)
        return self.group.constants, controls, means, self._loaded, states, lane_table(self.states.shape[1])

    def advance(self, means: np.ndarray, most: int, small: Value) -> bool:
        """Go on under the loads' `means` for at `most` so many years. Gives whether the last was like the one before.

        A state that is below what is `small` for it need only repeat as closely as one of that size.
        """
        in_lanes = lane_table(self.states.shape[1])
        self._means[...], in_lanes[...] = means, small
        return bool(self.group.kernel.repeat_years(*self._arguments(), in_lanes, _REPEATED, most))

    @property
    def feasible(self) -> bool:
        return are_populations(self.states)

    @property
    def amounts(self) -> np.ndarray:
        model = self.group.model
        return (
            self.states * references(model, self.group.values, self.states.shape) if model.references else self.states
        )

    @property
    def levels(self) -> np.ndarray:
        """By step, and NaN if the run has failed."""
        model = self.group.model
        return by_step(model.level, model, self.group.values, self.amounts) + (0 if self.feasible else np.nan)

    def back(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The periodic adjoint: the gradient in each step's controls and means of a sum whose own is `seeds`.

        The adjoint of a state that no plan can move, such as one that is absent, may never repeat. The gradients do.
        """
        in_controls = stacked_table(*self.controls.shape)
        in_means = stacked_table(*self._means.shape)
        given = padded(*_as_tables(seeds))
        adjoints = zeros(2 * seeds.shape[1], seeds.shape[2])
        arguments, earlier = (*self._arguments(), given, adjoints, *_as_tables(in_controls, in_means)), None
        for _ in range(_MOST_YEARS // _YEARS_AT_ONCE):
            has_stopped = self.group.kernel.repeat_years_back(*arguments, _ADJOINT_REPEATED, _YEARS_AT_ONCE)
            if has_stopped and earlier is None:
                return in_controls, in_means
            latest = np.concatenate([in_controls, in_means], axis=1)
            if earlier is not None:
                is_finite = np.isfinite(latest)
                if (np.isfinite(earlier) & ~is_finite).any():
                    break
                with np.errstate(invalid="ignore"):
                    changes = abs(latest - earlier) > _YEARS_AT_ONCE * _ADJOINT_REPEATED * abs(latest).max(axis=0)
                if has_stopped or not changes.any():
                    return in_controls, in_means
            earlier = latest
        raise ModelError(
            f"The year of '{self.group.model.name}' repeats only if nothing disturbs it, so the lasting effect of a "
            "load reduction cannot be found. Its states start on an unstable balance, or recover too slowly: start "
            "them elsewhere, or check its rates."
        )


class PeriodicReceptors(Receptors):
    """Only its own cells react."""

    def __init__(self, dynamics: PeriodicSteadyState, cells: np.ndarray, season: np.ndarray) -> None:
        super().__init__(cells, season)
        self.dynamics, self.model = dynamics, dynamics.model
        self._parts = [slice(first, first + GROUP_CELLS) for first in range(0, len(cells), GROUP_CELLS)]
        # A few receptors are one group, which keeps its states. Many cannot, since a search holds many plans.
        self._only = _Group(self, slice(None)) if 0 < len(self._parts) <= 2 else None
        self._latest: tuple[np.ndarray, np.ndarray] | None = None  # a discharge, and its means

    def each_group(self, work: Callable[[_Group], Answer]) -> list[Answer]:
        if self._only:
            return [work(self._only)]
        return self.dynamics.water_body.each(lambda among: work(_Group(self, among)), self._parts)

    def means(self, discharges: Sequence[np.ndarray]) -> np.ndarray:
        """For up to `AT_ONCE` discharges, the loads' monthly means along (discharges, steps, loads, cells)."""
        usual, stacked, by_load = self.dynamics.usual, np.array(discharges), []
        for load, plumes in enumerate(self.dynamics.plumes):
            if (
                len(stacked) == 1
                and (factor := self.dynamics.multiple_of_the_usual(load, stacked[0, :, load])) is not None
            ):
                means = usual.means[load][: 1 if plumes.is_steady else -1].take(self.cells, axis=-1)
                by_load.append(np.broadcast_to(factor * means, (1, self.dynamics.steps, len(self.cells))))
            else:
                by_load.append(plumes.periodic(stacked[:, :, load], self.cells))
        return by_load[0][:, :, None] if len(by_load) == 1 else np.stack(by_load, axis=2)

    def _means_of(self, discharge: np.ndarray) -> np.ndarray:
        """The latest are kept, since a gradient is mostly asked for just after its levels."""
        if self._latest is None or not np.array_equal(self._latest[0], discharge):
            self._latest = None
            self._latest = discharge, self.means([discharge])[0]
        return self._latest[1]

    def _joined(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        """If the run fails in any cell, no level counts."""
        levels = np.concatenate(by_group, axis=-1)
        return levels + np.nan if any(np.isnan(own).all() for own in by_group) else levels

    @cached_property
    def _digest_of_cells(self) -> str:
        """Found once, since every checkpoint is kept under it."""
        return hashlib.sha256(np.ascontiguousarray(self.cells).data).hexdigest()

    def _checkpointed(self, work: Callable[[], Sequence[np.ndarray]], *facts: object) -> Sequence[np.ndarray]:
        return self.dynamics.water_body.checkpointed([self._digest_of_cells, self.season, *facts], work)

    def levels(self, in_cells: np.ndarray, discharge: np.ndarray) -> Levels:
        kept: list[_Year] = []

        def each_year(work: Callable[[_Year], Answer]) -> list[Answer]:
            if self._only and not kept:
                kept.append(self._only.repeated(in_cells, self._means_of(discharge)))
            if kept:
                return [work(kept[0])]
            means = self._means_of(discharge)
            return self.each_group(lambda group: work(group.repeated(in_cells, means[..., group.among])))

        def through_the_cells() -> tuple[np.ndarray, np.ndarray]:
            """The cells do not affect each other, so one adjoint of their reaction serves every sum."""
            in_controls = np.empty((*in_cells.shape[:2], len(self.cells)))
            in_means = np.empty((self.dynamics.steps, len(self.dynamics.loaded), len(self.cells)))

            def go_back(year: _Year) -> None:
                group = year.group
                own = year.back(level_gradient(self.model, group.values, year.amounts, self.season))
                in_controls[..., group.among], in_means[..., group.among] = own[0][:, : in_cells.shape[1]], own[1]

            each_year(go_back)
            self._latest = None
            return in_controls, in_means

        def gradients(sums: Sequence[WeightedSum]) -> Iterator[Gradient]:
            waiting, in_the_cells = iter(sums), cache(through_the_cells)
            while some := list(islice(waiting, AT_ONCE)):

                def through_the_plumes(some: Sequence[WeightedSum] = some) -> list[np.ndarray]:
                    plumes, in_means = enumerate(self.dynamics.plumes), in_the_cells()[1]
                    return [own.adjoint(self.cells, in_means[:, load], some) for load, own in plumes]

                by_load = self._checkpointed(through_the_plumes, "gradients", in_cells, discharge, *chain(*some))
                for (own, weights), in_discharge in zip(some, np.stack(by_load, axis=2), strict=True):
                    found = np.zeros(in_cells.shape)
                    if found.size:
                        found[..., self.cells[own]] = in_the_cells()[0][..., own] * weights
                    yield Gradient(found, in_discharge)

        def over_the_season() -> list[np.ndarray]:
            return [self._joined(each_year(lambda year: self.season @ year.levels))]

        return Levels(self._checkpointed(over_the_season, "levels", in_cells, discharge)[0], gradients)

    def each_levels(self, plans: Sequence[Intervention]) -> list[np.ndarray]:
        def under(in_cells: np.ndarray, means: np.ndarray) -> np.ndarray:
            def of(group: _Group) -> np.ndarray:
                return self.season @ group.repeated(in_cells, means[..., group.among]).levels

            return self._joined(self.each_group(of))

        def together(some: Sequence[Intervention]) -> Sequence[np.ndarray]:
            def work() -> list[np.ndarray]:
                means = self.means([plan.discharge for plan in some])
                return [under(plan.in_cells, own) for plan, own in zip(some, means, strict=True)]

            return self._checkpointed(work, "each", *chain(*some))

        size = 8 * len(self.cells) * sum(1 if own.is_steady else self.dynamics.steps for own in self.dynamics.plumes)
        at_once, self._latest = int(np.clip(_MOST_FOR_MEANS // size, 1, AT_ONCE)), None
        return [found for first in range(0, len(plans), at_once) for found in together(plans[first : first + at_once])]


def receptors_of(dynamics: Dynamics | PeriodicSteadyState, cells: np.ndarray, season: np.ndarray) -> Receptors:
    if isinstance(dynamics, PeriodicSteadyState):
        return PeriodicReceptors(dynamics, cells, season)
    return TransientReceptors(dynamics, cells, season)
