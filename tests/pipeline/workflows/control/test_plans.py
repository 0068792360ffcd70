"""--plan: a user's own controls beside the optimum."""

import csv
from pathlib import Path

import numpy as np
import pytest
from samples import field, geotiff, gridded, is_cf_clean, stored, summary

import planktide


@pytest.mark.quick
def test_a_plan_is_set_beside_the_optimum(cli):
    done = cli("run", "plankton", "--plan", "u=0.5", "--plan", "v=0.25", "-o", "out")
    expected = planktide.simulate("plankton", u=0.5, v=0.25)
    outcome = summary("out")["results"][0]
    assert outcome["plan"]["objective"] == pytest.approx(expected["objective_controlled"])
    assert outcome["plan"]["cost"] == pytest.approx(12 * (215 / 8 + 420 / 32))
    assert f"{outcome['plan']['net_gain'] / outcome['net_gain']:.0%} of the optimum's" in done.out
    assert "Your plan gains" in Path("out/report.html").read_text()
    with Path("out/trajectories.csv").open() as file:
        column = [float(row["zooplankton_planned"]) for row in csv.DictReader(file)]
    assert column == pytest.approx(expected["zooplankton_controlled"].values)

    again = ("--plan", "u=out/trajectories.csv", "--plan", "v=out/trajectories.csv", "--no-figures", "-o", "again")
    assert "100% of the optimum's" in cli("run", "plankton", *again).out


def test_a_plan_can_be_a_map_and_says_where_it_fails(cli):
    geotiff("plan.tif", np.where(field() > 2, 0.0, 0.9))
    lowest = planktide.simulate("plankton", chlorophyll=1)["zooplankton_controlled"].min().item()
    geotiff("floor.tif", 1.1 * lowest * field())
    options = ("--plan", "v=plan.tif", "--set", "zooplankton_floor=floor.tif", "--no-figures", "-o", "out")
    done = cli("run", gridded(), *options)
    assert f"below its floor in {(field() > 2).sum()} of the 48" in done.err
    assert (stored("out")["status_planned"] == np.where(field() > 2, 3, 0)).all()
    assert summary("out")["results"][0]["plan"]["gain"] is None
    assert is_cf_clean("out/result.nc")


@pytest.mark.parametrize(
    ("plan", "message"), [("u=2", "above u_max = 1"), ("u=0,1", "lists 2 values"), ("delta1=0", "is not one")]
)
def test_a_plan_that_cannot_be_followed_is_refused(cli, plan, message):
    done = cli("run", "plankton", "--plan", plan)
    assert (done.code, message in done.err) == (2, True)
