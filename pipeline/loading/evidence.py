"""Whether what a calibration shows is true of a run: of its model, its loads, its water and its files."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from planktide.errors import RunError
from planktide.inputs.reference import PeriodicLoads
from planktide.inputs.runs import Provenance, Targets
from planktide.inputs.waters import Bay, SeaMaps
from planktide.loading.calibrations import model_fitted
from planktide.models.declaration.estimands import RIVER_SHARE
from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.text_form import model_as_table
from planktide.models.declaration.tracing import names_in
from planktide.models.loads.monthly import MonthlyLoads
from planktide.models.transport import DIFFUSIVITY, USUAL_DIFFUSIVITY
from planktide.result.calibration import FILE_SETTINGS, GIVEN_IN_PYTHON, ResponseDescription
from planktide.result.files import checksum
from planktide.scenario.loading import numbers_of
from planktide.scenario.options import Scenario
from planktide.scenario.values import as_list, origin_of

if TYPE_CHECKING:  # the readers are slow to import
    from planktide.loading.years import LoadedWater

_OTHER_SHARE = 1e-3  # which is more than rounding can do
_OTHER_LOADS = 0.1  # of all the fitted loads, by which a typical year's differ


def why_untested(scenario: Scenario, water: LoadedWater, response: ResponseDescription) -> str:
    """What the river share was tested with, if that is not what this run has."""
    model, declaration = water.cells.problem.model, response["declaration"]
    if not (declaration is None and scenario.model == response["model"]):
        fitted = model_fitted(response)
        if model_as_table(fitted) != model_as_table(model):
            return f"another model, '{fitted.name}'" if fitted.name != model.name else "other equations or defaults"
    if scenario.calibration and (shares := scenario.calibration.values.get(RIVER_SHARE)) is not None:
        tested = [zone["river_share"] for zone in response["zones"]]
        if (abs(shares - np.array(tested, float)) > _OTHER_SHARE).any():
            return "another value than the calibration now holds"
    if water.is_other_water:
        return "another series of chlorophyll"
    (loads,) = water.cells.sources
    if isinstance(loads, PeriodicLoads) and loads.mismatch > _OTHER_LOADS:
        return f"other loads, which differ from these by {loads.mismatch:.0%}"
    return ""


def check_files_are_unchanged(scenario: Scenario, water: LoadedWater, provenance: Provenance) -> None:
    """Refuse a calibration whose input has been edited, unless that leaves what was fitted as it was."""
    if (calibration := scenario.calibration) is None:
        return

    def files_of(references: object) -> set[Path]:
        """Without their suffixes, since a shapefile has several."""
        origins = [origin_of(own)[0] for own in as_list(references) if isinstance(own, str)]
        return {origin.resolve().with_suffix("") for origin in origins if isinstance(origin, Path)}

    named = {key: files_of(calibration.settings.get(key)) for key in FILE_SETTINGS}
    read = {file.resolve() for file in provenance.files}
    own_series = files_of(list(scenario.input))
    has_same_loads = bool(calibration.loads and water.year and _includes(water.year.loads.listed, calibration.loads))
    for file, then in calibration.checksums.items():
        stem = file.resolve().with_suffix("")
        is_setting, is_table = any(stem in own for own in named.values()), stem in named["sources"] | named["loads"]
        if file.resolve() in read:
            matters = stem not in named["zones"] | own_series and not (is_table and has_same_loads)
        else:  # the chlorophyll, whose copy in the calibration is read in its place
            matters = not (is_setting or scenario.input)
        if matters and file.suffix != ".py" and file.exists() and checksum(file) != then:
            later = "" if is_setting else " If you only added later months, give it as the run's input instead."
            raise RunError(
                f"{file} has been edited since the calibration was fitted to it, so the fit and its evidence are of "
                f"other data. Run `planktide calibrate` again.{later}"
            )


def _includes(listed: MonthlyLoads, fitted: MonthlyLoads) -> bool:
    """Whether the fitted sources come first, with the same places and loads. Later years may have been added."""
    count, years = len(fitted.names), np.isin(listed.years, fitted.years)
    if (
        not years.any()
        or listed.names[:count] != fitted.names
        or listed.values[years].shape[:3] != fitted.values.shape[:3]
    ):
        return False
    loads = np.where(np.isnan(fitted.values), np.nan, listed.values[years][..., :count])
    pairs = (loads, fitted.values), (listed.lon[:count], fitted.lon), (listed.lat[:count], fitted.lat)
    return all(np.allclose(now, then, 1e-6, 0, equal_nan=True) for now, then in pairs)


def check_level_is_known(scenario: Scenario, targets: Targets) -> None:
    """A whole record's mean is no basis for a target that is a level. An earlier release's calibration has no other."""
    calibration = scenario.calibration
    if calibration and calibration.gives_the_level and targets.has_a_level and not calibration.is_from_before_records:
        raise RunError(
            "This calibration does not hold its observations, which a plan takes today's level from. Give their series "
            "beside it."
        )


def unlike_the_fit(scenario: Scenario, cells: SeaMaps | Bay) -> Iterator[str]:
    """A warning, where the run's sea is not that which its river share was fitted with."""
    model = cells.problem.model
    if not (scenario.calibration and model.source):
        return
    settings = scenario.calibration.settings
    then = plain_defaults(model) | settings.get("set", {})
    now = plain_defaults(model) | numbers_of(scenario)
    changed = [name for name in sorted(names_in(*model.source.decay.values())) if then.get(name) != now.get(name)]
    if isinstance(cells, SeaMaps) and cells.diffusivity != settings.get(DIFFUSIVITY, USUAL_DIFFUSIVITY):
        changed.append(DIFFUSIVITY)
    earlier = settings.get("currents", [])
    names_then, names_now = ([origin_of(own)[0].name for own in currents] for currents in (earlier, scenario.currents))
    if names_then != names_now and GIVEN_IN_PYTHON not in earlier:
        changed.append("currents")
    if changed:
        yield f"The river share was fitted with other {' and '.join(changed)} than this run has."
