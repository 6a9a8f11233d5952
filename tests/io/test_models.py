"""Stored models, and the conversion to TensorLy."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tensorly
from numpy.testing import assert_allclose, assert_array_equal

import jaxbtd
from jaxbtd.general import GeneralBTD
from jaxbtd.io import load_model, save_model, to_tensorly

VERSION_1 = Path(__file__).parents[1] / "data" / "model-v1.npz"


def model_of(ranks, dtype=np.float32):
    rng = np.random.default_rng(0)
    used = np.arange(max(ranks, default=0)) < np.array(ranks, int)[:, None, None]
    shapes = (len(ranks), 5, used.shape[2]), (len(ranks), 4, used.shape[2]), (6, len(ranks))
    a, b, c = (rng.standard_normal((*shape, 2)) @ (1, 1j if dtype == np.complex64 else 0) for shape in shapes)
    return jaxbtd.BTD(*(factor.astype(dtype) for factor in (a * used, b * used, c)))


MODELS = {"real": ((2, 0, 3),), "complex": ((2, 0, 3), np.complex64), "rank one": ((1,),), "empty": ((),)}


@pytest.mark.parametrize("name", ["model.npz", "model.MAT"])
@pytest.mark.parametrize("kind", MODELS)
def test_round_trip(tmp_path, name, kind):
    model = model_of(*MODELS[kind])
    save_model(tmp_path / name, model)
    for loaded, saved in zip(load_model(tmp_path / name), model, strict=True):
        assert_array_equal(np.asarray(loaded), saved, strict=True)
    assert [file.name for file in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(("name", "load"), [("model.npz", np.load), ("model.mat", scipy.io.loadmat)])
def test_other_programs_can_read_it(tmp_path, name, load):
    save_model(tmp_path / name, model_of((2, 0, 3)))
    stored = load(tmp_path / name)
    assert {key for key in stored if not key.startswith("__")} == {"a", "b", "c", "ranks", "format_version"}
    assert (stored["ranks"].ravel().tolist(), stored["format_version"]) == ([2, 0, 3], 1)


def test_a_version_1_model_still_opens():
    model = load_model(VERSION_1)
    assert jaxbtd.block_ranks(model).tolist() == [2, 1]
    assert jaxbtd.reconstruct(model)[:, :, 1].tolist() == [[5, -3], [2, 5], [7, 2]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "version 3, from a newer jaxbtd"),
        ({"format_version": None}, "no valid format_version"),
        ({"b": None}, "no array 'b'"),
        ({"c": np.ones((3, 5))}, r"c \(K, R\)"),
        ({"a": np.array([None])}, "pickled"),
    ],
)
def test_a_bad_model_is_refused_by_name(tmp_path, changes, message):
    arrays = dict(np.load(VERSION_1)) | changes
    np.savez(tmp_path / "bad.npz", **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(ValueError, match=rf"bad\.npz.*{message}"):
        load_model(tmp_path / "bad.npz")


def general_model(dtype=np.float32):
    rng = np.random.default_rng(0)
    factors = tuple(rng.random((2, *sides)).astype(dtype) for sides in ((5, 2), (4, 3), (3, 2), (6, 1)))
    factors[1][1, :, 2] = 0
    return GeneralBTD(rng.random((2, 2, 3, 2, 1)).astype(dtype), factors)


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_general_terms_make_the_round_trip(tmp_path, name, dtype):
    save_model(tmp_path / name, model := general_model(dtype))
    cores, factors = load_model(tmp_path / name)
    for loaded, saved in zip((cores, *factors), (model.cores, *model.factors), strict=True):
        assert_array_equal(np.asarray(loaded), saved, strict=True)


def test_general_terms_open_without_the_last_axes_that_matlab_drops(tmp_path):
    save_model(tmp_path / "model.npz", model := general_model())
    arrays = dict(np.load(tmp_path / "model.npz"))
    assert (arrays["ranks"].tolist(), arrays["format_version"]) == ([[2, 3, 2, 1], [2, 2, 2, 1]], 2)
    scipy.io.savemat(tmp_path / "again.mat", {name: array.squeeze() for name, array in arrays.items()})
    assert_array_equal(np.asarray(load_model(tmp_path / "again.mat").cores), model.cores, strict=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"factor_3": None}, "no array 'factor_3'"), ({"factor_0": np.ones(3)}, "needs cores")],
)
def test_damaged_general_terms_are_refused(tmp_path, changes, message):
    save_model(tmp_path / "bad.npz", general_model())
    arrays = dict(np.load(tmp_path / "bad.npz")) | changes
    np.savez(tmp_path / "bad.npz", **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(ValueError, match=rf"bad\.npz.*{message}"):
        load_model(tmp_path / "bad.npz")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    save_model(tmp_path / "model.npz", model_of((1,)))
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="No space"):
        save_model(tmp_path / "model.npz", model_of((2, 0, 3)))
    assert [file.name for file in tmp_path.iterdir()] == ["model.npz"]
    assert_array_equal(load_model(tmp_path / "model.npz").c, model_of((1,)).c)


def test_wrong_arguments_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\.npz or \.mat"):
        save_model(tmp_path / "model.pkl", model_of((1,)))
    with pytest.raises(TypeError, match=r"fit\.model"):
        save_model(tmp_path / "model.npz", tuple(model_of((1,))))


@pytest.mark.parametrize("kind", MODELS)
def test_tensorly_rebuilds_the_same_tensor(kind):
    model = model_of(*MODELS[kind])
    cp = to_tensorly(model)
    assert cp.rank == max(sum(MODELS[kind][0]), 1)
    assert_allclose(tensorly.cp_to_tensor(cp), np.einsum("ril,rjl,kr->ijk", *model), atol=1e-5)
