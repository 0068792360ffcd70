"""Calibration, its hindcast, and runs that start from it."""

import re
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from samples import geojson, is_cf_clean, stored, summary
from synthetic_sea import save, synthetic_sea

import planktide
from planktide.cli import main
from planktide.execution.workspace.checkpoints import Workspace
from planktide.inputs import blocks
from planktide.result.calibration import describe_unobserved


@pytest.mark.parametrize("spacing", ["D", "8D"])
def test_finer_series_are_averaged_by_month_in_python_and_from_files(cli, spacing):
    monthly = synthetic_sea(3, (2, 3), cloud=0)[0]
    times = xr.date_range("2001-03-01", "2004-02-28", freq=spacing)
    noise = np.random.default_rng(0).choice([0.5, 1.5, np.nan], (len(times), 2, 3))
    fine = (monthly.reindex(time=times, method="ffill") * noise).rename("chlor_a")
    middles = times + np.timedelta64(4 if spacing == "8D" else 0, "D")
    expected = planktide.calibrate(fine.assign_coords(time=middles).resample(time="MS").mean())
    with pytest.warns(UserWarning, match="month of its middle") if spacing == "8D" else nullcontext():
        lazy = planktide.calibrate(fine.chunk(time=50, lon=2))
    assert lazy["baseline"].chunks
    xr.testing.assert_allclose(lazy, expected.drop_dims("time"))  # a lazy one holds no record

    save(fine, "fine.nc")
    assert cli("calibrate", "fine.nc").code == 0
    with xr.open_dataset("calibration/calibration.nc") as found:
        for name in expected:
            assert found[name].values == pytest.approx(expected[name].values, rel=1e-6, nan_ok=True)


@pytest.fixture(scope="module")
def sea(tmp_path_factory):
    """A calibrated synthetic sea with an island, a cell that is seldom seen, and a month that is missing."""

    folder = tmp_path_factory.mktemp("sea")
    series = synthetic_sea(10, (12, 20))[0]
    series[:, :2, :2] = series[20:, 5, 5] = np.nan
    series[-1, 5, 5] = 1
    series = series.drop_isel(time=30)
    save(series, folder / "series.nc")
    save(series.isel(time=[-1]), folder / "image.nc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("planktide.workflows.calibration._MOST_VALUES", 120 * 64)  # several blocks
        assert main(["calibrate", str(folder / "series.nc"), "-o", str(folder / "cal")]) == 0
    return folder, series


@pytest.mark.quick
def test_the_stored_calibration_is_the_fit_to_all_months(sea):
    folder, series = sea
    with xr.open_dataset(folder / "cal/calibration.nc") as found:
        for name, expected in planktide.calibrate(series).items():
            assert found[name].values == pytest.approx(expected.values, rel=1e-5, nan_ok=True)
    assert is_cf_clean(folder / "cal/calibration.nc")
    about = summary(folder / "cal")
    assert about["cells"] == {"total": 240, "fitted": 235, "too_few_months": 1, "never_observed": 4}
    assert "1 of the series' 120 months has no data, and counts as cloud." in about["warnings"]
    report = (folder / "cal/report.html").read_text()
    assert all(f'id="figure-{name}"' in report for name in ("scores", "skill", "series", "fit"))
    assert ("The input is synthetic" in report, "Not fitted:" in report) == (True, True)


def test_the_hindcast_is_what_the_public_functions_give(sea):
    folder, series = sea
    series = series.resample(time="MS").mean().astype(float)
    fitted, early = planktide.calibrate(series[:84]), np.log(series[:84]).groupby("time.month").mean()
    tested = summary(folder / "cal")["hindcast"]
    assert (tested["fitted_to"]["last"], tested["held_out"]["first"]) == ("2008-02", "2008-03")
    for lead in (1, 5):
        errors = []
        for start in range(84 - lead, 120 - lead):
            months = xr.DataArray((start + 2 + np.arange(13)) % 12 + 1, dims="step")
            inputs = {"baseline": fitted["baseline"].sel(month=months), "recovery": fitted["recovery"]}
            run = planktide.simulate("plankton-anchored", chlorophyll=series[start], **inputs)
            model = np.log(run["phytoplankton_uncontrolled"][lead].values / 50)
            forecasts = [model, early.sel(month=months[lead]).values, np.log(series[start].values)]
            usual = np.log(fitted["baseline"].sel(month=months[lead]).values)
            anomalies = np.log(series[start - 11 : start + 1]).groupby("time.month") - np.log(fitted["baseline"])
            forecasts += [usual, usual + anomalies.mean("time").values]
            errors.append(np.reshape(forecasts - np.log(series[start + lead].values), (5, -1)))
        errors = np.hstack(errors)
        errors = errors[:, ~np.isnan(errors).any(axis=0)]
        score = tested["leads"][lead - 1]
        assert score["cases"] == errors.shape[1]
        errors = np.sqrt((errors**2).mean(axis=1))
        assert list(score["error"].values()) == pytest.approx(errors[:3], rel=1e-6)
        ratios = [score[name] for name in ("over_baseline", "over_recent_level", "smoothing")]
        assert ratios == pytest.approx(errors[[0, 0, 3]] / errors[[3, 4, 1]], rel=1e-6)
        assert all(low < score[name] < high for name, (low, high) in score["intervals"].items())
    assert tested["leads"][0]["over_climatology"] < 0.9
    assert tested["share_inside_band"] == pytest.approx(0.8, abs=0.03)


def test_a_model_that_does_not_beat_climatology_says_so(cli):
    series = synthetic_sea(8, (4, 4), spread=0.01, cloud=0)[0]
    save(series * xr.where(series["time.month"] == 6, 20, 1).values[:, None, None], "spiky.nc")
    assert "does not beat climatology at any lead" in cli("calibrate", "spiky.nc").out
    assert "does not beat climatology at any lead" in Path("calibration/report.html").read_text()


def test_white_noise_gains_from_smoothing_and_has_no_skill(cli):
    save(synthetic_sea(6, (20, 20), recovery=50, cloud=0)[0], "noise.nc")
    done = cli("calibrate", "noise.nc")
    tested = summary("calibration")["hindcast"]
    first = tested["leads"][0]
    assert (first["smoothing"], first["over_baseline"]) == pytest.approx((0.92, 1), abs=0.01)
    assert (tested["skilful_leads"], tested["share_of_cells_beating_climatology"]) == (0, 0)
    assert not any(score["has_skill"] for score in tested["leads"])
    report = Path("calibration/report.html").read_text()
    assert ("No skill is shown" in done.out, "No skill is shown" in report, "of cells show" in report) == (
        True,
        True,
        False,
    )


def test_memory_is_found_and_neither_blocks_nor_workers_change_the_hindcast(cli, sea):
    folder, _ = sea
    assert "The model has skill up to" in cli("calibrate", folder / "series.nc", "--workers", "1").out
    whole, parts = summary("calibration")["hindcast"], summary(folder / "cal")["hindcast"]
    assert 2 <= whole["skilful_leads"] <= 6  # beyond that, under 1% of an anomaly is left
    assert whole["verdict"] == parts["verdict"]
    for key in ("skilful_leads", "share_of_cells_beating_climatology", "memory_p_value"):
        assert whole[key] == pytest.approx(parts[key], rel=1e-9)
    for own, other in zip(whole["leads"], parts["leads"], strict=True):
        assert np.array([*own["intervals"].values()]) == pytest.approx(np.array([*other["intervals"].values()]))
    xr.testing.assert_allclose(
        *(xr.load_dataset(path / "calibration.nc") for path in (Path("calibration"), folder / "cal"))
    )
    assert Path("calibration/figures/series.png").read_bytes() == (folder / "cal/figures/series.png").read_bytes()


def test_a_shift_of_level_is_called_that_and_not_skill(cli):
    series = synthetic_sea(10, (5, 5), recovery=50)[0]
    series[70:] *= 2
    save(series, "shifted.nc")
    done = cli("calibrate", "shifted.nc")
    assert summary("calibration")["hindcast"]["leads"][0]["intervals"]["over_baseline"][1] < 1
    assert ("No skill is shown" in done.out, "The sea's level has moved" in done.out) == (True, True)


def test_months_that_are_never_observed_are_told_to_the_runs_that_use_them(cli):
    series = synthetic_sea(8, (2, 4), cloud=0)[0]
    series[{"lon": [0], "time": ~series["time.month"].isin(range(4, 10)).values}] = np.nan
    save(series, "polar.nc")
    done = cli("calibrate", "polar.nc")
    assert re.search("In 2 of the 8 fitted cells, .* never observed, .*: October to March", done.err)
    with xr.open_dataset("calibration/calibration.nc") as found:
        assert found["unobserved"].sum("month").values.tolist() == [[6, 0, 0, 0]] * 2

    def warnings(*options):
        run = ("run", "polar.nc", "--calibration", "calibration", "--no-figures", "--overwrite", "-o", "out")
        assert cli(*run, *options).code == 0
        return " ".join(summary("out")["warnings"])

    assert re.search("starts in November and .* in 2 of .*: October to March", warnings("--time", "2008-11"))
    assert re.search("run passes through .*: October to November", warnings("--time", "2008-05", "--steps", "6"))
    assert "never observed" not in warnings("--time", "2008-05", "--steps", "4")
    assert "never observed" not in warnings("--time", "2008-11", "--bbox", "-39.93", "19", "-39", "21")


def test_a_month_that_few_cells_lack_is_not_named_beside_one_that_most_do():
    assert describe_unobserved(np.array([0, 1, 0, 0, 0, 0, 900, 600, 0, 0, 0, 0])) == "mostly July to August"


def test_the_advice_on_duplicate_dates_works(cli):
    series = synthetic_sea(4, (2, 2), cloud=0)[0]
    repeated = xr.concat([series, 3 * series[-3:]], "time")
    save(repeated, "twice.nc")
    refused = cli("calibrate", "twice.nc", "--holdout", "0")
    assert (refused.code, "2004-12-01, and 2 more" in refused.err) == (2, True)
    advice = re.search(r"--composite \w+", refused.err)[0].split()
    assert cli("calibrate", "twice.nc", "--holdout", "0", *advice).code == 0

    series[-3:] *= 2
    expected = planktide.calibrate(series)["baseline"].values
    assert xr.load_dataset("calibration/calibration.nc")["baseline"].values == pytest.approx(expected, rel=1e-6)
    assert planktide.calibrate(planktide.open_raster("twice.nc", composite="day"))["baseline"].values == pytest.approx(
        expected, rel=1e-6
    )
    with pytest.warns(UserWarning, match="3 of the series' dates are repeats") as caught:
        assert planktide.calibrate(repeated)["baseline"].values == pytest.approx(expected, rel=1e-6)
    assert caught.pop(UserWarning).filename == __file__
    assert "Use --composite day or month" in cli("calibrate", "twice.nc", "--composite", "year", "-o", "other").err


@pytest.mark.parametrize(
    ("months", "options", "message"),
    [
        (slice(20), (), "has 20 months with data, from 2001-03 to 2002-10. It needs at least 36"),
        (slice(50), ("--holdout", "3"), "at least 60: 24 to fit, and then 36 to hold out.*--holdout 2"),
        (slice(23), ("--holdout", "0"), "A fit needs at least 24"),
        (slice(None, None, 12), (), "12 months apart"),
    ],
)
def test_too_short_a_series_says_how_much_is_needed(cli, months, options, message):

    save(synthetic_sea(6, (2, 2))[0][months], "short.nc")
    done = cli("calibrate", "short.nc", *options)
    assert (done.code, bool(re.search(message, done.err)), Path("calibration").exists()) == (2, True, False)


def test_a_run_starts_from_the_image_and_its_month_and_fills_cloud(cli, sea):
    folder, series = sea
    geojson("zones.geojson", {"East": shapely.box(-39.6, 20.1, -39.3, 20.4)})
    done = cli("run", folder / "image.nc", "--calibration", folder / "cal", "--zones", "zones.geojson", "-o", "out")
    assert (done.code, "after 12 months (Feb 2012)" in done.out) == (0, True)
    assert "1 cell has an observation but no calibration" in done.err

    fitted, image = xr.load_dataset(folder / "cal/calibration.nc").astype(float), series[-1].astype(float)
    baseline = fitted["baseline"].isel(month=xr.DataArray((1 + np.arange(13)) % 12, dims="step")).values
    start = np.where(image.isnull(), baseline[0], image)
    inputs = {"chlorophyll": start, "baseline": baseline, "recovery": fitted["recovery"].values}
    arrays = {
        name: xr.DataArray(values, dims=("step", "lat", "lon")[-values.ndim :]) for name, values in inputs.items()
    }
    expected, found = planktide.solve("plankton-anchored", **arrays), stored("out")
    assert found["zooplankton_controlled"].values == pytest.approx(
        expected["zooplankton_controlled"].values, nan_ok=True
    )
    assert found["filled"].values == pytest.approx(
        np.where(fitted["recovery"].isnull(), np.nan, image.isnull()), nan_ok=True
    )

    about = summary("out")
    assert (about["cells"]["solved"], about["calibration"]["cells_from_baseline"]) == (235, found["filled"].sum())
    (zone,) = about["zones"]
    assert (zone["share_filled"] > 0, zone["share_observed"] + zone["share_filled"]) == (
        True,
        pytest.approx(1, abs=1e-4),
    )
    assert is_cf_clean("out/result.nc")
    fitted_part, assumed_part = Path("out/report.html").read_text().split("<b>Assumed</b>")
    assert ("<code>recovery</code>" in fitted_part, "<td>delta1</td>" in assumed_part.split("</section>")[0]) == (
        True,
        True,
    )

    assert cli("run", "out/scenario.toml", "--no-figures", "-o", "again").code == 0
    assert summary("again")["results"] == about["results"]


def test_a_budget_and_a_floor_work_with_a_calibration(sea):
    folder, _ = sea
    options = {"calibration": folder / "cal", "figures": False}
    free = planktide.run(folder / "image.nc", "free", budget="25%", **options)
    (budget,) = summary("free")["budget"]
    assert 0.999 <= (free["cost"] * free["cell_area"]).sum() / budget["cap"] <= 1
    assert 0 < budget["uniform_gain"] < budget["gain"]

    lowest = free["zooplankton_uncontrolled"][1:].min("step")
    kept = planktide.run(folder / "image.nc", "kept", set={"zooplankton_floor": 1.3 * lowest}, **options)
    assert (summary("kept")["cells"]["solved"], (kept["zooplankton_floor_price"] > 0).any()) == (235, True)
    assert (kept["zooplankton_controlled"][1:] / lowest).min() > 1.3 - 1e-6


def test_a_calibrated_run_with_ranges_resumes(cli, sea, monkeypatch):
    folder, _ = sea
    run = ("run", folder / "image.nc", "--calibration", folder / "cal", "--vary", "delta2=0.1:0.4", "--members", "8")
    run += ("--no-figures", "--workers", "1")
    monkeypatch.setattr(blocks, "SIDE", 8)
    finish, done = Workspace.finish, []

    def finish_only_three(*arguments):
        if len(done) == 3:
            raise OSError("the disk is full")
        done.append(finish(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "finish", finish_only_three)
        assert cli(*run, "-o", "out").code == 2
    assert "Resuming: 3 of 6" in cli(*run, "-o", "out").err
    assert cli(*run, "-o", "plain").code == 0
    assert summary("out")["results"] == summary("plain")["results"]


def test_a_calibration_made_in_python_runs_too(sea):
    folder, series = sea
    options = {"figures": False, "save": "final"}
    from_python = planktide.run(folder / "image.nc", "a", calibration=planktide.calibrate(series), **options)
    from_files = planktide.run(folder / "image.nc", "b", calibration=folder / "cal", **options)
    assert from_python["cost"].values == pytest.approx(from_files["cost"].values, rel=1e-5, nan_ok=True)
    assert from_python["cost"].count() == 235
    assert summary("a")["calibration"]["verdict"] == summary("b")["calibration"]["verdict"] != []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("undated.nc", "--calibration", "cal"), "undated.nc has no date"),
        (("far.nc", "--calibration", "cal"), "does not cover far.nc"),
        (("image.nc", "--calibration", "image.nc"), "is not a calibration"),
        (("image.nc", "--calibration", "cal", "--model", "plankton"), "no use for either"),
        (("image.nc", "--calibration", "cal", "--vary", "recovery=1:2"), "also swept, calibrated"),
        (("image.nc", "--calibration", "cal", "-o", "cal", "--overwrite"), "holds calibration.nc"),
        (("--model", "plankton-anchored", "--calibration", "cal"), "needs a chlorophyll file"),
    ],
)
def test_a_run_that_cannot_use_its_calibration_is_refused(cli, sea, arguments, message):
    folder, series = sea
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    save(series[-1].drop_vars("time"), "undated.nc")
    save(series[-1:].assign_coords(lon=series["lon"] + 90), "far.nc")
    done = cli("run", *arguments)
    assert (done.code, message in done.err) == (2, True), done.err


REAL_SERIES = [
    "../sea/oman",
    "../sea/gulf_of_mexico_chl_2003_2022.nc",
    "2c1e3d2b4bc26bc8a3eaa28c30e6ce7e.nc",
    "chl.nc",
    "erdMH1chlamday_0ced_fc2c_6f3b.csv",
]


def test_real_seas_have_the_skill_that_the_manual_states(cli, real):
    if not (real.folder / "../sea").exists():
        pytest.skip("the folder of real series is not beside that of the real files")
    inside = []
    for name, (dynamics, skilful) in zip(
        REAL_SERIES, [(0.95, 0), (0.92, 1), (0.89, 1), (1.005, 0), (0.946, 0)], strict=True
    ):
        assert cli("calibrate", real.folder / name, "--overwrite").code == 0
        tested = summary("calibration")["hindcast"]
        first = tested["leads"][0]
        assert (tested["held_out"]["months"], len(tested["leads"])) == (36, 12)
        assert (first["over_climatology"] <= 0.97, first["over_persistence"] <= 0.85) == (True, True), name
        assert max(score["over_climatology"] for score in tested["leads"]) <= 1.02, name
        assert (first["over_baseline"], tested["skilful_leads"]) == (pytest.approx(dynamics, abs=0.005), skilful), name
        inside.append((tested["share_inside_band"], sum(score["cases"] for score in tested["leads"])))
    shares, cases = np.transpose(inside)
    assert [shares.mean(), np.average(shares, weights=cases)] == pytest.approx([0.8, 0.8], abs=0.05)
