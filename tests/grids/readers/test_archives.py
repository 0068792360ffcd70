"""Archives as portals and Macs make them, and the limits on what is unpacked."""

import gzip
import io
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from samples import days, field, geotiff, gridded, multiples

from planktide import open_raster
from planktide.grids.readers import archives

pytestmark = pytest.mark.quick

CLUTTER = {"README.txt": "About the data.", "__MACOSX/data/._chl.tif": b"\0\5\26\7", "data/.DS_Store": b"\0\0\0\1Bud1"}


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(name, content):
    Path(name).write_bytes(content)
    return name


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_world_file_is_found_beside_its_image_among_notes():
    image = geotiff("plain.tif", field(), crs=None, transform=None).read_bytes()
    members = {"data/chl.tif": image, "data/chl.tfw": "0.5\n0\n0\n-0.5\n-13.75\n32.75\n", **CLUTTER}
    with pytest.warns(UserWarning, match="no CRS"):
        found = open_raster(saved("download.zip", zipped(members)))
    assert (found["lat"][0], found["lon"][0]) == (30.25, -13.75)
    assert found.values == pytest.approx(field())


def test_a_zip_in_a_zip_stacks_by_the_dates_of_its_members():
    may, june = (gridded(values=values).read_bytes() for values in multiples(2))
    inner = zipped({"2019/chl_2019-06.nc.gz": gzip.compress(june), "2019/chl_2019-05.nc": may, **CLUTTER})
    found = open_raster(saved("order.zip", zipped({"part1.zip": inner, "licence.pdf": b"%PDF-1.4"})))
    assert days(found) == ["2019-05-01", "2019-06-01"]
    assert found.values == pytest.approx(multiples(2))


def test_a_damaged_member_is_not_passed_over():
    whole = gridded().read_bytes()
    saved("order.zip", zipped({"chl_2019-05.nc": whole, "chl_2019-06.nc": whole[:600]}))
    with pytest.raises(ValueError, match=r"chl_2019-06\.nc"):
        open_raster("order.zip")


def test_nesting_has_a_limit():
    content = zipped({"chl.nc": gridded().read_bytes()})
    for _ in range(archives.MOST_DEPTH - 1):
        content = zipped({"inner.zip": content})
    assert open_raster(saved("deep.zip", content)).values == pytest.approx(field())
    with pytest.raises(ValueError, match=f"{archives.MOST_DEPTH} deep"):
        open_raster(saved("deeper.zip", zipped({"inner.zip": content})))


@pytest.mark.parametrize("name", ["zeros.zip", "zeros.nc.gz"])
def test_unpacked_size_has_a_limit(monkeypatch, name):
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED", 2**20)
    zeros = bytes(2**24)
    saved(name, zipped({"chl.nc": zeros}) if name.endswith("zip") else gzip.compress(zeros))
    with pytest.raises(ValueError, match="unpacks to more than"):
        open_raster(name)


def test_no_member_is_written_outside_the_temporary_folder():
    outside = Path("outside.nc").absolute()
    saved("order.zip", zipped({f"../../../../../..{outside}": gridded().read_bytes()}))
    assert np.allclose(open_raster("order.zip"), field())
    assert not outside.exists()


def test_a_tar_archive():
    Path("pack/sub").mkdir(parents=True)
    gridded("pack/sub/chl.nc")
    assert open_raster(shutil.make_archive("order", "gztar", "pack")).values == pytest.approx(field())
