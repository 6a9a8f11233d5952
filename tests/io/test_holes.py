"""However a file marks an entry as missing, it is read as NaN, and no other entry is."""

import shutil

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxbtd.io import open_tensor, read_tensor
from jaxbtd.io._holes import is_marked
from tests.formats import write_cube

CUBE = np.random.default_rng(0).integers(1, 120, (6, 8, 4))
HOLES = CUBE % 7 == 0
GAPS = np.where(HOLES, np.nan, CUBE)
DIMS = "y", "x", "time"

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:numpy.ndarray size changed")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_netcdf(kind, values, model="NETCDF4", **attributes):
    with netCDF4.Dataset("y.nc", "w", format=model) as file:
        for name, size in zip(DIMS, values.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", kind, DIMS)
        variable[:] = values
        variable.setncatts(attributes)
    return "y.nc"


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        *((kind, "NETCDF4") for kind in ("i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")),
        *((kind, "NETCDF3_CLASSIC") for kind in ("i2", "i4", "f8")),
        ("u4", "NETCDF3_64BIT_DATA"),
    ],
)
def test_netcdf_default_fill(kind, model):
    assert_array_equal(read_tensor(write_netcdf(kind, np.ma.array(CUBE, mask=HOLES), model)), GAPS)
    assert_array_equal(read_tensor(write_netcdf(kind, CUBE, model)), CUBE.astype(kind), strict=True)


def test_a_byte_that_equals_the_default_fill_is_data_with_a_warning():
    saturated = np.where(HOLES, 255, CUBE).astype("u1")
    file = open_tensor(write_netcdf("u1", saturated))
    assert_array_equal(file[:, :, :], saturated, strict=True)
    assert "255 are read as data" in file.warnings[0]
    assert not open_tensor(write_netcdf("u1", CUBE)).warnings


def write_hdf5(kind, values, **attributes):
    with h5py.File("y.h5", "w") as file:
        file.create_dataset("v", data=values.astype(kind)).attrs.update(attributes)
    return "y.h5"


def write_zarr(kind, values, **attributes):
    plain = {name: np.asarray(value).tolist() for name, value in attributes.items()}
    group = zarr.open_group("y.zarr", mode="w")
    group.create_array("v", data=values.astype(kind), dimension_names=DIMS, attributes=plain)
    return "y.zarr"


@pytest.mark.parametrize("write", [write_netcdf, write_hdf5, write_zarr])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes"),
    [
        ("f4", -999.9, {"missing_value": -999.9}),
        ("f4", 1e20, {"missing_value": [-1.5, 1e20]}),
        ("f4", -999.9, {"missing_value": "-999.9"}),
        ("f8", float(np.float32(-999.9)), {"missing_value": -999.9}),
        ("f8", float(np.float32(-999.9)), {"missing_value": np.float32(-999.9)}),
        ("f4", np.finfo("f4").min, {"nodata": -3.40282e38}),
        ("i2", -999, {"missing_value": -999.0}),
        ("i2", -999, {"missing_value": -499.5, "scale_factor": 0.5}),
    ],
)
def test_a_marker_of_another_type_than_the_data(write, kind, stored, attributes):
    path = write(kind, np.where(HOLES, stored, CUBE), **attributes)
    assert_array_equal(read_tensor(path), GAPS * attributes.get("scale_factor", 1))


@given(st.integers(-(10**5), 10**5), st.integers(-20, 20), *[st.sampled_from(["f4", "f8"])] * 2)
def test_a_decimal_marker_matches_itself_in_any_precision_and_not_its_neighbour(digits, power, data, marker):
    values = np.array([f"{digits}e{power}", f"{digits + 1}e{power}"]).astype(float)
    assert is_marked(values.astype(data), values[:1].astype(marker)).tolist() == [True, False]


def test_half_precision_and_envi(tmp_path):
    assert_array_equal(read_tensor(write_hdf5("f2", np.where(HOLES, -99.9, CUBE), _FillValue=-99.9)), GAPS)
    header = write_cube(tmp_path, "bil1.hdr", np.where(HOLES, np.finfo("f4").min, CUBE).astype("f4"))
    header.write_text(header.read_text() + "data ignore value = -3.40282e+38\n")
    assert_array_equal(read_tensor(header), GAPS)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("kind", "fill"), [("f4", -999.9), ("f8", 999.0), ("u1", 255), ("i2", -1)])
def test_xarrays_fill_value_however_the_array_is_reached(version, kind, fill):
    data = xarray.Dataset({"v": (DIMS, GAPS)}, {"time": np.arange(4.0)})
    data.to_zarr("y.zarr", zarr_format=version, encoding={"v": {"dtype": kind, "_FillValue": fill}})
    shutil.copytree("y.zarr/v", "alone.zarr")
    zarr.open_group("y.zarr").create_array("unnamed", data=np.arange(3))
    for path in ("y.zarr", "y.zarr/v", "alone.zarr"):
        assert_array_equal(read_tensor(path), GAPS)


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "i2", "attributes": {"_FillValue": -9999}},
        {"dtype": "i2", "attributes": {"_FillValue": -9999}, "shards": CUBE.shape},
        {"dtype": "f4", "attributes": {"_FillValue": "AAAAAAAA+H8="}},
        {"dtype": "f4", "fill_value": -9999},
        {"dtype": "u1", "fill_value": 255},
    ],
)
@pytest.mark.parametrize("names", [DIMS, None])
def test_unwritten_chunks_of_zarr(options, names):
    array = zarr.open_group("y.zarr").create_array(
        "v", shape=CUBE.shape, chunks=(6, 8, 1), dimension_names=names, **options
    )
    array[:, :, :3] = CUBE[:, :, :3]
    assert_array_equal(read_tensor("y.zarr"), np.where(np.arange(4) < 3, CUBE, np.nan))


def test_a_chunk_of_zeros_that_zarr_left_out_stays_zero():
    rain = np.where((CUBE < 60) | (np.arange(4) == 2), 0, CUBE)
    encoding = {"dtype": "i2", "_FillValue": -9999, "chunks": (6, 8, 1)}
    xarray.Dataset({"v": (DIMS, rain)}).to_zarr("rain.zarr", zarr_format=3, encoding={"v": encoding})
    dark = CUBE * (np.arange(4) != 2)
    zarr.create_array("dark.zarr", data=dark, chunks=(6, 8, 1))
    for path, expected in (("rain.zarr", rain), ("dark.zarr", dark)):
        file = open_tensor(path)
        assert_array_equal(file[:, :, :], expected)
        assert "25.0%" in file.warnings[0]


@pytest.mark.parametrize("in_sidecar", [False, True])
@pytest.mark.parametrize("tint", [(1, 1, 1), (1, 0, 2)])
def test_no_data_in_a_palette(tmp_path, tint, in_sidecar):
    colormap = np.outer(tint, np.arange(256) % 128).astype("u2") * 257
    for k in range(4):
        tags = [(42113, "s", 0, "255")] * (not in_sidecar)
        indices = np.where(HOLES, 255, CUBE)[:, :, k].astype("u1")
        tifffile.imwrite(f"{k}.tif", indices, photometric="palette", colormap=colormap, extratags=tags)
        if in_sidecar:
            band = '<PAMRasterBand band="1"><NoDataValue>255</NoDataValue></PAMRasterBand>'
            (tmp_path / f"{k}.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    expected = GAPS if tint == (1, 1, 1) else np.hstack([GAPS * weight for weight in tint])
    assert_allclose(read_tensor(tmp_path), expected)
