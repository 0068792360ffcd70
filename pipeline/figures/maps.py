"""The map figures. With two maps to compare, they stand side by side with their change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from textwrap import fill

import cmocean
import numpy as np
from matplotlib.figure import Figure

from planktide.figures import scales
from planktide.figures.atlas import Atlas
from planktide.figures.page import Page
from planktide.figures.style import labelled, state_unit, titled
from planktide.models.inputs import CHLOROPHYLL
from planktide.results import Map
from planktide.schema import RUNS
from planktide.wording import words


@dataclass(frozen=True)
class Group:
    """Quantities that share a scale. Each has a field for every map shown."""

    fields: dict[str, list[np.ndarray]]
    scale: scales.Scale
    unit: str


def map_figures(atlas: Atlas, shown: Sequence[Map], step: int) -> Iterator[tuple[str, Figure]]:
    pictures, result = atlas.pictures, atlas.pictures.result
    if CHLOROPHYLL in result.data.data_vars:
        fields = [pictures.of(CHLOROPHYLL, position) for position in shown]
        scale = scales.logarithmic(fields, labelled("Chlorophyll-a", "mg m-3"), cmocean.cm.algae)
        yield ("chlorophyll", sheet(atlas, shown, "Input chlorophyll-a", [Group({"": fields}, scale, "mg m-3")]))
    for name, states in {**{s: [s] for s in result.model["states"]}, "total_biomass": result.biomass_states}.items():
        yield (
            name,
            sheet(atlas, shown, f"{words(name)} {result.when(step)}", biomass_groups(atlas, shown, states, step)),
        )
    controls = []
    for name in result.model["controls"]:
        attrs = result.data[name if name in result.data else f"{name}_mean"].attrs
        fields = [pictures.mean_control(name, position) for position in shown]
        meaning = attrs["long_name"].removesuffix(", mean over the steps")
        controls.append(
            Group(
                {f"{name}: {meaning}": fields},
                scales.linear(fields, labelled(f"Mean {name}", attrs["units"])),
                attrs["units"],
            )
        )
    yield "control", sheet(atlas, shown, "Mean control effort", controls)
    if result.about["budget"]:
        yield ("priority", sheet(atlas, shown, "Where the budget does most good", _priority_groups(atlas, shown)))


def biomass_groups(atlas: Atlas, shown: Sequence[Map], states: list[str], step: int) -> list[Group]:
    unit = state_unit(atlas.pictures.result, states[0])
    runs = {
        text.capitalize(): [atlas.pictures.biomass(states, run, p, step) for p in shown] for run, text in RUNS.items()
    }
    without, controlled = runs.values()
    differences = [b - a for a, b in zip(without, controlled, strict=True)]
    return [
        Group(runs, scales.logarithmic([*without, *controlled], labelled("Biomass", unit)), unit),
        Group({"Difference": differences}, scales.diverging(differences, labelled("With less without", unit)), unit),
    ]


def _priority_groups(atlas: Atlas, shown: Sequence[Map]) -> list[Group]:
    names = ("cost", "objective_controlled", "objective_uncontrolled")
    costs, controlled, without = ([atlas.pictures.of(name, position) for position in shown] for name in names)
    gains = [b - a + cost for a, b, cost in zip(without, controlled, costs, strict=True)]
    return [
        Group(
            {"Priority: spending": costs},
            scales.logarithmic(costs, "Cost units per km²", cmocean.cm.amp),
            "cost units per km2",
        ),
        Group(
            {"What it gains": gains},
            scales.logarithmic(gains, "Benefit units per km²", cmocean.cm.speed),
            "benefit units per km2",
        ),
    ]


def sheet(atlas: Atlas, shown: Sequence[Map], title: str, groups: list[Group]) -> Figure:
    result, count = atlas.pictures.result, sum(len(group.fields) for group in groups)
    labels, failed = [result.label(p) for p in shown], [atlas.pictures.failed(p) for p in shown]
    compared = len(shown) == 2
    in_a_row = not compared and atlas.aspect < 1.6
    rows, columns = (1, count) if in_a_row else (count, 3 if compared else 1)
    lines_of_heading = max(len(_heading(name, labels[0] * compared).split("\n")) for g in groups for name in g.fields)
    page = Page(atlas, rows, columns, bars_below=in_a_row, heading_lines=max(lines_of_heading, 2 * compared))
    page.title(titled(result, title if compared or not labels[0] else f"{title}: {labels[0]}"))
    lines, first = page.panels.T if in_a_row else page.panels, 0  # a line for each quantity
    for group in groups:
        own, first = lines[first : first + len(group.fields)], first + len(group.fields)
        for line, (name, fields) in zip(own, group.fields.items(), strict=True):
            for panel, field, label, bad in zip(line, fields, labels, failed, strict=False):
                atlas.show(panel, atlas.marked(group.scale.paint(field), bad), _heading(name, label * compared))
        page.bar(group.scale, own[:, : len(shown)])
        if compared:
            changes = [later - earlier for earlier, later in group.fields.values()]
            scale = scales.diverging(changes, labelled("Change", group.unit))
            for line, field in zip(own, changes, strict=True):
                atlas.show(
                    line[2],
                    atlas.marked(scale.paint(field), failed[0] | failed[1]),
                    f"Change\n{labels[1]} less {labels[0]}",
                )
            page.bar(scale, own[:, 2])
    page.finish(any(bad.any() for bad in failed))
    return page.figure


def _heading(name: str, label: str) -> str:
    return "\n".join(filter(None, [fill(name, 36), label]))
