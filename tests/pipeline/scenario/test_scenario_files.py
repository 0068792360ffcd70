"""Scenario files: their paths, their mistakes and their reruns."""

import re
from pathlib import Path

import pytest
import shapely
import xarray as xr
from samples import field, geojson, geotiff, mapped, unknown_keys

import planktide
from planktide.scenario.loading import load_scenario

pytestmark = pytest.mark.quick

CLEAN = """input = "data/chl.nc"  # côte du Maroc
bbox = [-14, 30, -12, 33]
carbon = "sathyendranath"
figures = false

[set]
delta1 = 0.25
delta2 = "data/pollution.tif"
"""


@pytest.fixture
def study():
    Path("study/data").mkdir(parents=True)
    mapped("study/data/chl.nc"), geotiff("study/data/pollution.tif", field() / 10)
    Path("study/a.toml").write_text(CLEAN, encoding="utf-8")
    return Path("study/a.toml")


def test_every_flag_is_a_key_of_a_scenario_and_a_keyword_in_python(cli):
    flags = set(re.findall(r"^  (?:-\w[^,]*, )?--([\w-]+)", cli("run", "--help").out, re.MULTILINE)) - {"help"}
    assert {"budget", "output", "only-zones", "sources"} <= flags
    assert unknown_keys([*(flag.replace("-", "_") for flag in flags), "bugdet"]) == ["bugdet"]


def test_paths_follow_the_file_and_flags_override_it(cli, study):
    assert cli("run", study, "-o", "out", "--set", "delta1=0.1", "--region", "morocco").code == 0
    result, start = xr.load_dataset("out/result.nc"), 64.6 * 0.2**0.63
    alone = planktide.solve("plankton", phytoplankton=start, delta1=0.1, delta2=0.02)
    assert result.sizes["lon"] == 8
    assert float(result["cost"][0, 0]) == pytest.approx(float(alone["cost"]))


def test_a_stored_scenario_reruns_to_the_same_numbers(study):
    zones = geojson("z.json", {"a": shapely.box(-14, 30, -12.7, 32), "b": shapely.box(0, 0, 1, 1)})
    first = planktide.run(
        study, "first", steps=5, sweep={"W1": "100:200:2"}, zones=zones, zone="a", only_zones=True, budget="40%"
    )
    xr.testing.assert_identical(planktide.run("first/scenario.toml", "second"), first)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("bbox", "BBOX").replace("[set]", "[Set]").encode(),
        CLEAN.replace('"data/chl.nc"', r"'data\chl.nc'").encode(),
    ],
)
def test_windows_ways_of_saving_change_nothing(study, content):
    clean = load_scenario(study, {})
    study.write_bytes(content)
    assert load_scenario(study, {}) == clean


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("0.25", "0,25"), "line 7.*decimals with a point"),
        ("My study\n" + CLEAN, "Start a title or a comment with #"),
        (CLEAN.replace("data/chl", r"C:\Users\chl"), "Windows path"),
        (CLEAN.replace("data/chl", r"data\new"), "backslash"),
        (CLEAN.replace("bbox", "box"), "Did you mean 'bbox'"),
        (CLEAN.replace("false", '"no"'), "true or false"),
        (CLEAN + "steps = 3", "above \\[set\\]"),
        ("version = 99\nnew_key = 1\n" + CLEAN, "newer planktide"),
    ],
)
def test_a_mistake_is_named_before_any_work(study, content, cause):
    study.write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        planktide.run(study, "out")
    assert not Path("out").exists()


@pytest.mark.parametrize("nested", ["[" * 5000 + "]" * 5000, "{a=" * 5000 + "1" + "}" * 5000, "[" * 30 + "]" * 30])
def test_a_deeply_nested_scenario_is_refused(cli, nested):
    Path("deep.toml").write_text(f"bbox = {nested}")
    done = cli("run", "deep.toml")
    assert (done.code, "more than 20 deep" in done.err) == (2, True)
