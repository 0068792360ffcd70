"""What each command does. Each imports only what it needs, which keeps small jobs quick."""

import re
import sys
from pathlib import Path
from typing import Any

from planktide import wording
from planktide.errors import RunError
from planktide.grids.errors import GridError
from planktide.models.errors import ModelError

Options = dict[str, Any]
BAD_INPUT, CELLS_FAILED = 2, 3


def dispatch(options: Options) -> int:
    command = _COMMANDS[options.pop("command")]
    try:
        for key in {"set", "sweep"} & {key for key, value in options.items() if value}:
            options[key] = _once_each(key, options[key])
        if options.get("bbox") and options.get("region"):
            raise RunError("Both --bbox and --region are given. Keep one.")
        return command(options) or 0
    except BrokenPipeError:
        raise
    except (RunError, GridError, ModelError, OSError) as error:
        print(f"planktide: error: {wording.printable(str(error))}", file=sys.stderr)
        return BAD_INPUT


def _once_each(flag: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise RunError(f"--{flag} names {twice[0]} twice. Keep one.")
    return dict(pairs)


def _say(text: str) -> None:
    """A console that cannot show a name's letters gets escapes for them, not a crash after the work is done."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _run(options: Options) -> int:
    from planktide.runner import execute

    if not (options["input"] or options.get("model")):
        raise RunError("Say what to run: a raster, a scenario .toml, a case (see `planktide list cases`) or --model.")
    summary, folder = execute(options.pop("input"), options)
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    names = dict.fromkeys("".join(name.partition("/")[:2]) for name in summary["files"])
    _say("\n".join([*wording.closing_lines(summary), f"Files in {shown}: {', '.join(names)}"]))
    return CELLS_FAILED if summary["cells"]["failed"] else 0


def _demo(options: Options) -> int:
    from planktide.demo import write_synthetic_field
    from planktide.directory import check_free

    folder = Path(options["output"] or "demo-result")
    check_free(folder, bool(options["overwrite"]))
    folder.mkdir(parents=True, exist_ok=True)
    write_synthetic_field(folder / "synthetic_chlorophyll.nc")
    return _run(options | {"input": [folder / "synthetic_chlorophyll.nc"], "output": folder})


def _inspect(options: Options) -> None:
    from planktide.geography import open_input
    from planktide.listing import inspection
    from planktide.scenario import load_scenario

    _say(inspection(open_input(load_scenario({}, options))))


def _list(options: Options) -> None:
    from planktide.listing import catalogue

    _say(catalogue(options["topic"]))


def _analyze(options: Options) -> None:
    from planktide.analysis import analyze

    folder = Path(options["output"] or f"{Path(options['case']).stem}-analysis")
    portrait = folder / "phase_portrait.png" if options["figures"] else None
    _say(str(analyze(options["case"], portrait=portrait, **options["set"] or {})))
    if portrait:
        _say(f"Phase portrait: {portrait}")


def _reproduce(_: Options) -> None:
    from planktide.comparisons import reproduce

    _say(reproduce())


def _orders(options: Options) -> None:
    from planktide.comparisons import compare_orders

    _say(compare_orders(options["case"], options["order"] or (), options["set"] or {}))


def _plot(options: Options) -> None:
    from planktide.plotting import plot

    output, box = options["output"] and Path(options["output"]), options["bbox"] or options["region"]
    folder = plot(
        Path(options["result"]), output, options["step"], box, options["time"], options["format"], options["animate"]
    )
    _say(f"Files in {folder}: report.html, figures/")


def _fetch(options: Options) -> None:
    from planktide.grids.erddap import fetch
    from planktide.grids.regions import as_box

    if not (options["bbox"] or options["region"]):
        raise RunError("Say where: --region NAME or --bbox W S E N.")
    box = as_box(options["bbox"] or options["region"])
    parts = [
        options["dataset"],
        options["region"] or "_".join(f"{side:g}" for side in box),
        *(options["time"] or ["latest"]),
    ]
    path = Path(options["output"] or re.sub(r"[^\w.-]", "_", "_".join(parts)) + ".nc")
    if path.exists() and not options["overwrite"]:
        raise RunError(f"{path} already exists. Pass --overwrite to replace it, or choose another -o.")
    contents = fetch(path, options["server"], options["dataset"], box, options["time"], options["variable"])
    _say(f"Wrote {path} ({wording.printable(contents)}).")


_COMMANDS = {
    "demo": _demo,
    "run": _run,
    "inspect": _inspect,
    "list": _list,
    "analyze": _analyze,
    "reproduce": _reproduce,
    "orders": _orders,
    "plot": _plot,
    "fetch": _fetch,
}
