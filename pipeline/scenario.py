"""A scenario: everything that decides a run, from a case, a TOML file and flags, each over the last."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, cast

import tomli_w

from planktide import settings
from planktide.cases import cases
from planktide.errors import RunError
from planktide.grids.text import decode_text
from planktide.models.declaration import Model
from planktide.models.errors import suggest
from planktide.models.inputs import CHLOROPHYLL
from planktide.models.plankton import CARBON_CONVERSIONS
from planktide.models.predator_prey import predator_prey
from planktide.models.registry import BUILT_IN, find_model

VERSION = 1
_OF_ONE_RUN = ("output", "overwrite", "workers", "scheduler")  # say where and how, so a stored scenario omits them


@dataclass(frozen=True)
class Scenario:
    """Each field is a key of a scenario file and a flag of the command. Paths are absolute."""

    input: Sequence[str] = ()
    variable: str | None = None
    bbox: Sequence[float] | None = None
    region: str | None = None
    time: Sequence[str] | None = None
    composite: str | None = None
    depth: float | None = None
    flags: str | None = None
    units: str | None = None
    resampling: str = "auto"
    model: str | Model = "plankton"
    order: str | None = None
    steps: int | None = None
    method: str = "fbsm"
    starts: int = 1
    zones: str | None = None
    zone_field: str | None = None
    zone: Sequence[str] = ()
    only_zones: bool = False
    budget: float | str | None = None
    save: str = "all"
    format: str = "netcdf"
    figures: bool = True
    output: str | None = None
    overwrite: bool = False
    workers: int | None = None
    scheduler: str | None = None
    set: Mapping[str, float | str] = field(default_factory=dict)
    sweep: Mapping[str, tuple[float, float, int]] = field(default_factory=dict)

    def find_model(self) -> Model:
        if self.order is None:
            return find_model(self.model)
        if not str(self.model).startswith("predator-prey"):
            raise RunError("--order arranges the predator-prey model's events. Use it with such a model or case.")
        return predator_prey(self.order)

    def updated(self, options: Mapping[str, Any], folder: Path) -> Scenario:
        """This scenario with `options` checked and laid over it. Their paths are relative to `folder`."""
        if isinstance(version := options.get("version"), int) and version > VERSION:
            raise RunError("This scenario was written by a newer planktide. Upgrade planktide to run it.")
        new = settings.checked(options, folder)
        new.pop("version", None)
        base = _case(new.pop("case")) if "case" in new else self
        if "bbox" in new and "region" in new:
            raise RunError("Both a box and a region are given. Keep one.")
        place: dict[str, Any] = {"bbox": None, "region": None} if "bbox" in new or "region" in new else {}
        values, sweeps = (CARBON_CONVERSIONS.get(new.pop("carbon", ""), {}) | new.pop("set", {}), new.pop("sweep", {}))
        if isinstance(values.get(CHLOROPHYLL), str) and "input" not in new:
            file, variable = settings.split_layer(str(values.pop(CHLOROPHYLL)))
            new |= {"input": [file]} | ({"variable": variable} if variable else {})
        given = [*values, *sweeps, *[CHLOROPHYLL] * ("input" in new)]
        if twice := [name for name in given if given.count(name) > 1]:
            raise RunError(f"'{twice[0]}' is given twice, among the rasters, --set and --sweep. Keep one.")
        new["set"] = {name: value for name, value in base.set.items() if name not in given} | values
        new["sweep"] = {name: value for name, value in base.sweep.items() if name not in given} | sweeps
        dropped: dict[str, Any] = {"input": ()} if CHLOROPHYLL in given else {}
        return replace(base, **(place | dropped | new))

    def to_toml(self, model: Model) -> str:
        """With the model's defaults written out, so that a rerun does not depend on them."""
        taken = [*model.derived, *self.sweep, *[CHLOROPHYLL] * bool(self.input)]
        defaults = {name: float(cast(float, rule.default)) for name, rule in model.inputs.items() if name not in taken}
        table = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _OF_ONE_RUN}
        table |= {"steps": self.steps or model.steps, "set": defaults | dict(self.set)}
        if isinstance(self.model, Model):
            table["model"] = f"{model.name} (a Python object)"
        stated = {key: value for key, value in table.items() if value not in (None, (), [], {})}
        return tomli_w.dumps({"version": VERSION, **stated})


def load_scenario(source: Any, options: Mapping[str, Any]) -> Scenario:
    """From a mapping of settings, or from rasters with at most one scenario file, case or model."""
    here, options = Path.cwd(), {key: value for key, value in options.items() if value is not None}
    if isinstance(source, Mapping):
        return Scenario().updated(source, here).updated(options, here)
    words = [os.fspath(word) for word in (source if isinstance(source, list | tuple) else [source])]
    named = [word for word in words if word in cases() or word in BUILT_IN or word.lower().endswith(".toml")]
    rasters = [word for word in words if word not in named]
    if len(named) > 1:
        raise RunError(f"Give one scenario or case at a time; received {', '.join(named)}.")
    for word in rasters:
        if re.fullmatch(r"[\w-]+", word) and not Path(word).exists():
            raise RunError(f"'{word}' is neither a file nor a case. {suggest(word, [*cases(), *BUILT_IN])}")
    if not named:
        base = Scenario()
    else:
        base = _from_file(Path(named[0])) if named[0].lower().endswith(".toml") else _case(named[0])
    return base.updated(options | ({"input": rasters} if rasters else {}), here)


def _case(name: str) -> Scenario:
    if name in BUILT_IN:
        return Scenario(model=name)
    if name not in cases():
        raise RunError(f"There is no case '{name}'. {suggest(name, cases())}")
    case = cases()[name]
    return Scenario(model=case["model"], set={key: float(value) for key, value in case.get("set", {}).items()})


def _from_file(path: Path) -> Scenario:
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise RunError(f"Cannot read the scenario {path}: {error.strerror}. Check the path.") from error
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise RunError(f"{path} is not valid TOML: {error}.{_toml_advice(text, str(error))}") from error
    if not table:
        raise RunError(f"{path} has no settings. Write at least input = [...], case = ... or model = ....")
    if "\N{REPLACEMENT CHARACTER}" in str(table):
        raise RunError(f"{path} is in a legacy code page, so its accented letters are unclear. Save it as UTF-8.")
    try:
        return Scenario().updated(table, path.absolute().parent)
    except RunError as error:
        raise RunError(f"In {path}: {error}") from error


def _toml_advice(text: str, error: str) -> str:
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    advice = {
        r"\\": "Write a Windows path with / or between single quotes.",
        r"=\s*-?\d+,\d": "Write decimals with a point.",
        "[\u2018\u2019\u201c\u201d]": "Use straight quotation marks.",
        "\N{NO-BREAK SPACE}": "Replace the non-breaking space with a plain one.",
        r"^[^=\[]*$": "Start a title or a comment with #.",
        "": 'Write each setting as name = value, with text in "quotes".',
    }
    return f" The line is: {line.strip()!r}. {next(fix for sign, fix in advice.items() if re.search(sign, line))}"
