"""Stacks of TIFF pages, and TIFF files that are cut short."""

import io
import logging
import pickle

import numpy as np
import pytest
import rasterio
import tifffile

from nmfprep.core.errors import InputError, NmfprepError
from tests.formats.scenes import BANDS, COUNTS, WAVELENGTHS, read, write_geotiff, write_pages

SPECTRA = COUNTS.reshape(-1, BANDS)
PLANES = COUNTS.transpose(2, 0, 1)


@pytest.mark.parametrize("options", [{}, {"compression": "tiff_lzw"}, {"big_tiff": True}])
def test_each_page_is_a_band(tmp_path, options):
    planes = [*COUNTS.transpose(2, 0, 1), COUNTS[:4, :4, 0]]
    source, _, _, values = read(write_pages(tmp_path / "a.tif", planes, **options))
    assert np.array_equal(values, SPECTRA) and "preview" in str(source.scene.notes[0])
    part = pickle.loads(pickle.dumps(source.window(slice(2, 5), slice(1, 7), slice(3, 9))))()
    assert np.array_equal(part.values, COUNTS[2:5, 1:7, 3:9])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_the_mask_of_a_file_of_pages_is_applied(tmp_path):
    path, keep = write_pages(tmp_path / "a.tif", PLANES), np.indices(COUNTS.shape[:2]).sum(axis=0) > 2
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(keep)
    source, _, _, values = read(path)
    assert "file-mask" in [note.code for note in source.scene.notes]
    assert np.array_equal(values, COUNTS[keep])


def test_pages_may_be_lines(tmp_path):
    source, _, _, values = read(write_pages(tmp_path / "a.tif", COUNTS), band_axis=2)
    assert source.shape == COUNTS.shape and np.array_equal(values, SPECTRA)
    array = write_pages(tmp_path / "c.tif", COUNTS, description='{"shape": [13, 9, 16]}')
    assert "--band-axis 2" in str(read(array)[1].warnings[0])
    with pytest.raises(InputError, match="--band-axis 2"):
        read(write_pages(tmp_path / "b.tif", COUNTS[:9], description='{"shape": [9, 9, 16]}'))


def test_ome_channels_give_wavelengths_and_a_hyperstack_is_refused(tmp_path):
    channels = "".join(f'<Channel ID="c" EmissionWavelength="{centre}"/>' for centre in WAVELENGTHS)
    planes = COUNTS.transpose(2, 0, 1)
    path = write_pages(tmp_path / "a.tif", planes, description=f'<Pixels SizeC="16" SizeZ="1">{channels}')
    assert read(path)[0].scene.wavelengths == tuple(WAVELENGTHS)
    with pytest.raises(InputError, match="4 channels × 4 slices"):
        read(write_pages(path, planes, description="ImageJ=1.54\nimages=16\nchannels=4\nslices=4\n"))


def test_overviews_are_no_pages(tmp_path):
    cube = np.tile(COUNTS[..., :2], (30, 30, 1))
    assert read(write_geotiff(tmp_path / "a.tif", cube, driver="COG", blocksize=128))[0].shape == cube.shape


def test_ome_tiff_as_a_library_writes_it(tmp_path):
    names = [f"dye <{band}>" for band in range(BANDS)]
    tifffile.imwrite(tmp_path / "a.ome.tif", PLANES, metadata={"axes": "CYX", "Channel": {"Name": names}})
    source, _, _, values = read(tmp_path / "a.ome.tif")
    assert list(source.scene.band_names) == names and np.array_equal(values, SPECTRA)
    tifffile.imwrite(tmp_path / "b.ome.tif", PLANES.reshape(2, 8, 13, 9), metadata={"axes": "ZCYX"})
    with pytest.raises(InputError, match="8 SizeC × 2 SizeZ"):
        read(tmp_path / "b.ome.tif")


@pytest.mark.parametrize("options", [{}, {"bigtiff": True, "byteorder": ">"}])
def test_a_stack_is_refused_wherever_it_is_cut(tmp_path, caplog, options):
    path = tmp_path / "a.tif"
    with tifffile.TiffWriter(path, **options) as writer:
        for plane in PLANES[:3]:
            writer.write(plane, rowsperstrip=5, metadata=None)
    content = path.read_bytes()
    for size in range(4, len(content), 7):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match="Is the copy complete"):
            read(path)
    assert not caplog.records and not logging.getLogger("tifffile").filters


def test_a_geotiff_that_lost_only_its_last_tag_is_refused(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", COUNTS)
    tifffile.tiffcomment(path, "A longer description is put at the end of the file.", tagcode=34737)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="Is the copy complete"):
        read(path)


def test_a_damaged_page_is_refused_and_a_circular_chain_ends(tmp_path):
    path = write_pages(tmp_path / "a.tif", PLANES)
    with tifffile.TiffFile(path) as tiff:
        first, third, link = tiff.pages[0].offset, tiff.pages[2].offset, tiff.pages.next_page_offset
    content = path.read_bytes()
    path.write_bytes(content[:third] + b"\xff\xff" + content[third + 2 :])
    with pytest.raises(InputError, match="cannot be read as a TIFF"):
        read(path)
    path.write_bytes(content[:link] + first.to_bytes(4, "little") + content[link + 4 :])
    assert np.array_equal(read(path)[3], SPECTRA)


def test_an_outage_in_any_read_is_raised_and_does_not_shorten_the_stack(tmp_path, monkeypatch):
    path, reads, failing = write_pages(tmp_path / "a.tif", PLANES[:3]), [], None

    class Unreliable(io.FileIO):
        def read(self, count):
            reads.append(count)
            if len(reads) - 1 == failing:
                raise ConnectionError("reset")
            return super().read(count)

    monkeypatch.setattr("nmfprep.formats.readers.rasters.tiff.open_file", Unreliable)
    assert read(path)[0].shape[2] == 3 and reads
    for failing in range(len(reads)):  # noqa: B007
        reads.clear()
        with pytest.raises(NmfprepError, match="could not be reached"):
            read(path)
