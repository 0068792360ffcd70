"""Compile a model's kernel file once, and keep it in the user's cache directory.

Numba caches only functions that live in a real file. Each model and program get a folder named by the hash of all that
shapes its machine code. The folder is built under another name, sealed with a checksum and then renamed,
so a damaged or read-only cache costs only a recompile.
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

from planktide.models.compiler.codegen import kernel_source
from planktide.models.declaration.model import Model

log = logging.getLogger(__name__)

_CALLED = {"fbsm": "the solver", "sea": "the solver", "year": "the solver", "sensitivity": "the fit"}

_lock = threading.Lock()
_by_hash: dict[str, ModuleType] = {}
_by_model: WeakKeyDictionary[Model, dict[tuple[str, frozenset[str]], ModuleType]] = WeakKeyDictionary()


def compiled(model: Model, program: str = "fbsm", changing: frozenset[str] = frozenset()) -> ModuleType:
    """The module that holds the `KERNELS` of one of the `PROGRAMS`, compiled for `model`.

    `changing` names the inputs that change over the steps. The others then cost nothing extra.
    """
    with _lock:
        programs = _by_model.setdefault(model, {})
        if (program, changing) not in programs:
            facts = repr((_toolchain(), program, equations_hash(model), sorted(changing)))
            key = hashlib.sha256(facts.encode()).hexdigest()[:24]
            if key not in _by_hash:
                root = Path(os.environ.get("PLANKTIDE_CACHE") or platformdirs.user_cache_dir("planktide"))
                _by_hash[key] = _reuse(root / key) or _build(model, program, changing, root / key)
            programs[program, changing] = _by_hash[key]
        return programs[program, changing]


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


@cache
def _toolchain() -> str:
    """All that shapes the machine code, apart from the model."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py"))]
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    return repr((hashlib.sha256(b"".join(sources)).hexdigest(), numba.__version__, sys.version, processor))


def _checksum(folder: Path) -> str:
    files = [folder / "kernel.py", *sorted(folder.glob("__pycache__/*.nb?"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _reuse(folder: Path) -> ModuleType | None:
    with suppress(Exception):  # whatever is wrong with the cache, the cure is to build again
        if (folder / "seal").read_text() == _checksum(folder):
            return _load(folder / "kernel.py", folder.name)
    return None


def _build(model: Model, program: str, changing: frozenset[str], folder: Path) -> ModuleType:
    source = kernel_source(model, program, changing)
    # As a warning, the only level that Python shows unasked; the command prints it as plain progress.
    what = _CALLED.get(program, "a further part of the solver")
    log.warning("Compiling %s for '%s'. This takes a few seconds, once.", what, model.name, extra={"plain": True})
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        return _build_in(folder, source)
    except OSError as error:
        log.warning("Cannot write the cache in %s (%s). Set PLANKTIDE_CACHE to keep it.", folder.parent, error)
        with tempfile.TemporaryDirectory() as elsewhere:
            return _build_in(Path(elsewhere) / folder.name, source)


def _build_in(folder: Path, source: str) -> ModuleType:
    draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder.parent))
    try:
        (draft / "kernel.py").write_text(source, encoding="utf-8")
        module = _load(draft / "kernel.py", folder.name)
        (draft / "seal").write_text(_checksum(draft))
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):  # another process was first, with the same code
            draft.rename(folder)
        return module
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _load(file: Path, key: str) -> ModuleType:
    module = ModuleType(f"planktide_kernel_{key}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    # Not the import system, whose bytecode files the seal does not cover.
    exec(compile(importlib.util.decode_source(file.read_bytes()), file, "exec"), module.__dict__)
    for name, signature in module.KERNELS.items():
        getattr(module, name).compile(signature)
        getattr(module, name).disable_compile()
    return module
