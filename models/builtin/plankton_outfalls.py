"""Anchored plankton under a pollutant that enters at rivers and outfalls, where it can be treated.

docs/methods/models.md has the whole model.
"""

from dataclasses import replace

import numpy as np

from planktide.models.builtin import plankton, plankton_anchored
from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.declaration.parts import Control, Parameter, Source, State
from planktide.models.declaration.tracing import Names, Term

TRAITS = replace(
    plankton.TRAITS,
    why_no_nutrient="treats its load as a toxic pollutant, which kills plankton",
    notes=replace(
        plankton.TRAITS.notes,
        controls="Treatment is the share of the load that is removed.",
        assumptions=(
            "The pollutant is a toxic one, which kills plankton. Nutrients feed it instead: for those, use "
            "plankton-nutrients.",
            "Phytoplankton can end lower with treatment, because more of its grazers survive.",
        ),
    ),
)
PARAMETERS = {
    **{name: rule for name, rule in plankton_anchored.PARAMETERS.items() if name not in ("W1", "W2")},
    "decay": Parameter(1, "month-1", "rate at which the pollutant breaks down", above=0),
    "half_harm": Parameter(10, "mg m-3", "pollutant that does half of the greatest harm", above=0),
    "mixed_depth": Parameter(20, "m", "depth over which a load is mixed", above=0),
    "substeps": Parameter(8, "1", "parts of a month, between which the water moves", at_least=1, at_most=1024),
}
OUTFALLS = Source(
    loads={"pollutant": "load"},
    controls={"treatment": Control(0, 1, "1", "share of a source's load that is removed", limits=(0, 1))},
    parameters={
        "treatment_price": Parameter(1000, "km2 t-1", "marginal cost of the last tonne that can be removed", at_least=0)
    },
    discharge=lambda control, p: (1 - control.treatment) * p.load,
    cost=lambda control, p: p.treatment_price * p.load / 12 * control.treatment**2 / 2,
    depth=lambda p: p.mixed_depth,
    settled=True,
    untreated={"pollutant": "untreated"},
    substeps=lambda p: p.substeps,
)


def harm(pollutant: Term, p: Names) -> Term:
    return pollutant / (pollutant + p.half_harm)


def step(state: Names, control: Names, p: Names) -> tuple[Term, ...]:
    """One part of a month. The baseline already bears the untreated harm, so only the relief from it counts."""
    months = 1 / p.substeps
    halfway = np.exp(-p.decay * months / 2)  # harm is that of the middle of the part
    relief = harm(halfway * state.untreated, p) - harm(halfway * state.pollutant, p)
    x, y = plankton_anchored.step((state.phytoplankton, state.zooplankton), (relief, relief), p, months)
    return x, y, halfway**2 * state.pollutant, halfway**2 * state.untreated


def value(state: Names, p: Names) -> Term:
    return plankton.value((state.phytoplankton, state.zooplankton), p)


def plankton_outfalls() -> Model:
    def settled(meaning: str) -> State:
        return State(lambda p: 0, "mg m-3", meaning, drifts=True, background=0)  # the solver finds the start

    return BuiltInModel(
        "plankton-outfalls",
        states={
            **plankton_anchored.STATES,
            "pollutant": settled("pollutant"),
            "untreated": settled("pollutant with no treatment"),
        },
        parameters=PARAMETERS,
        sources=OUTFALLS,
        step=step,
        benefit=lambda state, control, p: value(state, p),
        terminal=value,
        steps=12,
        time_unit="month",
        description="Plankton under a drifting pollutant, which is treated at its sources",
    ).having(TRAITS)


MODELS = {"plankton-outfalls": plankton_outfalls}
