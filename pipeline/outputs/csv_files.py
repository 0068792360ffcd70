"""The CSV files beside a result, a calibration or a fit. Their columns, and the order of those, are released."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from planktide.models.solvers.problem import Status
from planktide.outputs.terms import sweep_regimes
from planktide.result import files, variables
from planktide.result.calibration import ResponseDescription
from planktide.result.decision import ZoneDecision, year_rows
from planktide.result.reader import Result, mean_control
from planktide.result.sources import (
    CONTRIBUTION,
    IS_EXACT,
    OF_EACH_LOAD,
    SourceRow,
    allocation_columns,
    of_load,
    without_background,
)
from planktide.result.statistics import DateComparison
from planktide.result.summary import Summary
from planktide.result.tables.columns import table_in
from planktide.result.tables.network import NetworkDescription, exchange_rows
from planktide.result.tables.risk import RISK, series_of
from planktide.result.variables import INTERVAL, RUNS, STEP, mean_name, of_run

_MOST_SWEEP_ROWS = 1_000_000  # about what a spreadsheet opens
_MOST_CONTRIBUTIONS = 50_000  # rows; beyond this, those that are next to nothing are left out
_NEXT_TO_NOTHING = 1e-6  # of a zone's level

_RESPONSE_COLUMNS = (
    *("zone", "river_share", "error_monthly", "error_yearly", "concentration_effect", "concentration_low"),
    *("concentration_high", "evidence", "river_share_error", "p_value"),
    *("forward_predicted", "forward_observed", "forward_error", "forward_p_value"),
)
_ESTIMATE_COLUMNS = ("parameter", "estimate", "standard_error", "low", "high", "verdict")
_COUNT_COLUMNS = ("count_time", "count_state", "counted", "fitted", "residual")
_RANGE_COLUMNS = ("value_p10", "value_p90", "rank_p10", "rank_p90", "share_first")
_OPTIONAL_COLUMNS = (variables.FIXED_COST, "plan_cost", *_RANGE_COLUMNS, variables.DIFFUSIVITY)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table that both programs and spreadsheets read safely."""
    cells = [[_csv_cell(value) for value in row] for row in rows]
    # Excel needs the byte-order mark to read accents, and other readers are better off without it.
    plain = all(cell.isascii() for row in (header, *cells) for cell in row if isinstance(cell, str))
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        csv.writer(file).writerows([header, *cells])


def _csv_cell(value: object) -> object:
    """NaN is left empty, and an apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return f"'{value}"
    return None if _is_nan(value) else value


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _write_records(path: Path, columns: Sequence[str], records: Iterable[Mapping[str, object]]) -> None:
    """A cell is left empty where a record lacks its column."""
    write_csv(path, columns, (map(record.get, columns) for record in records))


def write_run_tables(folder: Path, result: Result, summary: Summary) -> None:
    """Write those tables that a run has anything for."""
    if result.zones or result.decision:
        _write_records(folder / files.ZONE_TABLE, list(summary["zones"][0]), summary["zones"])
    if "dates" in summary:
        _write_dates(folder / files.DATE_TABLE, summary["dates"])
    if "network" in result.run:
        write_exchange(folder, result.run["network"])
    if decision := result.decision:
        if "measures" in decision:
            measures = decision["measures"]["measures"]
            _write_records(folder / files.MEASURE_TABLE, list(measures[0]), measures)
        if years := year_rows(decision):
            _write_records(folder / files.YEAR_TABLE, list(years[0]), years)
        if sources := without_background(result.seas[0]["sources"]):
            controls = result.model["source"]["controls"]
            columns = allocation_columns(sources, controls, result.fed, bool(result.grid), decision["is_yearly"])
            write_csv(folder / files.SOURCE_TABLE, list(columns), zip(*columns.values(), strict=True))
            header = ["name", "zone", decision["level"], "share", "method"]
            write_csv(folder / files.CONTRIBUTIONS, header, _contributions(sources, decision["zones"]))
        return
    if result.fed:
        _write_sources(folder / files.SOURCE_TABLE, result, _ranking_columns(result))
    if result.kind == "cell" and summary["cells"]["solved"]:
        _write_trajectories(folder / files.TRAJECTORIES, result)
    if risk := table_in(result.whole, RISK):
        rows = series_of(risk).to_dataframe(["time", "state", "run"]).reset_index()
        write_csv(folder / files.RISK_TABLE, list(rows), rows.astype(object).itertuples(index=False))
    if result.kind == "sweep" and summary["cells"]["total"] <= _MOST_SWEEP_ROWS:
        _write_sweep(folder / files.SWEEP_TABLE, result)


def write_exchange(folder: Path, network: NetworkDescription) -> None:
    rows = exchange_rows(network)
    _write_records(folder / files.EXCHANGE_TABLE, list(rows[0]), rows)


def write_response(folder: Path, response: ResponseDescription) -> None:
    """Write each zone's response to loads, and its cross-validation."""
    _write_records(folder / files.RESPONSE, _RESPONSE_COLUMNS, response["zones"])


def write_fit_tables(folder: Path, data: xr.Dataset) -> None:
    """Write a fit's estimates, and its counts with their residuals."""
    for file, names in {files.ESTIMATES: _ESTIMATE_COLUMNS, files.FITTED_COUNTS: _COUNT_COLUMNS}.items():
        rows = []
        for row in zip(*(data[name].values.tolist() for name in names), strict=True):
            rows.append(["nan" if _is_nan(value) else value for value in row])  # as released, and beside "inf"
        write_csv(folder / file, [name.removeprefix("count_") for name in names], rows)


def _write_dates(path: Path, comparisons: Sequence[DateComparison]) -> None:
    """A row for each pair of dates, zone and quantity."""
    header = ["zone", "first_date", "second_date", "cells", "area_km2", "quantity", "first", "second", "median_change"]
    rows = (
        [own["zone"], own["first"], own["second"], own["cells"], own["area_km2"], name, *values.values()]
        for own in comparisons
        for name, values in own["values"].items()
    )
    write_csv(path, header, rows)


def _write_trajectories(path: Path, result: Result) -> None:
    """A single cell's states and controls, with a row for each step."""
    times, _ = result.elapsed(result.steps)
    columns = {STEP: result.steps, "time": np.round(times, 12)}
    for state in result.model["states"]:
        for run in (*RUNS, variables.PLANNED) if result.has_plan else RUNS:
            columns[of_run(state, run)] = result.data[of_run(state, run)].values
    if INTERVAL in result.data.dims:
        for control in result.model["controls"]:
            schedule = result.data[variables.control_name(control, result.data.data_vars)].values
            columns[control] = np.append(schedule, np.nan)  # nothing is chosen at the last step
    write_csv(path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))


def _write_sweep(path: Path, result: Result) -> None:
    """A row for each point of a sweep, with its final states."""
    final = result.data.isel({STEP: -1}, drop=True)
    means = {mean_name(control): mean_control(final, control) for control in result.model["controls"]}
    frame = final.drop_dims(INTERVAL, errors="ignore").assign(means).to_dataframe(result.dims).reset_index()
    for name in {variables.STATUS, variables.UNCONTROLLED_STATUS, variables.PLANNED_STATUS} & set(frame):
        frame[name] = [Status(code).name.lower() for code in frame[name]]
    if classified := sweep_regimes(result, result.data):
        regimes, positions = classified
        frame["regime"] = np.array(list(regimes.meanings))[positions.values.ravel()]
    # Last, so that the released columns keep their places
    frame[variables.UNCONTROLLED_STATUS] = frame.pop(variables.UNCONTROLLED_STATUS)
    write_csv(path, list(frame), frame.itertuples(index=False))


def _write_sources(path: Path, result: Result, columns: Sequence[str]) -> None:
    """A row for each map and source, in the order of the user's table."""
    schedules = {control: _step_columns(result, [control]) for control in result.model["source"]["controls"]}
    records = []
    for position, sea in zip(result.maps(), result.seas, strict=False):
        date = result.label(position)
        for source in sea["sources"]:
            record = source | {"date": date}
            if result.zones and "zone" in columns:
                record["zone"] = "; ".join(result.zones.names[zone] for zone in source["zones"])
            for control, names in schedules.items():
                record.update(zip(names, source[control] or (), strict=False))
            records.append(record)
    _write_records(path, columns, records)


def _step_columns(result: Result, controls: Iterable[str]) -> list[str]:
    return [f"{control}_{step}" for control in controls for step in range(result.scenario["steps"])]


def _ranking_columns(result: Result) -> list[str]:
    """Those of sources.csv, in a run that ranks the sources."""
    controls = result.model["source"]["controls"]
    present = {key for sea in result.seas for source in sea["sources"] for key in source}
    columns = ["name", "lon", "lat", "load", "moved_km", *map(mean_name, controls)]
    columns += ["cost", variables.VALUE_PER_TONNE, "rank", "gain", "tonnes_removed", "sea_lon", "sea_lat"]
    if len(result.fed) > 1:
        columns += [of_load(key, state) for key in OF_EACH_LOAD for state in result.fed]
    columns += [key for key in _OPTIONAL_COLUMNS if key in present]
    columns += ["date", "zone"] if result.zones else ["date"]
    columns += _step_columns(result, controls)
    return [*columns, "placement_warning"] if "placement_warning" in present else columns


def _contributions(rows: Sequence[SourceRow], zones: Sequence[ZoneDecision]) -> Iterator[list[object]]:
    """The source apportionment: a row for each source and zone."""
    least = _NEXT_TO_NOTHING if len(rows) * len(zones) > _MOST_CONTRIBUTIONS else 0
    for row in rows:
        for zone, fall in zip(zones, row[CONTRIBUTION] or [], strict=False):
            if not abs(fall) < least * abs(zone["today"]):
                part = fall / zone["today"] if zone["today"] else None
                yield [row["name"], zone["zone"], fall, part, "exact" if row[IS_EXACT] else "first-order"]
