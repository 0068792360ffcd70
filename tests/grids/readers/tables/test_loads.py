"""Tables of sources and loads, in the layouts of agencies' exports. All are synthetic, but for the marked real ones."""

import datetime
import gzip
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.rows import SourceColumns, sources_in
from planktide.grids.readers.tables import sheets
from planktide.grids.readers.tables.files import open_table
from planktide.grids.readers.tables.table import TableOptions
from planktide.grids.time.dates import label

pytestmark = pytest.mark.quick

POUND, SHORT_TON = 0.45359237e-3, 0.90718474  # in tonnes
PLAIN = "name,lon,lat,load\nTampa,-82.6,27.7,400\nMobile,-88.0,30.4,1200\n"


def opened(path, picks=None, day_order=None):
    table = open_table(Path(path), TableOptions.of(picks, day_order))
    return sources_in(table, SourceColumns(["load"], {"price": "price"}, 12, positions=False))


def read(text, picks=None, day_order=None):
    Path("s.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return opened("s.csv", picks, day_order)


def loads(points):
    return dict(zip(points.names, points.loads["load"].T.round(6).tolist(), strict=True))


def warned(points):
    return " ".join(points.warnings)


def workbook(**rows_by_sheet):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in rows_by_sheet.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.parametrize(
    ("heading", "tonnes_a_year"),
    {
        "load_kg_yr": 1e-3,
        "loadKgPerYear": 1e-3,
        "TN_kgyr": 1e-3,
        "TN kg/day": 0.36525,
        "load in tonnes per month": 12,
        "load (t x 1000/yr)": 1000,
        "load (t/yr x 1000)": 1000,
        "load x1000 (kg/yr)": 1,
        "load (x 1000) (kg/yr)": 1,
        "load (1000 kg/yr)": 1,
        "load ('000 t/yr)": 1000,
        "load (10³ t a⁻¹)": 1000,
        "load (10^6 g/yr)": 1,
        "load [1e3 kg d-1]": 365.25,
        "load (thousands of pounds per year)": 1000 * POUND,
        "load (million lbs/yr)": 1e6 * POUND,
        "load (kgN/yr)": 1e-3,
        "load (kg N/day)": 0.36525,
        "load (kg NO3-N d-1)": 0.36525,
        "load (Mg/yr)": 1,
        "load (kt a-1)": 1e3,
        "load (Gg P yr-1)": 1e3,
        "load (g/s)": 31.5576,
        "load (short tons/yr)": SHORT_TON,
        "load (Metric Tons as N per year)": 1,
        "Annual load (lbs)": POUND,
        "Average daily load (kg)": 0.36525,
        "Total Pounds (lb/yr)": POUND,
        "load (mol N/yr)": 14.007e-6,
        "TP (Mmol/yr)": 30.974,
        "load (estimated) (kg/yr)": 1e-3,
        "load_2020": 1,
        "Ld_DIN": 1,
    }.items(),
)
def test_a_unit_is_read_whole(heading, tonnes_a_year):
    points = read(PLAIN.replace("load", heading))
    assert points.loads["load"] == pytest.approx(np.array([400, 1200]) * tonnes_a_year)
    assert not points.warnings


@pytest.mark.parametrize(
    ("heading", "cause"),
    {
        "load (kg N/km2/yr)": "a yield",
        "load_kg_ha_yr": "a yield",
        "load per ha (kg/yr)": "a yield",
        "load (mg/L)": "a concentration",
        "load (m3/s)": "a flow",
        "discharge_m3s": "none of its columns is a load",
        "discharge": "none of its columns is a load",
        "Load Over Limit": "but Load Over Limit. Name the loads",
        "load (mol/yr)": "moles are weighed by their element",
        "load (kg)": "nothing says over what time",
        "load_kg": "nothing says over what time",
        "load (MT/yr)": "metric tons or megatonnes",
        "load (Zentner/yr)": "'Zentner'.* is not understood",
        "load (kg/fortnite)": "'fortnite'.* is not understood",
        "load (kg/yr/person)": "'person'.* is not understood",
        "load_quintals_yr": "not understood",
        "load per capita (kg/yr)": "not understood",
        "log10 load (kg/yr)": "not understood",
        "load (t/yr /1000)": "two ways",
        "load (t x 365/yr)": "'365'.* is not understood",
        "load_kg (t/yr)": "says both",
        "daily load": "does not say what the load is weighed in",
        "load (thousands)": "does not say what the load is weighed in",
        "Year to date load (kg/yr)": "a running total",
        "12-month rolling load (kg)": "'12 month', and gives no rate",
    }.items(),
)
def test_what_is_no_load_or_only_partly_understood_is_refused(heading, cause):
    with pytest.raises(GridError, match=cause):
        read(PLAIN.replace("load", heading))


def test_a_ton_of_no_stated_kind_is_warned_of_and_the_advice_works():
    text = PLAIN.replace("load", "load (tons/day)")
    assert "':unit=short ton/day'" in warned(read(text))
    settled = read(text, "unit=short ton/day")
    assert loads(settled)["Tampa"] == pytest.approx(400 * 365.25 * SHORT_TON)
    assert not settled.warnings


@pytest.mark.parametrize(
    ("text", "picks"),
    [
        ("name,lon,lat,load\n,deg,deg,kg/yr\nTampa,-82.6,27.7,4e5\nMobile,-88,30.4,1.2e6", None),
        ("name,lon,lat,load,unit\nTampa,-82.6,27.7,4e5,kg/yr\nMobile,-88,30.4,1.2,kt/yr", None),
        ("name,lon,lat,load\nTampa,-82.6,27.7,4e5\nMobile,-88,30.4,1.2e6", "unit=kg/yr"),
        ("# Columns: name, latitude, longitude, load\n" + PLAIN, None),
        ("Loads by outfall\nYear,2020\n\n" + PLAIN + "\nSource: a survey, 2020\n* estimated", None),
        ("# " + PLAIN, None),
        (PLAIN.replace("1200", '"1,200"'), None),
        (PLAIN.replace(".", "!").replace(",", ";").replace("!", ",").replace("1200", "1.200"), None),
        (PLAIN.replace("1200", "1 200").replace(",", "\t"), None),
        (PLAIN.replace(",", "   "), None),
        ("# USGS\nsite_no\tstation_nm\tdec_lat_va\tdec_long_va\tload\n15s\t50s\t16s\t16s\t8n\n"
         "023\tTampa\t27.7\t-82.6\t400\n024\tMobile\t30.4\t-88\t1200", None),
        ("uwwCode,uwwName,uwwState,uwwLatitude,uwwLongitude,uwwLoadEnteringUWWTP,uwwNDischargeMeasured\n"
         "X0,Tampa,1,27.7,-82.6,90000,400\nX1,Mobile,1,30.4,-88,90000,1200", None),
        ("name,lat,lon,load\nTampa,27°42'00\"N,82°36'00\"W,400\nMobile,N 30 24.0,W 88 00.0,1200", None),
        ("name,lat,lon,load\nTampa,27.7N,82.6 W,400\nMobile,30:24:00,-88:00:00,1200", None),
        ("name,Latitude (°N),Longitude (°W),load\nTampa,27.7,82.6,400\nMobile,30.4,88,1200", None),
        ("name,lat_deg,lat_min,lon_deg,lon_min,E/W,load\nTampa,27,42,82,36,W,400\nMobile,30,24,88,0,W,1200", None),
        ("name,easting,northing,load\nTampa,-9194989.94,3211202.57,400\nMobile,-9796115.19,3555069.80,1200",
         "crs=EPSG:3857"),
        ("name,x_km,y_km,load\nTampa,-9194.98994,3211.20257,400\nMobile,-9796.11519,3555.0698,1200", "crs=EPSG:3857"),
        ("name,lon,lat,NO2+NO3 (t/yr),TKN (kg/yr),TP\nTampa,-82.6,27.7,100,3e5,1\nMobile,-88,30.4,200,1e6,1",
         "NO2+NO3+TKN (kg/yr)"),
        ("name,lon,lat,a,b\nTampa,-82.6,27.7,100,300\nMobile,-88,30.4,200,1000", "D+E"),
        ("name,lon,lat,Nutrient Type,load\nTampa,-82.6,27.7,N,400\nTampa,-82.6,27.7,P,9\nMobile,-88,30.4,N,1200",
         "load:nutrient type=n"),
        ("name,lon,lat,sector,load\nTampa,-82.6,27.7,air,100\nTampa,-82.6,27.7,sewage,300\nMobile,-88,30.4,air,1200",
         "sum=sector"),
        (PLAIN.replace("Tampa", "Tampa").replace("name", "имя").encode("cp1251"), "encoding=cp1251"),
    ],
)  # fmt: skip
def test_every_layout_gives_the_same_sources(text, picks):
    points = read(text, picks)
    assert loads(points) == {"Tampa": 400, "Mobile": 1200}
    assert (points.lon, points.lat) == (pytest.approx([-82.6, -88], abs=1e-5), pytest.approx([27.7, 30.4], abs=1e-5))
    assert not points.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,lon,lat,Total Pounds (lb/yr),Load Over Limit\na,-9,32,4,0", r"\(lb/yr\), Load Over Limit. Name"),
        ("name,lon,lat,Nutrient,load\na,-9,32,Nitrogen,4\na,-9,32,Phosphorus,1", "'FILE:Nutrient=Nitrogen'"),
        ("name,lon,lat,what,load\na,-9,32,TN,4\nb,-8,32,TP,1", "differ in what: TN, TP"),
        ("name,lon,lat,scenario,load\na,-9,32,low,4\na,-9,32,high,9", "'FILE:scenario=low'"),
        ("Loads in kilograms a year\n" + PLAIN, "line 1 says 'Loads in kilograms a year'"),
        (PLAIN + "\nAll values in thousands", "line 5 says"),
        ("Nitrogen\n" + PLAIN + "\nPhosphorus\n" + PLAIN, "another table begins at line 7"),
        ("name,lon,lat,date,load\na,-9,32,2020-01,4\na,-9,32,2020-02,5", "a total for its date or a yearly rate"),
        ("name,lon,lat,year,load\na,-9,32,2020,4\na,-9,32,2020,5\na,-9,32,2021,5", "line 3 gives another load"),
        ("name,date,N (t/month)\na,01/02/2020,4\na,01/03/2020,5", "--dates day-first"),
        ("name,date,N (kg)\na,2020-01-14,4\na,2020-02-25,5\na,2020-03-03,5", "nothing says over what time"),
        ("name\tlon\tlat\tload\na\t-9\t32\t1,234", ":decimal=point or :decimal=comma"),
        ("name,lon_a,lat_a,lon_b,lat_b,load\na,1,2,3,4,5", "FILE:position=lon_a,lat_a"),
        ("name,x,y,load\na,450000,3500000,4", "FILE:crs="),
        ("name,lat,lon,load\na,27°72'N,82°36'W,4", "line 2 has '27°72'N' for lat"),
        ("name,lat,lon,load\na,82°36'W,27°42'N,4", "line 2 has '27°42'N' for lon"),
        ("name,lat (DD.MM),lon (DD.MM),load\na,27.42,-82.36,4", "packs degrees and minutes into one number"),
        ("name,lon,lat,load (kt/yr x 1000),UNIT_MULT\na,-9,32,4,3", "both UNIT_MULT and the unit"),
        ("name,lon,lat,load (t/yr),Multiplier\na,-9,32,4,2.5", "no power of ten"),
        ("name,year,quarter,load (t)\na,2020,Q1,4\na,2020,Q2,5\na,2021,Q1,4", "differ in quarter"),
        ("Mean daily load\nname,year,month,N (kg)\na,2020,1,4\na,2020,2,5", "each row is a month, but line 1"),
        (PLAIN.replace("400", "1,400").replace("1200", "1,200"), "line 2 has 5 fields"),
    ],
)
def test_an_unclear_table_names_the_cause_and_the_choice_that_settles_it(text, cause):
    with pytest.raises(GridError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("row", "load", "warning"),
    [
        ("Pearl,-89.5,30.1,", None, "no load of 0 or more is given for Pearl, in line 3"),
        ("Pearl,-89.5,30.1,-999", None, "-999 in line 3, which is taken as a code"),
        ("Pearl,-89.5,30.1,much", None, "no number in line 3: much"),
        ("Pearl,-89.5,30.1,ND", None, "below detection in line 3, and no limit"),
        ("Pearl,-89.5,30.1,-4", None, "given for Pearl"),
        ("Pearl,,,3000", None, r"no position can be read in line 3 \(Pearl\)"),
        ("Pearl,n/a,n/a,n/a", None, "no position can be read in line 3"),
        ("Pearl,-89.5,30.1,3,000", None, "line 3 do not match the header"),
        ("#Pearl,-89.5,30.1,3000", None, "a # begins line 3"),
        ("Pearl,-89.5,30.1,<0.05", 0.025, "half the limit"),
        ("Pearl,-89.5,30.1,>3000", 3000, "above its range"),
    ],
)
def test_one_bad_row_is_counted_and_never_a_silent_zero(row, load, warning):
    points = read(PLAIN.replace("Mobile", f"{row}\nMobile"))
    assert loads(points) == {"Tampa": 400, "Mobile": 1200} | ({"Pearl": load} if load else {})
    assert pd.Series(points.warnings).str.contains(warning).any()


@pytest.mark.parametrize(
    ("heading", "cells"),
    {
        "UNIT_MULT": (0, 3),
        "PowerCode": ("Units", "Thousands"),
        "SCALAR_FACTOR": ("units", "thousands"),
        "Multiplier": (1, 1000),
    }.items(),
)
def test_a_column_of_multipliers_scales_its_rows(heading, cells):
    points = read(
        "name,lon,lat,load (t/yr),{}\nTampa,-82.6,27.7,400,{}\nMobile,-88,30.4,1.2,{}".format(heading, *cells)
    )
    assert loads(points) == {"Tampa": 400, "Mobile": 1200}
    assert f"as {heading} says" in warned(points)


@pytest.mark.parametrize(
    ("name", "load", "is_kept"),
    [("Total", 1600, False), ("Total direct discharges", 1610, False), ("Total Refining", 900, True)],
)
def test_a_total_is_left_out_even_with_a_position_but_a_firm_of_that_name_is_kept(name, load, is_kept):
    points = read(f"{PLAIN}{name},-85,29,{load}")
    assert loads(points) == {"Tampa": 400, "Mobile": 1200} | ({name: load} if is_kept else {})
    assert ("is named like a total" if is_kept else "a total of other rows") in warned(points)


def test_a_total_with_no_position_is_no_lost_source():
    points = read(f"{PLAIN}Total,,,1600")
    assert loads(points) == {"Tampa": 400, "Mobile": 1200}
    assert ("a total of other rows" in warned(points), "too little" in warned(points)) == (True, False)


def test_loads_that_are_mostly_words_are_quoted():
    with pytest.raises(GridError, match="line 3 has 'much' for TN"):
        read("name,date,TN (t/month)\nA,2019-01,5\nA,2019-02,much\nA,2019-03,more")


def test_a_total_of_sectors_is_not_added_to_them():
    text = "name,lon,lat,sector,load\nbay,-9,32,air,1\nbay,-9,32,sewage,3\nbay,-9,32,All sources combined,4"
    assert loads(read(text)) == {"bay, air": 1, "bay, sewage": 3}
    assert loads(read(text, "sum=sector")) == {"bay": 4}


def test_numbered_outfalls_of_one_plant_are_kept_apart():
    points = read("name,lon,lat,outfall,load\nmill,-9,32,001,4\nmill,-9,32,002,5")
    assert loads(points) == {"mill, 001": 4, "mill, 002": 5}


def test_a_source_that_reports_each_quarter_among_monthly_totals_is_refused():
    rows = [f"a,2020-{month:02},1" for month in range(1, 13)] + [f"b,2020-{month:02},3" for month in (3, 6, 9, 12)]
    with pytest.raises(GridError, match="those of b are further"):
        read("\n".join(["name,date,N (t)", *rows]))
    assert "b has few rows" in warned(read("\n".join(["name,date,N (t)", *rows[:13]])))
    assert loads(read("\n".join(["name,date,N (t/yr)", *rows])))["b"] == [3] * 12


def test_a_column_of_qualifiers_marks_values_below_detection():
    assert loads(read("name,lon,lat,remark,load\na,-9,32,<,4\nb,-8,32,,4")) == {"a": 2, "b": 4}


def test_a_name_may_begin_with_a_hash():
    assert list(loads(read(PLAIN.replace("Tampa", "#1 outfall").replace("Mobile", "#2")))) == ["#1 outfall", "#2"]


def test_of_two_positions_the_outfalls_is_taken():
    text = "WWTP_NAME,LAT_WWTP,LON_WWTP,LAT_OUT,LON_OUT,load\na,27.9,-82.4,27.7,-82.6,400"
    assert (read(text).lat, read(text, "position=LON_WWTP,LAT_WWTP").lat) == (27.7, 27.9)
    assert "LON_OUT and LAT_OUT, the outfall's" in warned(read(text))


@pytest.mark.parametrize(
    "text",
    [
        "Year,name,lon,lat,load\n2018,a,-9,32,1\n2018,b,-8,32,5\n2019,a,-9,32,2\n2019,b,-8,32,6",
        "name,lon,lat,Reporting Year,load (t)\na,-9,32,2019,2\na,-9,32,2018,1\nb,-8,32,2018,5\nb,-8,32,2019,6",
        "name,lon,lat,2018,2019\na,-9,32,1,2\nb,-8,32,5,6",
        "name,year,load\na,2018,1\na,2019,2\nb,2018,5\nb,2019,6\nTotal,2018,6\nTotal,2019,8",
        "name,lon,lat,year,load\na,-9.01,32,2018,1\na,-9,32,2019,2\nold b,-8,32,2018,5\nb,-8,32,2019,6",
    ],
)
def test_a_row_for_each_year_is_one_source_over_time(text):
    points = read(text)
    assert loads(points) == {"a": [1, 2], "b": [5, 6]}
    assert list(map(label, points.times)) == ["2018-01-01", "2019-01-01"]


@pytest.mark.parametrize(
    ("heading", "years", "picks", "begins"),
    [
        ("Year", ("2010/11", "2011/12"), None, "2010-07-01"),
        ("Period", ("2010-2011", "2011-2012"), "years=from-April", "2010-04-01"),
        ("Year", (2011, 2012), "years=to-June", "2010-07-01"),
        ("Water year", (2011, 2012), None, "2010-10-01"),
    ],
)
def test_a_years_total_is_that_of_its_own_twelve_months(heading, years, picks, begins):
    points = read("name,{},load (t)\na,{},4\na,{},5".format(heading, *years), picks)
    assert (loads(points), label(points.times[0])) == ({"a": [4, 5]}, begins)
    assert ("is taken to begin in" in warned(points)) == (picks is None)


def test_rows_of_different_dates_names_and_places_are_sources_with_a_warning():
    points = read("name,lon,lat,surveyed,load\na,-9,32,01/02/2019,4\nb,-8,32,03/04/2020,5")
    assert (loads(points), points.times) == ({"a": 4, "b": 5}, ())
    assert "Each is taken as a source of its own" in warned(points)


def test_monthly_totals_become_rates_and_a_gap_takes_its_calendar_months_mean():
    rows = [
        f"a,{year},{month},{'' if (year, month) == (2019, 2) else month}"
        for year in (2019, 2020)
        for month in (1, 2, 3)
    ]
    points = read("\n".join(["name,year,month,TN (tonnes)", *rows]))
    assert loads(points) == {"a": [12, 24, 36] * 2}
    assert "1 of 6 loads over time are lacking" in warned(points)


def test_samples_on_different_days_are_each_their_months():
    points = read("name,date,N (t/yr)\na,2020-01-30,1\nb,2020-01-03,5\na,2020-02-01,2\na,2020-02-20,4\nb,2020-02-28,6")
    assert loads(points) == {"a": [1, 3], "b": [5, 6]}


def test_sectors_are_kept_apart_or_summed_before_negative_estimates_are_cut():
    text = "name,lon,lat,sector,year,load\n" + "\n".join(
        f"bay,-9,32,{row}" for row in ("air,2018,5", "runoff,2018,-1", "air,2019,6", "runoff,2019,2")
    )
    assert loads(read(text)) == {"bay, air": [5, 6], "bay, runoff": [0, 2]}
    assert "below zero" in warned(read(text))
    assert loads(read(text, "sum=sector")) == {"bay": [4, 8]}


def test_a_point_files_units_and_a_packed_table_are_read():
    point = {"type": "Point", "coordinates": [-82.6, 27.7]}
    feature = {"type": "Feature", "properties": {"name": "Tampa", "load (kg/yr)": 1.234}, "geometry": point}
    Path("s.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    Path("s.csv.gz").write_bytes(gzip.compress(PLAIN.encode()))
    assert (loads(opened("s.geojson")), loads(opened("s.csv.gz"))["Mobile"]) == ({"Tampa": 0.001234}, 1200)


def test_a_workbook_with_notes_merged_headings_and_dates_as_text():
    rows = [
        ["Monthly loads, to the end of 2016"],
        ["Water Year", "Month", "East river", None, "West river", None],
        [
            None,
            None,
            "NO3 (Metric Tons as N)",
            "TKN (Metric Tons as N)",
            "NO3 (Metric Tons as N)",
            "TP (Metric Tons as P)",
        ],
        [2016, datetime.date(2015, 10, 1), 1.125, 2, 7, 1],
        [None, datetime.date(2015, 11, 1), 3, "na", 8, 1],
        [None, "Dec-15", 5, 6, 9, 1],
        ["na: not estimated"],
    ]
    book = workbook(Notes=[["About"], ["Made up"]], Loads=rows)
    book["Loads"].merge_cells("A4:A6")
    book.save("s.xlsx")
    assert loads(opened("s.xlsx", "C+D")) == {"source 1": [37.5, (37.5 + 132) / 2, 132]}
    assert loads(opened("s.xlsx", "West river / NO3 (Metric Tons as N):sheet=loads")) == {"source 1": [84, 96, 108]}
    for picks, cause in {
        "NO3": "several columns .* C .* E ",
        "E+F": "different substances",
        "C:sheet=x": "Notes, Loads",
    }.items():
        with pytest.raises(GridError, match=cause):
            opened("s.xlsx", picks)


def test_a_merged_name_holds_for_its_rows_and_several_sheets_are_a_choice():
    rows = [["name", "lon", "lat", "year", "load"], ["a", -9, 32, 2018, 1], [None, None, None, 2019, 2]]
    book = workbook(N=rows, P=rows[:2])
    for letter in "ABC":
        book["N"].merge_cells(f"{letter}2:{letter}3")
    book.save("s.xlsx")
    assert loads(opened("s.xlsx", "sheet=N")) == {"a": [1, 2]}
    with pytest.raises(GridError, match="several sheets hold a table: N, P"):
        opened("s.xlsx")


def test_a_table_past_a_limit_is_refused_before_it_is_loaded():
    book = workbook(far=[["name", "load"]])
    book["far"]["XFD1048576"] = 1
    book.save("far.xlsx")
    with zipfile.ZipFile("packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", b" " * (sheets.MOST_BYTES + 1))
    Path("long.csv").write_text(PLAIN + "a,1,2,3\n" * sheets.MOST_ROWS)
    Path("wide.csv").write_text("a," * 3000 + "\n" + "1," * 3000)
    Path("cut.xlsx").write_bytes(Path("far.xlsx").read_bytes()[:500])
    causes = {"far.xlsx": "16,384 columns", "packed.xlsx": "bytes, unpacked", "long.csv": "rows", "wide.csv": "columns"}
    for file, cause in causes.items():
        with pytest.raises(GridError, match=f"{cause}, and a table's limit"):
            opened(file)
    with pytest.raises(GridError, match="damaged"):
        opened("cut.xlsx")


def test_the_real_workbook_gives_the_real_tables_total_nitrogen(real):
    if not (folder := real.folder / "../rivers").exists():
        pytest.skip("the folder of real loads is not beside that of the real files")
    published, plain = opened(folder / "Gulf-Monthly-2016.xlsx", "AF+AK"), opened(folder / "gulf_loads.csv", "TN")
    since = published.times.index(plain.times[0])
    assert published.times[since:] == plain.times
    expected = pd.read_csv(folder / "gulf_loads.csv").query("name == 'Mississippi'")["TN (t/month)"]
    assert published.loads["load"][since:, 0] == pytest.approx(12 * expected.to_numpy())
    assert plain.loads["load"][:, 0] == pytest.approx(12 * expected.to_numpy())


def test_a_name_like_a_choice_of_plurals_is_quoted_as_it_is():
    rows = "name,lon,lat,date,load (t/yr)\nOld,-9,32,2019-01,4\nOld,-9,32,2019-02,4\n[a|b] {c},-9,32,2019-03,5\n"
    Path("renamed.csv").write_text(rows)
    points = sources_in(open_table(Path("renamed.csv"), TableOptions()), SourceColumns(["load"], {}, 12))
    assert "1 source changes its name over time, and has its latest: [a|b] {c}." in " ".join(points.warnings)
