"""Speed and size of ways to compress a real result. Usage: python benchmarks/storage.py RASTER..."""

import sys
import time
import zlib
from itertools import product

import numpy as np
from isal import isal_zlib

import planktide
from planktide.outputs.notation import table

CODECS = {"zlib 1": (zlib, 1), "ISA-L 0": (isal_zlib, 0), "ISA-L 1": (isal_zlib, 1)}


def measure(path: str) -> None:
    result = planktide.solve("plankton", chlorophyll=planktide.open_raster(path))
    field = result["zooplankton_controlled"][-1].values.astype("float32")
    rows = []
    for side, shuffle, (name, (codec, level)) in product((256, 512), (False, True), CODECS.items()):
        corners = product(*(range(0, size, side) for size in field.shape))
        chunks = [np.ascontiguousarray(field[i : i + side, j : j + side]) for i, j in corners]
        started = time.process_time()
        plain = (np.ascontiguousarray(c.view("u1").reshape(-1, 4).T) if shuffle else c for c in chunks)
        packed = [codec.compress(chunk, level) for chunk in plain]
        writing = time.process_time() - started
        for chunk in packed:
            zlib.decompress(chunk)
        speeds = (f"{field.nbytes / 1e6 / s:.0f}" for s in (writing, time.process_time() - started - writing))
        rows.append([side, shuffle, name, *speeds, f"{sum(map(len, packed)) / np.isfinite(field).sum():.2f}"])
    print(path, table(["Side", "Shuffle", "Codec", "Write MB/s", "Read MB/s", "Bytes a value"], rows), sep="\n")


if __name__ == "__main__":
    for raster in sys.argv[1:]:
        measure(raster)
