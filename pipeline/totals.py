"""Area-weighted sums of a result, which add up over its blocks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from planktide.models.solvers.problem import Status

if TYPE_CHECKING:
    from planktide.grids.grid import Grid

Totals = dict[str, np.ndarray]  # the maps' dimensions come first; then steps, or zones
_NOT_SUMMED = ("residual", "cell_area", "objective_spread")
STATES_AT_MOST = 128  # so that a failure's step and state make one number that sorts by time


def block_totals(values: Mapping[str, np.ndarray], grid: "Grid | None", zone_shapes: Sequence[Any] = ()) -> Totals:
    """Sums over the converged cells of each map; with no grid, over all cells as one map of equal areas.

    Keys are "sum NAME" and "zones NAME" (for its last step); "area", "zones area" and "count"; and "max ...".
    """
    status = values["status"]
    maps = status.shape[:-2] if grid else ()
    flat = {name: array.reshape(*array.shape[: array.ndim - status.ndim], *maps, -1) for name, array in values.items()}
    solved = flat["status"] == Status.CONVERGED
    area = np.where(solved, flat.get("cell_area", 1.0), 0).astype(float)
    summed = {name: array for name, array in flat.items() if array.dtype.kind == "f" and name not in _NOT_SUMMED}

    totals = {"area": area.sum(axis=-1), **_health(flat, solved)}
    for name, array in summed.items():
        sums = [np.einsum("...c,...c", np.where(solved, row, 0), area) for row in array.reshape(-1, *solved.shape)]
        totals[f"sum {name}"] = np.stack(sums, axis=-1) if array.ndim > solved.ndim else sums[0]
    if grid and zone_shapes:
        last = {name: array[-1] if array.ndim > solved.ndim else array for name, array in summed.items()}
        totals |= _by_zone(last | {"area": np.ones(solved.shape)}, solved, grid, zone_shapes)
    return totals


def _health(flat: Mapping[str, np.ndarray], solved: np.ndarray) -> Totals:
    status = flat["status"]
    health = {"count": np.stack([np.count_nonzero(status == code, axis=-1) for code in Status], axis=-1)}
    if "starts_disagree" in flat:
        health["disagree"] = np.count_nonzero(flat["starts_disagree"], axis=-1)
    for name in ("residual", "iterations"):
        health[f"max {name}"] = np.max(np.where(solved, flat.get(name, 0), 0), axis=-1)
    if "failed_step" in flat:
        known = flat["failed_step"] >= 0
        when = flat["failed_step"].astype(int) * STATES_AT_MOST + flat["failed_state"]
        for code in (Status.INFEASIBLE, Status.NOT_CONVERGED):  # the earliest is the largest of the reciprocals
            health[f"max earliness {code.name}"] = np.max(
                np.where(known & (status == code), 1 / np.maximum(when + 1, 1), 0), axis=-1
            )
    return health


def _by_zone(values: Mapping[str, np.ndarray], solved: np.ndarray, grid: "Grid", shapes: Sequence[Any]) -> Totals:
    from planktide.grids.zones import coverage

    totals = {f"zones {name}": np.zeros((*solved.shape[:-1], len(shapes))) for name in values}
    areas = grid.areas().ravel()
    for zone, cells, shares in coverage(shapes, grid):
        for name, array in values.items():
            totals[f"zones {name}"][..., zone] = (
                np.where(solved[..., cells], array[..., cells], 0) * (areas[cells] * shares)
            ).sum(-1)
    return totals


def combine(maps: tuple[int, ...], parts: Iterable[tuple[tuple[slice, ...], Totals]]) -> Totals:
    """Add up blocks' totals, each given with its window on the maps' dimensions."""
    whole: Totals = {}
    for window, part in parts:
        for key, value in part.items():
            if key not in whole:
                whole[key] = np.zeros((*maps, *np.shape(value)[len(maps) :]))
            whole[key][window] = (np.maximum if key.startswith("max ") else np.add)(whole[key][window], value)
    return whole
