"""Check and convert the value of an option, whether it comes from a file, a flag or Python.

Each check returns the value in its proper type, or raises `Unfit` with what it should have been. This module
imports no scientific library, because the command's help uses it.
"""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from planktide.models.declaration import Model

MAX_SWEEP_VALUES = 1_000_000  # along one parameter

Item = TypeVar("Item")


class Unfit(Exception):
    """A value cannot be used. The message completes the sentence "... but must be"."""


def text(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise Unfit("text in quotes")
    return os.fspath(value).strip()


def switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise Unfit("true or false")
    return value


def count(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise Unfit("a whole number, 1 or more")
    return int(value)


def number(value: object) -> float:
    try:
        if isinstance(value, Real | str) and not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except ValueError:
        pass
    raise Unfit("a finite number, with a point for decimals")


def one_of(choices: Iterable[str]) -> Callable[[object], str]:
    def check(value: object) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise Unfit(f"one of: {', '.join(choices)}")
        return word

    return check


def as_list(value: object) -> list[object]:
    """A list or a tuple as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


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


def sweep(value: object) -> tuple[float, float, int]:
    parts = value.split(":") if isinstance(value, str) else as_list(value)
    try:
        low, high, size = (number(part) for part in parts)
        if low < high and size.is_integer() and 2 <= size <= MAX_SWEEP_VALUES:
            return low, high, int(size)
    except (Unfit, ValueError):
        pass
    raise Unfit(f"LOW:HIGH:COUNT, with LOW below HIGH and a COUNT from 2 to {MAX_SWEEP_VALUES:,}")


# The checks below make a path absolute, from the `folder` of the file that it was written in.


def path(value: object, folder: Path) -> str:
    written = text(value)
    if re.search(r"[\x00-\x1f]", written):
        raise Unfit("a path with / or in single quotes: TOML reads a backslash as an escape")
    if "://" in written:
        return written
    if not (folder / written).exists():  # a scenario from Windows has backslashes, which are letters elsewhere
        written = written.replace("\\", "/")
    return os.path.normpath(folder / Path(written).expanduser())


def paths(value: object, folder: Path) -> list[str]:
    return [path(item, folder) for item in as_list(value)]


def model(value: object, folder: Path) -> str | Model:
    from planktide.models.declaration import Model  # SymPy is slow to import
    from planktide.models.registry import split_reference

    if isinstance(value, Model):
        return value
    file, _ = split_reference(text(value))
    return path(value, folder) if file else text(value)


def number_or_raster(value: object, folder: Path) -> float | str:
    # Text such as "0,2" or "5%" is a badly written number, and gets a number's advice.
    if not isinstance(value, str | os.PathLike) or re.fullmatch(r"[-+\d.,eE\s%]*|[-+]?(nan|inf)", str(value), re.I):
        return number(value)
    reference = path(value, folder)
    file, _ = split_layer(reference)
    if not Path(file).exists() and not re.search("[*?]", str(value)):
        raise Unfit(f"a number or a raster file, and {reference} does not exist")
    return reference


def split_layer(reference: str) -> tuple[str, str | None]:
    """The file and the variable of ``FILE`` or ``FILE:VARIABLE``. The colon of a Windows drive is neither."""
    file, _, variable = reference.rpartition(":")
    if len(file) > 1 and not Path(reference).exists() and not re.search(r"[/\\]", variable):
        return file, variable
    return reference, None
