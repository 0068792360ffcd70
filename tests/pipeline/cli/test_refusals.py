"""Bad input ends a run with one message, before any work."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from samples import cloudy, field, geotiff

pytestmark = pytest.mark.quick

BARE = ("-o", "out", "--no-figures")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.nc"], "does not exist"),
        (["competition-baselin"], "Did you mean 'competition-baseline'"),
        (["chl.nc", "--bbox", 40, 0, 50, 10], "misses chl.nc"),
        (["chl.nc", "--bbox", -14, 30, -10, 30.5], "No cell has valid data"),
        (["chl.nc", "--region", "moroco"], "morocco"),
        (["chl.nc", "--set", "detla1=0.1"], "Did you mean 'delta1'"),
        (["chl.nc", "--set", "u_max=2"], "at most 1"),
        (["chl.nc", "--set", "delta1=0,2"], "point for decimals"),
        (["chl.nc", "--set", "delta1=nan"], "finite"),
        (["chl.nc", "--set", "delta1=negative.tif"], "must be at least 0"),
        (["chl.nc", "--set", "delta1=far.tif"], "does not overlap"),
        (["chl.nc", "--set", "chlorophyll=1"], "given twice"),
        (["chl.nc", "--model", "plancton"], "Did you mean 'plankton'"),
        (["chl.nc", "--steps", 10**6], "from 1 to 10,000"),
        (["chl.nc", "--steps", "x"], "invalid int"),
        (["chl.nc", "--only-zones"], "needs --zones"),
        (["plankton-reference", "--set", "chlorophyll=-1"], "above 0"),
        (["plankton-reference", "--sweep", "r1=1:0:5"], "LOW:HIGH:COUNT"),
        (["plankton-reference", "--sweep", "r1=-1:1:5"], "at least 0"),
        (["plankton-reference", "--sweep", "r1=0:1:1e6", "--sweep", "r2=0:1:1e6"], "GB; the limit is"),
        (["plankton-reference", "--budget", "25%", "--sweep", "W1=1:2:3"], "needs a raster if there is a sweep"),
        (["plankton-reference", "--order", "grow,decay,augment,prey-on"], "predator-prey"),
        (["--model", "none.py:M"], "does not exist"),
        ([], "Say what to run"),
    ],
)
def test_bad_input_gives_one_message_before_any_work(cli, arguments, message):
    cloudy(), geotiff("negative.tif", -field()), geotiff("far.tif", field(), west=100)
    done = cli("run", *arguments, "-o", "out")
    assert (done.code, len(done.err.splitlines()), Path("out").exists()) == (2, 1, False)
    assert message in done.err


def test_a_run_that_cannot_fit_is_refused_with_its_estimate(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**7))
    done = cli("run", cloudy(), "--sweep", "r1=0:1:10000", *BARE)
    assert done.code == 2
    assert "needs at least 0.12 GB" in done.err
