"""From stored numbers to values: fills, valid range, packing, logarithm and unit, each applied once."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from planktide.grids.readers.source import Reading
from planktide.grids.readers.units import concentration

Range = tuple[float, float]
_ANYTHING = (-np.inf, np.inf)
_HUGE = 1e20  # NetCDF's and GDAL's default fills are all beyond this
_CUSTOMARY_FILLS = (99999, -99999, -9999, -32767, -32768)  # NASA NEO's files do not declare their 99999
_NEVER_CHLOROPHYLL = (9999, 32767, 65535, -999)


@dataclass(frozen=True)
class Decoder:
    fills: tuple[float, ...] = ()
    unsigned: bool = False
    scale: float = 1.0
    offset: float = 0.0
    valid: Range = _ANYTHING  # in stored numbers
    base: float | None = None
    factor: float = 1.0

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            # In the stored type, so that a float32 fill matches its float64 attribute.
            exact = raw.dtype.type if raw.dtype.kind == "f" else float
            missing = np.zeros(raw.shape, bool)
            for fill in self.fills:
                missing |= raw == exact(fill)
            if self.unsigned:
                raw = raw.view(raw.dtype.str.replace("i", "u"))
            missing |= (raw < exact(self.valid[0])) | (raw > exact(self.valid[1])) | (abs(raw) >= 0.99 * _HUGE)
            values = np.where(missing, np.nan, raw).astype(float, copy=False)
            if (self.scale, self.offset) != (1, 0):
                values = values * self.scale + self.offset
            values = self.base**values if self.base else values
            return values if self.factor == 1 else values * self.factor


def _numbers(attributes: Mapping[str, Any], *names: str) -> np.ndarray:
    """The first of these attributes that is there. GDAL and some writers give numbers as text."""
    for value in (attributes[name] for name in names if attributes.get(name) is not None):
        if not isinstance(value, str):
            return np.atleast_1d(value)
        return np.array(re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", value), float)
    return np.array([])


def decoder_for(name: str, dtype: np.dtype, attributes: Mapping[str, Any], reading: Reading) -> tuple[Decoder, str]:
    """The decoder of a variable, and the unit of what it gives."""
    scale = float(next(iter(_numbers(attributes, "scale_factor", "slope", "Slope")), 1))
    offset = float(next(iter(_numbers(attributes, "add_offset", "intercept", "Intercept")), 0))
    packed = (scale, offset) != (1, 0)
    if packed:
        reading.notes.append(f"Unpacked as stored value x {scale:g} + {offset:g}.")
        if dtype.kind == "f":
            reading.warnings.append(
                "Its values are floats yet have a scale factor, which is applied. If the program that saved it "
                "had already unpacked them, remove the scale_factor and add_offset attributes."
            )
    units = str(attributes.get("units") or attributes.get("unit") or attributes.get("Units") or "")
    base, factor = _conversion(name, units, attributes, reading) if reading.chlorophyll else (None, 1.0)
    unsigned = dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    stored = np.dtype(dtype.str.replace("i", "u")) if unsigned else dtype
    valid = _valid_range(attributes, stored, scale, offset, base, reading)
    decoder = Decoder(_fills(attributes, dtype, packed, reading), unsigned, scale, offset, valid, base, factor)
    return decoder, "mg m-3" if reading.chlorophyll else units


def _fills(attributes: Mapping[str, Any], dtype: np.dtype, packed: bool, reading: Reading) -> tuple[float, ...]:
    declared = {
        float(v) for key in ("_FillValue", "missing_value") for v in _numbers(attributes, key) if np.isfinite(v)
    }
    if packed and dtype.kind in "iu":  # any count may be a real value, except the type's own default fill
        assumed: tuple[float, ...] = () if declared else (np.iinfo(dtype).max, -np.iinfo(dtype).max)
    elif reading.chlorophyll:
        assumed = _CUSTOMARY_FILLS + _NEVER_CHLOROPHYLL
    else:
        assumed = () if declared else _CUSTOMARY_FILLS
    if declared:
        reading.notes.append(f"No data is declared as {', '.join(f'{fill:g}' for fill in declared)}.")
    else:
        reading.notes.append(f"No fill value is declared; NaN and {', '.join(map(str, assumed))} count as no data.")
    return (*declared, *assumed)


def _conversion(name: str, units: str, attributes: Mapping[str, Any], reading: Reading) -> tuple[float | None, float]:
    base, factor = concentration(reading.units or units)
    label = f"{name} {str(attributes.get('long_name', '')).split(' ')[0]} {attributes.get('scaling', '')}"
    if not (base or reading.units) and re.search(
        r"(?<![a-z])(log10|log|logarithm|logarithmic)(?![a-z])|logchl", label, re.I
    ):
        base = 10.0
    if base:
        reading.notes.append(f"The values are logarithms to the base {base:.4g}, and are converted.")
    if factor is None:
        reading.notes.append("No unit is stated; mg m-3 is assumed. --units overrides that.")
    else:
        change = "the same as" if np.isclose(factor, 1) else f"multiplied by {factor:g} to give"
        reading.notes.append(f"The unit is '{reading.units or units}', {change} mg m-3.")
    return base, float(f"{factor or 1:g}")


def _valid_range(
    attributes: Mapping[str, Any], dtype: np.dtype, scale: float, offset: float, base: float | None, reading: Reading
) -> Range:
    both = _numbers(attributes, "valid_range")
    ends = [both[:1], both[1:2]] if len(both) == 2 else [_numbers(attributes, f"valid_{end}") for end in ("min", "max")]
    if not any(map(len, ends)):
        return _ANYTHING
    stated = np.concatenate([end for end in ends if len(end)])
    if dtype.kind == "u" and stated.dtype.kind == "i" and stated.dtype.itemsize == dtype.itemsize:
        ends = [end.astype(dtype) for end in ends]
    low, high = (float(end[0]) if len(end) else default for end, default in zip(ends, _ANYTHING, strict=True))
    unpacked = _is_unpacked(stated, dtype, scale, offset)
    reading.notes.append(f"Values outside {low:g} to {high:g} ({'unpacked' if unpacked else 'as stored'}) are no data.")
    if base and (unpacked or dtype.kind == "f") and low >= 0 and high > 10:  # concentrations, not their logarithms
        low, high = np.log([max(low, 1e-300), high]) / np.log(base)
    if unpacked:
        low, high = sorted(((low - offset) / scale, (high - offset) / scale))
        return low - 0.5, high + 0.5
    return low, high


def _is_unpacked(limits: np.ndarray, dtype: np.dtype, scale: float, offset: float) -> bool:
    """CF has limits in the stored type and stored units. Many files give them in the unpacked ones."""
    if dtype.kind == "f" or (scale, offset) == (1, 0):
        return False
    if limits.dtype.kind in "iu" and limits.dtype.itemsize == dtype.itemsize:
        return False
    if (limits != np.round(limits)).any():
        return True
    # Whole numbers of another type are counts if, unpacked, the type could come nowhere near them.
    reach = np.iinfo(dtype).max * abs(scale) + abs(offset)
    return bool(abs(limits).max() <= 4 * reach and (limits.dtype.kind == "f" or abs(limits).max() <= 1000))
