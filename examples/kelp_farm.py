"""A model of your own, whose growth follows the temperature of the sea.

planktide run --model examples/kelp_farm.py --forcing temperature=sst.mon.ltm.1981-2010.nc:sst --region morocco

That file is the COBE monthly climatology of the Japan Meteorological Agency, from NOAA PSL. Any dated series or
climatology of temperature will do. The rates are illustrative.
"""

import numpy as np

from planktide import Control, Model, Parameter, State


def step(state, control, p):
    left = state.kelp * (1 - control.harvest)
    growth = p.best_growth * np.exp(-(((p.temperature - p.best_temperature) / p.tolerance) ** 2))
    return left * np.exp(growth * (1 - left / p.capacity) - p.erosion)


KELP_FARM = Model(
    "kelp-farm",
    states={"kelp": State(10, "t km-2", "standing kelp")},
    controls={"harvest": Control(0, 0.6, "1", "share of the kelp that is cut", limits=(0, 1))},
    parameters={
        "temperature": Parameter(17, "degC", "temperature of the sea surface", at_least=-3, at_most=45),
        "best_temperature": Parameter(16, "degC", "temperature of the fastest growth"),
        "tolerance": Parameter(4, "K", "distance from that at which growth falls to 37%", above=0),
        "best_growth": Parameter(0.9, "month-1", "fastest growth rate", at_least=0),
        "erosion": Parameter(0.05, "month-1", "loss to waves and grazers", at_least=0),
        "capacity": Parameter(100, "t km-2", "carrying capacity", above=0),
        "W": Parameter(30, "1", "cost weight of cutting", at_least=0),
    },
    step=step,
    benefit=lambda state, control, p: control.harvest * state.kelp,
    cost=lambda control, p: p.W * control.harvest**2,
    terminal=lambda state, p: 0.5 * state.kelp,
    steps=12,
    time_unit="month",
    description="A kelp farm whose growth follows the temperature",
)
