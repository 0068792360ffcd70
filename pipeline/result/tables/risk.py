"""The variables of a single cell's random paths: their percentiles, and the chance that each floor holds."""

from typing import TypedDict

import numpy as np
import xarray as xr

from planktide.models.declaration.model import Model
from planktide.result.tables.columns import (
    RISK_RUN,
    RISK_STATE,
    RISK_STEP,
    Arrays,
    Column,
    Table,
    names_taken_by,
    or_none,
    table_dataset,
)

RISK = "risk"
PERCENTILES = {"p10": 10, "median": 50, "p90": 90}
ABOVE_FLOOR = "chance_above_floor"
SERIES = (*PERCENTILES, ABOVE_FLOOR)

_BY_STEP = (RISK_RUN, RISK_STATE, RISK_STEP)
COLUMNS = {
    "risk_run_name": Column((RISK_RUN,), "controlled, uncontrolled or planned", None, is_label=True),
    "risk_state_name": Column((RISK_STATE,), "name of the state", None, is_label=True),
    "risk_time": Column((RISK_STEP,), "time on the axis of the counts, or else since the start", is_label=True),
    **{f"risk_{key}": Column(_BY_STEP, f"{key} among the paths, in the state's unit") for key in PERCENTILES},
    f"risk_{ABOVE_FLOOR}": Column(_BY_STEP, "chance that the state is at or above its floor at every step so far"),
    "risk_floor": Column((RISK_STATE,), "the state's floor, in its unit; 0 if none is set"),
    "risk_chance": Column((RISK_RUN,), "chance that every floor which is set holds throughout"),
    "risk_cost": Column((RISK_RUN,), "cost over all steps"),
    "risk_reliability": Column((), "the chance that was planned for; NaN in a plan for the central path"),
    "risk_met": Column((), "1 unless the plan falls short of that chance"),
    "risk_process_noise": Column((), "median among the paths of the standard deviation of process noise"),
    "risk_paths": Column((), "number of random paths"),
}


class Risk(TypedDict):
    """What a summary has of them."""

    reliability: float | None
    met: bool
    floors: dict[str, float]  # those that are set
    chance: dict[str, float]  # by run; it is empty with no floors
    cost: dict[str, float]
    process_noise: float
    paths: int


def risk_dataset(model: Model, arrays: Arrays) -> xr.Dataset:
    return table_dataset(RISK, COLUMNS, arrays, names_taken_by(model))


def risk_of(table: Table) -> Risk:
    own = {key.removeprefix("risk_"): variable.values.tolist() for key, variable in table.items()}
    floors = {state: floor for state, floor in zip(own["state_name"], own["floor"], strict=True) if floor}
    return Risk(
        reliability=or_none(own["reliability"]),
        met=bool(own["met"]),
        floors=floors,
        chance=dict(zip(own["run_name"], own["chance"], strict=True)) if floors else {},
        cost=dict(zip(own["run_name"], own["cost"], strict=True)),
        process_noise=own["process_noise"],
        paths=own["paths"],
    )


def series_of(table: Table) -> xr.Dataset:
    """The `SERIES`, along run, state and time."""
    axes = {"run": "risk_run_name", "state": "risk_state_name", "time": "risk_time"}
    series = {key: (list(axes), table[f"risk_{key}"].values) for key in SERIES}
    return xr.Dataset(series, {axis: np.asarray(table[key].values) for axis, key in axes.items()})
