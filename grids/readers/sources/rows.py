"""A table's rows as sources: which rows are of one source, and when each holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.loads import (
    UNEVEN,
    in_tonnes_a_year,
    is_load,
    load_columns,
    own_unit,
    substance_heading,
)
from planktide.grids.readers.sources.over_time import (
    SOURCE,
    Lacking,
    Points,
    leave_out,
    lines_of,
    plain_name,
    points_from,
)
from planktide.grids.readers.sources.own_values import (
    PER_TONNE,
    bears_on_a_plan,
    check_prices_name_their_mass,
    check_unused,
    currency_of,
    own_values,
)
from planktide.grids.readers.sources.periods import Periods, periods_of, with_water_years
from planktide.grids.readers.tables.kinds import (
    amount_columns,
    check_one_substance,
    is_a_sum,
    is_identifier,
    is_total,
    label_columns,
    may_have_totals,
    substances_in,
    totals_among,
)
from planktide.grids.readers.tables.numbers import exact_numbers
from planktide.grids.readers.tables.positions import Positions, has_positions, read_positions
from planktide.grids.readers.tables.sheets import MOST_CELLS
from planktide.grids.readers.tables.table import Column, Table, is_missing, listed, some
from planktide.grids.readers.tables.times import (
    STEP,
    RowTimes,
    are_periods,
    time_columns,
    times_of_rows,
    with_a_row_for_each_time,
)
from planktide.grids.readers.vectors.layers import name_field
from planktide.grids.text import agreeing
from planktide.grids.time.dates import Date, Index, Time

_SECTOR = r"(.* )?(sector|source|category|outfall|outlet|pipe|pathway|id|no|number|code)( (type|name))?|type"
_LABELS = {Points.SEGMENT: r"(bay_)?segment(_name)?", Points.SECTOR: r"sector|category|source_type"}
_PART_OF_A_YEAR = r"quarter|qtr|season|semester|trimester|week"
_FLOW = r"\b((stream|in)?flow|discharge)\b|^q$"
_ONE_KIND_OF_DATE = (
    "Date all rows alike, as in 2019-05. A source that has only yearly loads can go in a table of --sources, or have "
    "its rate in every month"
)
_SAME_PLACE = 0.1  # degrees, within which the positions that one name has at different dates are one
_LONGER = {"day": 7, "month": 58}  # days between a source's rows, from which they may be of a longer period
_DENSE = 0.8  # the share of days that sources must have in common for their days to be kept


class SourceColumns(NamedTuple):
    """The columns that a model reads."""

    loads: Sequence[str]
    further: Mapping[str, str]  # for each optional quantity, a pattern for its column's name
    steps: int | None  # None takes as many as the table has
    positions: bool = True  # whether every source must have one
    flow: bool = False  # whether to read any column of the water's flow
    units: Mapping[str, str] = {}  # of the further quantities
    nutrients: Mapping[str, str] = {}  # N or P, for each load that must be of one
    is_for_a_plan: bool = False  # which no load may be missing from, and no price or bound
    has_other_loads: bool = False  # in another table, so that these may be blank


class _LazyDates:
    """A table's dates, which are read only if they are needed. A date of survey beside each source is not."""

    def __init__(self, table: Table, columns: Sequence[Column]) -> None:
        self.table, self.columns = table, columns

    @cached_property
    def when(self) -> RowTimes:
        when = times_of_rows(self.table, self.columns)
        if when.numbers is not None:
            raise GridError(
                f"its {self.columns[0].name} holds no dates. Write dates as 2019-05-16, or count the run's steps in a "
                f"column called {STEP}."
            )
        return when._replace(times=with_water_years(self.table, when.times))

    @cached_property
    def period(self) -> str | None:
        """What each row stands for, if all are years, months or days."""
        if not self.columns:
            return None
        times = [time for time in self.when.times if isinstance(time, Date)]
        if not times:
            return "month"
        if all(time.span == "year" or time.cover for time in times):
            return "year"
        days = np.array([time.as_numpy() for time in times]).astype("M8[D]")
        months = days.astype("M8[M]")
        is_last = (days + np.timedelta64(1, "D")).astype("M8[M]") != months
        if all(time.span == "month" for time in times):
            gaps = np.diff(months).astype(int)
            return "month" if len(gaps) < 3 or gaps.min() == 1 else UNEVEN  # and not, say, quarters
        if len(times) > 1 and (len({time.day for time in times}) == 1 or is_last.all()):
            return {1: "month", 12: "year"}.get(int(np.diff(months).astype(int).min()), UNEVEN)
        gaps = np.diff(days).astype(int)
        return "day" if len(gaps) and gaps.min() == 1 and np.median(gaps) == 1 else UNEVEN

    def longer_periods(self, rows: pd.DataFrame, source: str | list[str]) -> Periods | None:
        """Of each of the `rows`, if some stand for more than a month though their dates do not say so."""
        dated = [time for time in self.when.times if isinstance(time, Date) and not time.climatological]
        if len(dated) < len(self.when.times) or self.period == "year":
            return None
        sources = rows.groupby(source, dropna=False).ngroup().to_numpy()
        periods = periods_of(dated, rows["time"].to_numpy(), sources, rows["has_load"].to_numpy())
        return periods if periods.length.max() > 1 else None


def sources_in(table: Table, wanted: SourceColumns) -> Points:
    """Rows with one name and position are of one source, if their dates or steps differ."""
    table = with_a_row_for_each_time(table)
    nowhere = np.full(len(table), np.nan)
    place = read_positions(table) if wanted.positions or has_positions(table) else Positions(nowhere, nowhere, ())
    further = {key: column for key, pattern in wanted.further.items() if (column := _column_like(table, pattern))}
    if wanted.flow:
        flows = (c for c in table.columns if re.search(_FLOW, c.words) and not is_load(table, c))
        if flow := next(flows, None):
            further[Points.FLOW] = flow
    step = _column_like(table, STEP)
    used = [*place.columns, *further.values(), *filter(None, [step])]
    chosen = table.named(table.options.column, "+") if table.options.column and len(wanted.loads) == 1 else []
    in_time = time_columns(
        table, [*used, *chosen, *filter(None, (_column_like(table, re.escape(name)) for name in wanted.loads))]
    )
    amounts = amount_columns(table, [*used, *in_time]) if wanted.has_other_loads else []
    has_no_loads = wanted.has_other_loads and not chosen and all(map(bears_on_a_plan, amounts))
    load_of = {} if has_no_loads else load_columns(table, wanted.loads, [*used, *in_time])
    used += [*in_time, *(column for columns in load_of.values() for column in columns)]
    summed = table.named(table.options.sum, ",") if table.options.sum else []
    labels = label_columns(table, [*used, *summed])
    unused = [*amount_columns(table, [*used, *summed]), *(column for column in labels if not is_identifier(column))]
    check_unused(table, unused, set(wanted.further) - set(further), wanted.is_for_a_plan)
    check_one_substance(labels)
    of_rows = [label for column in [*labels, *summed] for label in substances_in(column) if not is_a_sum(label)]

    row_dates = _LazyDates(table, [] if step else in_time)
    naming = _name_columns(table, labels, has_place=bool(place.columns))
    names = _spelt_alike(_joined(table, naming)) if in_time or step else _joined(table, naming)
    rows = pd.DataFrame({"name": names, "lon": place.lon, "lat": place.lat, "time": 0})
    blanks = [column.rows_where(is_missing) for columns in load_of.values() for column in columns]
    rows["has_load"] = ~np.all(blanks, axis=0)
    sums_up = [is_total(column) for column in [*summed, *naming]]
    is_sum = np.logical_or.reduce([np.zeros(len(table), bool), *sums_up])
    is_unplaced = np.isnan(place.lon) & bool(place.columns) & ~is_sum
    kept = ~is_unplaced & ~is_sum
    if is_unplaced.any():
        whose = f" ({some(rows['name'][is_unplaced])})" if naming else ""
        fault = f"no position can be read in {table.where(is_unplaced)}{whose}"
        leave_out(table, fault, "Fill it in", wanted.is_for_a_plan)
    if is_sum.any():
        table.warn(f"a total of other rows stands in {table.where(is_sum)}, which is left out.")
    if not kept.any():
        raise GridError("no row has both a longitude and a latitude. Fill them in.")

    if step:
        rows["time"] = exact_numbers(table, step)
    elif _is_dated(table, rows[kept], row_dates, naming):
        rows["time"] = row_dates.when.rows
        if (undated := kept & (row_dates.when.rows < 0)).any():
            fault = f"no date can be read in {table.where(undated)} ({some(rows['name'][undated])})"
            leave_out(table, fault, _ONE_KIND_OF_DATE, wanted.is_for_a_plan)
        kept &= ~undated
    is_dated = not step and rows["time"][kept].nunique() > 1

    @cache  # each column and each unit of loads asks, and the check goes through every row
    def period() -> str | None:
        if is_dated:
            _check_one_period(table, rows[kept], row_dates)
        return row_dates.period if is_dated or (not step and are_periods(in_time)) else None

    for key in wanted.loads:
        nutrient = wanted.nutrients.get(key, "")
        rows[f"load {key}"] = in_tonnes_a_year(table, load_of[key], period, nutrient, of_rows) if load_of else np.nan
    for key, column in further.items():
        rows[f"own {key}"] = own_values(table, column, key, wanted.units.get(key, "unknown"))
    for key, pattern in _LABELS.items():
        if (column := _column_like(table, pattern)) and column not in summed:
            rows[f"label {key}"] = column.labels
    rows["row"] = np.arange(len(table))
    totals, rows = rows[is_sum], rows[kept].fillna({"lon": 0, "lat": 0})
    for column in summed:
        rows = _without_totals(table, rows, column, [*SOURCE, "time"])
    for column in naming:
        rows = _without_totals(table, rows, column, ["time"])
    if wanted.is_for_a_plan and not (is_dated or step):
        _check_adds_up(rows, totals)
    if is_dated and place.columns:
        rows = _with_one_identity(table, rows)
    # Each sector stays a source of its own until its gaps are filled.
    rows = rows.assign(sector=_joined(table, summed)[rows["row"]])
    if summed:
        table.note(f"rows that differ only in {listed(summed)} are added up.")
    rows = _told_apart(table, rows, [column for column in labels if column not in naming], is_dated)

    times: list[Time] = []
    if step:
        rows = _on_the_steps(table, rows, step, wanted.steps)
    elif is_dated:
        rows, times = _on_shared_dates(table, rows, row_dates)
    lacking: Lacking = "kept" if wanted.has_other_loads else "refused" if wanted.is_for_a_plan else "left out"
    unit = own_unit(table, *(column for columns in load_of.values() for column in columns))
    prices = [column for key, column in further.items() if wanted.units.get(key, "").endswith(PER_TONNE)]
    check_prices_name_their_mass(table, prices, unit[0] if unit else "")
    points = points_from(table, rows, times, list(wanted.loads), list(further), bool(place.columns), lacking)
    headings = [substance_heading(column) for columns in load_of.values() for column in columns]
    return replace(points, headings=(*headings, *of_rows), load_unit=unit, currency=currency_of(further.values()))


def _column_like(table: Table, pattern: str) -> Column | None:
    """As it is written or else with its words joined by underscores, so that "First price" is first_price."""
    spellings = [(c.name, c) for c in table.columns] + [(c.words.replace(" ", "_"), c) for c in table.columns]
    found = [column for text, column in spellings if re.fullmatch(pattern, text, re.IGNORECASE)]
    return table.find(found[0].name) if found else None


def _name_columns(table: Table, labels: Sequence[Column], has_place: bool) -> list[Column]:
    if table.options.names:
        return table.named(table.options.names, ",")
    by_name = {column.name: column for column in reversed(labels)}
    if not has_place:  # flags and remarks are no names, and nothing else would tell the sources apart
        about_a_place = r"\b(name|river|station|site|source|sector|facility|plant|outfall|basin|bay|segment|permit)\b"
        by_name = {name: column for name, column in by_name.items() if re.search(about_a_place, column.words)}
    best = name_field({name: column.labels for name, column in reversed(by_name.items())})
    if best is None:
        return []
    if best.lower() != "name":
        table.guess(f"the sources' names are those of {best}. For others, add :names=COLUMN.")
    return [by_name[best]]


def _joined(table: Table, columns: Sequence[Column]) -> np.ndarray:
    if not columns:
        return np.full(len(table), "", object)
    if len(columns) == 1:
        return columns[0].labels
    parts = zip(*(column.labels for column in columns), strict=True)
    return np.array([", ".join(filter(None, row)) for row in parts], object)


def _spelt_alike(names: np.ndarray) -> np.ndarray:
    """Names that differ only in case and spacing take the first one's spelling."""
    codes, distinct = pd.factorize(names)
    first: dict[str, str] = {}
    return np.array([first.setdefault(plain_name(name), name) for name in distinct], object)[codes]


def _is_dated(table: Table, rows: pd.DataFrame, row_dates: _LazyDates, naming: Sequence[Column]) -> bool:
    """Whether some source has rows at several dates."""
    if not row_dates.columns:
        return False
    if table.options.dates or rows.duplicated(SOURCE).any():
        return True
    names = rows["name"][rows["name"] != ""]
    stamps = pd.Series(_joined(table, row_dates.columns))[rows.index]
    if stamps.nunique() == 1:
        return False
    at_one_position = (stamps.groupby([rows["lon"], rows["lat"]]).nunique() > 1).any()
    if at_one_position and all(map(is_identifier, naming)):  # each row has its own number, which is no source's
        return True
    if names.duplicated().any():
        by_name = rows[["lon", "lat"]].groupby(names)
        spread = (by_name.max() - by_name.min()).max(axis=1)
        if ((spread < _SAME_PLACE) & (stamps.groupby(names).nunique() > 1)).any():
            return True
    table.warn(
        f"its rows differ in {row_dates.columns[0].name}, but also in their names or positions. Each is taken as a "
        "source of its own that runs all the time. If some are one source at different dates, give those one name and "
        "place."
    )
    return False


def _without_totals(table: Table, rows: pd.DataFrame, column: Column, alike: list[str]) -> pd.DataFrame:
    """Without the rows whose label in `column` shows them to sum up others that are `alike`."""
    if not may_have_totals(column):
        return rows
    loads = rows.filter(regex="^load ").sum(axis=1).to_numpy()
    return rows[~totals_among(table, column, rows["row"].to_numpy(), loads, rows.groupby(alike).ngroup().to_numpy())]


def _check_adds_up(rows: pd.DataFrame, totals: pd.DataFrame) -> None:
    """A subtotal may have any name, but the rows then come to more than their own total."""
    totals = totals[~totals["name"].str.contains("mean|average", case=False)]
    stated, found = (np.nansum(own.filter(regex="^load ").to_numpy()) for own in (totals, rows))
    if len(totals) == 1 and totals.index[0] in (0, len(rows)) and found > 1.25 * stated > 0:
        raise GridError(
            f"its rows add up to {found:,.6g} t a year, and '{totals['name'].iloc[0]}' says {stated:,.6g}. Remove any "
            "rows that are subtotals of others, or correct the total."
        )


def _check_one_period(table: Table, rows: pd.DataFrame, row_dates: _LazyDates) -> None:
    """Among sources that report a mass each month or day, one that reports each quarter has a quarter's mass."""
    if row_dates.period not in _LONGER or not all(isinstance(time, Date) for time in row_dates.when.times):
        return
    days = np.array([time.as_numpy() for time in row_dates.when.times if isinstance(time, Date)]).astype("M8[D]")
    dated = rows.fillna(0).assign(day=days.astype(int)[rows["time"]]).drop_duplicates([*SOURCE, "day"])
    dated = dated.sort_values("day")
    gaps = dated.assign(gap=dated.groupby(SOURCE)["day"].diff()).groupby(SOURCE)["gap"].agg(["min", "size"])
    seldom = gaps[~(gaps["min"] < _LONGER[row_dates.period])]
    regular = list(seldom[seldom["size"] > 2].index.get_level_values("name"))
    if periods := row_dates.longer_periods(rows, SOURCE):
        regular = [*regular, *rows["name"][periods.length > 1]]
    if regular:
        raise GridError(
            f"its loads are no rates, and most rows are a {row_dates.period} apart, but those of "
            f"{some(regular)} are further, in some or all years. Give rates, such as kg/day. If each row is "
            f"one {row_dates.period}'s load all the same, say so, as in FILE:unit=t/{row_dates.period}."
        )
    if seldom.size and np.ptp(days).astype(int) >= _LONGER[row_dates.period]:
        table.warn(
            f"{some(seldom.index.get_level_values('name'))} has few rows, and each is taken as one "
            f"{row_dates.period}'s load. If they are totals of a longer time, that is too much."
        )


def _with_one_identity(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """A source that was renamed or surveyed again is still one. It has its latest name and position."""
    sources = rows[SOURCE].drop_duplicates()
    if not (sources.duplicated("name").any() or sources.duplicated(["lon", "lat"]).any()):
        return rows
    rows = rows.copy()
    for same, changing in ((["name"], ["lon", "lat"]), (["lon", "lat"], ["name"])):
        variants = rows.drop_duplicates([*same, *changing])
        changed = variants[variants.duplicated(same, keep=False) & ((variants["name"] != "") | ("name" in changing))]
        merged = []
        for _, own in rows.loc[rows.set_index(same).index.isin(changed.set_index(same).index)].groupby(same):
            overlaps = own.drop_duplicates([*changing, "time"]).duplicated("time").any()
            if not overlaps and np.ptp(own[["lon", "lat"]].to_numpy(), axis=0).max() < _SAME_PLACE:
                latest = own.loc[own["time"].idxmax()]
                for key in changing:
                    rows.loc[own.index, key] = latest[key]
                merged.append(latest["name"])
        if merged:
            what = "name" if "name" in changing else "position"
            table.warn(
                agreeing(
                    len(merged),
                    f"{len(merged):,} [source changes its|sources change their] {what} over time, and "
                    "[has its|have their] latest: {names}.",
                    names=some(merged),
                )
            )
    return rows


def _told_apart(table: Table, rows: pd.DataFrame, labels: Sequence[Column], is_dated: bool) -> pd.DataFrame:
    """The rows with the number of their `source`, counted in the table's order. Each has one row at a time."""
    key = [*SOURCE, "sector", "time"]
    for column in sorted(labels, key=lambda column: not re.fullmatch(_SECTOR, column.words)):
        repeated = rows.duplicated(key, keep=False).to_numpy()
        if not repeated.any():
            break
        values = pd.Series(column.labels[rows["row"]], rows.index)
        differs = values.groupby([rows[part] for part in key]).transform("nunique") > 1
        if not differs.any():
            continue
        if re.fullmatch(_PART_OF_A_YEAR, column.words):
            raise GridError(
                f"its rows differ in {column.name}, which is not read as a date. Give a row for each month or, if the "
                f"loads are masses and not rates, add them up with 'FILE:sum={column.name}'."
            )
        if not re.fullmatch(_SECTOR, column.words) and (is_dated or repeated.mean() > 0.5):
            raise GridError(
                f"it has several rows for one source, which differ in {column.name}: {some(values[differs])}. Pick "
                f"one with 'FILE:{column.name}={values[differs].iloc[0]}', add them up with 'FILE:sum={column.name}', "
                f"or keep them apart with 'FILE:names=NAME,{column.name}'."
            )
        affected = differs.groupby([rows[part] for part in SOURCE]).transform("any")
        sums = rows.index[affected].difference(_without_totals(table, rows[affected], column, key).index)
        names = (rows["name"] + ", " + values).str.strip(", ")
        rows = rows.assign(name=names.where(affected, rows["name"])).drop(sums)
        table.guess(f"rows of one place are kept apart by {column.name}. To add them up, add ':sum={column.name}'.")

    places = rows.groupby([*SOURCE, "sector"], sort=False).ngroup()
    rows = rows.assign(twin=rows.groupby([places, "time"], sort=False).cumcount())
    if (repeats := rows[rows["twin"] > 0]).size and is_dated:
        if not rows.drop(columns=["row", "twin"]).duplicated()[repeats.index].all():
            raise GridError(
                f"{lines_of(table, repeats.iloc[:1])} gives another load for the source and date of an earlier row. "
                "Keep one, or say what tells the sources apart, as in FILE:names=COLUMN."
            )
        table.warn(f"an earlier row is repeated in {lines_of(table, repeats)}, and is counted once.")
        rows = rows[rows["twin"] == 0]
    elif (named := repeats[repeats["name"] != ""]).size:
        table.warn(
            f"the name and position of an earlier row are repeated in {lines_of(table, named)}. Each row is a source, "
            "so their loads add up. If they are one source at different times, say so with :dates=COLUMN."
        )
    return rows.assign(source=rows.groupby([places[rows.index], "twin"], sort=False).ngroup())


def _on_the_steps(table: Table, rows: pd.DataFrame, step: Column, count: int | None) -> pd.DataFrame:
    count = rows["time"].nunique() if count is None else count
    for _, own in rows.groupby("source"):
        if set(own["time"]) - {count} != set(range(count)):
            raise GridError(
                f"the source at {own['lon'].iloc[0]}, {own['lat'].iloc[0]} has the steps "
                f"{', '.join(f'{number:g}' for number in sorted(own['time']))}, but the run needs one row for each "
                f"from 0 to {count - 1}. Give those, or change the number of steps."
            )
    table.note(f"{step.name} says at which step each row holds, so there are {rows['source'].nunique():,} sources.")
    return rows[rows["time"] < count].astype({"time": int})


def _on_shared_dates(table: Table, rows: pd.DataFrame, row_dates: _LazyDates) -> tuple[pd.DataFrame, list[Time]]:
    """The rows with their positions among some times, and those."""
    periods = row_dates.longer_periods(rows, "source")
    rows, times = _in_each_month(table, rows, periods) if periods else _in_own_periods(table, rows, row_dates)
    if (count := rows["source"].nunique()) * len(times) > MOST_CELLS:
        raise GridError(
            f"it has {count:,} sources at {len(times):,} dates, and the limit is {MOST_CELLS:,} of both together. Keep "
            "only the sources and years that the run needs."
        )
    return rows, times


def _in_own_periods(table: Table, rows: pd.DataFrame, row_dates: _LazyDates) -> tuple[pd.DataFrame, list[Time]]:
    """Each row in its day, month or year. Samples on days that differ become monthly means."""
    used, positions = np.unique(rows["time"], return_inverse=True)
    times = [row_dates.when.times[position] for position in used]
    span = row_dates.period if row_dates.period in ("month", "year") else None
    is_daily = row_dates.period == "day" and len(rows) >= _DENSE * rows["source"].nunique() * len(times)
    if not span and not is_daily and any(isinstance(time, Date) and time.span != "month" for time in times):
        table.note("each source's load in a month is the mean of its rows in that month.")
        span = "month"
    if span and not any(isinstance(time, Index) or time.cover for time in times):
        own = [time.start_of("year" if span == "year" else "month") for time in times if isinstance(time, Date)]
        times = sorted(set(own))
        places: dict[Time, int] = {time: place for place, time in enumerate(times)}
        positions = np.array([places[time] for time in own])[positions]
    return rows.assign(time=positions), times


def _in_each_month(table: Table, rows: pd.DataFrame, periods: Periods) -> tuple[pd.DataFrame, list[Time]]:
    """With a copy of each row for every month that it stands for."""
    holds = "so each holds throughout its quarter, year or other such period."
    if (is_longer := periods.length > 1)[rows["has_load"]].all():
        table.note(f"its loads are months apart, {holds}")
    else:
        table.warn(f"the loads in {lines_of(table, rows[is_longer])} are months apart, {holds}")
    rows = periods.by_month(rows)
    numbers, positions = np.unique(rows["month"], return_inverse=True)
    times: list[Time] = [Date(number // 12, number % 12 + 1, span="month") for number in numbers.tolist()]
    return rows.assign(time=positions), times
