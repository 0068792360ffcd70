"""Open files or objects as one stack of dates. Each is recognised by its content, and handed to its reader."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import xarray as xr

from planktide.grids import COMPOSITE_PERIODS
from planktide.grids.errors import GridError, NotTheProduct
from planktide.grids.origins import InMemory, Origin
from planktide.grids.raster import Raster
from planktide.grids.readers import archives
from planktide.grids.readers.components import WrongMotion
from planktide.grids.readers.matrix import read_matrix
from planktide.grids.readers.options import Reading, ReadOptions
from planktide.grids.readers.rasters.cf import read_cf
from planktide.grids.readers.rasters.containers import SENTINEL3_COORDINATES, open_array, open_netcdf, open_zarr
from planktide.grids.readers.rasters.gdal import read_gdal
from planktide.grids.readers.rasters.native import NativeRaster, OpenedRaster, canonical
from planktide.grids.readers.tables.content import is_matrix, names_a_place
from planktide.grids.readers.tables.gridded import read_table
from planktide.grids.readers.variables import CHLOROPHYLL_WORD
from planktide.grids.space.regions import as_box
from planktide.grids.stacks import selected, stack
from planktide.grids.text import decode_text

Paths = str | os.PathLike[str] | InMemory | Sequence[str | os.PathLike[str] | InMemory]

_NEEDED = {  # by each option that is refused if no file has a use for it
    "depth": "has levels of depth",
    "flags": "is a swath with quality flags",
}

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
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
# In an archive, these are sidecars, notes and previews. Any other file is tried.
_NOT_PRODUCTS = re.compile(
    r".*\.(aux|ovr|msk|hdr|prj|cpg|dbf|shx|qml|sld|lyr|clr|rrd|wld|tfw|tifw|tiffw|[a-z]gw|xml|json|md|md5|sha\d*|pdf|"
    r"html?|rtf|docx?|xlsx?|png|jpe?g|gif|svg|log|ya?ml|py|r)",
    re.IGNORECASE,
)


def expand(paths: Paths) -> list[Origin]:
    """Absolute paths, with any wildcard filled in: Windows shells and scenario files leave that to us."""
    found: list[Origin] = []
    for own in [paths] if isinstance(paths, str | os.PathLike | InMemory) else paths:
        found += [own] if isinstance(own, InMemory) else [Path(file).absolute() for file in _files_named(str(own))]
    if not found:
        raise GridError("No file was given. Name at least one raster.")
    return list(dict.fromkeys(found))


def _files_named(path: str) -> list[str]:
    if "://" in path:
        raise GridError(f"{path} is an address, not a file. Download it first; `planktide fetch` does so for ERDDAP.")
    path = str(Path(path).expanduser())
    if Path(path).exists():
        return _netcdf_or_geotiff_in(Path(path)) or [path]
    return sorted(glob.glob(path)) or [path]  # noqa: PTH207


def _netcdf_or_geotiff_in(folder: Path) -> list[str]:
    """The files that a plain folder of downloads stands for."""
    if not folder.is_dir() or is_product_folder(folder):
        return []
    files = (file for file in sorted(folder.iterdir()) if not file.name.startswith("."))
    return [str(file) for file in files if file.suffix.lower() in (".nc", ".nc4", ".tif", ".tiff")]


def open_stack(
    paths: Paths,
    bbox: str | Sequence[float] | None = None,
    time: object = None,
    composite: str | None = None,
    **options: object,
) -> Raster:
    """`options` are the fields of `ReadOptions`. Values at or below zero are kept, for the caller to count."""
    if composite is not None and composite not in COMPOSITE_PERIODS:
        raise GridError(f"The composite cannot be '{composite}'. Choose from: {', '.join(COMPOSITE_PERIODS)}.")
    box = None if bbox is None else as_box(bbox)
    chosen = ReadOptions(**options)  # type: ignore[arg-type]
    rasters = [raster for path in expand(paths) for raster in read_file(path, chosen)]
    for option, needed in _NEEDED.items():
        if getattr(chosen, option) is not None and not any(option in raster.options_used for raster in rasters):
            raise GridError(
                f"--{option} needs a file that {needed}, and {rasters[0].name} is not one. Drop the option."
            )

    return selected(stack(rasters), box, time, composite)


def read_file(origin: Origin, options: ReadOptions) -> list[Raster]:
    """The raster in a file or an object, or each of those in an archive."""
    rasters = []
    for native, reading in read_natives(origin, options):
        with naming(origin, reading.member):
            rasters.append(canonical(native, reading))
    return rasters


def read_natives(origin: Origin, options: ReadOptions) -> list[OpenedRaster]:
    """As `read_file`, but each on its native grid."""
    if isinstance(origin, Path) and not origin.exists():
        raise GridError(f"{origin} does not exist. Check the path.")
    with naming(origin):
        if isinstance(origin, Path) and archives.is_archive(origin):
            return _read_archive(origin, options)
        reading = Reading(origin, options)
        return [OpenedRaster(_native(origin, reading), reading)]


@contextmanager
def naming(origin: Origin, member: Path | None = None) -> Iterator[None]:
    """Name the file or the object in any error about it."""
    try:
        yield
    except GridError as error:
        raise GridError(f"Cannot read {origin}: {f'in {member.name}, ' if member else ''}{error}") from error
    except OSError as error:
        raise GridError(f"Cannot read {origin}: {error.strerror or error}. Check it, or download it again.") from error


def _read_archive(path: Path, options: ReadOptions) -> list[OpenedRaster]:
    folder = archives.unpack(path)
    if (folder / "xl").exists():
        raise GridError("it is an Excel workbook. Save the sheet as CSV.")
    members = list(_candidates(folder))
    if len(members) > 1 or not members:
        members = [member for member in members if not _NOT_PRODUCTS.fullmatch(member.name)]
    found, passed_over = {}, {}
    for member in members:
        reading = Reading(
            path, options, member.relative_to(folder), notes=["An archive, unpacked to a temporary folder."]
        )
        try:
            found[member] = OpenedRaster(_native(member, reading), reading)
        except NotTheProduct as error:
            passed_over[member.name] = error
        except GridError as error:
            raise GridError(f"in {member.name}, {error}") from error
    if not found:
        name, cause = next(iter(passed_over.items()), ("", ""))
        raise GridError(
            f"the archive holds no raster that can be used. {f'Of {name}, {cause}' if name else ''}".strip()
        )

    # A GeoTIFF seldom says what it holds, so its name must tell chlorophyll from its neighbours.
    marked = [member for member, own in found.items() if CHLOROPHYLL_WORD.search(f"{member.name} {own.native.name}")]
    kept = marked if marked and options.chlorophyll else list(found)
    first = found[kept[0]].reading
    if others := [member.name for member in found if member not in kept]:
        first.warnings.append(
            f"{len(others):,} rasters are left out, since their names are not chlorophyll's: {', '.join(others[:5])}."
        )
    if passed_over:
        first.notes.append(f"Other files in the archive, not used: {', '.join(list(passed_over)[:5])}.")
    return [found[member] for member in kept]


def is_product_folder(folder: Path) -> bool:
    return archives.is_zarr(folder) or any((folder / name).exists() for name in (SENTINEL3_COORDINATES, "hdr.adf"))


def _candidates(folder: Path) -> Iterator[Path]:
    """The files under a folder, and the folders that are one product each."""
    if is_product_folder(folder):
        yield folder
        return
    for member in sorted(folder.iterdir()):
        yield from _candidates(member) if member.is_dir() else [member]


def _native(origin: Origin, reading: Reading) -> NativeRaster:
    try:
        return _by_type(origin, reading) if isinstance(origin, InMemory) else _by_content(origin, reading)
    except GridError as error:
        if reading.component:  # so that a fault in a current is told as that, and not as a lack of chlorophyll
            raise WrongMotion(str(error)) from error
        raise


def _by_type(origin: InMemory, reading: Reading) -> NativeRaster:
    if isinstance(origin.data, xr.DataArray | xr.Dataset):
        return read_cf(open_array(origin.data), reading)
    if isinstance(origin.data, pd.DataFrame | pd.Series):
        return read_table(origin, reading)
    raise NotTheProduct(
        f"it is a {type(origin.data).__name__}, but a raster must be an xarray.DataArray or Dataset, or a "
        "pandas.DataFrame with a row for each cell."
    )


def _by_content(path: Path, reading: Reading) -> NativeRaster:
    if path.is_dir():
        if not is_product_folder(path):
            raise GridError("it is a folder, but not a Zarr store or a Sentinel-3 product. Name the files in it.")
        if (path / "hdr.adf").exists():
            return read_gdal(path, reading)
        return read_cf(open_zarr(path) if archives.is_zarr(path) else open_netcdf(path, reading), reading)

    with path.open("rb") as file:
        head = file.read(65536)
    if not head:
        may_be_a_note = not path.suffix.lower().startswith((".nc", ".tif"))
        raise (NotTheProduct if may_be_a_note else GridError)("it is empty. Download it again.")
    if head.startswith(_NETCDF):
        return read_cf(open_netcdf(path, reading), reading)
    text = decode_text(head)
    refusals = [why for magic, why in _REFUSED_BYTES.items() if head.startswith(magic)]
    refusals += [why for pattern, why in _REFUSED_TEXT.items() if re.search(pattern, text[:2000])]
    if refusals:
        raise NotTheProduct(refusals[0])
    if "\0" in text:
        return read_gdal(path, reading)
    if is_matrix(text):
        return read_matrix(path, reading)
    if names_a_place(text):
        return read_table(path, reading)
    if re.match(r"(.*\n)?.*[,;\t].*[,;\t]", text) and not text.lstrip().startswith("<"):
        raise NotTheProduct(
            "it is a table, but no line names latitude and longitude columns. Add a header, or download a GeoTIFF."
        )
    return read_gdal(path, reading)
