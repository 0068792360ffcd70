"""What each command does. Each imports only what it needs, which keeps small jobs quick."""

import logging
import re
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from planktide.errors import BrokenPromiseError, RunError, memory_explained
from planktide.grids.errors import GridError
from planktide.models.errors import ModelError
from planktide.outputs.look import Look
from planktide.outputs.notation import printable
from planktide.scenario.options import OPTIONS

Options = dict[str, Any]  # what argparse found, by name
BAD_INPUT, NO_ANSWER = 2, 3


def dispatch(options: Options) -> int:
    """Carry out the command, and give its exit status. Bad input becomes one message."""
    command = _COMMANDS[options.pop("command")]
    try:
        for key, option in OPTIONS.items():
            if option.by_input and options.get(key):
                options[key] = _once_each(key, options[key])
        if options.get("bbox") and options.get("region"):
            raise RunError("Both --bbox and --region are given. Keep one.")
        with memory_explained():
            return command(options) or 0
    except BrokenPipeError:
        raise
    except (RunError, GridError, ModelError, OSError) as error:
        _warn()
        print(f"planktide: error: {printable(str(error))}", file=sys.stderr)
        return NO_ANSWER if isinstance(error, BrokenPromiseError) else BAD_INPUT


def _once_each(flag: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise RunError(f"--{flag} names {twice[0]} twice. Keep one.")
    return dict(pairs)


def _say(text: str) -> None:
    """It may hold names from the user's files. Letters that the console cannot show become escapes."""
    text, encoding = "\n".join(map(printable, text.split("\n"))), sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _warn() -> None:
    """Print the warnings that have been held back."""
    for handler in logging.getLogger("planktide").handlers:
        handler.flush()


def _conclude(answer: Sequence[str], folder: Path, files: Sequence[str]) -> None:
    """The answer, then the warnings, and then the names of the files, with each subfolder once."""
    _say("\n".join(answer))
    _warn()
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    names = dict.fromkeys(name.split("/")[0] + "/" if "/" in name else name for name in files)
    _say(f"Files in {folder}: {', '.join(names)}")


def _run(options: Options) -> int:
    from planktide.api.run import run_and_summarise
    from planktide.cli.summaries import run_lines
    from planktide.result.summary import falls_short

    if not (options["input"] or options.get("model") or options.get("calibration")):
        raise RunError("Say what to run: a raster, a scenario .toml, a case (see `planktide list cases`) or --model.")
    summary, folder = run_and_summarise(options.pop("input"), options)
    _conclude(run_lines(summary, folder), folder, summary["files"])
    return NO_ANSWER if summary["cells"]["failed"] or falls_short(summary) else 0


def _demo(options: Options) -> int:
    from planktide.cli import demo
    from planktide.publishing.folder import check_free

    folder = Path(options["output"] or "-".join(filter(None, ["demo", options["kind"], "result"])))
    check_free(folder, bool(options["overwrite"]))
    folder.mkdir(parents=True, exist_ok=True)
    inputs = demo.DEMOS[options.pop("kind")](folder)
    return _run(options | inputs | {"output": folder})


def _calibrate(options: Options) -> None:
    from planktide.api.calibrate import calibrate_and_publish
    from planktide.cli.summaries import calibration_lines

    holdout = options.pop("holdout")
    description, folder, written = calibrate_and_publish(options, holdout)
    _conclude(calibration_lines(description), folder, written)


def _fit(options: Options) -> None:
    from planktide.api.fit import fit_and_publish
    from planktide.cli.summaries import fit_lines

    description, folder, written = fit_and_publish(options | {"column": _once_each("column", options["column"] or [])})
    _conclude(fit_lines(description), folder, written)


def _inspect(options: Options) -> None:
    from planktide.cli.inspection import inspection
    from planktide.scenario.loading import load_scenario

    _say(inspection(load_scenario({}, options)))


def _list(options: Options) -> None:
    from planktide.cli.catalogue import catalogue

    _say(catalogue(options["topic"]))


def _analyze(options: Options) -> None:
    from planktide.api.analyze import analyze

    folder = Path(options["output"] or f"{Path(options['case']).stem}-analysis")
    portrait = folder / "phase_portrait.png" if options["figures"] else None
    _say(str(analyze(options["case"], portrait=portrait, **options["set"] or {})))
    if portrait:
        _say(f"Phase portrait: {portrait}")


def _reproduce(options: Options) -> None:
    from planktide.api.reproduce import solved_case, write_papers_report
    from planktide.cli.comparisons import objectives_table
    from planktide.scenario.cases import cases

    answer = objectives_table([solved_case(name)[1] for name, case in cases().items() if "published" in case])
    if options["output"]:
        write_papers_report(Path(options["output"]))
        _conclude([answer], Path(options["output"]), ["report.html", "figures/"])
    else:
        _say(answer)


def _orders(options: Options) -> None:
    from planktide.cli.comparisons import compare_orders

    _say(compare_orders(options["case"], options["order"] or (), options["set"] or {}))


def _plot(options: Options) -> None:
    from planktide.api.redraw import redraw

    folder = redraw(
        Path(options["result"]),
        output=Path(options["output"]) if options["output"] else None,
        step=options["step"],
        box=options["bbox"] or options["region"],
        time=options["time"],
        picture_format=options["format"],
        animate=options["animate"],
        look=Look(**{field.name: options[field.name] for field in fields(Look)}),
    )
    _say(f"Files in {folder}: report.html, figures/")


def _fetch(options: Options) -> None:
    from planktide.grids.readers.erddap import fetch
    from planktide.grids.space.regions import as_box

    if not (options["bbox"] or options["region"]):
        raise RunError("Say where: --region NAME or --bbox W S E N.")
    box = as_box(options["bbox"] or options["region"])
    place = options["region"] or "_".join(f"{side:g}" for side in box)
    default_name = "_".join([options["dataset"], place, *(options["time"] or ["latest"])])
    path = Path(options["output"] or re.sub(r"[^\w.-]", "_", default_name) + ".nc")
    if path.exists() and not options["overwrite"]:
        raise RunError(f"{path} already exists. Pass --overwrite to replace it, or choose another -o.")
    contents = fetch(path, options["server"], options["dataset"], box, options["time"], options["variable"])
    _say(f"Wrote {path} ({printable(contents)}).")


_COMMANDS = {
    "demo": _demo,
    "run": _run,
    "calibrate": _calibrate,
    "fit": _fit,
    "inspect": _inspect,
    "list": _list,
    "analyze": _analyze,
    "reproduce": _reproduce,
    "orders": _orders,
    "plot": _plot,
    "fetch": _fetch,
}
