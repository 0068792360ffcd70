"""The CSV files beside a result."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from planktide.models.inputs import resolve
from planktide.models.regimes import REGIMES, regime
from planktide.models.registry import find_model
from planktide.models.solvers.problem import Status
from planktide.models.stocking import rescale
from planktide.results import Result
from planktide.schema import RUNS

MAX_SWEEP_ROWS = 1_000_000  # about what a spreadsheet opens


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    rows = [list(map(_cell, row)) for row in rows]
    # Excel needs the byte-order mark to read accents, and other readers are better off without it.
    plain = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        csv.writer(file).writerows([header, *rows])


def _cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r") else value
    return None if isinstance(value, float) and math.isnan(value) else value


def write_trajectories(path: Path, result: Result) -> None:
    data, steps = result.data, result.data["step"].values
    columns = {"step": steps, "time": np.round(result.elapsed(steps)[0], 12)}
    columns |= {
        name: data[name].values for state in result.model["states"] for run in RUNS for name in [f"{state}_{run}"]
    }
    columns |= {name: np.append(data[name].values, np.nan) for name in result.model["controls"] if name in data}
    write_csv(path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))


def write_sweep(path: Path, result: Result) -> None:
    """A row for each point, with the final states."""
    data = result.data.isel(step=-1, drop=True)
    means = {f"{name}_mean": data[name].mean("interval") for name in result.model["controls"] if name in data}
    frame = data.drop_dims("interval", errors="ignore").assign(means).to_dataframe(result.dims).reset_index()
    frame["status"] = [Status(code).name.lower() for code in frame["status"]]
    if (regimes := sweep_regimes(result, result.data)) is not None:
        frame["regime"] = np.array(list(REGIMES))[regimes.values.ravel()]
    write_csv(path, list(frame), frame.itertuples(index=False))


def sweep_regimes(result: Result, data: xr.Dataset) -> xr.DataArray | None:
    """Stocking's regime at each point of `data`, a part of a sweep; None for other models."""
    if result.scenario["model"] not in ("stocking", "stocking-dimensional"):
        return None
    status = data["status"]
    swept = {dim: data[dim].broadcast_like(status).transpose(*status.dims).values for dim in result.dims}
    scaled = rescale(
        result.scenario["model"], resolve(find_model(result.scenario["model"]), result.scenario["set"] | swept)
    )
    return None if scaled is None else status.copy(data=np.broadcast_to(regime(**scaled), status.shape))
