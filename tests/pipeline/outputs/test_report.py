"""The report in Chromium, with no network: what each interaction does, and the values that it shows."""

import csv
import io
import re
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import shapely
from matplotlib import colors
from PIL import Image
from pypdf import PdfReader
from rivers import write_bay
from samples import currents, field, geojson, geotiff, gridded, mapped, stored, summary, table

import planktide
from planktide.grids.space.grid import LONLAT, transformer
from planktide.outputs.figures import style
from planktide.outputs.report import explorer
from planktide.outputs.report.explorer import pack

HOSTILE = '<img src=x onerror="window.hit=1"></script>$\\bad{$'
SHOWN = 6e-4  # the relative error of four significant digits
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}


class Report:
    def __init__(self, browser, folder, **device):
        self.page, self.trouble = browser.new_page(offline=True, **device), []
        self.address = (folder / "report.html").absolute().as_uri()
        self.page.on("request", lambda it: it.url.startswith(("data:", self.address)) or self.trouble.append(it.url))
        self.page.on("pageerror", lambda error: self.trouble.append(error))
        self.page.set_default_timeout(20_000)
        self.page.goto(self.address)
        if self.page.locator("#explorer").count():
            self.page.wait_for_selector("#explorer[data-ready]")

    def on_screen(self, x, y):
        self.page.locator("#map").scroll_into_view_if_needed()
        self.settle()
        return self.page.evaluate(
            """([x, y]) => {
              const [{ frame }, corner] = [explorer.figure.view, byId("map").getBoundingClientRect()];
              return [corner.left + frame.x_scale.compute(x), corner.top + frame.y_scale.compute(y)];
            }""",
            [x, y],
        )

    def settle(self):
        self.page.evaluate("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")

    def point_at(self, x, y):
        self.page.mouse.move(*self.on_screen(x, y))
        return self.page.inner_text("#readout")

    def value_at(self, x, y):
        self.point_at(x, y)
        return number(self.page.inner_text("#readout b").split()[0])

    def colour_at(self, x, y):
        left, top = self.on_screen(x, y)
        shot = self.page.screenshot(clip={"x": left, "y": top, "width": 1, "height": 1})
        return Image.open(io.BytesIO(shot)).convert("RGB").getpixel((0, 0))

    def curves(self):
        rows = self.page.evaluate(
            "() => [...byId('picked-values').rows].map(r => [...r.cells].map(c => c.textContent))"
        )
        return {name: [number(text) for text in texts if text] for name, *texts in list(zip(*rows, strict=True))[1:]}

    def zoom_by_wheel(self, amount):
        self.page.keyboard.down("Control")
        self.page.mouse.wheel(0, amount)
        self.page.keyboard.up("Control")

    def view(self):
        self.settle()
        return np.array(self.page.evaluate("() => explorer.figure.ranges.map((range) => [range.start, range.end])"))


def number(text):
    return float(text.replace(",", ""))


@pytest.fixture
def opened(browser):
    reports = []
    yield lambda folder, **device: reports.append(Report(browser, Path(folder), **device)) or reports[-1]
    for report in reports:
        assert report.page.evaluate("() => window.hit") is None
        assert report.trouble == []
        report.page.close()


@pytest.fixture(scope="module")
def two_dates(tmp_path_factory):
    """With zones, a budget, a cell that has no data and one that cannot be solved."""
    with chdir(folder := tmp_path_factory.mktemp("dates")):
        zones = geojson("z.json", {HOSTILE: shapely.box(-14, 30, -12, 33), "plain": shapely.box(-12, 30, -10, 32)})
        values = np.where(field() == 0.23, np.nan, field())
        files = [mapped("<i>a_2019-05-01.nc", values), mapped("b_2020-05-01.nc", values * 2)]
        deaths = geotiff("d.tif", np.where(field() == 2.2, 5, 0.001))
        planktide.run(files, "out", zones=zones, budget="25%", steps=3, set={"d1": deaths})
    return folder / "out"


def total(cell, run):
    return (cell[f"phytoplankton_{run}"] + cell[f"zooplankton_{run}"]).values


def test_the_page_says_what_the_summary_says(opened, two_dates):
    page = opened(two_dates).page
    sections = page.locator("section").evaluate_all("all => all.map(s => s.id)")
    assert sections == ["answer", "maps", "series", "budget", "zones", "health", "assumptions"]
    assert f"{summary(two_dates)['results'][0]['biomass_controlled']:.4g}" in page.inner_text("#answer")
    assert HOSTILE in page.inner_text("#zones")
    assumptions = page.inner_text("#assumptions")
    assert all(text in assumptions for text in ("<i>a_2019-05-01.nc", "illustrative", "Cells are independent"))
    assert page.locator("#coarsened").count() == 0
    page.wait_for_function("() => [...document.images].every(image => image.naturalWidth > 0)")


def test_the_pointer_reads_each_variable_run_step_and_date(opened, two_dates):
    report, place = opened(two_dates), (-12.3, 31.2)
    page, cell = report.page, stored(two_dates).sel(lon=-12.25, lat=31.25)
    first, second = cell.isel(time=0), cell.isel(time=1)
    assert report.point_at(*place).startswith("31.25°N, 12.25°W: ")
    assert report.value_at(*place) == pytest.approx(total(first, "controlled")[3], rel=SHOWN)
    page.check("[value=uncontrolled]")
    assert report.value_at(*place) == pytest.approx(total(first, "uncontrolled")[3], rel=SHOWN)
    page.fill("#step", "1")
    page.select_option("#start", index=1)
    assert page.inner_text("#when") == "after 1 month"
    assert report.value_at(*place) == pytest.approx(total(second, "uncontrolled")[1], rel=SHOWN)
    page.select_option("#layer", "Zooplankton")
    page.check("[value=difference]")
    gained = second["zooplankton_controlled"] - second["zooplankton_uncontrolled"]
    assert report.value_at(*place) == pytest.approx(float(gained[1]), rel=SHOWN)
    page.select_option("#layer", index=3)
    assert report.value_at(*place) == pytest.approx(float(second["u"][1]), rel=SHOWN)
    page.select_option("#layer", "Cost")
    assert report.value_at(*place) == pytest.approx(float(second["cost"]), rel=SHOWN)
    assert page.is_disabled("#step")
    assert report.point_at(-13.25, 30.25).endswith(": no data")
    assert report.point_at(-13.75, 32.75).endswith(": the solver failed")


def test_each_cell_has_the_colour_of_its_value(opened, two_dates):
    report = opened(two_dates)
    for place, colour in [((-13.25, 30.25), style.NO_DATA), ((-13.75, 32.75), style.FAILED)]:
        assert report.colour_at(*place) == pytest.approx(np.multiply(colors.to_rgb(colour), 255), abs=2)
    scale, result = report.page.evaluate("() => explorer.layer.scale"), stored(two_dates).isel(time=0)
    for lon, lat in [(-13.75, 30.25), (-11.25, 31.25), (-10.75, 32.75)]:
        shade = np.searchsorted(scale["edges"], total(result.sel(lon=lon, lat=lat), "controlled")[-1])
        assert report.colour_at(lon, lat) == pytest.approx(scale["colours"][shade], abs=3)


def test_a_click_plots_a_cell_or_a_zone(opened, two_dates):
    report, result = opened(two_dates), stored(two_dates).isel(time=0)
    page, cell = report.page, result.sel(lon=-11.25, lat=30.75)
    whole = summary(two_dates)["results"][0]["biomass_controlled"]
    assert report.curves()["Total biomass with control"][-1] == pytest.approx(whole, rel=SHOWN)

    page.mouse.click(*report.on_screen(-11.2, 30.8))
    curves = report.curves()
    assert page.inner_text("#picked") == "30.75°N, 11.25°W"
    assert curves["Total biomass with control"] == pytest.approx(total(cell, "controlled"), rel=SHOWN)
    assert curves["Total biomass without control"] == pytest.approx(total(cell, "uncontrolled"), rel=SHOWN)
    assert curves["v"] == pytest.approx(cell["v"].values, rel=SHOWN)
    plotted = page.evaluate(
        """() => [...Bokeh.index].flatMap((view) => view.model.renderers ?? [])
             .map((renderer) => renderer.data_source.data.ys).filter(Boolean)"""
    )
    assert plotted[0][1] == pytest.approx(total(cell, "controlled"), rel=1e-4)
    assert plotted[1][0][::2] == pytest.approx(cell["u"].values, rel=1e-4)

    page.check("[value=zone]")
    page.mouse.click(*report.on_screen(-13, 31))
    known = next(row for row in summary(two_dates)["zones"] if row["zone"] == HOSTILE)
    assert page.inner_text("#picked") == f"The mean of the zone {HOSTILE}"
    assert report.curves()["Total biomass with control"][-1] == pytest.approx(known["biomass_controlled"], rel=SHOWN)
    assert page.locator("#zones [aria-pressed=true]").count() == 1


def test_the_mean_curves_are_over_the_cells_of_the_headline_where_some_are_rescued(opened):
    predation = geotiff("d.tif", np.where(field() > 1.3, 4, 0.4))
    result = planktide.run("predator-prey-a", "out", set={"delta1": predation})
    compared = result.where(result["status_uncontrolled"] == 0)
    assert 0 < compared["cost"].count() < result["cost"].count()
    mean, curves = compared.weighted(result["cell_area"]).mean(("lat", "lon")), opened("out").curves()
    for name, variable in {"Prey with control": "prey_controlled", "Prey without control": "prey_uncontrolled"}.items():
        assert curves[name] == pytest.approx(mean[variable].values, rel=SHOWN)
    reserve = planktide.plot("out", "threshold").axes[1].images[0].get_array()
    assert not (reserve == (0, 114, 178, 255)).all(axis=-1).any()  # control only takes from it, so it never saves it


def test_a_table_sorts_by_number_and_picks_a_zone_at_its_date(opened, two_dates):
    report = opened(two_dates)
    page, rows = report.page, sorted(summary(two_dates)["zones"], key=lambda row: row["gain"])
    for expected in (rows, rows[::-1]):
        page.click("#zones th button:text-is('Gain')")
        shown = page.locator("#zones [data-pick]").evaluate_all("all => all.map(b => [b.dataset.key, b.dataset.map])")
        assert shown == [[row["zone"], row["date"]] for row in expected]
    known = next(row for row in rows if row["zone"] == "plain" and row["date"].startswith("2020"))
    page.click(f"[data-key=plain][data-map='{known['date']}']")
    assert page.evaluate("() => byId('start').selectedIndex") == 1
    without = report.curves()["Total biomass without control"][-1]
    assert without == pytest.approx(known["biomass_uncontrolled"], rel=SHOWN)


def test_the_map_pans_and_zooms_by_mouse(opened, two_dates):
    report = opened(two_dates)
    page, whole, value = report.page, report.view(), report.value_at(-12.25, 31.25)
    report.zoom_by_wheel(-400)
    page.wait_for_function("() => !explorer.showsAll")
    zoomed = report.view()
    assert (np.diff(zoomed) < 0.9 * np.diff(whole)).all()

    start, end = report.on_screen(-12.25, 31.25), report.on_screen(-11.75, 31.25)
    page.mouse.down()
    page.mouse.move(*end, steps=4)
    page.mouse.up()
    assert report.view() - zoomed == pytest.approx(np.array([[-0.5, -0.5], [0, 0]]), abs=0.02)
    assert report.on_screen(-12.25, 31.25) != start
    assert report.value_at(-12.25, 31.25) == value
    assert page.inner_text("#picked") == "The mean of the whole map"  # a drag is no click
    page.click("#zoom-reset")
    assert report.view() == pytest.approx(whole)


def test_the_wheel_scrolls_the_page_and_nothing_takes_the_map_out_of_sight(opened, two_dates):
    report = opened(two_dates)
    page, whole = report.page, report.view()
    report.point_at(-12, 31.5)
    before = page.evaluate("() => scrollY")
    page.mouse.wheel(0, 120)
    page.wait_for_function("(before) => scrollY > before", arg=before)
    assert report.view() == pytest.approx(whole)
    report.point_at(-12, 31.5)
    for _ in range(5):
        report.zoom_by_wheel(900)
    page.click("#zoom-out")
    assert report.view() == pytest.approx(whole)

    page.click("#zoom-in")
    for _ in range(3):
        page.mouse.move(*report.on_screen(*report.view().mean(axis=1)))
        page.mouse.down()
        page.mouse.move(1200, 700, steps=3)
        page.mouse.up()
    assert report.view().mean(axis=1) == pytest.approx([-14, 33])


@pytest.mark.parametrize("device", [{"viewport": {"width": 1280, "height": 640}}, PHONE], ids=["laptop", "phone"])
def test_a_picked_cells_curves_are_on_screen_and_the_pick_can_be_cleared(opened, two_dates, device):
    report = opened(two_dates, **device)
    page = report.page
    for clear in (lambda: page.click("#clear"), lambda: page.keyboard.press("Escape")):
        assert not page.is_visible("#clear")
        page.mouse.click(*report.on_screen(-11.25, 32.25))
        report.settle()
        assert page.inner_text("#picked") == "32.25°N, 11.25°W"
        for box in (page.locator(name).bounding_box() for name in ("#picked", "#chart-level", "#chart-schedule")):
            assert -1 <= box["y"] < box["y"] + box["height"] <= device["viewport"]["height"] + 1
        clear()
        assert page.inner_text("#picked") == "The mean of the whole map"
        assert page.evaluate("() => explorer.figure.marks.data.x.length") == 0


@pytest.fixture(scope="module")
def wide_tables(tmp_path_factory):
    """A bay's plan with ranges, whose tables have the most columns. Its 40 sources fill more than a page."""
    with chdir(folder := tmp_path_factory.mktemp("bay")):
        chlorophyll, _ = write_bay(4)
        dates = np.datetime64("2001-01") + np.arange(len(chlorophyll))
        rows = [(f"Plant {n}", date, 10 ** (n / 8), 1500 + 200 * n) for n in range(40) for date in dates]
        loads = table("loads.csv", "name,date,TN (t/month),first_price", rows)
        planktide.run("bay.csv", "out", loads=loads, target="80%", vary=True, members=8)
    return folder / "out"


@pytest.mark.parametrize("result", ["two_dates", "wide_tables"])
def test_at_360_px_every_digit_and_row_is_shown_and_figures_can_be_read(opened, request, result):
    page = opened(request.getfixturevalue(result), **PHONE).page
    page.evaluate("() => document.querySelectorAll('details').forEach((details) => (details.open = true))")
    assert page.evaluate("() => document.documentElement.scrollWidth") == 360
    cells = page.locator("td").evaluate_all(
        """all => all.filter((cell) => cell.textContent).map((cell) => {
          const [own, holder] = [cell, cell.closest(".scroll")].map((part) => part.getBoundingClientRect());
          const isWhole = own.height > 0 && own.right <= 360 && cell.scrollWidth <= cell.clientWidth + 1;
          const isLabelled = !cell.cellIndex || getComputedStyle(cell, "::before").content !== "none";
          return isWhole && isLabelled && own.bottom <= holder.bottom + 1 ? "" : cell.textContent;
        })"""
    )
    assert (len(cells) > 100, set(cells)) == (True, {""})
    widths = page.locator("img").evaluate_all("all => all.map((image) => image.getBoundingClientRect().width)")
    assert min(widths) / (170 / 25.4 * 72) * style.SMALL >= 9  # the height of the smallest text, in px


@pytest.mark.parametrize("result", ["two_dates", "wide_tables"])
def test_printed_tables_keep_their_size_and_their_headers(opened, request, result):
    page, sizes = opened(request.getfixturevalue(result), viewport={"width": 880, "height": 700}).page, []

    def note_size(text, placed, written, _, size):
        sizes.extend([size * abs(placed[0] * written[0])] * bool(text.strip()))

    sheets = PdfReader(io.BytesIO(page.pdf(format="A4"))).pages
    texts = [" ".join(sheet.extract_text(visitor_text=note_size).split()) for sheet in sheets]
    assert min(sizes) > 7.9
    header, row = (
        ("removed", r"Plant \d+ [\d,.]+ \d+%") if result == "wide_tables" else ("default", r"growth rate|cost weight")
    )
    with_rows = [text for text in texts if re.search(row, text)]
    assert len(with_rows) >= (2 if result == "wide_tables" else 1)
    assert all(header in text.lower() for text in with_rows)


def test_ranges_and_other_cells_that_start_with_a_number_sort_by_their_numbers(opened, two_dates):
    page = opened(two_dates).page
    for texts in (
        ["-0.5 to 2", "0.39 to 0.4", "0.4 to 0.45", "0.4 to 0.5"],
        ["950,000 to 2 million", "1.5 million to 3 million", "1.25 billion to 2 billion", "n/a"],
        ["0.95 (-3%)", "8.822, met", "8.9 (-15.0%)", "10.38"],
        ["2019-05-01", "2019-11-01", "2020-01-01", "2020-01-15"],
    ):
        page.locator("#zones td:last-child").evaluate_all(
            "(all, texts) => all.forEach((cell, row) => (cell.textContent = texts[row]))", texts[::-1]
        )
        page.click("#zones th:first-child")
        page.click("#zones th:last-child")
        assert page.locator("#zones td:last-child").all_inner_texts() == texts


def test_the_keyboard_alone_does_it_all(opened, two_dates):
    report = opened(two_dates)
    page, whole = report.page, report.view()
    page.focus("#step")
    page.keyboard.press("ArrowLeft")
    while page.evaluate("() => document.activeElement.id") != "map":
        page.keyboard.press("Tab")
    for key in ("Shift+ArrowLeft", "Shift+ArrowDown", "ArrowUp", "ArrowRight", "ArrowRight", "Enter", "+"):
        page.keyboard.press(key)
    cell = stored(two_dates).isel(time=0).sel(lon=-12.75, lat=30.75)
    assert page.inner_text("#picked") == "30.75°N, 12.75°W"
    assert number(page.inner_text("#readout b").split()[0]) == pytest.approx(total(cell, "controlled")[2], rel=SHOWN)
    assert report.view().mean(axis=1) == pytest.approx([-12.75, 30.75])
    assert np.diff(report.view()) == pytest.approx(np.diff(whole) / 2)
    page.keyboard.press("Home")
    assert report.view() == pytest.approx(whole)


def test_it_fits_a_phone_and_answers_to_touch(opened, two_dates):
    report = opened(two_dates, **PHONE)
    page, whole = report.page, report.view()
    assert page.evaluate("() => document.documentElement.scrollWidth") == 360
    page.touchscreen.tap(*report.on_screen(-11.25, 32.25))
    assert page.inner_text("#picked") == "32.25°N, 11.25°W"
    assert page.inner_text("#readout").startswith("32.25°N, 11.25°W: ")

    (x, y), touch = report.on_screen(-12, 31.5), page.context.new_cdp_session(page)
    for kind, apart in [("touchStart", 20), *(("touchMove", wide) for wide in range(25, 70, 5)), ("touchEnd", None)]:
        fingers = [{"x": x + side * apart, "y": y} for side in (-1, 1)] if apart else []
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    assert (np.diff(report.view()) < 0.9 * np.diff(whole)).all()


def test_it_prints_with_its_map_and_without_its_controls(opened, two_dates):
    report = opened(two_dates)
    page, colour = report.page, report.colour_at(-11.25, 31.25)
    assert len(re.findall(rb"/Type /Page\b", page.pdf())) >= 3
    page.emulate_media(media="print")
    assert not page.is_visible("#controls")
    assert page.inner_text("#showing").startswith("Total biomass")
    assert report.colour_at(-11.25, 31.25) == colour


def test_sources_are_picked_from_the_map_and_from_the_table(opened):
    lat, lon = np.arange(30.125, 33, 0.25), np.arange(-39.875, -36, 0.25)
    places = [(HOSTILE.replace('"', "'"), -39.1, 30.6, 4000), ("twin", -39.1, 30.6, 900), ("large", -38.1, 31.4, 20000)]
    files = {"currents": currents(lat=lat, lon=lon), "sources": table("s.csv", "name,lon,lat,load", places)}
    planktide.run(gridded("chl_2019-03.nc", lat=lat, lon=lon), "out", **files)
    with Path("out/sources.csv").open(encoding="utf-8-sig") as file:
        known = {row["name"]: row for row in csv.DictReader(file)}
    report = opened("out")
    assert report.page.locator("section").first.get_attribute("id") == "sources"

    def check_picked(name):
        assert report.page.inner_text("#picked").startswith(f"{name}, ranked {known[name]['rank']}: ")
        schedule = [float(value) for key, value in known[name].items() if re.fullmatch(r"treatment_\d+", key)]
        assert report.curves()["share of the load removed"] == pytest.approx(schedule, abs=1e-4)
        assert report.page.inner_text("#sources [aria-pressed=true]") == name

    report.page.get_by_role("button", name="large").click()
    check_picked("large")
    for name, *_ in places[:2]:  # they share a cell
        report.page.mouse.click(*report.on_screen(-39.125, 30.625))
        check_picked(name)
    report.page.select_option("#layer", "Harm of a discharge")
    assert report.value_at(-38.125, 31.375) == pytest.approx(float(known["large"]["value_per_tonne"]), rel=SHOWN)


def test_a_map_that_is_too_large_is_coarsened_and_says_so(opened, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_BYTES", 3000)
    planktide.run(mapped(values=np.where(field() == 0.23, np.nan, field())), "out")
    report = opened("out")
    side = int(re.search(r"mean of up to (\d+) ", report.page.inner_text("#coarsened"))[1])
    corner = stored("out").sortby("lat").isel(lat=slice(side), lon=slice(side))
    assert report.value_at(-13.9, 30.1) == pytest.approx(np.nanmean(total(corner, "controlled")[-1]), rel=SHOWN)


@pytest.mark.parametrize(
    ("place", "cell"), [((178.5, 60, 0.5, LONLAT), (180.25, 57.75)), ((3e5, 3.5e6, 1e4, "EPSG:32629"), (335e3, 3455e3))]
)
def test_positions_are_right_across_the_antimeridian_and_on_a_projected_grid(opened, place, cell):
    planktide.run(geotiff("a.tif", field(), *place), "out", save="final")
    report = opened("out")
    report.page.select_option("#layer", "Input chlorophyll-a")
    lon, lat = transformer(place[3], LONLAT).transform(*cell)
    north, west = re.match(r"([\d.]+)°N, ([\d.]+)°W", report.point_at(*cell)).groups()
    assert (float(north), float(west)) == pytest.approx((lat, -lon % 360), abs=1e-4)
    assert report.value_at(*cell) == field()[1, 3]


def test_packed_numbers_come_back_in_the_browser(opened, two_dates):
    values = np.random.default_rng(0).normal(size=(3, 200)) * 10.0 ** np.linspace(-30, 30, 200)
    values[1, :4] = np.nan, 0, np.inf, -np.inf
    back = opened(two_dates).page.evaluate("async (it) => (await unpack(it)).map((row) => [...row])", pack(values))
    np.testing.assert_allclose(np.array(back, float), values, rtol=1.6e-5)
