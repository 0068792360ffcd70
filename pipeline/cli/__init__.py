"""The `planktide` command. Until the arguments are parsed it imports nothing heavy, so that --help is instant."""

import gc
import logging
import os
import sys
from collections.abc import Sequence

from planktide.cli.grammar import build_parser
from planktide.outputs.figures import helpers
from planktide.outputs.formatting import printable

INTERRUPTED = 130  # the status that shells give to a command stopped by Ctrl-C


class _PrintMessages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        if record.levelno >= logging.WARNING and not hasattr(record, "plain"):
            message = f"Warning: {message}"
        print(message, file=sys.stderr)


def main(arguments: Sequence[str] | None = None, with_helpers: bool = False) -> int:
    """Carry out one command, and give its exit status. Helpers pay only where the libraries are not yet imported."""
    options = vars(build_parser().parse_args(arguments))
    log, handler = logging.getLogger("planktide"), _PrintMessages()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        draws = options["command"] in ("run", "demo", "plot") and options.get("figures") is not False
        with helpers.started(options.get("workers") if with_helpers and draws else 1):
            from planktide.cli.commands import dispatch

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


def console() -> int:
    """`main` as a process of its own, which need not search its libraries' objects for garbage so often."""
    gc.set_threshold(50_000)
    try:
        return main(with_helpers=True)
    finally:
        gc.freeze()
