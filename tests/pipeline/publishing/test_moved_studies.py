"""A study's folder can be moved, copied or mailed."""

import shutil
from pathlib import Path

import pytest
from rivers import by_name, write_bay


@pytest.fixture
def study(cli, monkeypatch, tmp_path):
    home = tmp_path / "private-study"
    home.mkdir()
    with monkeypatch.context() as patch:
        patch.chdir(home)
        write_bay(8)
        assert cli("calibrate", home / "bay.csv", "--loads", home / "loads.csv", "-o", "fit").code == 0
        assert cli("run", "--calibration", home / "fit", "--target", "85%", "--no-figures", "-o", "plan").code == 0
    return home


def test_no_stored_file_says_where_it_was(study):
    stored = [file for file in study.rglob("*") if file.is_file()]
    assert {"result.nc", "calibration.nc", "summary.json", "report.html"} <= {file.name for file in stored}
    assert [file.name for file in stored if b"private-study" in file.read_bytes()] == []


def test_a_copy_reads_its_own_files(study, cli):
    expected = by_name(study / "plan/sources.csv", "name")
    shutil.copytree(study, "copy")
    for name in ("bay.csv", "loads.csv", "fit/calibration.nc"):
        Path(study, name).write_text("spoilt")
    assert cli("run", "copy/plan/scenario.toml", "-o", "again").code == 0
    assert cli("run", "--calibration", "copy/fit", "--target", "85%", "--no-figures", "-o", "afresh").code == 0
    assert by_name("again/sources.csv", "name") == by_name("afresh/sources.csv", "name") == expected
