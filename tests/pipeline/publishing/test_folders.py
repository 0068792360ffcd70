"""A run never costs a user their own files."""

import json
from pathlib import Path

import pytest
import shapely
from samples import cloudy, geojson, mapped, summary

from planktide import open_result

CASE = ("run", "plankton-reference", "--no-figures", "--overwrite", "-o")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_project_folder_is_not_taken_for_an_earlier_run(cli):
    Path("proj/figures").mkdir(parents=True)
    for name in ("figures/mine.png", "zones.csv"):
        Path("proj", name).write_text("mine")
    Path("proj/scenario.toml").write_text('case = "plankton-reference"\nfigures = false')
    before = contents("proj")
    done = cli("run", "proj/scenario.toml", "-o", "proj", "--overwrite")
    assert (done.code, "would be lost" in done.err, contents("proj")) == (2, True, before)

    Path("proj/scenario.toml").rename("proj/study.toml")
    for _ in range(2):
        assert cli("run", "proj/study.toml", "-o", "proj", "--overwrite").code == 0
    assert Path("proj/zones.csv").read_text() == Path("proj/figures/mine.png").read_text() == "mine"
    zones = geojson("z.json", {"a": shapely.box(-14, 30, -12, 33)})
    assert "zones.csv is not from an earlier run" in cli("run", mapped(), "--zones", zones, *CASE[2:], "proj").err


@pytest.mark.parametrize("name", ["summary.json", "result.nc", "report.html", "figures/time_series.png"])
def test_a_file_that_only_has_an_outputs_name_is_kept(cli, name):
    Path("out/figures").mkdir(parents=True)
    Path("out", name).write_text('{"files": ["keep.txt"]}')
    assert cli("run", "plankton-reference", "--overwrite", "-o", "out").code == 2
    assert Path("out", name).read_text() == '{"files": ["keep.txt"]}'


def test_an_edited_scenario_is_run_in_place_and_kept(cli):
    cli(*CASE, "out")
    assert cli("run", "out/scenario.toml", "-o", "out", "--overwrite").code == 0
    edited = "# my note\n" + Path("out/scenario.toml").read_text().replace("W1 = 215.0", "W1 = 100")
    Path("out/scenario.toml").write_text(edited)
    for _ in range(2):
        assert cli("run", "out/scenario.toml", "-o", "out", "--overwrite").code == 0
        assert Path("out/scenario.toml").read_text() == edited
    assert "W1 = 100.0" in Path("out/scenario-as-run.toml").read_text()


def test_an_earlier_output_that_is_now_an_input_is_kept(cli):
    cli("run", mapped(), *CASE[2:], "out", "--format", "geotiff", "--save", "final")
    layer = ("--set", "W1=out/geotiff/cost.tif")
    assert "is an input" in cli("run", "chl.nc", *CASE[2:], "out", *layer, "--format", "geotiff").err
    assert cli("run", "chl.nc", *CASE[2:], "out", *layer).code == 0
    assert [path.name for path in Path("out/geotiff").iterdir()] == ["cost.tif"]


def test_figures_that_plot_added_go_with_their_result(cli):
    cli(*CASE, "out")
    assert cli("plot", "out", "--format", "svg").code == 0
    Path("out/figures/mine.svg").touch()
    cli(*CASE, "out", "--set", "W1=100")
    assert [path.name for path in Path("out/figures").iterdir()] == ["mine.svg"]


def test_plot_spares_a_users_report(cli):
    cli(*CASE, "out")
    Path("paper").mkdir()
    Path("paper/report.html").write_text("mine")
    assert (cli("plot", "out", "-o", "paper").code, Path("paper/report.html").read_text()) == (2, "mine")


def test_a_record_cannot_name_files_outside_its_folder(cli):
    cli(*CASE, "out")
    Path("precious").touch()
    listed = [*summary("out")["files"], "../precious", "figures/../../precious", str(Path("precious").absolute())]
    Path("out/summary.json").write_text(json.dumps(summary("out") | {"files": listed}))
    Path("out/.written.json").write_text(json.dumps(listed))  # as earlier releases wrote it
    assert (cli(*CASE, "out").code, Path("precious").exists()) == (0, True)


BARE = ("-o", "out", "--no-figures")


@pytest.mark.quick
def test_only_overwrite_replaces_a_result_and_it_spares_other_files(cli):
    cli("run", cloudy(), *BARE, "--format", "geotiff")
    before = Path("out/result.nc").read_bytes()
    Path("out/geotiff/mine.tif").touch()
    assert cli("run", "plankton-reference", *BARE).code == 2
    assert cli("run", "missing.nc", *BARE, "--overwrite").code == 2
    assert Path("out/result.nc").read_bytes() == before
    assert cli("run", "plankton-reference", *BARE, "--overwrite", "--format", "zarr").code == 0
    assert [path.name for path in Path("out/geotiff").iterdir()] == ["mine.tif"]
    assert not Path("out/result.nc").exists()
    assert open_result("out")["objective_controlled"] == pytest.approx(6158.615398)


def test_a_run_never_replaces_a_users_own_file(cli):
    Path("scenario.toml").write_text('case = "plankton-reference"')
    assert "would be lost" in cli("run", "scenario.toml", "-o", ".", "--overwrite").err
    cli("run", cloudy(), *BARE)
    zones = geojson("out/zones.geojson", {"a": shapely.box(-14, 30, -12, 33)})
    assert "is an input" in cli("run", "chl.nc", *BARE, "--overwrite", "--zones", zones).err
