import os
import shutil
from pathlib import Path

import cartopy.crs as ccrs
import numpy as np
import pytest
import shapely
from matplotlib import colors
from PIL import Image
from playwright.sync_api import sync_playwright
from samples import field, geojson, geotiff, mapped, summary

import planktide
from planktide.grids.grid import LONLAT, transformer
from planktide.models.solvers.cells import Cells
from planktide.outputs.figures import pictures, style
from planktide.outputs.figures.atlas import Atlas
from planktide.outputs.figures.maps import biomass_groups, sheet
from planktide.result.reader import open_result

HOSTILE = '<img src=x onerror="window.hit=1"></script>$\\bad{$'


def share_of(path, colour):
    pixels = np.asarray(Image.open(path).convert("RGB"), int)
    return (abs(pixels - np.multiply(colors.to_rgb(colour), 255)).max(axis=2) < 2).mean()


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
        atlas = Atlas(pictures.Pictures(result, result.grid))
        both, difference = groups = biomass_groups(atlas, [()], ["zooplankton"], 12)
        figure = sheet(atlas, [()], "", groups)
    assert isinstance(both.scale.norm, colors.LogNorm)
    assert len(both.fields) == 2
    assert difference.scale.norm(0) == pytest.approx(0.5)
    figure.canvas.draw()
    panel, pixels = figure.axes[1], np.asarray(figure.canvas.buffer_rgba())
    point = panel.projection.transform_point(*transformer(place[3], LONLAT).transform(*cell), ccrs.Geodetic())
    x, y = panel.transData.transform(point).astype(int)
    assert pixels[-y, x].tolist() == list(both.scale.colours(1.0, bytes=True))


def test_coarse_pictures_are_means_and_keep_every_failure(monkeypatch):
    monkeypatch.setattr(pictures, "LARGEST_SIDE", 2)
    planktide.run(mapped(), "out", set={"d1": geotiff("d.tif", np.where(field() == 2.41, 5, 0.001))}, figures=False)
    with open_result(Path("out")) as result:
        coarse = pictures.Pictures(result, result.grid)
        np.testing.assert_allclose(
            coarse.of("cost", ()), result.data["cost"].coarsen(lat=4, lon=4, boundary="pad").mean(), rtol=1e-6
        )
        assert coarse.failed(()).tolist() == [[False, False], [False, True]]


def test_plot_draws_again_without_solving(cli, monkeypatch):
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
    monkeypatch.setattr(Cells, "of", None)
    assert cli("plot", "out", "--animate").code == 0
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


def test_the_report_works_offline_in_a_browser():
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    zones = geojson("z.json", {HOSTILE: shapely.box(-14, 30, -12, 33), "plain": shapely.box(-12, 30, -10, 33)})
    files = [mapped("<i>a_2019-05-01.nc"), mapped("b_2020-05-01.nc", field() * 2)]
    planktide.run(files, "out", zones=zones, budget="25%", steps=3)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=["--disable-quic"]).new_page(offline=True)
        trouble = []
        page.on("request", lambda request: request.url.startswith("data:") or trouble.append(request.url))
        page.on("pageerror", lambda error: trouble.append(error))
        page.goto(address := Path("out/report.html").absolute().as_uri())

        assert page.locator("section").evaluate_all("all => all.map(s => s.id)") == [
            "answer",
            "maps",
            "series",
            "budget",
            "zones",
            "health",
            "assumptions",
        ]
        assert f"{summary('out')['results'][0]['biomass_controlled']:.4g}" in page.inner_text("#answer")
        assert HOSTILE in page.inner_text("#zones")
        assert all(
            text in page.inner_text("#assumptions")
            for text in ("<i>a_2019-05-01.nc", "illustrative", "Cells are independent")
        )
        seen = {page.get_attribute("#map", "src")}
        for act in (
            lambda: page.check("[value=uncontrolled]"),
            lambda: page.fill("#step", "1"),
            lambda: page.select_option("#start", index=1),
        ):
            act()
            seen.add(page.get_attribute("#map", "src"))
        assert (len(seen), page.inner_text("#when")) == (4, "after 1 month")
        page.wait_for_function("() => [...document.images].every(image => image.naturalWidth > 0)")
        page.set_viewport_size({"width": 360, "height": 740})
        assert page.evaluate("() => [document.documentElement.scrollWidth, window.hit]") == [360, None]
        assert trouble == [address]
