"""Anchored plankton that is fed by the nitrogen of rivers and outfalls, in a year that repeats.

The observed baseline already includes the usual loads, so only a departure from those changes what the water supports.
docs/methods/models.md has the whole model.
"""

import numpy as np

from planktide.models.builtin import plankton_anchored
from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.declaration.parts import Control, Parameter, Source, State
from planktide.models.declaration.tracing import Names, Term
from planktide.models.declaration.traits import Notes, Traits

_TRACE = 1e-12  # mg m-3; where the usual nitrogen is below this, the sources support nothing
_MOST_SHARE = 0.95
_MOST_OVER_YIELD = 10  # a fitted share is at most so many times what the usual nitrogen could make

TRAITS = Traits(
    notes=Notes(
        total="plankton, as a share of its baseline",
        is_about_the_total=True,
        controls="Treatment is the share of the load that is removed.",
        assumptions=(
            "Nitrogen limits phytoplankton, and the share of the chlorophyll that the sources support falls in "
            "proportion to their nitrogen. No other nutrient, and no release from the sediment, takes its place.",
            "A plant is built once, so a source removes the same share of its load in every month.",
        ),
    ),
    usual_ranges={"decay": (0.5, 2), "price_factor": (0.5, 1.5)},
)


def assumed_share(p: Names) -> Term:
    """It rises with the chlorophyll that the usual nitrogen could make, up to `largest_share`."""
    supported = p.chlorophyll_yield * p.usual_nitrogen / p.baseline
    return p.largest_share * supported / (p.largest_share + supported)


_ANCHORED = ("chlorophyll", "baseline", "recovery", "zooplankton_recovery", "grazing", "feeding")
PARAMETERS = {
    **{name: plankton_anchored.PARAMETERS[name] for name in _ANCHORED},
    "spread": Parameter(0, "1", "standard deviation of ln chlorophyll around its baseline", at_least=0),
    "mean_ratio": Parameter(
        lambda p: np.exp(p.spread**2 / 2), "1", "arithmetic mean of chlorophyll over its baseline", above=0
    ),
    "decay": Parameter(1, "month-1", "rate at which the sources' nitrogen is lost from the water", at_least=0.02),
    "mixed_depth": Parameter(20, "m", "depth over which a load is mixed", above=0),
    "usual_nitrogen": Parameter(0, "mg m-3", "the sources' nitrogen under their usual loads", at_least=0),
    "chlorophyll_yield": Parameter(0.1, "1", "chlorophyll-a that a mass of nitrogen can make", at_least=0),
    "largest_share": Parameter(0.7, "1", "limit of the assumed river share", above=0, at_most=_MOST_SHARE),
    "river_share": Parameter(
        assumed_share, "1", "share of the chlorophyll that the sources support", at_least=0, at_most=_MOST_SHARE
    ),
    "river_share_error": Parameter(lambda p: p.river_share / 3, "1", "standard error of the river share", at_least=0),
    "share_deviation": Parameter(0, "1", "standard errors by which the true share lies above river_share"),
    "price_factor": Parameter(1, "1", "multiplies the prices of all sources", above=0),
}


def cost(control: Names, p: Names) -> Term:
    """Of a month. The price of a tonne rises in a straight line, from the first to the last."""
    w = control.treatment
    return p.price_factor * p.load / 12 * (p.first_price * w + (p.price - p.first_price) * w**2 / 2)


RIVERS = Source(
    loads={"nitrogen": "load"},
    controls={"treatment": Control(0, 1, "1", "share of a source's load that is removed", limits=(0, 1), steady=True)},
    parameters={
        "first_price": Parameter(3000, "t-1", "cost of removing a source's first tonne", at_least=0),
        "price": Parameter(20000, "t-1", "cost of removing its last tonne", at_least=0, not_below="first_price"),
    },
    discharge=lambda control, p: (1 - control.treatment) * p.load,
    cost=cost,
    depth=lambda p: p.mixed_depth,
    decay={"nitrogen": lambda p: p.decay},
    usual={"nitrogen": "usual_nitrogen"},
    capacity=lambda ratio, p: 1 + p.river_share * (ratio.nitrogen - 1),
    share_limit=lambda p: _MOST_OVER_YIELD * p.chlorophyll_yield * p.usual_nitrogen / p.baseline,
)


def step(state: Names, control: Names, p: Names) -> tuple[Term, Term]:
    share = np.minimum(np.maximum(p.river_share + p.share_deviation * p.river_share_error, 0), _MOST_SHARE)  # type: ignore[call-overload]
    capacity = 1 + share * (state.nitrogen - p.usual_nitrogen) / (p.usual_nitrogen + _TRACE)
    return plankton_anchored.step((state.phytoplankton, state.zooplankton), (), p, capacity=capacity)


def plankton_nutrients() -> Model:
    return BuiltInModel(
        "plankton-nutrients",
        states={
            "phytoplankton": State(1, "1", "phytoplankton, as a share of its baseline"),
            "zooplankton": State(1, "1", "zooplankton, as a share of its baseline"),
            "nitrogen": State(0, "mg m-3", "the sources' nitrogen, mean over the month before", drifts=True),
        },
        parameters=PARAMETERS,
        sources=RIVERS,
        step=step,
        level=lambda state, p: p.baseline * p.mean_ratio * state.phytoplankton,
        time_unit="month",
        description="Chlorophyll fed by nitrogen, which is cut at its sources to meet targets",
    ).having(TRAITS)


MODELS = {"plankton-nutrients": plankton_nutrients}
