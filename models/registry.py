"""Find a model by its name, or in a user's file."""

import runpy
import traceback
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from planktide.models import competition, plankton, stocking
from planktide.models.declaration import Model
from planktide.models.errors import ModelError, suggest
from planktide.models.predator_prey import PUBLISHED_ORDERS, predator_prey

BUILT_IN: dict[str, Callable[[], Model]] = {
    "plankton": plankton.plankton,
    "plankton-ode": plankton.plankton_ode,
    "plankton-printed": plankton.plankton_printed,
    "competition": competition.competition,
    "competition-running": competition.competition_running,
    **{name: partial(predator_prey, order) for order, name in PUBLISHED_ORDERS.items()},
    "stocking": stocking.stocking,
    "stocking-dimensional": stocking.stocking_dimensional,
    "stocking-optimal": stocking.stocking_optimal,
}


def find_model(model: Model | str) -> Model:
    """A model from itself, a built-in name, or ``FILE.py:NAME``."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        raise ModelError(f"The model must be a name or a planktide.Model; received {model!r}.")
    file, name = split_reference(model)
    return _from_file(Path(file), name) if file else _built_in(name)


def split_reference(model: str) -> tuple[str, str]:
    """The file (empty for a built-in model) and the name (empty if only a file is given)."""
    file, _, name = model.rpartition(":")
    return (model, "") if model.endswith(".py") else (file, name)


@cache
def _built_in(name: str) -> Model:
    if name not in BUILT_IN:
        raise ModelError(f"There is no model '{name}'. {suggest(name, BUILT_IN)} Your own is FILE.py:NAME.")
    return BUILT_IN[name]()


def _from_file(path: Path, name: str) -> Model:
    if not path.is_file():
        raise ModelError(f"The model file {path} does not exist. Check the path in FILE.py:NAME.")
    try:
        found = {key: value for key, value in runpy.run_path(str(path)).items() if isinstance(value, Model)}
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from error
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f", line {lines[-1]}" if lines else ""
        raise ModelError(f"{path}{place} does not run: {type(error).__name__}: {error}") from error
    if not found:
        raise ModelError(f"{path} declares no model. Add `{name or 'NAME'} = planktide.Model(...)`.")
    if not name and len(found) == 1:
        return next(iter(found.values()))
    if name not in found:
        raise ModelError(f"{path} has no model named '{name}'. {suggest(name, found)}")
    return found[name]
