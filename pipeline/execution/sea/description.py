"""A solved sea in words and numbers: its transport, its mass balance and its sources."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from planktide.inputs.job import Coupling
from planktide.inputs.sea import SeaInputs
from planktide.models.controls import has_fixed_cost
from planktide.models.transport.dynamics import Dynamics, Simulation
from planktide.models.transport.gains import source_gains
from planktide.models.transport.resolution import RESOLVED
from planktide.models.transport.sea import Sea
from planktide.result.sea import Balance, SeaDescription, empty_sea
from planktide.result.sources import SOURCE, SourceArrays, of_load, ranks_of
from planktide.result.variables import CONTROLLED, DIFFUSIVITY, FIXED_COST, UNCONTROLLED, VALUE_PER_TONNE, mean_name

if TYPE_CHECKING:  # the geographic libraries are slow to import, and a bay needs none
    from planktide.grids.space.sea import Geometry

_MOST_LEAPT = 0.1  # of the diffusion at a mouth
_MOST_NAMED = 5
_MOST_GRID_DIFFUSION = 1.25  # times the diffusivity that is asked for, before that is said
_MOST_CURRENT_CHANGE = 0.6


def actual_diffusivity(dynamics: Dynamics) -> np.ndarray:
    water = dynamics.water
    distinct = {id(flow): (flow, substeps) for flow, substeps in zip(water.flows, water.substeps, strict=True)}
    return np.max([flow.actual_diffusivity(substeps) for flow, substeps in distinct.values()], axis=0)


def is_filled(inputs: SeaInputs) -> np.ndarray:
    """By cell: where the observed input had no value or, in a run without it, where any input had none."""
    observed, nowhere = inputs.problem.model.traits.observed.name, np.zeros(inputs.mesh.width, bool)
    if observed in inputs.given:
        return inputs.gaps.get(observed, nowhere)
    return np.logical_or.reduce([nowhere, *inputs.gaps.values()])


def describe_sea(
    inputs: SeaInputs,
    geometry: Geometry | None,
    dynamics: Dynamics,
    coupling: Coupling,
    controlled: Simulation | None,
    uncontrolled: Simulation | None,
) -> SeaDescription:
    """A run is None if it has no result. A bay has no `geometry`, and nothing is said of its water."""
    if geometry is None:
        return empty_sea(0.0, False) | {"cells": 1}
    mesh, diffusivity, counted = inputs.mesh, actual_diffusivity(dynamics), inputs.shares > 0
    runs = {UNCONTROLLED: uncontrolled, CONTROLLED: controlled}
    shortfalls = _shortfalls(inputs, dynamics, diffusivity)
    description = empty_sea(coupling.diffusivity, bool(coupling.currents))
    description.update(
        {
            "cells": len(mesh.sea_cells),
            "cells_outside_zones": len(mesh.sea_cells) - int(np.count_nonzero(counted)),
            "substeps": max(dynamics.water.substeps),
            "share_without_current": inputs.share_without_current,
            "current_change": inputs.current_change,
            "share_grid_diffusion": float(np.average(diffusivity > 1.001 * coupling.diffusivity, weights=mesh.areas)),
            "largest_diffusivity": float(diffusivity.max()),
            "balances": [balance for name, run in runs.items() if run for balance in _balances(dynamics, name, run)],
            "parts": dynamics.parts,
            "parts_at_first": inputs.resolution.first_parts,
            "change_on_halving": inputs.resolution.change,
            "shortfalls": shortfalls,
            "warnings": [*_gap_warnings(inputs), *shortfalls],
        }
    )
    if inputs.coast:
        description["cells_without_data"] = int(np.count_nonzero(inputs.coast.unsolved))
        description["warnings"] += inputs.coast.warnings
    if inputs.placed:
        from planktide.execution.sea.source_warnings import left_out, source_warnings

        description["left_out"] = left_out(inputs.placed)
        description["warnings"] += source_warnings(inputs, geometry, dynamics, uncontrolled)
    return description


def _shortfalls(inputs: SeaInputs, dynamics: Dynamics, actual: np.ndarray) -> list[str]:
    """What was asked for and could not be had, so that the answer is that of a somewhat different sea."""
    sentences, answer = [], "a source's value" if inputs.placed else "a state"
    if (change := inputs.resolution.change or 0) > 2 * RESOLVED:
        sentences.append(
            f"The steps are too coarse for the fastest process, even in {dynamics.parts:,} parts: the last halving "
            f"moved {answer} by {change:.0%}. Check the rates, or take shorter steps."
        )
    if inputs.current_change > _MOST_CURRENT_CHANGE:
        sentences.append(
            f"Keeping the currents from piling up water changed them by {inputs.current_change:.0%}, so the plumes "
            "follow a flow that is far from the one given. Check that the currents are of this coast."
        )
    asked = max(np.max(flow.diffusivity, initial=0) for flow in dynamics.flows)
    is_smeared = actual > _MOST_GRID_DIFFUSION * asked + 1e-3
    if inputs.placed:
        which, where = _sources_in(inputs, dynamics, is_smeared)
        spread = actual[inputs.mouths[which]]
        distinct = {id(flow): flow for flow in dynamics.flows}.values()
        is_striped = np.any([flow.leapt_shares() > _MOST_LEAPT for flow in distinct], axis=0)
        if len((striped := _sources_in(inputs, dynamics, is_striped))[0]):
            sentences.append(
                f"The cells are so narrow {striped[1]} that those small plumes are striped near their mouths, and "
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


def _sources_in(inputs: SeaInputs, dynamics: Dynamics, cells: np.ndarray) -> tuple[np.ndarray, str]:
    """The positions of those with a load that enter the marked cells, and words that name the largest."""
    assert inputs.placed is not None
    names, loads = np.array(inputs.placed.points.names)[inputs.placed.kept], dynamics.outlets.untreated.sum((0, 1))
    which = np.flatnonzero(cells[inputs.mouths] & (loads > 0))
    largest = names[which[np.argsort(-loads[which], kind="stable")][:_MOST_NAMED]]
    more = len(which) - len(largest)
    return which, f"at {'; '.join(largest)}" + f"; and {more:,} more" * bool(more)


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


def _balances(dynamics: Dynamics, name: str, run: Simulation) -> list[Balance]:
    """Those of the states that have loads are in tonnes."""
    model, ledger, balances = dynamics.model, run.ledger, []
    tonnes = dict(zip(dynamics.loaded, 1 / dynamics.dilution, strict=True))
    for position in dynamics.balanced:
        state, scale = model.states[position], tonnes.get(position, 1.0)
        unit = "t" if position in tonnes else f"{model.inputs[state].unit} km2".removeprefix("1 ")
        start, end = run.states[[0, -1], position] @ dynamics.mesh.areas
        terms = [ledger.released, ledger.entered, -ledger.reacted, ledger.left]
        released, entered, decayed, left = (float(scale * term[position]) + 0.0 for term in terms)
        stored = float(scale * (end - start))
        largest = max(map(abs, (released, entered, decayed, left, scale * start))) or 1.0
        error = float(abs(released + entered - decayed - left - stored) / largest)
        amounts = {"released": released, "entered": entered, "decayed": decayed, "left": left, "stored": stored}
        balances.append(Balance(state=state, run=name, unit=unit, error=error, **amounts))  # type: ignore[typeddict-item]
    return balances


def describe_sources(
    inputs: SeaInputs,
    sea: Sea,
    plan: Sequence[np.ndarray],
    has_result: bool,
    controlled: Simulation | None,
    uncontrolled: Simulation | None,
) -> SourceArrays:
    """Under a `plan` for the cells and for the sources. A gain needs the `controlled` run, with its adjoint."""
    assert inputs.placed is not None
    assert sea.model.source is not None
    (points, placement, _, kept, _), sites, dynamics = inputs.placed, sea.control_space.sources, sea.dynamics
    untreated = dynamics.outlets.untreated
    unknown = np.full(untreated.shape, np.nan)
    first = uncontrolled.harm if has_result and uncontrolled and uncontrolled.harm is not None else unknown
    schedule = plan[1] if has_result else np.full(sites.shape, np.nan)
    removed = (untreated - sea.control_space.discharge(schedule)) * dynamics.years if has_result else unknown

    loads, values = untreated.mean(axis=0), first.mean(axis=0)
    total = loads.sum(axis=0)
    mix = np.where(total > 0, loads / np.where(total > 0, total, 1), 1 / len(loads))  # of a tonne of all its loads
    arrays = {SOURCE: kept, "name": np.array(points.names)[kept], "lon": points.lon[kept], "lat": points.lat[kept]}
    arrays |= {"moved_km": placement.moved_km[kept], "sea_lon": placement.lon[kept], "sea_lat": placement.lat[kept]}
    arrays["doubts"] = placement.doubts[kept]
    arrays |= {"load": total, VALUE_PER_TONNE: (mix * values).sum(axis=0), "tonnes_removed": removed.sum(axis=(0, 1))}
    arrays["rank"] = ranks_of(arrays[VALUE_PER_TONNE], total)
    for position, state in enumerate(sea.model.source.loads if len(loads) > 1 else ()):
        own = {"load": loads, VALUE_PER_TONNE: values, "tonnes_removed": removed.sum(axis=0)}
        arrays |= {of_load(key, state): by_load[position] for key, by_load in own.items()}
    for name, own_schedule in zip(sites.controls, schedule.swapaxes(0, 1), strict=True):
        arrays |= {name: own_schedule, mean_name(name): own_schedule.mean(axis=0)}
    arrays["cost"] = sites.costs(schedule) if has_result else unknown[0, 0]
    if has_fixed_cost(sea.model):
        arrays[FIXED_COST] = sites.costs(np.zeros(sites.shape))

    arrays[DIFFUSIVITY] = actual_diffusivity(dynamics)[inputs.mouths] if controlled else unknown[0, 0]
    if inputs.problem.has_levels:  # no benefit is weighed
        return {key: own for key, own in arrays.items() if not key.startswith(f"{VALUE_PER_TONNE}_")}
    if controlled:
        return arrays | {"gain": source_gains(dynamics, plan[0], sea.control_space.discharge(schedule), controlled)}
    return arrays | {"gain": unknown[0, 0]}
