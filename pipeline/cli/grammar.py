"""The commands and their flags. The flags of a run follow from `scenario/options.py`."""

import argparse
import re
from typing import Any, NoReturn

from planktide.models.builtin import NUTRIENTS_MODEL
from planktide.outputs.look import DIFFERENCES, PAGE_WIDTH
from planktide.scenario import values
from planktide.scenario.cases import ORDERS_CASE
from planktide.scenario.options import OPTIONS, Group, flag_name
from planktide.version import __version__

ERDDAP_SERVER = "https://coastwatch.pfeg.noaa.gov/erddap"
ERDDAP_DATASET = "erdMH1chlamday_R2022SQ"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"planktide: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="planktide",
        description="Optimal control of plankton and population models, from satellite chlorophyll to maps.",
        epilog="Exit status: 0 done; 2 bad input; 3 results written, but some cells failed or a target is not met.",
    )
    parser.add_argument("--version", action="version", version=f"planktide {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    _demo(command("demo", "run the whole job on synthetic inputs"))
    _run(command("run", "solve a model with and without control, and write maps and a report"))
    _calibrate(command("calibrate", "fit a seasonal baseline to a series of images, and test it on held-out years"))
    _fit(command("fit", "fit a model's parameters and starting states to counts, to plan with"))
    _inspect(
        command(
            "inspect",
            "show what the reader sees in a file of chlorophyll or currents, or in a table, and what it decides",
        )
    )
    _list(command("list", "list models with their parameters, cases and regions"))
    _analyze(command("analyze", "find equilibria, their stability and the regime, and draw the phase portrait"))
    reproduce = command("reproduce", "compare the papers' published objectives with computed ones")
    _add_option(reproduce, "output", help="also write a report of all four papers, figure by figure, into this folder")
    _orders(command("orders", "compare the orders in which a step's events can happen"))
    _plot(command("plot", "make a result's figures and report again, without solving"))
    _fetch(command("fetch", "download chlorophyll for a box and dates from an ERDDAP server"))
    for name in ("demo", "calibrate", "fit"):
        _add_option(commands.choices[name], "verbose")
    return parser


def _add_option(parser: argparse._ActionsContainer, key: str, **changes: object) -> None:
    """Add the flag of one of a scenario's options. It is None unless given, so that it overrides nothing."""
    option = OPTIONS[key]
    arguments: dict[str, Any] = {"help": option.help.replace("%", "%%"), "default": None}
    if option.metavar:
        arguments["metavar"] = option.metavar
    if option.by_input:
        arguments |= {"action": "append", "type": _assignment}
    if option.check is values.switch:
        arguments["action"] = argparse.BooleanOptionalAction
    names = [option.short, flag_name(key)] if option.short else [flag_name(key)]
    parser.add_argument(*names, **{**arguments, **option.flag, **changes})


def _add_group(parser: argparse._ActionsContainer, group: Group) -> None:
    for key, option in OPTIONS.items():
        if option.group is group:
            _add_option(parser, key)


def _add_place(parser: argparse.ArgumentParser, which_dates: str) -> None:
    _add_option(parser, "bbox")
    _add_option(parser, "region")
    _add_option(parser, "time", help=OPTIONS["time"].help.replace("dates to use", which_dates))


def _assignment(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"\s*([^=\s]+)\s*=\s*(.+)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=VALUE")
    return match[1], match[2]


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        nargs="?",
        choices=["rivers", "outfalls", "estuary"],
        help="rivers with nitrogen and targets; outfalls with a toxic pollutant; or linked segments with measures",
    )
    _add_option(parser, "output", help="default: demo-result, or demo-KIND-result")
    _add_option(parser, "overwrite")


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", nargs="*", metavar=OPTIONS["input"].metavar, help=OPTIONS["input"].help)
    for group in Group:
        _add_group(parser.add_argument_group(group.value), group)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="+",
        metavar="FILE",
        help="monthly, 8-day or daily images, a folder of them, or a table of one site's samples",
    )
    parser.add_argument(
        "--holdout",
        type=_years,
        metavar="YEARS",
        help="the last years, on which the hindcast is scored (default: 3, or fewer for a short series); 0 skips it",
    )
    for key, option in OPTIONS.items():
        if option.group is Group.INPUT and key != "composite":
            _add_option(parser, key)
    _add_option(parser, "composite", metavar="{day,month}", const="month", help="average fields of the same date")
    _add_option(
        parser, "loads", help="loads over time, by name and date, to fit the share of chlorophyll that they feed"
    )
    _add_option(parser, "model", help=f"the model whose response to the loads is fitted (default: {NUTRIENTS_MODEL})")
    _add_option(parser, "sources", help="where those sources are, and any others with their yearly loads")
    for key in ("segments", "flows", "sea_salinity", "currents", "diffusivity", "source_reach", "zone_field", "zone"):
        _add_option(parser, key)
    _add_option(parser, "zones", help="the zones in which the river share is tested")
    _add_option(parser, "set", metavar="NAME=NUMBER", help="an assumption of that fit, such as decay; repeatable")
    _add_option(parser, "output", help="default: calibration")
    _add_option(parser, "overwrite", help="replace an earlier calibration")
    _add_option(parser, "workers")
    _add_option(parser, "scheduler")


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "counts", metavar="COUNTS", help="a table with a column of times, and one for each counted state"
    )
    _add_option(parser, "model", required=True, help="a built-in model, or your own")
    parser.add_argument(
        "--free",
        required=True,
        nargs="+",
        action="extend",
        metavar="NAME[=LOW:HIGH]",
        help="the parameters and starting states to fit, with any bounds; repeatable",
    )
    parser.add_argument(
        "--noise",
        choices=("lognormal", "normal"),
        default="lognormal",
        help="whether a count is off by a factor (default), or by an amount",
    )
    _add_option(
        parser,
        "process_noise",
        help="the standard deviation of good and bad years, if it is known (default: estimated); 0 is least squares",
    )
    parser.add_argument(
        "--counted-after",
        action="store_true",
        help="each count was made after its row's releases, as at the year's end (default: before them)",
    )
    parser.add_argument(
        "--column",
        action="append",
        type=_assignment,
        metavar="STATE=COLUMN",
        help="the column of a state or a control, if it has another name; repeatable",
    )
    _add_option(
        parser, "set", metavar="NAME=NUMBER", help="a fixed value, or the first guess of a free one; repeatable"
    )
    _add_option(parser, "plan", help="a control's past, from the first time on, if it is no column of the counts")
    _add_option(
        parser, "forcing", metavar="NAME=FILE[:COLUMN]", help="a parameter that changed over the steps, as a table"
    )
    _add_option(parser, "order")
    _add_option(parser, "dates", metavar="day-first|month-first", help="how to read a date such as 05/10/2019")
    _add_option(parser, "output", help="default: calibration")
    _add_option(parser, "overwrite", help="replace an earlier calibration")


def _years(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number of years, 0 or more")
    return int(text)


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", nargs="+", metavar="FILE")
    _add_group(parser, Group.INPUT)
    _add_option(parser, "zones", help="the zones in which a table's stations lie")
    _add_option(parser, "zone_field")
    _add_option(parser, "zone")


def _list(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topic", nargs="?", metavar="models|cases|regions|MODEL")


def _analyze(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a case, a model or a scenario .toml")
    _add_option(parser, "set", metavar="NAME=NUMBER")
    _add_option(parser, "output", help="where phase_portrait.png goes (default: CASE-analysis)")
    _add_option(parser, "figures", default=True, help="draw the phase portrait")


def _orders(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", nargs="?", default=ORDERS_CASE, metavar="CASE", help="default: %(default)s")
    _add_option(parser, "order", action="append", help=f"{OPTIONS['order'].help}; repeatable (default: all)")
    _add_option(parser, "set", metavar="NAME=NUMBER")


def _plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a run's directory, or the result in it")
    _add_option(parser, "output", help="default: the result's own")
    parser.add_argument("--step", type=int, metavar="N", help="step to map (default: the last)")
    _add_place(parser, "dates to draw, of which the first and last are mapped")
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    parser.add_argument("--animate", action="store_true", help="also write total_biomass.gif, over the steps")
    journal = parser.add_argument_group("for a journal")
    journal.add_argument("--width", type=float, default=PAGE_WIDTH, metavar="MM", help="default: %(default)g")
    journal.add_argument("--letters", action="store_true", help="label the panels (a), (b) and so on")
    ends: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    journal.add_argument("--limits", **ends, help="the ends of the colour scale in the maps of populations")
    journal.add_argument("--difference", choices=DIFFERENCES, default=DIFFERENCES[0], help="default: %(default)s")
    journal.add_argument("--difference-limits", **ends, help="the ends of the colour scale in their differences")


def _fetch(parser: argparse.ArgumentParser) -> None:
    _add_place(parser, "dates to fetch (default: the latest)")
    parser.add_argument("--server", default=ERDDAP_SERVER, metavar="URL", help="default: %(default)s")
    parser.add_argument("--dataset", default=ERDDAP_DATASET, metavar="ID", help="default: %(default)s")
    _add_option(parser, "variable", help="default: the dataset's chlorophyll")
    _add_option(parser, "output", metavar="FILE", help="default: named after the dataset, box and dates")
    _add_option(parser, "overwrite", help="replace an earlier download")
