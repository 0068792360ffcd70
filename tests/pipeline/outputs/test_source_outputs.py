"""Tables, figures, the report and the command's lines, for users' models that have sources."""

import csv
import json
import re
import runpy
import shutil
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib.text import Text
from playwright.sync_api import sync_playwright
from samples import ROOT, currents, geojson, gridded, summary, table

import planktide
from planktide import Control, Model, Source, State
from planktide.cli.summaries import run_lines

EXAMPLE = ROOT / "examples/two_pollutants.py"
TWO_POLLUTANTS = runpy.run_path(str(EXAMPLE))["TWO_POLLUTANTS"]
GRID = {"lat": np.arange(30.125, 32, 0.25), "lon": np.arange(-39.875, -38, 0.25)}
HOSTILE = "=<img src=x onerror=window.hit=1>$\\bad{$"
HEADER = "name,lon,lat,copper_load,zinc_load,load"
POINTS = [("mine", -39.4, 30.6, 600, 200, 500), (HOSTILE, -39.1, 31.4, 200, 700, 300)]
PUMP = Source(
    loads={"oil": "load"},
    controls={"pumping": Control(0, 400, "m3 h-1", "water that is pumped through a separator")},
    discharge=lambda control, p: p.load * np.exp(-control.pumping / 200),
    cost=lambda control, p: 1e-3 * control.pumping**2,
)


def oil_model(source=PUMP):
    """It has no state but the one that is fed, which also flows in over the edge, and a control in the cells."""
    return Model(
        "oil",
        states={"oil": State(0, "t km-2", drifts=True, background=0.001)},
        controls={"skimming": Control(0, 0.5)},
        parameters={},
        sources=source,
        step=lambda state, control, p: 0.7 * state.oil * (1 - control.skimming),
        benefit=lambda state, control, p: -state.oil,
        cost=lambda control, p: 0.1 * control.skimming**2,
        steps=4,
        time_unit="month",
    )


def inputs():
    zones = geojson("zones.json", {"south": shapely.box(-40, 30, -38, 31), "north": shapely.box(-40, 31, -38, 32)})
    return {"currents": currents(**GRID), "sources": table("s.csv", HEADER, POINTS), "zones": zones}


def run_in(folder, model, **options):
    with chdir(folder):
        planktide.run(gridded(**GRID), "out", model=model, **inputs(), **options)
    return folder / "out"


def source_rows(folder):
    with (Path(folder) / "sources.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def texts(figure):
    return {text.get_text().replace("\n", " ") for text in figure.findobj(Text)}


def prose(folder):
    return re.sub(r"<(script|style).*?</\1>|<[^>]*>", "", (folder / "report.html").read_text("utf-8"), flags=re.S)


@pytest.fixture(scope="module")
def metals(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("metals"), TWO_POLLUTANTS, budget=300)


@pytest.fixture(scope="module")
def oil(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("oil"), oil_model(), save="final", format="zarr", set={"oil_floor": 1e-30})


def test_the_table_has_each_control_and_each_load(metals):
    rows, result = source_rows(metals), planktide.open_result(metals)
    assert [row["name"] for row in rows] == ["mine", f"'{HOSTILE}"]
    for control in ("filtering", "settling"):
        schedules = np.array([[float(row[f"{control}_{step}"]) for row in rows] for step in range(12)])
        assert schedules == pytest.approx(result[control].values)
        assert [float(row[f"{control}_mean"]) for row in rows] == pytest.approx(schedules.mean(axis=0))
    for row, (*_, copper, zinc, _) in zip(rows, POINTS, strict=True):
        assert float(row["tonnes_removed_copper"]) == pytest.approx(copper * float(row["filtering_mean"]))
        assert float(row["tonnes_removed_zinc"]) == pytest.approx(zinc * float(row["settling_mean"]))


def test_the_example_treats_in_part_from_the_command_and_keeps_to_a_budget(cli):
    options = ["run", gridded(**GRID), "--model", EXAMPLE, "--no-figures"]
    options += [part for key, file in inputs().items() for part in (f"--{key}", file)]
    assert cli(*options, "-o", "free").code == 0
    assert all(0.05 < float(row[key]) < 0.95 for row in source_rows("free") for key in ("filtering_0", "settling_0"))

    half = summary("free")["results"][0]["cost"] / 2
    ran = cli(*options, "--budget", half, "--format", "geotiff", "-o", "capped")
    assert sum(zone["cost"] for zone in summary("capped")["zones"]) == pytest.approx(half, rel=0.01)
    assert re.search(r"Mean filtering +Mean settling", ran.out)
    assert Path("capped/geotiff/value_per_tonne_zinc.tif").exists()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("plume", {"Copper without control", "Zinc with control", "Zinc (mg m⁻³)"}),
        ("harm", {"Copper", "Zinc"}),
        ("mass_balance", {"Copper", "Zinc"}),
        ("sources", {"Copper", "Zinc", "filtering", "settling"}),
        ("settling", {"filtering", "settling"}),
        ("zinc", {"Zinc after 12 months", "Zinc (mg m⁻³)"}),
        ("time_series", {"Algae", "Copper", "Zinc", "Filtering", "Settling"}),
    ],
)
def test_figures_show_every_load_and_every_control(metals, name, expected):
    assert expected <= texts(planktide.plot(planktide.open_result(metals), name))


def test_states_are_joined_by_lines_only_if_every_step_is_saved(metals, oil):
    styles = [planktide.plot(folder, "time_series").axes[0].lines[1].get_linestyle() for folder in (metals, oil)]
    assert styles == ["-", "None"]


def test_what_solve_gives_has_its_plumes():
    chlorophyll = xr.DataArray(np.ones((8, 8)), GRID)
    result = planktide.solve(TWO_POLLUTANTS, chlorophyll=chlorophyll, sources=pd.read_csv(inputs()["sources"]))
    assert {"Copper with control", "Zinc with control"} <= texts(planktide.plot(result))


def test_a_control_that_is_no_share_has_its_own_scale_and_unit(oil):
    figure, pumped = planktide.plot(oil, "sources"), planktide.open_result(oil)["pumping"]
    assert figure.axes[2].collections[0].get_clim() == pytest.approx((0, float(pumped.max())))
    assert "Mean pumping (m³ h⁻¹)" in prose(oil)
    assert not re.search("treat", prose(oil), re.I)


def test_a_pollutant_is_never_called_biomass(oil):
    figures = {path.stem for path in (oil / "figures").iterdir()}
    assert {"plume", "harm", "control", "floor_price"} <= figures
    lines = run_lines(summary(oil), oil)
    said = [*figures, *lines, prose(oil), *(text for name in figures for text in texts(planktide.plot(oil, name)))]
    assert not re.findall("biomass|population|species", " ".join(said), re.I)
    assert any(line.startswith("Oil after 4 months") for line in lines)


def test_the_balance_counts_what_flows_in_only_if_some_does(metals, oil):
    assert ["Entered the box" in prose(folder) for folder in (metals, oil)] == [False, True]


@pytest.mark.parametrize(("efficiency", "column"), [(1, "Treated"), (0.5, "Mean cleaning")])
def test_a_control_is_called_the_share_treated_only_if_it_is(tmp_path, efficiency, column):
    source = replace(
        PUMP,
        controls={"cleaning": Control(0, 1)},
        discharge=lambda control, p: p.load * (1 - efficiency * control.cleaning),
        cost=lambda control, p: 50 * control.cleaning**2,
    )
    folder = run_in(tmp_path, oil_model(source), figures=False)
    assert re.search(f"Load in t a year +{column} +Gain", "\n".join(run_lines(summary(folder), folder)))


def test_a_source_that_discharges_only_under_control_is_shown(tmp_path):
    source = replace(
        PUMP,
        discharge=lambda control, p: p.load * control.pumping / 400,
        cost=lambda control, p: 1e-2 * control.pumping**2 - 2 * control.pumping,
    )
    folder = run_in(tmp_path, oil_model(source), figures=False)
    assert [row["rank"] for row in source_rows(folder)] == ["", ""]
    assert "mine" in prose(folder)
    assert "mine" in texts(planktide.plot(folder, "sources"))


def test_outfalls_that_are_stored_as_in_format_1_keep_their_words(cli, tmp_path):
    folder = run_in(tmp_path, "plankton-outfalls", figures=False)
    data = planktide.open_result(folder).drop_dims("source")
    model, run = (json.loads(data.attrs[key]) for key in ("model_description", "run_description"))
    model["pollutant"], run["transport"] = model.pop("source")["fed"][0], summary(folder)["transport"]
    data.attrs |= {"model_description": json.dumps(model), "run_description": json.dumps(run), "format_version": 1}
    data.to_netcdf("old.nc")
    Path("old.nc").replace(folder / "result.nc")

    assert cli("plot", folder, "-o", "again").code == 0
    for words in ("Which source to treat first", "Treated", "settled, from the sources"):
        assert words in prose(Path("again"))
    assert Path("again/figures/sources.png").exists()


def test_the_listing_says_what_the_sources_need(cli):
    listing = cli("list", EXAMPLE).out
    assert "filtering, settling (one value for all steps)" in listing
    assert "copper_load (of copper), zinc_load (of zinc)" in listing


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_map_shows_each_control_of_a_source_and_the_harm_of_each_load(metals):
    row = source_rows(metals)[1]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(offline=True)
        page.goto((metals / "report.html").as_uri())
        page.wait_for_selector("#explorer[data-ready]")
        page.get_by_role("button", name="onerror").click()
        assert page.inner_text("#picked").startswith(HOSTILE)
        assert page.evaluate("window.hit") is None
        header, first = page.evaluate(
            "[...byId('picked-values').rows].slice(0, 2).map(row => [...row.cells].map(cell => cell.textContent))"
        )
        for control in ("filtering", "settling"):
            assert float(first[header.index(control)]) == pytest.approx(float(row[f"{control}_0"]), rel=1e-3)
        for state in ("copper", "zinc"):
            page.select_option("#layer", f"Harm of a discharge of {state}")
            harm = page.evaluate("explorer.read(explorer.map.placeOf[pixelAt(explorer.grid, ...explorer.pickedPoint)])")
            assert harm == pytest.approx(float(row[f"value_per_tonne_{state}"]), rel=1e-3)
