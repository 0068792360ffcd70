"""Write a picture as PNG. Pillow tries five filters on every row and deflates with zlib, and is five times slower."""

import struct
from pathlib import Path

import numpy as np
from isal import isal_zlib
from PIL import Image

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_RGB, _LESS_THE_ROW_ABOVE, _PER_METRE = 2, 2, 1  # the format's codes for a colour type, a filter and a unit


def write_png(path: Path, picture: Image.Image, dots_per_inch: int) -> None:
    """`picture` is in Pillow's mode RGB."""
    pixels = np.asarray(picture).reshape(picture.height, -1)
    rows = np.empty((picture.height, 1 + pixels.shape[1]), "uint8")
    rows[:, 0], rows[0, 1:] = _LESS_THE_ROW_ABOVE, pixels[0]
    np.subtract(pixels[1:], pixels[:-1], out=rows[1:, 1:])
    dots = round(dots_per_inch / 0.0254)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", *picture.size, 8, _RGB, 0, 0, 0),
        b"pHYs": struct.pack(">IIB", dots, dots, _PER_METRE),
        b"IDAT": isal_zlib.compress(rows.reshape(-1).data, 2),
        b"IEND": b"",
    }
    path.write_bytes(_SIGNATURE + b"".join(_chunk(kind, content) for kind, content in chunks.items()))


def _chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", isal_zlib.crc32(kind + content))
