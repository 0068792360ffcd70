"""A case beside its paper."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
from samples import REFERENCE

import planktide
from planktide.api.reproduce import solved_case


def text_of(path):
    return html.unescape(Path(path).read_text(encoding="utf-8"))


@pytest.mark.quick
def test_a_case_cites_its_paper_and_sets_its_result_beside_the_optimum(cli):
    done = cli("run", "predator-prey-a-baseline", "--no-figures", "-o", "out")
    assert re.search(
        r"Objective with control +0\.4896 +0\.5096\nh at each step +0 0 0 0 0\.04 0\.3 +0 0\.01 ", done.out
    )
    for text in (done.out, text_of("out/report.html")):
        assert "Figure 1 and Table 1 of Dasumani, Lenhart, Onyambu and Moore (2026)" in text
        assert "h is the share of the reserve moved to the target prey" in text
        assert "the published control is not optimal: in the same equations it gives 0.4892" in text
    marks = [line for line in planktide.plot("out").axes[-1].lines if line.get_label() == "h, published"]
    assert [list(line.get_ydata()) for line in marks] == [[0, 0, 0, 0, 0.04, 0.3]]


@pytest.mark.parametrize(
    ("options", "figure"),
    [
        ("--set M2=0 --save final", "Figure 3"),
        ("--order augment,grow,prey-on,decay", "Figure 2"),
        ("--set M2=0.01", None),
        ("--steps 7", None),
        ("--set reserve_floor=0.6", None),
        ("--budget 50%", None),
    ],
)
def test_a_published_result_is_shown_only_for_the_problem_that_was_published(cli, options, figure):
    done = cli("run", "predator-prey-a-baseline", *options.split(), "--no-figures")
    assert "Dasumani, Lenhart, Onyambu and Moore (2026)" in done.out
    assert re.findall(r"This case is (Figure \d+)", done.out) == [figure] * bool(figure)
    assert ("Published" in done.out) == bool(figure)


def test_the_printed_controls_give_what_an_independent_computation_found():
    for name, known in REFERENCE["augmentation"].items():
        assert solved_case(name)[1].objectives.from_printed == pytest.approx(known["printed"], abs=2e-6)


def test_our_plankton_has_the_shapes_that_are_claimed_of_it():
    result = solved_case("plankton-reference")[0].data
    for name in ("phytoplankton_uncontrolled", "zooplankton_uncontrolled", "phytoplankton_controlled"):
        assert (np.diff(result[name]) < 0).all()
    rises = np.diff(result["zooplankton_controlled"]) > 0
    assert (rises[:5].all(), rises[-2:].any()) == (True, False)


def test_one_report_has_a_line_for_every_figure_and_table_of_the_four_papers(cli):
    Path("papers").mkdir()
    Path("papers/report.html").write_text("mine")
    assert (cli("reproduce", "-o", "papers").code, Path("papers/report.html").read_text()) == (2, "mine")
    assert cli("reproduce", "-o", "out").code == 0
    lines = [
        dict(re.findall(r'<tr><td>((?:Fig|Tab).*?)</td><td data-label="Outcome">(.*?)</td><td [^>]*>[A-Z].{30}', own))
        for own in text_of("out/report.html").split("<section")[1:]
    ]
    plankton, competition, predator_prey, stocking = lines
    assert set(plankton) == {"Figure 1", "Figure 2", "Figures 3 and 4", "Figure 5", "Table 1"}
    assert set(competition) == {f"Figure {n}" for n in range(1, 10)}
    assert set(predator_prey) == {"Table 1", *(f"Figure {n}" for n in range(1, 11))}
    assert set(stocking) == {"Table 1", *(f"Figure {n}" for n in ("1a", "1b", "1c", "1d", "2a", "2b", "2c"))}
    assert (competition["Figure 1"], competition["Figure 2"]) == ("ours is higher", "reproduced")
    assert [predator_prey[f"Figure {n}"].startswith("reproduced") for n in range(1, 11)] == [False, True] * 5
    assert "DIFFERS" not in str(lines)
    assert len(list(Path("out/figures").iterdir())) == text_of("out/report.html").count("<img") == 25
