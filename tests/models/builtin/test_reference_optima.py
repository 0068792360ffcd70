"""The built-in models against optima that were found independently."""

import numpy as np
import pytest
from samples import REFERENCE, solved

from planktide import predator_prey
from planktide.models.registry import find_model
from planktide.scenario.cases import cases


@pytest.mark.quick
@pytest.mark.parametrize("method", ["fbsm", "sqp"])
@pytest.mark.parametrize(("chlorophyll", "known"), REFERENCE["plankton"].items())
def test_plankton_matches_the_reference(chlorophyll, known, method):
    found = solved("plankton", {"chlorophyll": float(chlorophyll)}, method=method)
    for run in ("controlled", "uncontrolled"):
        assert found[f"objective_{run}"] == pytest.approx(known[f"objective_{run}"], rel=1e-6)
        final = [found[f"{state}_{run}"][-1] for state in ("phytoplankton", "zooplankton")]
        assert final == pytest.approx(known[f"final_{run}"], rel=1e-5)
    assert np.ravel([found["u"], found["v"]]) == pytest.approx(known["u"] + known["v"], abs=2e-5)


@pytest.mark.parametrize("method", ["fbsm", "sqp"])
@pytest.mark.parametrize(("name", "known"), REFERENCE["augmentation"].items())
def test_published_scenarios_reach_the_true_optimum(name, known, method):
    case = cases()[name]
    found = solved(case["model"], case.get("set"), method=method)
    assert found["objective_controlled"] == pytest.approx(known["controlled"], rel=1e-6)
    assert found["objective_uncontrolled"] == pytest.approx(known["uncontrolled"], rel=1e-6)
    for control in find_model(case["model"]).controls:
        assert found[control] == pytest.approx(known[control], abs=1e-4)


def test_events_happen_in_the_order_given():
    found = solved(predator_prey("decay,prey on,augment,grow"), {"h_min": 0.1, "h_max": 0.1}, steps=1)
    predator = 0.5 * 0.975
    prey = 0.2 * (1 - 0.4 * predator) + 0.07
    assert found["predator_controlled"][1] == pytest.approx(predator * 1.1)
    assert found["prey_controlled"][1] == pytest.approx(prey * (0.25 * (1 - prey / 0.5) * (prey / 0.5 - 0.25) + 1))
    with pytest.raises(ValueError, match="each event once"):
        predator_prey("grow,grow,decay,augment")
