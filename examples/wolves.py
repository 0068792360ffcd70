"""Wolves with Ricker's growth, which are released from captivity and removed after conflicts. Its costs are invented.

docs/guides/releases.md fits it to the Mexican wolves' counts, and plans whole releases.
"""

import numpy as np

from planktide import Control, Model, Parameter, State


def step(state, control, p):
    """A year's growth, and then the released wolves that survive it, less those that are taken from the wild."""
    grown = state.wolves * np.exp(p.growth * (1 - state.wolves / p.capacity))
    return grown + p.survival * control.released - p.removed


wolves = Model(
    "wolves",
    description="Releasing wolves into a wild population",
    states={"wolves": State(10, "1", "wild wolves at the end of the year")},
    controls={"released": Control(0, 30, "1", "wolves released in the year", limits=(0, 1000), integer=True)},
    parameters={
        "growth": Parameter(0.2, "year-1", "growth rate when rare", at_least=0),
        "capacity": Parameter(300, "1", "carrying capacity", above=0),
        "survival": Parameter(0.5, "1", "share of released wolves that join the wild ones", at_least=0, at_most=1),
        "removed": Parameter(0, "1", "wolves taken from the wild in the year", at_least=0),
        "price": Parameter(1, "1", "cost of the first release of a year", at_least=0),
        "crowding": Parameter(0.05, "1", "rise of that cost with each further release", at_least=0),
    },
    step=step,
    cost=lambda control, p: p.price * control.released + p.crowding / 2 * control.released**2,
    steps=10,
    time_unit="year",
)
