"""The shape of the repository."""

import ast
import re

import pytest
from samples import ROOT

from planktide.models.builtin import CALIBRATED_MODEL, NUTRIENTS_MODEL, SOURCES_MODEL
from planktide.models.declaration.estimands import ESTIMANDS
from planktide.models.declaration.traits import Traits
from planktide.models.registry import BUILT_IN, find_model

pytestmark = pytest.mark.quick

MOST_FILES = 16


def folders(top):
    """`top` and all below it, apart from what tools leave there."""
    found = [ROOT / top, *(path for path in (ROOT / top).rglob("*") if path.is_dir())]
    return [path for path in found if not any(part.startswith((".", "__")) for part in path.relative_to(ROOT).parts)]


@pytest.mark.parametrize("top", ["pipeline", "grids", "models", "tests", "docs"])
def test_every_folder_can_be_taken_in_at_a_glance(top):
    counts = {
        folder.relative_to(ROOT).as_posix(): sum(path.is_file() for path in folder.glob("[!.]*"))
        for folder in folders(top)
    }
    assert counts[top] > 0
    assert {name: count for name, count in counts.items() if count > MOST_FILES} == {}


def test_each_folder_of_tests_mirrors_one_of_the_source():
    mirrored = [folder.relative_to(ROOT / "tests") for folder in folders("tests") if any(folder.glob("test_*.py"))]
    assert len(mirrored) > 1
    assert [folder for folder in mirrored if not (ROOT / folder).is_dir()] == []


def test_no_model_is_named_outside_its_own_file_and_the_cases():
    own_words = "|".join([*(name for name in BUILT_IN if name != "plankton"), "phytoplankton", "zooplankton", "prey_"])
    for file in (file for room in ("pipeline", "grids", "models") for file in (ROOT / room).rglob("*.py")):
        if "builtin" in file.parts or file.name == "cases.py":
            continue
        tree = ast.parse(file.read_text(encoding="utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                assert not re.search(rf"^plankton$|{own_words}", node.value), (file, node.value)


def names_of_parameters_in(source):
    """As text or as an attribute, those that only the built-in models of loads and of calibrations have."""
    models = [find_model(name) for name in (NUTRIENTS_MODEL, CALIBRATED_MODEL, SOURCES_MODEL)]
    # What a calibration stores is named once, in models/, and the observed input is every model's.
    own = {name for model in models for name in model.inputs} - {*ESTIMANDS, Traits().observed.name}
    own -= {"price", "decay", "untreated", "substeps"}  # also words for a budget's price, and for parts of any model
    nodes = list(ast.walk(ast.parse(source)))
    return {
        getattr(node, "attr", None) or node.value for node in nodes if isinstance(node, ast.Constant | ast.Attribute)
    } & own


def test_the_pipeline_knows_no_parameter_by_name():
    assert names_of_parameters_in("values['mixed_depth'] * p.first_price") == {"mixed_depth", "first_price"}
    for file in (ROOT / "pipeline").rglob("*.py"):
        if file.name not in ("migrations.py", "demo.py"):  # old files have those names, and the demo is a user
            assert names_of_parameters_in(file.read_text(encoding="utf-8")) == set(), file


def test_the_pipeline_holds_no_scientific_default():
    """By this project's custom, a default is called USUAL_ something."""
    of_the_computation = {"USUAL_MEMBERS", "USUAL_PASSES", "USUAL_RANGES"}
    sources = (file.read_text(encoding="utf-8") for file in (ROOT / "pipeline").rglob("*.py"))
    assert {name for source in sources for name in re.findall(r"(?m)^(USUAL_\w+) =", source)} == of_the_computation
