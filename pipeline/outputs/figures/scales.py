"""Colour scales, each fitted to all the fields that share it."""

from collections.abc import Sequence
from dataclasses import dataclass

import cmocean
import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

# The ticks in each decade of a logarithmic scale, by the ratio of its ends that they need at least
_TICKS_IN_A_DECADE = {1000: (1,), 30: (1, 3), 6: (1, 2, 5), 0: (1, 1.5, 2, 3, 5, 7)}


@dataclass(frozen=True)
class Scale:
    norm: colors.Normalize
    colours: colors.Colormap
    label: str
    ticks: ticker.Locator | list[float] | None = None
    extend: str = "both"
    tick_labels: tuple[str, ...] = ()  # in place of the ticks' numbers

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA bytes, clear where there is no value. A zero takes a logarithmic scale's lowest colour."""
        shares = np.ma.filled(self.norm(np.clip(np.nan_to_num(values), self.norm.vmin, self.norm.vmax)), 0)
        pixels = np.asarray(self.colours(shares, bytes=True))
        pixels[np.isnan(values)] = 0
        return pixels

    def bar(self, axes: Axes, orientation: str) -> None:
        shades = ScalarMappable(self.norm, self.colours)
        bar = axes.figure.colorbar(
            shades,
            axes,
            orientation=orientation,
            label=self.label,
            ticks=self.ticks,
            format="{x:g}",
            extend=self.extend,
        )
        if self.tick_labels:
            bar.set_ticklabels(list(self.tick_labels))
        bar.minorticks_off()
        axes.tick_params(labelsize=8)


def _known(fields: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([field[np.isfinite(field)] for field in fields])


def logarithmic(
    fields: Sequence[np.ndarray], label: str, colours: colors.Colormap = cmocean.cm.haline, widest: float = 1e8
) -> Scale:
    """The ratio of its ends is at most `widest`."""
    values = _known(fields)
    low, high = map(float, np.percentile(values[values > 0], [0.5, 99.5])) if (values > 0).any() else (1.0, 1.0)
    low, high = (low / 1.5, high * 1.5) if high < 2 * low else (max(low, high / widest), high)
    steps = next(ticks for ratio, ticks in _TICKS_IN_A_DECADE.items() if high > ratio * low)
    most_ticks = 6 if high > 1e5 * low else None  # the labels of more decades would overlap
    return Scale(colors.LogNorm(low, high), colours, label, ticker.LogLocator(subs=steps, numticks=most_ticks))


def plume(fields: Sequence[np.ndarray], label: str) -> Scale:
    """A plume has no edge, so its scale ends some way below its top."""
    return logarithmic(fields, label, cmocean.cm.amp, widest=1e4)


def diverging(fields: Sequence[np.ndarray], label: str) -> Scale:
    """Centred on zero; logarithmic away from it, since the open sea and a bloom differ a thousandfold."""
    sizes = abs(_known(fields))
    limit = float(np.percentile(sizes[sizes > 0], 99.5)) if sizes.any() else 1.0
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    top = 10 ** np.floor(np.log10(limit))
    # Linear up to about the typical size, so that neither the open sea is blank nor everything saturated.
    bend = float(np.clip(10 ** np.ceil(np.log10(typical)), top / 100, top))
    marks = np.unique([bend, top])
    norm = colors.SymLogNorm(bend, linscale=1, vmin=-limit, vmax=limit)
    return Scale(norm, cmocean.cm.balance_r, label, [*-marks[::-1], 0, *marks])


def linear(fields: Sequence[np.ndarray], label: str, colours: colors.Colormap = cmocean.cm.tempo) -> Scale:
    values = _known(fields)
    low, high = float(values.min(initial=0)), float(values.max(initial=0))
    return Scale(colors.Normalize(low, high if high > low else low + 1), colours, label, extend="neither")


def share(label: str) -> Scale:
    return Scale(colors.Normalize(0, 1), cmocean.cm.tempo, label, extend="neither")


def signed(fields: Sequence[np.ndarray], label: str, colours: colors.Colormap, widest: float = 1e8) -> Scale:
    """Diverging if any value is below zero, and logarithmic otherwise."""
    has_losses = any((field < 0).any() for field in fields)
    return diverging(fields, label) if has_losses else logarithmic(fields, label, colours, widest)


def fitting(fields: Sequence[np.ndarray], label: str) -> Scale:
    """For a quantity of which nothing is known: linear, unless it has both signs or spans orders of magnitude."""
    values = _known(fields)
    is_narrow = not len(values) or 0 <= values.min() <= values.max() <= 10 * np.median(values) or not np.median(values)
    return linear(fields, label) if is_narrow else signed(fields, label, cmocean.cm.haline)
