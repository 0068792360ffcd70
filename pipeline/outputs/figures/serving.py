"""What a helper process does: see `helpers.py`."""

import gc
import os
import pickle
import sys

from planktide import startup
from planktide.outputs.figures.helpers import send


def serve() -> None:
    """Import all that drawing needs, take the description of a drawing, and then draw each figure that is asked for."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing that a library prints is taken for an answer
    gc.disable()  # the imports make many objects and no garbage
    startup.import_xarray_alone()
    import planktide.outputs.figures.maps  # noqa: F401
    from planktide.outputs.figures import catalogue, saving

    gc.freeze()
    gc.enable()
    saving.warm_up()
    drawing, folder, picture_format = pickle.load(sys.stdin.buffer)
    makers = list(catalogue.figure_makers(drawing).items())
    send(answers, len(makers))
    while True:
        name, make = makers[pickle.load(sys.stdin.buffer)]
        send(answers, saving.save(name, make, folder, picture_format))
