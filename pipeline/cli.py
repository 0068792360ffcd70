"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import gc
import logging
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from planktide import __version__

ERDDAP_SERVER = "https://coastwatch.pfeg.noaa.gov/erddap"
ERDDAP_DATASET = "erdMH1chlamday_R2022SQ"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"planktide: error: {message}. See `{self.prog} --help`.\n")


def _assignment(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"\s*([^=\s]+)\s*=\s*(.+)", text)):
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=VALUE")
    return match[1], match[2]


def _add_place(add: Any, when: str) -> None:
    add("--bbox", nargs=4, type=float, metavar=("W", "S", "E", "N"), help="box in degrees; W above E crosses 180")
    add("--region", metavar="NAME", help="a named box, such as morocco")
    add(
        "--time",
        action="append",
        metavar="DATE[/DATE]",
        help=f"{when}: 2019, 2019-05, 2019-05-16 or a range; repeatable",
    )


def _add_reading(add: Any) -> None:
    _add_place(add, "dates to use")
    add("--variable", metavar="NAME", help="variable, band or column that holds the chlorophyll")
    add("--composite", nargs="?", const="all", metavar="all|year|month|day", help="average the dates over this period")
    add("--depth", type=float, metavar="METRES", help="level of a model's output (default: the surface)")
    add("--flags", metavar="LIST", help="a swath's quality flags: default,-HIGLINT or LAND,CLDICE or none")
    add("--units", metavar="UNIT", help="the file's unit, where it states none or a wrong one")


def _add_set(add: Any, value: str) -> None:
    add(
        "--set",
        action="append",
        type=_assignment,
        metavar=f"NAME={value}",
        help="a parameter or an initial state; repeatable",
    )


def _add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", nargs="*", metavar="INPUT", help="rasters, a scenario .toml, or a case; with none, give --model"
    )
    _add_reading(parser.add_argument_group("input").add_argument)
    add: Any = parser.add_argument_group("model").add_argument
    add("--model", metavar="NAME|FILE.py:NAME", help="default: plankton")
    _add_set(add, "NUMBER|RASTER")
    add(
        "--sweep",
        action="append",
        type=_assignment,
        metavar="NAME=LOW:HIGH:COUNT",
        help="solve for a range of values; repeatable",
    )
    add("--resampling", metavar="auto|nearest|bilinear|average", help="how --set rasters are put on the grid")
    add("--carbon", metavar="ratio|sathyendranath", help="conversion from chlorophyll to carbon")
    add("--order", metavar="EVENTS", help="predator-prey events, such as augment,grow,prey-on,decay")
    add("--steps", type=int, metavar="N", help="default: the model's own")
    add("--method", metavar="fbsm|sqp", help="the sweep (default), or SciPy's SLSQP as a slow cross-check")
    add("--starts", type=int, metavar="N", help="try N seeded starting controls and keep the best")
    add = parser.add_argument_group("zones and budget").add_argument
    add("--zones", metavar="FILE", help="GeoJSON, shapefile or GeoPackage to total the results by")
    add("--zone-field", metavar="FIELD", help="field that names the zones")
    add("--zone", action="append", metavar="NAME", help="keep this zone; * matches any text; repeatable")
    add("--only-zones", action=argparse.BooleanOptionalAction, help="solve only inside the zones")
    add("--budget", metavar="AMOUNT|PERCENT%", help="cap on each date's cost, summed over km2")
    add = parser.add_argument_group("output").add_argument
    _add_output(add, "INPUT-result")
    add("--save", metavar="all|final", help="every step (default), or only the first and last")
    add("--format", metavar="netcdf|zarr|geotiff", help="geotiff writes result.nc as well")
    add("--figures", action=argparse.BooleanOptionalAction, help="default: draw them")
    add("--workers", type=int, metavar="N", help="threads (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on this dask cluster")


def _add_output(add: Any, default: str) -> None:
    add("-o", "--output", metavar="DIR", help=f"default: {default}")
    add("--overwrite", action="store_true", default=None, help="replace an earlier result")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="planktide",
        description="Optimal control of plankton and population models, from satellite chlorophyll to maps.",
        epilog="Exit status: 0 done; 2 bad input; 3 results written, but some cells failed.",
    )
    parser.add_argument("--version", action="version", version=f"planktide {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    _add_output(command("demo", "run the whole job on a synthetic field off Morocco").add_argument, "demo-result")
    _add_run(command("run", "solve a model with and without control, and write maps and a report"))

    add: Any = command("inspect", "show what the reader sees in a file, and what it decides").add_argument
    add("input", nargs="+", metavar="FILE")
    _add_reading(add)

    add = command("list", "list models with their parameters, cases and regions").add_argument
    add("topic", nargs="?", metavar="models|cases|regions|MODEL")

    add = command("analyze", "equilibria, stability, regime and phase portrait").add_argument
    add("case", metavar="CASE", help="a case, a model or a scenario .toml")
    _add_set(add, "NUMBER")
    add("-o", "--output", metavar="DIR", help="where phase_portrait.png goes (default: CASE-analysis)")
    add("--figures", action=argparse.BooleanOptionalAction, default=True, help="draw the phase portrait")

    command("reproduce", "compare the papers' published objectives with computed ones")

    add = command("orders", "compare orders of the predator-prey events").add_argument
    add("case", nargs="?", default="predator-prey-a-baseline", metavar="CASE", help="default: %(default)s")
    add(
        "--order",
        action="append",
        metavar="EVENTS",
        help="such as grow,augment,prey-on,decay; repeatable (default: all)",
    )
    _add_set(add, "NUMBER")

    add = command("plot", "make a result's figures and report again, without solving").add_argument
    add("result", metavar="RESULT", help="a run's directory, or the result in it")
    add("-o", "--output", metavar="DIR", help="default: the result's own")
    add("--step", type=int, metavar="N", help="step to map (default: the last)")
    _add_place(add, "dates to draw, of which the first and last are mapped")
    add("--format", choices=("png", "pdf", "svg"), default="png")
    add("--animate", action="store_true", help="also write total_biomass.gif, over the steps")

    add = command("fetch", "download chlorophyll for a box and dates from an ERDDAP server").add_argument
    _add_place(add, "dates to fetch (default: the latest)")
    add("--server", default=ERDDAP_SERVER, metavar="URL", help="default: %(default)s")
    add("--dataset", default=ERDDAP_DATASET, metavar="ID", help="default: %(default)s")
    add("--variable", metavar="NAME", help="default: the dataset's chlorophyll")
    add("-o", "--output", metavar="FILE", help="default: named after the dataset, box and dates")
    add("--overwrite", action="store_true", help="replace an earlier download")
    return parser


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from planktide.wording import printable

        warning = record.levelno >= logging.WARNING and not hasattr(record, "plain")
        print("Warning: " * warning + printable(record.getMessage()), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(arguments))
    log, handler = logging.getLogger("planktide"), _Messages()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        from planktide.commands import dispatch

        return dispatch(options)
    except KeyboardInterrupt:
        print("\nInterrupted. The same command carries on from the blocks that are finished.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as under `planktide list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def console() -> int:
    """`main` as a process of its own, which need not search its libraries' objects for garbage so often."""
    gc.set_threshold(50_000)
    try:
        return main()
    finally:
        gc.freeze()
