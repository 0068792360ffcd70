"""A rare bird with logistic growth, of which young can be released each year. Its numbers are invented.

bird_counts.csv has synthetic counts of it, and sites.csv the survival at some synthetic sites.
"""

from planktide import Control, Model, Parameter, State


def step(state, control, p):
    """Beverton and Holt's growth, and then the released birds that survive their first year."""
    grown = p.growth * state.birds / (1 + (p.growth - 1) * state.birds / p.capacity)
    return grown + p.survival * control.released


birds = Model(
    "birds",
    description="Releasing young birds into a wild population",
    states={"birds": State(50, "1", "wild birds")},
    controls={"released": Control(0, 60, "1", "young birds released in the year", limits=(0, 10_000))},
    parameters={
        "growth": Parameter(1.5, "1", "yearly multiplication when rare", at_least=1),
        "capacity": Parameter(1000, "1", "carrying capacity", above=0),
        "survival": Parameter(0.8, "1", "share of released birds that join the wild ones", at_least=0, at_most=1),
        "price": Parameter(1.5, "1", "cost of the first release of a year, in the value of a wild bird", at_least=0),
        "crowding": Parameter(0.02, "1", "rise of that cost with each further release", at_least=0),
    },
    step=step,
    cost=lambda control, p: p.price * control.released + p.crowding / 2 * control.released**2,
    terminal=lambda state, p: state.birds,
    steps=8,
    time_unit="year",
)
