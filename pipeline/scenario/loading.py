"""Build a scenario from a case, a TOML file and flags, each laid over the last."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from planktide.errors import RunError
from planktide.grids.text import decode_text
from planktide.models.builtin import CALIBRATED_MODEL, DEFAULT_MODEL, NUTRIENTS_MODEL, SOURCES_MODEL
from planktide.models.declaration.model import Model
from planktide.models.declaration.text_form import model_as_table
from planktide.models.declaration.traits import CARBON_CONVERSIONS, Traits
from planktide.models.errors import ModelError, suggest
from planktide.models.registry import BUILT_IN, find_model, with_events_in_order
from planktide.models.transport import DIFFUSIVITY
from planktide.result.migrations import migrated_scenario
from planktide.scenario import values
from planktide.scenario.cases import cases
from planktide.scenario.options import MEASURES, OPTIONS, USUAL_RANGES, Need, Option, Scenario, flag_name
from planktide.scenario.values import Reference

VERSION = 1

PathName = str | os.PathLike[str]
Settings = Mapping[str, Any]  # options by name, whose types `OPTIONS` gives
Runnable = PathName | Sequence[PathName] | Settings

_OBSERVED = Traits().observed.name  # the input that a scenario's `input` files supply
_DEEPEST = 20
_TOML_ADVICE = {  # by what the line that cannot be read looks like; the first that matches is given
    r"\\": "Write a Windows path with / or between single quotes.",
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    "[\u2018\u2019\u201c\u201d]": "Use straight quotation marks.",
    "\N{NO-BREAK SPACE}": "Replace the non-breaking space with a plain one.",
    r"^[^=\[]*$": "Start a title or a comment with #.",
    "": 'Write each setting as name = value, with text in "quotes".',
}


def load_scenario(source: Runnable, options: Settings) -> Scenario:
    """From a mapping of settings, or from rasters with at most one scenario file, case or model.

    The `options` that are not None override it.
    """
    here = Path.cwd()
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(source, Mapping):
        return _overlay(_overlay(Scenario(), source, here), options, here, bool({"model", "case"} & set(source)))

    words = _words(source)
    named = [word for word in words if word in cases() or word in BUILT_IN or _is_scenario_file(word)]
    rasters = [word for word in words if word not in named]
    if len(named) > 1:
        raise RunError(f"Give one scenario or case at a time; received {', '.join(named)}.")
    for word in rasters:
        if re.fullmatch(r"[\w-]+", word) and not Path(word).exists():
            raise RunError(f"'{word}' is neither a file nor a case. {suggest(word, [*cases(), *BUILT_IN])}")
    if rasters:
        options["input"] = rasters

    if not named:
        base = Scenario()
    elif _is_scenario_file(named[0]):
        base = _from_file(Path(named[0]), options)
    else:
        base = _from_case(named[0])
    return _overlay(base, options, here, is_model_named=bool(named))


def scenario_file_in(source: Runnable) -> Path | None:
    """The scenario file that `load_scenario` reads for `source`, if there is one."""
    if isinstance(source, Mapping):
        return None
    return next((Path(word).absolute() for word in _words(source) if _is_scenario_file(word)), None)


def model_of(scenario: Scenario) -> Model:
    """The scenario's model, with its events in the scenario's order."""
    model = find_model(scenario.model)
    for key, option in OPTIONS.items():
        if not option.by_input:
            continue
        for name in getattr(scenario, key):
            if (
                name in OPTIONS
                and name not in (*model.inputs, *model.controls)
                and (key, name) not in (("vary", DIFFUSIVITY), ("plan", MEASURES))
            ):
                raise _misplaced_setting(name, key)
    return model if scenario.order is None else with_events_in_order(model, scenario.order)


def declaration_of(scenario: Scenario, model: Model) -> dict[str, Any] | None:
    """The scenario's `model` as a calibration stores it, unless its name says all."""
    return None if scenario.model in BUILT_IN and not scenario.order else model_as_table(model)


def numbers_of(scenario: Scenario) -> dict[str, float]:
    """The model's inputs that are set to one number."""
    return {name: value for name, value in scenario.set.items() if isinstance(value, float)}


def layers_of(scenario: Scenario) -> dict[str, Reference]:
    """The inputs that are set to a raster, and the controls whose plan is one."""
    plans = {name: plan for name, plan in _plans_by_place_or_time(scenario).items() if not is_table(plan)}
    return {name: value for name, value in scenario.set.items() if isinstance(value, Reference)} | plans


def forcing_rasters_of(scenario: Scenario) -> dict[str, Reference]:
    return {name: forcing for name, forcing in scenario.forcing.items() if not is_table(forcing)}


def tables_of(scenario: Scenario) -> dict[str, Reference]:
    """The forcings and plans that are a column of a table with one place or none."""
    given = {**scenario.forcing, **_plans_by_place_or_time(scenario)}
    return {name: table for name, table in given.items() if isinstance(table, Reference) and is_table(table)}


def plans_by_name(scenario: Scenario) -> dict[str, Reference]:
    """Those whose table has a row for each source, or for each measure."""
    plans = {name: plan for name, plan in scenario.plan.items() if isinstance(plan, Reference)}
    if not (plans and (scenario.sources or scenario.loads)):
        return {}
    from planktide.grids.readers.telling import names_its_rows  # the readers are slow to import

    return {
        name: plan
        for name, plan in plans.items()
        if (name == MEASURES and scenario.measures) or names_its_rows(*values.origin_of(plan))
    }


def _plans_by_place_or_time(scenario: Scenario) -> dict[str, Reference]:
    by_name = plans_by_name(scenario)
    return {name: plan for name, plan in scenario.plan.items() if isinstance(plan, Reference) and name not in by_name}


def is_table(reference: Reference) -> bool:
    from planktide.grids.readers.telling import is_series  # the readers are slow to import

    return is_series(*values.origin_of(reference))


def has_rasters(scenario: Scenario) -> bool:
    """A calibration of chlorophyll stands for the images that it was fitted to."""
    layers = layers_of(scenario) or forcing_rasters_of(scenario)
    return bool(scenario.input or layers or scenario.currents or scenario.chlorophyll_calibration)


def has_transport(scenario: Scenario) -> bool:
    return bool(scenario.currents or scenario.sources or scenario.loads or scenario.diffusivity is not None)


def _has_zones_in_a_column(scenario: Scenario) -> bool:
    if not (scenario.zone or scenario.zone_field):
        return False
    if scenario.input:
        return is_table(scenario.input[0])
    return bool(scenario.calibration and scenario.calibration.is_of_a_bay)


def check_needs(scenario: Scenario, model: Model) -> None:
    """Refuse an option that could have no effect."""
    has_floors = not model.repeats and set(model.floors) & {*scenario.set, *scenario.sweep}
    met = {
        Need.RASTER: has_rasters(scenario),
        Need.RASTER_OR_ONE_CELL: has_rasters(scenario) or not scenario.sweep,
        Need.INPUT_FILE: bool(scenario.input),
        Need.INPUT_FILE_OR_FIT: bool(scenario.input or scenario.fit) or model.repeats,
        Need.ZONES: bool(scenario.zones) or _has_zones_in_a_column(scenario),
        Need.RANGES: bool(scenario.vary),
        Need.SEGMENTS: bool(scenario.segments),
        Need.MEASURES: bool(scenario.measures),
        Need.SOURCES: bool(scenario.sources or scenario.loads),
        Need.TARGET_OR_FLOOR: bool(scenario.target or has_floors) or scenario.reliability == values.FOR_THE_MEAN,
        Need.ONE_CELL: not (has_rasters(scenario) or scenario.sweep or has_transport(scenario)),
    }
    for key, option in OPTIONS.items():
        if option.needs is None or met[option.needs] or (key == "dates" and (scenario.forcing or tables_of(scenario))):
            continue
        if scenario.has(key) and getattr(scenario, key) is not False:
            raise RunError(
                f"{flag_name(key)} needs {option.needs.value}, and this run has none. Add one, or drop the option."
            )
    for name in scenario.fill:
        if name not in layers_of(scenario) | forcing_rasters_of(scenario):
            raise RunError(f"--fill {name} needs a layer, as in --set {name}=FILE. Add one, or drop the option.")
    if scenario.format == "geotiff" and not met[Need.RASTER]:
        raise RunError("--format geotiff needs a raster, and this run has none. Use netcdf or zarr.")


def _overlay(base: Scenario, options: Settings, folder: Path, is_model_named: bool = False) -> Scenario:
    """`base` with `options` checked and laid over it. Their paths are relative to `folder`."""
    version = options.get("version")
    if isinstance(version, int) and version > VERSION:
        raise RunError("This scenario was written by a newer planktide. Upgrade planktide to run it.")
    new = _checked(options, folder)
    new.pop("version", None)
    if "case" in new:
        base = _from_case(new.pop("case"))
    if "model" not in new:
        new["model"] = values.model(_implied_model(base.model, new, is_model_named), folder)
    if "bbox" in new and "region" in new:
        raise RunError("Both a box and a region are given. Keep one.")
    if "bbox" in new or "region" in new:
        base = replace(base, bbox=None, region=None)
    return replace(base, **_merged_inputs(base, new))


def _implied_model(model: str | Model, new: Settings, is_named: bool) -> object:
    """The one that `new` options select, if the `model` so far is only a default."""
    calibration = new.get("calibration")
    if calibration and calibration.fit and model == DEFAULT_MODEL:
        return model if is_named else calibration.fitted_model
    if model not in (DEFAULT_MODEL, CALIBRATED_MODEL):
        return model
    if calibration and calibration.settings:
        return calibration.fitted_model
    if new.get("loads") or new.get("target") or new.get("segments") or new.get("measures"):
        return NUTRIENTS_MODEL
    if "sources" in new:
        return NUTRIENTS_MODEL if _is_of_a_nutrient(new["sources"]) else SOURCES_MODEL
    return CALIBRATED_MODEL if calibration else model


def _is_of_a_nutrient(sources: Reference) -> bool:
    from planktide.grids.readers.sources.files import names_a_nutrient  # the readers are slow to import

    return names_a_nutrient(*values.origin_of(sources))


def _merged_inputs(base: Scenario, new: dict[str, Any]) -> dict[str, Any]:
    """`new` with whole tables of inputs. An input that it gives in any way replaces the one in `base`."""
    fixed = CARBON_CONVERSIONS.get(new.pop("carbon", ""), {}) | new.get("set", {})
    swept, forced = new.get("sweep", {}), new.get("forcing", {})
    if isinstance(fixed.get(_OBSERVED), Reference) and "input" not in new:
        origin, variable = values.origin_of(fixed.pop(_OBSERVED))
        new["input"] = [str(origin) if isinstance(origin, Path) else origin]
        if variable:
            new["variable"] = variable

    given = [*fixed, *swept, *forced]
    if "input" in new:
        given.append(_OBSERVED)
    elif _OBSERVED in given:
        new["input"] = ()
    for name in given:
        if given.count(name) > 1:
            raise RunError(f"'{name}' is given twice, among the rasters, --set, --sweep and --forcing. Keep one.")

    new["set"] = {name: value for name, value in base.set.items() if name not in given} | fixed
    new["sweep"] = {name: value for name, value in base.sweep.items() if name not in given} | swept
    new["forcing"] = {name: value for name, value in base.forcing.items() if name not in given} | forced
    still_layers = {name: value for name, value in base.fill.items() if not isinstance(fixed.get(name), float)}
    new["fill"] = still_layers | new.get("fill", {})
    new.setdefault("defaults", " ".join(name for name in base.defaults.split() if name not in (*given, *new)))
    for key in ("plan", "vary"):
        new[key] = {**getattr(base, key), **new.get(key, {})}
    return new


def _checked(options: Settings, folder: Path) -> dict[str, Any]:
    """`options` under their proper names, in their proper types, and with their paths made absolute."""
    checked: dict[str, Any] = {}
    for written, value in options.items():
        key = written.strip().lower().replace("-", "_")
        if key not in OPTIONS:
            raise RunError(f"There is no setting '{written}'. {suggest(key, OPTIONS)} A model's values go under [set].")
        if key in checked:
            raise RunError(f"The setting '{key}' is given twice. Keep one.")
        if OPTIONS[key].by_input:
            checked[key] = _checked_table(key, value, folder)
        else:
            checked[key] = _checked_value(OPTIONS[key], key, value, folder)
    return checked


def _checked_table(key: str, table: object, folder: Path) -> dict[str, object]:
    if key == "vary" and isinstance(table, bool):
        table = {USUAL_RANGES: True} if table else {}
    if not isinstance(table, Mapping):
        raise RunError(f"{key} is {table!r}, but must be a table: [{key}], then a line for each name.")
    checked: dict[str, object] = {}
    for name, value in table.items():
        if (key, name) == ("vary", USUAL_RANGES):
            checked[name] = (0.0, 1.0)  # the model's usual ranges, or a fit's draws, take its place
            continue
        try:
            checked[name] = _checked_value(OPTIONS[key], f"{key} {name}", value, folder)
        except RunError:
            if name in OPTIONS:
                raise _misplaced_setting(name, key) from None
            raise
    return checked


def _checked_value(option: Option, label: str, value: object, folder: Path) -> object:
    name = _OBSERVED if label == "input" else label.split()[-1]  # by which messages call an object in memory
    try:
        if option.takes_paths:
            return option.check(value if option.check is values.model else values.in_memory(value, name), folder)
        return option.check(value)
    except values.Unfit as unfit:
        shown = f"a {type(value).__name__}" if hasattr(value, "to_numpy") else repr(value)
        raise RunError(f"{label} is {shown}, but must be {unfit}.") from None


def _misplaced_setting(name: str, table: str) -> RunError:
    """TOML takes a setting that is written at the end of a file to belong to the last table."""
    return RunError(
        f"'{name}' is a setting, not a model's input. Pass it as {flag_name(name)} or, in a file, put it above "
        f"[{table}]."
    )


def _words(source: PathName | Sequence[PathName]) -> list[str]:
    items = values.as_list(source)
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise RunError(
            f"Cannot run a {type(source).__name__}. Give a scenario file, a case, a model, rasters as files or as one "
            "xarray.DataArray, or a mapping of settings."
        )
    return [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]


def _is_scenario_file(word: str) -> bool:
    return word.lower().endswith(".toml")


def _from_case(name: str) -> Scenario:
    if name in BUILT_IN:
        return Scenario(model=name)
    if name not in cases():
        raise RunError(f"There is no case '{name}'. {suggest(name, cases())}")
    case = cases()[name]
    return Scenario(model=case["model"], set={key: float(value) for key, value in case.get("set", {}).items()})


def _from_file(path: Path, overriding: Settings) -> Scenario:
    table = migrated_scenario(_read_toml(path))
    if "calibration" in overriding:  # so the file's own need not be there to be opened
        table.pop("calibration", None)
    try:
        return _overlay(Scenario(), table, path.absolute().parent)
    except (RunError, ModelError) as error:
        raise RunError(f"In {path}: {error}") from error


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise RunError(f"Cannot read the scenario {path}: {error.strerror}. Check the path.") from error
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise RunError(f"{path} is not valid TOML: {error}. {_toml_advice(text, str(error))}") from error
    except RecursionError:
        table = None
    if table is None or _depth(table) > _DEEPEST:
        raise RunError(
            f"{path} nests its tables or lists more than {_DEEPEST} deep, which is the limit. No setting needs that."
        )
    if not table:
        raise RunError(f"{path} has no settings. Write at least input = [...], case = ... or model = ....")
    if "\N{REPLACEMENT CHARACTER}" in str(table):
        raise RunError(f"{path} is in a legacy code page, so its accented letters are unclear. Save it as UTF-8.")
    return table


def _depth(table: Settings) -> int:
    """How deeply tables and lists are nested, counted no further than the limit."""
    level: list[object] = [table]
    depth = 0
    while level and depth <= _DEEPEST:
        groups = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)]
        level, depth = [item for group in groups for item in group], depth + 1
    return depth


def _toml_advice(text: str, error: str) -> str:
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    advice = next(fix for pattern, fix in _TOML_ADVICE.items() if re.search(pattern, line))
    return f"The line is: {line.strip()!r}. {advice}"
