"""What `planktide list` and `planktide inspect` print."""

from functools import partial
from typing import TYPE_CHECKING

from planktide import wording
from planktide.cases import cases
from planktide.grids import dates
from planktide.grids.regions import REGIONS, describe_box
from planktide.grids.tally import Tally
from planktide.models.declaration import Model
from planktide.models.registry import BUILT_IN, find_model
from planktide.scheduling import workers

if TYPE_CHECKING:
    from planktide.grids.raster import Raster


def catalogue(topic: str | None) -> str:
    """Models, cases and regions; or one of the three, or one model."""
    sections = {
        "models": lambda: "\n\n".join(_model(find_model(name)) for name in BUILT_IN),
        "cases": lambda: wording.table(
            ["Case", "Model", "Source"], [[n, c["model"], c["about"]] for n, c in cases().items()]
        ),
        "regions": lambda: wording.table(
            ["Region", "West", "South", "East", "North"], [[n, *box] for n, box in REGIONS.items()]
        ),
    }
    if topic is None:
        return "\n\n".join(section() for section in sections.values())
    return sections[topic]() if topic in sections else _model(find_model(topic))


def _model(model: Model) -> str:
    rows = [
        [
            name,
            model.derived.get(name, f"{rule.default:g}"),
            rule.unit,
            rule.allowed,
            "initial " * (name in model.states) + rule.meaning,
        ]
        for name, rule in model.inputs.items()
    ]
    controls = [f"Control {name}: {meaning}" for name, (_, meaning) in model.control_labels.items()]
    heading = f"Model {model.name}: {model.description} ({model.steps} steps)"
    return "\n".join([heading, *controls, wording.table(["Name", "Default", "Unit", "Allowed", "Meaning"], rows)])


def inspection(raster: "Raster") -> str:
    grid = raster.grid
    pieces = [(index, window) for index in range(len(raster.fields)) for window in grid.windows()]
    with workers(None, None) as team:
        tally = sum(team.each(partial(_tally, raster), pieces, "Reading"), Tally())
    facts = {
        "Variable": raster.variable,
        "Units": raster.units,
        "Extent": describe_box(grid.box),
        "Grid": f"{grid.y.size:,} rows x {grid.x.size:,} columns, in {grid.crs.name}",
        "Resolution": grid.resolution,
        "Dates": dates.describe_times(raster.times) if raster.dated or len(raster.times) > 1 else "none",
        "Valid": f"{tally.valid:,} of {tally.cells:,} cells ({tally.valid / tally.cells:.1%})",
        "Not above 0": f"{tally.not_positive:,} cells",
        "Values": f"{tally.lowest:.4g} to {tally.highest:.4g}, median about {tally.median:.2g}"
        if tally.valid
        else "none",
    }
    lines = [f"{name + ':':13}{fact}" for name, fact in facts.items()]
    lines += ["Decisions:", *(f"  {note}" for note in raster.notes)]
    lines += [f"Warning: {warning}" for warning in (*raster.warnings, tally.doubt()) if warning]
    return "\n".join(map(wording.printable, lines))


def _tally(raster: "Raster", piece: tuple[int, tuple[slice, slice]]) -> Tally:
    return Tally.of(raster.fields[piece[0]].read(*piece[1]))
