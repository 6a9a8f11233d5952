"""TIFF, pictures and folders of them, read as their writers meant."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from jaxbtd.io import open_tensor, read_tensor
from jaxbtd.io._tensor_file import labels_of
from tests.formats import side_by_side

FRAMES = np.random.default_rng(0).integers(1, 4096, (5, 6, 8, 3), np.uint16)
BYTES = (FRAMES // 16).astype(np.uint8)
CUBE = np.moveaxis(FRAMES[..., 0], 0, 2)
BANDS = {"photometric": "minisblack", "metadata": None}


@pytest.fixture
def folder(tmp_path):
    def write(ending, save, frames, stems=None):
        for stem, frame in zip(stems or range(len(frames)), frames, strict=True):
            save(tmp_path / f"{stem}{ending}", frame)
        return tmp_path

    return write


def gdal_tags(no_data=None, **roles):
    items = (
        f'<Item name="{role.upper()}" sample="{band}" role="{role}">{value}</Item>'
        for role, values in roles.items()
        for band, value in enumerate(values)
    )
    tags = [(42112, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>")]
    return {"extratags": tags + [(42113, "s", 0, str(no_data))] * (no_data is not None), **BANDS}


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_geotiff_mask_no_data_and_scales(tmp_path, planar, compression):
    valid, scales = CUBE[:, :, 0] % 3 > 0, np.arange(1, 6) / 100
    with tifffile.TiffWriter(tmp_path / "y.tif") as file:
        bands = CUBE if planar == "contig" else np.moveaxis(CUBE, 2, 0)
        tags = gdal_tags(CUBE[1, 1, 1], scale=scales, offset=[7] * 5)
        file.write(bands, planarconfig=planar, compression=compression, **tags)
        file.write(valid, photometric="mask", subfiletype=4, metadata=None)
        file.write(valid[::2, ::2], photometric="mask", subfiletype=5, metadata=None)
    expected = np.where(valid[..., None] & (CUBE[1, 1, 1] != CUBE), CUBE * scales + 7, np.nan)
    assert_allclose(read_tensor(tmp_path / "y.tif"), expected, rtol=1e-6)
    assert_allclose(open_tensor(tmp_path / "y.tif", axis=0)[:, :, 2], expected[2], rtol=1e-6)


def test_geotiff_sidecars_and_coordinates(tmp_path):
    keys = (1, 1, 0, 1, 1024, 0, 1, 2)
    tags = [(33550, "d", 3, (2, 2, 0)), (33922, "d", 6, (0, 0, 0, 10, 50, 0)), (34735, "H", 8, keys)]
    tifffile.imwrite(tmp_path / "y.tif", CUBE, planarconfig="contig", extratags=tags, **BANDS)
    tifffile.imwrite(tmp_path / "y.tif.msk", np.uint8(255) * np.tri(6, 8, dtype=np.uint8))
    band = '<PAMRasterBand band="2"><Scale>0.5</Scale></PAMRasterBand>'
    (tmp_path / "y.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    file = open_tensor(tmp_path / "y.tif")
    assert_allclose(file[:, :, :], np.where(np.tri(6, 8)[..., None], CUBE * [1, 0.5, 1, 1, 1], np.nan))
    assert labels_of(file).rows.label == "latitude (degrees)"
    assert_allclose(labels_of(file).rows.values, [49, 47, 45, 43, 41, 39])


def test_each_frame_and_each_page_has_its_own_tags(folder, tmp_path):
    tags = [BANDS, BANDS, gdal_tags(CUBE[0, 0, 2]), gdal_tags(scale=[2]), BANDS]
    expected = CUBE * [1.0, 1, 1, 2, 1]
    expected[:, :, 2][CUBE[:, :, 2] == CUBE[0, 0, 2]] = np.nan
    frames = folder(".tif", lambda path, k: tifffile.imwrite(path, CUBE[:, :, k], **tags[k]), range(5))
    assert_array_equal(read_tensor(frames), expected)
    with tifffile.TiffWriter(tmp_path / "pages.tiff") as file:
        for k in range(5):
            file.write(CUBE[:, :, k], **tags[k])
    assert_array_equal(read_tensor(tmp_path / "pages.tiff"), expected)


def test_a_frames_preview_is_passed_over(folder):
    def save(path, frame):
        with tifffile.TiffWriter(path) as file:
            for page in frame, frame[::2, ::2]:
                file.write(page, **BANDS)

    assert_array_equal(read_tensor(folder(".tif", save, FRAMES[..., 0])), CUBE)


def netpbm(path, frame):
    path.write_bytes(b"P6\n# camera\n8 6\n4095\n" + frame.astype(">u2").tobytes())


@pytest.mark.parametrize(
    ("ending", "save"),
    [
        (".png", lambda path, frame: path.write_bytes(imagecodecs.png_encode(frame))),
        (".ppm", netpbm),
        (".tif", tifffile.imwrite),
        (
            ".tif",
            lambda path, f: tifffile.imwrite(path, np.moveaxis(f, 2, 0), planarconfig="separate", **BANDS),
        ),
        (".tif", lambda path, frame: tifffile.imwrite(path, np.moveaxis(frame, 2, 0), **BANDS)),
    ],
)
def test_a_frame_in_a_folder_reads_as_it_does_alone_with_all_its_bits(folder, ending, save):
    frames = folder(ending, save, FRAMES)
    assert_array_equal(read_tensor(frames), side_by_side(FRAMES), strict=True)
    assert_array_equal(read_tensor(frames / f"2{ending}"), FRAMES[2], strict=True)


@pytest.mark.parametrize("ending", [".tif", ".png", ".bmp"])
def test_palettes(folder, ending):
    images = [Image.fromarray(frame).quantize(16) for frame in BYTES]
    frames = folder(ending, lambda path, image: image.save(path), images)
    assert_array_equal(read_tensor(frames), side_by_side([image.convert("RGB") for image in images]))
    assert_array_equal(open_tensor(frames / f"0{ending}")[:, :, 1], images[0].convert("RGB").getchannel(1))


@pytest.mark.parametrize("ending", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, ending, orientation):
    image = Image.fromarray(BYTES[0])
    image.getexif()[274] = orientation
    image.save(tmp_path / f"y{ending}", exif=image.getexif())
    expected = ImageOps.exif_transpose(Image.open(tmp_path / "y.jpg") if ending == ".jpg" else image)
    assert_array_equal(read_tensor(tmp_path / f"y{ending}"), expected)
    assert_array_equal(open_tensor(tmp_path / f"y{ending}", axis=0)[:, :, 1], np.asarray(expected)[1])


def test_what_is_ambiguous_is_read_as_stored_with_a_warning(tmp_path):
    clear = np.dstack([BYTES[0], BYTES[1, :, :, 0]])
    Image.fromarray(clear).save(tmp_path / "clear.png")
    tifffile.imwrite(tmp_path / "alpha.tif", clear, photometric="rgb")
    tifffile.imwrite(tmp_path / "white.tif", FRAMES[..., 0], photometric="miniswhite")
    first, *rest = map(Image.fromarray, BYTES)
    first.save(tmp_path / "film.png", save_all=True, append_images=rest)
    for name, expected, cause in [
        ("clear.png", BYTES[0], "transparent"),
        ("alpha.tif", clear, "alpha"),
        ("white.tif", CUBE, "zero as white"),
        ("film.png", BYTES[0], "5 pictures"),
    ]:
        file = open_tensor(tmp_path / name)
        assert_array_equal(file[:, :, :], expected)
        assert cause in file.warnings[0]


@pytest.mark.parametrize("axes", ["CTYX", "TCYX", "CZYX", "ZTYX"])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_tiff_axes_are_taken_by_name(tmp_path, axes, compression):
    stack = FRAMES.transpose((0, 3, 1, 2) if axes[0] == "T" else (3, 0, 1, 2))
    options = {"photometric": "minisblack", "metadata": {"axes": axes}, "compression": compression}
    tifffile.imwrite(tmp_path / "y.ome.tif", stack, **options)
    assert_array_equal(read_tensor(tmp_path / "y.ome.tif"), side_by_side(FRAMES))


@pytest.mark.parametrize("ones", [(0,), (1,), (0, 2), (3,)])
def test_tiff_axes_of_size_one(tmp_path, ones):
    tifffile.imwrite(tmp_path / "y.tif", np.expand_dims(FRAMES[..., 0], ones), photometric="minisblack")
    assert_array_equal(read_tensor(tmp_path / "y.tif"), CUBE)


def test_linked_ome_tiffs(folder):
    stems = ["e", "d", "c", "b", "a"]
    links = (f'<UUID FileName="{stem}.ome.tif">urn:uuid:{stem}</UUID>' for stem in stems)
    planes = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="1">{link}</TiffData>' for t, link in enumerate(links)
    )
    sizes = 'SizeX="8" SizeY="6" SizeZ="1" SizeC="1" SizeT="5"'
    image = f'<Image><Pixels DimensionOrder="XYCZT" Type="uint16" {sizes}><Channel/>{planes}</Pixels></Image>'

    def save(path, plane):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{path.name[0]}">{image}</OME>'
        tifffile.imwrite(path, plane, description=xml, metadata=None)

    frames = folder(".ome.tif", save, FRAMES[..., 0], stems)
    assert_array_equal(read_tensor(frames), CUBE)
    assert_array_equal(read_tensor(frames / "c.ome.tif"), CUBE)
    (frames / "e.ome.tif").unlink()
    assert_array_equal(read_tensor(frames), CUBE[:, :, :0:-1])
    assert "e.ome.tif, which is not there" in open_tensor(frames / "c.ome.tif", shape=(6, 8, 1)).warnings[0]


@pytest.mark.parametrize(
    ("stems", "doubt"),
    [
        ("t0 t0.5 t1 t2 t10", None),
        ("z-10 z-2 z0 z+1 z2", None),
        ("frame-1 frame-2 frame-3 frame-10 frame-11", None),
        ("v1.1 v1.2 v1.9 v1.10 v1.11", None),
        ("2020.1.9 2020.1.10 2020.2.1 2020.10.1 2021.1.1", None),
        ("t0.05 t0.1 t0.15 t0.2 t1", "decimals"),
        ("x-1.5 x-0.25 x1e-3 x0.1 x1", "decimals"),
        ("1 2 3 4 dark", "differ in more than numbers"),
        ("01-02-2020 01-03-2020 02-01-2020 03-01-2020 04-01-2020", "dates"),
    ],
)
def test_the_order_of_frames(folder, stems, doubt):
    file = open_tensor(folder(".npy", np.save, FRAMES[..., 0], stems.split()))
    assert_array_equal(file[:, :, :], CUBE)
    assert doubt in file.warnings[0] if doubt else not file.warnings


@pytest.mark.parametrize("order", ["F", "C"])
def test_grey_and_shrink(tmp_path, order):
    np.save(tmp_path / "y.npy", FRAMES)
    options = {"axis": 0, "order": order}
    small = FRAMES[:, :, :6].reshape(5, 2, 3, 2, 3, 3).mean((2, 4))
    file = open_tensor(tmp_path / "y.npy", shrink=3, **options)
    assert_allclose(labels_of(file).image(file[:, :, 4]), small[4], rtol=1e-6)
    grey = read_tensor(tmp_path / "y.npy", shrink=3, grey=True, **options)
    assert_allclose(grey, np.moveaxis(small @ [0.299, 0.587, 0.114], 0, 2), rtol=1e-6)


def test_shrinking_averages_what_is_observed_and_bad_requests_are_refused(tmp_path):
    np.save(tmp_path / "y.npy", np.array([[1, np.nan, np.nan, np.nan], [2, 6, np.nan, np.nan]])[..., None])
    assert_array_equal(read_tensor(tmp_path / "y.npy", shrink=2, grey=True).ravel(), [3, np.nan])
    with pytest.raises(ValueError, match="--shrink 3 leaves nothing"):
        open_tensor(tmp_path / "y.npy", shrink=3)
    np.save(tmp_path / "y.npy", FRAMES)
    with pytest.raises(ValueError, match="--grey needs"):
        open_tensor(tmp_path / "y.npy", axis=3, grey=True)


PAGES = FRAMES.transpose(0, 3, 1, 2).reshape(15, 6, 8)


@pytest.mark.parametrize("later", [{}, {"metadata": None}, {"compression": "zlib"}])
@pytest.mark.parametrize("first", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("cuts", [(5, 6), (8,), (1, 9)])
def test_appended_pages_are_read(tmp_path, first, later, cuts):
    head, *rest = (np.squeeze(part) for part in np.split(PAGES, cuts))
    tifffile.imwrite(tmp_path / "y.tif", head, **first)
    for part in rest:
        tifffile.imwrite(tmp_path / "y.tif", part, append="force", photometric="minisblack", **later)
    assert_array_equal(read_tensor(tmp_path / "y.tif"), np.moveaxis(PAGES, 0, 2), strict=True)


def test_appended_pages_continue_a_hyperstack_or_are_named(tmp_path):
    path, stack = tmp_path / "y.tif", PAGES.reshape(5, 3, 6, 8)
    tifffile.imwrite(path, stack[:3], photometric="minisblack", metadata={"axes": "TCYX"})
    tifffile.imwrite(path, stack[3:], photometric="minisblack", append=True)
    assert_array_equal(open_tensor(path)[:, :, 2:], side_by_side(FRAMES[2:]))
    assert_array_equal(read_tensor(path, axis=2), FRAMES.transpose(1, 0, 2, 3).reshape(6, 40, 3))
    assert_array_equal(read_tensor(path, var="0"), side_by_side(FRAMES[:3]))
    tifffile.imwrite(path, stack[:3], photometric="minisblack", metadata={"axes": "TCYX"})
    tifffile.imwrite(path, PAGES[0, ::2], append=True)
    file = open_tensor(path)
    assert_array_equal(file[:, :, :], side_by_side(FRAMES[:3]))
    assert "1 of the 10 pages" in file.warnings[0]


@pytest.mark.parametrize(("raster", "first_row", "first_column"), [(1, 49, 11.5), (2, 50, 10)])
@pytest.mark.parametrize(
    "placement",
    [
        [(33550, "d", 3, (3, 2, 0)), (33922, "d", 6, (1, 2, 0, 13, 46, 0))],
        [(34264, "d", 16, (3, 0, 0, 10, 0, -2, 0, 50, *[0] * 7, 1))],
    ],
)
def test_a_geotiff_pixel_is_an_area_or_a_point(tmp_path, placement, raster, first_row, first_column):
    keys = (34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 2, 1025, 0, 1, raster))
    tifffile.imwrite(tmp_path / "y.tif", CUBE, planarconfig="contig", extratags=[*placement, keys], **BANDS)
    labels = labels_of(open_tensor(tmp_path / "y.tif"))
    assert_allclose(labels.rows.values, first_row - 2 * np.arange(6))
    assert_allclose(labels.columns.values, first_column + 3 * np.arange(8))
