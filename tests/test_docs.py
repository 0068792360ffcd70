"""Run every page's commands and snippets in order: the guides' on their own files, and the rest on synthetic ones."""

import re
import shlex
import shutil
from pathlib import Path

import generate
import numpy as np
import pytest
import shapely
import xarray as xr
from rivers import write_bay
from samples import LAT, LON, RELEASED, ROOT, currents, field, geojson, geotiff, gridded, mapped, multiples, table
from synthetic_sea import save, synthetic_sea

import planktide
from planktide.cli import build_parser
from planktide.models.risk import USUAL_RELIABILITY

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = {"papers": None, "releases": None, "maps": "data", "load-reductions": "estuary"}  # with their real files
NUMBER = r"(?<![\w.])\d+(?:[,.]\d+)*%?"


def blocks(page):
    return re.findall(r"```(sh|python|toml)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(("name", "folder"), GUIDES.items())
def test_a_guide_shows_its_real_output_and_quotes_no_other_number(name, folder, cli, request):
    shutil.copytree(ROOT / "examples", "examples")
    for file in (request.getfixturevalue("real").folder.parent / folder).iterdir() if folder else ():
        Path(file.name).symlink_to(file)
    text, said = (ROOT / f"docs/guides/{name}.md").read_text(encoding="utf-8"), ""
    for commands, shown in re.findall(r"```sh\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL):
        for _, *arguments in map(shlex.split, commands.splitlines()):
            done = cli(*arguments)
            assert done.code == 0, (arguments, done.err)
        assert [part for part in re.split("\n|…", shown) if part not in done.out] == []
        said += commands + done.out
    prose = re.sub(r"```.*?```|`.*?`", "", text, flags=re.DOTALL)
    assert set(re.findall(NUMBER, prose)) - set(re.findall(NUMBER, said)) <= {USUAL_RELIABILITY}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page.parent.name != "guides"], ids=lambda page: page.name
)
def test_commands_and_snippets_run(page, cli):
    Path("daily").mkdir()
    for name in ("chl", "chl_2019-05", "chl_2020-05", "daily/chl_2019-05-01", "daily/chl_2019-05-02"):
        mapped(f"{name}.nc")
    gridded("sst.nc", 14 + multiples(12) / 3, {"month": (np.arange(1, 13), {})}, name="sst", units="degC")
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
    dated = [(name, start + month, load / 12 + 90 * (month % 7)) for name, *_, load in rivers for month in range(60)]
    table("loads.csv", "name,date,TN (t/month)", dated)
    table("sectors.csv", "name,date,TN (t/month)", dated)
    geojson("zones.geojson", {"Louisiana shelf": shapely.box(-13.6, 30.4, -12.4, 31.6)})
    for name in ("pollution", "effort"):
        geotiff(f"{name}.tif", field() / 10)
    shutil.copytree(ROOT / "examples", "examples")
    for language, text in blocks(page):
        if language == "toml":
            Path("study.toml").write_text(text)
        elif language == "python" and "for-cdo" not in text:  # which has its own test
            exec(text, {})
        for program, *arguments in map(shlex.split, text.splitlines() if language == "sh" else ()):
            assert program == "planktide"
            if {"fetch", "--scheduler"} & set(arguments):  # their own tests start the servers that they need
                build_parser().parse_args(arguments)
            else:
                done = cli(*arguments)
                assert done.code == 0, (arguments, done.err)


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


def test_the_generated_pages_are_current():
    stale = [path.name for path, text in generate.pages().items() if path.read_text(encoding="utf-8") != text]
    assert stale == [], "run `make docs`"


def test_the_changelog_begins_with_this_version_which_no_earlier_release_had():
    versions = re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))
    numbers = [tuple(map(int, version.split("."))) for version in versions]
    assert (versions[0], numbers) == (planktide.__version__, sorted(set(numbers), reverse=True))
    stored = {
        xr.load_dataset(file, decode_times=False).attrs.get("planktide_version") for file in RELEASED.rglob("*.nc")
    }
    assert f"\nversion: {planktide.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert "0.1.0" in stored
    assert planktide.__version__ not in stored
