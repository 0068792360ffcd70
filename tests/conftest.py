import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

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
