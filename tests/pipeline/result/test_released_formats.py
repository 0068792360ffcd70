"""What a release stored still opens, is drawn and reruns. The samples in `released` are synthetic."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from samples import RELEASED, csv_rows, stored, summary

import planktide
from planktide.models.transport import resolution
from planktide.result import in_memory
from planktide.result.reader import open_result
from planktide.result.summary import summarise

# Two dates with currents, sources, zones, a budget, a plan and ranges. Format 1 held its sources' rows as JSON. The
# second release wrote it from its scenario.toml, and wrote sources-without-budget.csv from that without its budget.
# Only the folder in the stored paths has been changed since.
WITH_SOURCES = RELEASED / "format-1-sources"


def test_a_stored_calibration_of_version_1_still_runs(cli):
    shutil.copytree(RELEASED / "calibration-1", "cal")
    run = ("run", "cal/image.nc", "--calibration", "cal", "--no-figures", "--overwrite", "-o", "out")
    assert cli(*run).code == 0
    expected = json.loads(Path("cal/expected.json").read_text())
    assert {key: summary("out")["results"][0][key] for key in expected} == pytest.approx(expected, rel=1e-6)

    with netCDF4.Dataset("cal/calibration.nc", "a") as file:
        file.calibration_version = 3
    assert "written by a newer planktide" in cli(*run).err


def test_the_untested_claim_of_an_old_calibration_is_not_repeated_by_a_run_or_its_redrawing(cli):
    shutil.copytree(RELEASED / "calibration-1", "cal")
    old = json.loads(xr.load_dataset("cal/calibration.nc").attrs["calibration_description"])["hindcast"]["verdict"]
    assert "It beats climatology at every lead." in old
    done = cli("run", "cal/image.nc", "--calibration", "cal", "--no-figures", "-o", "out")
    assert "did not mark months that were never observed" in done.err
    assert "did not tell skill from smoothing" in summary("out")["calibration"]["verdict"][0]

    with netCDF4.Dataset("out/result.nc", "a") as file:  # as the first releases stored a calibrated run
        run = json.loads(file.run_description)
        run["calibration"]["verdict"] = old
        del run["calibration"]["skilful_leads"]
        file.run_description, file.format_version = json.dumps(run), 1
    assert cli("plot", "out", "-o", "redrawn").code == 0
    for report in (Path(folder, "report.html").read_text() for folder in ("out", "redrawn")):
        assert ("beats climatology" in report, "did not tell skill from smoothing" in report) == (False, True)


def test_a_result_of_the_first_format_is_drawn_with_its_own_numbers():
    result = planktide.open_result(RELEASED / "format-1")
    curves = [line.get_ydata() for axes in planktide.plot(result, "time_series").axes for line in axes.lines]
    mean = result["zooplankton_controlled"].weighted(result["cell_area"].fillna(0)).mean(["lat", "lon"])
    assert any(list(curve) == pytest.approx(mean.values.tolist(), rel=1e-6) for curve in curves)


def test_format_1_results_and_scenarios_still_open(cli):
    old = shutil.copytree(RELEASED / "format-1", "old")
    assert cli("plot", old).code == 0
    assert "Synthetic bay" in Path("old/report.html").read_text(encoding="utf-8")
    again = planktide.run("old/scenario.toml", "new")
    xr.testing.assert_allclose(
        again[["cost", "u_mean"]], xr.load_dataset("old/result.nc")[["cost", "u_mean"]], rtol=2e-3
    )
    assert summary("new")["cells"]["solved"] == 12


def assert_holds(found, released, place="summary", **tolerance):
    """All that was released is there, with the same values. Keys may have been added."""
    if isinstance(released, dict):
        assert set(released) <= set(found), place
        for key, value in released.items():
            assert_holds(found[key], value, f"{place}.{key}", **tolerance)
    elif isinstance(released, list):
        assert len(found) == len(released), place
        for position, value in enumerate(released):
            assert_holds(found[position], value, f"{place}[{position}]", **tolerance)
    else:
        assert found == (pytest.approx(released, **tolerance) if isinstance(released, float) else released), place


def assert_same_columns(path, released, names, **tolerance):
    ours, theirs = csv_rows(path), csv_rows(WITH_SOURCES / released)
    for name in names:
        found, expected = ([float(row[name]) for row in rows] for rows in (ours, theirs))
        assert found == pytest.approx(expected, **tolerance), name
    for name in {"name", "date", "zone", "rank", "rank_p10", "rank_p90"} & set(theirs[0]):
        assert [row[name] for row in ours] == [row[name] for row in theirs], name


def test_a_result_with_sources_of_format_1_opens_whole():
    opened, in_the_file = planktide.open_result(WITH_SOURCES), stored(WITH_SOURCES)
    assert (in_the_file.attrs["format_version"], opened["pollutant_controlled"].shape) == (1, (5, 2, 6, 9))
    for name in set(in_the_file.variables) - {"time"}:
        np.testing.assert_array_equal(opened[name], in_the_file[name], err_msg=name)
    assert np.datetime_as_string(opened["time"], "D").tolist() == ["2019-05-01", "2020-05-01"]


@pytest.mark.quick
def test_a_result_with_sources_of_format_1_is_summarised_as_it_was():
    with open_result(WITH_SOURCES) as result:
        found = summarise(result, result.totals())
    released = summary(WITH_SOURCES)
    assert [len(sea["sources"]) for sea in released["transport"]] == [4, 4]
    assert_holds(found["transport"], released["transport"], rel=0, abs=0)
    # These are summed again from arrays that are stored in single precision.
    for key in ("cells", "budget", "uncertainty", "results", "zones"):
        assert_holds(found[key], released[key], key, rel=2e-3)


def test_a_result_with_sources_of_format_1_is_drawn_again(cli):
    done = cli("plot", shutil.copytree(WITH_SOURCES, "old"))
    assert done.code == 0, done.err
    as_released = (
        "biomass_gained budget_curve chlorophyll currents filled gain_ranges harm mass_balance phytoplankton plume "
        "sensitivity share_paying sources time_series total_biomass zooplankton"
    )
    assert set(as_released.split()) <= {path.stem for path in Path("old/figures").glob("*.png")}
    page = Path("old/report.html").read_text(encoding="utf-8")
    for text in ("worth most at Synthetic outfall: 196", "1 outside the box", "Synthetic spring", "Synthetic north"):
        assert text in page


@pytest.fixture
def on_the_released_steps(monkeypatch):
    """That release never made its steps finer. Nor was a source's gain what is lost without it, so it is left aside."""
    monkeypatch.setattr(resolution, "RESOLVED", np.inf)


def test_a_scenario_with_sources_of_format_1_reruns_to_within_the_error_of_its_steps():
    planktide.run(WITH_SOURCES / "scenario.toml", "new")
    assert_same_columns("new/sources.csv", "sources.csv", ["value_per_tonne"], rel=0.05)


def test_a_scenario_with_sources_of_format_1_reruns_to_the_same_gains_and_costs(on_the_released_steps):
    planktide.run(WITH_SOURCES / "scenario.toml", "new")
    found, released = summary("new"), summary(WITH_SOURCES)
    for key in ("results", "budget"):
        for ours, theirs in zip(found[key], released[key], strict=True):
            same = ("gain", "cost", "plan", "ranges") if key == "results" else ("cap", "spent", "gain", "uniform_gain")
            assert_holds(ours, {name: theirs[name] for name in same}, key, rel=2e-3)
    assert_same_columns("new/sources.csv", "sources.csv", ["cost", "plan_cost"], rel=2e-3)
    assert_same_columns("new/zones.csv", "zones.csv", ["gain", "cost", "plan_gain", "plan_cost", "gain_p50"], rel=2e-3)


@pytest.mark.quick
def test_a_scenario_with_sources_of_format_1_reruns_to_the_same_treatments(on_the_released_steps):
    # A budget is met only to within 0.1%, which would hide a smaller change in the optimum.
    scenario = shutil.copytree(WITH_SOURCES, Path("old")) / "scenario.toml"
    scenario.write_text(scenario.read_text().replace('budget = "50.0%"\n', ""))
    planktide.run(scenario, "new")
    files = ("new/sources.csv", "sources-without-budget.csv")
    assert_same_columns(*files, [f"treatment_{step}" for step in ("mean", 0, 1, 2, 3)], abs=1e-5)
    assert_same_columns(*files, ["load", "moved_km", "value_per_tonne", "value_p10", "value_p90"], rel=1e-5)
    assert_same_columns(*files, ["cost", "tonnes_removed"], rel=2e-3)


# Version 0.3.0 wrote each of these folders from the files beside them. Each scenario's paths were made relative.
FORMAT_2 = pytest.mark.parametrize("name", ["outfalls", "sea-plan", "bay-plan"])


@FORMAT_2
def test_a_result_of_format_2_opens_whole_and_is_drawn_again(cli, name):
    folder = RELEASED / "format-2" / name
    opened, in_the_file, released = planktide.open_result(folder), stored(folder), summary(folder)
    assert (in_the_file.attrs["format_version"], opened.attrs["format_version"]) == (2, 3)
    for variable in in_the_file.variables:
        np.testing.assert_array_equal(opened[variable], in_the_file[variable], err_msg=variable)
    with open_result(folder) as result:
        found = summarise(result, result.totals())
    for key in set(released) - {"seconds", "files"}:
        assert_holds(found[key], released[key], key, rel=1e-9)
    done = cli("plot", folder, "-o", "again")
    assert done.code == 0, done.err
    assert csv_rows(folder / "sources.csv")[0]["name"] in Path("again/report.html").read_text(encoding="utf-8")


@FORMAT_2
def test_a_scenario_of_format_2_reruns_to_the_same_plan_from_any_stored_calibration_with_loads(name):
    folder = RELEASED / "format-2" / name
    again, released = planktide.run(folder / "scenario.toml", "new"), stored(folder)
    for variable in ("treatment_mean", "source_cost"):
        np.testing.assert_allclose(again[variable], released[variable], rtol=2e-3, atol=1e-6)


def as_json(value):
    return json.loads(json.dumps(value))


def test_the_sources_and_the_ensemble_of_format_1_become_variables_with_the_stored_values():
    run = json.loads(stored(WITH_SOURCES).attrs["run_description"])
    opened, ensemble = planktide.open_result(WITH_SOURCES), run["uncertainty"]
    for time, (sea, ranges) in enumerate(zip(run["transport"], ensemble["maps"], strict=True)):
        own = opened.isel(time=time)
        assert own["source_name"].values.tolist() == [row["name"] for row in sea["sources"]]
        assert own["source_cost"].values.tolist() == [row["cost"] for row in sea["sources"]]
        assert own["treatment"].values.T.tolist() == [row["treatment"] for row in sea["sources"]]
        assert own["member_net_gain"].values.tolist() == ranges["net_gains"]
        assert own["zone_gain_p90"].values.tolist() == [zone["gain_p90"] for zone in ranges["zones"]]
    assert opened["member_input"].values[:, 0].tolist() == ensemble["values"]["half_harm"]
    assert "uncertainty" not in json.loads(opened.attrs["run_description"])
    with open_result(WITH_SOURCES) as result:
        summary = summarise(result, result.totals())
    assert as_json(summary["uncertainty"]) == {key: ensemble[key] for key in ("members", "ranges", "left_out")}
    for outcome, ranges in zip(summary["results"], ensemble["maps"], strict=True):
        assert outcome["ranges"] == {key: own for key, own in ranges.items() if key not in ("net_gains", "zones")}


@pytest.mark.parametrize("name", ["sea-plan", "bay-plan"])
@pytest.mark.parametrize("loaded_bytes", [0, in_memory.LOADED_BYTES])
def test_an_allocation_of_format_2_becomes_variables_with_the_stored_values(name, loaded_bytes, monkeypatch):
    monkeypatch.setattr(in_memory, "LOADED_BYTES", loaded_bytes)
    folder = RELEASED / "format-2" / name
    decision = json.loads(stored(folder).attrs["run_description"])["transport"][0]["decision"]
    with planktide.open_result(folder) as opened:
        assert opened["level_controlled"].variable._in_memory == bool(loaded_bytes)
        assert opened["zone_name"].values.tolist() == [zone["zone"] for zone in decision["zones"]]
        by_year = [[year["level"] for year in zone["years"]] for zone in decision["zones"]]
        assert opened["year_level_controlled"].values.tolist() == by_year
        opened.to_netcdf("saved.nc")  # which is of today's format, and is not migrated a second time
    for path in (folder, Path("saved.nc")):
        with open_result(path) as result:
            assert_holds(as_json(result.decision), decision, "decision", rel=0)


def test_an_old_result_that_xarray_opened_is_drawn_and_left_as_it_was():
    data = xr.load_dataset(RELEASED / "format-2" / "bay-plan" / "result.nc")
    before = data.copy(deep=True)
    assert in_memory.result_of(data).decision["zones"][0]["zone"] == "bay"
    assert planktide.plot(data).axes
    xr.testing.assert_identical(data, before)
