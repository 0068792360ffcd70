"""What `planktide list` prints."""

from planktide.grids.space.regions import REGIONS
from planktide.models.declaration.model import BuiltInModel, Model
from planktide.models.registry import BUILT_IN, find_model
from planktide.outputs.notation import table
from planktide.scenario.cases import cases


def catalogue(topic: str | None) -> str:
    """Models, cases and regions; or one of those three; or one model."""
    sections = {"models": _models, "cases": _cases, "regions": _regions}
    if topic is None:
        return "\n\n".join(section() for section in sections.values())
    return sections[topic]() if topic in sections else _model(find_model(topic))


def _models() -> str:
    return "\n\n".join(_model(find_model(name)) for name in BUILT_IN)


def _cases() -> str:
    return table(["Case", "Model", "Source"], [[name, case["model"], case["about"]] for name, case in cases().items()])


def _regions() -> str:
    return table(["Region", "West", "South", "East", "North"], [[name, *box] for name, box in REGIONS.items()])


def _model(model: Model) -> str:
    lines = [f"Model {model.name}: {model.description} ({model.steps} steps)"]
    lines += [f"Control {name}: {meaning}" for name, (_, meaning) in model.control_labels.items()]
    if not isinstance(model, BuiltInModel):  # those have their pages in the manual
        lines += _source_lines(model)
    header, *rows = model.table_of_inputs()
    return "\n".join([*lines, table(header, rows)])


def _source_lines(model: Model) -> list[str]:
    """What is chosen at each source, and the columns of their table."""
    if not (source := model.source):
        return []
    controls = (f"{name} (one value for all steps)" if name in model.steady else name for name in source.controls)
    loads = (f"{column} (of {state})" for state, column in source.loads.items())
    return [
        f"Chosen at each source: {', '.join(controls)}",
        f"Each source needs lon, lat and, in tonnes a year: {', '.join(loads)}",
        f"Each source may have its own: {', '.join(source.inputs)}",
    ]
