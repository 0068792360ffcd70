"""Arrays as compact text for the report. `unpack` in data.js is the reverse."""

import base64
from typing import TypedDict

import numpy as np
from isal import isal_zlib

VALUE_BITS = 15  # of the mantissa, which leaves an error of at most 1.6e-5 of a value; the report shows four digits
_ALL_BITS = 23


class Packed(TypedDict):
    rows: int
    columns: int
    dropped: int  # bits
    text: str


def pack(values: np.ndarray, bits: int = VALUE_BITS) -> Packed:
    """A table of floats, rounded. Each is stored as what its neighbours above and before it fail to predict."""
    floats, dropped = np.atleast_2d(values).astype("<f4"), _ALL_BITS - bits
    floats[np.isnan(floats)] = np.nan  # one pattern of bits for all
    codes = ((floats.view("<u4") + ((1 << dropped) >> 1)) >> dropped).view("<i4")
    errors = np.diff(np.diff(codes, axis=0, prepend=np.int32(0)), axis=1, prepend=np.int32(0))
    folded = np.ascontiguousarray((errors << 1) ^ (errors >> 31), "<i4")  # so that a small negative number is small
    planes = np.ascontiguousarray(folded.reshape(-1, 1).view("u1").T)
    text = base64.b64encode(isal_zlib.compress(planes.reshape(-1).data, 2)).decode()
    return Packed(rows=floats.shape[0], columns=floats.shape[1], dropped=dropped, text=text)


def pack_exactly(values: np.ndarray) -> Packed:
    """In single precision."""
    return pack(values, _ALL_BITS)
