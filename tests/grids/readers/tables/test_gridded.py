from pathlib import Path

import numpy as np
import pytest

from planktide import open_raster

pytestmark = pytest.mark.quick

CLEAN = """time,latitude,longitude,chlorophyll
UTC,degrees_north,degrees_east,mg m-3
2019-05-16T00:00:00Z,30.75,-13.75,1.5
2019-05-16T00:00:00Z,30.75,-13.25,NaN
2019-05-16T00:00:00Z,30.25,-13.75,0.25
2019-05-16T00:00:00Z,30.25,-13.25,2.125
"""
LINES = CLEAN.splitlines()


def read(content):
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_raster("a.csv")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("mg m-3", "µg/L").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        "Chlorophyll off Morocco, 2019,,,\n\n" + CLEAN + ",,,\n\n",
        "\n".join(",".join(line.split(",")[::-1]) for line in LINES),
        CLEAN.upper(),
        CLEAN.replace("NaN", ""),
        CLEAN.replace("2019-05-16T00:00:00Z", "16/05/2019"),
        CLEAN.replace("2019-05-16T00:00:00Z", "5/16/2019 0:00"),
        "\n".join(["time (UTC),lat (degrees_north),lon (degrees_east),chl (ug/L)", *LINES[2:]]),
        "\n".join(LINES[:3] + LINES[4:]),
        "\n".join([f"{LINES[0]},unit", *(f"{line},mg/L" for line in LINES[2:])])
        .replace(",1.5", ",0.0015")
        .replace(",0.25", ",0.00025")
        .replace(",2.125", ",0.002125"),
    ],
)
def test_every_way_of_saving_gives_the_clean_files_result(content):
    found = read(content)
    np.testing.assert_array_equal(found, [[0.25, 2.125], [1.5, np.nan]])
    assert (found["lat"].values.tolist(), found["time"].values) == ([30.25, 30.75], np.datetime64("2019-05-16"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("2019-05-16T00:00:00Z", "01/02/2019"), "line 3.*day or the month first"),
        (CLEAN.replace(",", ";").replace("1.5", "1,5"), "decimal mark is unclear"),
        (CLEAN.replace("1.5", "high"), "line 3 has 'high' for chlorophyll"),
        (CLEAN[:-10], "line 6 has 3 fields"),
        (CLEAN.replace(".", ","), "decimal commas"),
        (CLEAN + LINES[2].replace("1.5", "9"), "different values for one cell"),
        ("\n".join(LINES[2:]), "no line names latitude and longitude"),
        ("lat,lon,chl\n1,1,1\n1.4,2,1\n2,3,1\n2.7,4,1\n3.7,5,1\n5,6,1", "points, not a grid"),
    ],
)
def test_an_unclear_table_names_the_cause(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)
