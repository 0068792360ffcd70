"""Check each setting of a scenario, whether it comes from a file, a flag or Python."""

import datetime
import math
import os
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from planktide.errors import RunError
from planktide.models.declaration import Model
from planktide.models.errors import suggest
from planktide.models.plankton import CARBON_CONVERSIONS
from planktide.models.registry import split_reference

MAX_SWEEP_VALUES = 1_000_000  # along one parameter

# Settings that TOML would take for a model's inputs if they were written at the end of a file
_NEVER_INPUTS = {"model", "steps", "method", "starts", "save", "time", "bbox", "zones", "figures", "overwrite"}


class _Unfit(Exception):
    """Carries what the value should have been."""


def _text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise _Unfit("text in quotes")
    return os.fspath(value).strip()


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _Unfit("true or false")
    return value


def _count(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise _Unfit("a whole number, 1 or more")
    return int(value)


def _number(value: Any) -> float:
    try:
        if isinstance(value, Real | str) and not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except ValueError:
        pass
    raise _Unfit("a finite number, with a point for decimals")


def _one_of(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if str(value).strip().lower() not in choices:
            raise _Unfit(f"one of: {', '.join(choices)}")
        return str(value).strip().lower()

    return check


def _several(check: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    return lambda value: [check(item) for item in (value if isinstance(value, list | tuple) else [value])]


def _joined(value: Any) -> str:
    return ",".join(_several(_text)(value))


def _period(value: Any) -> str:
    return str(value).removesuffix("+00:00") if isinstance(value, int | datetime.date) else _text(value)


def _box(value: Any) -> list[float]:
    if not isinstance(value, list | tuple) or len(value) != 4:
        raise _Unfit("four numbers: [west, south, east, north]")
    return _several(_number)(value)


def _budget(value: Any) -> float | str:
    share = isinstance(value, str) and value.strip().endswith("%")
    try:
        if (amount := _number(value.strip()[:-1] if share else value)) >= 0:
            return f"{amount!r}%" if share else amount
    except _Unfit:
        pass
    raise _Unfit("an amount or a percentage, not negative, such as 5e6 or 25%")


def _range(value: Any) -> tuple[float, float, int]:
    parts = value.split(":") if isinstance(value, str) else value
    try:
        low, high, count = (_number(part) for part in parts)
        if low < high and count.is_integer() and 2 <= count <= MAX_SWEEP_VALUES:
            return low, high, int(count)
    except (_Unfit, ValueError, TypeError):
        pass
    raise _Unfit(f"LOW:HIGH:COUNT, with LOW below HIGH and a COUNT from 2 to {MAX_SWEEP_VALUES:,}")


def split_layer(reference: str) -> tuple[str, str | None]:
    """The file and the variable of ``FILE`` or ``FILE:VARIABLE``."""
    file, _, variable = reference.rpartition(":")
    named = len(file) > 1 and not Path(reference).exists() and not re.search(r"[/\\]", variable)
    return (file, variable) if named else (reference, None)


def _checks(folder: Path) -> dict[str, Callable[[Any], Any]]:
    def path(value: Any) -> str:
        text = _text(value)
        if re.search(r"[\x00-\x1f]", text):
            raise _Unfit("a path with / or in single quotes: TOML reads a backslash as an escape")
        if "://" in text:
            return text
        # A scenario written on Windows has backslashes, which are ordinary letters elsewhere.
        return os.path.normpath(
            folder / Path(text if (folder / text).exists() else text.replace("\\", "/")).expanduser()
        )

    def model(value: Any) -> str | Model:
        return value if isinstance(value, Model) else path(value) if split_reference(_text(value))[0] else _text(value)

    def number_or_raster(value: Any) -> float | str:
        if not isinstance(value, str | os.PathLike) or re.fullmatch(r"[-+\d.,eE\s%]*|[-+]?(nan|inf)", str(value), re.I):
            return _number(value)
        if not Path(split_layer(path(value))[0]).exists() and not re.search("[*?]", str(value)):
            raise _Unfit(f"a number or a raster file, and {path(value)} does not exist")
        return path(value)

    return {
        **dict.fromkeys(("case", "variable", "region", "units", "zone_field", "scheduler"), _text),
        **dict.fromkeys(("version", "steps", "starts", "workers"), _count),
        **dict.fromkeys(("only_zones", "figures", "overwrite"), _switch),
        **dict.fromkeys(("flags", "order"), _joined),
        **dict.fromkeys(("zones", "output"), path),
        "input": _several(path),
        "bbox": _box,
        "time": _several(_period),
        "composite": _one_of("all", "year", "month", "day"),
        "depth": _number,
        "resampling": _one_of("auto", "nearest", "bilinear", "average"),
        "model": model,
        "carbon": _one_of(*CARBON_CONVERSIONS),
        "method": _one_of("fbsm", "sqp"),
        "zone": _several(lambda value: str(value) if isinstance(value, int) else _text(value)),
        "budget": _budget,
        "save": _one_of("all", "final"),
        "format": _one_of("netcdf", "zarr", "geotiff"),
        "set": number_or_raster,
        "sweep": _range,
    }


def checked(options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """`options` under their proper names, with their proper types, and with paths made absolute from `folder`."""
    checks, found = _checks(folder), {}
    for written, value in options.items():
        key = written.strip().lower().replace("-", "_")
        if key not in checks:
            raise RunError(f"There is no setting '{written}'. {suggest(key, checks)} A model's values go under [set].")
        if key in found:
            raise RunError(f"The setting '{key}' is given twice. Keep one.")
        if key not in ("set", "sweep"):
            found[key] = _apply(checks[key], key, value)
        elif isinstance(value, Mapping):
            if strays := set(value) & _NEVER_INPUTS:
                raise RunError(f"'{strays.pop()}' is a setting, not a model's input. In a file, put it above [{key}].")
            found[key] = {name: _apply(checks[key], f"{key} {name}", item) for name, item in value.items()}
        else:
            raise RunError(f"{key} is {value!r}, but must be a table: [{key}], then a line for each name.")
    return found


def _apply(check: Callable[[Any], Any], name: str, value: Any) -> Any:
    try:
        return check(value)
    except _Unfit as unfit:
        raise RunError(f"{name} is {value!r}, but must be {unfit}.") from None
