"""Whole runs of a sea in tiles: on threads, on a cluster that loses a worker, and after an interruption."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from rivers import months, write_sea, write_series
from samples import currents, mapped, stored, summary, table

from planktide.execution import tile_tasks
from planktide.execution.workspace import progress
from planktide.models.transport import tiles, year

LAT, LON = 70.25 + np.arange(24) / 2, np.arange(-178.0, 180, 4)  # round the globe, near the pole
RIVERS = [("Seam", 178, 75.2, 50_000), ("Beyond", -178, 76.2, 20_000), ("North", 10, 81.2, 30_000)]
SEA = ("run", "chl.nc", "--currents", "uv.nc", "--sources", "rivers.csv", "--no-figures")
RUNS = {"outfalls": (*SEA, "--steps", "1"), "nutrients": (*SEA, "--target", "99.9%")}


@pytest.fixture(autouse=True)
def sea():
    random = np.random.default_rng(0)
    mapped("chl.nc", random.uniform(0.3, 3, (len(LAT), len(LON))), lat=LAT, lon=LON)
    currents("uv.nc", *random.normal(0.02, 0.05, (2, len(LAT), len(LON))), lat=LAT, lon=LON)
    table("rivers.csv", "name,lon,lat,load", RIVERS)


@pytest.fixture
def in_tiles(monkeypatch):
    """Call it to cut even this sea. It gives the number of tiles in each pass from then on."""
    counts, run = [], tile_tasks.DaskExecutor.run

    def start():
        monkeypatch.setattr(tiles, "LEAST_CELLS", 200)
        monkeypatch.setattr(tiles, "MOST_CELLS", 700)
        monkeypatch.setattr(year, "GROUP_CELLS", 500)
        monkeypatch.setattr(tile_tasks.DaskExecutor, "run", lambda *given: counts.append(len(given[2])) or run(*given))
        return counts

    return start


def assert_same_result(folder):
    xr.testing.assert_allclose(*(stored(one).drop_vars("residual") for one in (folder, "whole")), rtol=1e-6, atol=1e-9)
    assert summary(folder)["results"][0]["cost"] == pytest.approx(summary("whole")["results"][0]["cost"], rel=1e-7)
    assert summary(folder)["results"][0]["cost"] > 0


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_result_does_not_depend_on_the_tiles_or_the_threads(cli, in_tiles, run):
    assert cli(*run, "-o", "whole").code == 0
    counts = in_tiles()
    for threads in (1, 2, 5):
        assert cli(*run, "--workers", threads, "-o", f"on-{threads}").code == 0
        assert counts[-1] > 1
        assert_same_result(f"on-{threads}")


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_cluster_shares_one_sea_and_survives_a_worker_that_is_killed(cli, cluster, in_tiles, run, monkeypatch):
    workers = cluster.workers
    assert cli(*run, "-o", "whole").code == 0
    counts, marks = in_tiles(), []

    def kill_in_the_middle_of_a_pass(_, runs):
        marks.append(len(counts))
        if runs and marks.count(3) == 2:
            workers[0].kill()

    monkeypatch.setattr(progress.PassCounter, "__call__", kill_in_the_middle_of_a_pass)
    done = cli(*run, "--scheduler", cluster.address, "-o", "out")
    assert (done.code, "lost a tile" in done.err, workers[0].poll()) == (0, True, -9), done.err
    assert_same_result("out")


def test_a_plan_for_targets_shows_a_time_left_and_resumes_from_its_passes(cli, in_tiles, monkeypatch):
    counts, run = in_tiles(), (*RUNS["nutrients"], "--workers", "2")
    monkeypatch.setattr(progress, "SHOWN_EVERY", 0.002)
    assert "left, if it takes the usual" in cli(*run, "-o", "whole").err
    passes = len(counts)

    def stop_near_the_end():
        if len(counts) >= 2 * passes - 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(progress, "stop_if_asked", stop_near_the_end)
        assert cli(*run, "-o", "out").code == 130
    next(Path("out").glob(".partial-*/progress/**/output.pkl")).write_bytes(b"torn")
    counts.clear()
    assert cli(*run, "-o", "out").code == 0
    assert 0 < len(counts) <= 4 < passes - 2
    xr.testing.assert_equal(stored("out"), stored("whole"))


def test_a_member_takes_nothing_that_was_kept_of_the_plan(cli, in_tiles, monkeypatch):
    run = (*RUNS["nutrients"], "--vary", "decay=0.8:2", "--members", "8")
    assert cli(*run, "-o", "whole").code == 0
    in_tiles()
    assert cli(*run, "-o", "out").code == 0
    whole, cut = (summary(folder)["decision"]["zones"][0]["ranges"] for folder in ("whole", "out"))
    assert cut == pytest.approx(whole, rel=1e-7)
    assert cut["low"] < cut["high"]


def test_a_fit_of_the_river_share_runs_in_tiles_and_resumes_only_with_the_same_inputs(cli, in_tiles, monkeypatch):
    random, dates = np.random.default_rng(0), months(5)
    write_sea()
    write_series("series.nc", random.lognormal(0, 0.2, (len(dates), 8, 12)), dates)
    rows = [("West", date, *random.uniform(2000, 6000, 2)) for date in dates]
    table("loads.csv", "name,date,TN (t/month),flow (m3/s)", rows)
    options = "--loads loads.csv --sources rivers.csv --currents uv.nc --holdout 0 --workers 2"
    calibrate = ("calibrate", "series.nc", *options.split())
    assert cli(*calibrate, "-o", "whole").code == 0

    counts = in_tiles()
    monkeypatch.setattr(tiles, "LEAST_CELLS", 40)

    def stop_in_the_flows_pass():
        if len(counts) == 6:
            raise KeyboardInterrupt

    for folder, change, passes in (("out", (), 2), ("changed", ("--diffusivity", "400"), 7)):
        counts.clear()
        with monkeypatch.context() as patched:
            patched.setattr(progress, "stop_if_asked", stop_in_the_flows_pass)
            assert cli(*calibrate, "-o", folder).code == 130
        counts.clear()
        assert cli(*calibrate, *change, "-o", folder).code == 0
        assert counts == [2] * passes
    xr.testing.assert_allclose(*(xr.load_dataset(f"{folder}/calibration.nc") for folder in ("out", "whole")))
