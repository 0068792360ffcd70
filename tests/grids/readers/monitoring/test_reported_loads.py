"""Synthetic loads as permits and estimators report them, and from a concentration and a flow."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.files import read_points
from planktide.grids.readers.sources.rows import SourceColumns
from planktide.grids.time.dates import label

pytestmark = pytest.mark.quick

KG_A_DAY = 0.36525  # in tonnes a year
POUND, GALLON = 0.45359237, 3.785411784
DMR = """NPDES Permit Number,Outfall Number,Monitoring Location Code,Parameter Description,Monitoring Period Date,\
Limit Value,Statistical Base,DMR Value,DMR Value Unit
XX42,001,1,"Nitrogen, total (as N)",1/31/2020,500,MO AVG,100,lb/d
XX42,001,1,"Nitrogen, total (as N)",1/31/2020,500,DAILY MX,900,lb/d
XX42,001,1,"Nitrogen, total (as N)",1/31/2020,5,MO AVG,7,mg/L
XX42,001,G,"Nitrogen, total (as N)",1/31/2020,,MO AVG,5000,lb/d
XX42,001,1,"Nitrogen, total (as N)",2/29/2020,500,MO AVG,NODI: C,
XX42,001,1,"Nitrogen, total (as N)",3/31/2020,5,MO AVG,4,mg/L
XX42,001,1,"Flow, in conduit or thru treatment plant",3/31/2020,,MO AVG,2,MGD
XX42,001,1,"Flow, in conduit or thru treatment plant",3/31/2020,,DAILY MX,9,MGD
"""
BULK = """EXTERNAL_PERMIT_NMBR,PERM_FEATURE_NMBR,MONITORING_LOCATION_CODE,PARAMETER_DESC,MONITORING_PERIOD_END_DATE,\
STATISTICAL_BASE_TYPE_CODE,DMR_VALUE_NMBR,DMR_UNIT_DESC,DMR_VALUE_QUALIFIER_CODE,NODI_CODE
XX42,001,1,"Nitrogen, total [as N]",01/31/2020,AVG,10,kg/d,=,
XX42,001,1,"Nitrogen, total [as N]",02/29/2020,AVG,,,,C
XX42,001,1,"Nitrogen, total [as N]",03/31/2020,AVG,10,kg/d,<,
"""
EGRET = '"","DecYear","Q","Conc","Flux","FNFlux","PeriodLong","PeriodStart"\n'
EGRET += '"1",2016.25,14,1.4,10,30,12,10\n"2",2017.25,14,1.4,20,40,12,10\n'
RLOADEST = '"","Period","Ndays","Flux","Std.Err","SEP"\n"1","WY 2016",366,10,1,1\n"2","WY 2017",365,20,1,1\n'
LOADEST = """

 Individual Load Estimates

 Date     Time   Flow       AMLE        MLE         LAD
 -------------------------------------------------------------
 20151001 1200   2.128E+02  1.0000E+01  7.9616E+02  7.6355E+02
 20151002 1200   2.119E+02  2.0000E+01  7.9326E+02  7.6077E+02
"""
USGS = """#  1234  91049  00003  Nitrate plus nitrite, water, in situ, pounds per day as nitrogen (Mean)
agency_cd\tsite_no\tdatetime\t1234_91049_00003\t1234_91049_00003_cd
5s\t15s\t20d\t14n\t10s
USGS\t02300000\t2020-01-01\t8\tA:<
USGS\t02300000\t2020-01-02\t10\tA:R
"""


def read(text, choices=None):
    Path("loads.txt").write_text(text, encoding="utf-8")
    return read_points(
        Path("loads.txt"),
        choices,
        SourceColumns(["load"], {}, None, False, nutrients={"load": "N"}, is_for_a_plan=True),
    )


@pytest.mark.parametrize(
    ("text", "choices", "first", "loads"),
    [
        (DMR, None, "2020-01-01", [100 * POUND, 0, 8 * GALLON]),
        (DMR, "DMR Value:Parameter Description=Nitrogen, total (as N)", "2020-01-01", [100 * POUND, 0, 8 * GALLON]),
        (BULK, None, "2020-01-01", [10, 0, 5]),
        (EGRET, None, "2015-10-01", [10, 20]),
        (EGRET, "FNFlux", "2015-10-01", [30, 40]),
        (RLOADEST, "Flux:unit=kg/day", "2015-10-01", [10, 20]),
        (LOADEST, "unit=lb/day", "2015-10-01", [10 * POUND, 20 * POUND]),
        (USGS, None, "2020-01-01", [4 * POUND, 10 * POUND]),
        ("month,TN (kg/day)\n2020-01,10\n2020-02,no discharge\n", None, "2020-01-01", [10, 0]),
        ("month,Q (m3/s),TN (mg/L),TP (mg/L)\n2020-01,1,2,5\n2020-02,0,,\n", "TN", "2020-01-01", [172.8, 0]),
        ("month,Q (L/day),TN (umol/L)\n2020-01,1e9,1\n2020-02,2e9,1\n", None, "2020-01-01", [14.007, 28.014]),
        ("month,TON (kg/day)\n2020-01,10\n2020-02,20\n", None, "2020-01-01", [10, 20]),
        ("month,TON_kg_day\n2020-01,10\n2020-02,20\n", None, "2020-01-01", [10, 20]),
    ],
)
def test_one_source_over_time(text, choices, first, loads, cli):
    points = read(text, choices)
    assert (len(points.names), label(points.times[0])) == (1, first)
    assert points.loads["load"][:, 0] / KG_A_DAY == pytest.approx(loads)
    assert cli("inspect", "loads.txt").code == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RLOADEST, "does not say what Flux is weighed in"),
        (LOADEST, "does not say what AMLE is weighed in"),
        (EGRET.replace(",12,10", ",3,6"), "of a season"),
        (DMR + 'XX43,001,1,"Nitrogen, total (as N)",1/31/2020,5,DAILY MX,9,lb/d', "XX43 reports no mean load"),
        ("name,load\nworks,1\nmill,2\nPoint sources,3\nriver,4\nAll sources,7\n", "add up to 10 t a year"),
        (DMR.replace("MO AVG", "DAILY MX"), "no mean load"),
        ("month,Q (m3/s),TN (mg/L),TP (mg/L)\n2020-01,1,2,5\n", r"concentrations TN \(mg/L\), TP"),
        ("month,Q (m3/s),nitrate (mg/L)\n2020-01,1,2\n", "may be weighed as N or as NO3"),
    ],
)
def test_what_a_report_leaves_open_is_refused(text, message):
    with pytest.raises(GridError, match=message):
        read(text)


def test_a_flood_between_two_samples_carries_its_load():
    days = pd.date_range("2020-01-01", periods=31, name="date")
    river = pd.DataFrame({"flow (m3/s)": np.where(days.day == 16, 100, 1), "TN (mg/L)": np.nan}, days)
    river.iloc[[0, -1], 1] = 1, 3
    assert read(river.to_csv()).loads["load"][15, 0] == pytest.approx(100 * 2 * 86.4 * KG_A_DAY)
