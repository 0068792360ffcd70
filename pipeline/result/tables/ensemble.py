"""The variables of a control run's ensemble: each member's draws and totals, and the ranges and influences of those."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import xarray as xr

from planktide.models.declaration.model import Model
from planktide.models.ensemble import first_order_effects
from planktide.result.sources import ZONE
from planktide.result.tables.columns import (
    DRAWS,
    FLOOR,
    MAPS,
    MEMBER,
    VARIED,
    ZONE_NAME,
    Arrays,
    Column,
    names_taken_by,
    table_dataset,
)
from planktide.result.variables import ENSEMBLE_VARIABLES, PERCENTILES, SHARE_PAYING

ENSEMBLE = "ensemble"

# Totals are sums over km2 on a grid, and means over the cells otherwise. They are NaN where no cell has a result in
# every member, and in a member that is left out.
_MEMBERS = {
    **DRAWS,
    **ZONE_NAME,
    "member_gain": Column((MAPS, MEMBER), "total gain of the plan, in this member"),
    "member_net_gain": Column((MAPS, MEMBER), "total gain less cost, in this member"),
    "zone_member_gain": Column((MAPS, ZONE, MEMBER), "gain in the zone, in this member"),
    "zone_member_net_gain": Column((MAPS, ZONE, MEMBER), "gain less cost in the zone, in this member"),
    "ensemble_cells_left_out": Column((), "number of cells in which some member has no result"),
    "floor_name": Column((FLOOR,), "name of the state that has the floor", None, is_label=True),
    "floor_share_held": Column((FLOOR,), "chance that the plan keeps the floor throughout, in a single cell"),
}
_RANGES = {  # which follow from the members
    **{f"ensemble_{key}": Column((MAPS,), f"{own.long_name}, in total") for key, own in ENSEMBLE_VARIABLES.items()},
    **{f"zone_{key}": Column((MAPS, ZONE), f"{own.long_name}, in the zone") for key, own in ENSEMBLE_VARIABLES.items()},
    "ensemble_members_left_out": Column((), "number of members that have no result, in one cell planned from a fit"),
    "varied_influence": Column((MAPS, VARIED), "share of the variance of net gain that this input explains alone"),
    "varied_raises": Column((MAPS, VARIED), "1 if net gain rises with this input, on the whole"),
}
COLUMNS = _MEMBERS | _RANGES


def ensemble_dataset(model: Model, maps: Sequence[str], arrays: Arrays, *, are_correlated: bool) -> xr.Dataset:
    """The variables of an ensemble, to be merged with those of its cells and any sources.

    `arrays` has the keys of `_MEMBERS`, less those of zones or floors if there are none, and `maps` names the
    dimensions of the maps. The ranges are added here. Draws `are_correlated` if they come from a fit.
    """
    gains = np.asarray(arrays["member_gain"])
    net_gains = np.asarray(arrays["member_net_gain"])
    has_total = ~np.isnan(gains).reshape(-1, gains.shape[-1]).all(axis=0)
    kept = has_total if has_total.any() else ~has_total
    ranges = _ranges("ensemble", gains[..., kept], net_gains[..., kept])
    if np.size(arrays.get("zone_member_gain", ())):
        by_zone = (np.asarray(arrays[key])[..., kept] for key in ("zone_member_gain", "zone_member_net_gain"))
        ranges |= _ranges("zone", *by_zone)
    ranges["ensemble_members_left_out"] = (~kept).sum()

    draws = np.asarray(arrays["member_input"])[kept].T.copy()
    shares = np.full((*gains.shape[:-1], len(draws)), np.nan)
    raises = np.zeros((*gains.shape[:-1], len(draws)), bool)
    # Correlated inputs each have a fit of their own, so their shares overlap.
    groups = [[row] for row, values in enumerate(draws) if np.ptp(values)] if are_correlated else [range(len(draws))]
    for position in np.ndindex(gains.shape[:-1]):
        totals = net_gains[position][kept]
        if np.isnan(totals).any():
            continue
        for rows in map(list, groups):
            shares[position][rows], raises[position][rows] = first_order_effects(draws[rows], totals)
    ranges |= {"varied_influence": shares, "varied_raises": raises}
    return table_dataset(ENSEMBLE, COLUMNS, arrays | ranges, names_taken_by(model), maps)


class Influence(TypedDict):
    name: str
    share: float  # of the variance of net gain among the members
    raises: bool  # whether net gain rises with it, on the whole


def influences_in(one_map: Mapping[str, np.ndarray]) -> list[Influence]:
    """The largest first. There are none where no cell has a result in all the members."""
    rows = zip(*(one_map[f"varied_{key}"].tolist() for key in ("name", "influence", "raises")), strict=True)
    known = [Influence(name=name, share=share, raises=bool(raises)) for name, share, raises in rows if share >= 0]
    return sorted(known, key=lambda influence: -influence["share"])


def _ranges(prefix: str, gains: np.ndarray, net_gains: np.ndarray) -> Arrays:
    """Among the members, which lie along the last dimension."""
    percentiles = np.percentile(gains, list(PERCENTILES.values()), axis=-1)
    ranges: Arrays = {f"{prefix}_{key}": values for key, values in zip(PERCENTILES, percentiles, strict=True)}
    ranges[f"{prefix}_{SHARE_PAYING}"] = np.where(np.isnan(percentiles[0]), np.nan, (net_gains > 0).mean(axis=-1))
    return ranges
