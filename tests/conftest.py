import json
import os
import subprocess
import sys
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


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    """A scheduler and two workers on loopback, in another folder and with an empty cache of their own."""
    from distributed import Client

    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "10s")  # how long a lost worker is called for
    home, port = tmp_path_factory.mktemp("cluster"), free_port()
    cache = {"PLANKTIDE_CACHE": str(home / "cache")}
    address, common = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    commands = [["scheduler", "--port", str(port)], *[["worker", address, "--nthreads", "1", "--no-nanny"]] * 2]
    options = {"cwd": home, "env": os.environ | cache, "stderr": subprocess.DEVNULL}
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *command, *common], **options) for command in commands]
    try:
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:], home
    finally:
        for process in processes:
            process.kill()
            process.wait()
