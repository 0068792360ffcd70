"""A model of your own that drifts: a fishery whose stock disperses, so that a cell can be a nursery for others.

planktide run --model examples/dispersal.py --currents currents.nc --region morocco --set habitat=chl.nc:chlor_a

The rates are illustrative. Without --currents or --diffusivity, each cell is a fishery of its own.
"""

import numpy as np

from planktide import Control, Model, Parameter, State


def step(state, control, p):
    survivors = state.fish * (1 - control.harvest)
    return survivors * np.exp(p.r * (1 - survivors / p.K))  # after this, the water moves the fish for a month


DISPERSAL = Model(
    "dispersal",
    states={"fish": State(lambda p: p.K / 2, "t km-2", "fish stock", drifts=True)},
    controls={"harvest": Control(0, 0.5, "1", "share of the stock caught", limits=(0, 1))},
    parameters={
        "habitat": Parameter(1, "mg m-3", "chlorophyll-a, as a measure of food", above=0),
        "K": Parameter(lambda p: 10 * np.sqrt(p.habitat), "t km-2", "carrying capacity", above=0),
        "r": Parameter(0.1, "month-1", "growth rate", at_least=0),
        "W": Parameter(15, "1", "cost weight of harvesting", at_least=0),
    },
    step=step,
    benefit=lambda state, control, p: control.harvest * state.fish,
    cost=lambda control, p: p.W * control.harvest**2,
    terminal=lambda state, p: 0.5 * state.fish,
    time_unit="month",
    description="A fishery whose stock disperses",
)
