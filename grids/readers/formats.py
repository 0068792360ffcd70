"""Recognise a file by its content, and hand it to its reader."""

import atexit
import bz2
import gzip
import re
import shutil
import tempfile
import zipfile
from pathlib import Path

from planktide.grids.errors import GridError
from planktide.grids.raster import Raster
from planktide.grids.readers.cf import read_cf
from planktide.grids.readers.containers import SENTINEL3_COORDINATES, open_netcdf, open_zarr
from planktide.grids.readers.gdal import read_gdal
from planktide.grids.readers.source import Reading, Source, canonical
from planktide.grids.readers.table import find_header, read_table
from planktide.grids.text import decode_text

_HDF4 = (
    "it is HDF4, the format of NASA's older Level-3 binned (L3b) and mapped files, which cannot be read. "
    "Download the Level-3 mapped (L3m) NetCDF of the same product."
)
_POLYGONS = "it holds polygons, not a raster. Pass it with --zones, beside a chlorophyll file."
_REFUSED_BYTES = {b"\x0e\x03\x13\x01": _HDF4, b"\x00\x00\x27\x0a": _POLYGONS}
_REFUSED_TEXT = {
    r"(?i)^\s*(<\?xml.*?>\s*)?<(!doctype html|html|head|body)": (
        "it is a web page, probably a login or error page saved in place of the data. Open it in a browser "
        "to read it, then download the file again (NASA's need an Earthdata login)."
    ),
    r"^\s*Error \{": "it is an ERDDAP error message saved in place of the data. Read it, then correct the request.",
    r"^version https://git-lfs": "it is a Git LFS pointer, not the data. Run `git lfs pull`.",
    r'"type"\s*:\s*"(Feature|FeatureCollection)"': _POLYGONS,
    r"<Dimap_Document": "it is a SNAP product's header. Give the chlorophyll's .img from the .data folder beside it.",
    r"^ENVI\s": "it is an ENVI header. Give the image file beside it.",
}


def read_file(reading: Reading) -> Raster:
    if not reading.path.exists():
        raise GridError(f"{reading.path} does not exist. Check the path.")
    try:
        return canonical(_source(reading.path, reading), reading)
    except GridError as error:
        raise GridError(f"Cannot read {reading.path}: {error}") from error
    except OSError as error:
        raise GridError(
            f"Cannot read {reading.path}: {error.strerror or error}. Check it, or download it again."
        ) from error


def _source(path: Path, reading: Reading) -> Source:
    if path.is_dir():
        if any((path / name).exists() for name in (".zgroup", "zarr.json")):
            return read_cf(open_zarr(path), reading)
        if (path / SENTINEL3_COORDINATES).exists():
            return read_cf(open_netcdf(path, reading), reading)
        if (path / "hdr.adf").exists():
            return read_gdal(path, reading)
        raise GridError("it is a folder, but not a Zarr store or a Sentinel-3 product. Name the files in it.")
    with path.open("rb") as file:
        head = file.read(65536)
    if not head:
        raise GridError("it is empty. Download it again.")
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return read_cf(open_netcdf(path, reading), reading)
    if head.startswith((b"\x1f\x8b\x08", b"BZh", b"PK\x03\x04")):
        return _source(_unpack(path, head, reading), reading)
    text = decode_text(head)
    refusals = [why for magic, why in _REFUSED_BYTES.items() if head.startswith(magic)]
    refusals += [why for pattern, why in _REFUSED_TEXT.items() if re.search(pattern, text[:2000])]
    if refusals:
        raise GridError(refusals[0])
    if "\0" not in text and find_header(text):
        return read_table(path, reading)
    if "\0" not in text and re.match(r"(.*\n)?.*[,;\t].*[,;\t]", text) and not text.lstrip().startswith("<"):
        raise GridError(
            "it is a table, but no line names latitude and longitude columns. Add a header, or download a GeoTIFF."
        )
    return read_gdal(path, reading)


def _unpack(path: Path, head: bytes, reading: Reading) -> Path:
    """The archive's one product, in a temporary folder that lasts as long as this process."""
    folder = Path(tempfile.mkdtemp(prefix="planktide-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                archive.extractall(folder)
        else:
            opener = bz2.open if head.startswith(b"BZh") else gzip.open
            with opener(path) as packed, (folder / path.stem).open("wb") as plain:
                shutil.copyfileobj(packed, plain)
    except Exception as error:  # each archive library has its own
        raise GridError(f"the archive is damaged or cut short ({error}). Download it again.") from error
    members = [member for member in folder.iterdir() if member.name != "__MACOSX"]
    if (folder / "xl").exists():
        raise GridError("it is an Excel workbook. Save the sheet as CSV.")
    if len(members) != 1 and not (folder / ".zgroup").exists() and not (folder / "zarr.json").exists():
        raise GridError("it is an archive of several files. Unpack it, and name the raster.")
    reading.notes.append("An archive, unpacked to a temporary folder.")
    return members[0] if len(members) == 1 else folder
