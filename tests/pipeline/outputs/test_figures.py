"""Figures show the result's values where they belong."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cartopy.crs as ccrs
import numpy as np
import pytest
from matplotlib import colors
from PIL import Image
from samples import field, geotiff, mapped

import planktide
from planktide.grids.space.grid import LONLAT, transformer
from planktide.inputs import blocks
from planktide.outputs.figures import style
from planktide.outputs.figures.images import save_figures
from planktide.outputs.figures.maps import pictures
from planktide.outputs.figures.maps.atlas import Atlas
from planktide.outputs.figures.maps.sheets import biomass_groups, sheet
from planktide.outputs.look import Look
from planktide.outputs.notation import told_apart
from planktide.result import overview
from planktide.result.reader import open_result


def share_of(path, colour):
    pixels = np.asarray(Image.open(path).convert("RGB"), int)
    return (abs(pixels - np.multiply(colors.to_rgb(colour), 255)).max(axis=2) < 2).mean()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("place", "cell"),
    [
        ((-14, 33, 0.5, LONLAT), (-12.25, 30.75)),
        ((178.5, 60, 0.5, LONLAT), (-179.75, 57.75)),
        ((3e5, 3.5e6, 1e4, "EPSG:32629"), (335e3, 3455e3)),
    ],
)
def test_a_cell_is_drawn_where_it_lies_on_shared_scales(place, cell):
    values = np.full((6, 8), 0.2)
    values[1, 3] = 9
    planktide.run(geotiff("a.tif", values, *place), "out", figures=False)
    with open_result(Path("out")) as result:
        atlas = Atlas(result, result.grid, [()], 12)
        both, difference = groups = biomass_groups(atlas, ["zooplankton"])
        figure = sheet(atlas, "", groups)
    assert isinstance(both.scale.norm, colors.LogNorm)
    assert len(both.fields) == 2
    assert difference.scale.norm(0) == pytest.approx(0.5)
    figure.canvas.draw()
    panel, pixels = figure.axes[1], np.asarray(figure.canvas.buffer_rgba())
    point = panel.projection.transform_point(*transformer(place[3], LONLAT).transform(*cell), ccrs.Geodetic())
    x, y = panel.transData.transform(point).astype(int)
    assert pixels[-y, x].tolist() == list(both.scale.colours(1.0, bytes=True))


def test_coarse_pictures_are_means_and_keep_every_failure(monkeypatch):
    monkeypatch.setattr(overview, "LARGEST_SIDE", 2)
    planktide.run(mapped(), "out", set={"d1": geotiff("d.tif", np.where(field() == 2.41, 5, 0.001))}, figures=False)
    with open_result(Path("out")) as result:
        coarse = pictures.Pictures(result, result.grid)
        np.testing.assert_allclose(
            coarse.of("cost", ()), result.data["cost"].coarsen(lat=4, lon=4, boundary="pad").mean(), rtol=1e-6
        )
        assert coarse.marks(()).failed.tolist() == [[False, False], [False, True]]


def test_plot_draws_again_without_solving(cli):
    lon = np.arange(-11.75, -8, 0.5)
    values = np.where((lon > -9.5) | (field() < 0.5), np.nan, field())
    cli(
        "run",
        mapped(values=values, lon=lon),
        "-o",
        "out",
        "--no-figures",
        "--set",
        f"d1={geotiff('d.tif', np.where(field() > 2, 5, 0.001), -12)}",
    )
    Path("chl.nc").unlink()
    command = [sys.executable, "-m", "planktide", "plot", "out", "--animate"]
    done = subprocess.run(command, env=os.environ | {"PLANKTIDE_CACHE": "kernels"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not Path("kernels").exists()  # to solve anything, it would have had to compile
    names = {"chlorophyll", "phytoplankton", "zooplankton", "total_biomass", "control", "time_series"}
    assert {path.stem for path in Path("out/figures").glob("*.png")} == names
    assert all(
        share_of("out/figures/zooplankton.png", colour) > 0.02 for colour in (style.FAILED, style.LAND, style.NO_DATA)
    )
    assert Image.open("out/figures/total_biomass.gif").n_frames == 13
    assert (
        cli("plot", "out/result.nc", "-o", "part", "--step", 3, "--bbox", -12, 30, -11, 32, "--format", "svg").code == 0
    )
    assert "Zooplankton after 3 months" in Path("part/figures/zooplankton.svg").read_text()
    assert "<b>6</b>cells solved" in Path("part/report.html").read_text(encoding="utf-8")
    assert "has 0 to 12" in cli("plot", "out", "--step", 13).err
    assert "no readable result" in cli("plot", "part").err


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (["competition-baseline", "--save", "final"], {"time_series"}),
        (["plankton-reference", "--sweep", "delta1=0:3:9"], {"sweep"}),
        (
            ["stocking-bistable", "--sweep", "c1=0.1:2:9", "--sweep", "c2=0.1:2:9", "--sweep", "s1=0.3:0.9:3"],
            {"sweep", "regimes"},
        ),
        (["plankton-printed", "--sweep", "r1=0:1:3", "--sweep", "r2=0:1:3"], {"sweep"}),
    ],
)
def test_cells_and_sweeps_get_their_figures_and_report(cli, arguments, names):
    cli("run", *arguments, "-o", "out")
    assert {path.stem for path in Path("out/figures").iterdir()} == names
    assert Path("out/report.html").read_text(encoding="utf-8").count("data:image/webp") == len(names)


def test_a_large_map_is_averaged_down_as_it_is_solved_just_as_when_it_is_read_back(cli, monkeypatch):
    monkeypatch.setattr(overview, "LARGEST_SIDE", 40)
    monkeypatch.setattr(overview, "MOST_VALUES", 100_000)
    monkeypatch.setattr(blocks, "SIDE", 32)
    generator = np.random.default_rng(0)
    values = np.where(generator.random((67, 75)) < 0.3, np.nan, generator.uniform(0.1, 3, (67, 75)))
    values[:40, :40] = np.nan
    planktide.run(geotiff("a.tif", values, size=0.01), "out")
    with open_result(Path("out")) as result:
        assert (result.detail.picture, result.detail.explorer) == (2, 4)
        means = result.data["zooplankton_controlled"].coarsen(lat=4, lon=4, boundary="pad").mean()
        np.testing.assert_allclose(result.overview(()).cubes["zooplankton_controlled"], means, rtol=1e-6)

    def drawn(folder):
        """Each figure, and the numbers behind the report's map."""
        page = Path(folder, "report.html").read_text(encoding="utf-8")
        (numbers,) = re.findall(r'<script[^>]*type="application/json"[^>]*>(.*?)</script>', page, re.DOTALL)
        return {"map": numbers} | {path.name: path.read_bytes() for path in Path(folder).glob("figures/*")}

    assert cli("plot", "out", "-o", "again").code == 0
    first, again = drawn("out"), drawn("again")
    assert "zooplankton.png" in first
    assert [name for name in first | again if first.get(name) != again.get(name)] == []


def test_a_map_can_be_saved_with_a_tight_box():
    planktide.run(mapped(), "out", figures=False)
    planktide.plot("out", "zooplankton").savefig("tight.png", bbox_inches="tight")
    assert share_of("tight.png", "white") < 0.7


def test_a_png_holds_the_figure_at_its_resolution():
    def make():
        figure = style.new_figure(1)
        figure.set_facecolor(style.LAND)
        return figure

    assert list(save_figures(Path(), {"b": make, "a": make}, looks={"a": Look(width=101.6)})) == ["b", "a"]
    assert share_of("figures/a.png", style.LAND) == 1
    assert (Image.open("figures/a.png").size, Image.open("figures/b.png").size) == ((1200, 300), (2007, 300))
    assert Image.open("figures/a.png").info["dpi"] == pytest.approx((300, 300), abs=0.01)


def test_a_small_change_gets_the_digits_that_show_it():
    assert told_apart(273.14, 281.42) == ("273.1", "281.4")
    assert told_apart(101.263, 101.317) == ("101.26", "101.32")
    assert told_apart(1 / 3, 1 / 3 + 1e-9) == ("0.3333", "0.3333")
