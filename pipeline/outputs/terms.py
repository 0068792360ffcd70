"""The words for what a result is about and for the controls at its sources, which must be true of any model."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from planktide.models.declaration.inputs import resolve
from planktide.models.declaration.traits import Regimes
from planktide.outputs import notation
from planktide.result.calibration import BASELINE
from planktide.result.reader import Result
from planktide.result.sea import SeaDescription
from planktide.result.summary import MapSummary, Number
from planktide.result.variables import RUNS, STATUS, UNCONTROLLED, control_name, mean_name

_MASS = re.compile(r"[kmunµMG]?(g|t|mol|tonnes?|lb)\b")  # at the start of a unit


@dataclass(frozen=True)
class Quantity:
    """Something that a headline gives: one state, or the total of those that share a unit."""

    name: str
    states: Sequence[str]
    unit: str
    state: str | None  # None for the total

    @property
    def figure(self) -> str:
        return self.state or "total_biomass"

    def values(self, outcome: MapSummary) -> tuple[Number, Number]:
        """Without control, and with it."""
        if self.state is None:
            return outcome["biomass_uncontrolled"], outcome["biomass_controlled"]
        without, controlled = (outcome["states"][self.state][run] for run in RUNS)
        return without, controlled

    def median_change(self, outcome: MapSummary) -> Number:
        return outcome.get("median_changes", {}).get(self.state) if self.state else outcome.get("biomass_median_change")


@dataclass(frozen=True)
class SourceControl:
    name: str
    meaning: str
    unit: str
    is_share_removed: bool  # whether its value is the share of a source's load that it keeps out of the sea

    @property
    def label(self) -> str:
        if self.is_share_removed:
            return "share of the load removed"
        return f"{self.name} ({unit})" if (unit := notation.unit(self.unit)) else self.name


@dataclass(frozen=True)
class Terms:
    quantity: str  # what the sum of `Result.biomass_states` is
    total: str  # the same, where it stands beside its parts
    leading: Sequence[Quantity]  # what the model's question is about
    others: Sequence[Quantity]  # the rest of its populations
    action: str  # "control" or, where all that can be done is to remove a share of each load, "treatment"
    controls: Sequence[SourceControl]  # at each source

    @classmethod
    def of(cls, result: Result) -> "Terms":
        summed, states = result.biomass_states, result.model["states"]
        quantity = quantity_of(result, summed[0]) if has_biomass(result) else " + ".join(summed)
        total = f"total {quantity}" if has_biomass(result) else quantity
        each = {state: Quantity(state.replace("_", " "), [state], state_unit(result, state), state) for state in states}
        if result.model["notes"]["is_about_the_total"] or (len(summed) > 1 and not has_biomass(result)):
            leading = [Quantity(total, summed, state_unit(result, summed[0]), None)]
        else:
            protected = [state for state in states if state in (*result.floors, *result.with_thresholds)]
            leading = [each.pop(state) for state in result.model["notes"]["at_stake"] or protected or states[:1]]
        controls = _source_controls(result)
        is_treatment = bool(controls) and controls[0].is_share_removed and not result.model["controls"]
        return cls(quantity, total, leading, list(each.values()), "treatment" if is_treatment else "control", controls)

    @property
    def quantities(self) -> list[Quantity]:
        return [*self.leading, *self.others]

    @property
    def leads_with_total(self) -> bool:
        return self.leading[0].state is None


def _source_controls(result: Result) -> list[SourceControl]:
    names = result.model["source"]["controls"] if result.fed else []
    solved = [sea for sea in result.seas if sea["balances"] and sea["sources"]]
    is_share = len(names) == 1 and bool(solved) and all(_removes_its_share(sea, names[0]) for sea in solved)
    return [SourceControl(name, _source_meaning(result, name), result.unit(f"{name}_min"), is_share) for name in names]


def quantity_of(result: Result, state: str) -> str:
    """Only what is weighed is biomass."""
    return "biomass" if _MASS.match(result.unit(state)) else "population"


def floor_term(result: Result, state: str) -> str:
    """What the floor of a state is called."""
    return "minimum level" if state in result.fed else "minimum population"


def has_biomass(result: Result) -> bool:
    """Whether the model has any state other than those that sources feed."""
    return result.biomass_states[0] not in result.fed


def state_unit(result: Result, state: str) -> str:
    """A model's label for a unit, such as mg C m-3, is meant for its populations and not for its pollutants."""
    return result.unit(state) if state in result.fed else result.unit_label(state)


def has_calibrated_baseline(result: Result) -> bool:
    """Whether the seasonal baseline is among the variables that the run takes from a calibration."""
    return "calibration" in result.run and BASELINE in result.run["calibration"]["estimands"]


def control_meaning(result: Result, control: str) -> str:
    """Of a control in the cells, whether its schedule or only its mean was stored."""
    stored = result.data[control_name(control, result.data.data_vars)]
    return stored.attrs["long_name"].removesuffix(", mean over the steps")


def control_sentences(result: Result) -> list[str]:
    """What each control in the cells means, if its model says."""
    meanings = {name: control_meaning(result, name) for name in result.model["controls"]}
    return [f"The control {name} is the {meaning}." for name, meaning in meanings.items() if meaning != name]


def sweep_regimes(result: Result, data: xr.Dataset) -> tuple[Regimes, xr.DataArray] | None:
    """The model's regimes, if it has any, and which of them holds at each point of `data`, a part of a sweep."""
    model = result.built_in
    if model is None or model.traits.regimes is None or "forcing" in result.scenario:
        return None
    points = data[STATUS]
    swept = {dim: data[dim].broadcast_like(points).transpose(*points.dims).values for dim in result.dims}
    positions = model.traits.regimes.classify(resolve(model, result.scenario["set"] | swept))
    return model.traits.regimes, points.copy(data=np.broadcast_to(positions, points.shape))


def _source_meaning(result: Result, control: str) -> str:
    """A result in which no source enters the sea has no variable for it."""
    return result.whole[control].attrs["long_name"] if control in result.whole else control


def _removes_its_share(sea: SeaDescription, control: str) -> bool:
    """A result does not hold the equation of the discharge, so this is read from the tonnes that were removed."""
    released = sum(balance["released"] for balance in sea["balances"] if balance["run"] == UNCONTROLLED)
    years = released / (sum(row["load"] for row in sea["sources"]) or math.inf)
    return all(
        math.isclose(row["tonnes_removed"], share * row["load"] * years, abs_tol=1e-6 * row["load"] * years)
        for row in sea["sources"]
        if (share := row[mean_name(control)]) is not None
    )
