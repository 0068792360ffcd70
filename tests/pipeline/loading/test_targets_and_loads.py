"""How targets and loads are read, and the one message that each bad input gets."""

import shlex
from pathlib import Path

import pytest
import shapely
from rivers import BAYS, RIVERS, SEA, by_name, months, write_bay, write_sea
from samples import geojson, table

import planktide
from planktide.loading.runs import load_run
from planktide.scenario.loading import load_scenario


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--target Iner=85%", "There is no zone 'Iner' to have a target. Did you mean 'Inner'?"),
        ("--target 'Inner=0.001 mg/L'", "is in 'mg/L', but a target is a level of chlorophyll in mg m-3"),
        ("--target Inner=500t", "is in 't'"),
        ("--target Inner=-15%", "For a cut of 15%, write 85%"),
        ("--target Inner=1,5", "LEVEL or PERCENT%"),
        ("--target Inner=85% --target inner=80%", "has two targets"),
        ("--target 85% --target 80%", "Two targets are given for every zone"),
        ("--target Land=85% --zones dry.geojson", "The zone 'Land' has no water"),
        ("--target 85% --season 3:13", "two months from 1 to 12"),
        ("--season 3:9", "--season says when a target holds"),
        ("--target 85% --steps 24", "12 months of a periodic steady state"),
        ("--target 85% --sweep decay=1,2", "Use --vary in place of --sweep"),
        ("--target 85% --set price=2000", "must not be below first_price, which is 3000"),
        ("--target 85% --sources prices.csv", "is 40 at Middle, but must not be below first_price, which is 50"),
        ("--target 85% --set usual_nitrogen=3", "cannot be set"),
        ("--loads others.csv", "has loads for 'Wset', but the table of sources has no such name. Did you mean 'West'?"),
        ("--loads loads.csv", "does not say which source its loads are of"),
        ("--loads rivers.csv", "--loads takes loads over time"),
        ("--vary", "has no usual ranges"),
    ],
)
def test_bad_input_gets_one_message(cli, more, message):
    write_sea(), write_bay(2)
    geojson("dry.geojson", BAYS | {"Land": shapely.box(0, 20, 1, 21)})
    prices = [(*river, 50, 40 if river[0] == "Middle" else 60) for river in RIVERS]
    table("prices.csv", "name,lon,lat,load,first_price,price", prices)
    table(
        "others.csv", "name,date,load (t/month)", [(name, date, 9) for name in ("East", "Wset") for date in months(1)]
    )
    done = cli("run", *SEA.split(), *shlex.split(more))
    assert (done.code, done.err.count("error:")) == (2, 1)
    assert message in done.err
    assert not Path("out/result.nc").exists()


@pytest.mark.quick
def test_loads_and_targets_select_the_model_and_sources_alone_do_not():
    assert load_scenario("chl.nc", {"sources": "a.csv"}).model == "plankton-outfalls"
    for more in ({"loads": "b.csv"}, {"target": 3}):
        assert load_scenario("chl.nc", {"sources": "a.csv", **more}).model == "plankton-nutrients"
    assert load_scenario("chl.nc", {"target": {"a=b": "85%", "c": 3.5}}).target == ["a=b=85%", "c=3.5"]


@pytest.mark.parametrize(
    ("heading", "warns"),
    [
        ("Ld_DIN", True),
        ("TN (t/yr)", True),
        ("Total phosphorus (t/yr)", True),
        ("N (t/yr)", True),
        ("tin (t/yr)", False),
        ("load", False),
    ],
)
def test_a_nutrient_that_is_taken_for_a_poison_is_warned_of(heading, warns):
    write_sea(header=f"name,lon,lat,{heading}")
    inputs = load_run(load_scenario("chl.nc", {"sources": f"rivers.csv:{heading}", "model": "plankton-outfalls"}))
    assert any("--model plankton-nutrients" in text for text in inputs.provenance.description["warnings"]) == warns


def test_loads_replace_only_their_own_sources_and_yearly_ones_hold_in_every_month(cli):
    write_sea()
    table(
        "loads.csv", "name,year,load (t/yr)", [(" west", year, load) for year, load in ((2010, 30_000), (2011, 50_000))]
    )
    assert cli("run", *SEA.split(), "--loads", "loads.csv", "--target", "Inner=100%").code == 0
    assert [row["load"] for row in by_name("out/sources.csv", "name").values()] == pytest.approx(
        [40_000, 20_000, 30_000]
    )


def test_solve_has_no_benefit_to_weigh():
    import pandas as pd

    write_sea()
    with pytest.raises(ValueError, match=r"planktide\.run\(\.\.\., target="):
        planktide.solve(
            "plankton-nutrients", chlorophyll=planktide.open_raster("chl.nc"), sources=pd.read_csv("rivers.csv")
        )
