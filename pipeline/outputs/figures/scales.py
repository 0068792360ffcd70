"""Colour scales, each fitted to all the fields that share it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import cmocean
import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from planktide.outputs.look import Limits

# The ticks in each decade of a logarithmic scale, by the ratio of its ends that they need at least
_TICKS_IN_A_DECADE = {1000: (1,), 30: (1, 3), 6: (1, 2, 5), 0: (1, 1.5, 2, 3, 5, 7)}
_DIFFERENCES = cmocean.cm.balance_r
_NARROW = 4  # the ratio of a range's ends below which a scale that reached zero would show it as nearly one colour


@dataclass(frozen=True)
class Scale:
    norm: colors.Normalize
    colours: colors.Colormap
    label: str
    ticks: ticker.Locator | list[float] | None = None
    extend: str = "both"
    classes: Mapping[str, str] = field(default_factory=dict)  # the colour of each, which a key shows in place of a bar

    def paint(self, values: np.ndarray) -> np.ndarray:
        """RGBA bytes, clear where there is no value. A zero takes a logarithmic scale's lowest colour."""
        shares = np.ma.filled(self.norm(np.clip(np.nan_to_num(values), self.norm.vmin, self.norm.vmax)), 0)
        pixels = np.asarray(self.colours(shares, bytes=True))
        pixels[np.isnan(values)] = 0
        return pixels

    def bar(self, axes: Axes, label: str) -> None:
        shades = ScalarMappable(self.norm, self.colours)
        bar = axes.figure.colorbar(
            shades, axes, orientation="horizontal", label=label, ticks=self.ticks, format="{x:g}", extend=self.extend
        )
        bar.minorticks_off()

    def limited(self, limits: Limits | None) -> "Scale":
        """With these ends, if the user gave any. It stays logarithmic if it is, and if they are above zero."""
        if limits is None:
            return self
        low, high = limits
        if isinstance(self.norm, colors.LogNorm) and low > 0:
            return _between_powers(low, high, self.label, self.colours)
        if self.colours.name == _DIFFERENCES.name:
            return differences_between(low, high, self.label)
        return self if self.classes else Scale(colors.Normalize(low, high), self.colours, self.label)


def _known(fields: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([field[np.isfinite(field)] for field in fields])


def logarithmic(
    fields: Sequence[np.ndarray], label: str, colours: colors.Colormap = cmocean.cm.haline, widest: float = 1e8
) -> Scale:
    """The ratio of its ends is at most `widest`."""
    values = _known(fields)
    low, high = map(float, np.percentile(values[values > 0], [0.5, 99.5])) if (values > 0).any() else (1.0, 1.0)
    low, high = (low / 1.5, high * 1.5) if high < 2 * low else (max(low, high / widest), high)
    return _between_powers(low, high, label, colours)


def _between_powers(low: float, high: float, label: str, colours: colors.Colormap) -> Scale:
    if high < 2 * low:  # it might hold no round power
        return Scale(colors.LogNorm(low, high), colours, label, ticker.MaxNLocator(4))
    steps = next(ticks for ratio, ticks in _TICKS_IN_A_DECADE.items() if high > ratio * low)
    most_ticks = 6 if high > 1e5 * low else None  # the labels of more decades would overlap
    return Scale(colors.LogNorm(low, high), colours, label, ticker.LogLocator(subs=steps, numticks=most_ticks))


def plume(fields: Sequence[np.ndarray], label: str) -> Scale:
    """A plume has no edge, so its scale ends some way below its top."""
    return logarithmic(fields, label, cmocean.cm.amp, widest=1e4)


def diverging(fields: Sequence[np.ndarray], label: str, least: float = -np.inf) -> Scale:
    """For differences: centred on zero and logarithmic away from it, since a sea and its blooms differ a thousandfold.

    Values of one size get a linear scale, which leaves out zero if they are all far from it. No scale goes below
    the `least` that is possible.
    """
    values = _known(fields)
    sizes = abs(values[values != 0])
    if not sizes.size:
        return differences_between(-1, 1, label)
    low, high = map(float, np.percentile(values, [2, 98]))
    if low * high > 0 and max(low / high, high / low) < _NARROW:
        margin = max(1e-3 * abs(high) - (high - low), 0)
        return differences_between(low - margin, high + margin, label)
    typical, limit = map(float, np.percentile(sizes, [50, 99.5]))
    if limit < 2 * _NARROW * typical:
        return differences_between(max(-limit, least), limit, label)
    top = 10 ** np.floor(np.log10(limit))
    # Linear up to about the typical size, so that neither the open sea is blank nor everything saturated.
    bend = float(np.clip(10 ** np.ceil(np.log10(typical)), top / 100, top))
    marks = np.unique([bend, top])
    norm = colors.SymLogNorm(bend, linscale=1, vmin=-limit, vmax=limit)
    if -limit < least:  # each half then has its own stretch
        sides, places = norm(np.array([least, 0.0, limit])), (0, 0.5, 1)
        there, back = lambda x: np.interp(norm(x), sides, places), lambda y: norm.inverse(np.interp(y, places, sides))
        ticks = [least, 0, *marks[marks > -least / 100]]
        return Scale(colors.FuncNorm((there, back), least, limit), _DIFFERENCES, label, ticks, "max")
    return Scale(norm, _DIFFERENCES, label, [*-marks[::-1], 0, *marks])


def differences_between(low: float, high: float, label: str) -> Scale:
    """Linear, in blue for more and red for less. Only a difference of zero is white."""
    if low <= 0 <= high:
        ends = 0.5 + np.array([low, high]) / (2 * max(-low, high))
    else:
        ends = np.array([0.65, 0.98] if low > 0 else [0.02, 0.38])
    colours = colors.ListedColormap(_DIFFERENCES(np.linspace(ends[0], ends[1], 256)), _DIFFERENCES.name)
    return Scale(colors.Normalize(low, high), colours, label)


def of_classes(fields: Sequence[np.ndarray], classes: Mapping[str, str]) -> Scale:
    """For fields that hold positions among the `classes`, which have a colour each. Its key has those that occur."""
    present = np.unique(_known(fields).round())
    shown = {name: colour for place, (name, colour) in enumerate(classes.items()) if place in present}
    norm = colors.Normalize(-0.5, len(classes) - 0.5)
    return Scale(norm, colors.ListedColormap(list(classes.values())), "", classes=shown)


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


def harm(fields: Sequence[np.ndarray]) -> Scale:
    return signed(fields, "Benefit lost for each tonne", cmocean.cm.dense, widest=300)


def is_narrow(fields: Sequence[np.ndarray]) -> bool:
    """Whether a linear scale from zero would show the values well."""
    values = _known(fields)
    if not len(values) or not (median := np.median(values)):
        return True
    return values.min() >= 0 and values.max() <= 10 * median


def fitting(fields: Sequence[np.ndarray], label: str) -> Scale:
    """For a quantity of which nothing is known: linear, unless it has both signs or spans orders of magnitude."""
    return linear(fields, label) if is_narrow(fields) else signed(fields, label, cmocean.cm.haline)
