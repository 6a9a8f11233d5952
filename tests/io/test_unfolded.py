import numpy as np
import pytest
import scipy.io
import xarray

from jaxbtd.io._unfolded import read_unfolded


@pytest.mark.parametrize("shape", [(7, 3), (2, 3, 4), (2, 3, 1, 4, 2)])
def test_every_axis_is_kept(tmp_path, shape):
    values = np.random.default_rng(0).random(shape)
    np.save(tmp_path / "x.npy", np.asfortranarray(values.astype(">f8")))
    scipy.io.savemat(tmp_path / "x.mat", {"x": values, "rate": 250})
    for name, variable in (("x.npy", None), ("x.mat", "x")):
        found = read_unfolded(tmp_path / name)
        np.testing.assert_array_equal(found.values, values, strict=True)
        assert (found.variable, found.names) == (variable, ("",) * len(shape))


def test_axes_are_named_and_holes_are_nan(tmp_path):
    values = np.arange(48.0).reshape(2, 3, 4, 2)
    values[1, 2] = np.nan
    dims = "time", "depth", "lat", "lon"
    data = xarray.Dataset({"v": (dims, values, {"units": "K"}), "w": (dims, -values)}, {"depth": [0, 5, 20]})
    data.to_netcdf(tmp_path / "x.nc", encoding={"v": {"dtype": "i2", "_FillValue": -1}})
    found = read_unfolded(tmp_path / "x.nc", "v")
    np.testing.assert_array_equal(found.values, values)
    assert (found.names, found.units, found.axes[1].values.tolist()) == (dims, "K", [0, 5, 20])


def test_a_vector_is_refused(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(5))
    with pytest.raises(ValueError, match="needs two or more axes"):
        read_unfolded(tmp_path / "x.npy")
