"""The samples of chlorophyll that a run uses: those of its zone or its segments, at its dates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from planktide.errors import RunError
from planktide.grids.errors import GridError
from planktide.grids.origins import Origin
from planktide.grids.readers.estuary.columns import reading
from planktide.grids.readers.estuary.segments import positions_among
from planktide.grids.readers.monitoring.months import monthly_levels
from planktide.grids.readers.monitoring.samples import Samples, salinity_in, samples_in
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import Table, TableOptions, some
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing, names_matching
from planktide.grids.time import dates
from planktide.grids.time.dates import Date, Time
from planktide.inputs.runs import Provenance
from planktide.loading.reference.outliers import refusal
from planktide.loading.reference.period import PeriodRule, reference_period
from planktide.models.estimation.outliers import outlying_samples
from planktide.result.calibration import RECORD, Calibration
from planktide.scenario.options import Scenario
from planktide.scenario.values import origin_of, split_target


class Monitoring(NamedTuple):
    """Of one water, or of each of some segments. All its samples are above zero."""

    origin: Origin
    names: tuple[str, ...]  # of a lone water, that of its zone or of its only station; empty if it has neither
    samples: list[Samples]
    times: list[Time]  # the months that any has
    levels: np.ndarray  # along (times, waters); NaN where one lacks a month

    @classmethod
    def of(cls, origin: Origin, samples: Mapping[str, Samples]) -> "Monitoring":
        months = [monthly_levels(own) for own in samples.values()]
        by_time = [dict(zip(own.times, own.values, strict=True)) for own in months]
        times = sorted({time for own in by_time for time in own})
        levels = np.array([[own.get(time, np.nan) for own in by_time] for time in times])
        return cls(origin, tuple(samples), list(samples.values()), times, levels)

    def refuse_outliers(self, rule: PeriodRule) -> None:
        """Those within the reference period."""
        for samples in self.samples:
            is_far = outlying_samples(samples.values)
            if is_far.any() and is_far[reference_period(list(samples.times), rule).used].any():
                raise refusal(self.origin.name, _outliers_in(samples, is_far))


def table_options(scenario: Scenario) -> TableOptions:
    """Those that follow the input's name, with what the scenario's own options say of it."""
    options = TableOptions.of(origin_of(scenario.input[0])[1], scenario.day_order)
    column, unit = options.column or scenario.variable, options.unit or scenario.units
    return replace(options, column=column, unit=unit, zones=None if scenario.zones else scenario.zone_field)


def by_zone(table: Table, scenario: Scenario, provenance: Provenance) -> dict[str, Samples]:
    """Zones are those of a column, or of --zones. With neither, the one zone has no name.

    A column of segments comes first, since their polygons are then only for a map.
    """
    return _by_zone(samples_in(table, scenario.depth, bool(scenario.zones)), table, scenario, provenance)


def _by_zone(samples: Samples, table: Table, scenario: Scenario, provenance: Provenance) -> dict[str, Samples]:
    if scenario.zones and not (scenario.segments and any(samples.zones)):
        return _by_position(samples, table, scenario, provenance)
    names = list(dict.fromkeys(samples.zones))
    if len(names) > 1 and "" in names:
        table.warn(f"{(samples.zones == '').sum():,} of its samples have no zone, and are left out.")
        names.remove("")
    if scenario.zone and names == [""]:
        raise GridError(
            "it has no column of zones for --zone to choose from. Name one with --zone-field, or add --zones."
        )
    wanted = names_matching(names, scenario.zone, "it")
    return {name: samples.at(samples.zones == name) for name in names if name in wanted}


def _by_position(samples: Samples, table: Table, scenario: Scenario, provenance: Provenance) -> dict[str, Samples]:
    import shapely  # the geographic libraries are slow to import

    from planktide.grids.readers.vectors.zones import read_zones

    if np.isnan(samples.lon).all():
        raise GridError("it has no positions, by which --zones could place its stations. Add lon and lat.")
    origin, layer = origin_of(scenario.zones or "")
    zones = read_zones(origin, scenario.zone_field, scenario.zone, layer)
    provenance.add(files=zones.files, notes=zones.notes, warnings=[*zones.about_repairs(), *zones.warnings])
    inside = {
        name: np.any([shapely.intersects_xy(shape, samples.lon + turn, samples.lat) for turn in (-360, 0, 360)], axis=0)
        for name, shape in zip(zones.names, zones.shapes, strict=True)
    }
    if (outside := ~np.any(list(inside.values()), axis=0)).all():
        raise GridError(f"none of its stations lies in {some(zones.names)}. Choose other --zones.")
    if outside.any():
        say = table.note if scenario.zone else table.warn
        say(f"{outside.sum():,} samples lie in none of the zones, and are left out: {some(samples.stations[outside])}.")
    return {name: samples.at(rows) for name, rows in inside.items() if rows.any()}


def _of_segments(zones: Mapping[str, Samples], segments: tuple[str, ...]) -> dict[str, Samples]:
    """Those that have samples, under the names that their own table gives them."""
    if list(zones) == [""] and len(segments) == 1:
        return {segments[0]: zones[""]}
    found = dict(zip(positions_among(segments, list(zones)).tolist(), zones.values(), strict=True))
    return {name: found[position] for position, name in enumerate(segments) if position in found}


def read_monitoring(scenario: Scenario, provenance: Provenance, segments: tuple[str, ...] = ()) -> Monitoring:
    """Of each of some `segments`; or else of the only zone, or of that which the targets name."""
    with reading(origin := origin_of(scenario.input[0])[0]):
        zones = by_zone(table := open_table(origin, table_options(scenario)), scenario, provenance)
    if segments:
        used = _of_segments(zones, segments)
        if lacking := [name for name in segments if name not in used]:
            found = f"Its own are {some(zones)}. Spell them alike" if any(zones) else "Give it a column called segment"
            raise RunError(f"{origin.name} has no samples of the segment {some(lacking)}. {found}, or add --zones.")
        if others := [name for name, own in zones.items() if not any(own is kept for kept in used.values())]:
            table.warn(f"the samples of {some(others)} are left out, since that is none of the segments.")
    else:
        aimed_at = {split_target(text).zone.casefold() for text in scenario.target}
        names = [name for name in zones if name.casefold() in aimed_at] or list(zones)
        if len(names) > 1:
            raise RunError(
                f"{origin.name} has samples of {len(names):,} zones: {some(names)}. Link them with --segments. Or plan "
                f"for one as a bay, as in --zone '{names[0]}', with the loads that reach it."
            )
        if len(stations := list(dict.fromkeys(zones[names[0]].stations))) > 1:
            table.guess(f"each month's level is the mean of {len(stations):,} stations: {some(stations)}.")
        used = {names[0] or stations[0] * (len(stations) == 1): zones[names[0]]}
    provenance.add(files=[origin], notes=table.notes, warnings=table.warnings)
    provenance.description["synthetic"] |= origin.name.startswith("synthetic")  # as the demo's tables are called
    return Monitoring.of(origin, {name: chosen(origin, own, scenario, provenance) for name, own in used.items()})


def salinity_by_month(scenario: Scenario, segments: tuple[str, ...], provenance: Provenance) -> pd.DataFrame | None:
    """With a column for each segment, and months numbered as the flows' are. None if the samples have no salinity."""
    options = replace(table_options(scenario), column=None, unit=None)
    with reading(origin := origin_of(scenario.input[0])[0]):
        if not (samples := salinity_in(table := open_table(origin, options), bool(scenario.zones))):
            return None
        zones = _of_segments(_by_zone(samples.at(samples.values >= 0), table, scenario, Provenance()), segments)
    provenance.add(warnings=table.warnings)
    by_month = {}
    for name, own in zones.items():
        months = monthly_levels(own)
        dated = [
            (time, level) for time, level in zip(months.times, months.values, strict=True) if isinstance(time, Date)
        ]
        by_month[name] = pd.Series({12 * time.year + time.month - 1: level for time, level in dated}, dtype=float)
    frame = pd.DataFrame(by_month).reindex(columns=list(segments))
    return frame.reindex(range(frame.index.min(), frame.index.max() + 1)) if len(frame) else None


def recorded_monitoring(
    calibration: Calibration, scenario: Scenario | None, provenance: Provenance
) -> Monitoring | None:
    """The monthly means that a bay's calibration keeps: those that a `scenario` chooses, or else all."""
    if RECORD not in calibration.values or not (about := calibration.description):
        return None
    values = calibration.values[RECORD].astype(float)
    names = calibration.segments or [about["response"]["zones"][0]["zone"] if "response" in about else ""]
    found = {}
    for name, own in zip(names, values.reshape(len(values), -1).T, strict=True):
        samples = Samples.of_one_site(calibration.months, own)
        found[name] = chosen(calibration.origin, samples, scenario, provenance) if scenario else samples.at(own > 0)
    return Monitoring.of(calibration.origin, found)


def chosen(origin: Origin, samples: Samples, scenario: Scenario, provenance: Provenance) -> Samples:
    """Those of --time that are above zero, less any outliers that are to be dropped."""
    if scenario.time:
        times = list(dict.fromkeys(samples.times))
        picked = {times[position] for position in dates.pick(times, scenario.time)}
        samples = samples.at(np.fromiter(map(picked.__contains__, samples.times), bool))
    tally, samples = Tally.of(samples.values), samples.at(samples.values > 0)
    if not len(samples.values):
        raise RunError(f"{origin.name} has no chlorophyll above zero at these dates. Give another series.")
    warnings = list(filter(None, [tally.doubt()]))
    if count := tally.not_positive:
        text = f"{count:,} [value|values] of {{table}} [is|are] at or below zero, and [counts as a gap|count as gaps]."
        warnings.append(agreeing(count, text, table=origin.name))
    if scenario.outliers == "drop" and (is_far := outlying_samples(samples.values)).any():
        warnings.append(f"{origin.name} has {_outliers_in(samples, is_far)}, which counts as a gap.")
        samples = samples.at(~is_far)
    provenance.add(warnings=warnings)
    return samples


def _outliers_in(samples: Samples, is_far: np.ndarray) -> str:
    far, others = samples.at(is_far), samples.values[~is_far]
    return (
        f"chlorophyll of {far.values.max():g} at {dates.describe_times(list(far.times))}, where the median is "
        f"{np.median(others):.3g} and no other value is above {others.max():.3g}"
    )
