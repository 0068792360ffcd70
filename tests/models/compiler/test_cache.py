"""The cache of compiled kernels. Each of its processes compiles only the smallest program."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from planktide import Control, Model, State
from planktide.models.compiler import cache, codegen

SCRIPT = """
import numpy as np
from planktide import Control, Model, State
from planktide.models.compiler.cache import compiled
from planktide.models.compiler.tables import lane_table, padded, table

model = Model("triple", states={"x": State(1)}, controls={"u": Control(0, 1)}, step=lambda s, c, p: 3 * s.x + c.u)
kernel, gradients, ones = compiled(model, "jacobian"), table(2, 1), padded(np.ones((1, 1)))
kernel.step_adjoint(padded(np.ones((kernel.CONSTANTS, 1))), ones, ones, ones, gradients, lane_table(1), 1)
print(gradients.ravel())
"""


def start(folder="cache", before=""):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", before + SCRIPT], env=os.environ | {"PLANKTIDE_CACHE": folder}, **options
    )


def said_by(process):
    out, errors = process.communicate()
    assert out == "[3. 1.]\n", errors
    return errors


def test_two_processes_compile_a_program_once_and_damage_costs_only_a_recompile():
    assert sorted("Compiling" in said_by(process) for process in [start(), start()]) == [False, True]
    code = next(Path("cache").glob("*/__pycache__/*.nbc"))
    code.write_bytes(code.read_bytes()[:-200] + bytes(200))
    assert "Compiling" in said_by(start())
    next(Path("cache").glob("*.shortcut")).write_bytes(b"\xff torn")
    assert "Compiling" not in said_by(start())


def test_a_cache_that_cannot_be_written_is_done_without():
    Path("file").touch()
    assert "Cannot write the cache" in said_by(start("file/cache"))


def test_an_edit_of_the_compiler_recompiles_only_what_it_can_change():
    shutil.copytree(cache.COMPILER, "compiler", ignore=shutil.ignore_patterns("__pycache__"))
    copy = "import pathlib, planktide.models.compiler.cache as cache; cache.COMPILER = pathlib.Path('compiler')"
    for edited, recompiles in (("lanes.py", True), ("derivatives.py", False), ("lanes.py", True)):
        with Path("compiler", edited).open("a") as file:
            file.write("# an edit\n")
        assert ("Compiling" in said_by(start(before=copy))) == recompiles


@pytest.mark.quick
def test_all_that_a_program_imports_is_part_of_its_key():
    copied = [f"kernels/{name}.py" for files in codegen.PROGRAMS.values() for name in (*files, "stepping", "advection")]
    statements = [
        node for file in (*copied, *cache.IMPORTED) for node in ast.parse((cache.COMPILER / file).read_text()).body
    ]
    statements += ast.parse(codegen._APPENDIX.format(inputs="", constants="0")).body
    found = set()
    for node in statements:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("planktide"):
            module = node.module.removeprefix("planktide.models.compiler").strip(".").replace(".", "/")
            found |= {f"{module or alias.name}.py" for alias in node.names}
    assert found == set(cache.IMPORTED)


def test_models_that_differ_only_in_names_and_defaults_share_their_machine_code():
    def growth(state, start, factor):
        return Model(
            state, states={state: State(start)}, controls={"u": Control(0, 1)}, step=lambda s, c, p: factor * s[0] + c.u
        )

    one, renamed, other = (cache.compiled(growth(*own), "jacobian") for own in (("a", 1, 3), ("b", 2, 3), ("a", 1, 4)))
    assert one is renamed
    assert one is not other


@pytest.mark.quick
@pytest.mark.parametrize("program", codegen.PROGRAMS)
def test_every_program_defines_all_that_any_equation_can_call(program):
    def step(state, control, p):
        x, u = state.x, control.u
        smooth = np.exp(u) + np.log(x) + np.sin(x) + np.cos(u) + np.tanh(x) + np.sqrt(x) + x**u
        return smooth + np.minimum(x, u) + np.maximum(x, 1) + abs(u) + np.where(x > u, x, 2)

    model = Model("all", states={"x": State(1)}, controls={"u": Control(0, 1)}, step=step)
    lint = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select", "F821", "-"]
    done = subprocess.run(lint, input=codegen.kernel_source(model, program), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
