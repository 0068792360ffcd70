"""Interruptions, locks and clusters, with real processes."""

import os
import resource
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from samples import ROOT, currents, free_port, geotiff, mapped, summary, table
from synthetic_sea import save, synthetic_sea

import planktide
from planktide.errors import RunError
from planktide.execution import clusters
from planktide.execution.workers import Workers, say_progress, workers
from planktide.execution.workspace import checkpoints

# Long horizons make small, slow blocks, so that there is time to interrupt between them.
JOB = ("run", "big.tif", "--no-figures", "--steps", "200", "--format", "zarr", "--workers", "1")
PLANKTIDE = (sys.executable, "-m", "planktide")


def big(seed=0):
    return geotiff("big.tif", np.random.default_rng(seed).uniform(0.1, 3, (6, 128 * 12)).astype("f4"), size=0.01)


def start(*arguments, **options):
    return subprocess.Popen(
        [*PLANKTIDE, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def finished():
    return {path: path.stat().st_mtime_ns for path in Path("out").glob(".partial-*/finished/block-*")}


def wait_for_blocks(process, count=2):
    deadline = time.monotonic() + 180
    while len(finished()) < count:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_same_as_undisturbed(cli, *job):
    assert cli(*job, "-o", "plain").code == 0
    ours, plain = (xr.open_dataset(next(Path(folder).glob("result.*"))) for folder in ("out", "plain"))
    xr.testing.assert_identical(ours, plain)
    assert summary("out")["results"] == summary("plain")["results"]
    assert not list(Path("out").glob(".partial-*"))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_same_command_finishes_an_interrupted_run(cli, stop):
    big()
    process = start(*JOB, "-o", "out", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for_blocks(process, 3)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    assert (process.returncode, list(Path("out").glob("result.*"))) == (130 if stop == signal.SIGINT else -stop, [])
    done = list(finished())
    column = done[0].name.rpartition("-")[2]
    (done[0].parents[1] / f"result.zarr/cost/0.{column}").write_bytes(b"torn")
    assert f"Resuming: {len(done) - 1} of 12" in cli(*JOB, "-o", "out").err
    assert_same_as_undisturbed(cli, *JOB)


def test_old_blocks_are_never_mixed_with_changed_ones(cli, monkeypatch):
    big()
    process = start(*JOB, "-o", "out")
    wait_for_blocks(process)
    process.send_signal(signal.SIGSTOP)
    assert "Another run is writing" in cli(*JOB, "-o", "out").err
    process.kill()
    process.communicate()
    Path("out").rename("interrupted")
    for change in ("nothing", "parameter", "input", "code"):
        shutil.copytree("interrupted", "out")
        big(seed=int(change == "input"))
        if change == "code":
            monkeypatch.setattr(checkpoints, "code_fingerprint", lambda: "that of another solver")
        job = (*JOB, *("--set", "W1=100") * (change == "parameter"))
        assert ("Resuming" if change == "nothing" else "Discarding") in cli(*job, "-o", "out").err, change
        assert_same_as_undisturbed(cli, *job)
        shutil.rmtree("out"), shutil.rmtree("plain")


@pytest.mark.parametrize("limit", [3_000, 20_000, 400_000])  # while writing blocks, NetCDF's header, and its chunks
def test_a_full_disk_loses_nothing(cli, limit):
    job = ("run", geotiff("a.tif", np.random.default_rng(0).uniform(0.1, 3, (3, 1500)), size=0.01).name, "--no-figures")
    job = (*job, "--save", "final") if limit == 20_000 else job
    planktide.solve("plankton")
    process = start(*job, "-o", "out", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    errors = process.communicate()[1]
    assert (process.returncode, list(Path("out").glob("result.*"))) == (2, []), errors
    assert "finished blocks are kept" in errors
    assert "Traceback" not in errors
    assert ("Resuming: 3 of 3" in cli(*job, "-o", "out").err) == (limit > 3_000)
    assert_same_as_undisturbed(cli, *job)


def test_an_own_model_reaches_workers_that_have_never_seen_it(cluster, request):
    def use_cache(folder):
        cluster.client.run(lambda: os.environ.update(PLANKTIDE_CACHE=folder))

    use_cache(str(cluster.home / "empty"))
    request.addfinalizer(lambda: use_cache(os.environ["PLANKTIDE_CACHE"]))
    model = runpy.run_path(shutil.copy(ROOT / "examples/fishery.py", "mine.py"))["FISHERY"]
    Path("mine.py").unlink()
    options = {
        "set": {"K": geotiff("k.tif", np.linspace(50, 200, 1200).reshape(2, 600), size=0.01)},
        "figures": False,
        "budget": "50%",
    }
    cells = xr.DataArray([1.0, 2, 3], dims="cell")
    with Client(cluster.address):
        remote = planktide.run({"model": model}, "out", **options)
        lazy = planktide.solve(model, price=cells.chunk(1)).compute()
    assert list(cluster.home.glob("empty/*/kernel.py"))
    xr.testing.assert_identical(remote, planktide.run({"model": model}, "plain", **options))
    xr.testing.assert_identical(lazy, planktide.solve(model, price=cells))


def test_a_cluster_calibrates_and_replays_as_threads_do(cli, cluster):
    series, before = synthetic_sea(6, (3, 300))[0], cluster.tasks_done()
    save(series, "series.nc"), save(series[-1:], "image.nc")
    for name, where in (("remote", ("--scheduler", cluster.address)), ("local", ())):
        assert cli("calibrate", "series.nc", "-o", name, *where).code == 0
        run = ("run", "image.nc", "--calibration", name, "--vary", "delta2=0.1:0.4", "--members", "8", "--no-figures")
        assert cli(*run, "-o", f"{name}-run", *where).code == 0
    xr.testing.assert_identical(*(xr.load_dataset(f"{name}/calibration.nc") for name in ("remote", "local")))
    assert cluster.tasks_done() > before
    assert summary("remote-run")["results"] == summary("local-run")["results"]


def test_a_cluster_solves_coupled_seas_and_their_members_as_threads_do(cli, cluster):
    sources, before = table("s.csv", "lon,lat,load", [(-13, 31, 4000), (-12, 32, 900)]), cluster.tasks_done()
    run = ("run", mapped(), "--currents", currents(), "--sources", sources, "--sweep", "decay=1,2", "--no-figures")
    for name, where in (("remote", ("--scheduler", cluster.address)), ("local", ())):
        assert cli(*run, "--vary", "half_harm=5:20", "--members", 8, "-o", name, *where).code == 0
    assert cluster.tasks_done() > before
    assert Path("remote/sources.csv").read_text() == Path("local/sources.csv").read_text()


def test_a_cluster_gives_the_threaded_result_even_if_a_worker_is_lost(cli, cluster):
    big()
    process = start(*JOB, "-o", "out", "--scheduler", cluster.address)
    wait_for_blocks(process)
    cluster.workers[0].kill()
    assert len(finished()) < 12
    errors = process.communicate(timeout=180)[1]
    assert process.returncode == 0, errors
    assert_same_as_undisturbed(cli, *JOB)


def test_an_unreachable_scheduler_is_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr("planktide.execution.workers._CONNECT_SECONDS", 0.2)
    done = cli("run", "plankton-reference", "--scheduler", f"tcp://127.0.0.1:{free_port()}")
    assert done.code == 2
    assert "No dask scheduler answers" in done.err


def test_what_a_task_says_of_its_progress_on_a_cluster_is_logged_here(cluster, caplog):
    def work(number):
        list(Workers(1).each(say_progress, [f"sweep {number}"]))  # from a thread of its own, as a member is
        time.sleep(1)

    with caplog.at_level("INFO", "planktide"):
        list(Workers(1, cluster.client).each(work, [1, 2]))
    assert sorted(text for text in caplog.messages if "sweep" in text) == ["sweep 1", "sweep 2"]


def test_a_worker_with_another_version_is_refused(cli, cluster, monkeypatch):
    cluster.client.wait_for_workers(2)
    monkeypatch.setattr(clusters, "__version__", "9.9")
    done = cli("run", big(), "--scheduler", cluster.address)
    assert (done.code, f"has planktide {planktide.__version__}. Install 9.9" in done.err) == (2, True)


def test_a_run_ends_if_its_cluster_loses_every_worker(cluster, monkeypatch):
    cluster.client.wait_for_workers(2)
    monkeypatch.setattr(clusters, "PATIENCE", 0.5)
    with workers(None, cluster.address) as pool, pytest.raises(RunError, match="lost every worker"):
        list(pool.each(os._exit, [1, 1]))
    for worker in cluster.workers:
        worker.wait()
    cluster.staff()
