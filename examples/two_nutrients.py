"""A model of your own with targets: nitrogen and phosphorus, of which the scarcer limits growth.

planktide run chl.nc --model examples/two_nutrients.py --currents currents.nc --sources plants.csv --target 90%

The table has the columns name, lon, lat, nitrogen_load and phosphorus_load, in tonnes a year. A column nitrogen_price
or phosphorus_price gives each source its own. The rates and prices are illustrative.

With those loads by name and date, this fits its river_share to a series of images, by the equations below:

planktide calibrate series.nc --model examples/two_nutrients.py --sources plants.csv --loads loads.csv -o fitted
"""

import numpy as np

from planktide import Control, Model, Parameter, Source, State


def supply(nitrogen, phosphorus, p):
    """The growth that the scarcer nutrient allows, as phosphorus."""
    return np.minimum(nitrogen / p.nitrogen_need, phosphorus)


def step(state, control, p):
    usual = supply(p.usual_nitrogen, p.usual_phosphorus, p)
    capacity = 1 + p.river_share * (supply(state.nitrogen, state.phosphorus, p) - usual) / (usual + 1e-12)
    return capacity + (state.algae - capacity) * np.exp(-p.recovery)


def discharge(control, p):
    return (1 - control.denitrifying) * p.nitrogen_load, (1 - control.precipitating) * p.phosphorus_load


def cost(control, p):
    nitrogen, phosphorus = p.nitrogen_load * control.denitrifying**2, p.phosphorus_load * control.precipitating**2
    return (p.nitrogen_price * nitrogen + p.phosphorus_price * phosphorus) / 2 / 12


TWO_NUTRIENTS = Model(
    "two-nutrients",
    states={
        "algae": State(1, "1", "phytoplankton, as a share of its usual level"),
        "nitrogen": State(0, "mg m-3", "the sources' nitrogen", drifts=True),
        "phosphorus": State(0, "mg m-3", "the sources' phosphorus", drifts=True),
    },
    parameters={
        "chlorophyll": Parameter(1, "mg m-3", "observed chlorophyll-a", above=0),
        "baseline": Parameter(lambda p: p.chlorophyll, "mg m-3", "usual chlorophyll-a for the time of year", above=0),
        "recovery": Parameter(1, "month-1", "rate at which algae follow their capacity", above=0),
        "river_share": Parameter(0.35, "1", "share of the algae that the sources support", at_least=0, at_most=1),
        "nitrogen_need": Parameter(7.2, "1", "nitrogen for each unit of phosphorus: Redfield's ratio by mass", above=0),
        "usual_nitrogen": Parameter(0, "mg m-3", "the sources' nitrogen under their usual loads"),
        "usual_phosphorus": Parameter(0, "mg m-3", "the sources' phosphorus under their usual loads"),
        "decay": Parameter(1, "month-1", "rate at which both nutrients are lost", above=0),
    },
    sources=Source(
        loads={"nitrogen": "nitrogen_load", "phosphorus": "phosphorus_load"},
        controls={
            "denitrifying": Control(0, 0.8, "1", "share of the nitrogen removed", limits=(0, 1), steady=True),
            "precipitating": Control(0, 0.9, "1", "share of the phosphorus removed", limits=(0, 1), steady=True),
        },
        parameters={
            "nitrogen_price": Parameter(20_000, "t-1", "cost of the last tonne of nitrogen", at_least=0),
            "phosphorus_price": Parameter(60_000, "t-1", "cost of the last tonne of phosphorus", at_least=0),
        },
        discharge=discharge,
        cost=cost,
        depth=20,
        decay={"nitrogen": lambda p: p.decay, "phosphorus": lambda p: p.decay},
        usual={"nitrogen": "usual_nitrogen", "phosphorus": "usual_phosphorus"},
    ),
    step=step,
    level=lambda state, p: p.baseline * state.algae,
    time_unit="month",
    description="Chlorophyll fed by nitrogen and phosphorus, of which the scarcer limits it",
)
