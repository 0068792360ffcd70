"""What a run says first, beside the same numbers worked out from its stored cells."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from samples import ROOT, csv_rows, field, geojson, geotiff, mapped, stored, summary, table

import planktide
from planktide.inputs import blocks
from planktide.result import statistics

SITES = ROOT / "examples/sites.csv"


def mean(values, area):
    return float((values * area).sum() / area.where(values.notnull()).sum())


@pytest.mark.parametrize(
    ("case", "first", "second"),
    [
        ("predator-prey-a-baseline", r"Prey after 6 steps: .*\(\+757\.0%\)", r"Predator: .*\+16\.3%"),
        ("stocking-exclusion", r"Endangered after 10 time units: .* 1\.579 with", r"Competitor: .*-99\.8%"),
        ("competition-baseline", r"Target x after 8 steps: .* 0\.8203 with", r"Target y: .* 0\.6055 with"),
        ("plankton-reference", r"Total biomass after 12 months: ", r"Phytoplankton: 49\.29 mg C m-3"),
    ],
)
def test_a_headline_leads_with_what_is_at_stake(cli, case, first, second):
    done = cli("run", case, "--no-figures", "-o", "out")
    assert re.match(f"{first}.*\n{second}", done.out)
    page = Path("out/report.html").read_text(encoding="utf-8").partition('id="answer"')[2].partition("</section>")[0]
    assert ["biomass" in text for text in (done.out, page)] == ["plankton" in case] * 2
    assert "parameters are illustrative" in done.out


def test_an_own_models_animals_are_no_biomass(cli):
    done = cli("run", "--model", ROOT / "examples/releases.py", "--no-figures")
    assert done.out.startswith("Birds after 8 years: ")
    assert not re.search("biomass|illustrative", done.out)


@pytest.mark.quick
def test_a_map_stores_what_is_drawn_and_gives_its_median_cell(cli):
    values = np.where(field() == 0.23, np.nan, field() ** 3)
    layer, zones = geotiff("d.tif", field() / 10), geojson("z.json", {"west": shapely.box(-14, 30, -12, 33)})
    options = ("--set", f"delta1={layer}", "--zones", zones, "--format", "geotiff", "--steps", 3, "--no-figures")
    done = cli("run", mapped(values=values), *options, "-o", "out")
    result = stored("out").sortby("lat")
    for run in ("controlled", "uncontrolled"):
        np.testing.assert_array_equal(
            result[f"biomass_{run}"], result[f"phytoplankton_{run}"] + result[f"zooplankton_{run}"]
        )
    np.testing.assert_allclose(result["delta1"], field() / 10 + 0 * values, rtol=1e-6)
    with rasterio.open("out/geotiff/biomass_controlled.tif") as file:
        np.testing.assert_array_equal(file.read(4)[::-1], result["biomass_controlled"][3])

    last = result.isel(step=-1)
    median = float((last["biomass_controlled"] / last["biomass_uncontrolled"]).median()) - 1
    assert summary("out")["results"][0]["biomass_median_change"] == pytest.approx(median, rel=1e-5)
    assert f"{median:+.1%} in the median cell" in done.out.splitlines()[0]
    west, (row,) = last.sel(lon=slice(-14, -12)), csv_rows("out/zones.csv")
    for name in ("phytoplankton_controlled", "zooplankton_uncontrolled"):
        assert float(row[name]) == pytest.approx(mean(west[name], west["cell_area"]), rel=1e-5)


@pytest.mark.parametrize("side", [512, 4])
def test_dates_are_compared_over_the_cells_that_both_observe(cli, monkeypatch, side):
    """The later date is a tenth lower everywhere. But cloud hides its poor water, so its own mean is the higher."""
    monkeypatch.setattr(blocks, "SIDE", side)
    first, later = np.where(field() > 2.3, np.nan, field()), np.where(field() < 1.2, np.nan, 0.9 * field())
    files = [
        mapped(f"chl_{year}-05-01.nc", own) for year, own in ((2018, first * np.nan), (2019, first), (2020, later))
    ]
    zones = geojson("z.json", {"west": shapely.box(-14, 30, -12, 33), "south": shapely.box(-14, 30, -10, 31)})
    done = cli("run", *files, "--zones", zones, "--sweep", "delta1=0.1,0.2", "--steps", 2, "--no-figures", "-o", "out")
    own = summary("out")["results"]
    assert own[2]["biomass_uncontrolled"] > own[1]["biomass_uncontrolled"]
    count = np.count_nonzero(~np.isnan(first + later))
    assert f"0.2, 2020-05-01 against delta1 = 0.2, 2019-05-01, over the {count} cells that both observe" in done.out
    assert len(re.findall(r"Input chlorophyll-a .* -10\.0% +-10\.0%", done.out)) == 2

    last = stored("out").isel(step=-1, delta1=1, time=[1, 2])
    both = last["biomass_controlled"].where(last["chlorophyll"].notnull().all("time"))
    rows = [row for row in csv_rows("out/dates.csv") if row["quantity"] == "biomass_controlled"][-2:]
    assert [row["zone"] for row in rows] == ["", "west"]
    for row, part in zip(rows, (both, both.sel(lon=slice(-14, -12))), strict=True):
        expected = [mean(part[time], last["cell_area"][0]) for time in (0, 1)]
        assert [float(row["first"]), float(row["second"])] == pytest.approx(expected, rel=1e-5)


def test_dates_with_no_cell_in_common_are_not_compared(cli):
    halves = np.where(field() > 1, np.nan, field()), np.where(field() > 1, field(), np.nan)
    done = cli("run", *(mapped(f"c_201{n}-05-01.nc", own) for n, own in enumerate(halves)), "--no-figures")
    assert "no cell is observed and solved in both" in done.out


def test_the_median_of_very_many_cells_is_that_of_an_even_sample(monkeypatch):
    monkeypatch.setattr(statistics, "MOST_CELLS", 1000)
    values = np.random.default_rng(0).lognormal(0, 0.3, (70, 70))
    last = planktide.run(geotiff("a.tif", values, size=0.01), "out", figures=False, save="final").isel(step=-1)
    median = float((last["biomass_controlled"] / last["biomass_uncontrolled"]).median()) - 1
    assert summary("out")["results"][0]["biomass_median_change"] == pytest.approx(median, rel=0.05)


def test_the_area_above_a_threshold_follows_each_cells_own(cli):
    layers = ("--set", f"ku={SITES}:capacity", "--set", f"delta1={SITES}:predation", "--set", "h_max=0.1")
    done = cli("run", "predator-prey-a", *layers, "--zones", SITES.with_suffix(".geojson"), "--no-figures", "-o", "out")
    last = stored("out").isel(step=-1)
    np.testing.assert_allclose(last["prey_threshold"], 0.25 * last["ku"], rtol=1e-6)
    is_above = {run: last[f"prey_{run}"] > 0.25 * last["ku"] for run in ("controlled", "uncontrolled")}
    controlled, without = (mean(own * 1.0, last["cell_area"]) for own in is_above.values())
    assert 0 < without < controlled < 0.99
    assert f"threshold in {controlled:.0%} of the solved area with control, and {without:.0%} without" in done.out
    row, inside = csv_rows("out/zones.csv")[1], {"lon": slice(-121.15, -120.9), "lat": slice(33.55, 33.675)}
    north = last.sortby("lat").sel(inside)
    share = mean(1.0 * is_above["controlled"].sortby("lat").sel(inside), north["cell_area"])
    assert 0 < float(row["prey_above_threshold"]) == pytest.approx(share, rel=1e-4)
    net_gain = mean(north["objective_controlled"] - north["objective_uncontrolled"], north["cell_area"])
    assert float(row["net_gain_per_km2"]) == pytest.approx(net_gain, rel=1e-4)
    pixels = planktide.plot("out", "threshold").axes[0].images[0].get_array()
    rescued = (is_above["controlled"] & ~is_above["uncontrolled"]).sortby("lat")
    np.testing.assert_array_equal((pixels == (0, 114, 178, 255)).all(axis=-1), rescued)


def test_each_cell_has_the_regime_of_its_own_equilibria(cli):
    layers = ("--set", f"c1={SITES}:competition", "--set", f"c2={SITES}:suppression")
    done = cli("run", "stocking", *layers, "--steps", 2, "--no-figures", "-o", "out")
    result = stored("out")
    names = result["regime"].attrs["flag_meanings"].split()
    for code in range(5):
        cell = result.isel(dict(zip(("lat", "lon"), np.argwhere(result["regime"].values == code)[0], strict=True)))
        assert planktide.analyze("stocking", c1=float(cell["c1"]), c2=float(cell["c2"])).regime == names[code]
        assert f"{names[code]} {mean(1.0 * (result['regime'] == code), result['cell_area']):.0%}" in done.out
    assert len(np.unique(planktide.plot("out", "regimes").axes[0].images[0].get_array().reshape(-1, 4), axis=0)) == 5


def test_the_terminal_has_the_answer_then_the_warnings_and_guesses_and_then_the_files(cli):
    sources = table("s.csv", "lon,lat,load", [(-13, 31, 4000)])
    run = (
        "run",
        mapped(values=np.where(field() == 0.23, 0, field())),
        "--sources",
        sources,
        "--steps",
        1,
        "--no-figures",
    )
    verbose = cli(*run, "--verbose", "-o", "told").err
    command = [sys.executable, "-m", "planktide", *map(str, run), "-o", "out"]
    lines = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout.splitlines()
    lines = [line for line in lines if line.strip() and not line.startswith("Solving")]  # a bar, on a slow machine
    assert (lines[0].startswith("Total biomass after 1 month"), lines[-1].startswith("Files in out")) == (True, True)
    aside = [line for line in lines if line.startswith("Warning") or line.endswith("That is a guess.")]
    assert lines[-1 - len(aside) : -1] == aside
    assert "s.csv: load states no unit of mass, so it is taken to be in tonnes a year. That is a guess." in aside
    assert "Warning: 1 cell has chlorophyll at or below zero, and counts as unobserved." in aside
    texts = "\n".join(lines), verbose, Path("out/report.html").read_text(encoding="utf-8")
    assert ["its header is line 1" in text for text in texts] == [False, True, True]


def test_zones_on_other_continents_get_no_warning(cli):
    def bow_tie(west):
        return shapely.Polygon([(west, 31), (west + 1, 32), (west + 1, 31), (west, 32)])

    zones = geojson("z.json", {"Here": bow_tie(-13)} | {f"Far {n}": bow_tie(100 + 2 * n) for n in range(20)})
    done = cli("run", mapped(), "--zones", zones, "--no-figures", "-o", "out")
    assert summary("out")["warnings"] == ["Zones with invalid polygons, repaired: Here."]
    assert "Far" not in done.out + done.err
    assert any("outside the data (20 of 21)" in note for note in summary("out")["notes"])
