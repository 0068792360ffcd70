"""What is special about a model besides its equations.

The rest of planktide names no model. It asks a model's `Traits` which input a raster file supplies, how the
report should speak of it, and whether it has long-run regimes or events that can be put in another order.
This module imports no scientific library, because the command's help uses it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy.typing import NDArray


@dataclass(frozen=True)
class Observed:
    """The input that a run's raster files supply. A cell has data only where it is above zero.

    A model that does not declare this input is still solved wherever the files have some.
    """

    name: str
    long_name: str
    unit: str
    standard_name: str


CHLOROPHYLL = Observed("chlorophyll", "chlorophyll-a", "mg m-3", "mass_concentration_of_chlorophyll_a_in_sea_water")

# Carbon = carbon_to_chlorophyll * chlorophyll ** carbon_exponent. The second is Sathyendranath et al. (2009).
CARBON_CONVERSIONS = {
    "ratio": {"carbon_to_chlorophyll": 50.0, "carbon_exponent": 1.0},
    "sathyendranath": {"carbon_to_chlorophyll": 64.6, "carbon_exponent": 0.63},
}


@dataclass(frozen=True)
class Notes:
    """How figures and the report speak of a model. They are stored in its results."""

    total: str = "the total population"  # what the sum of the states is called
    unit_labels: Mapping[str, str] = field(default_factory=dict)  # for CF units that do not tell a reader enough
    controls: str = ""  # a sentence for the caption of the control schedule
    assumptions: tuple[str, ...] = ()
    is_about_the_total: bool = False  # headlines then lead with the sum of the states
    at_stake: tuple[str, ...] = ()  # or else with these; by default, those that have a floor or a threshold


@dataclass(frozen=True)
class Regimes:
    """A classification of a model's long-run outcomes by its inputs."""

    title: str
    meanings: Mapping[str, str]  # each regime's name and what happens in it
    classify: Callable[[Mapping[str, NDArray | float]], NDArray]  # from all inputs, to positions in `meanings`
    condition_meanings: Mapping[str, str]  # the conditions that the model's paper states
    check_conditions: Callable[[Mapping[str, NDArray | float]], dict[str, str]]


@dataclass(frozen=True)
class Events:
    """The events that make up a step, in a model that allows them in any order."""

    names: tuple[str, ...]
    published: Mapping[tuple[str, ...], str]  # the orders that its paper studies, with the paper's labels


@dataclass(frozen=True)
class Traits:
    """A model's traits. The defaults suit a user's own model."""

    observed: Observed = CHLOROPHYLL
    notes: Notes = field(default_factory=Notes)
    regimes: Regimes | None = None
    events: Events | None = None
    why_it_cannot_drift: str = ""  # and what to use instead
    why_no_nutrient: str = ""  # what the model makes of a load, if that is wrong for a nutrient
    # What --vary takes if it is given no range: for each input, the ends as multiples of the run's own value
    usual_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
