"""Choosing among measures, and scoring plans that name sources or measures."""

import itertools
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from rivers import BAYS, SEA, by_name, estuary, months, simulated, write_sea, zone_mean
from samples import stored, summary, table

import planktide
from planktide.cli.demo_estuary import NAMES

LOADS = {"farms": 600.0, "sewage": 300.0, "streets": 100.0}
SOURCES = "name,load", LOADS.items()
HEADER = "measure,source,removes (t/yr),efficiency,yearly_cost,group,divisible,locked"


def bay(measures, header=HEADER, sources=SOURCES):
    """With steady loads and no grazing, its 20 ug/L fall by 0.007 for each tonne."""
    table("bay.csv", "date,chlorophyll (ug/L)", [(date, 20) for date in months(2)])
    table("sectors.csv", *sources)
    table("measures.csv", header, measures)
    return [
        "run",
        "bay.csv",
        "--sources",
        "sectors.csv",
        "--measures",
        "measures.csv",
        "--set",
        "grazing=0",
        "--no-figures",
        "-o",
        "out",
    ]


def chosen():
    return {name: row["chosen"] for name, row in by_name("out/measures.csv", "measure").items() if row["chosen"]}


def random_measures(seed):
    random, rows = np.random.default_rng(seed), []
    for number in range(10):
        source = random.choice(list(LOADS))
        share, cost = random.uniform(0.1, 0.6), random.uniform(1, 10)
        removal = ("", share) if random.random() < 0.5 else (share * LOADS[source], "")
        rows.append((f"m{number}", source, *removal, cost, random.choice(["", "", "a", "b"]), "", ""))
    rows[0], rows[1] = (*rows[0][:-1], "in"), (*rows[1][:-1], "out")
    return rows


def every_subset(rows):
    """The cost, the tonnes and the names of each that is allowed."""
    for picks in itertools.product([False, True], repeat=len(rows)):
        subset = list(itertools.compress(rows, picks))
        groups = [row[5] for row in subset if row[5]]
        if picks[0] and not picks[1] and len(groups) == len(set(groups)):
            tonnes = 0
            for source, load in LOADS.items():
                own = [row for row in subset if row[1] == source]
                left = load * np.prod([1 - (row[3] or 0) for row in own]) - sum(row[2] or 0 for row in own)
                tonnes += load - max(left, 0)
            yield sum(row[4] for row in subset), tonnes, {row[0] for row in subset}


@pytest.mark.parametrize("seed", range(5))
def test_the_choice_is_the_best_of_every_subset(cli, seed):
    subsets = sorted(every_subset(rows := random_measures(seed)), key=lambda own: own[0])
    needed = 0.8 * max(tonnes for _, tonnes, _ in subsets)
    enough = [(cost, names) for cost, tonnes, names in subsets if tonnes >= needed]
    assert cli(*bay(rows), "--target", 20 - 0.007 * needed).code == 0
    (cost, names), decision = enough[0], summary("out")["decision"]
    assert (set(chosen()), decision["cost"]) == (names, pytest.approx(cost))
    for row in decision["measures"]["measures"]:
        if row["chosen"] and not row["locked"]:
            without = next((other - cost for other, own in enough if row["measure"] not in own), None)
            assert row["cost_of_leaving_out"] == pytest.approx(without)
    next_best = [other for other, own in enough if not names <= own][:1]
    assert [own["cost"] for own in decision["measures"]["alternatives"][:1]] == pytest.approx(next_best)

    budget = (cost + subsets[0][0]) / 2
    assert cli(*bay(rows), "--target", 20 - 0.007 * needed, "--budget", budget, "--overwrite").code == 3
    most = max(tonnes for cost, tonnes, _ in subsets if cost <= budget)
    assert summary("out")["decision"]["zones"][0]["level"] == pytest.approx(20 - 0.007 * most, rel=1e-6)


def test_capital_is_annualised_and_a_divisible_measure_is_taken_in_part(cli):
    rows = [("ponds", "farms", 200, 1e6, 5000, 10, "yes")]
    header = "measure,source,removes (t/yr),capital_cost,yearly_cost,lifetime,divisible"
    assert cli(*bay(rows, header), "--target", 19.3, "--discount-rate", "5%").code == 0
    assert chosen() == {"ponds": pytest.approx(0.5, rel=1e-4)}
    assert summary("out")["decision"]["cost"] == pytest.approx((129_504.57 + 5000) / 2, rel=1e-4)


def test_only_a_source_with_its_own_price_is_cut_beyond_the_measures(cli):
    sources = "name,load,first_price,price", [("farms", 600, "", ""), ("sewage", 400, 50, 50)]
    assert cli(*bay([("ponds", "farms", 100, "", 1000, "", "", "")], sources=sources), "--target", 18.6).code == 0
    removed = {name: row["tonnes_removed"] for name, row in by_name("out/sources.csv", "name").items()}
    assert removed == pytest.approx({"farms": 100, "sewage": 100}, rel=1e-4)
    assert summary("out")["decision"]["cost"] == pytest.approx(6000, rel=1e-4)


def test_with_too_few_measures_it_says_which_zone_fails_and_what_comes_closest(cli):
    done = cli(*bay([("ponds", "farms", 100, "", 1000, "", "", "")]), "--target", 18)
    assert (done.code, chosen()) == (3, {"ponds": 1})
    assert "the lowest level that any plan gives is 19.3, which is 7" in done.out


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([("ponds", "farm", 10, "", 1, "", "", "")], "'farm' in measures.csv is none of the sources"),
        ([("ponds", "streets", 150, "", 1, "", "", "")], "'ponds' removes 150 t a year, which is more than the 100"),
        ([(name, "farms", 10, "", 1, "site", "", "in") for name in "AB"], "'A' and 'B' are locked in"),
        ([("ponds", "farms", "", 30, 1, "", "", "")], "Write a share as 0.3 or as 30%"),
    ],
)
def test_a_mistaken_measure_gets_one_message(cli, rows, said):
    done = cli(*bay(rows), "--target", 19)
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert said in done.err


@pytest.mark.parametrize(
    ("columns", "cells", "said"),
    [
        ("removes (t/yr),yearly_cost ($/month)", "100,5", "is not for a year"),
        ("removes (t/yr),yearly_cost,capital_cost", "100,5,#N/A", "Write its cost"),
        ("removes (t/yr),capital_cost,Upkeep ($/yr)", "100,0,5", "would bear on the plan"),
        ("removes (t P/yr),yearly_cost", "100,5", "remove P, but the loads are of nitrogen"),
    ],
)
def test_a_column_that_would_mislead_is_refused(cli, columns, cells, said):
    done = cli(*bay([("ponds", "farms", cells)], f"measure,source,{columns}"), "--target", 19.5)
    assert done.code == 2
    assert said in done.err


def test_measures_and_a_plan_as_a_board_types_them(cli):
    header = "Project,Source,TN removed (t/yr),Capital cost,Useful life (months),Group,Owner"
    rows = [(name, "farms", 100, 1000, 120, "No", "County") for name in ("ponds", "strips")]
    run = bay([*rows, ("TOTAL", "", 200, 2000, "", "", "")], header)
    table("mine.csv", "Measure;Board decision", [("ponds;no",), ("strips;Yes",)])
    done = cli(*run, "--target", 18.7, "--discount-rate", "0%", "--plan", "measures=mine.csv")
    assert (done.code, "Owner is not used" in done.err) == (0, True)
    decision = summary("out")["decision"]
    assert (decision["cost"], decision["planned_cost"]) == pytest.approx((200, 100))
    chosen = xr.DataArray([1.0, 0.0], {"measure": ["ponds", "strips"]}, name="measure_chosen")  # as `allocate` gives it
    again = planktide.run("out/scenario.toml", "again", plan={"measures": chosen})
    assert again["allocation_cost_planned"].item() == pytest.approx(100)
    table("mine.csv", "Measure,Priority", [("ponds", 1), ("strips", 1)])
    assert "it has no column 'chosen'" in cli(*run, "--plan", "measures=mine.csv", "--overwrite").err


def test_any_plan_is_scored_by_its_names(cli):
    run = bay(
        [
            ("ponds", "farms", 100, "", 1000, "", "", ""),
            ('"Plant: stage 2, east"', "sewage", "", "50%", 7000, "", "", ""),
        ]
    )
    Path("mine.csv").write_text("Measure\nplant: stage 2, east\n")
    assert cli(*run, "--target", 19.5, "--plan", "measures=mine.csv").code == 0
    decision = summary("out")["decision"]
    assert (decision["zones"][0]["planned"], decision["planned_cost"]) == pytest.approx((20 - 0.007 * 150, 7000))

    table("cuts.csv", "name,treatment", [("Streets", "50%"), ("farms", "10%")])
    plain = [word for word in run if "measures" not in word]
    assert cli(*plain, "--target", 19.5, "--plan", "treatment=cuts.csv", "--overwrite").code == 0
    assert summary("out")["decision"]["zones"][0]["planned"] == pytest.approx(20 - 0.007 * 110)


def test_on_a_map_a_simulation_of_the_stored_plan_meets_its_target(cli):
    write_sea()
    rows = [
        (f"{river} {size}", river, size, 40 * size**0.9) for river in ("West", "Middle") for size in (3e3, 5e3, 9e3)
    ]
    table("measures.csv", "measure,source,removes (t/yr),yearly_cost", rows)
    done = cli("run", *SEA.split(), "--measures", "measures.csv", "--target", "Inner=92%")
    assert done.code == 0, done.err
    assert 0 < len(chosen()) < len(rows)
    result, zone = stored("out"), by_name("out/zones.csv", "zone")[next(iter(BAYS))]
    again = simulated(treatment=result["treatment"].drop_vars(["source_name", "source_lon", "source_lat"]))
    level = zone_mean(result, again["level_controlled"], "Inner")
    assert level == pytest.approx(zone["chlorophyll_controlled"], rel=1e-5)
    assert level <= zone["target"]


def test_a_reliability_takes_more_measures_and_each_draw_chooses_its_own():
    given, target = estuary(), {NAMES[0]: 13.7}
    given["measures"] = pd.read_csv(given["measures"])
    usual = planktide.allocate(**given, target=target, vary={"exchange_factor": (0.5, 2)}, members=8)
    surer = planktide.allocate(**given, target=target, reliability="70%")
    assert surer["chance_met"].sel(zone=NAMES[0]) >= 0.7 > usual["chance_met"].sel(zone=NAMES[0])
    assert surer["total_cost"] == pytest.approx(surer["measure_cost"].sum())
    assert surer["total_cost"] > usual["total_cost"]
    assert np.ptp(usual["member_least_cost"].values) > 0


def test_the_workbook_has_the_users_unit_and_currency_and_text_stays_text(cli):
    sources = "name,sector,TN (lb/yr)", [("=1+1", "farms", 900_000), ("@plant", "sewage", 100_000)]
    header = "measure,source,removes (lb/yr),yearly_cost (EUR)"
    assert cli(*bay([("=HYPERLINK(1)", "=1+1", 200_000, 5000)], header, sources), "--target", 19).code == 0
    book = openpyxl.load_workbook("out/allocation.xlsx")
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    sheets = pd.read_excel("out/allocation.xlsx", None, index_col=0, engine="openpyxl")
    assert sheets["Sources"].filter(like="Allowed load (lb/").loc["=1+1"].item() == pytest.approx(700_000)
    assert sheets["Sectors"]["Cost a year (EUR)"].to_dict() == {"farms": 5000, "sewage": 0, "All sources": 5000}
