"""Each zone's level in the years whose loads were observed, with and without the plan."""

import numpy as np

from planktide.execution.sea.region import WaterRegion
from planktide.inputs.job import LoadHistory
from planktide.models.targets.zones import ZoneLevels
from planktide.result.decision import YearLevel

_LEAST_OBSERVED = 0.8  # of a season's months, for its year to count


def observed_years(
    region: WaterRegion, response: ZoneLevels, schedule: np.ndarray, history: LoadHistory, season: tuple[int, ...]
) -> list[list[YearLevel]]:
    """For each zone. A `season` of months that crosses the new year counts in the year in which it ends."""
    months = np.array(season or range(1, 13))
    offsets = months - 1 - 12 * (months > months[-1])
    seasons = 12 * np.arange(len(history.observed) // 12)[:, None] + offsets  # the months of each, by year
    counted = np.flatnonzero((seasons[:, 0] >= 0) & (history.observed[seasons].mean(axis=1) >= _LEAST_OBSERVED))

    def by_zone_and_year(controls: np.ndarray) -> np.ndarray:
        return region.levels_by_month(response, history.loads, controls)[:, seasons[counted]].mean(axis=-1)

    untreated, treated = by_zone_and_year(response.today.schedule), by_zone_and_year(schedule)
    years = (history.first_year + counted).tolist()

    def of_zone(zone: int) -> list[YearLevel]:
        levels = zip(years, untreated[zone].tolist(), treated[zone].tolist(), strict=True)
        return [YearLevel(year=year, untreated=before, level=after) for year, before, after in levels]

    return [of_zone(zone) for zone in range(len(treated))]
