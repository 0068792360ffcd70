"""Each source's loads over time, from its rows: gaps are filled, and sectors added up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.table import Table, some
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time

SOURCE = ["name", "lon", "lat"]  # the columns that say which source a row is of
LONGEST_LAG = 24  # months. A source that has no load for so long at either end of its table is not running then

Lacking = Literal["kept", "refused", "left out"]  # what becomes of a source that has no load


@dataclass(frozen=True)
class Points:
    """Each array has a value for every point, after the times or the steps if the table has a row for each of those."""

    names: tuple[str, ...]
    lon: np.ndarray  # NaN in a table of loads alone
    lat: np.ndarray
    loads: Mapping[str, np.ndarray]  # in tonnes a year
    own: Mapping[str, np.ndarray]  # the further columns that were asked for and found; NaN where a cell is empty
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    times: tuple[Time, ...] = ()  # if the loads are dated, and not yet put on a run's steps
    filled: Mapping[str, np.ndarray] = field(default_factory=dict)  # where dated loads had a gap
    dated: np.ndarray | None = None  # whether each point's loads are dated, if only some are
    headings: tuple[str, ...] = ()  # of the columns of loads, with any label that says what the rows measure

    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each one's segment and sector, if given
    load_unit: tuple[str, float] | None = None  # the table's own, and its size in tonnes a year
    currency: str = ""  # of its prices

    SEGMENT: ClassVar[str] = "segment"  # among `labels`
    SECTOR: ClassVar[str] = "sector"
    FLOW: ClassVar[str] = "flow"  # among `own`, in the table's own unit
    CHANGE: ClassVar[str] = "load_change"  # among `own`: the share by which its load will grow

    def of(self, rows: np.ndarray) -> "Points":
        """Some of the points."""
        loads, own, filled = (
            {key: values[..., rows] for key, values in part.items()} for part in (self.loads, self.own, self.filled)
        )
        names = tuple(self.names[row] for row in rows)
        dated = None if self.dated is None else self.dated[rows]
        labels = {key: tuple(own[row] for row in rows) for key, own in self.labels.items()}
        own_rows = replace(self, names=names, lon=self.lon[rows], lat=self.lat[rows], labels=labels)
        return replace(own_rows, loads=loads, own=own, filled=filled, dated=dated)

    @property
    def total_loads(self) -> np.ndarray:
        """Of each point, as a mean over any steps."""
        return np.sum([np.atleast_2d(load).mean(axis=0) for load in self.loads.values()], axis=0)


def plain_name(name: str) -> str:
    """By which sources are known for the same."""
    return " ".join(name.casefold().split())


def leave_out(table: Table, fault: str, advice: str, is_refused: bool) -> None:
    """Warn that the rows with some `fault` are left out or, where no load may be missing, refuse them."""
    if is_refused and not table.options.incomplete:
        raise GridError(f"{fault}, so that load would be missing. {advice}. To go without it, add :incomplete=drop.")
    table.warn(f"{fault}. That is left out of the run, so the sea gets too little.")


def lines_of(table: Table, rows: pd.DataFrame) -> str:
    marked = np.zeros(len(table), bool)
    marked[rows["row"]] = True
    return table.where(marked)


@dataclass(frozen=True)
class _Loads:
    """Arrays of (times, sources), on their way to being `Points`."""

    sources: pd.DataFrame  # a row for each, with its name, position and sector
    loads: dict[str, np.ndarray]
    own: dict[str, np.ndarray]
    times: list[Time]
    filled: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def names(self) -> np.ndarray:
        return np.array([name or f"source {number + 1}" for number, name in self.sources["name"].items()], object)

    def part(self, times: slice, sources: np.ndarray) -> "_Loads":
        loads, own = ({key: values[times, sources] for key, values in part.items()} for part in (self.loads, self.own))
        return _Loads(self.sources[sources], loads, own, self.times[times])


def points_from(
    table: Table,
    rows: pd.DataFrame,
    times: list[Time],
    loads: list[str],
    further: list[str],
    has_place: bool,
    lacking: Lacking,
) -> Points:
    """`rows` has, for each of the table's that is used: its `row`, `source` and `time`, the columns of `SOURCE`, its
    `sector` and `twin`, and a column "load KEY" or "own KEY" for each of the `loads` and the `further` quantities.
    """
    sources = rows.drop_duplicates("source").set_index("source").sort_index()
    shape = (int(rows["time"].max()) + 1 if rows["time"].nunique() > 1 else 1, len(sources))
    cells = (rows["time"].to_numpy(int) if shape[0] > 1 else 0) * shape[1] + rows["source"].to_numpy()

    def by_time_and_source(name: str) -> np.ndarray:
        values = rows[name].to_numpy(float)
        is_known = ~np.isnan(values)
        sums, counts = (np.bincount(cells[is_known], own, math.prod(shape)) for own in (values[is_known], None))
        return (sums / np.where(counts, counts, np.nan)).reshape(shape)

    found = _Loads(
        sources,
        {key: by_time_and_source(f"load {key}") for key in loads},
        {key: by_time_and_source(f"own {key}") for key in further},
        times,
    )
    if lacking != "kept" or len(next(iter(found.loads.values()))) > 1:
        found = _with_zeros_outside_own_dates(table, _those_with_loads(table, found, rows, lacking == "refused"))
        found = replace(
            found,
            loads={key: _filled(table, values, found.times, found.names) for key, values in found.loads.items()},
            filled={key: np.isnan(values) for key, values in found.loads.items()},
        )
    if table.options.sum:
        found = _sectors_added_up(found)
    for values in found.loads.values():
        if (negative := values < 0).any():
            share = -values[negative].sum() / max(values[~negative].sum(), -values[negative].sum())
            table.warn(
                f"a load is below zero {negative.sum():,} times, for {some(found.names[negative.any(axis=0)])}. That "
                f"counts as zero, which adds {share:.2%} to the total."
            )
    if times:
        count = f"{len(found.sources):,} sources" if len(found.sources) > 1 else "one source"
        table.note(f"its rows are the loads of {count} over time: {dates.describe_times(found.times)}.")
    lon, lat = (found.sources[key].to_numpy(float) + (0 if has_place else np.nan) for key in ("lon", "lat"))
    return Points(
        tuple(map(str, found.names)),
        lon,
        lat,
        {key: values.clip(0) if times else _steady_if_it_is(values.clip(0)) for key, values in found.loads.items()},
        {key: _steady_if_it_is(values, ignoring_gaps=bool(times)) for key, values in found.own.items()},
        (),
        tuple(table.notes),
        tuple(table.warnings),
        tuple(found.times),
        found.filled if times else {},
        labels={key[6:]: tuple(own) for key, own in found.sources.filter(regex="^label ").items()},  # type: ignore[index]
    )


def _those_with_loads(table: Table, found: _Loads, rows: pd.DataFrame, is_refused: bool) -> _Loads:
    """Without the sources that have no load at any time, and the dates before the first load and after the last."""
    known = np.array([~np.isnan(values) for values in found.loads.values()])
    if known.shape[1] == 1 and not table.options.sum:  # with nothing to add it to, a negative load is none
        known &= np.array([values >= 0 for values in found.loads.values()])
    has_loads = np.asarray(known.any(axis=1).all(axis=0))
    lacking = rows[np.isin(rows["source"], np.flatnonzero(~has_loads))]
    if not has_loads.any():
        raise GridError(f"no source has a load of 0 or more, in {lines_of(table, lacking)}. Write one.")
    if not has_loads.all():
        fault = f"no load of 0 or more is given for {some(found.names[~has_loads])}, in {lines_of(table, lacking)}"
        leave_out(table, fault, "Write its load", is_refused)
    first, last = np.flatnonzero(known.any(axis=(0, 2)))[[0, -1]]
    if not found.times:
        return found.part(slice(None), has_loads)
    if empty := len(found.times) - (last + 1 - first):
        table.warn(f"{empty:,} of its dates, before the first load or after the last, have none and are left out.")
    return found.part(slice(first, last + 1), has_loads)


def _with_zeros_outside_own_dates(table: Table, found: _Loads) -> _Loads:
    """A source whose loads begin long after the table's is new, and one whose loads end long before is closed."""
    dated = [time for time in found.times if isinstance(time, Date) and not time.climatological]
    if not dated:
        return found
    months = np.array([12 * time.year + time.month for time in dated])[:, None]
    has_load = np.any([~np.isnan(values) for values in found.loads.values()], axis=0)
    first = np.where(has_load, months, np.inf).min(axis=0)
    last = np.where(has_load, months, -np.inf).max(axis=0)
    is_new, is_closed = first - months[0] >= LONGEST_LAG, months[-1] - last >= LONGEST_LAG
    for which, outcome in ((is_new, "begin two years or more after"), (is_closed, "end two years or more before")):
        if which.any():
            table.warn(
                f"the loads of {some(found.names[which])} {outcome} the table's, and are 0 outside their own dates. If "
                "such a source ran then, give its loads, or move it to a table of --sources."
            )
    is_outside = (is_new & (months < first)) | (is_closed & (months > last))
    return replace(found, loads={key: np.where(is_outside, 0, values) for key, values in found.loads.items()})


def _sectors_added_up(found: _Loads) -> _Loads:
    places = found.sources.groupby([*SOURCE, "twin"], sort=False).ngroup().to_numpy()

    def by_place(arrays: dict[str, np.ndarray], how: str) -> dict[str, np.ndarray]:
        return {key: pd.DataFrame(values.T).groupby(places).agg(how).to_numpy().T for key, values in arrays.items()}

    for key, counts in by_place(found.own, "nunique").items():
        if (counts > 1).any():
            raise GridError(f"the rows to be added up differ in {key}. Drop :sum=, or give them one {key}.")
    sources = found.sources.groupby(places).first()
    return _Loads(
        sources, by_place(found.loads, "sum"), by_place(found.own, "first"), found.times, by_place(found.filled, "any")
    )


def _steady_if_it_is(values: np.ndarray, ignoring_gaps: bool = False) -> np.ndarray:
    first = np.fmax.reduce(values) if ignoring_gaps else values[0]
    same = (values == first) | (np.isnan(values) & (ignoring_gaps | np.isnan(first)))
    return first if same.all() else values


def _filled(table: Table, loads: np.ndarray, times: Sequence[Time], names: np.ndarray) -> np.ndarray:
    """A gap takes its source's mean: in that month, else in that calendar month of other years, else at all times."""
    gaps = np.isnan(loads)
    if not gaps.any():
        return loads
    known, frame = pd.DataFrame(loads), pd.DataFrame(loads)
    months = np.array([time.month or 0 for time in times] or [0] * len(loads))
    years = np.array([time.year if isinstance(time, Date) else 0 for time in times] or [0] * len(loads))
    for groups in (12 * years + months, months, 0 * months):
        frame = frame.fillna(known.groupby(groups).transform("mean"))
    by_month = ", in the same calendar month where it has one" if len(set(months)) > 1 else ""
    table.warn(
        f"{gaps.sum():,} of {gaps.size:,} loads over time are lacking, of {some(names[gaps.any(axis=0)])}. Each takes "
        f"its source's mean{by_month}. If a source did not run then, give it a load of 0."
    )
    return frame.to_numpy()
