"""The words for a result's total and for the controls at its sources, which must be true of any model."""

import math
from dataclasses import dataclass

from planktide.outputs import notation
from planktide.result.reader import Result
from planktide.result.sea import SeaDescription
from planktide.result.variables import UNCONTROLLED, mean_name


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
    """The defaults suit any model that has no sources."""

    quantity: str = "biomass"  # what the sum of `Result.biomass_states` is
    total: str = "total biomass"  # the same, where it stands beside its parts
    action: str = "control"  # or "treatment", where all that can be done is to remove a share of each load
    controls: tuple[SourceControl, ...] = ()  # at each source

    @classmethod
    def of(cls, result: Result) -> "Terms":
        if not result.fed:
            return cls()
        names = result.model["source"]["controls"]
        solved = [sea for sea in result.seas if sea["balances"] and sea["sources"]]
        is_share = len(names) == 1 and bool(solved) and all(_removes_its_share(sea, names[0]) for sea in solved)
        pollutants = None if has_biomass(result) else " + ".join(result.biomass_states)
        return cls(
            pollutants or cls.quantity,
            pollutants or cls.total,
            "treatment" if is_share and not result.model["controls"] else "control",
            tuple(SourceControl(name, _meaning(result, name), result.unit(f"{name}_min"), is_share) for name in names),
        )


def has_biomass(result: Result) -> bool:
    """Whether the model has any state other than those that sources feed."""
    return result.biomass_states[0] not in result.fed


def state_unit(result: Result, state: str) -> str:
    """A model's label for a unit, such as mg C m-3, is meant for its populations and not for its pollutants."""
    return result.unit(state) if state in result.fed else result.unit_label(state)


def _meaning(result: Result, control: str) -> str:
    """Format 1 stored no variable for a source's control."""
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
