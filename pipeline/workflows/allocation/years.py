"""Each zone's level in the years whose loads were observed, with and without the plan."""

import numpy as np

from planktide.execution.sea.region import WaterRegion
from planktide.inputs.waters import LoadHistory
from planktide.models.targets.zones import ZoneLevels
from planktide.result.tables.columns import YEAR, Arrays

_LEAST_OBSERVED = 0.8  # of a season's months, for its year to count


def year_arrays(
    region: WaterRegion, response: ZoneLevels, schedule: np.ndarray, history: LoadHistory, season: tuple[int, ...]
) -> Arrays:
    """A `season` of months that crosses the new year counts in the year in which it ends."""
    months = np.array(season or range(1, 13))
    offsets = months - 1 - 12 * (months > months[-1])
    seasons = 12 * np.arange(len(history.observed) // 12)[:, None] + offsets  # the months of each, by year
    counted = np.flatnonzero((seasons[:, 0] >= 0) & (history.observed[seasons].mean(axis=1) >= _LEAST_OBSERVED))

    def by_zone_and_year(controls: np.ndarray) -> np.ndarray:
        return region.levels_by_month(response, history.loads, controls)[:, seasons[counted]].mean(axis=-1)

    return {
        YEAR: history.first_year + counted,
        "year_level_uncontrolled": by_zone_and_year(response.today.schedule),
        "year_level_controlled": by_zone_and_year(schedule),
    }
