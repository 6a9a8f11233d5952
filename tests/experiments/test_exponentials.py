import numpy as np
import pytest

from experiments.applications.exponentials import Source, cramer_rao


def test_the_bound_of_one_steady_tone_is_the_textbook_one():
    pole, samples = np.exp([2j]), 200
    bound = cramer_rao([Source(pole ** np.arange(samples), pole)], np.ones((1, 1)))[1]
    # Frequency and damping each have a variance of 6 / (N (N^2 - 1)).
    assert bound == pytest.approx(np.sqrt(12 / (samples * (samples**2 - 1))), rel=0.01)


def test_damped_exponentials_are_separated_as_well_as_can_be(run_config):
    keys = "samples=300", "sensors=4", "max_blocks=3", "max_rank=6", "weakest_term=0.03"
    read = run_config("exponentials", *keys, "sweep_snr_db=[20]", "realizations=8")
    rows, [sweep] = read("exponentials"), read("exponentials_noise")
    assert [row["poles_found"] for row in rows] == ["1", "2", "3"]
    assert max(float(row["signal_error"]) for row in rows) < 0.05
    assert float(sweep["exact_ranks"]) == 1
    for name in ("signal", "pole"):
        assert 0.7 < float(sweep[f"{name}_error"]) / float(sweep[f"{name}_bound"]) < 1.4
