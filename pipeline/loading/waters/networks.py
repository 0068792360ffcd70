"""Linked segments: their sizes and flows, and the exchange between them, which is given or is found from salinity."""

from dataclasses import replace

import numpy as np
import pandas as pd

from planktide.errors import RunError
from planktide.grids.readers.estuary.segments import SegmentTable, flows_in, positions_among, segments_in
from planktide.grids.readers.sources.over_time import Points
from planktide.grids.readers.tables.table import some
from planktide.inputs.runs import Provenance
from planktide.inputs.waters import LoadHistory
from planktide.loading.waters.samples import salinity_by_month
from planktide.loading.waters.tables import table_at
from planktide.models.errors import suggest
from planktide.models.water import USUAL_SEA_SALINITY, salt
from planktide.models.water.network import Segments
from planktide.result.tables.columns import or_none
from planktide.result.tables.network import SEA, NetworkDescription, Rings, SegmentRow
from planktide.scenario.options import Scenario
from planktide.scenario.values import Reference, origin_of

_ANY_DEPTH = 1.0  # metres, of a segment that has only a volume


def read_segments(reference: Reference, scenario: Scenario, provenance: Provenance) -> SegmentTable:
    with table_at(reference, scenario, provenance) as table:
        return segments_in(table)


def read_flows(scenario: Scenario, names: tuple[str, ...], provenance: Provenance) -> pd.DataFrame | None:
    if not scenario.flows:
        return None
    with table_at(scenario.flows, scenario, provenance) as table:
        return flows_in(table, names)


def linked(given: SegmentTable, flows: pd.DataFrame | None, scenario: Scenario, provenance: Provenance) -> Segments:
    """Salinity is that of the table of segments; else that of the run's samples; else that of its calibration."""
    sea = USUAL_SEA_SALINITY if scenario.sea_salinity is None else scenario.sea_salinity
    areas = np.where(np.isnan(given.areas), given.volumes / 1e6 / _ANY_DEPTH, given.areas)
    segments = Segments(areas, given.volumes, given.below, given.freshwater, given.exchange)
    calibration = scenario.calibration
    fitted = calibration.description.get("network") if calibration and calibration.description else None
    record = salinity_by_month(scenario, given.names, provenance) if scenario.input else None
    if record is not None and flows is not None and len(shared := record.index.intersection(flows.index)) >= 12:
        record, flows = record.loc[shared], flows.loc[shared]
    if flows is not None:
        segments = replace(segments, freshwater=flows.mean().to_numpy())
    salinity, test, years = np.full(len(areas), np.nan), None, []

    if record is not None:
        salinity = salt.mean_salinity(record.to_numpy())
        if flows is not None and record.index.equals(flows.index):
            test = salt.salinity_test(segments, flows.to_numpy(), record.to_numpy(), sea)
            years = [int(record.index[month]) // 12 for month in (0, test.first, -1)] if test else []
    elif fitted:
        salinity, freshwater, exchange, *errors = (
            np.array([row[key] for row in fitted["segments"]], float)
            for key in ("salinity", "freshwater", "exchange", "error", "climatology_error")
        )
        if calibration and scenario.flows and scenario.flows == calibration.settings.get("flows"):
            segments = replace(segments, freshwater=freshwater)  # which is that of the months of the salinity
        if fitted["tested_years"] and np.allclose(salt.exchange_from(segments, salinity, sea), exchange):
            test, years = salt.SalinityTest(0, *errors), fitted["tested_years"]
    salinity = np.where(np.isnan(given.salinity), salinity, given.salinity)

    _check_can_be_found(given, segments, salinity, record, sea)
    if np.isnan(segments.freshwater).any():
        provenance.assume("no freshwater flows through the segments, since no flows are given")
    segments = replace(segments, freshwater=np.nan_to_num(segments.freshwater))
    segments = replace(segments, exchange=salt.exchange_from(segments, salinity, sea))
    rows = [
        SegmentRow(
            segment=name,
            flows_to=given.names[given.below[own]] if given.below[own] >= 0 else SEA,
            volume=float(given.volumes[own]),
            freshwater=float(segments.freshwater[own]),
            outflow=float(segments.outflows(segments.freshwater)[own]),
            exchange=float(segments.exchange[own]),
            is_given=not np.isnan(given.exchange[own]),
            salinity=or_none(salinity[own]),
            error=or_none(test.error[own]) if test else None,
            climatology_error=or_none(test.climatology[own]) if test else None,
        )
        for own, name in enumerate(given.names)
    ]
    provenance.description["network"] = NetworkDescription(segments=rows, sea_salinity=sea, tested_years=years)
    if scenario.zones:
        provenance.description["network"]["outlines"] = _outlines(scenario.zones, scenario, given.names, provenance)
    return segments


def _outlines(zones: Reference, scenario: Scenario, names: tuple[str, ...], provenance: Provenance) -> dict[str, Rings]:
    """Of the segments that have a polygon, in as much detail as a figure shows."""
    import shapely  # the geographic libraries are slow to import

    from planktide.grids.readers.vectors.zones import read_zones

    origin, layer = origin_of(zones)
    read, found = read_zones(origin, scenario.zone_field, (), layer), {}
    tolerance = np.ptp(shapely.total_bounds(read.shapes).reshape(2, 2), axis=0).max() / 1000
    for position, shape in zip(positions_among(names, read.names), read.shapes, strict=True):
        parts = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(shape.simplify(tolerance))]
        rings = [ring for ring in shapely.get_rings(parts) if ring.length > 10 * tolerance]
        if position >= 0 and rings:
            found[names[position]] = [shapely.get_coordinates(ring).round(5).tolist() for ring in rings]
    lacking = [name for name in names if name not in found]
    warnings = [f"{origin.name} has no polygon named {some(lacking)}, which is left off the map."] if lacking else []
    provenance.add(files=read.files, warnings=warnings)
    return found


def _check_can_be_found(
    given: SegmentTable, segments: Segments, salinity: np.ndarray, record: pd.DataFrame | None, sea: float
) -> None:
    names, needed = np.array(given.names), np.isnan(given.exchange)
    otherwise = "give the table of segments a column 'exchange (m3/s)'"
    if not needed.any():
        return
    if np.isnan(segments.freshwater).any():
        raise RunError(
            f"The exchange of {some(names[needed])} is found from the freshwater. Add --flows, or {otherwise}."
        )
    rise = salt.rises(segments, salinity, sea)
    if (lacking := needed & np.isnan(rise)).any():
        raise RunError(
            f"The exchange of {some(names[lacking])} is found from salinity there and in the segment below, which the "
            f"samples lack. Add a column of salinity, or {otherwise}."
        )
    is_clear = rise > 0
    if record is not None:
        is_clear &= salt.rises_beyond_noise(segments, record.to_numpy(), sea) | ~np.isnan(given.salinity)
    if (unclear := needed & ~is_clear).any():
        own = int(unclear.argmax())
        below = given.names[given.below[own]] if given.below[own] >= 0 else "the sea"
        raise RunError(
            f"Salinity does not rise seaward beyond its noise, from {names[own]} ({salinity[own]:.1f}) to {below} "
            f"({salinity[own] + rise[own]:.1f}), so their exchange cannot be found from it. Check flows_to"
            f"{' and --sea-salinity' if given.below[own] < 0 else ''}, or {otherwise}."
        )
    if (dry := needed & (segments.outflows(segments.freshwater) <= 0)).any():
        raise RunError(
            f"No freshwater passes {some(names[dry])}, so salinity says nothing. Give its flow, or {otherwise}."
        )


def segments_entered(points: Points, names: tuple[str, ...]) -> np.ndarray:
    if len(names) == 1 and Points.SEGMENT not in points.labels:
        return np.zeros(len(points.names), int)
    labels = points.labels.get(Points.SEGMENT, ("",) * len(points.names))
    entered = positions_among(names, labels)
    if (entered < 0).any():
        source = int((entered < 0).argmax())
        if not labels[source]:
            raise RunError(f"No segment is given for {points.names[source]}. Give the sources a column called segment.")
        raise RunError(
            f"{points.names[source]} enters '{labels[source]}', which is none of the segments. "
            f"{suggest(labels[source], names)}"
        )
    return entered


def with_flows(history: LoadHistory, flows: pd.DataFrame, entered: np.ndarray) -> LoadHistory:
    """Each segment's freshwater is shared among its sources, by their mean loads."""
    means = sum(loads.mean(axis=0) for loads in history.loads.values())
    shares = means / np.maximum(np.bincount(entered, means)[entered], 1e-300)
    months = 12 * history.first_year + np.arange(len(history.observed))
    return replace(history, flow=flows.reindex(months).to_numpy()[:, entered] * shares)
