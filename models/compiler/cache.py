"""Compile a program once, and keep it in the user's cache directory.

Numba caches only functions that live in a real file. Each program's source gets a folder, named by the hash of all that
shapes its machine code. So models that differ only in their names and defaults share one, and an edit of the compiler
recompiles only the programs whose source it changes. A folder is sealed with a checksum once it is whole, so a damaged
or read-only cache costs only a recompile.

Deriving a model's source takes longer than loading its machine code. So a small *shortcut* file, named by the hash of
the equations and of the whole compiler, holds the name of the folder.
"""

import hashlib
import importlib.util
import logging
import os
import shutil
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from weakref import WeakKeyDictionary

import llvmlite.binding
import numba
import platformdirs
from filelock import FileLock

from planktide.models.compiler.codegen import advection_source, kernel_source
from planktide.models.declaration.model import Model

log = logging.getLogger(__name__)

COMPILER = Path(__file__).parent
# The files that generated source imports, directly or not. They shape its machine code, but are not part of its text.
IMPORTED = ("lanes.py", "elementary.py", "matrices.py", "formulas.py", "kernels/common.py", "kernels/line_search.py")

_CALLED = dict.fromkeys(("fbsm", "sea", "year"), "the solver")
_CALLED |= {"sensitivity": "the fit", "kalman": "the filter", "shocks": "the random paths"}

_lock = threading.Lock()
_by_folder: dict[str, ModuleType] = {}
_by_model: WeakKeyDictionary[Model, dict[tuple[str, frozenset[str]], ModuleType]] = WeakKeyDictionary()


def compiled(model: Model, program: str = "fbsm", changing: frozenset[str] = frozenset()) -> ModuleType:
    """The module that holds the `KERNELS` of one of the `PROGRAMS`, compiled for `model`.

    `changing` names the inputs that change over the steps. The others then cost nothing extra.
    """
    with _lock:
        programs = _by_model.setdefault(model, {})
        if (program, changing) not in programs:
            programs[program, changing] = _for_model(model, program, changing)
        return programs[program, changing]


@cache
def compiled_advection(states: int) -> ModuleType:
    """The module that holds `advect_and_diffuse`, for so many states at once. All models share it."""
    with _lock:
        return _from_source(advection_source(states), "the transport")


def equations_hash(model: Model) -> str:
    named = {"derived": model.derived, "references": model.references}
    formulas = [*model.declared_dynamics, model.benefit, model.cost, model.terminal]
    formulas += [formula for group in named.values() for formula in group.values()]
    names = [model.continuous, model.states, model.controls, sorted(model.steady), tuple(model.inputs)]
    names += map(tuple, named.values())
    return hashlib.sha256(repr((names, [_spelling(formula) for formula in formulas])).encode()).hexdigest()


def _spelling(formula: object) -> object:
    """A formula as nested tuples: exact in its numbers, and much quicker than SymPy's printers."""
    if parts := getattr(formula, "args", ()):
        return type(formula).__name__, [_spelling(part) for part in parts]
    return getattr(formula, "name", None) or getattr(formula, "_mpf_", None) or repr(formula)


def _for_model(model: Model, program: str, changing: frozenset[str]) -> ModuleType:
    key = _hash(_toolchain(), _whole_compiler(), program, equations_hash(model), sorted(changing))
    shortcut = _root() / f"{key}.shortcut"
    with suppress(OSError, UnicodeError):
        if module := _reuse(shortcut.read_text(encoding="ascii")):
            return module
    purpose = f"{_CALLED.get(program, 'a further part of the solver')} for '{model.name}'"
    source = kernel_source(model, program, changing)
    module = _from_source(source, purpose)
    with suppress(OSError):
        shortcut.write_text(_hash(_toolchain(), source), encoding="ascii")
    return module


def _from_source(source: str, purpose: str) -> ModuleType:
    name, root = _hash(_toolchain(), source), _root()
    if module := _reuse(name):
        return module
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / f"{name}.lock"):  # another process may be building the same program
            return _reuse(name) or _build(root / name, source, purpose)
    except (OSError, NotImplementedError) as error:  # the second, on a file system with no locks
        log.warning("Cannot write the cache in %s (%s). Set PLANKTIDE_CACHE to keep it.", root, error)
        with tempfile.TemporaryDirectory() as elsewhere:
            return _build(Path(elsewhere) / name, source, purpose)


def _root() -> Path:
    return Path(os.environ.get("PLANKTIDE_CACHE") or platformdirs.user_cache_dir("planktide"))


def _hash(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


@cache
def _toolchain() -> str:
    """All that shapes the machine code, apart from the source."""
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    return _hash([(COMPILER / file).read_bytes() for file in IMPORTED], numba.__version__, sys.version, processor)


@cache
def _whole_compiler() -> str:
    return _hash([file.read_bytes() for file in sorted(COMPILER.rglob("*.py"))])


def _checksum(folder: Path) -> str:
    files = [folder / "kernel.py", *sorted(folder.glob("__pycache__/*.nb?"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _reuse(name: str) -> ModuleType | None:
    """The program in the folder of that name, if it is whole."""
    if name not in _by_folder:
        with suppress(Exception):  # whatever is wrong with the cache, the cure is to build again
            if (_root() / name / "seal").read_text() == _checksum(_root() / name):
                _load(_root() / name)
    return _by_folder.get(name)


def _build(folder: Path, source: str, purpose: str) -> ModuleType:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "kernel.py").write_text(source, encoding="utf-8")
    # As a warning, the only level that Python shows unasked; the command prints it at once, as progress.
    log.warning("Compiling %s. This takes a few seconds, once.", purpose, extra={"progress": True})
    module = _load(folder)
    (folder / "seal").write_text(_checksum(folder))
    return module


def _load(folder: Path) -> ModuleType:
    file, module = folder / "kernel.py", ModuleType(f"planktide_kernel_{folder.name}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    # Not the import system, whose bytecode files the seal does not cover.
    exec(compile(importlib.util.decode_source(file.read_bytes()), file, "exec"), module.__dict__)
    for name, signature in module.KERNELS.items():
        getattr(module, name).compile(signature)
        getattr(module, name).disable_compile()
    _by_folder[folder.name] = module
    return module
