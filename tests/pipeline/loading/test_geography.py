"""What is simulated and what is counted, where sources enter, what --coarsen keeps, and what the memory holds."""

import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pyproj
import pytest
import shapely
import xarray as xr
from samples import ROOT, csv_rows, currents, geojson, gridded, stored, summary, table
from scipy import ndimage

import planktide
from planktide.grids.space.coarse_cells import coarse_cells
from planktide.grids.space.grid import LONLAT, Axis, Grid
from planktide.grids.space.sea import open_water
from planktide.models import memory
from planktide.models.transport.mesh import Mesh
from planktide.result.reader import open_result
from planktide.result.summary import summarise

NEO = "MY1DMW_CHLORA_2015-01-01.FLOAT.TIFF"


def grid_of(west, south, east, north, side):
    axes = (Axis(low + side / 2, side, round((high - low) / side)) for low, high in ((south, north), (west, east)))
    return Grid(*axes, pyproj.CRS(LONLAT))


ATLANTIC, NICARAGUA = grid_of(-40, 30, -36, 33, 0.25), grid_of(-88, 9, -82, 14, 0.1)
PANAMA = grid_of(-82, 7.4, -78.4, 11, 0.1)


def on(grid):
    return {"lat": grid.y.values, "lon": grid.x.values}


def by_shoreline(grid, values=1.0):
    return gridded("chl.nc", np.where(open_water(grid), values, np.nan), **on(grid))


def drawn(*rows):
    """A map in which ~ is water, with north at the top."""
    return np.array([[letter == "~" for letter in row] for row in rows])[::-1]


def in_the_desert(values):
    """The shoreline has no water here, so only the cells with data are sea. The equator halves the map."""
    rows, columns = np.shape(values)
    grid = grid_of(36.8, -rows / 200, 36.8 + columns / 100, rows / 200, 0.01)
    assert not open_water(grid).any()
    return gridded("chl.nc", values, **on(grid)), grid


@pytest.fixture
def run(cli):
    def call(raster, sources, *options, header="name,lon,lat,load"):
        given = "--sources", table("s.csv", header, sources)
        done = cli("run", raster, *given, *options, "-o", "out", "--no-figures", "--overwrite")
        assert done.code == 0, done.err
        rows = {row["name"]: row for row in csv_rows("out/sources.csv")}
        values = {name: float(row["value_per_tonne"]) for name, row in rows.items()}
        return SimpleNamespace(
            said=done.err + done.out, rows=rows, values=values, summary=summary("out"), result=stored("out")
        )

    return call


@pytest.mark.parametrize("options", [(), ("--bbox", -40, 30, -36, 33), ("--coarsen", 2)], ids=str)
def test_a_zone_gains_what_it_does_in_the_whole_box_under_the_same_plan(run, options):
    raster, zones = by_shoreline(ATLANTIC, 2.0), geojson("z.json", {"east": shapely.box(-38.1, 30.9, -37, 32)})
    options = *options, "--zones", zones, "--currents", currents(**on(ATLANTIC)), "--plan", "treatment=0.5"
    options += "--set", "substeps=128"  # so fine that neither run makes its steps finer than the other's
    sources = [("upstream", -39.4, 31.4, 90_000, 0), ("inside", -37.9, 31.4, 9000, 1)]
    whole = run(raster, sources, *options, header="name,lon,lat,load,treatment_max")
    part = run(raster, [source[:4] for source in sources], *options, "--only-zones")
    assert part.summary["zones"][0]["plan_gain"] == pytest.approx(whole.summary["zones"][0]["plan_gain"], rel=1e-9)
    assert part.summary["results"][0]["plan"]["gain"] == pytest.approx(part.summary["zones"][0]["plan_gain"])
    assert "discharge but are not treated: upstream" in part.said
    assert part.values["upstream"] > float(part.rows["upstream"]["treatment_mean"]) == 0


def test_zones_in_a_global_file_get_a_margin_and_may_be_under_cloud(run, cli):
    globe = grid_of(-180, -90, 180, 90, 1)
    cloud = (abs(globe.y.values[:, None] - 31) < 2) & (abs(globe.x.values + 38) < 2)
    zones = "--zones", geojson("z.json", {"a": shapely.box(-39, 30, -37, 32), "b": shapely.box(5, 20, 6, 21)})
    raster, sources = by_shoreline(globe, np.where(cloud, np.nan, 1)), [("in", -38.5, 31.5, 900), ("out", -41, 31, 900)]
    part = run(raster, sources, *zones, "--zone", "a", "--only-zones")
    assert "simulated up to 1,000 km around the zones (longitude -50 to -26, latitude 21 to 41)" in part.said
    assert (list(part.rows), part.summary["cells"]["solved"]) == (["in", "out"], 4)
    ashore = cli("run", raster, "--sources", "s.csv", *zones, "--zone", "b", "--only-zones", "--bbox", -45, 15, 10, 35)
    assert (ashore.code, "The zones cover only land" in ashore.err) == (2, True)


def test_a_box_names_the_sources_whose_plumes_it_cuts_off(run):
    sources = [("in", -38, 31.4, 900), ("upstream", -42.5, 31.4, 900), ("downstream", -33.5, 31.4, 900)]
    sources += [("beside", -38, 33.2, 900), ("remote", -60, 31, 90_000)]
    said = run(by_shoreline(ATLANTIC), sources, "--currents", currents(east=0.1, **on(ATLANTIC))).said
    assert "a larger box takes them in: upstream; beside (2 with" in said
    assert "may enter" not in run(by_shoreline(ATLANTIC), sources[:3]).said


def test_no_plume_is_expected_across_an_isthmus(run):
    sources = [("in", -80.2, 9.9, 900), ("same sea", -80.5, 9.1, 900), ("other sea", -79.6, 8.6, 900)]
    said = run(by_shoreline(PANAMA), sources, "--bbox", -81.5, 9.3, -79.7, 11, "--diffusivity", 3000).said
    assert "takes them in: same sea (1 with" in said


ON_THE_ISTHMUS = [("inland", -85.95, 11.65, 1000), ("pacific", -86.25, 11.55, 1000), ("lake", -85.45, 11.55, 1000)]


def assert_only_the_lakes_own_source_enters_it(found):
    inland, pacific, lake = found.rows.values()
    assert (float(inland["sea_lon"]) < -86, 25 < float(inland["moved_km"]) < 40) == (True, True)
    assert found.values["inland"] == pytest.approx(found.values["pacific"], rel=0.3)
    assert inland["placement_warning"] == "moved far; moved past a nearer lake"
    assert (pacific["placement_warning"], lake["placement_warning"], lake["moved_km"]) == ("", "in a lake", "0.0")
    assert "must lie in it: inland" in found.said


@pytest.mark.parametrize("factor", [1, 2])
def test_a_mouth_goes_to_the_sea_unless_it_lies_in_a_lake(run, factor):
    assert_only_the_lakes_own_source_enters_it(run(by_shoreline(NICARAGUA), ON_THE_ISTHMUS, "--coarsen", factor))
    if factor == 1:
        assert "moved past a nearer lake" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_mouth_goes_to_the_real_pacific(run, real):
    assert_only_the_lakes_own_source_enters_it(run(real.folder / NEO, ON_THE_ISTHMUS, "--bbox", -88, 9, -82, 14))


def test_in_the_run_of_a_lake_a_mouth_goes_to_the_lake(run):
    found = run(by_shoreline(NICARAGUA), ON_THE_ISTHMUS[:1], "--bbox", -86.2, 11.2, -84.7, 12.2)
    assert (found.rows["inland"]["sea_lon"], found.rows["inland"]["placement_warning"]) == ("-85.85", "")


def test_a_source_that_is_moved_away_from_its_neighbours_is_flagged(run):
    sources = [("a", -79.45, 8.85, 9), ("b", -79.65, 8.65, 9), ("c", -79.62, 9.36, 9)]
    found = run(by_shoreline(PANAMA), sources)
    assert ["its neighbours" in row["placement_warning"] for row in found.rows.values()] == [False, False, True]
    assert "than their neighbours; check their positions: c" in found.said


def pacific_of(grid):
    bodies = ndimage.label(open_water(grid))[0]
    return bodies == bodies[0, -10]


def test_a_sea_under_cloud_is_not_land_and_keeps_its_sources(run, cli):
    raster = by_shoreline(PANAMA, np.where(pacific_of(PANAMA), 1, np.nan))
    found = run(raster, [("pacific", -79.45, 8.85, 9), ("caribbean", -79.75, 9.55, 9)])
    assert (list(found.rows), "Left out: 1 in water that has no data" in found.said) == (["pacific"], True)
    missing = found.summary["why_missing"]
    assert missing["land"] == np.count_nonzero(~open_water(PANAMA))
    assert missing["water_without_data"] == np.count_nonzero(open_water(PANAMA) & ~pacific_of(PANAMA))

    alone = "--sources", table("c.csv", "lon,lat,load", [(-79.75, 9.55, 9)]), "--no-figures"
    assert "lies in water that has no data. Choose a date" in cli("run", raster, *alone).err
    raster.rename("chl_2019-01.nc"), by_shoreline(PANAMA).rename("chl_2019-02.nc")
    series = cli("run", "chl_2019-01.nc", "chl_2019-02.nc", *alone, "-o", "series")
    assert (series.code, "2019-01-01 counts as having no data" in series.err) == (0, True)


@pytest.mark.parametrize("factor", [1, 3])
def test_cloud_is_filled_and_land_is_not(run, factor):
    cloud = np.zeros(PANAMA.shape, bool)
    cloud[-6:, :6] = True
    found = run(by_shoreline(PANAMA, np.where(cloud, np.nan, 1)), [("a", -79.5, 9.05, 900)], "--coarsen", factor)
    assert float(found.result["filled"].sum()) == found.summary["transport"][0]["cells_filled"] == 36 / factor**2
    is_land = ~open_water(PANAMA).reshape(36 // factor, factor, -1, factor).any(axis=(1, 3))
    assert found.summary["why_missing"]["land"] == found.summary["cells"]["missing"] == is_land.sum()
    assert np.array_equal(found.result["filled"].isnull(), is_land)


@pytest.mark.parametrize("factor", [1, 3])
def test_fill_does_not_turn_land_into_sea(factor):
    fishery = runpy.run_path(str(ROOT / "examples/dispersal.py"))["DISPERSAL"]
    raster = by_shoreline(PANAMA, np.where(PANAMA.y.values[:, None] < 10.4, 1, np.nan))
    options = {"set": {"habitat": str(raster)}, "diffusivity": 100, "coarsen": factor, "steps": 2, "figures": False}
    nearest = planktide.run(fishery, "nearest", **options)
    filled = planktide.run(fishery, "filled", fill={"habitat": 1}, **options)
    assert summary("filled")["why_missing"]["land"] == summary("nearest")["why_missing"]["land"] > 0
    xr.testing.assert_allclose(filled["fish_controlled"], nearest["fish_controlled"])


@pytest.mark.parametrize("factor", [2, 4, 5, 6, 7])
def test_coarse_cells_keep_two_oceans_apart(run, factor):
    raster = by_shoreline(PANAMA, np.where(pacific_of(PANAMA), 2, 0.1))
    fine, coarse = (run(raster, [("a", -79.55, 8.95, 0.1)], "--coarsen", n) for n in (1, factor))
    chlorophyll, plume = coarse.result["chlorophyll"], coarse.result["pollutant_uncontrolled"][-1]
    assert set(np.unique(chlorophyll.fillna(2).round(9))) == {0.1, 2}
    assert float(plume.where(chlorophyll < 1).max()) == 0 < float(plume.where(chlorophyll > 1).min())
    assert float(coarse.result["cell_area"].where(chlorophyll > 1).sum()) == pytest.approx(
        PANAMA.areas()[pacific_of(PANAMA)].sum()
    )
    assert coarse.values == pytest.approx(fine.values, rel=1e-4)


def test_the_real_rivers_of_the_gulf_keep_their_ranks_on_coarse_cells(real):
    if not (sea := real.folder.parent / "sea").exists():
        pytest.skip("there is no folder `sea` beside PLANKTIDE_TEST_DATA")
    options = {"time": "2019-05", "sources": f"{sea / 'rivers.csv'}:Ld_DIN", "figures": False}
    fine, coarse = (
        planktide.run(sea / "gulf_of_mexico_chl_2003_2022.nc", str(n), coarsen=n, **options) for n in (1, 4)
    )
    assert np.corrcoef(fine["source_rank"].fillna(0), coarse["source_rank"].fillna(0))[0, 1] > 0.95
    pearl = fine["source_name"].values == "Pearl"
    assert abs(coarse["source_rank"] - fine["source_rank"])[pearl].item() <= 2


STRAIT = drawn(
    "~~~~~~~~~~~~",
    "~~~~~~~~~~~~",
    "~~~~~~~~~~~~",
    "~~~~~~~~~~~~",
    "....~.~~....",
    "....~.~~....",
    "....~.~~....",
    "....~.......",
    "~~~~~~~~~~~~",
    "~~~~~~~~~~~~",
    "~~~~~~~~~~~~",
    "~~~~~~~~~~~~",
)


def test_a_strait_stays_as_open_as_it_is_beside_a_larger_bay(run):
    raster, grid = in_the_desert(np.where(STRAIT, 1, np.nan))
    passed = []
    for factor in (1, 4):
        found = run(raster, [("a", grid.x.values[5], -0.045, 9)], "--coarsen", factor, "--diffusivity", 20).result
        tonnes = found["pollutant_uncontrolled"][-1] * found["cell_area"]
        passed.append(float(tonnes.where(found["lat"] > 0.02).sum() / tonnes.sum()))
    assert passed[1] == pytest.approx(passed[0], rel=0.25)


def test_a_passage_that_coarse_cells_must_close_is_named(run):
    wet = np.zeros((12, 24), bool)
    wet[:, :4] = wet[:, -4:] = wet[5] = wet[7] = True
    wet[6] = False  # two channels, each between its own two basins, share a row of blocks
    raster, grid = in_the_desert(np.where(wet, 1, np.nan))
    sources = [("a", grid.x.values[0], 0.045, 9)]
    assert "cannot keep open 1 of the passages" in run(raster, sources, "--coarsen", 4).said
    assert "cannot keep open" not in run(raster, sources, "--coarsen", 2).said


def test_a_lagoon_that_is_narrower_than_a_coarse_cell_keeps_its_source(run):
    lagoon = np.tile(drawn("~.~~~~~~"), (8, 1))
    raster, grid = in_the_desert(np.where(lagoon, np.where(np.arange(8), 1, 30), np.nan))
    fine, coarse = (run(raster, [("a", grid.x.values[0], 0.005, 0.1)], "--coarsen", n) for n in (1, 4))
    assert coarse.values == pytest.approx(fine.values, rel=0.01)


@pytest.mark.parametrize("seed", range(40))
def test_random_coasts_keep_their_waters_apart_and_whole(seed):
    random, grid = np.random.default_rng(seed), grid_of(0, 0, 2.4, 2.4, 0.1)
    wet = ndimage.gaussian_filter(random.normal(size=grid.shape), random.uniform(1, 2)) > -0.03
    factor = random.choice([2, 3, 4, 6])
    cells = coarse_cells(grid, wet, factor, np.empty(0, int))
    mesh, held = Mesh(cells.areas > 0, cells.areas, cells.openings), cells.owners >= 0
    pairs = set(zip(ndimage.label(wet)[0][held], mesh.bodies[mesh.cell_at].ravel()[cells.owners[held]], strict=True))
    assert len({coarse for _, coarse in pairs}) == len(pairs)
    assert len({fine for fine, _ in pairs}) == len(pairs) or len(cells.closed)
    assert cells.areas.sum() == pytest.approx(grid.areas()[held].sum())


def test_coarse_cells_join_round_the_globe():
    cells = coarse_cells(grid_of(-180, -20, 180, 20, 10), np.ones((4, 36), bool), 2, np.empty(0, int))
    assert cells.openings[: 2 * 19].reshape(2, 19)[:, :-1].tolist() == np.ones((2, 18)).tolist()


@pytest.mark.parametrize("factor", [1, 3])
def test_mirroring_or_turning_the_map_changes_no_value(run, factor):
    random = np.random.default_rng(4)
    wet = ndimage.gaussian_filter(random.normal(size=(18, 18)), 1.5) > -0.08
    chlorophyll = np.where(wet, random.uniform(0.5, 3, wet.shape), np.nan)
    names = np.zeros(wet.shape, int)
    names.flat[random.choice(wet.size, 12, replace=False)] = np.arange(1, 13)
    found = []
    for turn in (np.asarray, np.fliplr, np.flipud, lambda values: np.rot90(values, 2)):
        raster, grid = in_the_desert(turn(chlorophyll))
        sources = [
            (f"s{turn(names)[i, j]}", grid.x.values[j], grid.y.values[i], 1) for i, j in np.argwhere(turn(names))
        ]
        found.append(run(raster, sources, "--coarsen", factor, "--diffusivity", 5).values)
    assert found[1:] == [pytest.approx(found[0], rel=1e-6)] * 3


def test_a_gap_between_two_observations_is_filled_alike_from_either_side():
    values = np.tile([1.0, np.nan, 3, np.nan, np.nan, np.nan, 2, 2], (2, 1))
    starts = []
    for side in (1, -1):
        chlorophyll = xr.DataArray(values[:, ::side], {"lat": [30.125, 30.375], "lon": ATLANTIC.x.values[:8]})
        source = pd.DataFrame({"lon": [-39.1], "lat": 30.1, "load": 9})
        result = planktide.simulate("plankton-outfalls", chlorophyll=chlorophyll, sources=source)
        starts.append(result["phytoplankton_uncontrolled"].values[0, 0, ::side].tolist())
    assert starts == [[50, 50, 150, 150, 100, 100, 100, 100]] * 2


def test_zones_on_coarse_cells_count_water_and_sum_to_the_whole(run):
    halves = {"west": shapely.box(-83, 7, -80.1, 12), "east": shapely.box(-80.1, 7, -78, 12)}
    options = "--zones", geojson("z.json", halves), "--coarsen", 4
    found = run(by_shoreline(PANAMA), [("a", -79.55, 8.95, 900)], *options).summary
    assert sum(zone["gain"] for zone in found["zones"]) == pytest.approx(found["results"][0]["gain"])
    with open_result(Path("out")) as result:
        again = summarise(result, result.totals())
    assert [zone["gain"] for zone in again["zones"]] == pytest.approx([zone["gain"] for zone in found["zones"]])


@pytest.mark.parametrize("lon", [-38.2, -38.125, -38.05])
def test_a_border_through_the_centre_of_a_sources_cell_charges_one_zone(run, lon):
    halves = {"west": shapely.box(-40, 30, -38.125, 33), "east": shapely.box(-38.125, 30, -36, 33)}
    found = run(by_shoreline(ATLANTIC), [("a", lon, 31.375, 9000)], "--zones", geojson("z.json", halves))
    assert sorted(zone["cost"] for zone in found.summary["zones"]) == pytest.approx([0, float(found.rows["a"]["cost"])])
    assert found.rows["a"]["zone"] == ("east" if lon > -38.125 else "west")


LARGE = grid_of(-150, -50, -110, -30, 0.1)


def test_a_sea_is_refused_for_the_memory_that_is_free_now(cli, monkeypatch):
    raster, real = gridded("chl.nc", np.ones(LARGE.shape), **on(LARGE)), psutil.virtual_memory()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: real._replace(available=2**29))
    done = cli("run", raster, "--model", "plankton-anchored", "--diffusivity", 9, "--no-figures", "-o", "out")
    assert (done.code, Path("out").exists()) == (2, False)
    assert "0.50 GiB is free on this machine. Use a smaller box, or cells that are 4 times as wide" in done.err
    dates = xr.DataArray(np.ones(ATLANTIC.shape), on(ATLANTIC)).expand_dims(case=5000)
    with pytest.raises(ValueError, match="GiB of memory"):
        planktide.solve("plankton-anchored", chlorophyll=dates, transport=planktide.Transport())


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "")),
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")),
    ],
)
def test_the_limit_of_a_cgroup_above_is_heeded(monkeypatch, line, folder, files):
    Path(folder, "step").mkdir(parents=True)
    for name, text in {files[0]: "9000", files[1]: "5000", "memory.stat": f"{files[2]}inactive_file 300"}.items():
        Path(folder, name).write_text(text + "\n")
    Path(folder, "step", files[0]).write_text("max\n"), Path("own").write_text(f"1:cpu:/\n{line}\n")
    monkeypatch.setattr(memory, "CGROUPS", Path()), monkeypatch.setattr(memory, "OWN_CGROUPS", Path("own"))
    assert memory.memory_at_hand() == (4300, "left under the limit of this container or job")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_sea_is_refused_under_ulimit():
    gridded("chl.nc", np.ones(LARGE.shape), **on(LARGE))
    command = 'ulimit -v 3000000; "$0" -m planktide run chl.nc --model plankton-anchored --diffusivity 9 --steps 200'
    done = subprocess.run(["bash", "-c", command, sys.executable], capture_output=True, text=True, check=False)
    assert (done.returncode, "left under ulimit -v" in done.stderr, "Traceback" in done.stderr) == (2, True, False)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("model", ["plankton-anchored", "plankton-outfalls"])
def test_the_estimate_covers_the_real_peak(model):
    grid = grid_of(-150, -50, -110, -30, 0.2)
    gridded("chl.nc", np.random.default_rng(0).uniform(0.5, 2, grid.shape), **on(grid))
    sources = str(table("s.csv", "lon,lat,load", [(-130, -40, 9000)])) if "outfalls" in model else None
    script = f"""
import psutil, planktide
from planktide.inputs import limits
check = limits.check_sea
def watched(size, **options):
    print(size.needed(), psutil.Process().memory_info().rss)
    return check(size, **options)
limits.check_sea = watched
planktide.run("chl.nc", model={model!r}, sources={sources!r}, steps=24, diffusivity=20, figures=False)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    estimate, before, peak = map(float, done.stdout.split())
    assert estimate / 4 < 1024 * peak - before < estimate


@pytest.mark.parametrize("error", [MemoryError("Unable to allocate 9 GiB"), RuntimeError("SUPERLU_MALLOC fails for b")])
def test_memory_that_runs_out_all_the_same_is_one_message(cli, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr("planktide.execution.sea.maps.sea_inputs", fail)
    done = cli("run", by_shoreline(ATLANTIC), "--model", "plankton-anchored", "--diffusivity", 9)
    assert (done.code, f"The memory ran out ({error}). Use a smaller box" in done.err) == (2, True)
    with pytest.raises(MemoryError, match="Use a smaller box"):
        planktide.solve(
            "plankton-anchored",
            chlorophyll=xr.DataArray(np.ones(ATLANTIC.shape), on(ATLANTIC)),
            transport=planktide.Transport(),
        )
