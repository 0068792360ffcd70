"""The quality flags and land masks that say which of a map's values are no data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from planktide.grids.readers.components import EAST
from planktide.grids.readers.coordinates import Variables
from planktide.grids.readers.options import Reading
from planktide.grids.readers.rasters.decoder import coordinate_values, numbers_in
from planktide.grids.readers.rasters.staggering import axis_of_sides, on_sides

_NAMES_A_FLAG = r"qc|qual|flag|qartod"
_NAMES_A_MASK = r"(wetdry_)?mask_(rho|u|v)|[uv]mask(util)?"  # ROMS's and NEMO's, which are 0 on land
_BAD = (
    r"bad|fail|suspect|suspicious|invalid|reject|missing|poor|worst|doubt|question|erroneous|wrong|unusable|unreliable"
    r"|unacceptable|no_data|low_quality|not_(good|valid|ok|usable|acceptable|pass)|out_of_range|spike|exceed"
    r"|(?<![a-z])land(?![a-z])"
)
_DENIED = r"(?<![a-z])(no|not|non)_(bad|fail|suspect|reject|missing|spike|land)"
_SOUND = (
    r"good|pass|valid|accept|best|excellent|high_quality|medium|correct|nominal|interpolated|estimated|changed|unknown"
    r"|no_q|not_(evaluated|used|applied|checked|tested)|unused|reserved|spare|(?<![a-z])(ok|sea|ocean|water|ice|lake)"
)
_APPROVES = r"good|valid|pass"
# The numbers on which OceanSITES, Argo, IODE and QARTOD agree, for a flag that names its scheme and not its meanings.
_SCHEMES = r"oceansites|argo|iode|qartod|aggregate_quality_flag"
_SCHEME = {1: "good", 3: "suspect", 4: "bad", 9: "missing"}
_ALL_BITS = -1


@dataclass(frozen=True)
class Rejection:
    """Which flags reject a value: those whose bits under one of the masks equal the number beside it."""

    tests: tuple[tuple[int, int | None], ...]  # with None, any of the mask's bits rejects

    def __call__(self, flags: np.ndarray) -> np.ndarray:
        if flags.dtype.kind == "S":  # digits, written as characters
            flags = flags.astype("S1").view("uint8").astype(int) - ord("0")
        known = np.isfinite(flags)
        words = np.where(known, flags, 0).astype("int64")
        rejected = np.zeros(flags.shape, bool)
        for mask, number in self.tests:
            rejected |= (words & mask) != 0 if number is None else (words & mask) == number
        return rejected & known


class Screen(NamedTuple):
    flags: xr.Variable
    rejects: Rejection
    is_land: bool = False


def screens_of(name: str, dims: tuple[str, str], variables: Variables, reading: Reading) -> list[Screen]:
    """What applies to the variable `name`, whose horizontal dimensions are `dims`."""
    screens = list(_land(variables[name], dims, variables, reading))
    for flag in _flags(name, dims, variables):
        if reading.options.flags == "none":
            reading.options_used.add("flags")
            continue
        if tests := _tests(flag, variables[flag], reading):
            screens.append(Screen(variables[flag], Rejection(tests)))
    return screens


def _land(data: xr.Variable, dims: tuple[str, str], variables: Variables, reading: Reading) -> Iterator[Screen]:
    masks = {name: variable for name, variable in variables.items() if re.fullmatch(_NAMES_A_MASK, name)}
    own = {name: mask for name, mask in masks.items() if set(dims) <= set(mask.dims) <= set(data.dims)}
    other_letter = "v" if reading.options.component == EAST else "u"
    own = {name: mask for name, mask in own.items() if not re.search(rf"^{other_letter}|_{other_letter}$", name)}
    if not own and "mask_rho" in masks and (axis := axis_of_sides(masks["mask_rho"], data)) is not None:
        is_open = on_sides(coordinate_values(masks["mask_rho"]), axis) == 1
        own = {"mask_rho": xr.Variable(data.dims[-2:], is_open.astype("int8"))}
    for name, mask in own.items():
        reading.notes.append(f"What {name} marks as land is no data.")
        yield Screen(mask, Rejection(((_ALL_BITS, 0),)), is_land=True)


def _ancillary(variable: xr.Variable) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).replace(",", " ").split()


def _flags(name: str, dims: tuple[str, str], variables: Variables) -> Iterator[str]:
    """The flags that the variable lists, and the maps of flags that belong to no other variable."""
    data = variables[name]
    for key, flags in variables.items():
        is_named = re.search(_NAMES_A_FLAG, f"{key} {flags.attrs.get('standard_name', '')}", re.IGNORECASE)
        if key == name or not set(flags.dims) <= set(data.dims) or flags.dtype.kind not in "iufS":
            continue
        if key in _ancillary(data):
            if is_named or "flag_meanings" in flags.attrs:
                yield key
        elif is_named and set(dims) <= set(flags.dims):
            owners = {
                owner
                for owner, variable in variables.items()
                if key in _ancillary(variable)
                or (owner != key and owner.lower() in key.lower().split("_"))
                or key.startswith(f"{owner}_")
            }
            if name in owners or not any(variables[owner].ndim > 1 for owner in owners):
                yield key


def _tests(name: str, flags: xr.Variable, reading: Reading) -> tuple[tuple[int, int | None], ...]:
    """Those of a `Rejection`, by CF's attributes for flags."""
    text = flags.attrs.get("flag_meanings", "")
    text = ",".join(text) if isinstance(text, list) else str(text)
    meanings = [re.sub(r"\W+", "_", word.strip()) for word in text.split("," if "," in text else None) if word.strip()]
    values, masks = (numbers_in(flags.attrs, key).astype("int64").tolist() for key in ("flag_values", "flag_masks"))
    if not meanings and not masks and re.search(_SCHEMES, f"{name} {flags.attrs}", re.IGNORECASE):
        values, meanings = list(_SCHEME), list(_SCHEME.values())
    if {len(numbers) for numbers in (values, masks) if numbers} != {len(meanings)}:
        reading.warnings.append(
            f"{name} does not say what each of its flags means, so it is not applied, and bad values may be used. Give "
            "it CF's flag_values and flag_meanings, such as 'good bad'."
        )
        return ()

    bad = [bool(re.search(_BAD, re.sub(_DENIED, "", meaning.lower()))) for meaning in meanings]
    if any(bad):
        rejected = ", ".join(meaning for meaning, is_bad in zip(meanings, bad, strict=True) if is_bad)
        reading.notes.append(f"Values that {name} flags as {rejected} are no data.")
    if unclear := [meaning for meaning in meanings if not re.search(f"{_BAD}|{_SOUND}", meaning, re.IGNORECASE)]:
        reading.warnings.append(
            f"Values that {name} flags as {', '.join(unclear)} are kept, since that says neither good nor bad. To "
            "leave them out, put 'bad' in those flag_meanings."
        )
    good = [mask for mask, meaning in zip(masks, meanings, strict=False) if re.search(_APPROVES, meaning.lower())]
    if good and not values and not any(bad):
        reading.notes.append(f"Values that {name} does not flag as good are no data.")
        return ((int(np.bitwise_or.reduce(good)), 0),)
    tests = zip(masks or [_ALL_BITS] * len(bad), values or [None] * len(bad), strict=True)
    return tuple(test for test, is_bad in zip(tests, bad, strict=True) if is_bad)
