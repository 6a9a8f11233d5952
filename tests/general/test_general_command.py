"""`jaxbtd decompose --general`, its pictures, and the kinetic application."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxbtd
from experiments.__main__ import main as run_config
from jaxbtd._runtime import cache
from jaxbtd.cli import main

SHAPE, RANKS = (8, 7, 6, 7), [[1, 1, 1, 1], [2, 3, 2, 1]]
GENERAL = "--general --max-blocks 3 --max-rank 4"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "cache_folder", lambda: None)
    return lambda words: (main(words.split()), "".join(capsys.readouterr()))


def test_a_file_keeps_its_axes(command, plant):
    planted = plant(SHAPE, RANKS)
    y = np.where(np.random.default_rng(0).random(SHAPE) < 0.9, planted.y, np.nan)
    names = "channel", "time", "frequency", "trial<b>"
    xarray.DataArray(y, dims=names, name="power").to_netcdf("eeg.nc")
    status, text = command(f"decompose eeg.nc {GENERAL} --out out --format mat --save estimate")
    assert status == 0 and "8 x 7 x 6 x 7" in text and "2x3x2x1" in text

    summary, report = json.loads(Path("out/summary.json").read_text()), Path("out/report.html").read_text()
    assert sorted(summary["ranks"]) == RANKS and summary["settled"] and summary["axis_names"] == list(names)
    assert report.count("<img") == 2 and "trial&lt;b&gt;" in report and "<b>" not in report
    for name in ("model.npz", "model.mat"):
        estimate = jaxbtd.general.terms(model := jaxbtd.io.load_model(f"out/{name}")).sum(0)
        np.testing.assert_allclose(estimate, np.load("out/estimate.npy"), atol=1e-4)
    np.testing.assert_allclose(np.load("out/filled.npy"), planted.y, atol=6 * planted.sigma)
    assert len(jaxbtd.plot.blocks(model).axes) == 2 * 4

    assert "earlier results" in command(f"decompose eeg.nc {GENERAL} --out out")[1]
    assert "holds general terms" in command("project out eeg.nc --out new")[1]


def test_noise_gives_an_empty_model(command):
    np.save("noise.npy", np.random.default_rng(0).standard_normal(SHAPE))
    status, text = command(f"decompose noise.npy {GENERAL} --out out")
    assert status == 0 and "No term stands out" in text
    assert jaxbtd.general.terms(jaxbtd.io.load_model("out/model.npz")).shape == (0, *SHAPE)


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        (np.ones(SHAPE), "--robust", "does not combine with --robust"),
        (np.ones(SHAPE), "--axis 0", "does not combine with --axis"),
        (np.ones(SHAPE), "--ranks 2,2,1", "needs 4 ranks for each term"),
        (np.ones((3, 4)), "", "three or more axes"),
        (np.full(SHAPE, np.inf), "", "holds Inf"),
        (np.full(SHAPE, np.nan), "", "every entry"),
        (np.full(SHAPE, 1e200), "", "add --double"),
    ],
)
def test_bad_input_is_refused_in_a_line(command, values, flags, message):
    np.save("y.npy", values)
    status, text = command(f"decompose y.npy --general --out out {flags}")
    assert status == 1 and message in text and text.count("\n") == 1 and not Path("out").exists()


def test_a_corner_of_the_kinetic_data_is_predicted(tmp_path):
    config = Path(__file__).parents[2] / "configs" / "kinetic.toml"
    options = [
        f"--set={each}" for each in ("shape=[8,7,6,7]", "max_blocks=3", "max_rank=4", "peer_sweeps=50")
    ]
    assert run_config([str(config), "--out", str(tmp_path), *options]) == 0
    ours, *peers = csv.DictReader((tmp_path / "kinetic.csv").read_text().splitlines())
    assert [int(peer["parameters"]) for peer in peers] == pytest.approx([int(ours["parameters"])] * 2, abs=25)
    assert float(ours["held_out_error"]) < 1.1 * min(float(peer["held_out_error"]) for peer in peers)
