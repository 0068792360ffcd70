"""A model of your own: a fish stock, harvested for profit.

planktide run --model examples/fishery.py:FISHERY --sweep price=0.5:4:36
"""

import numpy as np

from planktide import Control, Model, Parameter, State


def step(state, control, p):
    survivors = state.fish * (1 - control.harvest)
    return survivors * np.exp(p.r * (1 - survivors / p.K))  # Ricker's growth


FISHERY = Model(
    "fishery",
    states={"fish": State(40, "t", "fish stock")},
    controls={"harvest": Control(0, 0.8, "1", "share of the stock caught", limits=(0, 1))},
    parameters={
        "r": Parameter(0.6, "year-1", "growth rate", at_least=0),
        "K": Parameter(100, "t", "carrying capacity", above=0),
        "price": Parameter(2, "t-1", "value of the catch"),
        "W": Parameter(60, "1", "cost weight of harvesting", at_least=0),
    },
    step=step,
    benefit=lambda state, control, p: p.price * control.harvest * state.fish,
    cost=lambda control, p: p.W * control.harvest**2,
    terminal=lambda state, p: p.price * state.fish,
    steps=20,
    time_unit="year",
)
