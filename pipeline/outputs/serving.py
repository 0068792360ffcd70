"""What the helper process does: see `helper.py`."""

import os
import pickle
import sys

from planktide import startup
from planktide.outputs.helper import DONE


def serve(processes: int) -> None:
    """Import all that drawing needs, take the arguments of `illustrate`, and call it."""
    answer = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing that a library prints is taken for an answer
    can_fork = sys.platform == "linux"  # elsewhere it is missing or unsafe
    if can_fork:  # a forked process that outlived this one would keep the command waiting
        os.register_at_fork(after_in_child=lambda: os.close(answer))

    with startup.no_collections():
        startup.import_xarray_alone()
        import planktide.outputs.figures.sea_maps
        import planktide.outputs.report.explorer  # noqa: F401
        from planktide.outputs.figures.saving import warm_up
        from planktide.outputs.illustrating import illustrate
        from planktide.outputs.report.page import compile_templates

        warm_up()
        compile_templates()
    drawing, folder, picture_format, animate = pickle.load(sys.stdin.buffer)
    illustrate(drawing, folder, picture_format, animate, processes if can_fork else 1)
    os.write(answer, DONE)
