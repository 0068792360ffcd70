"""Fit a layer, the raster of a parameter, to the dates and the grid of a run."""

from collections.abc import Sequence
from dataclasses import replace

from planktide.grids import dates
from planktide.grids.align import align
from planktide.grids.errors import GridError
from planktide.grids.fields import Converted, Field, Filled, Mean
from planktide.grids.grid import Grid
from planktide.grids.raster import Raster
from planktide.grids.readers.units import conversion


def in_unit(layer: Raster, unit: str) -> Raster:
    """The layer in `unit`, if that and its own are both mass concentrations or temperatures; else as it is."""
    convert = conversion(layer.units, unit)
    if convert is None:
        return layer
    converted = replace(layer, units=unit, fields=tuple(Converted(field, convert) for field in layer.fields))
    return converted.warning(f"Its values are converted from {layer.units} to {unit}.")


def filled(layer: Raster, number: float | None) -> Raster:
    if number is None:
        return layer
    return replace(layer, fields=tuple(Filled(field, number) for field in layer.fields))


def fitted(layer: Raster, lead: Raster, grid: Grid, resampling: str, fill: float | None = None) -> Raster:
    """The layer on the dates of `lead` and on `grid`.

    Its gaps are filled before any averaging, since they count in the mean, and again beyond its edges.
    """
    return filled(align(_on_the_dates_of(lead, filled(layer, fill)), grid, resampling), fill)


def by_step(
    layer: Raster, groups: Sequence[Sequence[Sequence[int]]], grid: Grid, resampling: str, fill: float | None = None
) -> tuple[Raster, ...]:
    """A raster on `grid` for each step, with a field for each start: the mean of those at the positions in `groups`.

    Steps that take the same fields are given the very same raster.
    """
    used = layer.at(sorted({position for step in groups for group in step for position in group}))
    keys = [tuple(map(tuple, step)) for step in groups]
    rasters = {}
    for key in dict.fromkeys(keys):
        fields = tuple(_mean_of(layer, group) for group in key)
        own = replace(used, fields=fields, times=tuple(layer.times[group[0]] for group in key))
        rasters[key] = filled(align(filled(own, fill), grid, resampling), fill)
    return tuple(rasters[key] for key in keys)


def _mean_of(layer: Raster, positions: Sequence[int]) -> Field:
    return layer.fields[positions[0]] if len(set(positions)) == 1 else Mean([layer.fields[i] for i in positions])


def _on_the_dates_of(lead: Raster, layer: Raster) -> Raster:
    """A layer with one field serves every date. Of one with several, each date takes those that match it."""
    if len(layer.fields) == 1:
        return layer
    by_position = not lead.dated and None in (lead.times[0].month, layer.times[0].month)
    groups = []
    for members in lead.averaged or [(time,) for time in lead.times]:
        matches = [dates.matching(time, layer.times) for time in members]
        unequal = by_position and not lead.averaged and len(lead.times) != len(layer.times)
        if unequal or not all(matches):
            time = next((time for time, found in zip(members, matches, strict=True) if not found), members[0])
            raise GridError(
                f"{layer.name} has several times ({dates.describe_times(layer.times)}), and no single one fits "
                f"{dates.label(time)}. Give a layer with one field, or with the same dates as {lead.name}."
            )
        groups.append([position for found in matches for position in found])

    used = layer.at(sorted({position for group in groups for position in group}))
    fields = [_mean_of(layer, group) for group in groups]
    note = f"Times used: {dates.describe_times(used.times)}."
    if any(len(set(group)) > 1 for group in groups):
        note += f" They are averaged over the same dates as {lead.name}."
    return replace(used, fields=tuple(fields), times=lead.times).noting(note)
