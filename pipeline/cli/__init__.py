"""The `planktide` command. Until the arguments are parsed it imports nothing heavy, so that --help is instant."""

import logging
import os
import sys
from collections.abc import Sequence

from planktide.cli.grammar import build_parser
from planktide.grids.text import GUESS
from planktide.outputs.notation import printable

INTERRUPTED = 130  # the status that shells give to a command stopped by Ctrl-C


class _PrintMessages(logging.Handler):
    """Progress is printed at once. Warnings and guesses wait for a `flush`, so that they follow the answer."""

    def __init__(self) -> None:
        super().__init__()
        self._held: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        if record.levelno >= logging.WARNING and not hasattr(record, "progress"):
            self._held.append(f"Warning: {message}")
        elif message.endswith(GUESS):
            self._held.append(message)
        else:
            print(message, file=sys.stderr)

    def flush(self) -> None:
        while self._held:
            print(self._held.pop(0), file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out one command, and give its exit status."""
    options = vars(build_parser().parse_args(arguments))
    log, handler = logging.getLogger("planktide"), _PrintMessages()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if options.get("verbose") else logging.INFO)
    try:
        from planktide.cli.commands import dispatch

        return dispatch(options)
    except KeyboardInterrupt:
        print("\nInterrupted. The same command carries on from the work that is finished.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as under `planktide list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    finally:
        handler.flush()
        log.removeHandler(handler)
        log.setLevel(level)
