"""Check and convert the value of an option, whether it comes from a file, a flag or Python.

Each check returns the value in its proper type, or raises `Unfit` with what it should have been. This module
imports no scientific library, because the command's help uses it.
"""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from planktide.grids.origins import InMemory, Origin

if TYPE_CHECKING:
    from planktide.models.declaration.model import Model
    from planktide.result.calibration import Calibration

MAX_SWEEP_VALUES = 1_000_000  # along one parameter
MEMBERS = range(8, 10_001)

Item = TypeVar("Item")
Reference = str | InMemory  # FILE or FILE:CHOICES with an absolute path, or an object in a file's place


class Unfit(Exception):
    """A value cannot be used. The message completes the sentence "... but must be"."""


def text(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise Unfit("text in quotes")
    return os.fspath(value).strip()


def switch(value: object) -> bool:
    plain = _plain(value)
    if not isinstance(plain, bool):
        raise Unfit("true or false")
    return plain


def count(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise Unfit("a whole number, 1 or more")
    return int(value)


def members(value: object) -> int:
    if not isinstance(value, Integral) or value not in MEMBERS:
        raise Unfit(f"a whole number from {MEMBERS[0]} to {MEMBERS[-1]:,}")
    return int(value)


def number(value: object) -> float:
    try:
        if isinstance(value, Real | str) and not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except ValueError:
        pass
    raise Unfit("a finite number, with a point for decimals")


def not_negative(value: object) -> float:
    if number(value) < 0:
        raise Unfit("0 or more")
    return number(value)


def one_of(choices: Iterable[str]) -> Callable[[object], str]:
    def check(value: object) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise Unfit(f"one of: {', '.join(choices)}")
        return word

    return check


def as_list(value: object) -> list[object]:
    """A list or a tuple as a list, and anything else as a list of one."""
    value = _plain(value)
    return list(value) if isinstance(value, list | tuple) else [value]


def _plain(value: object) -> object:
    """NumPy's numbers and arrays as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def several(check: Callable[[object], Item]) -> Callable[[object], list[Item]]:
    return lambda value: [check(item) for item in as_list(value)]


def comma_separated(value: object) -> str:
    return ",".join(several(text)(value))


def name(value: object) -> str:
    """Text, or a whole number that stands for its digits."""
    return str(value) if isinstance(value, int) else text(value)


def period(value: object) -> str:
    """TOML reads an unquoted 2019 as a number and 2019-05-16 as a date."""
    return str(value).removesuffix("+00:00") if isinstance(value, int | datetime.date) else text(value)


def box(value: object) -> list[float]:
    if len(as_list(value)) != 4:
        raise Unfit("four numbers: [west, south, east, north]")
    return several(number)(value)


def budget(value: object) -> float | str:
    """An amount as a number, or a share of the unconstrained cost as text that ends in a per cent sign."""
    is_share = isinstance(value, str) and value.strip().endswith("%")
    try:
        amount = number(str(value).strip().removesuffix("%") if is_share else value)
        if amount >= 0:
            return f"{amount!r}%" if is_share else amount
    except Unfit:
        pass
    raise Unfit("an amount or a percentage, not negative, such as 5e6 or 25%")


FOR_THE_MEAN = "mean"


def share_of(percentage: str) -> float:
    """From what `rate` or `reliability` gives."""
    return float(percentage.removesuffix("%")) / 100


def _percent(value: object) -> float:
    """A bare number under 1 is a share. What is no number gives NaN."""
    written = str(value).strip()
    try:
        amount = number(written.removesuffix("%"))
    except Unfit:
        return math.nan
    return 100 * amount if amount < 1 and not written.endswith("%") else amount


def rate(value: object) -> str:
    """As a percentage."""
    if 0 <= (percent := _percent(value)) < 100:
        return f"{percent:.10g}%"
    raise Unfit("a yearly rate, such as 3%")


def reliability(value: object) -> str:
    """A percentage, as text that ends in its sign; or `FOR_THE_MEAN`."""
    if str(value).strip().lower() == FOR_THE_MEAN:
        return FOR_THE_MEAN
    if 50 <= (percent := _percent(value)) < 100:
        return f"{percent:.10g}%"
    raise Unfit(f"a chance from 50% up to 100%, such as 90%; or {FOR_THE_MEAN}")


def names(value: object) -> str:
    """With spaces between. There may be none."""
    if not isinstance(value, str):
        raise Unfit("text: names with spaces between")
    return value


class Target(NamedTuple):
    zone: str  # empty for every zone
    amount: float
    unit: str  # "%" for a share of today's level, and empty if none is written


def split_target(written: str) -> Target:
    zone, _, level = written.rpartition("=")
    parts = re.fullmatch(r"\s*\+?((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:%|[^\W\d]).*?)?\s*", level)
    if not parts or not math.isfinite(float(parts[1])) or ("=" in written and not zone.strip()):
        raise Unfit("LEVEL or PERCENT% of today's level, after any ZONE=. For a cut of 15%, write 85%")
    return Target(zone.strip(), float(parts[1]), parts[2] or "")


def targets(value: object) -> list[str]:
    """As the command line takes them. A table goes from zones to their levels."""
    items = [f"{zone}={level}" for zone, level in value.items()] if isinstance(value, Mapping) else as_list(value)
    written = [str(item).strip() for item in items]
    for one in written:
        split_target(one)
    return written


def season(value: object) -> str:
    parts = value.split(":") if isinstance(value, str) else as_list(value)
    months = [str(part).strip() for part in parts]
    if not 1 <= len(months) <= 2 or not all(re.fullmatch("0?[1-9]|1[0-2]", month) for month in months):
        raise Unfit("FIRST:LAST, two months from 1 to 12, such as 3:9 or 11:4")
    return f"{int(months[0])}:{int(months[-1])}"


def months_of_season(written: str) -> tuple[int, ...]:
    """In their order, which may cross the new year."""
    first, last = map(int, written.split(":"))
    return tuple((first - 1 + later) % 12 + 1 for later in range((last - first) % 12 + 1))


def value_range(value: object) -> tuple[float, float]:
    try:
        low, high = map(number, value.split(":") if isinstance(value, str) else as_list(value))
        if low < high:
            return low, high
    except (Unfit, ValueError):
        pass
    raise Unfit('"LOW:HIGH", two numbers with LOW below HIGH')


@dataclass(frozen=True)
class Sweep:
    """The values of a swept input: either evenly spaced over a span, or listed."""

    span: tuple[float, float, int] = (0, 0, 0)  # the lowest, the highest, and how many
    listed: tuple[float, ...] = ()  # in ascending order
    looks_like_a_list: bool = field(default=False, compare=False)  # the span was written as [LOW, HIGH, COUNT]

    def __str__(self) -> str:
        """As the command line takes it, and as a stored scenario has it."""
        return ",".join(map(repr, self.listed)) or ":".join(map(repr, self.span))

    def warning(self, name: str) -> str:
        low, high, size = (f"{part:g}" for part in self.span)
        return (
            f"The sweep of {name}, [{low}, {high}, {size}], means {size} values from {low} to {high}. For that, write "
            f'"{low}:{high}:{size}". For just those three values, write "{low},{high},{size}".'
        )


def sweep(value: object) -> Sweep:
    if isinstance(value, Mapping) and set(value) == {"values"}:
        return _listed(as_list(value["values"]))
    if isinstance(value, str) and "," in value and ":" not in value:
        return _listed(list(value.split(",")))
    parts = value.split(":") if isinstance(value, str) else as_list(value)
    try:
        low, high, size = (number(part) for part in parts)
        if low < high and size.is_integer() and 2 <= size <= MAX_SWEEP_VALUES:
            return Sweep((low, high, int(size)), looks_like_a_list=not isinstance(value, str | tuple))
    except (Unfit, ValueError):
        pass
    raise Unfit(
        f'"LOW:HIGH:COUNT", with LOW below HIGH and a COUNT from 2 to {MAX_SWEEP_VALUES:,}; or a list of values, '
        'written "100,200,300" or {values = [100, 200, 300]}'
    )


def _listed(items: list[object]) -> Sweep:
    listed = sorted(map(number, items))
    if not 2 <= len(set(listed)) == len(listed) <= MAX_SWEEP_VALUES:
        raise Unfit(f"from 2 to {MAX_SWEEP_VALUES:,} values, each listed once")
    return Sweep(listed=tuple(listed))


def in_memory(value: Any, name: str) -> object:
    """A pandas or xarray object, or zones as GeoJSON, as the readers take them. Any other value stays as it is."""
    if isinstance(value, list | tuple):
        return [in_memory(item, name) for item in value]
    dims = getattr(value, "dims", None)
    if dims in ((), ("interval",)):  # one number, or a plan's schedule from a result
        return value.values.tolist()
    if isinstance(dims, tuple) and "step" in dims:
        raise Unfit("along 'time' or 'month' if it changes, and not along 'step'. planktide.solve takes that")
    is_geojson = hasattr(value, "__geo_interface__") or (isinstance(value, Mapping) and "type" in value)
    return InMemory(value, name) if dims is not None or hasattr(value, "to_numpy") or is_geojson else value


# The checks below make a path absolute, from the `folder` of the file that it was written in.


def path(value: object, folder: Path) -> str:
    written = text(value)
    if re.search(r"[\x00-\x1f]", written):
        raise Unfit("a path with / or in single quotes: TOML reads a backslash as an escape")
    if "://" in written:
        return written
    file, picks = split_layer(os.path.join(folder, os.path.expanduser(written)))  # noqa: PTH111, PTH118
    if picks and os.path.exists(file):  # noqa: PTH110
        return f"{os.path.normpath(file)}:{picks}"  # what follows a file's name is no path, and stays as it is
    if not os.path.exists(folder / written):  # noqa: PTH110  # a scenario from Windows has backslashes, which are letters elsewhere
        written = written.replace("\\", "/")
    return os.path.normpath(folder / Path(written).expanduser())


def reference(value: object, folder: Path) -> Reference:
    return value if isinstance(value, InMemory) else path(value, folder)


def references(value: object, folder: Path) -> list[Reference]:
    return [reference(item, folder) for item in as_list(value)]


def calibration(value: object, folder: Path) -> Calibration:
    from planktide.result.calibration import open_calibration  # xarray is slow to import

    return open_calibration(value if isinstance(value, InMemory) else Path(path(value, folder)))


def model(value: object, folder: Path) -> str | Model:
    from planktide.models.declaration.model import Model  # SymPy is slow to import
    from planktide.models.declaration.text_form import model_from_table
    from planktide.models.registry import split_reference

    if isinstance(value, Model):
        return value
    if isinstance(value, Mapping):
        return model_from_table(value)
    file, _ = split_reference(text(value))
    return path(value, folder) if file else text(value)


def number_or_raster(value: object, folder: Path) -> float | Reference:
    if isinstance(value, InMemory):
        return value
    # Text such as "0,2" or "5%" is a badly written number, and gets a number's advice.
    if not isinstance(value, str | os.PathLike) or re.fullmatch(r"[-+\d.,eE\s%]*|[-+]?(nan|inf)", str(value), re.I):
        return number(value)
    return _existing(value, folder, "a number or a raster file")


def existing_file(value: object, folder: Path) -> Reference:
    if isinstance(value, InMemory):
        return value
    if not isinstance(value, str | os.PathLike):
        raise Unfit("a file. One number for all steps goes with --set")
    return _existing(value, folder, "a file")


def _existing(value: object, folder: Path, wanted: str) -> str:
    found = path(value, folder)
    if not Path(split_layer(found)[0]).exists() and not re.search("[*?]", str(value)):
        raise Unfit(f"{wanted}, and {found} does not exist")
    return found


def plan(value: object, folder: Path) -> float | list[float] | Reference:
    if isinstance(value, str) and re.fullmatch(r"[-+\d.eE\s]+(,[-+\d.eE\s]+)+", value):
        value = value.split(",")
    return several(number)(value) if isinstance(_plain(value), list | tuple) else number_or_raster(value, folder)


def origin_of(reference: Reference) -> tuple[Origin, str | None]:
    """What a reader is to read, and any choices that follow a file's name."""
    if isinstance(reference, InMemory):
        return reference, None
    file, picks = split_layer(reference)
    return Path(file), picks


def split_layer(reference: str) -> tuple[str, str | None]:
    """The file and the variable of ``FILE`` or ``FILE:VARIABLE``. The colon of a Windows drive is neither.

    After a table's name may follow several choices, with colons and slashes of their own.
    """
    if os.path.exists(reference):  # noqa: PTH110  # which, unlike Path's, takes a name that is too long
        return reference, None
    for colon in re.finditer(":", reference):
        if colon.start() > 1 and os.path.isfile(reference[: colon.start()]):  # noqa: PTH113
            return reference[: colon.start()], reference[colon.end() :]
    file, _, variable = reference.rpartition(":")
    if len(file) > 1 and not re.search(r"[/\\]", variable):
        return file, variable
    return reference, None
