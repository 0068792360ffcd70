"""A model of your own with sources: copper and zinc, which drift, settle out and harm phytoplankton.

planktide run chl.nc --model examples/two_pollutants.py --currents currents.nc --sources outfalls.csv

The table has the columns name, lon, lat, copper_load and zinc_load, in tonnes a year. A column copper_price or
zinc_price gives each source its own. The rates are illustrative.
"""

import numpy as np

from planktide import Control, Model, Parameter, Source, State


def step(state, control, p):
    stress = state.copper / p.copper_tolerance + state.zinc / p.zinc_tolerance
    regrown = state.algae + p.recovery * (p.chlorophyll - state.algae)
    return regrown / (1 + stress), state.copper * np.exp(-p.copper_decay), state.zinc * np.exp(-p.zinc_decay)


def cost(control, p):
    copper, zinc = p.copper_load * control.filtering**2, p.zinc_load * control.settling**2
    return (p.copper_price * copper + p.zinc_price * zinc) / 12 / 2


TWO_POLLUTANTS = Model(
    "two-pollutants",
    states={
        "algae": State(lambda p: p.chlorophyll, "mg m-3", "phytoplankton, as chlorophyll-a"),
        "copper": State(0, "mg m-3", "dissolved copper", drifts=True, background=0),
        "zinc": State(0, "mg m-3", "dissolved zinc", drifts=True, background=0),
    },
    parameters={
        "chlorophyll": Parameter(1, "mg m-3", "chlorophyll-a of clean water", above=0),
        "recovery": Parameter(0.5, "1", "share of the lost algae that regrows in a month", at_least=0, at_most=1),
        "copper_tolerance": Parameter(5, "mg m-3", "copper that halves the algae in a month", above=0),
        "zinc_tolerance": Parameter(15, "mg m-3", "zinc that halves the algae in a month", above=0),
        "copper_decay": Parameter(0.5, "month-1", "rate at which copper settles out", at_least=0),
        "zinc_decay": Parameter(0.3, "month-1", "rate at which zinc settles out", at_least=0),
    },
    sources=Source(
        loads={"copper": "copper_load", "zinc": "zinc_load"},
        controls={
            "filtering": Control(0, 1, "1", "share of the copper that is removed", limits=(0, 1)),
            "settling": Control(0, 1, "1", "share of the zinc that a pond holds back", limits=(0, 1), steady=True),
        },
        parameters={
            "copper_price": Parameter(100, "km2 t-1", "marginal cost of the last tonne of copper", at_least=0),
            "zinc_price": Parameter(50, "km2 t-1", "marginal cost of the last tonne of zinc", at_least=0),
        },
        discharge=lambda control, p: ((1 - control.filtering) * p.copper_load, (1 - control.settling) * p.zinc_load),
        cost=cost,
        depth=20,
    ),
    step=step,
    benefit=lambda state, control, p: state.algae,
    terminal=lambda state, p: state.algae,
    steps=12,
    time_unit="month",
    description="Phytoplankton under copper and zinc, which are treated at their sources",
)
