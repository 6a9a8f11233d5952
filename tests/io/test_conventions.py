"""What HDF5, NetCDF, Zarr, ENVI, NIfTI and MATLAB files say about their values and axes is honoured."""

import os
import struct

import h5py
import hdf5plugin
import nibabel
import numpy as np
import pytest
import scipy.io
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io.matlab import MatlabObject

from jaxbtd.io import open_tensor, read_tensor
from jaxbtd.io._tensor_file import labels_of
from tests.formats import write_cube

CUBE = np.random.default_rng(0).integers(1, 200, (6, 8, 5), np.int16)
HOLES = CUBE % 7 == 0
HOLED, GAPS = np.where(HOLES, np.int16(-9999), CUBE), np.where(HOLES, np.nan, CUBE)
BY_BAND = np.arange(1, 6) / 10

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:numpy.ndarray size changed")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(path, expected, **options):
    file = open_tensor(path, **options)
    assert file.shape == expected.shape
    assert_allclose(file[:, :, 1:3], expected[:, :, 1:3], rtol=1e-6)
    assert_allclose(file[:, :, :], expected, rtol=1e-6)
    return file


PACKINGS = [
    ({"_FillValue": np.int16(-9999)}, GAPS),
    ({"missing_value": np.int16([-9999, -1])}, GAPS),
    ({"valid_range": np.int16([0, 150])}, np.where(GAPS > 150, np.nan, GAPS)),
    ({"valid_min": 0.0, "scale_factor": 0.5}, GAPS / 2),
    ({"_FillValue": np.int16(-9999), "scale_factor": 0.01, "add_offset": 273.15}, GAPS * 0.01 + 273.15),
    ({"_Unsigned": "true"}, HOLED.astype(np.uint16)),
    ({"_Unsigned": "true", "_FillValue": np.int16(-9999)}, GAPS),
]


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [*PACKINGS, ({"Data_Ignore_Value": "-9999"}, GAPS), ({"scale_factor": BY_BAND}, HOLED * BY_BAND)],
)
def test_hdf5_attributes(attributes, expected):
    with h5py.File("y.h5", "w") as file:
        file.create_dataset("y", data=HOLED).attrs.update(attributes)
    assert assert_reads("y.h5", expected).warnings == ()


def test_hdf5_unwritten_parts_and_an_unclear_scale():
    with h5py.File("y.h5", "w") as file:
        dataset = file.create_dataset("y", CUBE.shape, "i2", chunks=(6, 8, 1), fillvalue=-9999)
        dataset[:, :, :4], dataset.attrs["Scale_Factor"] = CUBE[:, :, :4], 10000
    unclear, unwritten = assert_reads("y.h5", np.where(np.arange(5) < 4, CUBE, np.nan)).warnings
    assert "Scale_Factor is not applied" in unclear
    assert "never written, and is missing" in unwritten


def test_hdf5_links_are_followed_and_do_not_count_twice():
    with h5py.File("other.h5", "w") as file:
        file["y"] = CUBE
    with h5py.File("y.h5", "w") as file:
        file["detector/data"] = CUBE
        file["alias"], file["entry/data"] = h5py.SoftLink("/detector"), h5py.SoftLink("/detector/data")
        file["entry/loop"], file["gone"] = h5py.SoftLink("/"), h5py.ExternalLink("absent.h5", "y")
    file = assert_reads("y.h5", CUBE)
    assert file.variable == "detector/data"
    assert "link to y in absent.h5" in file.warnings[0]
    for name in ("entry/data", "alias/data"):
        assert_reads("y.h5", CUBE, var=name)
    with h5py.File("master.nxs", "w") as file:
        file["data"] = h5py.ExternalLink("other.h5", "y")
    assert_reads("master.nxs", CUBE)


def test_a_virtual_dataset_needs_its_sources(tmp_path):
    (tmp_path / "run").mkdir()
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:, :, :4] = h5py.VirtualSource("part.h5", "y", (6, 8, 4))
    with h5py.File("run/y.h5", "w") as file:
        file.create_virtual_dataset("y", layout, fillvalue=-1)
    with pytest.raises(ValueError, match=r"source y in part\.h5 is gone"):
        open_tensor("run/y.h5")
    with h5py.File("run/part.h5", "w") as file:
        file["y"] = CUBE[:, :, :4]
    assert "20.0%" in assert_reads("run/y.h5", np.where(np.arange(5) < 4, CUBE, np.nan)).warnings[0]


@pytest.mark.parametrize("way", ["labels", "scales", "letters", "nexus"])
def test_hdf5_named_axes(way):
    with h5py.File("y.h5", "w") as file:
        dataset = file.create_dataset("y", data=np.moveaxis(CUBE, 2, 0))
        file["time"] = BY_BAND
        file["time"].attrs["units"] = "s"
        if way == "labels":
            dataset.dims[0].label = "time"
        elif way == "scales":
            file["time"].make_scale()
            dataset.dims[0].attach_scale(file["time"])
        elif way == "letters":
            dataset.attrs["axes"], file["t"] = "tyx", file["time"]
        else:
            file.attrs["axes"] = ["time", ".", "."]
    file = assert_reads("y.h5", CUBE)
    assert (file.axis, labels_of(file).slices.units) == (0, "s")
    assert open_tensor("y.h5", axis=2).shape == (5, 6, 8)


def test_whole_files_that_cannot_be_read_are_not_called_damaged(tmp_path):
    (tmp_path / "old.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(500))
    with h5py.File("filtered.h5", "w") as file:
        dataset = file.create_dataset(
            "y", CUBE.shape, "i2", chunks=CUBE.shape, compression=305, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0, 0, 0), CUBE.tobytes())
    scipy.io.savemat("cells.mat", {"y": np.array([CUBE, "a"], object)})
    for name, cause in {
        "old.hdf": "HDF4",
        "filtered.h5": "HDF5 filter 305",
        "cells.mat": "MATLAB cell",
    }.items():
        with pytest.raises(ValueError, match=cause) as caught:
            open_tensor(name)
        assert "damaged" not in str(caught.value)
    with h5py.File("zstd.h5", "w") as file:
        file.create_dataset("y", data=CUBE, **hdf5plugin.Zstd())
    assert_reads("zstd.h5", CUBE)


LABELLED = {
    "3.nc": lambda data: data.to_netcdf("3.nc", format="NETCDF3_CLASSIC"),
    "4.nc": lambda data: data.to_netcdf("4.nc", group="ocean"),
    "2.zarr": lambda data: data.to_zarr("2.zarr", zarr_format=2),
    "3.zarr": lambda data: data.to_zarr("3.zarr", zarr_format=3, group="ocean"),
}


@pytest.mark.parametrize("name", LABELLED)
def test_netcdf_and_zarr_are_decoded_and_grow_along_time(name):
    days = np.arange("2020-01-01", "2020-01-06", dtype="M8[D]").astype("M8[ns]")
    data = xarray.Dataset(
        {"sst": (("time", "depth", "lat", "lon"), np.moveaxis(GAPS / 4, 2, 0)[:, None], {"units": "K"})},
        {"time": days, "lat": ("lat", np.arange(6.0), {"units": "degrees_north", "bounds": "corners"})},
    )
    data["corners"] = ("lat", "lon", "corner"), np.zeros((6, 8, 4))
    data.sst.encoding = {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -9999}
    LABELLED[name](data)
    file = assert_reads(name, GAPS / 4)
    labels = labels_of(file)
    assert (file.axis, labels.units, labels.rows.label) == (0, "K", "lat (degrees_north)")
    assert_array_equal(labels.slices.values, days)


def write_netcdf(attributes, values=HOLED, **time):
    with scipy.io.netcdf_file("y.nc", "w") as file:
        for name, size in zip("abc", values.shape, strict=True):
            file.createDimension(name, size)
        for name, dims, data, notes in ("y", "abc", values, attributes), ("c", "c", np.arange(5.0), time):
            variable = file.createVariable(name, data.dtype, tuple(dims))
            variable[:] = data
            for key, value in notes.items():
                setattr(variable, key, value)


@pytest.mark.parametrize(("attributes", "expected"), PACKINGS)
def test_netcdf_attributes(attributes, expected):
    write_netcdf(attributes)
    assert_reads("y.nc", expected)


@pytest.mark.parametrize(
    ("time", "label", "last"),
    [
        ({"units": "days since 2001-01-01", "calendar": "360_day"}, "c (year)", 2001 + 4 / 360),
        ({"units": "months since 2001-01-01"}, "c (months since 2001-01-01)", 4),
    ],
)
def test_netcdf_default_fill_and_odd_calendars(time, label, last):
    write_netcdf({}, np.where(HOLES, 9.96921e36, CUBE).astype("f4"), **time)
    slices = labels_of(assert_reads("y.nc", GAPS)).slices
    assert (slices.label, slices.values[-1]) == (label, pytest.approx(last, abs=1e-6))


def test_zarr_without_dimension_names():
    zarr.save_array("array.zarr", CUBE)
    zarr.open_group("group.zarr").create_array("scan/y", data=HOLED, attributes={"_FillValue": -9999})
    assert_reads("array.zarr", CUBE)
    assert assert_reads("group.zarr", GAPS).variable == "scan/y"
    levels = {"axes": [{"name": name} for name in "tcyx"], "datasets": [{"path": "0"}, {"path": "1"}]}
    pyramid = zarr.open_group("ome.zarr", zarr_format=2, attributes={"multiscales": [levels]})
    for level in (0, 1):
        pyramid.create_array(str(level), data=np.moveaxis(CUBE, 2, 0)[:, None, :: level + 1, :: level + 1])
    assert_reads("ome.zarr", CUBE)


def test_a_cut_classic_netcdf_file_is_not_padded_with_zeros():
    write_netcdf({})
    os.truncate("y.nc", os.path.getsize("y.nc") - 200)
    with pytest.raises(ValueError, match="damaged"):
        read_tensor("y.nc")


@pytest.mark.parametrize(
    ("old", "new", "expected", "warning"),
    [
        ("", "data gain values = {.1, .2, .3, .4, .5,}\ndata offset values = {3}", CUBE * BY_BAND + 3, None),
        ("", "data reflectance gain values = {2, 2, 2, 2, 2}", 2 * CUBE, None),
        ("", "data gain values = {0.1}\nreflectance scale factor = 10", CUBE / 10, "not its reflectance"),
        ("", "data gain values = {2, 2}", CUBE, "not applied"),
        ("byte order = 0", "", CUBE, "little-endian is assumed"),
        ("interleave = bsq", "", CUBE, "bsq is assumed"),
    ],
)
def test_envi_gains_and_absent_fields(tmp_path, old, new, expected, warning):
    header = write_cube(tmp_path, "bsq0.hdr", CUBE)
    header.write_text(header.read_text().replace(old, "") + new)
    warnings = assert_reads(header, expected).warnings
    assert warning in warnings[0] if warning else not warnings


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.AnalyzeImage])
@pytest.mark.parametrize("zipped", ["", ".gz"])
def test_a_header_and_image_pair(kind, zipped):
    kind(CUBE, np.eye(4)).to_filename(f"y.img{zipped}")
    assert_reads(f"y.hdr{zipped}", CUBE)
    assert_reads(f"y.img{zipped}", CUBE)


@pytest.mark.parametrize("ones", [(3,), (2,), (3, 4), (2, 3)])
def test_axes_of_size_one_do_not_count_the_slices(ones):
    array = np.expand_dims(CUBE, ones)
    nibabel.save(nibabel.Nifti1Image(array, np.eye(4)), "y.nii")
    np.save("y.npy", array)
    assert assert_reads("y.nii", CUBE).axis == assert_reads("y.npy", CUBE).axis == array.shape.index(5)


def cell(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return array


def matlab_object(kind, **fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return MatlabObject(record, kind)


def test_tensor_toolbox_objects():
    u = [np.random.default_rng(size).random((size, 2)) for size in CUBE.shape]
    core, weights = CUBE[:2, :2, :2], np.array([2.0, 3.0])
    objects = {
        "dense": matlab_object("tensor", data=CUBE, size=CUBE.shape),
        "sparse": matlab_object("sptensor", subs=np.argwhere(HOLES) + 1, vals=CUBE[HOLES], size=CUBE.shape),
        "cp": matlab_object("ktensor", u=cell(u), **{"lambda": weights}),
        "tucker": matlab_object(
            "ttensor", core=matlab_object("tensor", data=core, size=core.shape), u=cell(u)
        ),
    }
    scipy.io.savemat("y.mat", objects)
    for name in ("dense", "dense.data"):
        assert_reads("y.mat", CUBE, var=name)
    assert_reads("y.mat", CUBE * HOLES, var="sparse")
    assert_reads("y.mat", np.einsum("r,ir,jr,kr->ijk", weights, *u), var="cp")
    assert_reads("y.mat", np.einsum("pqr,ip,jq,kr->ijk", core, *u), var="tucker")


def test_dataset_objects():
    scales = cell([[], ""], [np.arange(8), "Emission"], [BY_BAND, "Excitation"])
    kept = cell([np.arange(1, 5)], [np.arange(1, 9)], [np.arange(1, 6)])
    pixels = {"data": CUBE.reshape(48, 5, order="F"), "imagesize": [6, 8], "imagemode": 1}
    objects = {
        "eem": matlab_object("dataset", type="data", data=CUBE, axisscale=scales, include=kept),
        "scene": matlab_object("dataset", type="image", axisscale=scales[::2], **pixels),
    }
    scipy.io.savemat("y.mat", objects, do_compression=True)
    file = assert_reads("y.mat", CUBE, var="eem")
    assert (labels_of(file).columns.name, labels_of(file).slices.name) == ("Emission", "Excitation")
    assert "excludes 2 of the 6" in file.warnings[0]
    assert_array_equal(labels_of(assert_reads("y.mat", CUBE, var="scene")).slices.values, BY_BAND)


def tagged(code, *parts):
    body = b"".join(parts)
    return struct.pack("<2I", code, len(body)) + body.ljust(-(-len(body) // 8) * 8, b"\0")


def test_a_matlab_variable_that_cannot_be_read_spoils_no_other(tmp_path):
    def flags(matlab_class):
        return tagged(6, struct.pack("<2I", matlab_class, 0))

    reference = tagged(14, flags(13), tagged(5, struct.pack("<2i", 1, 1)), tagged(1), tagged(6, bytes(4)))
    table = tagged(14, flags(17), *(tagged(1, word) for word in (b"notes", b"MCOS", b"table")), reference)
    scipy.io.savemat("y.mat", {"y": CUBE})
    saved = (tmp_path / "y.mat").read_bytes()
    (tmp_path / "y.mat").write_bytes(saved[:128] + table + tagged(15, b"not zlib") + saved[128:])
    (warning,) = assert_reads("y.mat", CUBE).warnings
    assert "damaged" in warning
    with pytest.raises(ValueError, match=r"notes in y\.mat is a MATLAB classdef object"):
        read_tensor("y.mat", var="notes")


def test_control_characters_in_names_are_escaped():
    np.savez("y.npz", **{"a\x1b[2J\x9b\n": CUBE, "b": CUBE[1:]})
    with pytest.raises(ValueError, match=r"--var 'a\\x1b\[2J\\x9b\\n'") as caught:
        open_tensor("y.npz")
    assert str(caught.value).isprintable()
    assert_reads("y.npz", CUBE, var=r"a\x1b[2J\x9b\n")


@pytest.mark.parametrize("name", ["y.nc", "y.zarr"])
def test_a_group_takes_coordinates_only_from_those_it_lies_in(name):
    def write(group, **contents):
        data = xarray.Dataset(contents)
        (data.to_netcdf if name == "y.nc" else data.to_zarr)(name, group=group, mode="a")

    cube = ("y", "x", "band"), CUBE
    write(None, y=np.arange(6.0))
    write("run1", v=cube, y=-np.arange(6.0), band=BY_BAND)
    write("run10", v=cube)
    write("run1/again", v=cube)
    own, inner = (labels_of(open_tensor(name, var=var)) for var in ("run10/v", "run1/again/v"))
    assert (own.rows.values[1], own.slices.values) == (1, None)
    assert (inner.rows.values[1], inner.slices.values[0]) == (-1, 0.1)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("image", ["", "A/1/0"])
def test_ome_pyramids(version, image):
    root = zarr.open_group("y.zarr", zarr_format=3 if version == "0.5" else 2)
    axes = [{"name": "when", "type": "time", "unit": "second"}, *({"name": name} for name in "zyx")]
    for path in (image, f"{image}/labels/cells"):
        group = root.require_group(path.strip("/")) if path else root
        levels = [
            {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": [0.5, 1, n, n]}]}
            for n in (1, 2)
        ]
        pyramid = {"multiscales": [{"axes": axes, "datasets": levels}]}
        group.attrs.update({"ome": pyramid} if version == "0.5" else pyramid)
        names = {"dimension_names": ["when", *"zyx"]} if version == "0.5" else {}
        for n in (1, 2):
            group.create_array(f"s{n}", data=np.moveaxis(CUBE, 2, 0)[:, None, ::n, ::n], **names)
    file = assert_reads("y.zarr", CUBE)
    assert (file.variable, labels_of(file).slices.values[-1]) == (f"{image}/s1".strip("/"), 2)
    assert_reads(f"y.zarr/{image}/s2", CUBE[::2, ::2])
