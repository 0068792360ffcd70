"""The report of a load allocation in a browser, beside real runs."""

import re
from pathlib import Path

import pytest
from pypdf import PdfReader
from rivers import SEA, by_name, estuary, write_sea
from samples import summary

import planktide
from planktide.cli.demo_estuary import NAMES


@pytest.fixture
def page(browser):
    opened, trouble = browser.new_page(offline=True), []
    opened.on("pageerror", lambda error: trouble.append(error))
    yield opened
    opened.close()
    assert trouble == []


def show(page, folder="out"):
    page.goto(Path(folder, "report.html").absolute().as_uri())


def shown(page, what="level"):
    rows = page.locator("#trial-zones tbody tr").all()
    return {row.locator("td").first.inner_text(): row.get_attribute(f"data-{what}") for row in rows}


def saved(page, button):
    with page.expect_download() as download:
        page.click(button)
    download.value.save_as(download.value.suggested_filename)
    return download.value.suggested_filename


def assert_agrees_with_a_run(page, plan):
    planktide.run("out/scenario.toml", "scored", plan=plan, figures=False, overwrite=True)
    decision = summary("scored")["decision"]
    levels = {name: float(level) for name, level in shown(page).items()}
    assert levels == pytest.approx({zone["zone"]: zone["planned"] for zone in decision["zones"]}, rel=0.01)
    assert float(page.get_attribute("#trial-cost", "data-cost")) == pytest.approx(decision["planned_cost"], rel=0.01)


def run_estuary(**options):
    given = estuary() | options
    planktide.run(given.pop("chlorophyll"), "out", **{"target": {NAMES[0]: "88%"}, "figures": False, **given})


@pytest.mark.parametrize("water", ["estuary", "sea"])
def test_cuts_from_none_to_all_give_the_levels_of_a_real_run(page, cli, water):
    if water == "sea":
        write_sea()
        assert cli("run", *SEA.split(), "--target", "Inner=85%").code == 0
    else:
        run_estuary(measures=None)
    show(page)
    sliders = page.locator("#trial-sources input").all()
    for cuts in ([0] * 5, [1, 0, 0.3, 0.8, 0], [0, 0.9, 1, 0.1, 0.5], [1] * 5):
        for slider, cut in zip(sliders, cuts, strict=False):
            slider.fill(str(cut))
        assert_agrees_with_a_run(page, {"treatment": saved(page, "#trial-save-cuts")})


def test_ticked_measures_are_saved_as_a_plan_and_a_group_takes_one(page):
    run_estuary()
    show(page)
    chance = by_name("out/zones.csv", "zone")[NAMES[0]]["chance_met"]
    assert float(shown(page, "chance")[NAMES[0]]) == pytest.approx(chance, abs=0.01)
    page.click("#trial-none")
    for name in ("Upper plant: denitrification", "Upper plant: membranes", "Rain gardens"):
        page.get_by_label(name).check()
    assert not page.get_by_label("Upper plant: denitrification").is_checked()
    assert_agrees_with_a_run(page, {"measures": saved(page, "#trial-save-measures")})


def test_another_target_costs_what_a_run_finds(page):
    run_estuary(measures=None)
    show(page)
    page.get_by_label(f"Target of {NAMES[0]}").fill("11.5")
    page.keyboard.press("Enter")
    best = planktide.allocate(**estuary() | {"measures": None}, target={NAMES[0]: 11.5})
    assert float(page.get_attribute("#trial-cost", "data-cost")) == pytest.approx(best["total_cost"].item(), rel=0.02)


def test_the_brief_names_the_place_and_no_flag_and_prints_on_two_pages(page):
    run_estuary(figures=True)
    show(page)
    assert NAMES[0] in page.title()
    brief = page.inner_text("#brief")
    assert re.search(r"\(\d+%\)", page.inner_text(".lead"))
    assert not re.findall(r"--\w+|\b[a-z]+_[a-z]+\b", brief)
    page.pdf(path="report.pdf")
    pages = [own.extract_text() for own in PdfReader("report.pdf").pages]
    assert next(number for number, text in enumerate(pages) if text.lstrip().startswith("The allocation")) <= 2


def test_a_gridded_plan_has_the_map_with_its_rivers_named(page, cli):
    write_sea()
    assert cli("run", *SEA.replace("--no-figures", "").split(), "--target", "Inner=85%").code == 0
    show(page)
    page.wait_for_selector("#explorer[data-ready]")
    assert "Middle" in page.evaluate("() => explorer.data.maps[0].sources.map((source) => source.name)")
    assert "Fall in chlorophyll" in page.inner_text("#showing")
