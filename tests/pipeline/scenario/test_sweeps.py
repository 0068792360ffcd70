"""How a sweep is written in a scenario."""

import csv
from pathlib import Path

import pytest
import xarray as xr


@pytest.mark.parametrize(
    ("written", "count", "warns"),
    [
        ("[100, 200, 30]", 30, True),
        ('"100:200:30"', 30, False),
        ('"200,100,30"', 3, False),
        ("{values = [1, 2]}", 2, False),
    ],
)
def test_sweeps_are_spans_or_lists(cli, written, count, warns):
    Path("a.toml").write_text(f'case = "plankton-reference"\nfigures = false\n[sweep]\nW1 = {written}')
    assert ("means 30 values from 100 to 200" in cli("run", "a.toml", "-o", "out").err) == warns
    assert "Warning" not in cli("run", "out/scenario.toml", "-o", "again").err
    assert len(list(csv.DictReader(Path("again/sweep.csv").read_text().splitlines()))) == count


def test_a_span_that_the_first_release_stored_as_a_list_is_no_mistake(cli):
    cli("run", "plankton-reference", "--sweep", "W1=100,200,300", "--no-figures", "-o", "out")
    assert xr.load_dataset("out/result.nc")["W1"].values.tolist() == [100, 200, 300]
    Path("old.toml").write_text(
        Path("out/scenario.toml").read_text().replace('"100.0,200.0,300.0"', "[100.0, 200.0, 4]")
    )
    done = cli("run", "old.toml")
    assert ("4 solved" in done.out, "Warning" in done.err) == (True, False)
