"""Loads as permits and load estimators report them. Each layout is known by its columns, and is made tidy."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.flows import daily_loads
from planktide.grids.readers.sources.over_time import leave_out
from planktide.grids.readers.tables.numbers import amounts_in, measurements
from planktide.grids.readers.tables.portals import as_cells, first, with_those_named
from planktide.grids.readers.tables.quality import Scheme, codes_in, worst_of
from planktide.grids.readers.tables.table import Column, Table, Verdict, some
from planktide.grids.time.dates import MONTH_NAMES
from planktide.grids.units import UnclearUnit, parse_unit

# The headings of a discharge monitoring report, in ECHO's Loading Tool and in its bulk downloads
_DMR = {
    "permit": "NPDES Permit Number|EXTERNAL_PERMIT_NMBR|npdes_id",
    "outfall": "Outfall Number|PERM_FEATURE_NMBR",
    "parameter": "Parameter Description|PARAMETER_DESC",
    "date": "Monitoring Period Date|MONITORING_PERIOD_END_DATE",
    "value": "DMR Value|DMR_VALUE_NMBR",
    "unit": "DMR Value Unit|DMR_UNIT_DESC",
    "statistic": "Statistical Base|STATISTICAL_BASE_SHORT_DESC|STATISTICAL_BASE_TYPE_CODE",
    "location": "Monitoring Location Code|MONITORING_LOCATION_CODE",
}
_EFFLUENT = r"1|EG|E\d|Y|SC"  # the codes of monitoring locations for gross effluent
_EXTREME = r"\b(max\w*|mx|min\w*|geo\w*|roll\w*|ann?l?|annual|wk\w*|week\w*|7 ?da?|12 ?mo\w*)\b"  # or of another period
_MEAN = rf"(?i)(?!.*{_EXTREME}).*(av[ge]?|average|mean)\b.*"
_MONTHS_TOTAL = r"(?i)mo\w* total"
_NO_DATA: Scheme = {Verdict.ZERO: "[C27]", Verdict.BELOW: "[BQ]"}


def tidy_loads(table: Table, whole: Table) -> Table:
    """Any table of no such layout is left as it is. The `whole` also has the rows that the user has filtered out."""

    def has(*headings: str) -> bool:
        return all(first(table, heading) for heading in headings)

    if has(*_DMR.values()):
        return _discharges(table, whole)
    if has("DecYear", "Q", "Flux|FluxDay"):
        return _estimates(table, "EGRET", "Flux|FluxDay", "kg/day")
    if has("Flux", "Std.Err", "SEP"):
        return _estimates(table, "rloadest", "Flux")
    if has("Date", "Time", "Flow", "AMLE"):
        return _estimates(table, "LOADEST", "AMLE")
    return table


def _estimates(table: Table, program: str, usual: str, unit: str = "") -> Table:
    """Only EGRET has a `unit` of its own. The others write that which their user chose, and do not name it."""
    table.note(f"it is the output of {program}.")
    loads = table.named(table.options.column, "+") if table.options.column else filter(None, [first(table, usual)])
    columns = [replace(column, unit_below=unit * ("Flux" in column.name), is_declared=True) for column in loads]
    flow = [replace(own, headings=("flow",)) for own in filter(None, [first(table, "Q|Flow")])]
    options = replace(table.options, column="+".join(column.heading for column in columns))
    if date := first(table, "Date"):
        when = [date]
    elif (period := first(table, "Period")) and program == "rloadest":
        when = [_periods(period)]
        if period.cells[0].startswith("WY"):
            options = replace(options, years=options.years or "to-September")
    elif (month := first(table, "Month")) and (year := first(table, "Year")):
        when = [year, month]
    else:
        years, first_month = _egrets_years(table)
        when, options = [years], replace(options, years=options.years or f"from-{first_month}")
    return with_those_named(replace(table, options=options), [*when, *flow, *columns])


def _periods(period: Column) -> Column:
    """As "WY 2016", "CY 2016" or "October 2015"."""
    heading = (
        "water year" if period.cells[0].startswith("WY") else "year" if period.cells[0].startswith("CY") else "date"
    )
    return Column(period.letter, (heading,), np.array([re.sub("^[WC]Y ?", "", cell) for cell in period.cells], object))


def _egrets_years(table: Table) -> tuple[Column, str]:
    """The year in which each row begins, from its middle; and the month."""
    middles, lengths, starts = (first(table, heading) for heading in ("DecYear", "PeriodLong", "PeriodStart"))
    if not (middles and lengths and starts):
        raise GridError(
            "it lacks PeriodLong and PeriodStart, which say what its years are. Save all of EGRET's columns."
        )
    if set(lengths.cells) != {"12"} or len(set(starts.cells)) > 1:
        raise GridError(
            f"PeriodLong is {some(lengths.cells)}, so its fluxes are of a season. Save EGRET's results for all 12 "
            "months, or its monthly ones."
        )
    start = int(starts.cells[0])
    years = np.round(amounts_in(table, middles).values - 0.5 - (start - 1) / 12)
    return Column(middles.letter, ("year",), np.array([f"{year:.0f}" for year in years], object)), MONTH_NAMES[
        start - 1
    ]


def _discharges(table: Table, whole: Table) -> Table:
    """A row for each outfall, parameter and period: its mean load, or else its mean concentration times its flow."""
    table.note("it is a discharge monitoring report. Only the means of its effluent are used.")
    rows, flows = _reported(table), _reported(whole, of_flow=True)
    key = ["permit", "outfall", "date"]
    rows = rows.sort_values(["is_concentration", "is_total"], kind="stable").drop_duplicates([*key, "parameter"])
    rows = rows.merge(flows.drop_duplicates(key), "left", key, suffixes=("", " of flow")).sort_values("row")
    has_flow = rows["is_concentration"] & rows["unit of flow"].notna()
    for (unit, of_flow), own in rows[has_flow].groupby(["unit", "unit of flow"]):
        factor, product = daily_loads(parse_unit(str(unit)), parse_unit(str(of_flow)))
        rows.loc[own.index, "value"] = own["value"] * own["value of flow"] * factor
        rows.loc[own.index, "unit"] = product
        table.note("where it has no load, that is the concentration times the flow.")
    rows = rows[has_flow | ~rows["is_concentration"]]
    if rows.empty:
        raise GridError(
            "it has no mean load of its effluent, nor a mean concentration with a flow. Download it with those, and "
            "with the parameter Flow."
        )
    if lacking := sorted(set(_column(table, "permit").labels) - set(rows["permit"])):
        fault = f"{some(lacking)} reports no mean load, nor a mean concentration with a flow"
        leave_out(table, fault, "Give its load in --sources", is_refused=True)
    table = table.at(rows["row"].to_numpy())
    own = {name: _column(table, name) for name in _DMR}
    values = replace(own["value"], cells=as_cells(rows["value"].to_numpy()), is_declared=True)
    units = replace(own["unit"], headings=("unit",), cells=rows["unit"].to_numpy(object))
    names = table.options.names or ",".join(own[name].name for name in ("permit", "outfall")[: 1 + _has_outfalls(rows)])
    table = replace(table, options=replace(table.options, names=names, column=table.options.column or values.heading))
    return with_those_named(table, [own["permit"], own["outfall"], own["parameter"], own["date"], values, units])


def _has_outfalls(rows: pd.DataFrame) -> bool:
    return bool((rows.groupby("permit")["outfall"].nunique() > 1).any())


def _column(table: Table, name: str) -> Column:
    return next(column for heading in _DMR[name].split("|") if (column := first(table, heading)))


def _reported(table: Table, of_flow: bool = False) -> pd.DataFrame:
    """The effluent's means, either of its flow or of all else."""
    own = {name: _column(table, name) for name in _DMR}
    is_total = own["statistic"].rows_where(lambda text: re.fullmatch(_MONTHS_TOTAL, text)) & (not of_flow)
    is_used = own["statistic"].rows_where(lambda text: re.fullmatch(_MEAN, text)) | is_total
    is_used &= own["location"].rows_where(lambda text: re.fullmatch(_EFFLUENT, text))
    is_used &= own["parameter"].rows_where(lambda text: text.lower().startswith("flow")) == of_flow

    rows = pd.DataFrame({name: column.labels for name, column in own.items()}).assign(is_total=is_total)
    # A period with no discharge may have no unit either.
    alike = [rows[name] for name in ("permit", "outfall", "parameter", "statistic")]
    rows["unit"] = rows["unit"].where(rows["unit"] != "").groupby(alike).transform(lambda own: own.ffill().bfill())
    kinds = rows["unit"].fillna("").map(_kind)
    is_used &= kinds.isin(["flow"] if of_flow else ["load", "total", "concentration"]).to_numpy()
    rows = rows.assign(row=np.arange(len(table)), is_concentration=kinds == "concentration")[is_used]
    if rows.empty:
        return rows

    table = table.at(is_used)
    marks = [(first(table, "NODI_CODE"), _NO_DATA), (first(table, "DMR_VALUE_QUALIFIER_CODE"), {Verdict.BELOW: "<=?"})]
    codes = worst_of([codes_in(own, scheme, otherwise=Verdict.GOOD) for own, scheme in marks if own], len(table))
    return rows.assign(value=measurements(table, replace(_column(table, "value"), codes=codes)))


def _kind(unit: str) -> str:
    try:
        return parse_unit(unit).kind
    except UnclearUnit:
        return "other"
