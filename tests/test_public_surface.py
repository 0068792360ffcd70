"""What was released stays: signatures, flags, scenario keys and the keys of summary.json. Each may only grow."""

import doctest
import inspect
import re

import pytest
import shapely
from samples import geojson, mapped, summary, unknown_keys

import planktide

SIGNATURES = {
    "solve": "model * steps=None method='fbsm' starts=1 save='all' **inputs",
    "run": "scenario_or_case output=None **options",
    "open_raster": "path_or_paths variable=None bbox=None time=None * composite=None depth=None flags=None units=None",
    "analyze": "case * portrait=None **inputs",
    "predator_prey": "order",
    "Model": "name * states controls parameters=None step=None ode=None benefit=None cost=None terminal=None "
    "steps=12 dt=1.0 time_unit='step' description=''",
    "State": "initial unit='1' meaning='' * threshold=None",
    "Control": "lower upper unit='1' meaning='' * limits=(-inf,inf)",
    "Parameter": "default unit='1' meaning='' * at_least=-inf above=-inf at_most=inf",
}

READING = "--bbox --region --time --variable --composite --depth --flags --units"
FLAGS = {
    "demo": "-o --output --overwrite",
    "run": f"{READING} --model --set --sweep --resampling --carbon --order --steps --method --starts --zones "
    "--zone-field --zone --only-zones --no-only-zones --budget -o --output --overwrite --save --format --figures "
    "--no-figures --workers --scheduler",
    "inspect": READING,
    "list": "",
    "analyze": "--set -o --output --figures --no-figures",
    "reproduce": "",
    "orders": "--order --set",
    "plot": "-o --output --step --bbox --region --time --format --animate",
    "fetch": "--bbox --region --time --server --dataset --variable -o --output --overwrite",
}

SCENARIO_KEYS = (
    "version case input variable bbox region time composite depth flags units resampling model carbon order steps "
    "method starts zones zone_field zone only_zones budget save format figures output overwrite workers scheduler "
    "set sweep"
)

ECONOMICS = "gain cost net_gain gain_per_cost"
SUMMARY_KEYS = {
    "": "format_version planktide_version kind synthetic model steps horizon biomass_unit cells why_missing failures "
    "largest_residual most_iterations results budget zones inputs notes warnings seconds files",
    "cells": "total solved missing failed not_converged infeasible starts_disagree",
    "why_missing": "outside_zones not_positive layer_gaps",
    "seconds": "in_blocks blocks assembling products",
    "results": "label solved area_km2 biomass_initial biomass_uncontrolled biomass_controlled states mean_controls "
    f"objective_uncontrolled objective_controlled {ECONOMICS}",
    "budget": "label cap spent gain binding shadow_price unconstrained_cost unconstrained_gain uniform_level "
    "uniform_cost uniform_gain curve",
    "zones": f"zone date area_km2 share_observed biomass_uncontrolled biomass_controlled biomass_gain {ECONOMICS}",
}


@pytest.mark.parametrize(("name", "released"), SIGNATURES.items())
def test_released_signatures_stand(name, released):
    positional, named = [], []
    for parameter in inspect.signature(getattr(planktide, name)).parameters.values():
        text = str(parameter.replace(annotation=parameter.empty)).replace(" ", "")
        (positional if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else named).append(text)
    first, _, rest = released.replace(" **", " * **", " * " not in released).partition(" * ")
    assert positional == first.split()
    assert set(rest.split()) <= set(named)
    assert all("=" in new for new in set(named) - set(rest.split()))


@pytest.mark.parametrize(("command", "released"), FLAGS.items())
def test_released_flags_stand(cli, command, released):
    done = cli(command, "--help")
    offered = re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", done.out, re.MULTILINE)
    assert (done.code, set(released.split()) - set(offered)) == (0, set())


def test_released_scenario_keys_stand():
    assert unknown_keys(SCENARIO_KEYS.split()) == []


def test_released_summary_keys_stand():
    zones = geojson("z.json", {"a": shapely.box(-14, 30, -12, 33)})
    planktide.run(mapped(), "out", zones=zones, budget="50%", starts=2, figures=False)
    for key, released in SUMMARY_KEYS.items():
        part = summary("out")[key] if key else summary("out")
        assert set(released.split()) <= set(part[0] if isinstance(part, list) else part)


@pytest.mark.parametrize("name", planktide.__all__)
def test_each_public_name_has_an_example_that_runs(name):
    mapped()
    text = inspect.getdoc(getattr(planktide, name))
    assert "Parameters\n----------" in text
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert outcome.attempted > 0
    assert outcome.failed == 0


def model_with_a_parameter(name):
    """Its best control is half of that parameter."""
    return planktide.Model(
        "own",
        states={"x": planktide.State(1)},
        controls={"u": planktide.Control(0, 9)},
        parameters={name: planktide.Parameter(1)},
        step=lambda x, u, p: x.x,
        benefit=lambda x, u, p: p[name] * u.u,
        cost=lambda u, p: u.u**2,
    )


@pytest.mark.parametrize("name", [name for name in inspect.signature(planktide.solve).parameters if name != "inputs"])
def test_a_keyword_of_solve_never_hides_a_models_own_parameter(name):
    if name in ("model", "steps", "method", "starts", "save"):  # to reserve another would break someone's model
        with pytest.raises(ValueError, match="reserved"):
            model_with_a_parameter(name)
    else:
        assert planktide.solve(model_with_a_parameter(name), **{name: 6})["u"].values == pytest.approx(3)


def test_the_name_of_an_option_is_free_for_a_models_parameter():
    assert planktide.run(model_with_a_parameter("zones"), set={"zones": 6}, figures=False)["u"].values == pytest.approx(
        3
    )
