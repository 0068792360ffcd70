"""Series in the layouts of agencies' exports. All are synthetic, with 10 in January 2020, 20 in February, and so on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.series import read_series
from planktide.grids.readers.telling import is_series
from planktide.grids.time.dates import Date
from planktide.grids.time.steps import Clock, positions_by_step

pytestmark = pytest.mark.quick

MONTHS = pd.date_range("2020-01-01", periods=5, freq="MS")
DAYS = pd.date_range("2020-01-01", "2020-05-31")
VISITS = pd.to_datetime(["2020-01-28", "2020-02-03", "2020-03-25", "2020-04-01", "2020-05-31"])


def written(header, dates, row):
    return "\n".join([header, *(date.strftime(row).replace("V", str(10 * date.month)) for date in dates)])


def read(text, picks=None, unit="", day_order=None):
    Path("f.csv").write_text(text)
    assert is_series(Path("f.csv"), picks)
    return read_series(Path("f.csv"), picks, "seen", unit, day_order)


def by_month(series, start=Date(2020, 1)):  # noqa: B008
    known = np.flatnonzero(~np.isnan(series.values))
    groups = positions_by_step([series.times[i] for i in known], start, Clock(4, 1, "month"), True, are_samples=True)
    return [series.values[known][group].mean() for group in groups]


@pytest.mark.parametrize(
    "text",
    [
        written("date,f", MONTHS, "%b-%y,V"),
        written("date,f", MONTHS, "%B %Y,V"),
        written("period,f", MONTHS, "%Y%m,V"),
        written("date,f", MONTHS, "%Y.%m,V"),
        "year,month,f\n2019/20,Nov,1\n2019/20,Dec,1\n" + written("", MONTHS, "2019/20,%b,V").strip(),
        written("fecha,v", MONTHS, "%Y-%m-%d,V"),
        written("date,f", MONTHS + pd.offsets.MonthEnd(0), "%d.%m.%Y,V"),
        written("date,f", MONTHS, "%Y-%m-%dT00:00:00+01:00,V"),
        written("start,end,f", MONTHS, "%Y-%m-01,%Y-%m-28,V"),
        written("SampleDate,f", DAYS, "%m/%d/%y,V"),
        written("when,f", DAYS, "%d-%b-%Y,V"),
        written("collected,f", DAYS, "%Y%m%d,V"),
        written("date,time,f", DAYS, "%Y-%m-%d,23:30,V"),
        written("year,day,f", DAYS, "%Y,%j,V"),
        written("date,f", VISITS, "%Y-%m-%d,V"),
        written("-BEGIN HEADER-\nmissing data: -999\n-END HEADER-\nYEAR,MO,DY,T2M", DAYS, "%Y,%m,%d,V"),
        written("YR MON NINO34", MONTHS, "%Y  %m   V"),
        written("#YY  MM DD hh mm WTMP\n#yr  mo dy hr mn degC", DAYS, "%Y %m %d 23 50  V"),
        written("Station,Bay Buoy\nNumber,8726520\nDepth,1.5\ndate,f", MONTHS, "%Y-%m,V"),
        written("time,latitude,longitude,sst\nUTC,degrees_north,degrees_east,1", MONTHS, "%Y-%m-16T00:00Z,27.5,-83,V"),
        written("# RDB\nagency_cd\tsite_no\tdatetime\t12_00010_00003\t12_00010_00003_cd\n5s\t15s\t20d\t14n\t10s",
                DAYS, "U\t023\t%Y-%m-%d\tV\tA"),
        written("site_no\tparameter_cd\tts_id\tyear_nu\tmonth_nu\tmean_va\n5s\t5s\t3n\t4s\t2s\t12n",
                MONTHS, "023\t00060\t12\t%Y\t%m\tV"),
        "date,f\n" + "\n".join(f"{(day - pd.Timestamp('1899-12-30')).days},{10 * day.month}" for day in MONTHS),
        "YEAR,JAN,FEB,MAR,APR,MAY,Annual\n2019,1,2,3,4,5,3\n2020,10,20,30,40,50,30",
        "month,2019,2020,2021\n" + "\n".join(f"{day:%b},1,{10 * day.month},2" for day in MONTHS),
        "water year,month,f\n2020,Dec,1\n,Jan,10\n,Feb,20\n,Mar,30\n,Apr,40\n,May,50",
    ],
)  # fmt: skip
def test_each_value_lands_in_its_own_month(text):
    assert by_month(read(text)) == [10, 20, 30, 40, 50]


@pytest.mark.parametrize("sign", ["-", "\N{MINUS SIGN}", "\N{EN DASH}"])
def test_a_minus_sign_is_kept_however_it_is_typeset(sign):
    assert by_month(read(written("date,f", MONTHS, f"%Y-%m,{sign}V"))) == [-10, -20, -30, -40, -50]


def test_a_water_year_begins_in_october():
    assert by_month(read("WY,f\n2019,1\n2020,2\n2021,3"), Date(2019, 8)) == [1, 1, 2, 2, 2]


def test_months_that_run_past_december_within_a_year_need_the_years_meaning():
    text = "year,month,f\n2020,Nov,1\n2020,Dec,1" + written("", MONTHS, "2020,%b,V")
    with pytest.raises(GridError, match=":years=to-October"):
        read(text)
    assert by_month(read(text, "years=to-October"), Date(2019, 12)) == [1, 10, 20, 30, 40]


def test_a_column_of_multipliers_scales_a_series():
    assert read("date,value,UNIT_MULT\n2020-01,5,3\n2020-02,6,0").values.tolist() == [5000, 6]


@pytest.mark.parametrize("name", ["W1", "E2", "N0", "S10"])
def test_a_heading_that_could_be_an_angle_is_a_name(name):
    assert read(f"{name},other\n1.5,7\n2.5,8", name).values.tolist() == [1.5, 2.5]


def test_a_column_called_k_is_of_steps_only_if_it_counts_them():
    assert read("year,K\n2000,100\n2001,101").values.tolist() == [100, 101]
    assert read("k,f\n1,7\n0,6").values.tolist() == [6, 7]


def test_a_column_that_counts_the_rows_in_another_order_sorts_them_or_is_warned_of():
    assert read("period,seen\n2,7\n1,6\n0,5").values.tolist() == [5, 6, 7]
    assert "To order them by round" in read("round,seen\n2,7\n1,6\n0,5").warnings[0]


@pytest.mark.parametrize("gap", ["", "-999", "-9999.0", "999.9", "-99.9", "-888", "Ice", "1e36", "oops"])
def test_a_gap_is_left_out_of_its_months_mean(gap):
    series = read(written("date,f", DAYS, "%Y-%m-%d,V").replace("02-10,20", f"02-10,{gap}"))
    assert by_month(series) == [10, 20, 30, 40, 50]
    assert bool(series.warnings) == (gap not in ("", "Ice"))  # which the run counts


def test_a_value_like_a_code_is_kept_among_its_equals_or_when_the_user_says():
    assert read("f\n800\n999\n1500").values[1] == 999
    assert read("f\n5\n-999\n7", "missing=none").values[1] == -999


@pytest.mark.parametrize(
    ("cells", "separator", "expected", "is_doubted"),
    [
        (["950", '"1,200"'], ",", [950, 1200], False),
        (["950", "1,200"], "\t", [950, 1200], False),
        (["0,5", "1,200"], "\t", [0.5, 1.2], False),
        (["1.200.000", "1.200"], "\t", [1.2e6, 1200], False),
        (["1,234.5", "1,200"], ";", [1234.5, 1200], False),
        (["1'200", "12,34,567"], "\t", [1200, 1234567], False),
        (["1.234", "1.200"], ",", [1.234, 1.2], False),
        (["850", "1.200"], ",", [850, 1.2], True),
        (['"1,234"', '"1,200"'], ",", [1234, 1200], True),
        (["1,234", "1,200"], ";", [1.234, 1.2], True),
    ],
)
def test_the_other_rows_or_the_separator_settle_the_decimal_mark(cells, separator, expected, is_doubted):
    series = read(
        "\n".join(f"{when}{separator}{cell}" for when, cell in zip(["step", 0, 1], ["f", *cells], strict=True))
    )
    assert (series.values.tolist(), bool(series.warnings)) == (expected, is_doubted)


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("f (°F)\n50\n68", "degC", [10, 20]),
        ("flow_cfs\n1000\n2000", "m3/s", [28.316847, 56.633693]),
        ("f (million m3/month)\n1\n2", "m3/month", [1e6, 2e6]),
        ("step,value,units\n0,1,mg/L\n1,5,ug/L", "mg m-3", [1000, 5]),
        ("f (%)\n10\n0.5", "1", [0.1, 0.005]),
        ("f (1/day)\n1\n2", "1/month", [30.4375, 60.875]),
    ],
)
def test_a_series_is_converted_to_the_models_unit(text, unit, expected):
    series = read(text, unit=unit)
    assert series.values == pytest.approx(expected)
    assert "converted from" in series.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (written("date,f", MONTHS, "%d/%m/%Y,V"), "--dates day-first or --dates month-first"),
        ("date,f\n13/01/2020,1\n01/14/2020,2", "has the month first, and '13/01/2020' the day"),
        (written("date,f", DAYS, "%b-%d,V"), "a day of no stated year"),
        ("date,f\n2020Q1,1\n2020Q2,2", "line 2 has '2020Q1' for date"),
        ("date,site,f\n2020-01,a,1\n2020-01,b,2", "'FILE:site=a'"),
        ("date,parameter,value\n2020-01,chl,1\n2020-02,salt,2", "'FILE:parameter=chl'"),
        ("date,a,b\n2020-01,1,2", "but a, b. Name one"),
        ("date,price (thousand USD)\n2020-01,1", "the factor in"),
    ],
)
def test_an_unclear_series_names_the_cause(text, cause):
    with pytest.raises(GridError, match=cause):
        read(text, unit="USD")


def test_the_order_of_day_and_month_can_be_given():
    assert by_month(read(written("date,f", MONTHS, "%d/%m/%Y,V"), day_order="day-first")) == [10, 20, 30, 40, 50]


def test_one_cell_with_the_other_decimal_mark_is_seen_among_many_that_look_like_it():
    cells = ["2,5" if day == 90 else "2.5" for day in range(len(DAYS))]
    with pytest.raises(GridError, match=r"has both '2,5' and '2\.5'"):
        read("\n".join(["date;f", *(f"{day:%Y-%m-%d};{cell}" for day, cell in zip(DAYS, cells, strict=True))]))
