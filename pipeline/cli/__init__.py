"""The `planktide` command. Until the arguments are parsed it imports nothing heavy, so that --help is instant."""

import gc
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any

from planktide import startup
from planktide.cli.grammar import build_parser
from planktide.outputs import helper
from planktide.outputs.formatting import printable

INTERRUPTED = 130  # the status that shells give to a command stopped by Ctrl-C


class _PrintMessages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        if record.levelno >= logging.WARNING and not hasattr(record, "plain"):
            message = f"Warning: {message}"
        print(message, file=sys.stderr)


def main(arguments: Sequence[str] | None = None, is_own_process: bool = False) -> int:
    """Carry out one command, and give its exit status."""
    options = vars(build_parser().parse_args(arguments))
    log, handler = logging.getLogger("planktide"), _PrintMessages()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        # In another's process, the libraries may already be imported, and a helper would only be late.
        starts_cold = is_own_process and options["command"] in ("run", "demo", "plot")
        with helper.started(options.get("workers") if starts_cold and options.get("figures") is not False else 1):
            from planktide.cli.commands import dispatch

            if starts_cold:
                _import_lightly(options)
            return dispatch(options)
    except KeyboardInterrupt:
        print("\nInterrupted. The same command carries on from the work that is finished.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as under `planktide list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _import_lightly(options: dict[str, Any]) -> None:
    """Import what a run or a plot needs, without the libraries' optional parts."""
    reads_files = options["command"] == "demo" or any(map(os.path.exists, options.get("input") or ()))
    with startup.no_collections():
        startup.import_xarray_alone(with_rioxarray=reads_files)
        if options["command"] != "plot":
            startup.import_numba_alone()
            import planktide.api.run  # noqa: F401


def console() -> int:
    """`main` as a process of its own."""
    try:
        return main(is_own_process=True)
    finally:
        gc.freeze()  # or the way out searches all that the libraries hold for garbage
