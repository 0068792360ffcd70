"""One map's inputs as a sea: its mask, its gaps filled, its currents without divergence, and its sources placed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planktide.errors import EmptyMapError, RunError
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.space.grid import Grid
from planktide.grids.space.sea import Geometry
from planktide.grids.space.zones import water_in_cover
from planktide.inputs import limits
from planktide.inputs.coast import Coast, coast_of
from planktide.inputs.sea import SeaInputs
from planktide.inputs.sources import placed_on
from planktide.models.declaration.estimands import BASELINE
from planktide.models.declaration.inputs import ByStep, Given, Value, has_data
from planktide.models.solvers.problem import Problem
from planktide.models.transport.flow import Flow, divergence_remover
from planktide.models.transport.mesh import Mesh

_MOST_WITHOUT_CURRENT = 0.9  # of the sea's area; beyond it, the currents miss the box


class WaterMotion(NamedTuple):
    """The water's motion during a step: numbers, or arrays on the grid. A current is NaN where it is not known."""

    east: Value
    north: Value
    diffusivity: Value


def sea_inputs(
    problem: Problem,
    geometry: Geometry,
    given: Given,
    motions: Sequence[WaterMotion],
    points: Points | None,
    reach_km: float,
    shares: Value = 1.0,
    coast: Coast | None = None,
) -> SeaInputs | None:
    """From a map's inputs on its grid, or None if it has no data. Steps with the same motion share one object."""
    model, grid = problem.model, geometry.grid
    on_grid = {name: _on_grid(value, grid) for name, value in given.items()}
    known = {name: has_data(model, {name: value}) for name, value in on_grid.items()}
    if not all(where.any() for where in known.values()):
        return None
    known = {name: where for name, where in known.items() if where.ndim and _values(on_grid[name]).ndim > 1}
    with_current = np.broadcast_to(~np.isnan(motions[0].east + motions[0].north), grid.shape)
    coast = coast or coast_of(model, grid, points, reach_km, known, {}, with_current)
    if not all((coast.sea & where).any() for where in (True, *known.values())):
        return None
    mesh = coast.mesh(geometry)
    limits.check_open_sea(limits.Size(problem, len(mesh.sea_cells), grid.size))
    packed, gaps = _packed_and_filled(problem, mesh, on_grid, known)
    flows, change, unknown = _flows(mesh, replace(geometry, lengths=mesh.lengths), motions)
    shares = mesh.packed(np.broadcast_to(shares, grid.shape)) * (mesh.areas > 0)
    if not shares.any():
        raise EmptyMapError("The zones cover only land, or water that has no data. Choose other zones or dates.")
    if coast.coarse:
        water = mesh.packed(mesh.grid_areas) / mesh.packed(grid.areas())
        shares = shares * water_in_cover(shares, water) / water
    placed = None
    if points and coast.mouths:
        placed = placed_on(mesh, points, coast.mouths, reach_km)
    slowing = geometry.slowing[mesh.faces.position]
    return SeaInputs(problem, packed, gaps, shares, placed, mesh, flows, slowing, change, unknown, coast)


def _values(value: Value | ByStep) -> np.ndarray:
    """The first step's."""
    return value.values[0] if isinstance(value, ByStep) else np.asarray(value)


def _on_grid(value: Value | ByStep, grid: Grid) -> Value | ByStep:
    """A number if it is one for all cells, and otherwise an array of the grid's shape; after any steps."""
    first = _values(value)
    if not isinstance(value, ByStep):
        return float(first.item()) if first.size == 1 else np.broadcast_to(first.reshape(first.shape[-2:]), grid.shape)
    if first.size == 1:
        return ByStep(value.values.reshape(-1))
    return ByStep(np.broadcast_to(value.values.reshape(-1, *first.shape[-2:]), (len(value.values), *grid.shape)))


def _packed_and_filled(
    problem: Problem, mesh: Mesh, given: Given, known: dict[str, np.ndarray]
) -> tuple[dict[str, Value], dict[str, np.ndarray]]:
    """The inputs by cell, each gap filled from the nearest cell by water, and where the gaps were."""
    packed: dict[str, Value] = {}
    gaps = {name: ~mesh.packed(where) for name, where in known.items() if not where[mesh.sea].all()}
    for name, value in given.items():
        array = value.values if isinstance(value, ByStep) else value
        if name not in known:
            packed[name] = array[:, None].astype(float) if isinstance(array, np.ndarray) else array
            continue
        by_cell = np.arange(mesh.width)
        if name in gaps:
            by_cell = mesh.nearest(~gaps[name], mesh.packed(_values(value)))
            # The median serves the land that pads a tile, and any water that --coarsen cuts off from all its data.
            known_cells = mesh.sea_cells[~gaps[name][mesh.sea_cells]]
            by_cell[by_cell < 0] = known_cells[
                mesh.packed(_values(value))[known_cells].argsort()[len(known_cells) // 2]
            ]
        packed[name] = np.asarray(mesh.packed(np.asarray(array))[..., by_cell], float)

    observed, baseline = problem.model.traits.observed.name, problem.model.calibrated.get(BASELINE, "")
    if (lacking := np.isnan(by_month := np.asarray(packed.get(baseline, 0.0)))).any():  # only in a periodic year
        packed[baseline] = _with_every_month(mesh, by_month)
        gaps[baseline] = gaps.get(baseline, False) | lacking[:-1][problem.season_weights > 0].any(axis=0)
    if observed in gaps and baseline in given:
        packed[observed] = np.where(gaps[observed], np.atleast_2d(packed[baseline])[0], packed[observed])
    return packed, gaps


def _with_every_month(mesh: Mesh, baseline: np.ndarray) -> np.ndarray:
    """Along (months, cells). A cell's lacking month is that of the nearest cell with one, scaled as their others are.

    Where no cell within reach has that month, it is the mean of the cell's others.
    """
    is_seen = ~np.isnan(baseline)
    filled = baseline.copy()
    means = np.nanmean(baseline, axis=0)
    for month in np.flatnonzero(~is_seen.all(axis=1)):
        cells = np.flatnonzero(~is_seen[month])
        filled[month, cells] = means[cells]
        if not is_seen[month, mesh.sea_cells].any():
            continue
        nearest = mesh.nearest(is_seen[month], baseline[month])[cells]
        cells, nearest = cells[nearest >= 0], nearest[nearest >= 0]
        in_both = is_seen[:, cells] & is_seen[:, nearest]
        own, theirs = (np.where(in_both, baseline[:, which], 0).sum(axis=0) for which in (cells, nearest))
        filled[month, cells] = baseline[month, nearest] * np.divide(own, theirs, np.ones(len(own)), where=theirs > 0)
    return filled


def _flows(mesh: Mesh, geometry: Geometry, motions: Sequence[WaterMotion]) -> tuple[tuple[Flow, ...], float, float]:
    """Each step's flow; by what share removing divergence changed them; and the share of the sea with no current."""
    shape, faces = geometry.grid.shape, mesh.faces
    flows: dict[int, Flow] = {}
    remove_divergence = None
    changed = size = without_current = 0.0
    for own in {id(own): own for own in motions}.values():
        east, north, diffusivity = (np.broadcast_to(part, shape) for part in own)
        unknown = np.isnan(east + north)
        without_current = max(without_current, float(np.average(unknown[mesh.sea], weights=mesh.grid_areas[mesh.sea])))
        if without_current > _MOST_WITHOUT_CURRENT:
            raise RunError(
                f"The currents have no value in {without_current:.0%} of this sea. Give currents that cover it, or "
                "choose a smaller box."
            )
        fluxes = given = geometry.fluxes(np.where(unknown, 0, east), np.where(unknown, 0, north))[faces.position]
        if given.any():
            remove_divergence = remove_divergence or divergence_remover(mesh)
            fluxes = remove_divergence(given)
        changed += (fluxes - given) ** 2 @ (1 / faces.conductance)
        size += given**2 @ (1 / faces.conductance)
        mixing = (geometry.at_faces(diffusivity, diffusivity) * geometry.slowing**2)[faces.position]
        if not ((mixing >= 0) & (mixing < np.inf)).all():
            raise RunError("The diffusivity must be a number of 0 or more in every cell of the sea. Fill in its gaps.")
        flows[id(own)] = Flow(mesh, fluxes, mixing, np.nan)
    return tuple(flows[id(own)] for own in motions), float(np.sqrt(changed / size)) if size else 0.0, without_current
