"""Counts and a histogram that add up over blocks, and what they say about a chlorophyll field."""

from dataclasses import dataclass, field

import numpy as np

_DECADES, _BINS = 12, 200  # the histogram spans 1e-12 to 1e12, with this many bins to a decade


@dataclass
class Tally:
    cells: int = 0
    not_positive: int = 0
    negative: int = 0
    lowest: float = np.inf  # of the values above zero, as are the rest
    highest: float = 0.0
    histogram: np.ndarray = field(default_factory=lambda: np.zeros(2 * _DECADES * _BINS, int))

    @classmethod
    def of(cls, values: np.ndarray) -> "Tally":
        good = values[values > 0]
        bins = np.clip((np.log10(good) + _DECADES) * _BINS, 0, 2 * _DECADES * _BINS - 1).astype(int)
        not_positive, negative = (int(np.count_nonzero(test)) for test in (values <= 0, values < 0))
        histogram = np.bincount(bins, minlength=2 * _DECADES * _BINS)
        return cls(values.size, not_positive, negative, good.min(initial=np.inf), good.max(initial=0), histogram)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.cells + other.cells,
            self.not_positive + other.not_positive,
            self.negative + other.negative,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.histogram + other.histogram,
        )

    @property
    def valid(self) -> int:
        return int(self.histogram.sum())

    @property
    def median(self) -> float:
        """To within about 1%."""
        middle = np.searchsorted(np.cumsum(self.histogram), self.valid / 2)
        return float(np.clip(10 ** ((middle + 0.5) / _BINS - _DECADES), self.lowest, self.highest))

    def doubt(self) -> str | None:
        """Why these values may not be chlorophyll in mg m-3."""
        if self.negative > 0.2 * (self.valid + self.negative):
            return (
                "Many chlorophyll values are negative. They may be logarithms (pass --units 'log10(mg m-3)'), "
                "anomalies or an undeclared fill value."
            )
        if self.valid and self.median < 0.003:
            likely = "kg m-3" if self.median < 3e-5 else "g m-3"
            return (
                f"Chlorophyll is implausibly low. The values may be in {likely} (pass --units '{likely}'), "
                "or have been scaled twice."
            )
        if self.valid and self.median > 60:
            return (
                "Chlorophyll is implausibly high. The values may be packed counts that have lost their scale "
                "factor, colour indices, or in ng/L (pass --units ng/L)."
            )
        if self.highest > 1500:
            return "Some chlorophyll is above 1,500 mg m-3, which no sea has. It may be an undeclared fill value."
        return None
