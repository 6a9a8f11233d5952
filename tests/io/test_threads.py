"""What one thread reads never makes another call a good file damaged."""

import ast
import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxbtd.io import read_tensor
from jaxbtd.io._archives import read_versioned, write_arrays
from jaxbtd.io._formats import _tiff
from tests.formats import write_cube

CUBE = np.random.default_rng(0).integers(1, 200, (6, 8, 5), np.int16)


def test_our_own_files_are_read_without_the_parser_that_threads_share(tmp_path, monkeypatch):
    arrays = {
        "format_version": np.array(1),
        "a": np.asfortranarray(CUBE * 1j),
        "b": CUBE[0, 0].astype(">f4"),
        "none": np.zeros((0, 3), bool),
        "options": np.array('{"größe": 1}'),
        "nothing": np.array(""),
    }
    write_arrays(tmp_path / "y.npz", arrays)
    with monkeypatch.context() as patched:
        patched.setattr(ast, "literal_eval", lambda _: pytest.fail("parsed"))
        found = read_versioned(tmp_path / "y.npz", "a file", 1)
        assert_array_equal(read_tensor(write_cube(tmp_path, "f-order.npy", CUBE)), CUBE)
    for name, array in arrays.items():
        assert_array_equal(found[name], array, strict=True)


def test_damage_that_another_thread_meets_is_not_held_against_this_file(caplog):
    with _tiff._logged_errors_raised(Path("good.tif")) as errors, ThreadPoolExecutor(1) as pool:
        pool.submit(logging.getLogger("tifffile").error, "invalid page offset").result()
    assert not errors
    assert "invalid page offset" in caplog.text


@pytest.mark.parametrize("name", ["plain.npz", "four.nc", "plain.tif"])
def test_reading_from_several_threads(tmp_path, name):
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(read_tensor, [write_cube(tmp_path, name, CUBE)] * 12):
            assert_array_equal(found, CUBE)
