"""A run's measures, and any plan of the user's own that names its sources or its measures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.estuary.columns import reading
from planktide.grids.readers.estuary.measures import list_in, measures_in, plan_in
from planktide.grids.readers.estuary.segments import positions_among
from planktide.grids.readers.sources.over_time import Points, plain_name
from planktide.grids.readers.sources.substances import nutrient_in
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import TableOptions
from planktide.inputs.runs import GivenMeasures, Provenance
from planktide.loading.waters.tables import table_at
from planktide.models.declaration.model import Model
from planktide.models.errors import suggest
from planktide.models.targets import USUAL_DISCOUNT_RATE, USUAL_LIFETIME
from planktide.models.targets.measures import IN, OUT, Measures, annuity
from planktide.result.variables import mean_name
from planktide.scenario.loading import plans_by_name
from planktide.scenario.options import MEASURES, Scenario
from planktide.scenario.storing import without_written_defaults
from planktide.scenario.values import Reference, origin_of, share_of

_ROUNDING = 1.005  # by which a measure may exceed the load that it is to remove


def load_measures(
    reference: Reference, scenario: Scenario, model: Model, sources: Sequence[Points], provenance: Provenance
) -> GivenMeasures:
    if not (model.repeats and model.source and len(model.controls) == len(sources[0].loads) == len(model.steady) == 1):
        raise RunError(
            f"--measures needs a model whose year repeats, with one load and one steady control at its sources. "
            f"'{model.name}' is not one."
        )
    with table_at(reference, scenario, provenance) as table:
        given = measures_in(table)
    (state,), origin = model.source.loads, origin_of(reference)[0]
    if given.nutrient and len(state) > 1 and nutrient_in(state) not in ("", given.nutrient):
        raise RunError(
            f"The measures of {origin.name} remove {given.nutrient}, but the loads are of {state}. "
            f"Give the {state} that each removes."
        )
    (points,), names = sources, np.array(given.names)
    places = _places(given.sources, points.names, f"in {origin.name} is none of the sources")
    if (too_large := (given.removes > _ROUNDING * points.total_loads[places]) & ~given.is_out).any():
        own = too_large.argmax()
        raise RunError(
            f"'{names[own]}' removes {given.removes[own]:,.4g} t a year, which is more than the "
            f"{points.total_loads[places[own]]:,.4g} of {points.names[places[own]]}. Check its unit and its source."
        )
    currencies = {points.currency, given.currency} - {""}
    is_a_sign_and_a_code = len(currencies - {"$", "€", "£"}) == 1
    if len(currencies) > 1 and not is_a_sign_and_a_code:
        raise RunError(
            f"The sources' prices are in {points.currency}, and the measures' costs in {given.currency}. Use one."
        )

    rate = share_of(scenario.discount_rate or USUAL_DISCOUNT_RATE)
    lifetime = np.nan_to_num(given.lifetime, nan=USUAL_LIFETIME)
    capital = np.nan_to_num(given.capital_cost)
    cost = np.nan_to_num(given.yearly_cost) + capital * annuity(rate, lifetime)
    removals = np.nan_to_num([given.removes, given.efficiency])
    locked = IN * given.is_in + OUT * given.is_out
    measures = Measures(given.names, places, removals[0], removals[1], cost, given.groups, given.is_divisible, locked)
    _check_one_of_each_group(measures, given.is_in, "are locked in")
    if capital.any():
        years = "each lifetime"
        if np.isnan(given.lifetime[capital > 0]).any():
            years = f"{USUAL_LIFETIME:g} years, where a measure has no lifetime"
        provenance.state_basis(f"Capital is repaid at a discount rate of {100 * rate:g}% over {years}.")
    if given.currency:
        provenance.description["currency"] = given.currency

    own_choice = np.zeros(len(measures))
    if own_plan := plans_by_name(scenario).get(MEASURES):
        own_choice = _by_name(own_plan, ("chosen", "measure_chosen"), given.names, MEASURES, scenario, provenance)
        _check_one_of_each_group(measures, own_choice > 0, "are in your plan")
        if (partial := (own_choice > 1) | ((own_choice % 1 > 0) & ~given.is_divisible)).any():
            raise RunError(f"Your plan has {own_choice[partial][0]:g} of '{names[partial][0]}'. Write 0 or 1.")
    return GivenMeasures(measures, own_choice, frozenset(without_written_defaults(scenario, model).set))


def _check_one_of_each_group(measures: Measures, is_chosen: np.ndarray, how: str) -> None:
    for group in measures.members:
        if len(chosen := [measures.names[own] for own in group if is_chosen[own]]) > 1:
            raise RunError(
                f"'{chosen[0]}' and '{chosen[1]}' {how}, but only one of the group '{measures.groups[group[0]]}' can "
                "be chosen. Keep one."
            )


def _places(labels: Sequence[str] | np.ndarray, names: Sequence[str], fault: str) -> np.ndarray:
    places, plain = positions_among(names, labels), list(map(plain_name, names))
    if (places < 0).any():
        label = labels[int((places < 0).argmax())]
        raise RunError(f"'{label}' {fault}. {suggest(label, names[:2000])}")
    for row, label in enumerate(labels):
        if plain.count(plain_name(label)) > 1:  # so only its exact spelling tells which is meant
            if names.count(label) != 1:
                raise RunError(f"Several sources are called {label}. Rename them.")
            places[row] = names.index(label)
    return places


def _by_name(
    reference: Reference,
    headings: tuple[str, ...],
    names: Sequence[str],
    what: str,
    scenario: Scenario,
    provenance: Provenance,
) -> np.ndarray:
    """With 0 for any name that the plan leaves out."""
    origin, picks = origin_of(reference)
    with reading(origin):
        options = TableOptions.of(picks)
        is_a_list = what == MEASURES and not (options.sheet or options.header or options.encoding)
        plan = plan_in(table := open_table(list_in(origin) if is_a_list else origin, options), headings)
    provenance.add(files=[origin], notes=table.notes, warnings=table.warnings)
    values = np.zeros(len(names))
    values[_places(list(plan), names, f"in {origin.name} is none of the {what}")] = list(plan.values())
    return values


def with_own_plan(points: Points, model: Model, scenario: Scenario, provenance: Provenance) -> Points:
    """Each source has its own level of any control whose plan names the sources."""
    own = dict(points.own)
    for control, reference in plans_by_name(scenario).items():
        if control in model.controls:
            if not (model.source and control in model.source.controls):
                raise RunError(f"{control} is no control at the sources, so its plan cannot go by their names.")
            own[control] = _by_name(
                reference, (control, mean_name(control)), points.names, "sources", scenario, provenance
            )
    return replace(points, own=own)
