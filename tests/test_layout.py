"""The shape of the repository."""

import ast
import re

import pytest
from samples import ROOT

from planktide.models.registry import BUILT_IN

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
