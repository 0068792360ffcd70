"""The plankton paper's equation 1, written relative to the observed seasonal cycle.

That cycle already includes today's pollution and fishing, so without control the sea returns to it.
docs/methods/models.md derives the step.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from planktide.models.builtin import plankton
from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.declaration.parts import Parameter, State
from planktide.models.declaration.tracing import Names, Term

_SHARED = (
    "chlorophyll",
    "carbon_to_chlorophyll",
    "carbon_exponent",
    "delta1",
    "delta2",
    "Gamma1",
    "Gamma2",
    "W1",
    "W2",
)
PARAMETERS = {
    "baseline": Parameter(lambda p: p.chlorophyll, "mg m-3", "usual chlorophyll-a for the time of year", above=0),
    "recovery": Parameter(1, "month-1", "rate at which phytoplankton returns to its baseline", above=0),
    "zooplankton_recovery": Parameter(0.25, "month-1", "rate at which zooplankton returns to its baseline", above=0),
    "grazing": Parameter(0.105, "month-1", "loss of phytoplankton to the usual zooplankton", at_least=0),
    "feeding": Parameter(0.105, "month-1", "growth of zooplankton on the usual phytoplankton", at_least=0),
    "zooplankton_ratio": Parameter(2.8, "1", "usual zooplankton per unit of phytoplankton", above=0),
    **{name: plankton.PARAMETERS[name] for name in _SHARED},
}


def usual_phytoplankton(p: Names) -> Term:
    return p.carbon_to_chlorophyll * p.baseline**p.carbon_exponent


def usual_zooplankton(p: Names) -> Term:
    return p.zooplankton_ratio * usual_phytoplankton(p)


STATES = {
    "phytoplankton": replace(plankton.STATES["phytoplankton"], relative_to=usual_phytoplankton, drifts=True),
    "zooplankton": State(usual_zooplankton, "mg m-3", "zooplankton carbon", relative_to=usual_zooplankton, drifts=True),
}


def step(
    state: Iterable[Term], control: Iterable[Term], p: Names, months: Term | int = 1, capacity: Term | int = 1
) -> tuple[Term, Term]:
    """One step, in ratios to the baseline. It stays positive however large the anomaly.

    `control` has u and v, or nothing. `capacity` is the phytoplankton that the water supports, as such a ratio.
    """
    x, y = state
    spared_x, spared_y = [effort * p[rate] for effort, rate in zip(control, ("delta1", "delta2"), strict=False)] or (
        0,
        0,
    )
    r, s, a, b = p.recovery, p.zooplankton_recovery, p.grazing, p.feeding
    big_p, big_q = (np.exp(r * months) - 1) / r, (np.exp(s * months) - 1) / s
    x_next = x * (1 + big_p * (r + a + spared_x)) / (1 + big_p * (r * x / capacity + a * y))
    y_next = y * (1 + big_q * (s + b * x_next + spared_y)) / (1 + big_q * (s * y + b))
    return x_next, y_next


def plankton_anchored() -> Model:
    return BuiltInModel(
        "plankton-anchored",
        states=STATES,
        controls=plankton.CONTROLS,
        parameters=PARAMETERS,
        step=step,
        benefit=lambda state, control, p: plankton.value(state, p),
        cost=plankton.cost,
        terminal=plankton.value,
        steps=12,
        time_unit="month",
        description="Plankton under pollution, relative to the observed seasonal cycle",
    ).having(plankton.TRAITS)


MODELS = {"plankton-anchored": plankton_anchored}
