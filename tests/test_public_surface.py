"""What was released stays: signatures, flags, scenario keys, and the names in each output. Each may only grow.

All are as the latest release, f120486, gives them. It kept everything that the first, 6f66a6a, had.
"""

import doctest
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import RELEASED, ROOT, csv_rows, field, geotiff, mapped, summary, unknown_keys
from synthetic_sea import save, synthetic_sea

import planktide

SIGNATURES = {
    "solve": "model * steps=None method='fbsm' starts=1 save='all' transport=None **inputs",
    "simulate": "model * steps=None save='all' transport=None **inputs",
    "run": "scenario_or_case output=None **options",
    "open_raster": "path_or_paths variable=None bbox=None time=None * composite=None depth=None flags=None units=None "
    "dates=None ignore_valid_range=False only_declared_fills=False",
    "open_result": "path",
    "plot": "result name=None * step=None",
    "calibrate": "chlorophyll",
    "built_in": "name",
    "Transport": "east=0.0 north=0.0 diffusivity=500.0",
    "analyze": "case * portrait=None **inputs",
    "predator_prey": "order",
    "Model": "name * states controls parameters=None step=None ode=None benefit=None cost=None terminal=None "
    "steps=12 dt=1.0 time_unit='step' description=''",
    "State": "initial unit='1' meaning='' * threshold=None relative_to=None drifts=False background=None",
    "Control": "lower upper unit='1' meaning='' * limits=(-inf,inf)",
    "Parameter": "default unit='1' meaning='' * at_least=-inf above=-inf at_most=inf",
}

READING = (
    "--bbox --region --time --variable --depth --flags --units --dates --ignore-valid-range --no-ignore-valid-range "
    "--only-declared-fills --no-only-declared-fills"
)
FLAGS = {
    "demo": "-o --output --overwrite",
    "run": f"{READING} --model --set --sweep --resampling --carbon --order --steps --method --starts --zones "
    "--zone-field --zone --only-zones --no-only-zones --budget -o --output --overwrite --save --format --figures "
    "--no-figures --workers --scheduler --composite --calibration --fill --forcing --plan --currents --diffusivity "
    "--sources --source-reach --coarsen --members --vary",
    "calibrate": f"{READING} --holdout -o --output --overwrite --workers --scheduler",
    "inspect": f"{READING} --composite",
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
    "set sweep dates ignore_valid_range only_declared_fills calibration currents diffusivity sources source_reach "
    "coarsen members fill forcing plan vary"
)

MODELS = (
    "plankton plankton-ode plankton-printed plankton-anchored plankton-outfalls competition competition-running "
    "predator-prey-a predator-prey-b stocking stocking-dimensional stocking-optimal"
)

# Between them, these give every key that a summary can have. released_outputs.json holds the `names_in` the folder
# that the latest release wrote for each.
CALIBRATE = "calibrate series.nc"
COMMANDS = {
    "cells": "run chl.nc --zones bays.json --budget 50% --starts 2 --plan u=0.5 --vary W1=100:300 --members 8",
    "rescued": "run chl.nc --zones bays.json --set delta2=pollution.tif --set zooplankton_floor=1 --save final",
    "sources": "run synthetic.nc --currents synthetic-currents.csv --sources synthetic-sources.csv --zones bays.json "
    "--steps 4 --budget 50% --plan treatment=0.3 --vary half_harm=5:20 --members 8",
    "calibration": CALIBRATE,
    "calibrated": "run image.nc --calibration fitted",
    "one cell": "run plankton-reference",
    "sweep": "run stocking-exclusion --sweep c1=0.3:1.5:2",
}
OUTPUTS = ROOT / "tests/released_outputs.json"


@pytest.mark.quick
@pytest.mark.parametrize(("name", "released"), SIGNATURES.items())
def test_released_signatures_stand(name, released):
    positional, named = [], []
    for parameter in inspect.signature(getattr(planktide, name)).parameters.values():
        text = str(parameter.replace(annotation=parameter.empty)).replace(" ", "")
        (positional if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else named).append(text)
    first, _, rest = released.replace(" **", " * **", " * " not in released).partition(" * ")
    assert positional == first.split()
    assert set(rest.split()) <= {*named, *(text.partition("=")[0] for text in named)}  # one may gain a default
    assert all("=" in new or new.startswith("**") for new in set(named) - set(rest.split()))


@pytest.mark.quick
@pytest.mark.parametrize(("command", "released"), FLAGS.items())
def test_released_flags_stand(cli, command, released):
    done = cli(command, "--help")
    offered = re.findall(r"(?:^  |, )(--?[a-z][\w-]*)", done.out, re.MULTILINE)
    assert (done.code, set(released.split()) - set(offered)) == (0, set())


@pytest.mark.quick
def test_released_scenario_keys_stand():
    assert unknown_keys(SCENARIO_KEYS.split()) == []


def test_released_models_stand():
    assert [planktide.built_in(name).name for name in MODELS.split()] == MODELS.split()


def write_inputs():
    shutil.copytree(RELEASED / "format-1-sources", ".", dirs_exist_ok=True)
    mapped(), geotiff("pollution.tif", np.where(field() > 2, 1.3, 0.3))
    series = synthetic_sea(6, (3, 4))[0]
    save(series, "series.nc"), save(series[-1:], "image.nc")


def steps_of(name):
    """The commands that write the folder `out`."""
    command = COMMANDS[name]
    before = [f"{CALIBRATE} -o fitted"] if "fitted" in command else []
    return [*before, f"{command} -o out" + " --no-figures" * command.startswith("run")]


def paths_in(value, path=""):
    """Every key, as in transport.sources.rank. Those of `inputs` are the user's files."""
    if isinstance(value, list) and value:
        return {found for item in value for found in paths_in(item, path)}
    if isinstance(value, dict) and value and path != "inputs":
        return {found for key, item in value.items() for found in paths_in(item, f"{path}.{key}".lstrip("."))}
    return {path}


def names_in(folder):
    """By file: the keys of the summary, the columns of each table, and the variables of the arrays."""
    names = {"summary.json": sorted(paths_in(summary(folder)))}
    names |= {path.name: list(csv_rows(path)[0]) for path in sorted(Path(folder).glob("*.csv"))}
    return names | {path.name: sorted(xr.load_dataset(path).variables) for path in Path(folder).glob("*.nc")}


@pytest.mark.parametrize("name", COMMANDS)
def test_released_keys_columns_and_variables_stand(cli, name):
    write_inputs()
    for command in steps_of(name):
        done = cli(*command.split())
        assert done.code == 0, done.err
    found = names_in("out")
    for file, released in json.loads(OUTPUTS.read_text())[name].items():
        if file.endswith(".csv"):  # columns keep their order too
            assert [column for column in found[file] if column in released.split()] == released.split(), file
        else:  # a table that was empty may since have gained keys
            missing = [
                key for key in released.split() if not any(f"{own}.".startswith(f"{key}.") for own in found[file])
            ]
            assert missing == [], file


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
