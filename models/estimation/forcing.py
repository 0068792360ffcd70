"""What a fit to loads needs besides the observations: the loads' concentrations, the model's inputs, and the prior.

All of it follows from the model's declaration, so a caller needs to know no parameter's name.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from planktide.models.declaration.estimands import BAY_SHARE, RECOVERY, RIVER_SHARE
from planktide.models.declaration.inputs import Value, Values, evaluate, of_cells
from planktide.models.declaration.model import Model
from planktide.models.declaration.parts import Parameter
from planktide.models.declaration.sources import SourceEquations
from planktide.models.declaration.tracing import names_in, symbol
from planktide.models.errors import ModelError
from planktide.models.estimation.baseline import calendar_months
from planktide.models.estimation.departures import Departure, FullEquations, ReducedForm, reacting_states

ByLoad = Mapping[str, np.ndarray]  # under the name of the state that each load feeds

_TRACE = 1e-12  # a concentration below which the sources do not reach a cell
_INSIDE = 1e-3  # of a parameter's scale, by which a fit stays above a limit that is itself not allowed
_PROBED_CELLS = 64
_NO_EFFECT = 1e-8  # on a departure


class Prior(NamedTuple):
    """Of the river share in each cell."""

    mean: np.ndarray
    scale: np.ndarray  # the unit in which the ridge penalty and the tolerances measure the share
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Forcing:
    """Of some cells, which lie along the last dimension of every array. `load_forcing` makes one."""

    model: Model
    values: Values  # the inputs that its departure reads
    followers: tuple[str, ...]  # those whose defaults follow what is fitted, each after any that it needs
    ratios: ByLoad
    usual: ByLoad
    flow_ratios: ByLoad
    prior: Prior

    def of(self, cells: np.ndarray) -> Forcing:
        def by_load(arrays: ByLoad) -> ByLoad:
            return {state: np.asarray(array[..., cells], float) for state, array in arrays.items()}

        return replace(
            self,
            values={name: of_cells(value, cells) for name, value in self.values.items()},
            ratios=by_load(self.ratios),
            usual=by_load(self.usual),
            flow_ratios=by_load(self.flow_ratios),
            prior=Prior(*(array[cells] for array in self.prior)),
        )

    def departure(self, first_month: int, count: int) -> Departure:
        """For observations of `count` months, of which the first is `first_month`, from 1 for January."""
        length = len(next(iter(self.ratios.values())))
        months = calendar_months(first_month - (length - count), length)
        if (capacity := _source_of(self.model).capacity) is not None:
            return ReducedForm(capacity, self.model, self.values, self.followers, self.ratios, months)
        return FullEquations(self.model, self.values, self.followers, self.ratios, self.usual, months, self.prior.scale)

    def allowed_recovery(self, recovery: np.ndarray) -> np.ndarray:
        """Within the limits of the parameter that takes it, if one does."""
        name = self.model.calibrated.get(RECOVERY)
        return np.clip(recovery, *_bounds(self.model.inputs[name], 1.0)) if name else recovery


def ratio_to_usual(concentrations: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """It is 1 where the sources do not reach."""
    return 1 + (concentrations - usual) / (usual + _TRACE)


def load_forcing(
    model: Model,
    values: Values,
    given: Collection[str],
    ratios: ByLoad,
    usual: ByLoad,
    flow_ratios: ByLoad | None = None,
    *,
    is_bay: bool = False,
) -> Forcing:
    """Gather what `fit_response` needs, and refuse a model whose response cannot be fitted.

    Parameters
    ----------
    model : Model
    values : mapping
        All its inputs, as `resolve` gives them: numbers, or arrays along (cells,) or (13 steps, cells). They may be NaN
        in a cell that is no part of the water body.
    given : collection of str
        The inputs among those that are not defaults.
    ratios : mapping of str to ndarray
        For each fed state, the `ratio_to_usual` of its mean concentration, along (months, cells). The months end with
        those of the observations, and may begin before them.
    usual : mapping of str to ndarray
        Its mean concentration under the usual loads, along (months from January on, cells).
    flow_ratios : mapping of str to ndarray, optional
        As `ratios`, for the sources' water if it were carried as that load is.
    is_bay : bool
        Whether the volume is unknown, so that concentrations cannot limit the share.
    """
    read = _inputs_of_the_departure(model)
    fitted = {model.calibrated[estimand] for estimand in (RIVER_SHARE, RECOVERY) if estimand in model.calibrated}
    needed = model.with_their_defaults(read, {*given, *fitted})
    defaults = [name for name in model.derived if name in needed - fitted]
    followers = tuple(name for name in defaults if model.with_their_defaults([name], given) & fitted)
    needed = read | names_in(*(model.derived[name] for name in followers))
    forcing = Forcing(
        model,
        {name: value for name, value in values.items() if name in needed - fitted},
        followers,
        ratios,
        {state: concentration[:12] for state, concentration in usual.items()},
        flow_ratios or {},
        _prior(model, values, next(iter(ratios.values())).shape[1], is_bay),
    )
    _check_responds(forcing)
    return forcing


def settable_inputs(model: Model) -> list[str]:
    """The inputs that a fit to loads reads and does not estimate. A model that cannot be so fitted is refused."""
    read = _inputs_of_the_departure(model)
    source = _source_of(model)
    share = model.calibrated[RIVER_SHARE]
    no_control = {symbol(name): sympy.Integer(0) for name in source.controls}
    untreated = (tonnes.xreplace(no_control) for tonnes in source.discharge.values())
    read |= names_in(*untreated, *source.decay.values(), *source.dilution.values())
    if source.share_limit is not None:
        read |= names_in(source.share_limit)
    estimated = set(model.calibrated.values())
    read = model.with_their_defaults(read, given=estimated - {share})  # the share's default is its prior
    # The periodic steady state has forgotten the states' starting values.
    fixed = {*estimated, *model.states, *source.found_by_the_run, model.traits.observed.name}
    return [name for name in model.inputs if name in read and name not in fixed]


def _source_of(model: Model) -> SourceEquations:
    if not (model.source and model.repeats):
        raise ModelError(
            f"Model '{model.name}' has no response to loads to fit, since its year does not repeat. Give it a Source "
            "with decay={...}, or drop --model."
        )
    return model.source


def _inputs_of_the_departure(model: Model) -> set[str]:
    """The names that its formulas read, among which must be a load and the river share."""
    source = _source_of(model)
    if (share := model.calibrated.get(RIVER_SHARE)) is None:
        raise ModelError(
            f"Model '{model.name}' does not say which parameter to fit to the loads. Add calibrated=\"{RIVER_SHARE}\" "
            "to the Parameter that sets how its level responds to them."
        )
    if source.capacity is not None:
        read = set(names_in(source.capacity))
        if (recovery := model.calibrated.get(RECOVERY)) in read:
            raise ModelError(f"The level follows the capacity at the rate {recovery}, so drop that from capacity=....")
    else:
        steps = reacting_states(model)
        references = (model.references[name] for name in steps if name in model.references)
        read = {*steps, *names_in(model.level, *steps.values(), *references)}
    if share not in model.with_their_defaults(read) or read.isdisjoint(source.loads):
        raise _does_not_respond(model)
    return read


def _does_not_respond(model: Model) -> ModelError:
    return ModelError(
        f"In '{model.name}', {model.calibrated[RIVER_SHARE]} does not change how the level responds to the loads, so "
        f'it cannot be fitted to them. Use it in that response, or put calibrated="{RIVER_SHARE}" on a parameter that '
        "is."
    )


@np.errstate(all="ignore")
def _check_responds(forcing: Forcing) -> None:
    """A share that the formulas read may still cancel, as a factor of the level does. So try two, on varied loads."""
    usual = np.sum([concentration.sum(axis=0) for concentration in forcing.usual.values()], axis=0)
    reached = np.flatnonzero(usual > _TRACE)
    if not len(reached):
        return
    cells = reached[np.argsort(-usual[reached])][:: -(-len(reached) // _PROBED_CELLS)]
    random = np.random.default_rng(0)
    ratios = {state: random.lognormal(0, 0.5, (24, len(cells))) for state in forcing.ratios}
    probe = replace(forcing.of(cells), ratios=ratios)
    departure = probe.departure(1, 24)
    prior = probe.prior
    recovery = probe.allowed_recovery(np.ones(len(cells)))
    (at_the_prior,) = departure.at(prior.mean, [recovery])
    (beside_it,) = departure.at(prior.mean + 0.01 * prior.scale, [recovery])
    if (abs(beside_it - at_the_prior) < _NO_EFFECT).all():
        raise _does_not_respond(forcing.model)


def _prior(model: Model, values: Values, cells: int, is_bay: bool) -> Prior:
    def yearly_mean(value: Value) -> np.ndarray:
        return np.nan_to_num(np.sum(np.broadcast_to(value, (13, cells))[:12].copy(), axis=0) / 12)

    name = model.calibrated[RIVER_SHARE]
    rule, mean = model.inputs[name], yearly_mean(values[name])
    # Any other parameter is held as firmly, for its size, as a bay's share. So its unit does not matter.
    is_a_fraction = name == RIVER_SHARE or (
        rule.unit == "1" and max(rule.at_least, rule.above) >= 0 and rule.at_most <= 1
    )
    scale = np.where(is_a_fraction | (mean == 0), 1.0, abs(mean) / BAY_SHARE)
    lower, upper = (np.full(cells, bound) for bound in _bounds(rule, scale))
    mean = mean.clip(lower, upper)
    if not is_bay and (limit := _source_of(model).share_limit) is not None:
        factor, varying = limit.as_coeff_Mul()
        upper = np.clip(float(factor) * yearly_mean(evaluate(varying, values)), lower, upper)
    return Prior(mean, scale, lower, upper)


def _bounds(rule: Parameter, scale: Value) -> tuple[Value, Value]:
    """A parameter's limits, moved in where a value on one would lie outside it once stored in single precision."""
    lowest, highest = np.float32(rule.at_least), np.float32(rule.at_most)
    lower = rule.at_least if float(lowest) >= rule.at_least else float(np.nextafter(lowest, highest))
    upper = rule.at_most if float(highest) <= rule.at_most else float(np.nextafter(highest, lowest))
    return np.maximum(lower, rule.above + _INSIDE * scale), upper
