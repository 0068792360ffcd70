import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from samples import free_port

from planktide.cli import main


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(pytestconfig):
    """Apart from the user's own. It lasts from run to run, which is safe since its keys hash the compiler's source."""
    os.environ["PLANKTIDE_CACHE"] = str(pytestconfig.cache.mkdir("kernels"))


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module", autouse=True)
def coarse_figures(request):
    """Every figure is still laid out and drawn, but only the tests of figures look at its pixels."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.name not in ("test_figures.py", "test_journal_figures.py"):
            patch.setattr("planktide.outputs.figures.style.DPI", 40)
        yield


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return call


@pytest.fixture
def real():
    """The folder of real files, with its manifest."""
    if "PLANKTIDE_TEST_DATA" not in os.environ:
        pytest.skip("PLANKTIDE_TEST_DATA is not set")
    folder = Path(os.environ["PLANKTIDE_TEST_DATA"])
    return SimpleNamespace(folder=folder, manifest=json.loads((folder / "manifest.json").read_text()))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not path and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


class Cluster:
    """A scheduler and its workers, as processes on loopback, in a folder of their own."""

    def __init__(self, home):
        from distributed import Client

        port = free_port()
        self.home, self.address, self.workers = home, f"tcp://127.0.0.1:{port}", []
        self.scheduler = self._start("scheduler", "--port", str(port))
        self.staff()
        self.client = Client(self.address, timeout=60, set_as_default=False)

    def _start(self, *arguments):
        common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *common]
        return subprocess.Popen(command, cwd=self.home, stderr=subprocess.DEVNULL)

    def staff(self):
        """Make the living workers up to two."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < 2:
            self.workers.append(self._start("worker", self.address, "--nthreads", "1", "--no-nanny"))

    def tasks_done(self):
        return sum(self.client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def close(self):
        self.client.close()
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")  # how long a lost worker is called for
        with closing(Cluster(tmp_path_factory.mktemp("cluster"))) as cluster:
            yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """With two workers, even after a test that killed one."""
    shared_cluster.staff()
    shared_cluster.client.wait_for_workers(2, timeout=60)
    return shared_cluster
