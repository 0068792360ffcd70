"""Figures at a journal's widths, with the limits, letters and differences that were asked for."""

from contextlib import chdir
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import shapely
from matplotlib.text import Text
from PIL import Image
from pypdf import PdfReader
from rivers import write_sea
from samples import ROOT, currents, field, geojson, geotiff, mapped, stored, table

import planktide
from planktide.outputs.figures import style
from planktide.outputs.figures.catalogue import Drawing, figure_makers
from planktide.outputs.figures.layout import finished
from planktide.outputs.look import Look
from planktide.result.reader import open_result
from planktide.result.summary import shown_maps, summarise

SITES = ROOT / "examples/sites.csv"
LONG = "Reserva de la Biosfera del Archipiélago de Revillagigedo"


def two_dates():
    zones = {f"{LONG} {n}": shapely.box(-13 + n / 50, 31, -12.9 + n / 50, 31.1) for n in range(4)}
    files = [mapped("a_2019-05-01.nc", field() * 900), mapped("b_2020-05-01.nc", field() * 1100)]
    return files, {"zones": geojson("z.json", zones), "budget": "40%", "vary": {"delta1": (0.1, 0.3)}, "members": 8}


def outfalls():
    sources = table("s.csv", "name,lon,lat,load", [(LONG, -13, 31, 4000), ("Next door", -13, 31, 3900)])
    return mapped(), {"currents": currents(), "sources": sources, "steps": 2}


def targets():
    write_sea()
    return "chl.nc", {"currents": "uv.nc", "sources": "rivers.csv", "zones": "bays.geojson", "target": "90%"}


# Each gives a run's input and options, and then the figures to look at, if not all.
RUNS = {
    "two dates": (two_dates, "total_biomass time_series control budget_curve sensitivity"),
    "the globe": (lambda: (geotiff("a.tif", np.resize(field(), (18, 36)), -180, 90, 10), {}), "total_biomass"),
    "a projected strip": (lambda: (geotiff("a.tif", field()[:, :2], 3e5, 3.5e6, 1e4, "EPSG:32629"), {}), "zooplankton"),
    "a case": (lambda: ("competition-baseline", {}), ""),
    "sites": (lambda: ("predator-prey-a", {"set": {"ku": f"{SITES}:capacity"}}), "prey threshold"),
    "a sweep": (lambda: ("stocking", {"sweep": {"c1": "0.1:2:4", "c2": "0.1:2:4"}, "steps": 5}), ""),
    "outfalls": (outfalls, "plume sources mass_balance currents"),
    "targets": (targets, ""),
}


def texts_drawn(figure, monkeypatch):
    """Each text that reaches the canvas, with its size in points and its box."""
    drawn = {}

    def watched(text, renderer, draw=Text.draw):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn[id(text)] = text.get_text(), text.get_fontsize(), Text.get_window_extent(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", watched)
        figure.canvas.draw()
    return list(drawn.values())


def faults_of(figure, monkeypatch):
    texts, page = texts_drawn(figure, monkeypatch), figure.bbox.padded(0.02 * figure.dpi)
    assert len(texts) > 3
    faults = [f"{text} is {size} pt" for text, size, _ in texts if size < 7]
    faults += [f"{text} is cut off" for text, _, box in texts if not all(page.contains(*end) for end in box.corners())]
    return faults + [f"{a} is on {b}" for (a, _, one), (b, _, two) in combinations(texts, 2) if one.overlaps(two)]


@pytest.mark.parametrize(("make", "names"), RUNS.values(), ids=RUNS)
def test_at_85_and_170_mm_no_text_is_small_cut_off_or_on_another(make, names, monkeypatch):
    source, options = make()
    planktide.run(source, "out", figures=False, **options)
    with open_result(Path("out")) as result:
        summary = summarise(result, totals := result.totals())
        makers = figure_makers(Drawing.of(result, totals, summary, shown_maps(result, summary), None))
        for name, width in ((name, width) for name in names.split() or makers for width in (85, 170)):
            with style.house_style(Look(width, letters=True)):
                figure = finished(makers[name]())
            assert figure.get_figwidth() * 25.4 == pytest.approx(width)
            assert faults_of(figure, monkeypatch) == [], (name, width)


@pytest.fixture(scope="module")
def dated(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("dated")):
        zones = geojson("z.json", {name: shapely.box(-13, 31, -12.9, 31.1 + n / 99) for n, name in enumerate("pqr")})
        planktide.run(mapped("chl_2019-05-01.nc"), "out", zones=zones, figures=False)
    return folder / "out"


def test_that_check_finds_a_figure_that_is_merely_resized(dated, monkeypatch):
    figure = planktide.plot(dated)
    figure.set_size_inches(figure.get_size_inches() / 2)
    assert any(" is on " in fault for fault in faults_of(figure, monkeypatch))


@pytest.mark.quick
def test_limits_letters_and_percentages_are_those_asked_for(dated):
    figure = planktide.plot(dated, limits=(10, 2000), difference="percent", difference_limits=(0, 200), letters=True)
    *panels, levels, differences = figure.axes
    assert [panel.get_title() for panel in panels] == ["(a) Without control", "(b) With control", "(c) Difference"]
    assert (*levels.get_xlim(), *differences.get_xlim()) == pytest.approx((10, 2000, 0, 200))
    assert differences.get_xlabel() == "Change with control (%)"
    last = stored(dated).isel(step=-1).sortby("lat")
    percent = 100 * (last["biomass_controlled"] / last["biomass_uncontrolled"] - 1)
    shades = differences._colorbar.cmap(percent.values / 200, bytes=True)
    np.testing.assert_allclose(panels[2].images[0].get_array(), shades, atol=2)


def test_a_title_gives_the_inputs_date_as_the_start_and_every_zone_is_marked(dated):
    figure = planktide.plot(dated)
    assert figure.get_suptitle() == "Total biomass after 12 months, starting from 2019-05-01"
    assert planktide.plot(dated, "chlorophyll").get_suptitle() == "Input chlorophyll-a, 2019-05-01"
    assert [text.get_text() for text in figure.axes[0].texts if text.get_visible()] == ["A", "B", "C"]
    assert {"A: p", "B: q", "C: r"} <= {text.get_text() for text in figure.legends[0].texts}


def test_the_command_writes_that_width_and_limits_only_the_populations(cli, dated):
    done = cli("plot", dated, "-o", "paper", "--width", 85, "--limits", 11, 13, "--letters", "--format", "pdf")
    assert done.code == 0, done.err
    biomass, control = (PdfReader(f"paper/figures/{name}.pdf").pages[0] for name in ("total_biomass", "control"))
    assert float(biomass.mediabox.width) / 72 * 25.4 == pytest.approx(85)
    assert all(text in biomass.extract_text() for text in ("(c) Difference", "12.5"))
    assert "12.5" not in control.extract_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 6.7}, "from 80 to 400, in millimetres"),
        ({"limits": (5, 1)}, "the lower one first"),
        ({"difference_limits": 5}, "must be two numbers"),
        ({"difference": "ratio"}, "absolute or percent"),
        ({"name": "time_series", "limits": (1, 5)}, "are for maps"),
    ],
)
def test_what_cannot_be_drawn_is_refused(dated, options, message):
    with pytest.raises(ValueError, match=message):
        planktide.plot(dated, **options)


def test_a_percentage_scale_ends_at_a_total_loss():
    later = field() * np.resize([1.02, 0.97, 1.05, 0.01, 1.01, 30], field().shape)
    planktide.run([mapped("a_2019-05-01.nc"), mapped("b_2020-05-01.nc", later)], "out", steps=1, figures=False)
    bar = planktide.plot("out", "chlorophyll", difference="percent").axes[-1]
    assert bar.get_xlim() == pytest.approx((-100, 2900))
    assert bar._colorbar.norm(np.array([-100.0, 0, 2900])).tolist() == pytest.approx([0, 0.5, 1])


def test_differences_far_from_zero_use_the_whole_scale():
    planktide.run("predator-prey-a", "out", set={"delta1": geotiff("d.tif", 0.3 + field() / 12)}, figures=False)
    last = stored("out").isel(step=-1)
    gained = last["prey_controlled"] - last["prey_uncontrolled"]
    assert 0.25 < gained.min() < gained.max() < 0.4
    figure = planktide.plot("out")
    assert (figure.get_suptitle(), figure.axes[2].get_title()) == ("Prey after 6 steps", "Difference")
    brightness = np.asarray(Image.fromarray(np.asarray(figure.axes[2].images[0].get_array())).convert("L"), int)
    assert np.ptp(brightness) > 100
