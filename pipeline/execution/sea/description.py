"""A solved water body in words and numbers: its transport, its mass balance and its sources."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planktide.grids.text import first_few
from planktide.inputs.sea import SeaInputs, WaterInputs
from planktide.inputs.sources import Inflows
from planktide.models.controls import has_fixed_cost
from planktide.models.declaration.inputs import Value
from planktide.models.solvers.problem import Status
from planktide.models.solvers.search import Solution
from planktide.models.transport.dynamics import ModelInWater, Simulation
from planktide.models.transport.resolution import RESOLVED
from planktide.models.transport.sea import SeaTrajectory
from planktide.models.transport.water import Water
from planktide.result.sea import Balance, SeaDescription
from planktide.result.sources import SOURCE, SourceArrays, of_load, ranks_of
from planktide.result.variables import CONTROLLED, DIFFUSIVITY, FIXED_COST, UNCONTROLLED, VALUE_PER_TONNE, mean_name

_MOST_LEAPT = 0.1  # of the diffusion at a mouth
_MOST_NAMED = 5
_MOST_GRID_DIFFUSION = 1.25  # times the diffusivity that is asked for, before that is said
_MOST_CURRENT_CHANGE = 0.6


class Runs(NamedTuple):
    """Each is None if it has no result. So is the controlled one if no detail is wanted."""

    has_result: bool  # of the controlled run
    controlled: Simulation | None
    uncontrolled: Simulation | None


def runs_of(dynamics: ModelInWater, solution: Solution[SeaTrajectory], in_detail: bool) -> Runs:
    has_result = bool(solution.controlled.status[0] == Status.CONVERGED)
    controlled = solution.controlled.path.simulation() if has_result and in_detail else None
    uncontrolled = dynamics.uncontrolled if solution.uncontrolled.status[0] == Status.CONVERGED else None
    return Runs(has_result, controlled, uncontrolled)


def actual_diffusivity(water: Water) -> np.ndarray:
    distinct = {id(flow): (flow, substeps) for flow, substeps in zip(water.flows, water.substeps, strict=True)}
    return np.max([flow.actual_diffusivity(substeps) for flow, substeps in distinct.values()], axis=0)


def is_filled(inputs: WaterInputs) -> np.ndarray:
    """By cell: where the observed input had no value or, in a run without it, where any input had none."""
    observed, nowhere = inputs.problem.model.traits.observed.name, np.zeros(len(inputs.areas), bool)
    if observed in inputs.given:
        return inputs.gaps.get(observed, nowhere)
    return np.logical_or.reduce([nowhere, *inputs.gaps.values()])


def describe_sea(
    empty: SeaDescription,
    inputs: SeaInputs,
    dynamics: ModelInWater,
    water: Water,
    diffusivity: np.ndarray,
    runs: Runs,
) -> SeaDescription:
    """The `empty` one, filled in. `diffusivity` is the actual one in each cell."""
    mesh, counted = inputs.mesh, inputs.shares > 0
    if dynamics.model.repeats:
        first_parts, change = 1, inputs.usual_year.usual.change
    else:
        _, first_parts, change = inputs.resolution
    shortfalls = _shortfalls(inputs, dynamics, water, diffusivity, change or 0)
    balances = []
    for name, run in ((UNCONTROLLED, runs.uncontrolled), (CONTROLLED, runs.controlled)):
        balances += _balances(dynamics, name, run) if run else []
    has_grid_diffusion = diffusivity > 1.001 * empty["diffusivity"]
    description = empty | {
        "cells": len(mesh.sea_cells),
        "cells_outside_zones": len(mesh.sea_cells) - int(np.count_nonzero(counted)),
        "substeps": max(water.substeps),
        "share_without_current": inputs.share_without_current,
        "current_change": inputs.current_change,
        "share_grid_diffusion": float(np.average(has_grid_diffusion, weights=mesh.areas)),
        "largest_diffusivity": float(diffusivity.max()),
        "balances": balances,
        "parts": dynamics.parts,
        "parts_at_first": first_parts,
        "change_on_halving": change,
        "shortfalls": shortfalls,
        "warnings": [*_gap_warnings(inputs), *shortfalls],
    }
    if inputs.coast:
        description["cells_without_data"] = int(np.count_nonzero(inputs.coast.unsolved))
        description["warnings"] += inputs.coast.warnings
    return description


def _shortfalls(
    inputs: SeaInputs, dynamics: ModelInWater, water: Water, actual: np.ndarray, change: float
) -> list[str]:
    """What was asked for and could not be had, so that the answer is that of a somewhat different sea."""
    sentences, answer = [], "a source's value" if inputs.inflows else "a state"
    if change > 2 * RESOLVED:
        sentences.append(
            f"The steps are too coarse for the fastest process, even in {dynamics.parts:,} parts: the last halving "
            f"moved {answer} by {change:.0%}. Check the rates, or take shorter steps."
        )
    if inputs.current_change > _MOST_CURRENT_CHANGE:
        sentences.append(
            f"Keeping the currents from piling up water changed them by {inputs.current_change:.0%}, so the plumes "
            "follow a flow that is far from the one given. Check that the currents are of this coast."
        )
    asked = max(np.max(flow.diffusivity, initial=0) for flow in water.flows)
    is_smeared = actual > _MOST_GRID_DIFFUSION * asked + 1e-3
    if inputs.inflows:
        which, where = _sources_in(inputs.inflows, dynamics, is_smeared)
        spread = actual[inputs.source_cells[which]]
        distinct = {id(flow): flow for flow in water.flows}.values()
        is_striped = np.any([flow.leapt_shares() > _MOST_LEAPT for flow in distinct], axis=0)
        striped, at_those = _sources_in(inputs.inflows, dynamics, is_striped)
        if len(striped):
            sentences.append(
                f"The cells are so narrow {at_those} that those small plumes are striped near their mouths, and "
                "their own values may be a fifth off. To study them, run a box around them alone."
            )
    else:
        share = np.average(is_smeared, weights=dynamics.counted_areas)
        where, spread = f"in {share:.0%} of the sea", actual[is_smeared & (share > 0.1)]
    if len(spread):
        sentences.append(
            f"The cells are too wide for a diffusivity of {asked:,.4g} m2/s in these currents. The grid's own, of up "
            f"to {spread.max():,.0f} m2/s, holds instead {where}. The results there are for that wider spreading; "
            "only finer cells lower it."
        )
    return sentences


def _sources_in(inflows: Inflows, dynamics: ModelInWater, cells: np.ndarray) -> tuple[np.ndarray, str]:
    """The positions of those with a load that enter the marked cells, and words that name the largest."""
    names = np.array(inflows.points.names)[inflows.kept]
    loads = dynamics.outlets.untreated.sum((0, 1))
    which = np.flatnonzero(cells[inflows.cells] & (loads > 0))
    largest = names[which[np.argsort(-loads[which], kind="stable")]]
    return which, f"at {first_few(largest, _MOST_NAMED)}"


def _gap_warnings(inputs: SeaInputs) -> list[str]:
    warnings, is_sea = [], inputs.mesh.areas > 0
    if inputs.share_without_current > 0.1:
        warnings.append(
            f"The currents have no value in {inputs.share_without_current:.0%} of the sea. There, the water moves only "
            "as the flow around it demands."
        )
    by_count: dict[int, list[str]] = {}  # a calibration's layers all have the same gaps
    for name, gaps in inputs.gaps.items():
        if name != inputs.problem.model.traits.observed.name:
            by_count.setdefault(int(np.count_nonzero(gaps & is_sea & ~is_filled(inputs))), []).append(name)
    for count, names in by_count.items():
        if count:
            lacking = f"{', '.join(names)} {'have' if names[1:] else 'has'} no value"
            warnings.append(f"{lacking} in {count:,} of the observed cells, which take the nearest cell's.")
    return warnings


def _balances(dynamics: ModelInWater, name: str, run: Simulation) -> list[Balance]:
    """Those of the states that have loads are in tonnes."""
    model, ledger, balances = dynamics.model, run.ledger, []
    tonnes = dict(zip(dynamics.loaded, 1 / dynamics.dilution, strict=True))
    for position in dynamics.balanced:
        state, scale = model.states[position], tonnes.get(position, 1.0)
        unit = "t" if position in tonnes else f"{model.inputs[state].unit} km2".removeprefix("1 ")
        start, end = run.states[[0, -1], position] @ dynamics.areas
        terms = [ledger.released, ledger.entered, -ledger.reacted, ledger.left]
        released, entered, decayed, left = (float(scale * term[position]) + 0.0 for term in terms)
        stored = float(scale * (end - start))
        largest = max(map(abs, (released, entered, decayed, left, scale * start))) or 1.0
        error = float(abs(released + entered - decayed - left - stored) / largest)
        balances.append(
            Balance(
                state=state,
                run=name,
                unit=unit,
                error=error,
                released=released,
                entered=entered,
                decayed=decayed,
                left=left,
                stored=stored,
            )
        )
    return balances


def describe_sources(
    inputs: WaterInputs,
    inflows: Inflows,
    dynamics: ModelInWater,
    plan: Sequence[np.ndarray],
    runs: Runs,
    diffusivity: Value = 0.0,
) -> SourceArrays:
    """Under a `plan` for the cells and for the sources. `diffusivity` is the actual one where each enters."""
    points, kept, control_space = inflows.points, inflows.kept, inputs.control_space
    sites, untreated, has_result = control_space.sources, dynamics.outlets.untreated, runs.has_result
    unknown = np.full(untreated.shape, np.nan)
    first = runs.uncontrolled.harm if has_result and runs.uncontrolled and runs.uncontrolled.has_adjoint else unknown
    schedule = plan[1] if has_result else np.full(sites.shape, np.nan)
    removed = (untreated - control_space.discharge(schedule)) * dynamics.years if has_result else unknown

    loads, values = untreated.mean(axis=0), first.mean(axis=0)
    total = loads.sum(axis=0)
    mix = np.where(total > 0, loads / np.where(total > 0, total, 1), 1 / len(loads))  # of a tonne of all its loads
    arrays = {SOURCE: kept, "name": np.array(points.names)[kept], "lon": points.lon[kept], "lat": points.lat[kept]}
    arrays |= inflows.places() | {key: np.array(own)[kept] for key, own in points.labels.items()}
    arrays |= {"load": total, VALUE_PER_TONNE: (mix * values).sum(axis=0), "tonnes_removed": removed.sum(axis=(0, 1))}
    arrays["rank"] = ranks_of(arrays[VALUE_PER_TONNE], total)
    loaded = [dynamics.model.states[position] for position in dynamics.loaded]
    for position, state in enumerate(loaded if len(loaded) > 1 else ()):
        own = {"load": loads, VALUE_PER_TONNE: values, "tonnes_removed": removed.sum(axis=0)}
        arrays |= {of_load(key, state): by_load[position] for key, by_load in own.items()}
    for name, own_schedule in zip(sites.controls, schedule.swapaxes(0, 1), strict=True):
        arrays |= {name: own_schedule, mean_name(name): own_schedule.mean(axis=0)}
    arrays["cost"] = sites.costs(schedule) if has_result else unknown[0, 0]
    if has_fixed_cost(dynamics.model):
        arrays[FIXED_COST] = sites.costs(np.zeros(sites.shape))

    arrays[DIFFUSIVITY] = np.full(len(kept), diffusivity if runs.controlled else np.nan)
    if inputs.problem.has_levels:  # no benefit is weighed
        return {key: own for key, own in arrays.items() if not key.startswith(f"{VALUE_PER_TONNE}_")}
    return arrays
