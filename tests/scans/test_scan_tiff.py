"""TIFF as Pillow, ImageJ and microscopes write it."""

import sys
from subprocess import run

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps
from scan_samples import garble

from astra_ep.scans.files import open_scan, read_image
from astra_ep.scans.keywords import Keywords
from astra_ep.scans.lengths import PixelSize

FRAMES = np.random.default_rng(0).integers(0, 250, (6, 5, 7)).astype("u1")
CHANNELS = np.stack([FRAMES + k for k in range(3)], axis=1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def frames(path, **keywords):
    stack = open_scan(path, Keywords(**keywords)).projections
    return stack.read(np.arange(stack.shape[0]), np.arange(stack.shape[1]))


def save_with_pillow(path, images, **keywords):
    first, *rest = map(Image.fromarray, images)
    first.save(path, save_all=True, append_images=rest, **keywords)


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_pillow_compressions(path, compression):
    save_with_pillow(path, FRAMES.astype("u2"), compression=compression)
    assert np.array_equal(frames(path), FRAMES)


@pytest.mark.parametrize("compression", ["zstd", "lzw", "lzma"])
def test_compressed_tiles_of_floats(path, compression):
    tifffile.imwrite(path, FRAMES / 3, compression=compression, predictor=True, tile=(16, 16))
    assert np.array_equal(frames(path), FRAMES / 3)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_honoured_as_by_pillow(path, orientation):
    tifffile.imwrite(path, FRAMES, extratags=[(274, "H", 1, orientation, True)])
    images = [Image.fromarray(frame) for frame in FRAMES]
    for image in images:
        image.getexif()[274] = orientation
    upright = np.array([ImageOps.exif_transpose(image) for image in images])
    scan = open_scan(path)
    assert np.array_equal(
        scan.projections.read(np.array([1, 4]), np.array([0, 1, 3])), upright[[1, 4]][:, [0, 1, 3]]
    )
    assert ("orientation" in "".join(scan.findings)) == (orientation > 1)
    assert np.array_equal(frames(path, as_stored=True), FRAMES)
    tifffile.imwrite(path, FRAMES[0], extratags=[(274, "H", 1, orientation, True)])
    assert np.array_equal(read_image(path), upright[0])


@pytest.mark.parametrize(
    ("values", "keywords"),
    [
        (CHANNELS, {"imagej": True, "metadata": {"axes": "ZCYX"}}),
        (
            CHANNELS.swapaxes(0, 1),
            {"ome": True, "metadata": {"axes": "CTYX"}, "photometric": "minisblack"},
        ),
        (CHANNELS.swapaxes(0, 1), {"photometric": "minisblack"}),
        (np.moveaxis(CHANNELS, 1, 3), {"photometric": "rgb"}),
        (CHANNELS, {"photometric": "rgb", "planarconfig": "separate", "metadata": None}),
    ],
)
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_channels_never_pass_for_views(path, values, keywords, compression):
    tifffile.imwrite(path, values, compression=compression, **keywords)
    for channel in (None, 3):
        with pytest.raises(ValueError, match=r"3 channels.*--channel, from 0 to 2"):
            frames(path, channel=channel)
    assert np.array_equal(frames(path, channel=1), FRAMES + 1)


def test_channels_in_a_folder(tmp_path):
    for k, image in enumerate(CHANNELS):
        tifffile.imwrite(tmp_path / f"p{k}.tif", image[:2], imagej=True)
    with pytest.raises(ValueError, match="2 channels"):
        frames(tmp_path)
    assert np.array_equal(frames(tmp_path, channel=1), FRAMES + 1)


def test_grey_saved_as_colour(path):
    colours = np.repeat(FRAMES[..., None], 3, axis=3)
    save_with_pillow(path, colours)
    assert np.array_equal(frames(path), FRAMES)
    colours[5, 2, 2, 0] += 1
    save_with_pillow(path, colours)
    with pytest.raises(ValueError, match="--channel"):
        frames(path)


def test_three_frames_that_tifffile_stored_as_colours(path):
    tifffile.imwrite(path, FRAMES[:3], photometric="rgb", planarconfig="separate")
    assert np.array_equal(frames(path), FRAMES[:3])


def test_thumbnails_are_skipped(path):
    with tifffile.TiffWriter(path) as file:
        for frame in FRAMES:
            file.write(frame, metadata=None)
            file.write(frame[:2, :2], subfiletype=1, metadata=None)
    assert np.array_equal(frames(path), FRAMES)


def test_one_of_several_series(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        for k in range(2):
            file.write(FRAMES + k, metadata={"axes": "TYX"})
    with pytest.raises(ValueError, match=r"::1 is \(6, 5, 7\)"):
        frames(path)
    assert np.array_equal(frames(path.with_name("a.tif::1")), FRAMES + 1)


def test_pixel_size(path):
    tifffile.imwrite(path, FRAMES, imagej=True, resolution=(4, 2), metadata={"unit": "micron"})
    assert open_scan(path).pixel_size == PixelSize(0.5, 0.25, "um")
    sizes = {
        "PhysicalSizeX": 3.0,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 3.0,
        "PhysicalSizeYUnit": "nm",
    }
    tifffile.imwrite(path, FRAMES, ome=True, metadata=sizes)
    assert open_scan(path).pixel_size == PixelSize(3, 3, "nm")
    save_with_pillow(path, FRAMES, dpi=(72, 72))
    assert open_scan(path).pixel_size is None


def test_garbled_strip_is_called_damaged(path):
    tifffile.imwrite(path, FRAMES, compression="zlib")
    with tifffile.TiffFile(path) as file:
        start = file.pages[3].dataoffsets[0]
    garble(path, start, 20)
    with pytest.raises(ValueError, match=r"a\.tif: it is damaged"):
        frames(path)


@given(
    st.sampled_from(["pillow", "zlib", "imagej", "plain", "ome"]), st.floats(0, 1, exclude_max=True)
)
def test_cut_anywhere_is_called_damaged_or_loses_nothing(tmp_path_factory, style, share):
    path = tmp_path_factory.getbasetemp() / "cut.tif"
    if style == "pillow":
        save_with_pillow(path, FRAMES, compression="tiff_lzw")
    else:
        styles = {"zlib": {"compression": "zlib"}, "imagej": {"imagej": True}, "ome": {"ome": True}}
        tifffile.imwrite(path, FRAMES, **styles.get(style, {"metadata": None}))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        found = frames(path)
    except ValueError as error:
        assert "cut.tif: it is damaged" in str(error)
    else:
        assert np.array_equal(found, FRAMES)


def test_chain_of_pages_that_loops_is_called_damaged(path):
    tifffile.imwrite(path, FRAMES, compression="zlib", metadata=None)
    with tifffile.TiffFile(path) as file:
        link, second = file.pages[3].offset + 2 + 12 * len(file.pages[3].tags), file.pages[1].offset
    with path.open("r+b") as file:
        file.seek(link)
        file.write(second.to_bytes(4, "little"))
    with pytest.raises(ValueError, match="damaged"):
        frames(path)


def test_missing_codecs_are_named(path):
    save_with_pillow(path, FRAMES, compression="tiff_lzw")
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.create_dataset("exchange/data", data=FRAMES, **hdf5plugin.LZ4())
    script = (
        "import sys; sys.modules.update(imagecodecs=None, hdf5plugin=None)\n"
        "from astra_ep.cli import main\n"
        "for scan in ('a.tif', 'a.h5'): main(['recon', scan, '--angles', '0:180', '-o', 'o.h5'])"
    )
    done = run([sys.executable, "-c", script], cwd=path.parent, capture_output=True, text=True)
    tiff, hdf5 = done.stderr.splitlines()
    assert "needs imagecodecs: pip install" in tiff and "need hdf5plugin: pip install" in hdf5
