"""Turn stored numbers into values: fills, valid range, packing, logarithm and unit, each applied once."""

from dataclasses import dataclass

import numpy as np

from planktide.grids.removals import UNDECLARED_FILL

Range = tuple[float, float]
ANYTHING = (-np.inf, np.inf)
_HUGE = 0.99e20  # NetCDF's and GDAL's default fills are all beyond this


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
