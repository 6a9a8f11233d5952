"""`bases=` for `decompose` and the tracker. The cores have the usual shape, which spares compiling."""

import numpy as np
import pytest

import jaxbtd
from jaxbtd import tracker
from tests.planted import CAPS, RANKS, SHAPE, add_spikes, distance, found, noisy, plant, tensor_of

ROWS, COLS = 50, 40
KNOWN = np.broadcast_to((np.arange(ROWS) % 4 > 0)[:, None], (ROWS, COLS))


def featured(snr_db=20, slices=SHAPE[2]):
    rng, core = np.random.default_rng(0), plant(shape=(*SHAPE[:2], slices))
    u, v = rng.standard_normal((ROWS, SHAPE[0])), rng.standard_normal((COLS, SHAPE[1]))
    return noisy(rng, u @ core.maps @ v.T, core.c, snr_db), u, v


def test_bases_lift_blocks_out_of_noise_however_they_are_written():
    data, u, v = featured(-5)
    fit = jaxbtd.decompose(data.y, bases=(u, v, None), **CAPS)
    assert found(fit.ranks) == RANKS and fit.settled and fit.noise == pytest.approx(data.sigma, rel=0.02)
    a = np.hstack(fit.model.a)
    assert distance(a, u @ np.linalg.lstsq(u, a)[0]) < 1e-5
    redundant = np.hstack([u * np.logspace(-8, 8, SHAPE[0]), u[:, :3] - u[:, 3:6], 0 * u])
    other = jaxbtd.decompose(data.y, bases=[redundant, v, np.eye(SHAPE[2])], **CAPS)
    assert distance(tensor_of(fit.model), tensor_of(other.model)) < 1e-3


def test_bases_that_miss_the_signal_leave_the_fit_unsettled():
    data, u, v = featured()
    assert not jaxbtd.decompose(data.y, bases=(u[::-1], v, None), **CAPS).settled


def test_rows_never_seen_are_predicted_despite_outliers():
    data, u, v = featured()
    spiked, where = add_spikes(0, data.y)
    y = np.where(KNOWN[..., None], spiked, np.nan)
    fit = jaxbtd.decompose(y, mask=KNOWN, bases=(u, v, None), robust=True, **CAPS)
    assert found(fit.ranks) == RANKS and distance(data.clean[::4], tensor_of(fit.model)[::4]) < 0.015
    assert np.mean((np.asarray(fit.outliers) != 0) == (where & KNOWN[..., None])) > 0.999


def test_a_stream_predicts_unseen_rows_and_resumes_from_a_checkpoint(tmp_path):
    data, u, v = featured(slices=160)
    first, later = np.split(np.where(KNOWN[..., None], add_spikes(0, data.y)[0], np.nan), 2, 2)
    state, early = tracker.start(first, mask=KNOWN, bases=(u, v), robust=True, save=("estimate",), **CAPS)
    jaxbtd.io.save_checkpoint(tmp_path / "state.npz", state)
    states = state, jaxbtd.io.load_checkpoint(tmp_path / "state.npz")
    (last, trace), (_, resumed) = (tracker.scan(each, later, KNOWN, save=("estimate",)) for each in states)
    estimate = np.moveaxis(np.concatenate([early.estimate, trace.estimate]), 0, 2)
    assert found(last.ranks) == RANKS and not trace.changed.any()
    assert distance(data.clean[::4], estimate[::4]) < 0.02 and np.array_equal(trace.c, resumed.c)
    assert np.median(trace.noise) == pytest.approx(data.sigma, rel=0.05)
    np.testing.assert_allclose(np.linalg.norm(last.a @ last.b.mT, axis=(1, 2)), last.ranks > 0, atol=1e-4)
    with pytest.raises(ValueError, match="the rows have a basis"):
        tracker.grow(last, rows=1)


@pytest.mark.parametrize(
    ("bases", "options", "message"),
    [
        ((None, np.ones((20, 2)), None), {}, r"bases\[1\].*\(20, 2\).*16 columns \(axis 1\)"),
        ((np.ones(20), None, None), {}, r"bases\[0\].*needs \(20, P\)"),
        ((None, None, np.full((80, 2), np.nan)), {}, r"bases\[2\].*holds NaN"),
        ((np.zeros((20, 2)), None, None), {}, "all zeros"),
        ((np.ones((20, 2)), None), {}, r"needs \(u, v, w\)"),
        (np.ones((20, 3)), {}, "must be a tuple"),
        ((np.ones((20, 2)), None, None), {"ranks": (2,)}, "rows spans only 1"),
        ((np.ones((20, 2)), None, None), {"nonnegative": True}, "cannot be combined"),
        ((np.ones((20, 2)), None, None), {"c": np.ones((80, 1))}, "cannot be combined"),
    ],
)
def test_bad_bases_are_refused_by_name(bases, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxbtd.decompose(np.ones(SHAPE), bases=bases, **options)
