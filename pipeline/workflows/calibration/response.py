"""Add up the cells' response to their loads by zone, and say what each zone's is evidence of."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from planktide.inputs.observations import Months
from planktide.models.estimation.evidence import concentration_effect, forward_test, skill_of, yearly_means
from planktide.models.estimation.response import ResponseFit, later_months
from planktide.result.calibration import (
    ASSUMED,
    FOLLOWS_CONCENTRATION,
    FOLLOWS_LOAD,
    ResponseDescription,
    YearScore,
    ZoneResponse,
)
from planktide.result.tables.columns import or_none

if TYPE_CHECKING:  # Numba is slow to import, and only loads need it
    from planktide.workflows.calibration.rivers import Rivers

_LEAST_SEEN = 0.1  # of a zone's tested water, for a month to count


@dataclass(frozen=True)
class ZoneSums:
    """Over cells, times their km2 in each zone."""

    of_cells: np.ndarray  # (4, zones): the fitted cells' area, share and error, and the tested cells' area
    by_month: np.ndarray  # (7, zones, months): the tested area, observed, predicted, usual, and the three anomalies
    forward: np.ndarray  # (4, zones, months): the first four of those, for the forward test

    @classmethod
    def of(cls, response: ResponseFit, areas: sparse.csc_array) -> ZoneSums:
        is_tested = ~np.isnan(response.observed)
        anomalies = np.zeros((3, *is_tested.shape)) if response.anomalies is None else response.anomalies
        of_cells = [np.ones(len(response.share)), response.share, response.error, is_tested.any(axis=0)]
        by_month = [is_tested, response.observed, response.predicted, response.usual, *anomalies]
        is_forward = ~np.isnan(response.forward[0])
        forward = [is_forward, response.observed, *response.forward]
        return cls(
            np.array([areas @ (1.0 * values) for values in of_cells]),
            np.array([areas @ np.where(is_tested, values, 0.0).T for values in by_month]),
            np.array([areas @ np.where(is_forward, values, 0.0).T for values in forward]),
        )

    def __add__(self, other: ZoneSums) -> ZoneSums:
        return ZoneSums(self.of_cells + other.of_cells, self.by_month + other.by_month, self.forward + other.forward)


def describe_response(rivers: Rivers, months: Months, sums: ZoneSums) -> ResponseDescription:
    shared = np.intersect1d(np.flatnonzero(rivers.has_loads), months.positions)
    later = np.flatnonzero(later_months(months.first.month, rivers.has_loads))
    return ResponseDescription(
        model=rivers.forcing.model.name,
        declaration=rivers.declaration,
        period=months.period(int(shared[0]), int(shared[-1]) + 1),
        forward_from=months.dates[later[0]].year if len(later) else None,
        has_flow=bool(rivers.has_flow.any()),
        usual_load=rivers.usual_load,
        zones=[_of_a_zone(rivers, months, sums, zone) for zone in range(len(rivers.zones.names))],
    )


@np.errstate(all="ignore")
def _of_a_zone(rivers: Rivers, months: Months, sums: ZoneSums, zone: int) -> ZoneResponse:
    (area, share, error, tested), (seen, *by_month) = sums.of_cells[:, zone], sums.by_month[:, zone]
    observed, predicted, usual, *anomalies = by_month / np.where(seen > _LEAST_SEEN * tested, seen, np.nan)
    years = (months.first.month - 1 + np.arange(months.count)) // 12
    skill = skill_of(observed, predicted, usual, years)
    effect = concentration_effect(np.where(rivers.has_flow, anomalies, np.nan), years)
    area_ahead, *ahead = sums.forward[:, zone]
    later, foreseen, unchanged = ahead / np.where(area_ahead > _LEAST_SEEN * tested, area_ahead, np.nan)
    forward = forward_test(later, foreseen, unchanged, years)
    evidence = ASSUMED
    if skill.is_shown:
        evidence = FOLLOWS_CONCENTRATION if effect and effect[1] > 0 else FOLLOWS_LOAD
    yearly = np.exp([yearly_means(values, years) for values in (observed, predicted, usual)]).T.tolist()
    return ZoneResponse(
        zone=rivers.zones.names[zone],
        river_share=or_none(share / area),
        error_monthly=or_none(skill.error_monthly),
        error_yearly=or_none(skill.error_yearly),
        concentration_effect=effect[0] if effect else None,
        concentration_low=effect[1] if effect else None,
        concentration_high=effect[2] if effect else None,
        evidence=evidence,
        river_share_error=or_none(error / area),
        p_value=or_none(skill.p_value),
        yearly_spread=or_none(skill.yearly_spread),
        forward_predicted=or_none(forward.predicted),
        forward_observed=or_none(forward.observed),
        forward_error=or_none(forward.error),
        forward_p_value=or_none(forward.p_value),
        outline=rivers.zones.outlines[zone],
        years=[
            YearScore(year=year, observed=seen, predicted=from_loads, usual=from_seasons)
            for year, (seen, from_loads, from_seasons) in enumerate(yearly, months.first.year)
            if not math.isnan(seen)
        ],
    )
