"""`allocate` and `calibrate` take objects, write nothing, and give the command's numbers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rivers import LAT, LON, RIVERS, months, write_bay, write_sea, write_series
from samples import summary

import planktide
from planktide.result import calibration


def files():
    return sorted(Path().rglob("*"))


def assert_is_the_commands(plan, folder):
    for dim, name, key in (("zone", "zones.csv", "zone"), ("source", "sources.csv", "name")):
        written = pd.read_csv(Path(folder, name), index_col=key).select_dtypes("number").dropna(axis=1, how="all")
        assert len(written.columns) > 5
        for column in written.columns.intersection([*plan.variables]):
            # The command stores a calibration in single precision.
            np.testing.assert_allclose(plan[column].sel({dim: written.index.tolist()}), written[column], 2e-4, 1e-7)
        assert {"chlorophyll_controlled", "tonnes_removed"} & set(written) & set(plan)


def test_a_bay_is_calibrated_and_planned_from_pandas(cli):
    write_bay(12)
    chlorophyll = pd.read_csv("bay.csv", index_col="date", parse_dates=True).squeeze()
    loads, before = pd.read_csv("loads.csv"), files()
    fitted = planktide.calibrate(chlorophyll, loads=loads)
    plan = planktide.allocate(calibration=fitted, target="85%")
    assert files() == before

    assert cli("calibrate", "bay.csv", "--loads", "loads.csv", "-o", "fit").code == 0
    assert cli("run", "--calibration", "fit", "--target", "85%", "--no-figures", "-o", "out").code == 0
    stored = xr.load_dataset("fit/calibration.nc")
    assert set(stored) == set(fitted)
    assert float(fitted["river_share"]) == pytest.approx(float(stored["river_share"]), rel=1e-6)
    assert_is_the_commands(plan, "out")


def test_a_sea_is_calibrated_and_planned_from_objects(cli):
    write_sea()
    random, dates = np.random.default_rng(0), months(6)
    write_series("series.nc", random.lognormal(0, 0.2, (len(dates), len(LAT), len(LON))), dates)
    rows = [(name, date, load * random.lognormal(0, 0.3)) for name, *_, load in RIVERS for date in dates]
    loads = pd.DataFrame(rows, columns=["name", "date", "TN (t/yr)"])
    loads.to_csv("loads.csv", index=False)
    given = {"sources": pd.read_csv("rivers.csv"), "currents": xr.load_dataset("uv.nc"), "loads": loads}
    given["zones"], before = json.loads(Path("bays.geojson").read_text()), files()
    fitted = planktide.calibrate(xr.load_dataset("series.nc"), **given)
    plan = planktide.allocate(calibration=fitted, target={"Inner": "95%"})
    assert files() == before
    with pytest.raises(ValueError, match="has been cut down"):
        planktide.allocate(calibration=fitted.isel(lon=slice(3, None)), target="95%")

    named = "--sources rivers.csv --currents uv.nc --loads loads.csv --zones bays.geojson"
    assert cli("calibrate", "series.nc", *named.split(), "-o", "fit").code == 0
    assert cli("run", "--calibration", "fit", "--target", "Inner=95%", "--no-figures", "-o", "out").code == 0
    assert_is_the_commands(plan, "out")


def test_objects_meet_the_checks_of_files():
    chlorophyll = pd.Series(10.0, pd.date_range("2015-01-01", periods=60, freq="MS"))
    sources = pd.DataFrame({"name": ["plant"], "load": [100], "treatment_max": [1.5]})
    with pytest.raises(ValueError, match="treatment_max"):
        planktide.allocate(chlorophyll, sources=sources, target="90%")
    with pytest.raises(ValueError, match="writes no file"):
        planktide.allocate(chlorophyll, sources=sources, target="90%", output="out")


def test_a_run_of_objects_reruns_from_its_copies():
    write_bay(8)
    given = {"loads": pd.read_csv("loads.csv"), "target": "85%", "figures": False}
    first = planktide.run(pd.read_csv("bay.csv"), "out", **given)
    Path("bay.csv").unlink(), Path("loads.csv").unlink()
    xr.testing.assert_equal(planktide.run("out/scenario.toml", "again"), first)


def test_a_calibration_is_opened_once(cli, monkeypatch):
    write_bay(8)
    assert cli("calibrate", "bay.csv", "--loads", "loads.csv", "-o", "fit").code == 0
    opened, read = [], calibration._calibration_of
    monkeypatch.setattr(calibration, "_calibration_of", lambda *given: opened.append(given) or read(*given))
    assert cli("run", "--calibration", "fit", "--target", "85%", "--no-figures", "-o", "out").code == 0
    assert len(opened) == 1


@pytest.mark.parametrize("water", ["Hillsborough Bay", "Gulf of Mexico"])
def test_real_waters_from_objects(real, cli, water):
    rivers, sea = real.folder.parent / "rivers", real.folder.parent / "sea"
    if not (rivers.exists() and sea.exists()):
        pytest.skip("there are no folders `rivers` and `sea` beside PLANKTIDE_TEST_DATA")
    if water == "Hillsborough Bay":
        series, named = rivers / "hillsborough_chlorophyll.csv", {"loads": rivers / "hillsborough_loads.csv"}
        given, flags = {"chlorophyll": pd.read_csv(series), "loads": pd.read_csv(named["loads"])}, []
    else:
        series, box = sea / "gulf_of_mexico_chl_2003_2022.nc", (-93, 28, -88.5, 30)
        named = {"loads": f"{rivers / 'gulf_loads.csv'}:TN", "sources": rivers / "gulf_sources.csv"}
        loads = pd.read_csv(rivers / "gulf_loads.csv").filter(regex="^(name|date|TN|flow)")
        given = {"chlorophyll": xr.load_dataset(series), "loads": loads, "sources": pd.read_csv(named["sources"])}
        given, flags = given | {"bbox": box, "diffusivity": 500}, ["--bbox", *box, "--diffusivity", 500]
    plan = planktide.allocate(calibration=planktide.calibrate(**given), target="90%")
    flags += [word for key, path in named.items() for word in (f"--{key}", path)]
    assert cli("calibrate", series, *flags, "-o", "fit").code == 0
    assert cli("run", "--calibration", "fit", "--target", "90%", "--no-figures", "-o", "out").code == 0
    assert_is_the_commands(plan, "out")


def test_a_calibration_is_read_by_its_own_dates_and_is_refused_if_cut_in_any_other_way():
    write_bay(12)
    fitted = planktide.calibrate("bay.csv", loads="loads.csv", holdout=0)
    years = fitted["time"].dt.year.values[[30, -1]]
    asked = {"target": "90%", "season": "6:9", "time": f"{years[0] + 1}/{years[1]}"}
    whole = planktide.allocate(calibration=fitted, **asked)
    for part in (fitted.isel(time=slice(30, None)), fitted.isel(time=slice(None, None, -1)), fitted.transpose()):
        xr.testing.assert_allclose(planktide.allocate(calibration=part, **asked), whole)
    for cut in ({"load_month": slice(24)}, {"load_month": slice(None, None, -1)}, {"month": [5, 6]}, {"time": []}):
        with pytest.raises(ValueError, match="has been cut down"):
            planktide.allocate(calibration=fitted.isel(cut), **asked)


def test_a_calibration_is_not_changed_with_what_it_was_fitted_to():
    write_bay(12)
    loads = pd.read_csv("loads.csv")
    of_a_frame, of_a_file = (planktide.calibrate("bay.csv", loads=own, holdout=0) for own in (loads, "loads.csv"))
    before = planktide.allocate(calibration=of_a_frame, target="90%")
    loads[loads.select_dtypes("float").columns] *= 2
    xr.testing.assert_identical(planktide.allocate(calibration=of_a_frame, target="90%"), before)
    loads.to_csv("loads.csv", index=False)
    with pytest.raises(ValueError, match="has been edited since"):
        planktide.allocate(calibration=of_a_file, target="90%")


def test_a_frames_attribute_gives_its_unit():
    samples = pd.DataFrame({"chlorophyll": 0.012}, pd.date_range("2015-01-15", periods=120, freq="ME"))
    sources = pd.DataFrame({"name": ["river"], "nitrogen": [9000], "price": [50_000]})
    samples.attrs["units"], sources.attrs["units"] = "mg/L", "kg/yr"
    with pytest.raises(ValueError, match="Say which has that unit"):
        planktide.allocate(samples, sources=sources)
    sources.attrs["units"] = {"nitrogen": "kg/yr"}
    plan = planktide.allocate(samples, sources=sources)
    assert [plan["chlorophyll_uncontrolled"].item(), plan["load"].item()] == pytest.approx([12, 9])


def test_a_run_of_some_of_a_calibrations_sources_can_be_run_again():
    write_bay(12)
    loads = pd.read_csv("loads.csv")
    fitted = planktide.calibrate("bay.csv", loads=pd.concat([loads.assign(name=name) for name in "ab"]), holdout=0)
    listed = pd.DataFrame({"name": ["a"], "treatment_max": [0.8]})
    first = planktide.run({"calibration": fitted}, "out", sources=listed, target="95%", figures=False)
    again = planktide.run("out/scenario.toml", "again")
    assert again["source_tonnes_removed"].values == pytest.approx(first["source_tonnes_removed"].values)


def test_a_river_share_that_was_edited_counts_as_assumed():
    write_bay(12)
    fitted = planktide.calibrate("bay.csv", loads="loads.csv", holdout=0)
    for factor, name in ((1, "same"), (1.5, "edited")):
        own = fitted.assign(river_share=fitted["river_share"].copy(data=fitted["river_share"].values * factor))
        planktide.run({"calibration": own}, name, target="95%", figures=False)
        assert ("untested" in summary(name)["calibration"]) == (name == "edited")


@pytest.mark.parametrize("target", ["80%", "93%", "100%"])
def test_equal_sources_are_ranked_in_their_tables_order(target):
    samples = pd.Series(12.0, pd.date_range("2015-01-15", periods=120, freq="ME"), name="chlorophyll")
    plan = planktide.allocate(samples, sources=pd.DataFrame({"name": list("ABCDE"), "TN (t/yr)": 600}), target=target)
    assert plan["rank"].values.tolist() == [1, 2, 3, 4, 5]
