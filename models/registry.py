"""Find a model by its name, or in a user's file."""

import runpy
import traceback
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path

from planktide.models.builtin import FAMILIES, SOURCES_MODEL
from planktide.models.declaration.model import Model, ModelMaker
from planktide.models.errors import ModelError, suggest

_FAMILIES = [import_module(f"planktide.models.builtin.{family}") for family in FAMILIES]
BUILT_IN: dict[str, ModelMaker] = {name: maker for family in _FAMILIES for name, maker in family.MODELS.items()}


def find_model(model: Model | str) -> Model:
    """A model from itself, from a built-in name, or from ``FILE.py:NAME``."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str):
        raise ModelError(f"The model must be a name or a planktide.Model; received {model!r}.")
    if model.endswith(" (a Python object)"):  # all that the first release stored of one
        raise ModelError(
            f"This scenario names the model {model}, but does not hold its equations. Give the model as well, "
            "with --model FILE.py:NAME or model=... in Python."
        )
    file, name = split_reference(model)
    return _from_file(Path(file), name) if file else built_in(name)


def split_reference(model: str) -> tuple[str, str]:
    """The file (empty for a built-in model) and the name (empty if only a file is given)."""
    if model.endswith(".py"):
        return model, ""
    file, _, name = model.rpartition(":")
    return file, name


def with_events_in_order(model: Model, order: str | Sequence[str]) -> Model:
    """The model of the same family whose step takes its events in `order`.

    A family whose models have `Events` gives the function for this as `REORDER`.
    """
    families = [family for family in _FAMILIES if hasattr(family, "REORDER")]
    for family in families:
        if model.traits.events == family.TRAITS.events:
            return family.REORDER(order)
    names = " or ".join(name for family in families for name in family.MODELS)
    raise ModelError(f"Model '{model.name}' has no events to put in order. Use {names}, or one of their cases.")


def check_can_be_solved(model: Model, has_sources: bool, given: Iterable[str]) -> None:
    """Refuse a table of sources for a model that declares no `Source`, the reverse, and a model with no control."""
    source = model.source
    if not model.controls:
        raise ModelError(
            f"Model '{model.name}' has no control, so it can be fitted but has nothing to plan. Write "
            'controls={"name": Control(...), ...}, and use that in its equations.'
        )
    if has_sources and not source:
        raise ModelError(
            f"Model '{model.name}' takes no sources. Use {SOURCES_MODEL}, declare a planktide.Source in your own "
            "model, or drop --sources."
        )
    if source and not has_sources:
        raise ModelError(f"Model '{model.name}' needs sources. Pass --sources FILE, or sources=... in Python.")
    if source and (taken := set(source.found_by_the_run) & set(given)):
        raise ModelError(f"{min(taken)} starts where the sources' loads have settled, so it cannot be set. Drop it.")


@cache
def built_in(name: str) -> Model:
    """Give one of planktide's own models. In a notebook, it shows its equations and its inputs.

    Parameters
    ----------
    name : str
        One of those that ``planktide list`` prints.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        If there is no model of that name.

    Examples
    --------
    >>> import planktide
    >>> planktide.built_in("plankton")
    <Model 'plankton': states phytoplankton, zooplankton; controls u, v>
    """
    if name not in BUILT_IN:
        raise ModelError(f"There is no model '{name}'. {suggest(name, BUILT_IN)} Your own is FILE.py:NAME.")
    return BUILT_IN[name]()


def _from_file(path: Path, name: str) -> Model:
    models = _models_in(path)
    if not models:
        raise ModelError(f"{path} declares no model. Add `{name or 'NAME'} = planktide.Model(...)`.")
    if not name and len(models) == 1:
        return next(iter(models.values()))
    if name not in models:
        raise ModelError(f"{path} has no model named '{name}'. {suggest(name, models)}")
    return models[name]


def _models_in(path: Path) -> dict[str, Model]:
    """Run a user's file, and give the models that it assigns to variables."""
    if not path.is_file():
        raise ModelError(f"The model file {path} does not exist. Check the path in FILE.py:NAME.")
    try:
        variables = runpy.run_path(str(path))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from error
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f", line {lines[-1]}" if lines else ""
        raise ModelError(f"{path}{place} does not run: {type(error).__name__}: {error}") from error
    return {key: value for key, value in variables.items() if isinstance(value, Model)}
