"""A solved sea in words and numbers: its transport, its mass balance and its sources."""

from collections.abc import Sequence

import numpy as np

from planktide.execution.coupled.solving import Followed, SolvedSea
from planktide.execution.coupled.variables import actual_diffusivity, is_filled
from planktide.grids.readers.points import Points
from planktide.inputs.job import Coupling
from planktide.inputs.sea import SeaInputs
from planktide.models.transport.sea import MONTHS_IN_A_YEAR, CoupledSea
from planktide.result.sea import Balance, LeftOut, SeaDescription, SourceRow
from planktide.result.totals import ZoneCells
from planktide.result.variables import CONTROLLED, UNCONTROLLED, reported_states

_SMALLEST_SEA = 5  # cells; a load that enters a smaller body of water has nowhere to go
_MOST_NAMED = 5


def empty_sea(coupling: Coupling) -> SeaDescription:
    """That of a map with no data."""
    return SeaDescription(
        cells=0,
        cells_filled=0,
        cells_outside_zones=0,
        diffusivity=coupling.diffusivity,
        substeps=0,
        has_currents=bool(coupling.currents),
        share_without_current=0.0,
        current_change=0.0,
        share_grid_diffusion=0.0,
        largest_diffusivity=coupling.diffusivity,
        balances=[],
        sources=[],
        left_out=[],
        warnings=[],
    )


def describe_sea(
    inputs: SeaInputs, solved: SolvedSea, coupling: Coupling, zones: Sequence[ZoneCells], filled: np.ndarray
) -> SeaDescription:
    """`filled` says which columns were not observed."""
    sea, mesh = solved.choices.sea, inputs.mesh
    diffusivity, counted = actual_diffusivity(sea), inputs.shares > 0
    runs = {UNCONTROLLED: solved.uncontrolled, CONTROLLED: solved.controlled}
    description = empty_sea(coupling)
    description.update(
        {
            "cells": len(mesh.columns),
            "cells_filled": int(np.count_nonzero(filled & counted)),
            "cells_outside_zones": len(mesh.columns) - int(np.count_nonzero(counted)),
            "substeps": max(sea.water.substeps),
            "share_without_current": inputs.share_without_current,
            "current_change": inputs.current_change,
            "share_grid_diffusion": float(np.average(diffusivity > 1.001 * coupling.diffusivity, weights=mesh.areas)),
            "largest_diffusivity": float(diffusivity.max()),
            "balances": [
                balance for name, run in runs.items() if run.has_result for balance in _balances(sea, name, run)
            ],
            "warnings": _gap_warnings(inputs),
        }
    )
    if coupling.points:
        description["sources"] = _source_rows(inputs, solved, coupling.points, zones)
        description["left_out"] = _left_out(inputs, coupling.points, coupling.reach_km)
        description["warnings"] += _source_warnings(inputs, coupling.points, coupling.reach_km)
    return description


def _gap_warnings(inputs: SeaInputs) -> list[str]:
    warnings, is_sea = [], inputs.mesh.areas > 0
    if inputs.share_without_current > 0.1:
        warnings.append(
            f"The currents have no value in {inputs.share_without_current:.0%} of the sea. There, the water moves only "
            "as the flow around it demands."
        )
    for name, gaps in inputs.gaps.items():
        if name != inputs.problem.model.traits.observed.name and (
            count := np.count_nonzero(gaps & is_sea & ~is_filled(inputs))
        ):
            warnings.append(f"{name} has no value in {count:,} of the observed cells, which take the nearest cell's.")
    return warnings


def _balances(sea: CoupledSea, run: str, followed: Followed) -> list[Balance]:
    """Of the drifting states that are amounts. A ratio has no mass."""
    model, ledger, states = sea.model, followed.ledger, followed.outcome.path.states
    balances = []
    for state in reported_states(model):
        if state not in model.drifting or state in model.references:
            continue
        position = model.states.index(state)
        unit, scale = ("t", 1 / sea.level_of_a_tonne) if sea.sources else (f"{model.inputs[state].unit} km2", 1.0)
        start, end = states[[0, -1], position] @ sea.mesh.areas
        terms = [ledger.released, ledger.entered, -ledger.reacted, ledger.left]
        released, entered, decayed, left = (float(scale * term[position]) + 0.0 for term in terms)
        stored = float(scale * (end - start))
        largest = max(map(abs, (released, entered, decayed, left, scale * start))) or 1.0
        error = abs(released + entered - decayed - left - stored) / largest
        amounts = {"released": released, "entered": entered, "decayed": decayed, "left": left, "stored": stored}
        balances.append(Balance(state=state, run=run, unit=unit.removeprefix("1 "), error=error, **amounts))  # type: ignore[typeddict-item]
    return balances


def ranks_of(values: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """From 1 for the highest value along the last dimension, and 0 for no load. Of equals, the larger load leads."""
    by_value = np.where(loads > 0, -values, np.inf)
    order = np.lexsort((np.broadcast_to(-loads, values.shape), by_value), axis=-1)
    return np.where(loads > 0, order.argsort(axis=-1) + 1, 0)


def zones_of_sources(inputs: SeaInputs, zones: Sequence[ZoneCells]) -> np.ndarray:
    """For each of the `zones` and each source, whether that zone covers as much of the source's cell as any does."""
    assert inputs.placed is not None
    cells = inputs.placed.placement.cells[inputs.placed.kept]
    covered = np.zeros((len(zones), len(cells)))
    for row, zone in zip(covered, zones, strict=True):
        row[:] = np.bincount(zone.cells, zone.areas, inputs.mesh.sea.size)[cells]
    return (covered > 0) & (covered >= 0.999 * covered.max(axis=0, initial=0))


def _source_rows(inputs: SeaInputs, solved: SolvedSea, points: Points, zones: Sequence[ZoneCells]) -> list[SourceRow]:
    assert inputs.placed is not None
    _, kept, placement = inputs.placed
    inside = zones_of_sources(inputs, zones)
    outcomes = _source_outcomes(inputs, solved)
    return [
        SourceRow(
            name=points.names[point],
            lon=float(points.lon[point]),
            lat=float(points.lat[point]),
            load=float(points.loads[point]),
            moved_km=float(placement.moved_km[point]),
            sea_lon=float(placement.lon[point]),
            sea_lat=float(placement.lat[point]),
            zones=[zones[place].zone for place in np.flatnonzero(inside[:, source])],
            **{key: values[source] for key, values in outcomes.items()},  # type: ignore[typeddict-item]
        )
        for source, point in enumerate(kept)
    ]


def _source_outcomes(inputs: SeaInputs, solved: SolvedSea) -> dict[str, list]:
    assert inputs.placed is not None
    loads = inputs.placed.sources.loads
    keys = ("rank", "value_per_tonne", "treatment", "treatment_mean", "tonnes_removed", "cost", "gain")
    first, last = solved.uncontrolled.value_of_a_tonne, solved.controlled.value_of_a_tonne
    if first is None or last is None or not solved.controlled.has_result:
        return dict.fromkeys(keys, [None] * len(loads))

    values, treatment = first.mean(axis=0), solved.optimum.controls[:, 0]
    removed = treatment * loads / MONTHS_IN_A_YEAR
    # Plumes overlap, so gains do not simply add. Each tonne counts at the mean of its value before and after treatment.
    gains = (removed * (first + last) / 2).sum(axis=0)
    total = solved.controlled.outcome.benefit - solved.uncontrolled.outcome.benefit
    if gains.sum() > 0.5 * abs(gains).sum():
        gains *= total / gains.sum()
    arrays = (
        values,
        treatment.T,
        treatment.mean(axis=0),
        removed.sum(axis=0),
        solved.controlled.outcome.site_costs,
        gains,
    )
    ranks = [rank or None for rank in ranks_of(values, loads).tolist()]
    return dict(zip(keys, [ranks, *(array.tolist() for array in arrays)], strict=True))


def _left_out(inputs: SeaInputs, points: Points, reach_km: float) -> list[LeftOut]:
    assert inputs.placed is not None
    moved = inputs.placed.placement.moved_km
    causes = {
        "outside the box": np.isinf(moved),
        f"over {reach_km:g} km from the sea": np.isfinite(moved) & (moved > reach_km),
    }
    return [
        LeftOut(cause=cause, count=int(which.sum()), load=float(points.loads[which].sum()))
        for cause, which in causes.items()
        if which.any()
    ]


def _source_warnings(inputs: SeaInputs, points: Points, reach_km: float) -> list[str]:
    assert inputs.placed is not None
    (sources, kept, placement), mesh = inputs.placed, inputs.mesh
    has_load = sources.loads > 0
    troubles = {
        f"lie over {reach_km:g} km from the sea, and are left out; --source-reach keeps them": np.flatnonzero(
            np.isfinite(placement.moved_km) & (placement.moved_km > reach_km)
        ),
        "enter water that the grid cuts off from the sea, where their loads stay": kept[
            has_load & (np.bincount(mesh.bodies)[mesh.bodies[sources.columns]] < min(_SMALLEST_SEA, len(mesh.columns)))
        ],
        "lie outside the zones, so they discharge but are not treated": kept[
            has_load & (inputs.shares[sources.columns] == 0)
        ],
    }
    warnings = []
    for trouble, which in troubles.items():
        if len(which):
            largest = which[np.argsort(-points.loads[which], kind="stable")][:_MOST_NAMED]
            names = "; ".join(points.names[point] for point in largest) + ("; and others" * (len(which) > _MOST_NAMED))
            warnings.append(
                f"Sources that {trouble}: {names} ({len(which):,} with {points.loads[which].sum():,.0f} t a year)."
            )
    return warnings
