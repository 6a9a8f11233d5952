"""A `track` folder of each released format, stopped halfway, is carried on."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.data.write_version_1_folder import WORDS

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(("version", "done"), [(1, 75), (2, 94)])
def test_an_interrupted_run_resumes(command, tmp_path, version, done):
    stored = DATA / f"track-v{version}/out"
    shutil.copytree(DATA / "track-v1", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    shutil.copytree(stored, tmp_path / "out")
    assert f"Resuming at slice {done} of 120" in command(f"{WORDS} --resume --no-plots").out
    trace, estimate = np.load("out/trace.npz"), np.load("out/estimate.npy")
    np.testing.assert_array_equal(trace["c"][:done], np.load(stored / "checkpoint-rows.npy")["c"][:, :2])
    np.testing.assert_array_equal(estimate[:, :, :done], np.load(stored / "estimate.npy"))
    assert trace["ranks"].tolist() == [[2, 1]] * 120 and not trace["changed"].any()
    np.testing.assert_allclose(estimate, np.load("clean.npy"), atol=0.05)
