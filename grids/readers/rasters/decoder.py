"""Turn stored numbers into values, as a variable's attributes say: fills, valid range, packing, logarithm and unit."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from planktide.grids.readers.options import Reading
from planktide.grids.removals import UNDECLARED_FILL
from planktide.grids.units import concentration, metres_a_second_in

Range = tuple[float, float]
ANYTHING = (-np.inf, np.inf)
_HUGE = 0.99e20  # NetCDF's and GDAL's default fills are all beyond this

Attributes = Mapping[str, object]

_CUSTOMARY_FILLS = (99999, -99999, -9999, -32767, -32768)  # NASA NEO's files do not declare their 99999
_NEVER_CHLOROPHYLL = (9999, 32767, 65535, -999)
_NINES = (9.99, 9.999, 99, 99.9, 99.99, 999, 999.9, 9999)  # fills among currents, in a unit that makes them too fast
_NEVER_A_CURRENT = 9.9  # m/s
_STATED_BASES = {
    r"natural[ _-]+log|(?<![a-z])(ln|log[ _]?e)(?![a-z])|(?<![a-z])lnchl|base[ _-]*e(?![a-z])|napierian": math.e,
    r"log[ _]?10|base[ _-]*10(?!\d)|(decimal|common|decadic)[ _-]+log|(?<![a-z])lg(?![a-z])": 10.0,
    r"log[ _]?2(?!\d)|base[ _-]*2(?!\d)": 2.0,
}
_ANY_LOGARITHM = r"(?<![a-z])(log|logarithm|logarithmic)(?![a-z])|logchl"
_UNDONE = r"(?<![a-z])(not|back|anti|inverse|exp|space|mean of|averaged|computed|calculated)"


@dataclass(frozen=True)
class Decoder:
    fills: tuple[float, ...] = ()  # that the file declares
    customary_fills: tuple[float, ...] = ()
    unsigned: bool = False
    scale: float = 1.0
    offset: float = 0.0
    valid: Range = ANYTHING  # in stored numbers
    base: float | None = None  # of the logarithm that is stored
    factor: float = 1.0

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        raw = self._as_declared(raw)
        missing = self._is_fill(raw) | _is_among(raw, self.customary_fills) | self._is_out_of_range(raw)
        return self._values(np.where(missing, np.nan, raw))

    @property
    def may_remove(self) -> bool:
        return self.valid != ANYTHING or bool(self.customary_fills)

    def removed(self, raw: np.ndarray) -> np.ndarray:
        """The values that only the valid range removes, `UNDECLARED_FILL` for a customary fill, and NaN elsewhere."""
        raw = self._as_declared(raw)
        present = ~self._is_fill(raw)
        values = self._values(np.where(present & self._is_out_of_range(raw), raw, np.nan))
        return np.where(present & _is_among(raw, self.customary_fills), UNDECLARED_FILL, values)

    def _as_declared(self, raw: np.ndarray) -> np.ndarray:
        return raw.view(raw.dtype.str.replace("i", "u")) if self.unsigned else raw

    def _is_fill(self, raw: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return _is_among(raw, self.fills) | (abs(raw) >= _HUGE)

    def _is_out_of_range(self, raw: np.ndarray) -> np.ndarray:
        return (raw < _in_type_of(raw, self.valid[0])) | (raw > _in_type_of(raw, self.valid[1]))

    def _values(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(float, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            if (self.scale, self.offset) != (1, 0):
                values = values * self.scale + self.offset
            if self.base:
                values = self.base**values
            return values if self.factor == 1 else values * self.factor


def _in_type_of(raw: np.ndarray, number: float) -> float:
    """So that a float32 fill matches its float64 attribute."""
    with np.errstate(over="ignore"):
        return raw.dtype.type(number) if raw.dtype.kind == "f" else float(number)


def _is_among(raw: np.ndarray, numbers: tuple[float, ...]) -> np.ndarray:
    among = np.zeros(raw.shape, bool)
    for number in numbers:
        among |= raw == _in_type_of(raw, number)
    return among


def decoder_for(name: str, dtype: np.dtype, attributes: Attributes, reading: Reading) -> tuple[Decoder, str]:
    """The decoder of a variable, and the unit of what it gives."""
    decoder = _as_declared(dtype, attributes)
    packed = (decoder.scale, decoder.offset) != (1, 0)
    if packed:
        reading.notes.append(f"Unpacked as stored value x {decoder.scale:g} + {decoder.offset:g}.")
        if dtype.kind == "f":
            reading.warnings.append(
                "Its values are floats yet have a scale factor, which is applied. If the program that saved it "
                "had already unpacked them, remove the scale_factor and add_offset attributes."
            )
    units = units_of(attributes)
    if reading.options.chlorophyll:
        base, factor = _conversion(name, units, attributes, reading)
        decoder, units = replace(decoder, base=base, factor=factor), "mg m-3"

    stored = np.dtype(dtype.str.replace("i", "u")) if decoder.unsigned else dtype
    customary = () if reading.options.only_declared_fills else _customary_fills(decoder, stored, units, reading)
    if decoder.fills:
        reading.notes.append(f"No data is declared as {', '.join(f'{fill:g}' for fill in decoder.fills)}.")
    else:
        reading.notes.append(f"No fill value is declared; no data is {', '.join(['NaN', *map(str, customary)])}.")
    valid = ANYTHING if reading.options.ignore_valid_range else _valid_range(attributes, stored, decoder, reading)
    return replace(decoder, customary_fills=customary, valid=valid), units


def coordinate_values(variable: xr.Variable) -> np.ndarray:
    """A coordinate, unpacked. Its valid range is often stale after a change of longitudes, so is not used."""
    return _as_declared(variable.dtype, variable.attrs)(np.asarray(variable.values))


def units_of(attributes: Attributes) -> str:
    return str(next((attributes[key] for key in ("units", "unit", "Units", "Unit", "UNIT") if attributes.get(key)), ""))


def numbers_in(attributes: Attributes, *names: str) -> np.ndarray:
    """The first of these attributes that is there. GDAL and some writers give numbers as text."""
    for value in (attributes[name] for name in names if attributes.get(name) is not None):
        if isinstance(value, str):
            return np.array(re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", value), float)
        return np.atleast_1d(np.asarray(value))
    return np.array([])


def _as_declared(dtype: np.dtype, attributes: Attributes) -> Decoder:
    """A decoder for the declared fills and packing alone."""
    scale = float(next(iter(numbers_in(attributes, "scale_factor", "slope", "Slope")), 1))
    offset = float(next(iter(numbers_in(attributes, "add_offset", "intercept", "Intercept")), 0))
    unsigned = dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    fills = [float(v) for key in ("_FillValue", "missing_value") for v in numbers_in(attributes, key) if np.isfinite(v)]
    if unsigned:  # a fill may be written signed or not
        fills = [fill % 2 ** (8 * dtype.itemsize) for fill in fills]
    return Decoder(tuple(dict.fromkeys(fills)), unsigned=unsigned, scale=scale, offset=offset)


def _customary_fills(decoder: Decoder, stored: np.dtype, units: str, reading: Reading) -> tuple[float, ...]:
    if (decoder.scale, decoder.offset) != (1, 0) and stored.kind in "iu":
        # Any count may be a real value, except the type's own default fill. NetCDF has none for its signed byte.
        if decoder.fills or (stored.itemsize == 1 and (decoder.unsigned or stored.kind == "i")):
            return ()
        largest = np.iinfo(stored).max
        return (largest,) if stored.kind == "u" else (largest, -largest)
    if reading.options.chlorophyll:
        return tuple(fill for fill in _CUSTOMARY_FILLS + _NEVER_CHLOROPHYLL if fill not in decoder.fills)
    if reading.component:
        unit = metres_a_second_in(units) or 1
        nines = [size for size in _NINES if size * unit >= _NEVER_A_CURRENT]
        fills = dict.fromkeys([*_CUSTOMARY_FILLS, *nines, *(-size for size in nines)])
        return tuple(fill for fill in fills if fill not in decoder.fills)
    return () if decoder.fills else _CUSTOMARY_FILLS


def _conversion(name: str, units: str, attributes: Attributes, reading: Reading) -> tuple[float | None, float]:
    """The base of the logarithm that is stored, if it is one, and the factor to mg m-3."""
    stated = reading.options.units or units
    base, factor = concentration(stated)
    if not reading.options.units:
        base = _base_of_logarithm(name, units, base, attributes, reading)
    if base:
        reading.notes.append(f"The values are logarithms to the base {base:.4g}, and are converted.")
    if factor is None:
        reading.notes.append("No unit is stated; mg m-3 is assumed. --units overrides that.")
    else:
        change = "the same as" if np.isclose(factor, 1) else f"multiplied by {factor:g} to give"
        reading.notes.append(f"The unit is '{stated}', {change} mg m-3.")
    return base, float(f"{factor or 1:g}")


def _base_of_logarithm(
    name: str, units: str, in_unit: float | None, attributes: Attributes, reading: Reading
) -> float | None:
    """From the unit, the name or the long name. A bare "log" is base 10 to some and base e to R and NumPy."""
    long_name = str(attributes.get("long_name", ""))
    if re.search(_UNDONE, long_name, re.IGNORECASE):  # as in "not log-transformed"; then only its first word counts
        long_name = long_name.split(" ")[0]
    texts = [units if in_unit else "", name, long_name]
    labelled = in_unit or re.search(
        _ANY_LOGARITHM, f"{name} {long_name} {attributes.get('scaling', '')}", re.IGNORECASE
    )
    if labelled:
        texts += [str(attributes.get("comment", "")), f"base {attributes.get('base', '')}"]
    for text in texts:
        for pattern, base in _STATED_BASES.items():
            if re.search(pattern, text, re.IGNORECASE):
                return base
    if not labelled:
        return None
    reading.warnings.append(
        f"{name} is a logarithm whose base is not stated. Base 10 is assumed, but R's and NumPy's log is natural. "
        "Say which with --units 'log10(mg m-3)' or --units 'ln(mg m-3)'."
    )
    return 10.0


def _valid_range(attributes: Attributes, dtype: np.dtype, decoder: Decoder, reading: Reading) -> Range:
    """In stored numbers."""
    both = numbers_in(attributes, "valid_range")
    ends = (
        [both[:1], both[1:2]] if len(both) == 2 else [numbers_in(attributes, f"valid_{end}") for end in ("min", "max")]
    )
    if not any(map(len, ends)):
        return ANYTHING
    stated = np.concatenate([end for end in ends if len(end)])
    if dtype.kind == "u" and stated.dtype.kind == "i" and stated.dtype.itemsize == dtype.itemsize:
        ends = [end.astype(dtype) for end in ends]
    low, high = (float(end[0]) if len(end) else default for end, default in zip(ends, ANYTHING, strict=True))

    if _are_left_from_packing(stated, low, dtype, decoder, reading):
        reading.notes.append(f"Its valid range, {low:g} to {high:g}, is in counts that were unpacked, so is not used.")
        return ANYTHING
    unpacked = _are_unpacked(stated, dtype, decoder)
    reading.notes.append(f"Values outside {low:g} to {high:g} ({'unpacked' if unpacked else 'as stored'}) are no data.")
    if decoder.base and (unpacked or dtype.kind == "f") and low >= 0 and high > 10:  # concentrations, not logarithms
        low, high = np.log([max(low, 1e-300), high]) / np.log(decoder.base)
    if unpacked:
        low, high = sorted((end - decoder.offset) / decoder.scale for end in (low, high))
        return low - 0.5, high + 0.5
    return low, high


def _are_left_from_packing(limits: np.ndarray, low: float, dtype: np.dtype, decoder: Decoder, reading: Reading) -> bool:
    """xarray and others unpack the values and save them as floats, but leave the limits as they were."""
    if dtype.kind != "f" or (decoder.scale, decoder.offset) != (1, 0):
        return False
    if limits.dtype.kind in "iu" and limits.dtype.itemsize <= 2:
        return True
    # No chlorophyll product is valid only from a whole mg m-3 up.
    return bool(reading.options.chlorophyll and low >= 1 and (limits == np.round(limits)).all() and limits.max() >= 250)


def _are_unpacked(limits: np.ndarray, dtype: np.dtype, decoder: Decoder) -> bool:
    """CF has limits in the stored type and stored units. Many files give them in the unpacked ones."""
    if dtype.kind == "f" or (decoder.scale, decoder.offset) == (1, 0):
        return False
    if limits.dtype.kind in "iu" and limits.dtype.itemsize == dtype.itemsize:
        return False
    if (limits != np.round(limits)).any():
        return True
    # Whole numbers of another type are counts if, unpacked, the type could come nowhere near them.
    reach = np.iinfo(dtype).max * abs(decoder.scale) + abs(decoder.offset)
    return bool(abs(limits).max() <= 4 * reach and (limits.dtype.kind == "f" or abs(limits).max() <= 1000))
