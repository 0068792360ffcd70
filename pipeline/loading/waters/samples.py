"""The samples of chlorophyll that a run uses: those of one zone, at its dates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planktide.errors import RunError
from planktide.grids.errors import GridError
from planktide.grids.origins import Origin
from planktide.grids.readers.monitoring.months import monthly_levels
from planktide.grids.readers.monitoring.samples import Samples, samples_in
from planktide.grids.readers.options import ReadOptions
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import Table, TableOptions, some
from planktide.grids.tally import Tally
from planktide.grids.text import agreeing, names_matching
from planktide.grids.time import dates
from planktide.grids.time.dates import Time
from planktide.inputs.runs import Provenance
from planktide.loading.reference import outliers
from planktide.loading.reference.period import PeriodRule, reference_period
from planktide.result.calibration import RECORD, Calibration
from planktide.scenario.options import Scenario
from planktide.scenario.values import origin_of, split_target


class Monitoring(NamedTuple):
    """Of one water. All its samples are above zero."""

    origin: Origin
    name: str  # of its zone or of its only station; empty if the table has neither
    samples: Samples
    months: Samples

    @property
    def times(self) -> list[Time]:
        return list(self.months.times)


def table_options(scenario: Scenario) -> TableOptions:
    """Those that follow the input's name, with what the scenario's own options say of it."""
    options = TableOptions.of(origin_of(scenario.input[0])[1], ReadOptions(dates=scenario.dates).day_order)
    column, unit = options.column or scenario.variable, options.unit or scenario.units
    return replace(options, column=column, unit=unit, zones=None if scenario.zones else scenario.zone_field)


def by_zone(table: Table, scenario: Scenario, provenance: Provenance) -> dict[str, Samples]:
    """Zones are those of a column, or of --zones. With neither, the one zone has no name."""
    samples = samples_in(table, scenario.depth, with_positions=bool(scenario.zones))
    if scenario.zones:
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


def read_monitoring(scenario: Scenario, provenance: Provenance) -> Monitoring:
    """Of the only zone, or of that which the targets name."""
    origin = origin_of(scenario.input[0])[0]
    try:
        zones = by_zone(table := open_table(origin, table_options(scenario)), scenario, provenance)
    except GridError as error:
        raise GridError(f"Cannot read {origin}: {error}") from error
    aimed_at = {split_target(text).zone.casefold() for text in scenario.target}
    names = [name for name in zones if name.casefold() in aimed_at] or list(zones)
    if len(names) > 1:
        raise RunError(
            f"{origin.name} has samples of {len(names):,} zones: {some(names)}. A bay is one water, so choose one, as "
            f"in --zone '{names[0]}', and give the loads that reach it."
        )
    samples = zones[names[0]]
    if len(stations := list(dict.fromkeys(samples.stations))) > 1:
        table.guess(f"each month's level is the mean of {len(stations):,} stations: {some(stations)}.")
    provenance.add(files=[origin], notes=table.notes, warnings=table.warnings)
    return chosen(origin, names[0] or stations[0] * (len(stations) == 1), samples, scenario, provenance)


def recorded_samples(calibration: Calibration) -> Samples | None:
    """The monthly means that a bay's calibration keeps."""
    if RECORD not in calibration.values or not calibration.description:
        return None
    values, first = calibration.values[RECORD].astype(float), calibration.description["period"]["first"]
    return Samples.of_one_site(dates.months_from(int(first[:4]), int(first[5:]), len(values)), values)


def chosen(origin: Origin, name: str, samples: Samples, scenario: Scenario, provenance: Provenance) -> Monitoring:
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
    if scenario.outliers == "drop" and (is_far := outliers.outlying_samples(samples.values)).any():
        warnings.append(f"{origin.name} has {_outliers_in(samples, is_far)}, which counts as a gap.")
        samples = samples.at(~is_far)
    provenance.add(warnings=warnings)
    return Monitoring(origin, name, samples, monthly_levels(samples))


def refuse_outliers(monitoring: Monitoring, rule: PeriodRule) -> None:
    """Those within the reference period."""
    samples = monitoring.samples
    is_far = outliers.outlying_samples(samples.values)
    if is_far.any() and is_far[reference_period(list(samples.times), rule).used].any():
        raise outliers.refusal(monitoring.origin.name, _outliers_in(samples, is_far))


def _outliers_in(samples: Samples, is_far: np.ndarray) -> str:
    far, others = samples.at(is_far), samples.values[~is_far]
    return (
        f"chlorophyll of {far.values.max():g} at {dates.describe_times(list(far.times))}, where the median is "
        f"{np.median(others):.3g} and no other value is above {others.max():.3g}"
    )
