"""A map of linked segments, each in the colour of its level."""

import numpy as np
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from planktide.outputs.decision.advice import Advice
from planktide.outputs.figures.decision import level_label
from planktide.outputs.figures.layout import new_chart
from planktide.outputs.figures.style import titled
from planktide.outputs.notation import number
from planktide.result.tables.network import Rings


def segment_maps(advice: Advice, outlines: dict[str, Rings]) -> Figure:
    import cmocean  # slow to import

    zones = [zone for zone in advice.decision["zones"] if zone["zone"] in outlines]
    paths = [Path.make_compound_path(*(Path(ring, closed=True) for ring in outlines[zone["zone"]])) for zone in zones]
    runs = {"No reduction": [zone["today"] for zone in zones]}
    runs |= {"With the plan": [zone["level"] for zone in zones]} if advice.acts else {}
    figure = new_chart(4.2, titled(advice.result, f"Each segment's {advice.decision['level']}, {advice.season}"))
    axes = figure.subplots(1, len(runs), sharex=True, sharey=True, squeeze=False)[0]
    for panel, (title, levels) in zip(axes, runs.items(), strict=True):
        shapes = PatchCollection(list(map(PathPatch, paths)), cmap=cmocean.cm.algae, edgecolor="0.3", linewidth=0.3)
        shapes.set(array=levels, clim=(0, max(map(max, runs.values()))))
        panel.add_collection(shapes)
        for zone, level in zip(zones, levels, strict=True):
            middle = np.mean(max(outlines[zone["zone"]], key=lambda ring: np.ptp(ring, axis=0).prod()), axis=0)
            backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            panel.text(*middle, f"{zone['zone']}\n{number(level, 3)}", ha="center", va="center", size=7, bbox=backing)
        panel.autoscale()
        panel.set(title=title, xlabel="Longitude", aspect=1 / np.cos(np.radians(np.mean(panel.get_ylim()))))
        panel.locator_params(nbins=4)
    axes[0].set_ylabel("Latitude")
    figure.colorbar(shapes, ax=list(axes), label=level_label(advice), shrink=0.8)
    return figure
