"""Each promise of a result is broken on purpose, between solving and storing. None may be published."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from samples import LAT, LON, currents, geojson, mapped, table

import planktide
from planktide import Control, Model, State
from planktide.execution import blocks
from planktide.workflows import control

STEADY = Model(
    "steady",
    states={"x": State(1)},
    controls={"u": Control(0, 1, steady=True)},
    step=lambda x, u, p: x.x / 2 + u.u,
    benefit=lambda x, u, p: x.x,
    cost=lambda u, p: 4 * u.u**2,
)
HALVES = {"west": shapely.box(-14, 30, -12, 33), "east": shapely.box(-12, 30, -10, 33)}


def command(kind):
    options = {
        "cells": ("--set", "zooplankton_floor=20"),
        "ends": ("--save", "final"),
        "sea": ("--currents", currents(), "--sources", table("s.csv", "lon,lat,load", [(LON[2], LAT[2], 9000)])),
    }
    zones = geojson("z.json", HALVES)
    return "run", mapped(), *options[kind], "--zones", zones, "--budget", "50%", "-o", "out", "--no-figures"


def is_refused(done, message):
    assert (done.code, "failed its own check" in done.err) == (3, True), done.err
    assert message in done.err
    assert [path.name for path in Path("out").iterdir() if path.name != ".lock"] == []
    return True


def after_solving(monkeypatch, spoil):
    solve = control.solve_region

    def spoilt(*arguments, **options):
        solved = solve(*arguments, **options)
        spoil(solved)
        return solved

    monkeypatch.setattr(control, "solve_region", spoilt)


def one_value(name, change):
    """In one cell, or at one source, at the last step."""

    def spoil(solved):
        array = solved.sources[name[1:]] if name.startswith("@") else solved.values[name]
        place = np.unravel_index(array.size - 1, array.shape)
        array[place] = change(array[place])

    return spoil


def balance(key, factor):
    def spoil(solved):
        solved.sea["balances"][-1][key] *= factor

    return spoil


BROKEN = {
    "a control above its bound": ("cells", one_value("u", lambda _: 1.001), "u must be within its bounds"),
    "a control below its bound": ("cells", one_value("v", lambda _: -1e-6), "v must be within its bounds"),
    "a mean above its bound": ("ends", one_value("u_mean", lambda _: 1.001), "u must be within its bounds"),
    "a source's control": ("sea", one_value("@treatment", lambda _: 1.001), "treatment must be within its bounds"),
    "a floor": ("cells", one_value("zooplankton_controlled", lambda _: 19.99), "at or above its floor"),
    "a negative state": ("sea", one_value("pollutant_controlled", lambda _: -1e-9), "at or above its floor"),
    "a hole": ("ends", one_value("phytoplankton_controlled", lambda _: np.nan), "must be finite"),
    "a failed cell's result": ("cells", one_value("status", lambda _: 2), "no result must have no objective"),
    "a cost": ("cells", one_value("cost", lambda cost: 0.999 * cost), "the cost must be"),
    "a source's cost": ("sea", one_value("@cost", lambda cost: 0.999 * cost), "each source's cost must be"),
    "a cost where no source is": ("sea", one_value("cost", lambda _: 1.0), "the cost must be"),
    "an objective": ("cells", one_value("objective_controlled", lambda x: 1.001 * x), "objective with control"),
    "the other one": ("sea", one_value("objective_uncontrolled", lambda x: 0.999 * x), "objective without control"),
    "a release": ("sea", balance("released", 1.001), "must be what the sources discharge"),
    "a store": ("sea", balance("stored", 1.5), "must be that of the stored maps"),
    "a balance": ("sea", balance("decayed", 1.001), "must balance"),
    "a gain": ("ends", one_value("objective_controlled", lambda x: 1.01 * x), "the stored plan gains"),
}


@pytest.mark.parametrize(("kind", "spoil", "message"), BROKEN.values(), ids=BROKEN)
def test_a_block_that_breaks_a_promise_is_not_published(cli, monkeypatch, kind, spoil, message):
    after_solving(monkeypatch, spoil)
    assert is_refused(cli(*command(kind)), message)


@pytest.mark.parametrize(("kind", "spoil", "message"), {case[0]: case for case in BROKEN.values()}.values())
def test_a_second_try_builds_on_no_such_block(cli, monkeypatch, kind, spoil, message):
    with monkeypatch.context() as patched:
        after_solving(patched, spoil)
        assert is_refused(cli(*(arguments := command(kind))), message)
    assert cli(*arguments).code == 0


def test_a_steady_control_must_be_steady(monkeypatch):
    after_solving(monkeypatch, one_value("u", lambda u: u / 2))
    with pytest.raises(ValueError, match="u must be steady"):
        planktide.run(STEADY, "out", figures=False)


@pytest.mark.parametrize("kind", ["cells", "sea"])
@pytest.mark.parametrize(("factor", "message"), [(0.98, "within the budget"), (1.02, "that is said to be spent")])
def test_a_plan_made_at_another_price_than_the_budgets_is_not_published(cli, monkeypatch, kind, factor, message):
    solve = control.solve_region

    def at_another_price(*arguments, budget, **options):
        return solve(*arguments, budget=budget._replace(price=factor * budget.price), **options)

    monkeypatch.setattr(control, "solve_region", at_another_price)
    assert is_refused(cli(*command(kind)), message)


@pytest.mark.parametrize(("factor", "message"), [(1.01, "areas must sum to no more"), (2.1, "a zone's area must be")])
def test_zones_that_cover_more_than_the_whole_are_not_published(cli, monkeypatch, factor, message):
    covered = blocks.zone_cells
    monkeypatch.setattr(blocks, "zone_cells", lambda *a: [z._replace(areas=factor * z.areas) for z in covered(*a)])
    assert is_refused(cli(*command("cells")), message)


def test_a_source_that_two_neighbours_pay_for_is_not_published(cli, monkeypatch):
    monkeypatch.setattr(blocks, "zones_that_pay", lambda *_: np.array(["0 1"]))
    assert is_refused(cli(*command("sea")), "costs must sum to no more")


def test_an_earlier_result_outlives_a_broken_promise(cli, monkeypatch):
    arguments = command("cells")
    assert cli(*arguments).code == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    after_solving(monkeypatch, BROKEN["a cost"][1])
    assert cli(*arguments, "--overwrite").code == 3
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_rounding_is_no_broken_promise_where_a_cost_jumps_or_cancels():
    model = Model(
        "awkward",
        states={"x": State(0.1)},
        controls={"u": Control(0, 0.1), "v": Control(0, 9)},
        step=lambda x, u, p: x.x,
        benefit=lambda x, u, p: u.u + np.where(x.x > 0.1, 50, 0) - 1e6 * (x.x - 0.1),
        cost=lambda u, p: np.where(u.u > 0.1, 9, 0) + 1e4 * (u.v - 1 / 3) ** 2,
    )
    result = planktide.run(mapped(), "out", model=model, figures=False)
    assert float(result["u"].min()) > 0.1  # in single precision
    assert float(result["objective_controlled"].max()) == pytest.approx(1.2)
