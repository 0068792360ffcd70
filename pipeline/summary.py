"""A result in numbers: what `summary.json` holds, and what the command and the report say."""

import json
import math
from typing import Any

import numpy as np

from planktide.models.solvers.problem import Status
from planktide.results import Map, Result
from planktide.schema import FORMAT_VERSION, RUNS
from planktide.totals import STATES_AT_MOST, Totals

Summary = dict[str, Any]


def summarise(result: Result, totals: Totals) -> Summary:
    counts = totals["count"].reshape(-1, len(Status)).sum(axis=0).astype(int)
    failed = counts[Status.NOT_CONVERGED] + counts[Status.INFEASIBLE]
    steps = result.scenario["steps"]
    summary = {
        "format_version": FORMAT_VERSION,
        "planktide_version": result.data.attrs["planktide_version"],
        "kind": result.kind,
        "synthetic": result.synthetic,
        "model": result.data.attrs["model"],
        "steps": steps,
        "horizon": result.when(steps),
        "biomass_unit": result.unit(result.biomass_states[0]),
        "cells": {
            "total": counts.sum(),
            "solved": counts[Status.CONVERGED],
            "missing": counts[Status.NO_DATA],
            "failed": failed,
            "not_converged": counts[Status.NOT_CONVERGED],
            "infeasible": counts[Status.INFEASIBLE],
            **({"starts_disagree": int(totals["disagree"].sum())} if "disagree" in totals else {}),
        },
        "why_missing": result.about["missing"],
        "failures": _failures(result, totals, counts),
        "largest_residual": totals["max residual"].max(),
        "most_iterations": int(totals["max iterations"].max()),
        "results": [_outcome(result, totals, position) for position in result.maps()],
        "budget": [
            {"label": result.label(p), **a} for p, a in zip(result.maps(), result.about["budget"], strict=False)
        ],
        "zones": _zones(result, totals),
        "inputs": json.loads(result.data.attrs["input_checksums"]),
        "notes": result.about["notes"],
        "warnings": result.about["warnings"],
    }
    return _plain(summary)


def means(totals: Totals, name: str) -> np.ndarray:
    """A variable's area-weighted mean over the solved cells of each map."""
    sums, area = totals[f"sum {name}"], totals["area"]
    return sums / np.where(area > 0, area, np.nan).reshape(area.shape + (1,) * (sums.ndim - area.ndim))


def _economics(sums: dict[str, float]) -> dict[str, float]:
    net, cost = sums["objective_controlled"] - sums["objective_uncontrolled"], sums["cost"]
    return {
        "gain": net + cost,
        "cost": cost,
        "net_gain": net,
        "gain_per_cost": (net + cost) / cost if cost else math.nan,
    }


def _outcome(result: Result, totals: Totals, position: Map) -> dict[str, Any]:
    area = totals["area"][position]
    sums = {key.removeprefix("sum "): value[position] for key, value in totals.items() if key.startswith("sum ")}
    mean = {name: value / (area or math.nan) for name, value in sums.items()}
    controls = {name: np.mean(mean[name if name in mean else f"{name}_mean"]) for name in result.model["controls"]}
    return {
        "label": result.label(position),
        "solved": int(totals["count"][position][Status.CONVERGED]),
        **({"area_km2": area} if result.grid else {}),
        "biomass_initial": sum(mean[f"{state}_controlled"][0] for state in result.biomass_states),
        **{f"biomass_{run}": sum(mean[f"{state}_{run}"][-1] for state in result.biomass_states) for run in RUNS},
        "states": {state: {run: mean[f"{state}_{run}"][-1] for run in RUNS} for state in result.model["states"]},
        "mean_controls": controls,
        **{f"objective_{run}": mean[f"objective_{run}"] for run in RUNS},
        **_economics(sums if result.grid and area else mean),
    }


def _zones(result: Result, totals: Totals) -> list[dict[str, Any]]:
    """A row for each map and each zone that lies on the grid."""
    if not (result.zones and result.grid):
        return []
    from planktide.grids.zones import polygons_within

    on_grid = [not polygons_within(shape, result.grid).is_empty for shape in result.zone_shapes]
    rows, areas = [], result.zones.areas()
    for position in result.maps():
        for zone in np.flatnonzero(on_grid):
            sums = {
                key.removeprefix("zones "): value[position][zone]
                for key, value in totals.items()
                if key.startswith("zones ")
            }
            seen = sums["area"] or math.nan
            biomass = {run: sum(sums[f"{state}_{run}"] for state in result.biomass_states) / seen for run in RUNS}
            rows.append(
                {
                    "zone": result.zones.names[zone],
                    "date": result.label(position),
                    "area_km2": areas[zone],
                    "share_observed": min(sums["area"] / areas[zone], 1),
                    **{f"biomass_{run}": value for run, value in biomass.items()},
                    "biomass_gain": biomass["controlled"] - biomass["uncontrolled"],
                    **{key: value if sums["area"] else math.nan for key, value in _economics(sums).items()},
                }
            )
    return rows


def _failures(result: Result, totals: Totals, counts: np.ndarray) -> list[str]:
    def first(status: Status) -> tuple[str, int] | None:
        earliness = totals[f"max earliness {status.name}"].max()
        step, state = divmod(round(1 / earliness) - 1, STATES_AT_MOST) if earliness else (0, 0)
        return (result.model["states"][state], step) if earliness else None

    found = []
    if counts[Status.INFEASIBLE]:
        where = first(Status.INFEASIBLE)
        cause = "{} went negative or not finite at step {}".format(*where) if where else "the objective is not finite"
        found.append(
            f"{counts[Status.INFEASIBLE]:,} infeasible: "
            f"{cause}{', at the earliest' * int(counts[Status.INFEASIBLE] > 1)}. "
            "The rates are too large for one step; lower them, shorten dt, or use a continuous-time model."
        )
    if counts[Status.NOT_CONVERGED]:
        where = first(Status.NOT_CONVERGED)
        cause = (
            "a better control would take {} below zero at step {}; lower the controls' upper bounds or try --starts 8"
        )
        other = "the residual stayed too large, or an ODE is too fast for its sub-steps; try --starts 8 or a shorter dt"
        found.append(f"{counts[Status.NOT_CONVERGED]:,} not converged: {cause.format(*where) if where else other}.")
    return found


def _plain(value: Any) -> Any:
    """As JSON has it: Python's own numbers, and None for NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def shown_maps(result: Result, summary: Summary, times: list[int] | None = None) -> list[Map]:
    """The maps that figures show: the first and the last that have solved cells, among the `times` if given."""
    maps = {
        p: outcome["solved"]
        for p, outcome in zip(result.maps(), summary["results"], strict=True)
        if times is None or p[-1] in times
    }
    candidates = [position for position, solved in maps.items() if solved] or list(maps)
    return list(dict.fromkeys([candidates[0], candidates[-1]]))
