"""A bay's level from the samples of its stations."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import summary
from shapely import box
from shapely.geometry import mapping

import planktide
from planktide.errors import RunError

STATIONS = {"n1": ("North", 2, 12), "n2": ("North", 2.1, 8), "s1": ("South", 1, 4)}  # zone, latitude and level
SOURCES = pd.DataFrame({"name": ["river"], "load": [100]})


@pytest.fixture
def samples():
    rows = [
        (zone, name, day, lat, 0.5, level)
        for day in pd.date_range("2016-01-15", periods=48, freq=pd.DateOffset(months=1))
        for name, (zone, lat, level) in STATIONS.items()
    ]
    frame = pd.DataFrame(rows, columns=["segment", "station", "date", "lat", "lon", "chl (ug/L)"])
    frame.to_csv("samples.csv", index=False)
    shapes = {"Upper": box(0, 2.05, 1, 3), "Lower": box(0, 0, 1, 2.05)}
    features = [{"type": "Feature", "properties": {"name": k}, "geometry": mapping(v)} for k, v in shapes.items()]
    Path("zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return frame


def today(chlorophyll="samples.csv", **options):
    planktide.run(chlorophyll, "out", figures=False, overwrite=True, **{"sources": SOURCES, "target": "90%"} | options)
    (zone,) = summary("out")["decision"]["zones"]
    return zone["zone"], round(zone["today"], 6)


def test_a_zone_is_chosen_by_its_column_or_by_position(samples):
    assert today(zone="North") == today(target="north=9") == today("samples.csv:segment=North") == ("North", 10)
    assert today(zones="zones.geojson", zone="Lower") == ("Lower", 8)
    assert today(zone_field="station", zone="n2") == ("n2", 8)
    assert today(samples.drop(columns="segment")) == ("bay", 8)
    assert today(samples.drop(columns="segment").query("station == 's1'")) == ("s1", 4)
    with pytest.raises(RunError, match=r"2 zones: North, South.*--zone 'North'"):
        today()


def test_inspect_gives_each_zones_level(samples, cli):
    assert re.search(r"North +2 +96 +48 +2016 to 2019 +10\n +South", cli("inspect", "samples.csv").out)
    assert re.search(r"Upper +1 .* 8\n", cli("inspect", "samples.csv", "--zones", "zones.geojson").out)


def test_a_calibration_keeps_its_zone(samples, cli):
    months = pd.period_range("2016-01", periods=48, freq="M").rename("month")
    pd.DataFrame({"TN (t/yr)": np.random.default_rng(0).uniform(50, 150, 48)}, months).to_csv("loads.csv")
    samples["chl (ug/L)"] *= np.repeat(np.random.default_rng(1).uniform(0.9, 1.1, 48), 3)
    samples.to_csv("samples.csv", index=False)
    assert cli("calibrate", "samples.csv", "--zone", "South", "--loads", "loads.csv", "-o", "fit").code == 0
    for given in ((), ("samples.csv",)):
        done = cli(
            "run", *given, "--calibration", "fit", "--target", "South=90%", "--no-figures", "--overwrite", "-o", "out"
        )
        (zone,) = summary("out")["decision"]["zones"]
        assert (done.code, zone["zone"], zone["today"], bool(zone["response"])) == (
            0,
            "South",
            pytest.approx(4, 0.05),
            True,
        )


def test_tampa_bays_four_levels(real):
    if not (file := real.folder.parent / "estuary/tampa_samples.csv").exists():
        pytest.skip("there is no folder `estuary` beside PLANKTIDE_TEST_DATA")
    levels = [today(file, zone=f"{name} *")[1] for name in ("Old", "Hillsborough", "Middle", "Lower")]
    assert levels == pytest.approx([8.85, 10.10, 5.6, 3.5], abs=0.05)
