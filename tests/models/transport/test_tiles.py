"""A sea that is cut into tiles gives the numbers of the whole."""

import pickle

import numpy as np
import pytest
from seas import GRIDS, coupled_case, grid_of, inputs_of, narrow_cells, rough_sea, sea_of

from planktide.models.registry import find_model
from planktide.models.transport import dynamics, flow, layout, plumes, tiles, water, year
from planktide.models.transport.levels import Intervention
from planktide.models.transport.tiles import Handover, TileExecutor, take_leg
from planktide.models.water.body import WeightedSum

SEAS = {
    "regional": grid_of(30, 45, 0.5, 50),
    "round the globe, to both poles": grid_of(45, 90, 4, -88, -178),
    "round the globe, in whole batches": grid_of(20, 120, 3, -28.5, -178.5),
    "polar": GRIDS["polar"],
}


class Cutting(TileExecutor):
    def __init__(self, count):
        self.count = count

    def tiles_for(self, cells):
        return self.count


class Unreliable(Cutting):
    """As a cluster may, it sends everything to another process, and runs each task twice."""

    may_repeat_tasks = True

    def run(self, course, hosts, carries):
        hosts, left = pickle.loads(pickle.dumps((hosts, [Handover(carry, {}) for carry in carries])))
        for leg in course.legs:
            earlier, left = left, []
            for number, host in enumerate(hosts):
                borders = [earlier[other].borders[number] for other in host.tile.takes if leg is not course.legs[0]]
                for _ in range(2):
                    carry = earlier[number].carry.fork()
                    handover = take_leg(leg, course.rows, leg is course.legs[-1], host, carry, *borders)
                left.append(pickle.loads(pickle.dumps(handover)))
        return [one.carry for one in left]


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13 * np.abs(expected).max(initial=0))


def everything(sea):
    controls = sea.schedule(np.random.default_rng(3).random((sea.steps, len(sea.declared), 1)) * sea.upper)
    runs = sea.run(controls.reshape(sea.steps, -1), adjoint=True), sea.dynamics.uncontrolled
    assert all(run.feasible for run in runs)
    parts = [part for run in runs for part in (run.states, run.benefit, run.gradient, run.harm, run.harm_everywhere)]
    return [part for part in parts if part is not None], np.array([run.ledger for run in runs])


@pytest.mark.parametrize("kept", [10**9, 0], ids=["kept", "from checkpoints"])
@pytest.mark.parametrize(
    ("name", "grid"),
    [("anchored", "polar"), ("reef", "regional"), ("works", "regional"), *(("outfalls", s) for s in SEAS)],
)
def test_no_state_or_gradient_depends_on_the_tiles(name, grid, kept, monkeypatch):
    monkeypatch.setattr(dynamics, "KEPT_BYTES", kept)
    expected, ledger = everything(coupled_case(name, SEAS[grid]))
    for executor, halo in ((Cutting(2), 32), (Cutting(7), 2), (Unreliable(4), 10)):
        monkeypatch.setattr(tiles, "WIDEST_HALO", halo)
        sea = coupled_case(name, SEAS[grid], executor)
        assert len(sea.dynamics.water.tiles) == executor.count
        found, own_ledger = everything(sea)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
        np.testing.assert_allclose(own_ledger, ledger, atol=1e-10 * abs(ledger).max())


def test_a_halo_that_is_too_narrow_for_its_legs_would_be_seen(monkeypatch):
    expected, _ = everything(coupled_case("reef", SEAS["regional"]))
    monkeypatch.setattr(tiles, "WIDEST_HALO", 2)
    monkeypatch.setattr("planktide.models.transport.water.cut", lambda *given: tiles.cut(*given[:-1], given[-1] - 1))
    found, _ = everything(coupled_case("reef", SEAS["regional"], Cutting(4)))
    assert not np.allclose(found[0], expected[0], rtol=1e-9, atol=0)


@pytest.mark.parametrize("columns", [150, 723], ids=["in a box", "round the globe"])
def test_diffusion_that_leaps_over_narrow_cells_does_not_depend_on_the_tiles(columns, monkeypatch):
    def on(executor):
        return everything(narrow_cells(columns, executor))[0]

    expected, cut = on(TileExecutor()), tiles.cut
    monkeypatch.setattr(tiles, "WIDEST_HALO", 16)
    for executor in (Cutting(3), Unreliable(2)):
        for pair in zip(on(executor), expected, strict=True):
            assert_same(*pair)
    monkeypatch.setattr(water, "cut", lambda layout, wanted, leaps, *rest: cut(layout, wanted, leaps & False, *rest))
    assert not np.allclose(on(Cutting(3))[0], expected[0], rtol=1e-9, atol=0)


def test_a_run_that_fails_in_one_tile_fails_and_leaves_no_trace_in_the_next():
    sea = coupled_case("outfalls", SEAS["regional"], Cutting(4))
    untreated, in_cells = sea.dynamics.outlets.untreated, np.empty((sea.steps, 0, sea.dynamics.mesh.width))
    before = sea.dynamics.simulate(in_cells, untreated / 2, adjoint=True)
    for wild in (np.nan, -1e9):
        assert not sea.dynamics.simulate(in_cells, untreated * [wild, 1, 1, 1], adjoint=True).feasible
    after = sea.dynamics.simulate(in_cells, untreated / 2, adjoint=True)
    assert after.feasible
    np.testing.assert_array_equal(after.harm, before.harm)


def rivers_on(grid, executor, turning=True, wet=None, places=(0, 30, 30, 100), speed=1.0, **given):
    random, rough, east, north = rough_sea(1, grid.shape)
    wet = rough if wet is None else wet
    rows, columns = (along[list(places)] for along in np.nonzero(wet))
    motion = [speed * east / 3, -speed * east / 5] if turning else speed * east / 3, speed * north / 3
    given["chlorophyll"] = random.uniform(0.3, 3, grid.shape)
    sources = rows, columns, [9e3, 5e4, 0, 4e3]
    return inputs_of(
        find_model("plankton-nutrients"), grid, 12, *motion, wet=wet, sources=sources, executor=executor, **given
    )


def of_a_year(sea):
    own, cells = sea.dynamics, sea.wet_cells[::3]
    receptors, in_cells = year.receptors_of(own, cells, np.arange(12) / 66), np.empty((12, 0, own.width))
    discharge = own.outlets.untreated * [0.2, 0.9, 1, 0.5]
    levels, run = receptors.levels(in_cells, discharge), own.simulate(in_cells, discharge)
    sums = [WeightedSum(np.arange(first, len(cells), 5), np.arange(first, len(cells), 5) + 1.0) for first in range(5)]
    return [
        levels.values,
        np.array([gradient.in_discharge for gradient in levels.gradients(sums)]),
        run.states,
        np.array(run.ledger),
        np.array(receptors.each_levels([Intervention(in_cells, discharge * share) for share in np.linspace(0, 1, 5)])),
        own.plumes[0].following(discharge[:, 0], np.concatenate([discharge, 2 * discharge])[:, 0], cells),
    ]


@pytest.mark.parametrize("turning", [True, False], ids=["turning currents", "steady"])
@pytest.mark.parametrize("grid", ["regional", "round the globe, to both poles"])
def test_no_level_of_a_year_that_repeats_depends_on_the_tiles(grid, turning, monkeypatch):
    expected = of_a_year(rivers_on(SEAS[grid], TileExecutor(), turning))
    for executor, halo in ((Cutting(5), 4), (Unreliable(2), 32)):
        monkeypatch.setattr(tiles, "WIDEST_HALO", halo)
        for pair in zip(of_a_year(rivers_on(SEAS[grid], executor, turning)), expected, strict=True):
            assert_same(*pair)


def test_a_leg_of_several_waves_leaves_out_only_the_rows_that_can_no_longer_matter():
    grid, wet = grid_of(200, 20, 0.02), np.ones((200, 20), bool)
    given = {"turning": False, "wet": wet, "places": (700, 1990, 2030, 3300), "speed": 0.1, "decay": 6}
    cut_in_two, whole = rivers_on(grid, Cutting(2), **given), rivers_on(grid, TileExecutor(), **given)
    assert layout.DEPTH < cut_in_two.water._halo < 100
    for pair in zip(of_a_year(cut_in_two), of_a_year(whole), strict=True):
        assert_same(*pair)


def test_cells_react_alike_in_groups_of_any_size(monkeypatch):
    expected = of_a_year(rivers_on(SEAS["regional"], TileExecutor()))
    monkeypatch.setattr(year, "GROUP_CELLS", 100)
    for found, own in zip(of_a_year(rivers_on(SEAS["regional"], TileExecutor())), expected, strict=True):
        np.testing.assert_allclose(found, own, rtol=1e-7, atol=1e-8 * abs(own).max())


def test_one_step_stands_for_a_year_of_steady_loads_and_currents():
    quick, full = (rivers_on(SEAS["regional"], TileExecutor(), turning=False) for _ in range(2))
    assert quick.dynamics.plumes[0].is_steady
    assert not rivers_on(SEAS["regional"], TileExecutor()).dynamics.plumes[0].is_steady
    full.dynamics.plumes[0].is_steady = False
    (levels, gradients, states, ledger, *_), expected = of_a_year(quick), of_a_year(full)
    np.testing.assert_allclose(levels, expected[0], rtol=2e-5)
    for found, own in ((gradients.sum(axis=1), expected[1].sum(axis=1)), (states, expected[2]), (ledger, expected[3])):
        np.testing.assert_allclose(found, own, atol=2e-5 * abs(own).max())


def test_water_that_no_source_reaches_is_not_transported_and_changes_no_level(monkeypatch):
    grid, wet = grid_of(12, 400, 0.5), np.ones((12, 400), bool)
    wet[8] = False  # the water to its north has no source
    given = {"wet": wet, "places": (3, 410, 10, 1220), "speed": 0.1, "river_share": 0.5}
    expected = of_a_year(rivers_on(grid, TileExecutor(), **given))
    monkeypatch.setattr(tiles, "LEAST_CELLS", 100)
    for executor in (Cutting(1), Cutting(3)):
        sea = rivers_on(grid, executor, **given)
        assert 0 < sum(np.count_nonzero(tile.own_areas) for tile in sea.water.tiles) < wet.sum() / 5
        for found, own in zip(of_a_year(sea), expected, strict=True):
            np.testing.assert_allclose(found, own, rtol=1e-7, atol=1e-7 * abs(own).max())
    monkeypatch.setattr(plumes, "_OUT_OF_REACH", 1e-3)
    assert not np.allclose(of_a_year(rivers_on(grid, TileExecutor(), **given))[0], expected[0], rtol=1e-4)


def test_waters_that_lie_apart_exchange_nothing():
    wet = np.ones((12, 200), bool)
    wet[:, 70:130] = False
    sea = sea_of(
        find_model("plankton-anchored"), grid_of(12, 200), 1, 0.05, wet=wet, executor=Cutting(2), chlorophyll=1.0
    )
    assert [tile.tile.takes for tile in sea.dynamics.water.tiles] == [{}, {}]


@pytest.mark.parametrize("grid", SEAS.values(), ids=SEAS)
def test_multigrid_removes_the_same_divergence_as_the_factors(grid, monkeypatch):
    exact = coupled_case("anchored", grid).dynamics.flows[0].fluxes
    monkeypatch.setattr(flow, "MOST_FACTORISED", 0)
    monkeypatch.setattr(flow, "_COARSEST", 20)
    np.testing.assert_allclose(
        coupled_case("anchored", grid).dynamics.flows[0].fluxes, exact, atol=1e-11 * abs(exact).max()
    )
