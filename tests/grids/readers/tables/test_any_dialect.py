"""One synthetic table of monthly loads, written in seeded random dialects, units and layouts."""

import csv
import io
import random
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from planktide.grids.errors import GridError
from planktide.grids.readers.sources.files import read_points
from planktide.grids.readers.sources.rows import SourceColumns

pytestmark = pytest.mark.quick

PLACES = {"Río Seco": (-82.6, 27.7), "Mill, East": (-88.25, 30.4), "#3 outfall": (-89.5, 29.15)}
MONTHS = pd.date_range("2019-01-01", periods=12, freq="MS")
UNITS = {  # in tonnes a year
    "t/yr": 1,
    "kg/yr": 1e-3,
    "kg N d-1": 0.36525,
    "lb/day": 0.45359237 * 0.36525,
    "short tons/month": 12 * 0.90718474,
    "1000 kg/month": 12,
    "t x 1000/yr": 1000,
    "kmol N/yr": 0.014007,
    "kg": 0.012,
}
DATES = [
    {"date": "%Y-%m"},
    {"Sampled": "%Y-%m-%d"},
    {"Period": "%b-%y"},
    {"Date": "15/%m/%Y"},
    {"Date": "%m/%d/%Y"},
    {"Date": "%d.%m.%Y"},
    {"Year": "%Y", "Month": "%m"},
    {"YR": "%Y", "MON": "%B"},
]
CAUSES = "could have the day or the month first|could have decimals or thousands"


def angle(degrees, letters, style, number):
    whole, minutes = divmod(round(abs(degrees) * 60), 60)
    letter = letters[degrees < 0]
    return [number(degrees, 2), f"{number(abs(degrees), 2)} {letter}", f"{whole}°{minutes:02}'00\"{letter}"][style]


def write(seed):
    """The file, and its loads in tonnes a year by month and source."""
    draw = random.Random(seed)
    is_workbook, separator = draw.random() < 0.15, draw.choice(",;\t|")
    mark = "," if separator == ";" and draw.random() < 0.7 else draw.choice("...,")
    thousands, decimals = draw.choice(["", "", {".": ",", ",": "."}[mark], " ", "'"]), draw.choice([0, 1, 2, 3])
    unit, dates, style = draw.choice(list(UNITS)), draw.choice(DATES), draw.randrange(3)
    values = np.random.default_rng(seed).uniform(1, 9, (12, 3)) * 10 ** draw.randrange(6)
    values = values.round(decimals)

    def number(value, places=decimals):
        return f"{value:,.{places}f}".translate({ord(","): thousands, ord("."): mark})

    amount = float if is_workbook else number
    where_unit = draw.choice(["brackets", "row", "column", "option"])
    load = draw.choice(["load", "TN", "Nitrogen load"]) + (f" ({unit})" if where_unit == "brackets" else "")
    lon, lat = draw.choice([("lon", "lat"), ("LONGITUDE", "LATITUDE"), ("siteLongitude", "siteLatitude")])
    rows = [
        {"Name": name, lon: angle(x, "EW", style, number), lat: angle(y, "NS", style, number)}
        | {heading: month.strftime(form) for heading, form in dates.items()}
        | {load: amount(values[row, source])}
        | ({"Units": unit} if where_unit == "column" else {})
        for row, month in enumerate(MONTHS)
        for source, (name, (x, y)) in enumerate(PLACES.items())
    ]
    draw.shuffle(rows)
    header = draw.sample(list(rows[0]), len(rows[0]))
    lines = draw.choice(
        [[], [["Nitrogen by outfall"], []], [["# exported", 2020], ["# name, lon, lat"]], [["Issue", 7]]]
    )
    lines = [*lines, header, *([[unit * (name == load) for name in header]] if where_unit == "row" else [])]
    lines += [[row[name] for name in header] for row in rows]
    lines += draw.choice([[], [[], ["Source: a survey", 2020]], [["Note: values are provisional"]]])

    path = Path("s.xlsx" if is_workbook else "s.csv")
    if is_workbook:
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line)
        book.save(path)
    else:
        text, quoting = io.StringIO(), draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\r\n").writerows(lines)
        encoding, ending = draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), draw.choice(["\n", "\r\n", "\r"])
        path.write_bytes(text.getvalue().replace("\r\n", ending).encode(encoding))
    picks = [f"unit={unit}"] * (where_unit == "option")
    # With no other decimals anywhere, such a file is byte for byte the usual way to write other numbers.
    if style == 2 and mark == "," and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}|\d+", number(v)) for v in values.flat):
        picks.append("decimal=comma")
    return path, ":".join(picks), values * UNITS[unit]


def is_read(seed):
    path, picks, expected = write(seed)
    try:
        points = read_points(path, picks, SourceColumns(["load"], {}, 12))
    except GridError as error:
        assert re.search(CAUSES, str(error)), seed
        return False
    order = [points.names.index(name) for name in PLACES]
    assert len(points.names) == 3, seed
    assert [(time.year, time.month) for time in points.times] == [(2019, month) for month in range(1, 13)], seed
    assert points.loads["load"][:, order] == pytest.approx(expected), seed
    assert np.c_[points.lon, points.lat][order] == pytest.approx(np.array(list(PLACES.values()))), seed
    return True


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_the_numbers_are_the_same_or_the_refusal_names_the_doubt(first):
    # A quarter have dates such as 01.02.2019 throughout, which nothing can settle.
    assert sum(map(is_read, range(first, first + 100))) >= 60
