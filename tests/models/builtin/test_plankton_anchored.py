"""The model that is anchored to an observed baseline."""

import numpy as np
import pytest
import xarray as xr
from samples import REFERENCE

import planktide


def by_step(values, *dims):
    return xr.DataArray(np.asarray(values, float), dims=("step", *dims))


@pytest.mark.parametrize("method", ["fbsm", "sqp"])
@pytest.mark.parametrize("case", REFERENCE["anchored"].values(), ids=REFERENCE["anchored"])
def test_the_anchored_model_matches_its_reference(case, method):
    inputs = case["inputs"] | {"baseline": by_step(case["inputs"]["baseline"])}
    found = planktide.solve("plankton-anchored", method=method, **inputs)
    for run in ("controlled", "uncontrolled"):
        assert found[f"objective_{run}"] == pytest.approx(case[run], rel=1e-6)
    for name in ("phytoplankton_uncontrolled", "zooplankton_controlled"):
        assert found[name].values[1:] == pytest.approx(case[f"{name}_from_step_1"], rel=1e-6)
    for name in "uv":
        assert found[name].values == pytest.approx(case[name], abs=2e-6)


def test_the_anchored_model_keeps_its_baseline_and_survives_any_anomaly():
    assert planktide.solve("plankton-anchored", chlorophyll=0.4)["phytoplankton_uncontrolled"].values == pytest.approx(
        20
    )
    anomalies = xr.DataArray(np.geomspace(1e-3, 1e3, 13), dims="cell")
    found = planktide.solve("plankton-anchored", chlorophyll=anomalies, baseline=1, grazing=0, recovery=0.4)
    assert not found["status"].any()
    logistic = 50 / (1 + (1 / anomalies - 1) * np.exp(-0.4 * found["step"]))
    assert found["phytoplankton_uncontrolled"].T.values == pytest.approx(logistic.values)
