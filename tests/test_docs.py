"""Run every page's commands and snippets, in order, on synthetic files with the names that they use."""

import ast
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from rivers import write_bay
from samples import LAT, LON, RELEASED, ROOT, currents, field, geojson, geotiff, gridded, mapped, multiples, table
from synthetic_sea import save, synthetic_sea

import planktide
from planktide.cli import build_parser

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```(sh|python|toml)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_commands_and_snippets_run(page, cli):
    Path("daily").mkdir()
    for name in ("chl", "chl_2019-05", "chl_2020-05", "daily/chl_2019-05-01", "daily/chl_2019-05-02"):
        mapped(f"{name}.nc")
    gridded("sst.nc", 14 + multiples(12) / 3, {"month": (np.arange(1, 13), {})}, name="sst", units="degC")
    table("prices.csv", "step,price", [(step, 2 + step / 10) for step in range(21)])
    Path("oman").mkdir()
    series = synthetic_sea(6, (8, 8))[0].assign_coords(lat=LAT[0] + np.arange(8) / 4, lon=LON[0] + np.arange(8) / 4)
    save(series[:-1], "oman/series.nc"), save(series[-1:], "oman/july.nc")
    start = np.datetime64("2016-01")
    save(series.assign_coords(time=(start + np.arange(len(series))).astype("datetime64[ns]")), "gulf.nc")
    currents("currents.nc")
    rivers = [("north", -13.2, 31.3, 40_000), ("south", -12.9, 30.6, 9000)]
    table("sources.csv", "name,lon,lat,TN (t/yr)", rivers)
    table("outfalls.csv", "name,lon,lat,load", [("north", -13.2, 31.8, 4000), ("south", -12.9, 30.6, 900)])
    table("plants.csv", "lon,lat,nitrogen_load,phosphorus_load", [(-13.2, 31.8, 400, 50), (-12.9, 30.6, 90, 20)])
    write_bay(5)
    Path("loads.csv").rename("bay_loads.csv")
    dated = [(name, start + month, load / 12 + 90 * (month % 7)) for name, *_, load in rivers for month in range(60)]
    table("loads.csv", "name,date,TN (t/month)", dated)
    table("sectors.csv", "name,date,TN (t/month)", dated)
    geojson("zones.geojson", {"Louisiana shelf": shapely.box(-13.6, 30.4, -12.4, 31.6)})
    table("metals.csv", "lon,lat,copper_load,zinc_load", [(-13.2, 31.8, 400, 0), (-12.9, 30.6, 90, 700)])
    for name in ("pollution", "effort"):
        geotiff(f"{name}.tif", field() / 10)
    geojson(
        "eez.json",
        {"Morocco (Central)": shapely.box(-13, 30, -10, 33), "Oman": shapely.box(-14, 30, -13, 33)},
        key="title",
    )
    shutil.copytree(ROOT / "examples", "examples")
    for language, text in blocks(page):
        if language == "toml":
            Path("study.toml").write_text(text)
        elif "dask_jobqueue" in text or "for-cdo" in text:  # one needs a job queue, and the other has its own test
            ast.parse(text)
        elif language == "python":
            exec(text, {})
        for program, *arguments in map(shlex.split, text.splitlines() if language == "sh" else ()):
            assert program == "planktide"
            if {"fetch", "--scheduler"} & set(arguments):  # their own tests start the servers that they need
                build_parser().parse_args(arguments)
            else:
                done = cli(*arguments)
                assert done.code == 0, (arguments, done.err)
                if shown := re.search(
                    re.escape(text) + r"```\n\n```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL
                ):
                    assert shown[1] in done.out


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.quick
def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            assert not anchor or anchors(target).count(anchor) == 1, (page, name, anchor)


def test_the_python_reference_has_every_public_name():
    table_of_names = (ROOT / "docs/python.md").read_text(encoding="utf-8").partition("\n## ")[0]
    assert set(planktide.__all__) <= set(re.findall(r"`(\w+)[(`]", table_of_names))


def test_the_changelog_begins_with_this_version_which_no_earlier_release_had():
    versions = re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))
    numbers = [tuple(map(int, version.split("."))) for version in versions]
    assert (versions[0], numbers) == (planktide.__version__, sorted(set(numbers), reverse=True))
    stored = {
        xr.load_dataset(file, decode_times=False).attrs.get("planktide_version") for file in RELEASED.rglob("*.nc")
    }
    assert "0.1.0" in stored
    assert planktide.__version__ not in stored
