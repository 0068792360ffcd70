"""Synthetic samples in each portal's layout. In every one, January's level is 8, February's 3 and March's 10."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from planktide.grids.errors import GridError
from planktide.grids.readers.monitoring.months import monthly_levels
from planktide.grids.readers.monitoring.samples import samples_in
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import TableOptions
from planktide.grids.readers.telling import is_series

pytestmark = pytest.mark.quick

CORRECTED = '"Chlorophyll a, corrected for pheophytin"'
WQX_ROWS = f"""Sample-Routine,Water,2020-01-15,A1,1.5,ft,31.5,-81.1,,{CORRECTED},7,ug/L,,Final,0.5,ug/L
Quality Control Sample-Field Replicate,Water,2020-01-15,A1,1.5,ft,31.5,-81.1,,{CORRECTED},0.009,mg/L,J,Final,,
Sample-Routine,Water,2020-01-15,A1,6,m,31.5,-81.1,,{CORRECTED},2,ug/L,,Final,,
Quality Control Sample-Field Blank,Water,2020-01-15,A1,,,31.5,-81.1,,{CORRECTED},0.1,ug/L,,Final,,
Sample-Routine,Water,2020-01-15,A1,1.5,ft,31.5,-81.1,,Pheophytin a,1,ug/L,,Final,,
Sample-Routine,Water,2020-01-15,A1,1.5,ft,31.5,-81.1,,Chlorophyll a (probe),30,ug/L,,Final,,
Sample-Routine,Water,2020-01-15,A1,1.5,ft,31.5,-81.1,,Chlorophyll b,30,ug/L,,Final,,
Sample-Routine,Water,2020-01-16,A1,,,31.5,-81.1,,{CORRECTED},90,mg/m2,,Final,,
Sample-Routine,Water,2020-02-15,A1,0.5,m,31.5,-81.1,Not Detected,{CORRECTED},,,,Final,0.006,mg/L
Sample-Routine,Water,2020-03-15,A1,0.5,m,31.5,-81.1,,{CORRECTED},10,mg/m3,,Final,,
Sample-Routine,Water,2020-03-20,A1,0.5,m,31.5,-81.1,,{CORRECTED},160,ug/L,,Rejected,,
Sample-Routine,Water,2020-03-20,A1,6,m,31.5,-81.1,,{CORRECTED},1,ug/L,,Final,,
Sample-Routine,Sediment,2020-03-21,A1,,,31.5,-81.1,,{CORRECTED},160,ug/L,,Final,,
"""
EXPORTS = {
    "WQX 2": "ActivityTypeCode,ActivityMediaName,ActivityStartDate,MonitoringLocationIdentifier,"
    "ActivityDepthHeightMeasure/MeasureValue,ActivityDepthHeightMeasure/MeasureUnitCode,"
    "ActivityLocation/LatitudeMeasure,ActivityLocation/LongitudeMeasure,ResultDetectionConditionText,"
    "CharacteristicName,ResultMeasureValue,ResultMeasure/MeasureUnitCode,MeasureQualifierCode,ResultStatusIdentifier,"
    "DetectionQuantitationLimitMeasure/MeasureValue,DetectionQuantitationLimitMeasure/MeasureUnitCode\n" + WQX_ROWS,
    "WQX 3": "Activity_TypeCode,Activity_Media,Activity_StartDate,Location_Identifier,Activity_DepthHeightMeasure,"
    "Activity_DepthHeightMeasureUnit,Location_Latitude,Location_Longitude,Result_ResultDetectionCondition,"
    "Result_Characteristic,Result_Measure,Result_MeasureUnit,Result_MeasureQualifierCode,"
    "Result_MeasureStatusIdentifier,DetectionLimit_MeasureA,DetectionLimit_MeasureUnitA\n" + WQX_ROWS,
    "DataHub": """Station,SampleDate,TotalDepth,Depth,Layer,Parameter,Qualifier,MeasureValue,Unit,Problem,\
Latitude,Longitude
A1,1/15/2020,8,0.5,S ,CHLA,,8,UG/L,,38.1,-76.2
A1,1/15/2020,8,7,B ,CHLA,,2,UG/L,,38.1,-76.2
A1,1/15/2020,8,0.5,S ,PHEO,,2,UG/L,,38.1,-76.2
A1,2/15/2020,8,0.5,S ,CHLA,<,6,UG/L,,38.1,-76.2
A1,3/15/2020,8,0.5,S ,CHLA,,10,UG/L,QQ,38.1,-76.2
A1,3/25/2020,8,0.5,S ,CHLA,,99.5,UG/L,V,38.1,-76.2

Total_Records: 6
""",
    "NERRS": """StationCode,DateTimeStamp,REP,F_Record,NH4F,F_NH4F,CHLA_N,F_CHLA_N,UncCHLa_N,F_UncCHLa_N,
"A1  ",01/15/2020 7:20,1,"",0.01,<-4> [SBL] ,7,<0>  ,20,<0>,
"A1  ",01/15/2020 7:20,2,"",0.04,<-3>,9,<1> (CHB),20,<0>,
"A1  ",02/15/2020 7:20,1,"",0.04,<0>,6,<-4> [SBL] ,20,<0>,
"A1  ",03/15/2020 7:20,1,"",0.04,<0>,10,<0>  ,20,<0>,
"A1  ",03/25/2020 7:20,1,"",0.04,<0>,88,<-3> [GQR],20,<0>,
""",
    "SHARK, wide": """station_name\tvisit_date\tsample_depth_m\tSalinity (o/oo psu)\tQFLAG Salinity\t\
Chlorophyll-a bottle (ug/l)\tQFLAG Chlorophyll-a bottle
A1\t2020-01-15\t0\t20\tB\t8\t
A1\t2020-01-15\t5\t20\t\t4\t
A1\t2020-02-15\t0\t20\t\t6\t<
A1\t2020-03-15\t0\t20\t\t10\tS
A1\t2020-03-25\t0\t20\t\t88\tB
""",
    "SHARK, long": """station_name;sample_date;sample_min_depth_m;parameter;value;unit;quality_flag
A1;2020-01-15;0;Chlorophyll-a;8,0;ug/l;
A1;2020-02-15;0;Chlorophyll-a;6,0;ug/l;<
A1;2020-03-15;0;Chlorophyll-a;10,0;ug/l;
A1;2020-03-25;0;Chlorophyll-a;88,5;ug/l;B
""",
    "Ocean Data View": """//<Creator>synthetic</Creator>
Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\tLatitude [degrees_north]\tBot. Depth [m]\t\
Depth [m]\tQV:SEADATANET\tChlorophyll a [ug/l]\tQV:SEADATANET\tQV:ODV:SAMPLE
X\tA1\tB\t2020-01-15T09:30:00.000\t17.9\t58.4\t40\t10\t1\t2\t1\t1
\t\t\t\t\t\t\t1\t1\t8\t1\t1
X\tA1\tB\t2020-02-15T09:30:00.000\t17.9\t58.4\t40\t1\t1\t6\t6\t1
X\tA1\tB\t2020-03-15T09:30:00.000\t17.9\t58.4\t40\t1\t1\t10\t2\t1
X\tA1\tB\t2020-03-25T09:30:00.000\t17.9\t58.4\t40\t1\t1\t88\t4\t1
""",
    "Waterbase": """monitoringSiteIdentifier,observedPropertyDeterminandLabel,resultUom,phenomenonTimeSamplingDate,\
resultObservedValue,resultQualityObservedValueBelowLOQ,procedureLOQValue,metadata_observationStatus
A1,Chlorophyll a,ug/L,20200115,8,0,6,A
A1,Nitrate,mg{NO3}/L,20200115,1,0,0.1,A
A1,Chlorophyll a,ug/L,20200215,6,1,6,A
A1,Chlorophyll a,ug/L,20200315,10,0,6,A
A1,Chlorophyll a,ug/L,20200325,88,0,6,U
""",
    "USGS": """#  70953  - Chlorophyll a, phytoplankton, chromatographic-fluorometric method, micrograms per liter
agency_cd\tsite_no\tsample_dt\tr00600\tp00600\tr70953\tp70953
5s\t15s\t10d\t1s\t12s\t1s\t12s
USGS\tA1\t2020-01-15\t<\t1\t\t8
USGS\tA1\t2020-02-15\t\t1\t<\t6
USGS\tA1\t2020-03-15\t\t1\tE\t10
""",
    "a laboratory's": """Site,Date,Sample type,Chl-a (ug/L),Qualifier,MDL,Layer
A1,2020-01-15,routine,8,IJ,1,surface
A1,2020-01-15,routine,2,,1,bottom
A1,2020-01-15,field blank,0.1,,1,
A1,2020-02-15,routine,ND,,6,surface
a1,2020-03-15,routine,10,,1,surface
A1,2020-03-25,routine,88,R,1,surface
""",
}


def read(text, choices=None, **options):
    Path("samples.csv").write_text(text, encoding="utf-8")
    table = open_table(Path("samples.csv"), TableOptions.of(choices))
    return samples_in(table, **options), " ".join(table.warnings)


def levels(text, choices=None, **options):
    samples, _ = read(text, choices, **options)
    return monthly_levels(samples.at(samples.values > 0)).values.tolist()


@pytest.mark.parametrize("portal", EXPORTS)
def test_an_export_is_read_as_it_comes(portal, cli):
    samples, warnings = read(EXPORTS[portal])
    assert levels(EXPORTS[portal]) == pytest.approx([8, 3, 10])
    assert (set(samples.stations), bool(re.search(r"below detection in line \d", warnings))) == ({"A1"}, True)
    assert ("is rejected in line" in warnings, "no unit" in warnings) == (portal != "USGS", False)
    assert re.search(r"A1 +1 +\d +3 +2020 +7\n", cli("inspect", "samples.csv").out)


def test_what_is_left_out_is_counted_and_can_be_asked_for():
    text = EXPORTS["WQX 2"]
    for said in (
        "for pheophytin, and not Chlorophyll a (probe)",
        "blank",
        "no concentration",
        ": J.",
    ):
        assert said in read(text)[1]
    assert levels(text, depth=6) == [2, 1]
    assert levels(text, "CharacteristicName=Chlorophyll a (probe)") == [30]
    assert levels(text, "ResultMeasureValue:reject=J") == pytest.approx([7, 3, 10])


def test_a_lesser_kind_fills_the_months_that_lack_the_corrected_one():
    rows = [f"2020-{month:02}-15,{5 if month < 7 else ''},7" for month in range(1, 13)]
    text = "\n".join(["date,chl a corrected (ug/L),chl a (ug/L)", *rows])
    assert (levels(text), "corrected for pheophytin, is preferred" in read(text)[1]) == ([5] * 6 + [7] * 6, True)
    rows = [
        f"2020-01-15,{station},{name},{value},ug/L" for station, name, value in (("a", CORRECTED, 4), ("b", "Chl a", 8))
    ]
    assert levels("\n".join(["date,station,parameter,result,unit", *rows])) == [6]


@pytest.mark.parametrize(
    ("text", "choices"),
    [
        ("station,date,chl\nA,2020-01-15,4\nB,2020-01-15,8\nField Blank,2020-01-15,0.1", None),
        ("station,date,chl,Comments\nA,2020-01-15,6,calm\nA,2020-01-15,0.1,field blank", None),
        ("station,date,chl\nA,2020-01-15,3\nA DUP,2020-01-15,5\nB,2020-01-15,8", None),
        ("station,date,chl\nA,2020-01-15,3\n,2020-01-16,5\n,2020-01-17,4\nB,2020-01-15,8\n,2020-01-16,8", None),
        ("date,Sample,chl\n2020-01-15,Top,6\n2020-01-15,Bottom,2", None),
        ("date,chl,Detect\n2020-01-15,9,Y\n2020-01-16,6,N", None),
        ("date,A1 (ug/L),B2 (ug/L)\n2020-01-15,4,8", "A1+B2"),
        (
            "Cruise,Station,Type,yyyy-mm-dd,Pressure [dbar],Chl [ug/l]\nX,A,B,2020-01-15,1,6\nX,A,B,2020-01-15,10,2",
            None,
        ),
    ],
)
def test_a_sheet_as_it_is_typed(text, choices):
    assert levels(text, choices) == [6]


def test_an_export_is_known_by_its_content():
    Path("resultphyschem").write_text(EXPORTS["WQX 2"], encoding="utf-8")
    with zipfile.ZipFile("download.zip", "w") as archive:
        archive.write("resultphyschem", "resultphyschem.csv")
    grid = pd.MultiIndex.from_product(
        [pd.date_range("2020", periods=9), range(3), range(3)], names=["time", "lat", "lon"]
    )
    pd.DataFrame({"chl": 1.0}, grid).to_csv("grid.csv")
    pd.DataFrame({"chl": 1.0}, grid).query("lat == lon").to_csv("buoys.csv")
    assert [is_series(Path(name)) for name in ("resultphyschem", "download.zip", "buoys.csv", "grid.csv")] == [
        1,
        1,
        1,
        0,
    ]
    assert is_series(Path("grid.csv"), "lat=1")


@pytest.mark.parametrize(
    ("header", "cells", "message", "choice", "level"),
    [
        ("QC flag", ("1", "4"), "QC flag has quality codes that are not known: 1, 4", "reject=4", 2),
        ("flag", ("", "B"), "'FILE:reject=B'", "reject=none", 5),
        ("salinity,flag", ("30,", "31,R"), "':codes=flag' or :codes=none", "codes=flag", 2),
        ("salinity,flag", ("30,", "31,R"), "may be those of chl", "codes=none", 5),
        ("fraction", ("whole", "over 20 um"), "differ in fraction", "fraction=whole", 2),
        ("Messstelle", ("Nord", "Süd"), "':names=Messstelle'", "names=Messstelle", 5),
    ],
)
def test_what_is_unclear_is_refused_with_a_choice_that_works(header, cells, message, choice, level):
    rows = [f"2020-0{month}-15,{value},{own}" for month in (1, 2) for value, own in zip((2, 8), cells, strict=True)]
    text = "\n".join([f"date,chl (ug/L),{header}", *rows])
    with pytest.raises(GridError, match=re.escape(message)):
        read(text)
    assert levels(text, choice) == [level] * 2


def stations(values):
    """From a column for each station, and a row for each month."""
    frame = pd.DataFrame(values, pd.date_range("2015-01-15", periods=48, freq=pd.DateOffset(months=1), name="date"))
    return frame.melt(var_name="station", value_name="chl (ug/L)", ignore_index=False).dropna()


def test_a_station_that_joins_late_or_is_sampled_more_does_not_shift_the_level():
    season = 5 + 3 * np.sin(np.arange(48) / 2)
    rows = stations({"mouth": season, "head": np.where(np.arange(48) < 30, np.nan, 3 * season)})
    again = rows.query("station == 'head'")
    rows = pd.concat([rows, again, again.set_axis(again.index + pd.Timedelta(days=5))])
    assert levels(rows.to_csv()) == pytest.approx(2 * season)


def test_a_station_that_was_closed_or_renamed_is_no_part_of_the_level():
    months, season = np.arange(48), 5 + 3 * np.sin(np.arange(48) / 2)
    closed = {"mouth": season, "head": np.where(months < 10, 3 * season, np.nan)}
    renamed = {"old": np.where(months < 25, season, np.nan), "new": np.where(months > 23, season, np.nan)}
    for values in (closed, renamed):
        assert levels(stations(values).to_csv()) == pytest.approx(season)


def test_the_depth_of_the_water_picks_no_samples():
    rows = stations({"shoal": 4, "channel": 8})
    rows["depth (m)"] = rows["station"].map({"shoal": 1, "channel": 12})
    assert levels(rows.to_csv()) == [6] * 48


def test_an_unclear_depth_is_not_taken_for_the_surface():
    text = "station,date,depth (m),chl (ug/L)\nA 1,2020-01-15,0.5,8\na  1,2020-01-15,6,2\nA 1,2020-01-15,{},2\n"
    assert levels(text.format("")) == levels(text.format("bottom")) == levels(text.format("6 m")) == [8]
    with pytest.raises(GridError, match="line 4 has 'about 6' for depth"):
        read(text.format("about 6"))
