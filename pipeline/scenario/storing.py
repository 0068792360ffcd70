"""Write a scenario as it is stored with a result. Its paths are relative to that folder, so the study can be moved."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import tomli_w

from planktide.grids.origins import InMemory
from planktide.models.declaration.inputs import overruled_inputs, plain_defaults
from planktide.models.declaration.model import Model
from planktide.models.declaration.text_form import model_as_table
from planktide.models.registry import BUILT_IN
from planktide.models.transport import USUAL_DIFFUSIVITY, USUAL_REACH
from planktide.result.files import INPUTS, relative_path
from planktide.scenario.loading import VERSION, has_transport
from planktide.scenario.options import OPTIONS, USUAL_RANGES, Scenario
from planktide.scenario.values import split_layer

_OF_A_SEA = {"diffusivity": USUAL_DIFFUSIVITY, "source_reach": USUAL_REACH}


def to_toml(scenario: Scenario, folder: Path, model: Model, given: Collection[str], on_a_map: bool) -> str:
    """With the model's defaults written out, so that a rerun does not depend on them.

    A default is not written for an input that is `given` by any means, nor where those leave it without effect, since
    to set it could overrule what a calibration gives.
    """
    not_set = {*given, *overruled_inputs(model, given), *(model.source.found_by_the_run if model.source else ())}
    defaults = {name: value for name, value in plain_defaults(model).items() if name not in not_set}

    table = stored_settings(scenario, folder)
    table["steps"] = int(scenario.steps or model.steps)
    table["set"] = defaults | table["set"]
    if on_a_map:
        table |= {key: _with_wildcards_filled(getattr(scenario, key), folder) for key in ("input", "currents")}
    written = [*defaults, *(name for name in scenario.defaults.split() if name in scenario.set or name in _OF_A_SEA)]
    for key, is_used in zip(_OF_A_SEA, (has_transport(scenario), scenario.sources), strict=True):
        if on_a_map and is_used and table[key] is None:
            table[key] = _OF_A_SEA[key]
            written.append(key)
    table["defaults"] = " ".join(dict.fromkeys(written))
    stated = {key: value for key, value in table.items() if value not in (None, (), [], {})}
    return tomli_w.dumps({"version": VERSION, **stated})


def without_written_defaults(scenario: Scenario, model: Model) -> Scenario:
    """Without those that `to_toml` wrote out, unless they have been edited since."""
    written, defaults = scenario.defaults.split(), plain_defaults(model)
    kept = {name: value for name, value in scenario.set.items() if name not in written or value != defaults.get(name)}
    unset: dict[str, Any] = {
        key: None for key, default in _OF_A_SEA.items() if key in written and getattr(scenario, key) == default
    }
    return replace(scenario, set=kept, **unset)


def stored_settings(scenario: Scenario, folder: Path) -> dict[str, Any]:
    """Those that decide a result, as TOML or JSON can hold them, with each file named from the `folder`."""
    table = {item.name: getattr(scenario, item.name) for item in fields(scenario) if OPTIONS[item.name].stored}
    table |= {key: _named_from(folder, value) for key, value in _references(scenario).items()}
    table["sweep"] = {name: str(sweep) for name, sweep in scenario.sweep.items()}
    table["vary"] = {name: True if name == USUAL_RANGES else ends for name, ends in scenario.vary.items()}
    if isinstance(scenario.model, Model):
        table["model"] = model_as_table(scenario.model)
    return table


def objects_in(scenario: Scenario) -> Iterator[InMemory]:
    """Those that were given in place of files. The stored scenario names their copies in the folder `inputs`."""
    for value in _references(scenario).values():
        items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else [value]
        yield from (item for item in items if isinstance(item, InMemory))


def _references(scenario: Scenario) -> dict[str, Any]:
    """The stored options that can name files."""
    keys = [key for key, option in OPTIONS.items() if option.takes_paths and option.stored]
    references = {key: getattr(scenario, key) for key in keys}
    references["calibration"] = scenario.calibration and scenario.calibration.origin
    if scenario.model in BUILT_IN:
        del references["model"]
    return references


def _named_from(folder: Path, value: object) -> object:
    if isinstance(value, Mapping):
        return {name: _named_from(folder, item) for name, item in value.items()}
    if isinstance(value, list):
        return [_named_from(folder, item) for item in value]
    if isinstance(value, InMemory):
        from planktide.grids.writers.origins import file_name  # the readers are slow to import

        return f"{INPUTS}/{file_name(value)}"
    if isinstance(value, str | Path):
        file, picks = split_layer(str(value))
        return relative_path(Path(file), folder) + (f":{picks}" if picks else "")
    return value


def _with_wildcards_filled(paths: list[str | InMemory], folder: Path) -> object:
    """So that a rerun reads the same files."""
    from planktide.grids.readers.files import expand  # the readers are slow to import

    return _named_from(folder, expand(paths) if paths else [])
