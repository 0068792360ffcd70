"""A table of sources as a model's inputs: the columns that it reads, and each source's own values."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from planktide.errors import EmptyMapError, RunError
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.readers.sources.rows import SourceColumns
from planktide.grids.readers.sources.substances import nutrient_in
from planktide.grids.space.placement import NO_DATA, Mouths
from planktide.models.declaration.inputs import Value, Values, resolve
from planktide.models.declaration.model import Model
from planktide.models.declaration.sources import SourceEquations
from planktide.models.errors import ModelError
from planktide.models.solvers.problem import Problem

if TYPE_CHECKING:  # it imports Numba, which a mistake in a table should not wait for
    from planktide.models.transport.mesh import Mesh


@dataclass(frozen=True)
class Inflows:
    """The sources that enter a water body."""

    points: Points
    kept: np.ndarray  # the positions among the points of those that enter it
    cells: np.ndarray  # that those enter

    def places(self) -> dict[str, np.ndarray]:
        """What a result says of where each enters. With no map, none is moved, and none has a place in a sea."""
        count = len(self.kept)
        nowhere = np.full(count, np.nan)
        return {"moved_km": np.zeros(count), "sea_lon": nowhere, "sea_lat": nowhere, "doubts": np.zeros(count, int)}


@dataclass(frozen=True)
class Placed(Inflows):
    """Those of a sea on a map."""

    placement: Mouths  # of all the points
    reach_km: float

    def places(self) -> dict[str, np.ndarray]:
        mouths = self.placement
        columns = {"moved_km": mouths.moved_km, "sea_lon": mouths.lon, "sea_lat": mouths.lat, "doubts": mouths.doubts}
        return {name: values[self.kept] for name, values in columns.items()}


def columns_wanted(model: Model, source: SourceEquations, steps: int) -> SourceColumns:
    """Where a source has one control, its name can be left off a column's, as in `price` for `treatment_price`."""
    patterns = {name: re.escape(name) for name in source.inputs}
    if len(source.controls) == 1:
        (control,) = source.controls
        for name in set(patterns) - {f"{control}_min"}:
            patterns[name] += f"|{name.removeprefix(f'{control}_')}"
        patterns[f"{control}_max"] += f"|max(imum)?_?({control}|reduction|removal)(_pct|_percent)?|upper(_bound)?"
    units = {name: model.inputs[name].unit for name in patterns}
    # A state called n or p may be anything.
    nutrients = {column: nutrient_in(state) for state, column in source.loads.items() if len(state) > 1}
    nutrients = {column: own for column, own in nutrients.items() if own}
    return SourceColumns(list(dict.fromkeys(source.loads.values())), patterns, steps, units=units, nutrients=nutrients)


def check_own_values(model: Model, points: Points, name_of_table: str) -> None:
    for name, values in points.own.items():
        if name in (Points.FLOW, Points.CHANGE) and name not in model.inputs:
            continue
        try:
            resolve(model, {name: values[~np.isnan(values)]}, unknown=set(model.inputs) - {name})
        except ModelError as error:
            raise RunError(f"In {name_of_table}: {error}") from error


def placed_on(mesh: Mesh, points: Points, placement: Mouths, reach_km: float) -> Placed:
    kept = np.flatnonzero(placement.left_out == "")
    if np.isinf(placement.moved_km).all():
        raise RunError("No source lies on the grid. Check that their longitudes and latitudes are not swapped.")
    if placement.moved_km.min() > reach_km:
        raise RunError(
            f"No source is within {reach_km:g} km of the sea; the nearest is {placement.moved_km.min():,.0f} km "
            "away. Check their coordinates, or raise --source-reach. One that feeds a lake must lie in it."
        )
    if not len(kept):
        cause = placement.left_out[placement.moved_km.argmin()]
        remedy = "Choose a date without cloud there, or use --composite" if cause == NO_DATA else "Use finer cells"
        raise EmptyMapError(f"No source enters the sea: the nearest to it lies {cause}. {remedy}.")
    return Placed(points, kept, mesh.cell_at.ravel()[placement.cells[kept]], placement, reach_km)


def in_their_cells(by_cell: Values, inflows: Inflows) -> dict[str, Value]:
    """Values by cell, after any steps, at the sources."""
    return {
        name: np.asarray(value)[..., inflows.cells] if np.shape(value)[-1:] > (1,) else value
        for name, value in by_cell.items()
    }


def values_at_sources(problem: Problem, given: Mapping[str, Value], inflows: Inflows) -> dict[str, Value]:
    """Every input at each source, with its loads. Its own value of an input overrides that of its cell."""
    model, points, steps = problem.model, inflows.points, problem.steps

    def of_kept(values: np.ndarray) -> np.ndarray:
        """With a value for the end too, as an input that changes over the steps has."""
        return values[inflows.kept] if values.ndim == 1 else values[[*range(steps), -1]][:, inflows.kept]

    def precedence(name: str) -> tuple[int, bool]:
        """A default that follows another input must see that one's own values. Upper bounds come before lower ones."""
        return derived.index(name) if name in derived else -1, not name.endswith("_max")

    given, derived = in_their_cells(given, inflows), list(model.derived)
    for name in sorted(points.own, key=precedence):
        if name not in model.inputs:
            continue
        values, own = resolve(model, given, steps=steps), of_kept(points.own[name])
        given[name] = np.where(np.isnan(own), values[name], own)
        lower = f"{name.removesuffix('_max')}_min"
        if name.removesuffix("_max") in model.controls and np.any(given[name] < values[lower]):
            given[lower] = np.minimum(values[lower], given[name])  # its own upper bound overrides the shared lower one
    found = resolve(model, given, steps=steps)
    _check_order(model, found, [points.names[point] for point in inflows.kept])
    return found | {name: of_kept(load) for name, load in points.loads.items()}


def _check_order(model: Model, values: Values, names: Sequence[str]) -> None:
    """Only here are a source's own values and the model's known together."""
    for name, rule in model.inputs.items():
        if not rule.not_below:
            continue
        own, least, _ = np.broadcast_arrays(values[name], values[rule.not_below], np.empty((1, len(names))))
        if (below := own < least).any():
            where = f" at {names[int(np.nonzero(below)[1][0])]}" if not below.all() or len(names) == 1 else ""
            raise RunError(
                f"{name} ({rule.meaning}) is {own[below][0]:g}{where}, but must not be below {rule.not_below}, "
                f"which is {least[below][0]:g}. Change one, in the table of sources or with --set."
            )
