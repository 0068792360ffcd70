"""Every option of a run, declared once.

A field of `Scenario` is a flag of the command, a key of a scenario file and a keyword of `planktide.run`. Its
`Option` says how the value is checked, what the help shows, what else the option needs, and whether it is stored.
This module imports no scientific library, because the command's help uses it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from enum import Enum
from typing import TYPE_CHECKING, Any

from planktide.grids import COMPOSITE_PERIODS, DATE_CHOICES, RESAMPLING_METHODS
from planktide.models.builtin import CALIBRATED_MODEL, DEFAULT_MODEL, NUTRIENTS_MODEL, SOURCES_MODEL
from planktide.models.declaration.traits import CARBON_CONVERSIONS
from planktide.models.risk import USUAL_RELIABILITY
from planktide.models.solvers import METHODS, SAVED_STEPS
from planktide.models.targets import USUAL_DISCOUNT_RATE
from planktide.models.transport import USUAL_DIFFUSIVITY, USUAL_REACH
from planktide.models.water import USUAL_SEA_SALINITY
from planktide.scenario import values
from planktide.scenario.values import Reference

if TYPE_CHECKING:
    from planktide.models.declaration.model import Model
    from planktide.result.calibration import Calibration
    from planktide.result.fit import StoredFit


class Group(Enum):
    """The headings of the command's help."""

    INPUT = "input"
    MODEL = "model"
    SEA = "currents and sources"
    ZONES = "zones, targets and budget"
    RANGES = "uncertainty"
    OUTPUT = "output"


class Need(Enum):
    """What an option cannot work without, and is refused without."""

    RASTER = "a raster"
    RASTER_OR_ONE_CELL = "a raster if there is a sweep"
    INPUT_FILE = "a chlorophyll file"
    INPUT_FILE_OR_FIT = "a chlorophyll file unless it is a fit to counts"
    ZONES = "--zones"
    RANGES = "--vary"
    SEGMENTS = "--segments"
    MEASURES = "--measures"
    SOURCES = "--sources"
    TARGET_OR_FLOOR = "--target or a floor, such as --set STATE_floor=50"
    ONE_CELL = "a single cell, with no raster and no sweep"


@dataclass(frozen=True)
class Option:
    group: Group | None  # None for a key that has no flag
    check: Callable[..., object]  # from `values`
    metavar: str | tuple[str, ...] | None
    help: str
    _: KW_ONLY
    needs: Need | None = None
    takes_paths: bool = False  # `check` is also given the folder that paths are relative to
    by_input: bool = False  # a table from a model's input names to values, each of which is checked
    stored: bool = True  # False where it says only where or how to run, so that a stored scenario omits it
    decides_numbers: bool = True  # False where changing it still lets a run resume
    short: str | None = None
    flag: Mapping[str, Any] = field(default_factory=dict)  # further arguments for argparse's `add_argument`


def _choice(group: Group, choices: Iterable[str], help: str, **more: Any) -> Option:
    return Option(group, values.one_of(choices), "|".join(choices), help, **more)


def _setting(default: object, option: Option) -> Any:
    if option.by_input:
        return field(default_factory=dict, metadata={"option": option})
    return field(default=default, metadata={"option": option})


USUAL_MEMBERS = 128
MEASURES = "measures"  # in --plan, in place of a control
USUAL_RANGES = "*"  # among the names of --vary, where it stands alone

_REPEATABLE = {"action": "append"}
_WHOLE_NUMBER = {"type": int}


@dataclass(frozen=True)
class Scenario:
    """The options of a command, checked. Paths are absolute, and the calibration is opened."""

    # fmt: off
    input: Sequence[Reference] = _setting((), Option(
        None, values.references, "INPUT", "rasters, a scenario .toml, or a case; with none, give --model",
        takes_paths=True))
    variable: str | None = _setting(None, Option(
        Group.INPUT, values.text, "NAME", "variable, band or column that holds the chlorophyll",
        needs=Need.INPUT_FILE))
    bbox: Sequence[float] | None = _setting(None, Option(
        Group.INPUT, values.box, ("W", "S", "E", "N"), "box in degrees; a W above E crosses the antimeridian",
        needs=Need.RASTER, flag={"nargs": 4, "type": float}))
    region: str | None = _setting(None, Option(
        Group.INPUT, values.text, "NAME", "a named box, such as morocco",
        needs=Need.RASTER))
    time: Sequence[str] | None = _setting(None, Option(
        Group.INPUT, values.several(values.period), "DATE[/DATE]",
        "dates to use: 2019, 2019-05, 2019-05-16, May or a range; repeatable; for targets, the reference period",
        needs=Need.RASTER, flag=_REPEATABLE))
    composite: str | None = _setting(None, _choice(
        Group.INPUT, COMPOSITE_PERIODS, "average the dates over this period",
        needs=Need.INPUT_FILE, flag={"nargs": "?", "const": "all"}))
    depth: float | None = _setting(None, Option(
        Group.INPUT, values.number, "METRES", "level of an ocean model's output, or of samples (default: the surface)",
        needs=Need.INPUT_FILE, flag={"type": float}))
    flags: str | None = _setting(None, Option(
        Group.INPUT, values.comma_separated, "LIST",
        "a swath's quality flags: default,-HIGLINT or LAND,CLDICE or none",
        needs=Need.INPUT_FILE))
    units: str | None = _setting(None, Option(
        Group.INPUT, values.text, "UNIT", "the file's unit, where it states none or a wrong one",
        needs=Need.INPUT_FILE))
    dates: str | None = _setting(None, Option(
        Group.INPUT, values.comma_separated, "|".join(DATE_CHOICES),
        "what dates a file whose time axis, name and attributes disagree; or how to read 05/10/2019",
        needs=Need.RASTER))
    ignore_valid_range: bool | None = _setting(None, Option(
        Group.INPUT, values.switch, None, "keep values outside a file's own valid_min and valid_max",
        needs=Need.RASTER))
    only_declared_fills: bool | None = _setting(None, Option(
        Group.INPUT, values.switch, None, "keep values such as 99999 unless the file declares them as no data",
        needs=Need.RASTER))
    outliers: str | None = _setting(None, _choice(
        Group.INPUT, ("keep", "drop"), "for targets: whether a sample or a load far above all others is real",
        needs=Need.RASTER))

    resampling: str = _setting("auto", _choice(
        Group.MODEL, RESAMPLING_METHODS, "how the rasters given with --set are put on the grid"))
    model: str | Model = _setting(DEFAULT_MODEL, Option(
        Group.MODEL, values.model, "NAME|FILE.py:NAME", f"default: {DEFAULT_MODEL}",
        takes_paths=True))
    calibration: Calibration | None = _setting(None, Option(
        Group.MODEL, values.calibration, "DIR",
        f"what `planktide calibrate` wrote, which selects {CALIBRATED_MODEL}; or what `planktide fit` wrote",
        needs=Need.INPUT_FILE_OR_FIT, takes_paths=True))
    order: str | None = _setting(None, Option(
        Group.MODEL, values.comma_separated, "EVENTS",
        "order of the events in a step, such as augment,grow,prey-on,decay"))
    steps: int | None = _setting(None, Option(
        Group.MODEL, values.count, "N", "default: the model's own",
        flag=_WHOLE_NUMBER))
    method: str = _setting("fbsm", _choice(
        Group.MODEL, METHODS, "the forward-backward sweep (default), or SciPy's SLSQP as a slow cross-check"))
    starts: int = _setting(1, Option(
        Group.MODEL, values.count, "N", "try N seeded starting controls and keep the best",
        flag=_WHOLE_NUMBER))

    currents: Sequence[Reference] = _setting((), Option(
        Group.SEA, values.references, "FILE", "surface currents that carry the states: steady, dated or a climatology",
        takes_paths=True, flag={"nargs": "+", "action": "extend"}))
    diffusivity: float | None = _setting(None, Option(
        Group.SEA, values.not_negative, "M2_PER_S",
        f"mixing between cells, with or without currents (default with them: {USUAL_DIFFUSIVITY:g})",
        needs=Need.RASTER))
    sources: Reference | None = _setting(None, Option(
        Group.SEA, values.reference, "FILE[:COLUMN]",
        f"rivers or outfalls with their loads, as a table, a workbook or a point file; "
        f"selects {NUTRIENTS_MODEL} for a nutrient, and otherwise {SOURCES_MODEL}",
        needs=Need.RASTER, takes_paths=True))
    loads: Reference | None = _setting(None, Option(
        Group.SEA, values.reference, "FILE[:COLUMN]",
        f"loads over time, by name and date, in place of those sources' own; selects {NUTRIENTS_MODEL}",
        needs=Need.RASTER, takes_paths=True))
    segments: Reference | None = _setting(None, Option(
        Group.SEA, values.reference, "FILE",
        "an estuary's linked segments: segment, area and depth or volume, flows_to, and any exchange",
        needs=Need.SOURCES, takes_paths=True))
    flows: Reference | None = _setting(None, Option(
        Group.SEA, values.reference, "FILE[:COLUMN]", "the freshwater that enters each segment, by date",
        needs=Need.SEGMENTS, takes_paths=True))
    sea_salinity: float | None = _setting(None, Option(
        Group.SEA, values.not_negative, "SALINITY", f"of the sea beyond the segments (default: {USUAL_SEA_SALINITY:g})",
        needs=Need.SEGMENTS, flag={"type": float}))
    source_reach: float | None = _setting(None, Option(
        Group.SEA, values.not_negative, "KM",
        f"how far a source on land may be moved to the sea (default: {USUAL_REACH:g})",
        needs=Need.SOURCES))
    coarsen: int | None = _setting(None, Option(
        Group.SEA, values.count, "N", "solve on cells that are N times as wide and high as the input's",
        needs=Need.RASTER, flag=_WHOLE_NUMBER))

    zones: Reference | None = _setting(None, Option(
        Group.ZONES, values.reference, "FILE", "GeoJSON, shapefile, GeoPackage or KML to total the results by",
        needs=Need.RASTER, takes_paths=True))
    zone_field: str | None = _setting(None, Option(
        Group.ZONES, values.text, "FIELD", "field that names the zones, or a column of samples that does",
        needs=Need.ZONES))
    zone: Sequence[str] = _setting((), Option(
        Group.ZONES, values.several(values.name), "NAME", "keep this zone; * matches any text; repeatable",
        needs=Need.ZONES, flag=_REPEATABLE))
    only_zones: bool = _setting(False, Option(
        Group.ZONES, values.switch, None, "count and control only inside the zones",
        needs=Need.ZONES))
    target: Sequence[str] = _setting((), Option(
        Group.ZONES, values.targets, "[ZONE=]LEVEL|PERCENT%",
        f"a zone's highest level, in mg m-3 or as a share of today's; repeatable; selects {NUTRIENTS_MODEL}",
        needs=Need.RASTER, flag=_REPEATABLE))
    season: str | None = _setting(None, Option(
        Group.ZONES, values.season, "FIRST:LAST", "months over which a level is averaged, such as 3:9 or 11:4",
        needs=Need.RASTER))
    reliability: str | None = _setting(None, Option(
        Group.ZONES, values.reliability, "PERCENT%|mean",
        "the least chance that a year meets each target, or that every floor holds throughout "
        f"(default: {USUAL_RELIABILITY} for floors with a fit or process noise, and otherwise mean)",
        needs=Need.TARGET_OR_FLOOR))
    measures: Reference | None = _setting(None, Option(
        Group.ZONES, values.reference, "FILE",
        "projects to choose among: measure, source, removes or efficiency, and capital_cost or yearly_cost",
        needs=Need.SOURCES, takes_paths=True))
    discount_rate: str | None = _setting(None, Option(
        Group.ZONES, values.rate, "PERCENT%", f"that annualises measures' capital (default: {USUAL_DISCOUNT_RATE})",
        needs=Need.MEASURES))
    budget: float | str | None = _setting(None, Option(
        Group.ZONES, values.budget, "AMOUNT|PERCENT%",
        "cap on the cost: of a single cell, of each date summed over km2, or of a plan for targets",
        needs=Need.RASTER_OR_ONE_CELL))

    process_noise: float | None = _setting(None, Option(
        Group.RANGES, values.not_negative, "SD",
        "good and bad years: the standard deviation of the change in ln(state) by chance, in a step or an ODE's unit "
        "of time (default: a fit's, or 0)",
        needs=Need.ONE_CELL))
    members: int | None = _setting(None, Option(
        Group.RANGES, values.members, "N", f"the size of the Monte Carlo ensemble (default: {USUAL_MEMBERS})",
        needs=Need.RANGES, flag=_WHOLE_NUMBER))

    save: str = _setting("all", _choice(
        Group.OUTPUT, SAVED_STEPS, "every step (default), or only the first and last"))
    format: str = _setting("netcdf", _choice(
        Group.OUTPUT, ("netcdf", "zarr", "geotiff"), "geotiff writes result.nc as well",
        decides_numbers=False))
    figures: bool = _setting(True, Option(
        Group.OUTPUT, values.switch, None, "default: draw them",
        decides_numbers=False))
    output: str | None = _setting(None, Option(
        Group.OUTPUT, values.path, "DIR", "default: INPUT-result",
        takes_paths=True, stored=False, short="-o"))
    overwrite: bool = _setting(False, Option(
        Group.OUTPUT, values.switch, None, "replace an earlier result",
        stored=False, flag={"action": "store_true"}))
    verbose: bool = _setting(False, Option(
        Group.OUTPUT, values.switch, None, "also say how each file was read",
        stored=False, flag={"action": "store_true"}))
    workers: int | None = _setting(None, Option(
        Group.OUTPUT, values.count, "N", "threads (default: one for each core)",
        stored=False, flag=_WHOLE_NUMBER))
    scheduler: str | None = _setting(None, Option(
        Group.OUTPUT, values.text, "ADDRESS", "run on this dask cluster",
        stored=False))

    set: Mapping[str, float | Reference] = _setting({}, Option(
        Group.MODEL, values.number_or_raster, "NAME=NUMBER|RASTER",
        "a parameter, a bound, an initial state, or STATE_floor to protect a population; repeatable",
        takes_paths=True, by_input=True))
    sweep: Mapping[str, values.Sweep] = _setting({}, Option(
        Group.MODEL, values.sweep, "NAME=LOW:HIGH:COUNT|A,B,C", "solve for a range or a list of values; repeatable",
        by_input=True))
    fill: Mapping[str, float] = _setting({}, Option(
        Group.MODEL, values.number, "NAME=NUMBER", "a layer's value where it has none, such as 0 for fishing effort",
        by_input=True))
    forcing: Mapping[str, Reference] = _setting({}, Option(
        Group.MODEL, values.existing_file, "NAME=FILE[:VARIABLE]",
        "a parameter or a bound that changes over the steps: dated rasters, a climatology or a table; repeatable",
        takes_paths=True, by_input=True))
    plan: Mapping[str, float | list[float] | Reference] = _setting({}, Option(
        Group.MODEL, values.plan, "CONTROL=NUMBER|A,B,...|FILE",
        "a plan of your own, to set beside the optimum: a level, one for each step, a table by time or by source, "
        f"or a raster; or {MEASURES}=FILE; repeatable",
        takes_paths=True, by_input=True))
    vary: Mapping[str, tuple[float, float]] = _setting({}, Option(
        Group.RANGES, values.value_range, "NAME=LOW:HIGH",
        "replay the plan over a range of an assumption; repeatable; alone, the usual ranges or a fit's draws",
        by_input=True, flag={"nargs": "?", "const": (USUAL_RANGES, True)}))
    defaults: str = _setting("", Option(
        None, values.names, None, "the values that a stored scenario only wrote out, and that yield to a calibration",
        decides_numbers=False))
    # fmt: on

    @property
    def box(self) -> Sequence[float] | str | None:
        """As its sides, or by its name."""
        return self.bbox or self.region

    @property
    def fit(self) -> StoredFit | None:
        """The calibration, if it is a fit to counts."""
        return self.calibration.fit if self.calibration else None

    @property
    def chlorophyll_calibration(self) -> Calibration | None:
        """The calibration, if it is of chlorophyll."""
        return None if self.fit else self.calibration

    @property
    def day_order(self) -> str | None:
        """How to read a date such as 05/10/2019, if that is stated."""
        from planktide.grids.readers.options import ReadOptions  # the readers are slow to import

        return ReadOptions(dates=self.dates).day_order

    def has(self, key: str) -> bool:
        """Whether an option is given, and is not its default."""
        return getattr(self, key) not in (getattr(Scenario(), key), [])


# These are not fields of a scenario: each stands for the values of others, or describes the file itself.
_SHORTHANDS = {
    "carbon": _choice(Group.MODEL, CARBON_CONVERSIONS, "conversion from chlorophyll to carbon"),
    "case": Option(None, values.text, None, "a named case or model to start from"),
    "version": Option(None, values.count, None, "the format of the scenario file"),
}
OPTIONS: dict[str, Option] = {item.name: item.metadata["option"] for item in fields(Scenario)} | _SHORTHANDS
# Those that a calibration takes, besides its input and where its files go
CALIBRATION_OPTIONS = (
    *(key for key, option in OPTIONS.items() if option.group is Group.INPUT),
    *("segments", "flows", "sea_salinity"),
    *("loads", "sources", "currents", "diffusivity", "source_reach", "zones", "zone_field", "zone", "model", "set"),
    *("workers", "scheduler", "verbose"),
)


def flag_name(key: str) -> str:
    return f"--{key.replace('_', '-')}"
