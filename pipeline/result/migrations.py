"""Every migration of a stored format. Each is applied once, on opening, so all other code sees only today's.

| Stored | Version | Differs from today's in |
| --- | --- | --- |
| scenario | 1 | perhaps a sweep's span as a list, its calibration as its input, or unmarked defaults |
| result | 1 | its sources, which are rows of JSON; and perhaps its model's traits, one status for both runs, and keys |
| result | 1, 2 | its load allocation and its ensemble, which are JSON, with ranges and no member's gain or level |
| result | 2 | what it records of a fit or a calibration, which has fewer keys |
| result | 2 | its load allocation's years, which are simulated and not observed, so that it has no chance |
| calibration | 1 | perhaps an untested hindcast, a response that names no model, or no record |
| fit to counts | 2 | perhaps no process noise, and no word of last zeros or of when it was counted |
"""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from planktide.models.builtin import NUTRIENTS_MODEL
from planktide.models.declaration.estimands import ESTIMANDS
from planktide.models.declaration.traits import Traits
from planktide.models.registry import BUILT_IN, find_model
from planktide.result.fit import DRAW, FIT_DESCRIPTION, description_of
from planktide.result.sources import SOURCE, ZONE, SourceArrays, source_table, source_variables
from planktide.result.tables import ensemble
from planktide.result.tables.allocation import allocation_table, curve_arrays
from planktide.result.tables.columns import YEAR, Arrays, draw_arrays, table_dataset
from planktide.result.variables import ENSEMBLE_VARIABLES, STATUS, UNCONTROLLED_STATUS, mean_name

FORMAT_VERSION = 3  # of today's results

Json = dict[str, Any]

_ALWAYS_STORED = {"version", "resampling", "model", "steps", "method", "starts", "only_zones", "save", "format"}
_TREATMENT = "treatment"  # the one control of a source in format 1, which did not name it
_WITHDRAWN = (
    "That hindcast was made by an earlier planktide, which did not tell skill from smoothing or from chance, so it "
    "shows no skill. To test the fit, run `planktide calibrate` again."
)


def migrated_calibration(data: xr.Dataset) -> xr.Dataset:
    """A calibration of chlorophyll, or a fit to counts. No variable is read, and `data` stays as it is."""
    data = data.copy()
    if FIT_DESCRIPTION in data.attrs:
        data.attrs[FIT_DESCRIPTION] = json.dumps({"last_zeros": []} | _migrated_fit(description_of(data)))
        if "process_noise_draws" not in data:
            data = data.assign(process_noise=0.0, process_noise_draws=(DRAW, np.zeros(data.sizes[DRAW])))
    if description := json.loads(data.attrs.get("calibration_description", "null")):
        description.setdefault("months_lacking", [])
        if description["hindcast"]:
            _withdraw_untested_verdict(description["hindcast"])
        if "response" in description:
            description["response"] = {"model": NUTRIENTS_MODEL, "declaration": None} | description["response"]
        data.attrs["calibration_description"] = json.dumps(description)
    return data


def could_hold_no_record(calibration: xr.Dataset) -> bool:
    """Whether it is from a release that kept neither the observations nor the loads. Those all give one version."""
    return calibration.attrs.get("planktide_version") == "0.1.0"


def _migrated_fit(fit: Mapping[str, Any]) -> Json:
    """Its own description, or what a run records of it."""
    return {"last_date": None, "counted_after": False, **fit}


def migrated_scenario(table: Json) -> Json:
    """A scenario file's settings. One that a user typed stays as it is."""
    if not set(table) >= _ALWAYS_STORED:
        return table
    table = dict(table)
    if isinstance(table.get("sweep"), dict):
        spans = {name: ":".join(map(str, span)) for name, span in table["sweep"].items() if isinstance(span, list)}
        table["sweep"] = table["sweep"] | spans
    calibration = re.escape(str(table.get("calibration")))
    if re.fullmatch(rf"{calibration}([/\\]calibration\.nc)?", " ".join(map(str, table.get("input", [])))):
        del table["input"]
    if "defaults" not in table and isinstance(table.get("set"), dict):  # any value may be one, but for a calibration's
        written = [name for name in table["set"] if "calibration" not in table or name not in ESTIMANDS]
        table["defaults"] = " ".join([*written, "diffusivity", "source_reach"])
    return table


def migrate_result(data: xr.Dataset) -> None:
    """Bring a result up to date, in place. No variable of its cells is read."""
    if data.attrs["format_version"] >= FORMAT_VERSION:
        return
    data.attrs["format_version"] = np.int32(FORMAT_VERSION)
    scenario = tomllib.loads(data.attrs.get("scenario", ""))  # what `solve` gave has none
    data.attrs["model_description"] = json.dumps(_migrated_model(json.loads(data.attrs["model_description"]), scenario))
    if UNCONTROLLED_STATUS not in data:
        data[UNCONTROLLED_STATUS] = data[STATUS].variable.copy(deep=False)
    if "run_description" not in data.attrs:
        return

    run = json.loads(data.attrs["run_description"])
    run["is_coarse_sea"] = scenario.get("coarsen", 1) > 1 and "transport" in run
    for budget in run["budget"]:
        added = {"uniform_failed": 0, "left_out": 0, "left_over": max(budget["cap"] - budget["spent"], 0.0)}
        budget.update(added | budget)
    if "calibration" in run:
        _withdraw_untested_verdict(run["calibration"])
        run["calibration"].setdefault("estimands", run["calibration"]["inputs"])  # which had to have those names
    if "fit" in run:
        run["fit"] = {"inputs": [], "kept_fixed": {}, "time_label": "time"} | _migrated_fit(run["fit"])
    _move_json_to_variables(data, run, scenario["steps"])
    data.attrs["run_description"] = json.dumps(run)


def _withdraw_untested_verdict(hindcast: Json) -> None:
    """The first releases stored a verdict that found skill even in white noise, in calibrations and in their runs."""
    if hindcast["verdict"] and "skilful_leads" not in hindcast:
        hindcast.update(verdict=[_WITHDRAWN], skilful_leads=0)


def _migrated_model(model: Json, scenario: Json) -> Json:
    name = scenario.get("model")
    traits = find_model(name).traits if isinstance(name, str) and name in BUILT_IN else Traits()
    model.setdefault("observed", asdict(traits.observed))
    model["notes"] = asdict(traits.notes) | model.get("notes", {})
    if pollutant := model.pop("pollutant", None):
        model["source"] = {"fed": [pollutant], "controls": [_TREATMENT], "order": [*model["states"], pollutant]}
    return model


def _move_json_to_variables(data: xr.Dataset, run: Json, steps: int) -> None:
    cells = {str(dim): size for dim, size in data[STATUS].sizes.items()}
    maps = dict(list(cells.items())[:-2]) if "spatial_ref" in data.variables else {}
    seas = run.get("transport", [])
    rows = [sea.pop("sources", []) for sea in seas]
    decision = seas[0].pop("decision", None) if seas else None
    uncertainty = run.pop("uncertainty", None)

    # A user may have selected some of the maps, to which the JSON of all of them cannot be matched.
    count = int(np.prod(list(maps.values())))
    if len(rows) == count:
        variables = source_variables({_TREATMENT: ("1", "")}, loads=())
        data.update(source_table(variables, maps, _source_arrays(rows, steps)))
    if uncertainty and len(uncertainty["maps"]) == count:
        arrays = _ensemble_arrays(uncertainty, tuple(maps.values()))
        data.update(table_dataset(ensemble.ENSEMBLE, ensemble.COLUMNS, arrays, data.variables, list(maps)))
    if decision:
        tested = run.get("calibration", {}).get("response", {}).get("zones", [])
        taken = set(data.variables) - ({ZONE} & set(data.dims))  # that dimension is already the allocation's
        data.update(allocation_table(_allocation_arrays(decision, tested), decision["unit"], taken))


def _numbers(rows: Iterable[Json], key: str) -> np.ndarray:
    """With NaN for None, and where the key is missing."""
    return np.array([row.get(key) for row in rows], float)


def _source_arrays(by_map: list[list[Json]], steps: int) -> list[SourceArrays]:
    """Format 1 did not store a source's row in the user's table, so they are numbered as they appear."""
    numbers: dict[tuple[object, ...], int] = {}
    found = []
    for rows in by_map:
        seen: Counter[tuple[object, ...]] = Counter()
        places = []
        for row in rows:
            source = row["name"], row["lon"], row["lat"]
            seen[source] += 1
            places.append(numbers.setdefault((*source, seen[source]), len(numbers)))
        of_numbers = {key for row in rows for key, value in row.items() if not isinstance(value, str | list)}
        arrays = {key: _numbers(rows, key) for key in of_numbers | {mean_name(_TREATMENT)}}
        arrays[SOURCE] = np.array(places)
        arrays["name"] = np.array([row["name"] for row in rows])
        arrays["zones"] = np.array([" ".join(map(str, row.get("zones", ()))) for row in rows])
        arrays[_TREATMENT] = np.array([row.get(_TREATMENT) or [None] * steps for row in rows], float).T
        found.append(arrays if rows else {})
    return found


def _ensemble_arrays(uncertainty: Json, shape: tuple[int, ...]) -> Arrays:
    """Members that were left out were not stored, so they come last, with no draws."""
    maps, members, names = uncertainty["maps"], uncertainty["members"], list(uncertainty["values"])

    def of_all_members(values: list[float]) -> list[float]:
        return values + [np.nan] * (members - len(values))

    by_map: dict[str, list[Any]] = {"member_net_gain": [of_all_members(own["net_gains"]) for own in maps]}
    for key in ENSEMBLE_VARIABLES:
        by_map[f"ensemble_{key}"] = [own[key] for own in maps]
        by_map[f"zone_{key}"] = [_numbers(own["zones"], key) for own in maps]
    for key, stored in (("varied_influence", "share"), ("varied_raises", "raises")):
        by_name = [{influence["name"]: influence for influence in own["influences"]} for own in maps]
        by_map[key] = [_numbers((own.get(name, {}) for name in names), stored) for own in by_name]
    arrays: Arrays = {key: np.array(own, float).reshape(shape + np.shape(own)[1:]) for key, own in by_map.items()}

    draws = {name: of_all_members(values) for name, values in uncertainty["values"].items()}
    floors = maps[0].get("floors_held", {})
    return {
        **arrays,
        **draw_arrays(draws, uncertainty["ranges"]),
        "ensemble_cells_left_out": uncertainty["left_out"],
        "ensemble_members_left_out": uncertainty.get("members_left_out", 0),
        "floor_name": list(floors),
        "floor_share_held": list(floors.values()),
    }


def _allocation_arrays(decision: Json, tested: list[Json]) -> Arrays:
    """`tested` has the zones of the calibration's response."""
    zones, uniform = decision["zones"], decision["uniform"] or {}
    same = ("position", "area_km2", "target", "met", "lowest_reachable", "shadow_price", "share_filled")
    arrays: Arrays = {
        **{f"zone_{key}": _numbers(zones, key) for key in same},
        "zone_name": [zone["zone"] for zone in zones],
        "zone_level_uncontrolled": _numbers(zones, "today"),
        "zone_level_controlled": _numbers(zones, "level"),
        "zone_share_from_sources": _numbers(zones, "from_sources"),
        "zone_evidence": [zone["evidence"] for zone in zones],
        "zone_in_calibration": [float(tested.index(own["response"])) if own["response"] else np.nan for own in zones],
        YEAR: [year["year"] for year in zones[0]["years"]],
        "year_level_uncontrolled": [_numbers(zone["years"], "untreated") for zone in zones],
        "year_level_controlled": [_numbers(zone["years"], "level") for zone in zones],
        **curve_arrays([zone["curve"] for zone in zones], [zone["uniform_curve"] for zone in zones]),
        **{f"allocation_{key}": decision[key] for key in ("level", "is_yearly", "cost", "converged", "steps")},
        **{f"allocation_{key}": " ".join(map(str, decision[key])) for key in ("months", "default_prices")},
        **{f"allocation_uniform_{key}": np.array(uniform.get(key), float) for key in ("level", "cost")},
        "allocation_cost_needed": decision["needed"],
        "allocation_budget": np.array(decision["budget"], float),
    }
    if "planned_cost" in decision:
        arrays["allocation_cost_planned"] = decision["planned_cost"]
        arrays["zone_level_planned"] = _numbers(zones, "planned")
    if ranges := decision.get("ranges"):
        for key, stored in (("zone_draws_met", "chance_met"), ("zone_draws_p10", "low"), ("zone_draws_p90", "high")):
            arrays[key] = _numbers((zone["ranges"] for zone in zones), stored)
        for key in ("members", "unsolved", "has_fitted_error", "share_reachable"):
            arrays[f"allocation_{key}"] = ranges[key]
        for key in ("cost", "least_cost"):
            arrays[f"allocation_{key}_p10"], arrays[f"allocation_{key}_p90"] = ranges[key] or (np.nan, np.nan)
        arrays["allocation_chance_all_met"] = np.array(ranges["chance_all_met"], float)
        arrays |= draw_arrays({}, ranges["varied"])
    return arrays
