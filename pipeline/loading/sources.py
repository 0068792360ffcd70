"""A run's sources with their loads over time, and from those the usual year and the years that were observed."""

from dataclasses import replace

import numpy as np

from planktide.errors import RunError
from planktide.grids.readers.sources.files import on_steps, read_points
from planktide.grids.readers.sources.over_time import Points, plain_name
from planktide.grids.readers.sources.substances import is_a_form, is_a_total, nutrient_in
from planktide.grids.readers.tables.table import some
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Index
from planktide.grids.time.steps import Clock, is_climatology, own_times, usual_if_lacking
from planktide.inputs.runs import Provenance
from planktide.inputs.sources import check_own_values, columns_wanted
from planktide.inputs.waters import LoadHistory
from planktide.loading.reference.outliers import without_outlying_loads
from planktide.loading.timeline import Timeline
from planktide.models.builtin import NUTRIENTS_MODEL
from planktide.models.declaration.model import Model
from planktide.models.errors import suggest
from planktide.models.loads.monthly import MonthlyLoads
from planktide.scenario.options import Scenario
from planktide.scenario.values import Reference, origin_of

_MOST_YEARS = 300
_NAMELESS = ("source 1",)  # the names of a table that has none


def read_sources(
    model: Model, steps: int, scenario: Scenario, on_a_map: bool = True, with_flow: bool = False
) -> Points | None:
    """Any of --sources, with any of --loads in place of their own. Either table may stand alone."""
    if model.source is None:
        return None
    columns = columns_wanted(model, model.source, steps)
    columns = columns._replace(flow=with_flow, is_for_a_plan=bool(model.repeats or scenario.target))
    if model.repeats:
        columns = columns._replace(further={Points.CHANGE: Points.CHANGE, **columns.further})

    def read(reference: Reference, positions: bool, has_other_loads: bool = False) -> Points:
        origin, picks = origin_of(reference)
        wanted = columns._replace(positions=positions, has_other_loads=has_other_loads)
        points = read_points(origin, picks, wanted, scenario.day_order)
        check_own_values(model, points, str(origin))
        if wanted.is_for_a_plan:
            points = without_outlying_loads(points, origin.name, scenario.outliers)
        return _with_nutrients_named(model, points, origin.name)

    if not scenario.loads:
        return read(scenario.sources, on_a_map) if scenario.sources else None
    sources = read(scenario.sources, on_a_map, has_other_loads=True) if scenario.sources else None
    loads, name = read(scenario.loads, False), origin_of(scenario.loads)[0].name
    if not loads.times:
        raise RunError(
            f"{name} has one load for each source, and --loads takes loads over time. Add a column of dates, or give "
            "the table as --sources."
        )
    if sources is None:
        if on_a_map and np.isnan(loads.lon).any():
            raise RunError(
                f"{name} does not say where its sources are. Add --sources FILE, with their names and positions."
            )
        return loads
    if _were_fitted(loads, scenario):
        loads = _of_those_listed(loads, sources)
    return _with_every_load(_with_loads(sources, loads, name) if loads.names else sources, name)


def _were_fitted(loads: Points, scenario: Scenario) -> bool:
    """Whether they are a calibration's own, or a copy of them such as a stored run keeps."""
    if (calibration := scenario.calibration) is None:
        return False
    are_its_sources = calibration.loads is not None and calibration.loads.names == loads.names
    return are_its_sources or calibration.settings.get("loads") == scenario.loads


def _of_those_listed(loads: Points, sources: Points) -> Points:
    """A calibration's `loads` may be of more than the run's `sources`. The rest is then a background."""
    names = set(map(plain_name, sources.names))
    is_listed = np.array([plain_name(name) in names for name in loads.names])
    if loads.names == _NAMELESS:
        is_listed[0] = len(sources.names) == 1 and not (sources.total_loads >= 0).all()
    return loads.of(np.flatnonzero(is_listed))


def _with_every_load(points: Points, file: str) -> Points:
    if (lacking := ~(points.total_loads >= 0)).any():
        raise RunError(
            f"No load of 0 or more is given for {some(np.array(points.names)[lacking])}, in the table of sources or in "
            f"{file}. Write one, or remove that row."
        )
    return points


def _with_nutrients_named(model: Model, points: Points, file: str) -> Points:
    """With a warning, if a nutrient is given to a model that takes its load for something else."""
    named = [heading for heading in points.headings if nutrient_in(heading)]
    if not (named and model.traits.why_no_nutrient):
        return points
    warning = (
        f"{file}: the column {named[0]} looks like a nutrient, but {model.name} {model.traits.why_no_nutrient}. "
        f"Nutrients feed it instead, so this answer has the wrong sign for them. Use --model {NUTRIENTS_MODEL}."
    )
    return replace(points, warnings=(*points.warnings, warning))


def _with_loads(sources: Points, loads: Points, file: str) -> Points:
    if any(values.ndim > 1 for values in (*sources.loads.values(), *sources.own.values())):
        raise RunError("Both --sources and --loads change over time. Give --sources one row for each source.")
    rows = _rows_of(sources, loads, file)

    def merged(steady: np.ndarray, dated: np.ndarray) -> np.ndarray:
        values = np.tile(steady, (len(dated), 1) if dated.ndim > 1 else 1)
        values[..., rows] = np.where(np.isnan(dated), values[..., rows], dated)
        return values

    count, kept = len(sources.names), len(sources.names) - len(rows)
    forms, totals = (
        [heading for table in (sources, loads) for heading in table.headings if test(heading)]
        for test in (is_a_form, is_a_total)
    )
    if kept and forms and totals and len(loads.loads) == 1:
        raise RunError(
            f"Some sources' loads are {totals[0]}, and others' only {forms[0]}, so a tonne of one is not a tonne of "
            "another. Name the same substance in both tables, as FILE:COLUMN."
        )
    own, warnings = {}, []
    for key, values in loads.own.items():
        steady = sources.own.get(key, np.full(count, np.nan))
        is_stated = ~np.isnan(steady[rows]) & (key != Points.FLOW)  # a flow goes with its loads
        if (is_stated & ~np.isnan(values) & (values != steady[rows])).any():
            warnings.append(f"{file} and the table of sources differ in {key}. That of the table of sources is used.")
        own[key] = merged(steady, np.where(is_stated, np.nan, values))
    note = f"The loads in {file} replace those of {len(rows):,} of the sources."
    if kept:
        note += f" The other {kept:,} keep one load in all months."
    for key, values in loads.loads.items():
        for row, mean, stated in zip(rows, values.mean(axis=0), sources.loads[key][rows], strict=True):
            if stated > 0 and not 2 / 3 < mean / stated < 1.5:
                warnings.append(
                    f"{sources.names[row]} has {mean:,.4g} t a year in {file}, which is used, and {stated:,.4g} in the "
                    "table of sources. Check that both are of one substance, and that their units are stated. To "
                    f"plan for another load than the observed one, give a {Points.CHANGE}."
                )
    return replace(
        sources,
        loads={key: merged(values, loads.loads[key]) for key, values in sources.loads.items()},
        own={**sources.own, **own},
        files=(*sources.files, *loads.files),
        notes=(*sources.notes, *loads.notes, note),
        warnings=(*sources.warnings, *loads.warnings, *warnings[:5]),
        times=loads.times,
        filled={key: merged(np.zeros(count), gaps * 1.0) > 0 for key, gaps in loads.filled.items()},
        dated=np.isin(np.arange(count), rows),
        labels=_labels_of_both(sources, loads, rows),
        load_unit=loads.load_unit or sources.load_unit,
        currency=sources.currency or loads.currency,
    )


def _labels_of_both(sources: Points, loads: Points, rows: np.ndarray) -> dict[str, tuple[str, ...]]:
    labels = dict(sources.labels)
    for key, own in loads.labels.items():
        of_loads = dict(zip(rows.tolist(), own, strict=True))
        stated = labels.get(key, ("",) * len(sources.names))
        labels[key] = tuple(label or of_loads.get(row, "") for row, label in enumerate(stated))
    return labels


def _rows_of(sources: Points, loads: Points, file: str) -> np.ndarray:
    """For each source of the `loads`, its position among the `sources`."""
    if loads.names == _NAMELESS:
        if len(sources.names) > 1:
            raise RunError(f"{file} does not say which source its loads are of. Add a column called name.")
        return np.zeros(1, int)
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(sources.names):
        rows.setdefault(plain_name(name), []).append(row)
    if unknown := [name for name in loads.names if plain_name(name) not in rows]:
        others = f", and for {len(unknown) - 1:,} more," if unknown[1:] else ","
        raise RunError(
            f"{file} has loads for '{unknown[0]}'{others} but the table of sources has no such name. "
            f"{suggest(unknown[0], sources.names[:2000])} Spell them alike, or leave out those loads."
        )
    found = [rows[plain_name(name)] for name in loads.names]
    for name, own in zip(loads.names, found, strict=True):
        if own[1:] or found.count(own) > 1:
            raise RunError(f"Several sources are called '{name}', so its loads in {file} are unclear. Rename them.")
    return np.array([own[0] for own in found])


def sources_on_the_steps(table: Points | None, timeline: Timeline, provenance: Provenance) -> tuple[Points, ...]:
    """For each start, or for all."""
    if table is None:
        return ()
    provenance.add(files=table.files, notes=table.notes, warnings=table.warnings)
    if not table.times:
        return (table,)
    clock = timeline.clock(table.times)
    if not clock.has_calendar:
        raise RunError(f"The loads have dates, and the model's unit of time, '{clock.unit}', is not the calendar's.")
    matched = [usual_if_lacking(table.times, start, clock) for start in timeline.starts]
    if lacking := max(count for _, count in matched):
        warning = (
            f"The loads' dates ({dates.describe_times(table.times)}) do not cover {lacking} of the run's {clock.steps} "
            "steps. Those take each source's mean for their calendar month or, where the table has none, its mean over "
            "all dates."
        )
        provenance.warn(warning)
    else:
        since = f", counted from {dates.label(table.times[0])}" if timeline.starts[0] is None else ""
        provenance.add(notes=[f"Each step has the loads of its own dates{since}."])
    return tuple(on_steps(table, groups) for groups, _ in matched)


def usual_year(points: Points) -> tuple[Points, LoadHistory | None]:
    """With each source's mean for each calendar month, from January on; and any years that were observed."""
    if not points.times:
        return points, None
    groups, _ = usual_if_lacking(points.times, Index.of_month(0, 1), Clock(12, 1.0, "month"))
    usual = on_steps(points, groups)
    if changing := [key for key, values in points.own.items() if values.ndim > 1 and key != Points.FLOW]:
        warning = (
            f"The sources' {' and '.join(changing)} changes over time, and its mean for each calendar month is used. "
            "To plan with today's, give it in a table of --sources."
        )
        usual = replace(usual, warnings=(*usual.warnings, warning))
    months = {time.month for time in points.times}
    is_yearly = all(isinstance(time, Date) and (time.span == "year" or time.cover) for time in points.times)
    if lacking := [month for month in range(1, 13) if month not in months and not is_yearly]:
        warning = f"The loads have no value for {dates.describe_months(lacking)}. Those take each source's mean."
        usual = replace(usual, warnings=(*usual.warnings, warning))
    return usual, None if is_climatology(points.times) else _history(points, usual)


def monthly_loads(usual: Points, history: LoadHistory | None) -> MonthlyLoads:
    """From what `usual_year` gives."""
    shape, years = (12, len(usual.names)), np.empty(0, int)
    by_month = np.stack([np.broadcast_to(values, shape) for values in usual.loads.values()], axis=1)
    if history:
        by_month = np.where(history.is_given[:, None], np.stack(list(history.loads.values()), axis=1), np.nan)
        years = history.first_year + np.arange(len(by_month) // 12)
    values = by_month.reshape(-1, 12, *by_month.shape[1:])
    segments = usual.labels.get(Points.SEGMENT, ())
    return MonthlyLoads(usual.names, usual.lon, usual.lat, years, values, segments)


def _history(points: Points, usual: Points) -> LoadHistory | None:
    years = [time.year for time in points.times if isinstance(time, Date)]
    if not years or years[-1] - years[0] > _MOST_YEARS:
        return None
    count = years[-1] - years[0] + 3  # with a year on each side, into which a water year reaches
    groups = own_times(points.times, Date(years[0] - 1), Clock(12 * count, 1.0, "month"))

    def by_month(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        found = np.tile(np.broadcast_to(otherwise, (12, len(points.names))), (count, 1))
        for month, group in enumerate(groups):
            if group and values.ndim > 1:
                found[month] = values[group].mean(axis=0)
        return found

    # A month is observed if the sources that have a value of their own then bring most of the dated load.
    sizes = usual.total_loads * (True if points.dated is None else points.dated)
    gaps = np.max([by_month(own * 1.0, np.ones(1)) for own in points.filled.values()], axis=0)
    observed = (1 - gaps) @ sizes > sizes.sum() / 2
    if not observed.any():
        return None
    first, last = np.flatnonzero(observed)[[0, -1]] // 12
    kept = slice(12 * first, 12 * last + 12)
    flow = points.own.get(Points.FLOW)
    return LoadHistory(
        years[0] - 1 + int(first),
        {key: by_month(values, usual.loads[key])[kept] for key, values in points.loads.items()},
        observed[kept],
        (gaps < 1)[kept],
        None if flow is None or flow.ndim == 1 else by_month(flow, np.full(1, np.nan))[kept],
    )
