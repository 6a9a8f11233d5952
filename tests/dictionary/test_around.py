"""A dictionary with streams, checkpoints, pictures and its benchmark."""

import csv
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbtd
from experiments.__main__ import main
from jaxbtd import dictionary, io, plot
from tests.dictionary.sparse import CAPS, assert_found, learnt, sparse

ROOT = Path(__file__).parents[2]


def test_a_stream_that_is_stopped_and_resumed_ends_where_a_scan_does(tmp_path):
    truth, start = learnt()
    y = truth.y[:, :, :400].copy()
    y[::3, ::2, 150:170] = np.nan
    options = {"chunk_size": 50, "nan_is_missing": True}
    *_, (state, _) = jaxbtd.stream(start, y[:, :, :161], **options)
    io.save_checkpoint(tmp_path / "state.npz", state)
    *_, (state, trace) = jaxbtd.stream(io.load_checkpoint(tmp_path / "state.npz"), y, start=161, **options)
    expected, whole = dictionary.scan(start, y, np.isfinite(y))
    jax.tree.map(np.testing.assert_array_equal, state, expected)
    np.testing.assert_array_equal(trace.c, np.asarray(whole.c)[361:])


def test_a_checkpoint_of_format_1_opens_and_goes_on():
    state, truth = io.load_checkpoint(ROOT / "tests/data/dictionary-v1.npz"), sparse()
    assert_found(truth, state)
    assert_found(truth, dictionary.scan(state, truth.y[:, :, :200])[0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "from a newer jaxbtd"),
        ({"state.apart": np.zeros(3)}, "state.apart is missing or is not float32"),
        ({"dictionary": '{"atoms": 0}'}, "option atoms is missing or invalid"),
        ({"state.slots.mean": np.zeros((36, 10, 8))}, "turn on jax_enable_x64"),
    ],
)
def test_an_unusable_checkpoint_is_refused(change, cause, tmp_path):
    io.save_checkpoint(path := tmp_path / "state.npz", learnt()[1])
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | change)
    with pytest.raises(ValueError, match=cause):
        io.load_checkpoint(path)


def test_the_picture_shows_each_atom_and_the_most_used_first():
    truth, state = learnt()
    axes, first = plot.blocks(state).axes[0], np.argmax(state.usage)
    assert len(axes.images) == 14 and axes.texts[0].get_text().startswith(f"{first} (")
    drawn, atom = axes.images[0].get_array(), np.asarray(state.a)[first] @ np.asarray(state.b)[first].T
    assert abs((drawn * atom).sum()) == pytest.approx(np.linalg.norm(drawn), rel=1e-4)
    assert "No atoms" in plot.blocks(dictionary.init(truth.y[:, :, :1], **CAPS)).texts[0].get_text()


def test_the_benchmark_takes_the_peer_at_its_best(tmp_path):
    pytest.importorskip("sklearn")
    small = (
        "shape=[10,8,1000]",
        "spreads_db=[0]",
        "atoms=12",
        "alphas=[2,100]",
        "batch_sizes=[64]",
        'algorithms=["cd"]',
    )
    options = [f"--set={option}" for option in (*small, "repeats=1", "max_rank=3")]
    assert main([str(ROOT / "configs/bench_dictionaries.toml"), "--out", str(tmp_path), *options]) == 0
    ours, theirs = csv.DictReader((tmp_path / "dictionaries.csv").read_text().splitlines())
    assert (ours["found"], ours["reported"], theirs["alpha"]) == ("12", "12", "2")
