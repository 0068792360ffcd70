"""The exports of monitoring portals. Each is known by its columns, and is cut down to a tidy table.

The columns that stay keep their names, so that a message can offer them as choices. Each column of values carries its
own quality codes.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planktide.grids.readers.tables.numbers import amounts_in, looks_numeric
from planktide.grids.readers.tables.quality import ANYWHERE, Scheme, codes_in, worst_of
from planktide.grids.readers.tables.table import Codes, Column, ExactNumber, Table, Verdict
from planktide.grids.units import metres_in

GOOD, DOUBTED, ABOVE, BELOW, REJECTED, BLANK = (
    Verdict[name] for name in ("GOOD", "DOUBTED", "ABOVE", "BELOW", "REJECTED", "BLANK")
)


class Measure(NamedTuple):
    """The headings of a number and of its unit."""

    value: str
    unit: str = ""


class Portal(NamedTuple):
    """Each text is a pattern for a whole heading, in any case. A code that its scheme lacks is one of doubt."""

    name: str
    known_by: Sequence[str]
    labels: Sequence[str]  # of the date, the station, the position, the layer and the parameter
    depths: Sequence[Measure] = ()  # the first that a row has is its own
    codes: Mapping[str, Scheme] = {}  # of whole rows
    result: Measure | None = None  # in an export with a row for each parameter
    limit: Measure | None = None  # of detection
    flags: Mapping[str, Scheme] = {}  # in one with a column for each. A group in the heading names that column
    units: Mapping[str, str] = {}  # of columns whose headings state none


_WQX_ACTIVITY: Scheme = {
    BLANK: r"(?i).*\b(blank|spike|reference|calibration|negative control|control sample( duplicate)?)\b(?!-).*",
    GOOD: ".*",
}
_WQX_CONDITION: Scheme = {
    REJECTED: r"(?i)not reported|.*contamination.*",
    BELOW: r"(?i).*(not detected|not present|non-?detect|below|less than).*",
    ABOVE: r"(?i).*(above|greater than).*",
}
_WQX_QUALIFIER: Scheme = {
    REJECTED: r"(.*[;,] ?)?(R|REJ|AR|SCF|SCX)([;,].*)?",
    BELOW: r"(.*[;,] ?)?(U|[BDH]U|UJ|UH|UQ|K|DL|BQL|BRL|IDL)([;,].*)?",
    ABOVE: r"(.*[;,] ?)?(GT|GR4)([;,].*)?",
}
_WQX_STATUS: Scheme = {REJECTED: "(?i)rejected", GOOD: ".*"}
_WQX_MEDIUM: Scheme = {GOOD: "(?i)(water)?", BLANK: ".*"}
_NERRS: Scheme = {ABOVE: "<-5>.*", BELOW: r"<-4>.*|<[0-5]>.*\bSBL\b.*", REJECTED: "<-[123]>.*", GOOD: "<[02-5]>.*"}
_SHARK: Scheme = {REJECTED: "B", BELOW: "<", ABOVE: ">", GOOD: "A"}
_SEADATANET: Scheme = {GOOD: "[0125]", REJECTED: "[349]", BELOW: "[6Q]", ABOVE: "7"}
_USGS: Scheme = {BELOW: "(.*:)?(<|U)", ABOVE: "(.*:)?>", REJECTED: "N", GOOD: "[APRS](:[R0-9:]+)?"}

PORTALS = (
    Portal(
        "the Water Quality Portal (WQX 2)",
        known_by=("CharacteristicName", "ResultMeasureValue"),
        labels=(
            *("ActivityStartDate", "MonitoringLocationIdentifier", "ActivityLocation.(Lat|Long)itudeMeasure"),
            *("ActivityRelativeDepthName", "CharacteristicName"),
        ),
        depths=[
            Measure(f"{kind}DepthHeightMeasure.MeasureValue", f"{kind}DepthHeightMeasure.MeasureUnitCode")
            for kind in ("Activity", "Result", "ActivityTop")
        ],
        codes={
            "ActivityTypeCode": _WQX_ACTIVITY,
            "ActivityMediaName": _WQX_MEDIUM,
            "ResultStatusIdentifier": _WQX_STATUS,
            "ResultDetectionConditionText": _WQX_CONDITION,
            "MeasureQualifierCode": _WQX_QUALIFIER,
        },
        result=Measure("ResultMeasureValue", "ResultMeasure.MeasureUnitCode"),
        limit=Measure(*(f"DetectionQuantitationLimitMeasure.Measure{part}" for part in ("Value", "UnitCode"))),
    ),
    Portal(
        "the Water Quality Portal (WQX 3)",
        known_by=("Result_Characteristic", "Result_Measure"),
        labels=(
            *("Activity_StartDate", "Location_Identifier", "Location_(Lat|Long)itude"),
            *("Activity_ActivityRelativeDepth", "Result_Characteristic"),
        ),
        depths=[
            Measure(name, f"{name}Unit")
            for name in ("Activity_DepthHeightMeasure", "ResultDepthHeight_Measure", "Activity_TopDepthMeasure")
        ],
        codes={
            "Activity_TypeCode": _WQX_ACTIVITY,
            "Activity_Media": _WQX_MEDIUM,
            "Result_MeasureStatusIdentifier": _WQX_STATUS,
            "Result_ResultDetectionCondition": _WQX_CONDITION,
            "Result_MeasureQualifierCode": _WQX_QUALIFIER,
        },
        result=Measure("Result_Measure", "Result_MeasureUnit"),
        limit=Measure("DetectionLimit_MeasureA", "DetectionLimit_MeasureUnitA"),
    ),
    Portal(
        "the Chesapeake Bay Program's DataHub",
        known_by=("SampleDate", "Parameter", "MeasureValue", "Layer"),
        labels=("SampleDate", "Station", "(Lat|Long)itude", "Layer", "Parameter"),
        depths=[Measure("Depth")],
        codes={"Qualifier": {BELOW: "<", ABOVE: ">", GOOD: "G"}, "Problem": {REJECTED: "V|A"}},
        result=Measure("MeasureValue", "Unit"),
    ),
    Portal(
        "the NERRS's monitoring programme",
        known_by=("Station_?Code", "DateTimeStamp", "F_.+"),
        labels=("DateTimeStamp", "Station_?Code"),
        flags={"F_(.+)": _NERRS},
        units={"CHLA_N|PHEA|UncCHLa_N|ChlFluor": "ug/L", "NH4F|NO2F|NO3F|NO23F|PO4F|DIN|TN|TP|TDN|TDP": "mg/L"},
    ),
    Portal(
        "SHARK",
        known_by=("station_name", "parameter", "value", "quality_flag"),
        labels=("sample_date|visit_date", "station_name", "sample_(lat|long)itude_dd", "parameter"),
        depths=[Measure("sample_depth_m"), Measure("sample_min_depth_m")],
        codes={"quality_flag": _SHARK},
        result=Measure("value", "unit"),
    ),
    Portal(
        "SHARK",
        known_by=("station_name", "Q-?FLAG .+"),
        labels=("sample_date|visit_date", "station_name", "sample_(lat|long)itude_dd"),
        depths=[Measure("sample_depth_m"), Measure("sample_min_depth_m")],
        flags={"Q-?FLAG (.+)": _SHARK},
    ),
    Portal(
        "Ocean Data View",
        known_by=("Cruise", "Station", "Type", r"yyyy-mm-dd.*"),
        labels=(r"yyyy-mm-dd.*", "Station", r"(Lat|Long)itude \[.*"),
        depths=[Measure(r"(?:Water )?Depth[^:]*"), Measure("Pres[^:]*")],
        flags={
            "(?:QV:ODV|QF)(?::(?!SAMPLE)(.+))?": {GOOD: "[01]", REJECTED: "8"},
            "QV:(?:SEADATANET|ARGO|GTSPP|IODE|OCEANSITES)(?::(?!SAMPLE)(.+))?": _SEADATANET,
        },
    ),
    Portal(
        "the EEA's Waterbase",
        known_by=("phenomenonTimeSamplingDate", "resultObservedValue"),
        labels=("phenomenonTimeSamplingDate", "monitoringSiteIdentifier", "observedPropertyDeterminandLabel"),
        depths=[Measure("parameterSampleDepth")],
        codes={
            "resultQualityObservedValueBelowLOQ": {BELOW: "(?i)1|true", GOOD: "(?i)0|false"},
            "resultObservationStatus": {GOOD: "A", REJECTED: "[LMNOWZ]"},
            "metadata_observationStatus": {GOOD: "A", REJECTED: "[UV]"},
            "procedureAnalysedMatrix": {GOOD: "(W.*)?", BLANK: ".*"},
        },
        result=Measure("resultObservedValue", "resultUom"),
        limit=Measure("procedureLOQValue"),
    ),
    Portal(
        "the USGS",
        known_by=("site_no", "sample_dt", "parm_cd", "result_va"),
        labels=("sample_dt", "site_no", "parm_cd"),
        codes={"remark_cd": _USGS, "dqi_cd": {REJECTED: "[QX]", GOOD: "[ASRPO]"}},
        result=Measure("result_va"),
        limit=Measure("rpt_lev_va"),
    ),
    Portal(
        "the USGS",
        known_by=("agency_cd", "site_no", "datetime|Date|sample_dt", r".*\d{5}_cd|r\d{5}"),
        labels=("datetime|Date|sample_dt", "site_no"),
        flags={r"(.*\d{5})_cd": _USGS, r"r(\d{5})": _USGS},
    ),
)


def matching(table: Table, pattern: str) -> list[Column]:
    return [column for column in table.columns if pattern and re.fullmatch(pattern, column.heading, re.IGNORECASE)]


def first(table: Table, pattern: str) -> Column | None:
    return next(iter(matching(table, pattern)), None)


def portal_of(table: Table) -> Portal | None:
    return next((portal for portal in PORTALS if all(first(table, name) for name in portal.known_by)), None)


def tidy(table: Table) -> Table:
    """Any table that is no portal's is left as it is."""
    if not (portal := portal_of(table)):
        return table
    table.note(f"it is an export of {portal.name}.")
    labels = [column for pattern in portal.labels for column in matching(table, pattern)[: 1 + ("itude" in pattern)]]
    labels = [_filled_down(column) if portal.name == "Ocean Data View" else column for column in labels]
    depth = _depth(table, portal)
    values = _result(table, portal, portal.result) if portal.result else _flagged(table, portal, [*labels, *depth])
    return with_those_named(table, [*labels, *depth, *values])


def with_those_named(table: Table, columns: Sequence[Column]) -> Table:
    """The table of some `columns`, and of any other that the user's choices name."""
    options, letters = table.options, {column.letter for column in columns}
    lists = [(options.column, "+"), (options.dates, "+")]
    lists += [(text, ",") for text in (options.names, options.sum, options.position, options.ignore, options.zones)]
    named = {own.letter: own for text, mark in lists if text for own in table.named(text, mark)}
    return replace(table, columns=[*columns, *(own for letter, own in named.items() if letter not in letters)])


def as_cells(values: np.ndarray) -> np.ndarray:
    return np.fromiter((ExactNumber(repr(value)) if value == value else "" for value in values.tolist()), object)


def _filled_down(column: Column) -> Column:
    """What is said of a cast is written only in its first row."""
    rows = np.maximum.accumulate(np.where(column.cells == "", 0, np.arange(len(column.cells))))
    return column.at(rows)


def _depth(table: Table, portal: Portal) -> list[Column]:
    found = [(column, first(table, own.unit)) for own in portal.depths if (column := first(table, own.value))]
    depths = np.full(len(table), np.nan)
    for column, units in found:
        rows, names = units.distinct if units else (0, [column.unit])
        metres = np.array([metres_in(name) or 1.0 for name in names])[rows]
        depths = np.where(np.isnan(depths), amounts_in(table, column).values * metres, depths)
    return [Column(column.letter, (column.name,), as_cells(depths), "m", is_declared=True) for column, _ in found[:1]]


def _row_codes(table: Table, portal: Portal) -> list[Codes]:
    found = [(first(table, heading), scheme) for heading, scheme in portal.codes.items()]
    return [codes_in(column, scheme, otherwise=DOUBTED) for column, scheme in found if column]


def _result(table: Table, portal: Portal, result: Measure) -> list[Column]:
    """Its values and their units. A non-detect has its limit, unless it states a larger one itself."""
    column, units = matching(table, result.value)[0], first(table, result.unit)
    codes = worst_of(_row_codes(table, portal), len(table))
    if portal.limit and (limits := first(table, portal.limit.value)):
        of_limits = first(table, portal.limit.unit) or units
        values, sizes = (amounts_in(table, own).values for own in (column, limits))
        is_larger = (sizes > values) & (units.cells == of_limits.cells if units and of_limits else True)
        is_limit = (codes.verdicts == BELOW) & (sizes > 0) & (is_larger | ~(values > 0))
        column = replace(column, cells=np.where(is_limit, limits.cells, column.cells))
        if units and of_limits:
            units = replace(units, cells=np.where(is_limit & (of_limits.cells != ""), of_limits.cells, units.cells))
    return [replace(column, codes=codes), *filter(None, [units])]


def _flagged(table: Table, portal: Portal, apart: Sequence[Column]) -> list[Column]:
    """Each column of values, with the codes of the flag that names it or else follows it."""
    codes: dict[Column, list[Codes]] = {}
    flags = {flag: (pattern, scheme) for pattern, scheme in portal.flags.items() for flag in matching(table, pattern)}
    for flag, (pattern, scheme) in flags.items():
        name = re.sub(pattern, r"\1", flag.heading, count=1, flags=re.IGNORECASE) if "(" in pattern else ""
        names = {name.casefold(), f"p{name}"}
        named = [own for own in table.columns if names & {own.heading.casefold(), own.name.casefold()}]
        if owner := next(iter(named), None) if name else table.columns[table.columns.index(flag) - 1]:
            codes.setdefault(owner, []).append(codes_in(flag, scheme, ANYWHERE, otherwise=DOUBTED))
    letters, values = {column.letter for column in apart}, []
    for column in table.columns:
        if (
            column.letter in letters
            or column in flags
            or not (column in codes or (column.unit and looks_numeric(column)))
        ):
            continue
        unit = next((unit for names, unit in portal.units.items() if re.fullmatch(names, column.name, re.I)), "")
        own = worst_of(codes.get(column, []), len(table))
        values.append(
            replace(column, codes=own, unit_below=unit or column.unit_below or _unit_in_remarks(table, column))
        )
    return values


def _unit_in_remarks(table: Table, column: Column) -> str:
    """The USGS heads a column with its parameter's code, and describes that in a comment."""
    for code in re.findall(r"(?<!\d)\d{5}(?!\d)", column.heading)[-2:][:1]:
        for _, text in table.remarks:
            if unit := re.search(rf"\b[pP]?{code}\b.*, ((?:cubic |short )?[a-z]+ per [a-z]+(?: as [a-z]+)?)", text):
                return re.sub("^tons", "short tons", unit[1])
    return ""
