"""What the reference period's observations show of each zone: its level in each year, and how well that is known."""

import numpy as np

from planktide.errors import RunError
from planktide.execution.sea.region import WaterRegion
from planktide.grids.time.dates import describe_months
from planktide.inputs.cells import read_raster
from planktide.inputs.reference import Record
from planktide.inputs.runs import AllocationInputs
from planktide.models.declaration.estimands import PRIOR_ERROR, RIVER_SHARE, SHARE_ERROR
from planktide.models.loads import ENOUGH_MONTHS
from planktide.models.targets.compliance import Compliance
from planktide.models.targets.zones import ZoneLevels
from planktide.result.calibration import ASSUMED, ZoneResponse
from planktide.workflows.allocation.search import ZoneTargets

_LEAST_SEEN = 0.1  # of a zone's observed water, for a month to count


def compliance_of(
    inputs: AllocationInputs, region: WaterRegion, response: ZoneLevels, wanted: ZoneTargets
) -> tuple[list[int], Compliance]:
    """The observed years, and the zones' levels in them. A target for months that were never observed is refused."""
    loads, observed = region.inputs.periodic_loads, response.today.levels
    if loads:
        observed = response.levels_given(region.inputs.discharge_of(loads.observed, response.control_space))
    years, ratios = [], np.empty((len(observed), 0))
    if inputs.record:
        season = inputs.targets.months or tuple(range(1, 13))
        own, is_observed = _yearly_ratios(inputs.record, season, region, response)
        _check_months(wanted, season, is_observed)
        if inputs.record.years and loads and loads.anchored:
            years, ratios = list(inputs.record.years), own
    return years, Compliance(observed, observed[:, None] * ratios, _response_error(inputs, response, wanted))


def _yearly_ratios(
    record: Record, season: tuple[int, ...], region: WaterRegion, response: ZoneLevels
) -> tuple[np.ndarray, np.ndarray]:
    """Each year's level over the period's, along (zones, years); and whether each zone's months were ever observed.

    In each cell, a year's missing month takes the period's mean for that month.
    """
    weights, cells = response.weights, response.receptors.cells
    whole = tuple(slice(0, size) for size in region.shape)
    sums, seen, ever = [], [], []
    for month in season:
        values = np.full((len(cells), len(record.months)), np.nan)
        for row, year in enumerate(record.months):
            if isinstance(field := year[month - 1], np.ndarray):
                values[:, row] = field[cells]
            elif field is not None:
                values[:, row] = region.pack(read_raster(field, whole, np.ones(region.shape)))[cells]
        is_seen = values > 0
        means = np.where(is_seen, values, 0).sum(axis=1) / np.maximum(is_seen.sum(axis=1), 1)
        sums.append(weights @ np.where(is_seen, values, means[:, None]))
        seen.append(weights @ is_seen)
        ever.append(weights @ is_seen.any(axis=1))
    least = _LEAST_SEEN * np.max(ever, axis=0)
    levels = np.sum(sums, axis=0)
    counts = np.mean(seen > least[:, None], axis=0) >= ENOUGH_MONTHS
    with np.errstate(invalid="ignore"):
        return np.where(counts, levels / levels.mean(axis=1, keepdims=True), np.nan), (ever > least).T


def _check_months(wanted: ZoneTargets, season: tuple[int, ...], is_observed: np.ndarray) -> None:
    is_absolute = (wanted.amounts < np.inf) & ~wanted.are_shares
    if (is_unknown := is_absolute & ~is_observed.all(axis=1)).any():
        zone = is_unknown.argmax()
        lacking, seen = (np.array(season)[which].tolist() for which in (~is_observed[zone], is_observed[zone]))
        other_season = "Name months that were observed with --season, or give" if seen else "Give"
        raise RunError(
            f"The target of {wanted.zones.names[zone]} is a level, but the reference period has no observation of its "
            f"own for {describe_months(lacking)} there, so today's level is not known. {other_season} a monthly series "
            "that has them, or a --target that is a share of today's level, such as 85%."
        )


def tested_as(inputs: AllocationInputs, wanted: ZoneTargets) -> list[int | None]:
    """Among the calibration's zones, that of each zone's outline or, for a whole water body, of its name."""
    is_a_bay = not inputs.cells.shape

    def place_of(name: str, outline: list[float]) -> int | None:
        same = (
            tested["outline"] == outline and (outline or is_a_bay or tested["zone"] == name)
            for tested in inputs.evidence
        )
        return next((place for place, is_same in enumerate(same) if is_same), None)

    return list(map(place_of, wanted.zones.names, wanted.zones.outlines))


def _response_error(inputs: AllocationInputs, response: ZoneLevels, wanted: ZoneTargets) -> np.ndarray:
    """The standard error of each zone's river share, over that share. A fit with no skill is no surer than a prior."""
    names, values = response.dynamics.model.calibrated, response.dynamics.values
    tested = [None if place is None else inputs.evidence[place] for place in tested_as(inputs, wanted)]
    errors = np.array([_relative_error(zone) for zone in tested])
    if RIVER_SHARE in names and SHARE_ERROR in names:
        share, error = (
            response.areas @ np.broadcast_to(np.atleast_2d(values[names[key]]).mean(axis=0), response.areas.shape[1])
            for key in (RIVER_SHARE, SHARE_ERROR)
        )
        errors = np.divide(error, share, out=np.zeros(len(share)), where=share > 0)
    is_unproven = [inputs.has_fitted_share and (zone is None or zone["evidence"] == ASSUMED) for zone in tested]
    return np.maximum(errors, PRIOR_ERROR * np.array(is_unproven))


def _relative_error(zone: ZoneResponse | None) -> float:
    if zone and zone["river_share"] and zone["river_share_error"] is not None:
        return abs(zone["river_share_error"] / zone["river_share"])
    return PRIOR_ERROR
