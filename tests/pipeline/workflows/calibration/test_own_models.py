"""A model declares what a calibration fits, so the pipeline needs to know none of its names."""

import re
from pathlib import Path

import numpy as np
import pytest
from rivers import write_bay
from samples import summary

import planktide
from planktide import Control, Model, Parameter, Source, State


def algae():
    return Model(
        "algae",
        states={"algae": State(1), "food": State(0, "mg m-3", drifts=True)},
        parameters={
            "season": Parameter(5, "mg m-3", above=0, calibrated="baseline"),
            "skew": Parameter(1, above=0, calibrated="mean_ratio"),
            "pace": Parameter(1, "month-1", above=0, calibrated="recovery"),
            "fed": Parameter(0.2, at_least=0, at_most=0.9, calibrated="river_share"),
            "usual_food": Parameter(0, "mg m-3", at_least=0),
        },
        sources=Source(
            loads={"food": "load"},
            controls={"removal": Control(0, 1, steady=True)},
            discharge=lambda control, p: (1 - control.removal) * p.load,
            cost=lambda control, p: p.load * control.removal**2,
            depth=10,
            decay={"food": 1.0},
            usual={"food": "usual_food"},
        ),
        step=lambda state, control, p: (
            state.algae ** np.exp(-p.pace) * (1 + p.fed * (state.food / p.usual_food - 1)) ** (1 - np.exp(-p.pace))
        ),
        level=lambda state, p: p.season * p.skew * state.algae,
        time_unit="month",
    )


@pytest.mark.parametrize(("driver", "is_shown"), [("load", True), ("nothing", False)])
def test_an_own_models_response_is_fitted_tested_and_planned_with(driver, is_shown):
    write_bay(driver=driver)
    fitted = planktide.calibrate("bay.csv", loads="loads.csv", model=algae())
    share = float(fitted["river_share"])
    assert share == pytest.approx(0.5 if is_shown else 0, abs=0.1)
    assert bool(re.match("follows", fitted["evidence"].item())) == is_shown
    plan = planktide.allocate(calibration=fitted, time="2001/2024")
    assert plan["share_from_sources"].item() == pytest.approx(share, rel=0.02)


def test_what_is_fitted_keeps_the_models_own_name_and_is_given_to_no_other_equations():
    write_bay()
    own, built_in = (planktide.calibrate("bay.csv", loads="loads.csv", model=model) for model in (algae(), None))
    planktide.run({"calibration": own}, "out", target="90%", figures=False)
    assert "value of this model's <code>fed</code>" in Path("out/report.html").read_text(encoding="utf-8")
    assert summary("out")["calibration"]["inputs"] == ["pace", "fed"]

    with pytest.raises(ValueError, match=r"has fitted fed .* says nothing of river_share"):
        planktide.allocate(calibration=own, model="plankton-nutrients", target="90%")
    with pytest.raises(ValueError, match=r"has fitted river_share .* --set fed=NUMBER"):
        planktide.allocate(calibration=built_in, model=algae(), target="90%")
    stated = planktide.allocate(calibration=built_in, model=algae(), set={"fed": 0.4})
    assert stated["share_from_sources"].item() == pytest.approx(0.4, rel=0.1)
