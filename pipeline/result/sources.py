"""A result's variables along its dimension `source`, and the same values as a row for each source."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from planktide.grids.space.placement import Doubt
from planktide.models.declaration.model import Model
from planktide.result.variables import AXES, INTERVAL, VALUE_PER_TONNE, Variable, level_labels, mean_name

if TYPE_CHECKING:
    from shapely import MultiPolygon

SOURCE, ZONE = "source", "zone"

# One source on one map: its name, lon and lat, each control's schedule and mean, and the keys of `_variables`. A
# number that the map has no result for is None. `zones` lists the positions of those that pay for the source,
# and `placement_warning` has its `doubts` in words.
SourceRow = dict[str, Any]
SourceArrays = dict[str, np.ndarray]  # by those keys, with the sources along the last dimension


DOUBTS = {  # as a source's row says each, and as a warning does
    Doubt.FAR: ("moved far", "are moved far to reach the sea; check their positions"),
    Doubt.PAST_NEARER_WATER: (
        "moved past a nearer lake",
        "are moved to the sea past a nearer lake; one that feeds the lake must lie in it",
    ),
    Doubt.APART: (
        "moved to other water than its neighbours",
        "are moved to another body of water than their neighbours; check their positions",
    ),
    Doubt.LAKE: ("in a lake", "lie in a lake, where their loads stay; move any that flows to the sea to its mouth"),
    Doubt.CUT_OFF: (
        "in water cut off from the sea",
        "enter water that the grid cuts off from the sea, where their loads stay",
    ),
}

_PREFIX = f"{SOURCE}_"
_COORDINATES = {  # without standard names, since CF allows a grid mapping only one longitude and one latitude
    "name": {"long_name": "name of the source"},
    "lon": {"long_name": "longitude of the source", "units": "degree"},
    "lat": {"long_name": "latitude of the source", "units": "degree"},
}
OF_EACH_LOAD = {
    "load": Variable("load with no control, mean over the steps", "t year-1"),
    VALUE_PER_TONNE: Variable("benefit of removing one tonne, evenly over the steps, with no treatment", "t-1"),
    "tonnes_removed": Variable("discharge avoided over all steps", "t"),
}
LABELS = {  # where its table has them
    "segment": Variable("segment that it enters", None),
    "sector": Variable("sector that it belongs to", None),
}
OF_EACH_SOURCE = {
    **LABELS,
    "moved_km": Variable("distance by which it was moved to the sea", "km"),
    "sea_lon": Variable("longitude of the centre of the cell that it enters", "degree"),
    "sea_lat": Variable("latitude of the centre of the cell that it enters", "degree"),
    "doubts": Variable(
        "doubts about the water that it enters, the sum of: "
        + "; ".join(f"{doubt.value} {text}" for doubt, (text, _) in DOUBTS.items())
    ),
    "zones": Variable("positions among the zones of those that pay for it, from 0", None),
    "rank": Variable("rank by the value of a tonne, among the sources that have a load"),
    "cost": Variable("cost of its controls over all steps"),
    "cost_uncontrolled": Variable("its cost over all steps with every control at zero"),
    "gain": Variable("benefit lost if it alone were left untreated"),
    "diffusivity_actual": Variable("diffusivity in its cell, with what the grid adds", "m2 s-1"),
    "plan_cost": Variable("its cost under the given plan"),
    "value_p10": Variable("10th percentile of the value of a tonne among the members", "t-1"),
    "value_p90": Variable("90th percentile of the value of a tonne among the members", "t-1"),
    "rank_p10": Variable("10th percentile of its rank among the members"),
    "rank_p90": Variable("90th percentile of its rank among the members"),
    "share_first": Variable("share of the members in which it ranks first"),
}
# Those of a load allocation, where a tonne is worth what it saves elsewhere
CONTRIBUTION, IS_EXACT, SHARE_TREATED = "contribution", "contribution_is_exact", "share_treated"
IS_BACKGROUND, HAS_DEFAULT_BOUND = "is_background", "has_default_bound"
FOR_TARGETS = {
    IS_BACKGROUND: Variable("1 for a load that the calibration had and the run does not list, and that cannot be cut"),
    HAS_DEFAULT_BOUND: Variable("1 where the upper bound of a control is the model's default"),
    VALUE_PER_TONNE: Variable("what one tonne less here would save the plan elsewhere", "t-1"),
    "rank": Variable("rank by the tonnes removed or, if none are, by what it contributes to the zones"),
    CONTRIBUTION: Variable("fall in a zone's level if this source were wholly removed", dimension=ZONE),
    IS_EXACT: Variable("1 where that is from a run without the source, and 0 where it is of first order"),
    SHARE_TREATED: Variable("share of the members whose own best plan acts at this source"),
}
_RANKS = ("rank", "rank_p10", "rank_p90")


def of_load(key: str, state: str) -> str:
    """The key of one load's own value, in a model with several. The plain key is for all of them together."""
    return f"{key}_{state}"


def percentile_key(control: str, percentile: int) -> str:
    """Of a control's mean, among the members' own best plans."""
    return f"{control}_p{percentile}"


def source_variables(
    controls: Mapping[str, tuple[str, str]], loads: Iterable[str], level_unit: str | None = None
) -> dict[str, tuple[str, Variable]]:
    """By key, the name and the description of each variable that a source can have.

    `controls` has each one's unit and meaning. Only a load allocation has a `level_unit`.
    """
    own = OF_EACH_LOAD | OF_EACH_SOURCE
    if level_unit is not None:
        own |= FOR_TARGETS | {CONTRIBUTION: replace(FOR_TARGETS[CONTRIBUTION], units=level_unit)}
        for control, (unit, _) in controls.items():
            for percentile in (10, 90):
                meaning = f"{percentile}th percentile of {control} among the members' own best plans"
                own[percentile_key(control, percentile)] = Variable(meaning, unit)
    for key, variable in OF_EACH_LOAD.items():
        own |= {of_load(key, s): Variable(f"{s}: {variable.long_name}", variable.units) for s in loads}
    variables = {key: (_PREFIX + key, variable) for key, variable in own.items()}
    for control, (unit, meaning) in controls.items():
        variables[control] = control, Variable(meaning or control, unit, dimension=INTERVAL)
        variables[mean_name(control)] = mean_name(control), Variable(f"{meaning or control}, mean over the steps", unit)
    return variables


def source_dataset(model: Model, maps: Mapping[str, int], by_map: Sequence[SourceArrays]) -> xr.Dataset:
    """The variables of a model's sources, if it has any. Each of the `maps` has its sources' rows, as `SOURCE`."""
    if not model.source:
        return xr.Dataset()
    controls = {control: model.control_labels[control] for control in model.source.controls}
    level_unit = level_labels(model)[1] if any(CONTRIBUTION in arrays for arrays in by_map) else None
    return source_table(source_variables(controls, model.source.loads, level_unit), maps, by_map)


def source_table(
    variables: Mapping[str, tuple[str, Variable]], maps: Mapping[str, int], by_map: Sequence[SourceArrays]
) -> xr.Dataset:
    """Put together the arrays of all the `maps`, in their order. A source that misses a map's sea is NaN there."""
    present = [arrays for arrays in by_map if arrays]
    if not present:
        return xr.Dataset()
    rows, first = np.unique(np.concatenate([arrays[SOURCE] for arrays in present]), return_index=True)
    about_rows = {"long_name": "position of the source in its table, from 0", "units": "1"}
    data = xr.Dataset(coords={SOURCE: xr.Variable(SOURCE, rows.astype("int32"), about_rows)})
    for key, attributes in _COORDINATES.items():
        data.coords[_PREFIX + key] = SOURCE, np.concatenate([arrays[key] for arrays in present])[first], attributes
    for key, (name, variable) in variables.items():
        if not (found := [arrays[key] for arrays in present if key in arrays]):
            continue
        is_text = found[0].dtype.kind == "U"
        values = np.full(
            (*found[0].shape[:-1], len(by_map), len(rows)), "" if is_text else np.nan, object if is_text else float
        )
        for position, arrays in enumerate(by_map):
            if key in arrays:
                values[..., position, np.searchsorted(rows, arrays[SOURCE])] = arrays[key]
        values = values.reshape(*values.shape[:-2], *maps.values(), -1).astype(str if is_text else float)
        data[name] = xr.Variable(variable.dims((*maps, SOURCE)), values, variable.attributes)
    if ZONE in data.dims:
        about_zones = {"long_name": "position of the zone among the rows of zones.csv, from 0", "units": "1"}
        data.coords[ZONE] = ZONE, np.arange(data.sizes[ZONE], dtype="int32"), about_zones
    steps = np.arange(data.sizes[INTERVAL], dtype="int32")
    return data.assign_coords({INTERVAL: xr.Variable(INTERVAL, steps, AXES[INTERVAL].attributes)})


def source_rows(data: xr.Dataset, controls: Sequence[str]) -> list[SourceRow]:
    """From the variables along `SOURCE` of one map."""
    if _PREFIX + "load" not in data:
        return []
    own = {*controls, *map(mean_name, controls)}
    columns = {
        str(name if name in own else str(name).removeprefix(_PREFIX)): array.transpose(SOURCE, ...).values.tolist()
        for name, array in data.variables.items()
        if SOURCE in array.dims and name != SOURCE
    }
    rows = [dict(zip(columns, map(_or_none, values), strict=True)) for values in zip(*columns.values(), strict=True)]
    for row in rows:
        row["zones"] = [int(zone) for zone in row.get("zones", "").split()]
        if (doubts := row.pop("doubts", None)) is not None:
            row["placement_warning"] = "; ".join(DOUBTS[doubt][0] for doubt in DOUBTS if int(doubts) & doubt.value)
        row |= {key: row[key] and int(row[key]) for key in _RANKS if key in row}
    return [row for row in rows if row["load"] is not None]


def _or_none(value: Any) -> Any:
    first = value[0] if isinstance(value, list) else value
    return None if isinstance(first, float) and math.isnan(first) else value


def allocation_columns(
    rows: Sequence[SourceRow], controls: Sequence[str], fed: Sequence[str], on_a_map: bool, is_yearly: bool
) -> dict[str, list[Any]]:
    """Those of a load allocation's sources.csv. A control has one for each step only if it changes over the steps."""
    keys = ["name", "load", *map(mean_name, controls), "tonnes_removed", "cost", "rank", VALUE_PER_TONNE]
    keys += [of_load(key, state) for key in ("load", "tonnes_removed") for state in fed]
    keys += [percentile_key(control, percentile) for control in controls for percentile in (10, 90)]
    keys += [SHARE_TREATED, "plan_cost"]
    if on_a_map:
        keys += ["lon", "lat", "sea_lon", "sea_lat", "moved_km", "placement_warning"]
    columns = {key: [row[key] for row in rows] for key in keys if key in rows[0]}
    if len(fed) > 1:  # tonnes of different substances have no sum
        columns |= {key: [None] * len(rows) for key in ("load", "tonnes_removed")}
    suffixes = [f"_{state}" for state in fed] if len(fed) > 1 else [""]
    if is_yearly:
        for suffix in suffixes:
            columns[f"allowed_load{suffix}"] = [
                max(row[f"load{suffix}"] - row[f"tonnes_removed{suffix}"], 0) for row in rows
            ]
    for control in controls:
        schedules = [row[control] for row in rows]
        if any(len(set(schedule)) > 1 for schedule in schedules):
            columns |= {f"{control}_{step}": list(own) for step, own in enumerate(zip(*schedules, strict=True))}
    return columns | {key: [row[key] for row in rows] for key in LABELS if key in rows[0]}


def without_background(sources: Iterable[SourceRow]) -> list[SourceRow]:
    """Those of the user's own tables, without any background."""
    return [row for row in sources if not row.get(IS_BACKGROUND)]


def amounts_of(sources: Sequence[SourceRow], key: str, fed: Sequence[str]) -> dict[str, float]:
    """The sum of a load or of the tonnes removed, for each of the states that are `fed`."""
    keys = {state: of_load(key, state) if len(fed) > 1 else key for state in fed}
    return {state: sum(row[own] or 0 for row in sources) for state, own in keys.items()}


def ranked(sources: list[SourceRow]) -> list[SourceRow]:
    """Those that have a rank, the first first."""
    return sorted((row for row in sources if row["rank"]), key=lambda row: row["rank"])


def ranks_of(values: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """From 1 for the highest value along the last dimension, and NaN for no load. Of equals, the larger load leads."""
    by_value = np.where(loads > 0, -values, np.inf)
    order = np.lexsort((np.broadcast_to(-loads, values.shape), by_value), axis=-1)
    return np.where((loads > 0) & ~np.isnan(values), order.argsort(axis=-1) + 1, np.nan)


def zones_that_pay(
    covered: Mapping[int, np.ndarray], shapes: Sequence[MultiPolygon], x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """For each source, the zones that cover the most of its cell, as text. Two that only meet there do not both pay.

    `covered` has the km2 of each source's cell that lie in a zone. Among equals, the zone nearest to `x` and `y` leads.
    """
    import shapely  # a single cell needs no geographic library

    def overlap(first: MultiPolygon, second: MultiPolygon) -> bool:
        """By more than a sliver along a common border."""
        return bool(first.intersection(second).area > 1e-6 * min(first.area, second.area))

    listed, zones = [], np.array(list(covered), int)
    for point, areas in zip(shapely.points(x, y), np.reshape(list(covered.values()), (-1, len(x))).T, strict=True):
        candidates = zones[(areas > 0) & (areas >= 0.999 * areas.max(initial=0))].tolist()
        paying: list[int] = []
        if len(candidates) > 1:
            candidates.sort(key=lambda zone: shapes[zone].distance(point))
        for zone in candidates:
            if all(overlap(shapes[zone], shapes[other]) for other in paying):
                paying.append(zone)
        listed.append(" ".join(map(str, sorted(paying))))
    return np.array(listed)
