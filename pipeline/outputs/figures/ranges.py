"""How the plan's net gain depends on each assumption that is varied."""

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from planktide.outputs.figures.curves import panels
from planktide.outputs.figures.style import SERIES, labelled, titled
from planktide.outputs.formatting import number
from planktide.result.description import MapRanges
from planktide.result.reader import Result

_MOST_PANELS = 6


def sensitivity(result: Result, own: MapRanges, label: str) -> Figure:
    """Each member's total in one map, against each of its inputs. The weightiest comes first."""
    uncertainty, influences = result.run["uncertainty"], own["influences"][:_MOST_PANELS]
    figure, axes = panels(len(influences), titled(result, f"Net gain in each member{f': {label}' if label else ''}"))
    for panel, influence in zip(axes, influences, strict=True):
        name = influence["name"]
        panel.plot(uncertainty["values"][name], own["net_gains"], ".", color=SERIES[0], markersize=4)
        panel.axhline(0, color="0.35", linestyle=":")
        panel.set_title(f"{influence['share']:.0%} of the variance")
        unit = result.unit(name) if name in result.model["inputs"] else "m2 s-1"  # that of the sea's diffusivity
        panel.set(xlabel=labelled(name, unit), ylabel="Gain minus cost")
        panel.yaxis.set_major_locator(MaxNLocator(5))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 3)))
    return figure
