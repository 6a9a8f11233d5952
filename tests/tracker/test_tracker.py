import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbtd import tracker
from tests.planted import (
    CAPS,
    RANKS,
    add_spikes,
    distance,
    found,
    maps_of,
    noisy,
    plant,
    worst_cosine,
)
from tests.tracker.streams import AT, CHANGE, FIRST, LENGTH, SHAPE, changing, follow


def last_error(data, state, trace):
    return distance(data.clean[:, :, -1], np.tensordot(trace.c[-1], maps_of(state), 1))


@given(st.integers(0, 2**16))
def test_a_steady_stream_keeps_its_ranks_and_raises_no_alarm(seed):
    data = plant(seed, SHAPE, snr_db=15)
    state, trace = follow(data.y)
    assert {found(ranks) for ranks in trace.ranks} == {RANKS} and not trace.changed.any()
    assert (
        worst_cosine(data.c[FIRST:].T, trace.c.T) > 0.99 and worst_cosine(data.maps, maps_of(state)) > 0.999
    )
    assert np.median(trace.noise) == pytest.approx(data.sigma, rel=0.03) and state.seen == LENGTH


@pytest.mark.parametrize(
    ("before", "after", "ranks", "noticed_within"),
    [
        (("1", "2"), ("1", "2", "5"), (2, 3, 4), 10),
        (("1", "2", "5"), ("1", "2"), (2, 3), 40),
        (("2",), ("0", "1", "3", "5"), (1, 2, 2, 4), 10),
        (("0", "1", "3", "5"), ("2", "4"), (1, 3), 10),
        (("1", "2"), ("14", "2"), (3, 3), 15),
        (("14", "2"), ("1", "2"), (2, 3), 15),
        (("1", "3", "2"), ("13", "2"), (3, 4), 100),
        (("13", "2"), ("1", "3", "2"), (2, 2, 3), 10),
    ],
    ids=["birth", "death", "grow", "shrink", "column born", "column dies", "merge", "split"],
)
def test_follows_and_flags_each_kind_of_change(before, after, ranks, noticed_within):
    data = changing(before, after)
    state, trace = follow(data.y)
    assert {found(row) for row in trace.ranks[AT + 120 :]} == {ranks}
    (flagged,) = np.flatnonzero(trace.changed)
    assert 0 <= flagged - AT <= noticed_within and last_error(data, state, trace) < 0.1
    np.testing.assert_array_equal(np.asarray(state.a).any(1).sum(1), trace.ranks[-1])


def test_a_survivor_keeps_its_slot_sign_and_scale():
    data = changing(("1", "2"), ("5", "2", "0"))
    _, trace = follow(data.y)
    course = trace.c[:, trace.ranks[0].tolist().index(3)]
    truth = data.c[FIRST:, 2] * np.linalg.norm(data.maps[2]) * np.sign(course @ data.c[FIRST:, 2])
    for span in slice(AT), slice(AT + 30, None):
        assert distance(truth[span], course[span]) < 0.05


def drifting():
    rng, angle = np.random.default_rng(0), np.linspace(0, 0.5, LENGTH)
    start, end, b = (rng.standard_normal((2, size, 2)) for size in (20, 20, 16))
    c = rng.standard_normal((LENGTH, 2))
    c = np.hstack([c * np.cos(angle)[:, None], c * np.sin(angle)[:, None]])
    return noisy(rng, np.concatenate([start @ b.mT, end @ b.mT]), c, 15)


def test_memory_shortens_under_drift_and_grows_without():
    state, trace = follow(drifting().y)
    assert state.memory < 80 and found(state.ranks) == (2, 2) and not trace.changed.any()
    assert last_error(drifting(), state, trace) < 0.08
    assert follow(plant(shape=SHAPE).y)[0].memory > 250


@pytest.mark.parametrize("forgetting", [0.95, optax.linear_schedule(1.0, 0.95, 100)])
def test_a_given_forgetting_factor_sets_the_memory(forgetting):
    assert follow(plant(shape=SHAPE).y, forgetting=forgetting)[0].memory == pytest.approx(20, rel=0.01)


def test_scan_equals_repeated_step_and_info_goes_with_the_new_state():
    y = changing(("1", "2"), ("1", "2", "5")).y
    end, trace = follow(y)
    state = first = tracker.init(y[:, :, :FIRST], **CAPS)
    for k in range(FIRST, LENGTH):
        state, info = tracker.step(state, y[:, :, k])
        np.testing.assert_allclose(info.c, trace.c[k - FIRST], atol=2e-2)
        np.testing.assert_array_equal(info.ranks, trace.ranks[k - FIRST])
        assert info.residual == pytest.approx(
            distance(y[:, :, k], np.tensordot(info.c, maps_of(state), 1)), rel=1e-3
        )
    assert distance(maps_of(end), maps_of(state)) < 1e-3
    assert jax.tree.map(np.shape, first) == jax.tree.map(np.shape, state)


@settings(max_examples=8)
@given(st.integers(-30, 30))
def test_units_change_nothing(exponent):
    y = changing(("1", "2"), ("1", "2", "5")).y
    trace, scaled = follow(y)[1], follow(y * 10.0**exponent)[1]
    np.testing.assert_array_equal(scaled.ranks, trace.ranks)
    assert distance(trace.c, scaled.c.astype(float) / 10.0**exponent) < 1e-3


def test_bad_slices_are_skipped_and_spikes_do_no_harm():
    data = plant(shape=SHAPE)
    y = data.y.copy()
    y[3, 4, 50], y[:, :, 60], y[:, :, 70:170] = np.nan, np.inf, 0
    y[5, 5, 10] = y[5, 5, 200] = 1e30
    y[:, :, 250] *= 1e9
    state, trace = follow(y)
    assert (np.flatnonzero(trace.skipped) + FIRST).tolist() == [50, 60, *range(70, 170)]
    assert not trace.c[trace.skipped].any() and not trace.changed.any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, trace)))
    assert found(state.ranks) == RANKS and worst_cosine(data.maps, maps_of(state)) > 0.9995


def test_blocks_sleep_through_a_noisy_silence_and_wake_in_their_slots():
    data = plant(shape=SHAPE)
    y = data.y.copy()
    y[:, :, 100:300] -= data.clean[:, :, 100:300]
    _, trace = follow(y)
    assert not trace.ranks[130 - FIRST : 300 - FIRST].any()
    assert (trace.ranks[305 - FIRST :] == trace.ranks[0]).all() and trace.changed.sum() == 2


def test_a_stream_that_starts_empty():
    y = plant(shape=SHAPE).y
    y[:, :, :40] = 0
    assert found(follow(y)[1].ranks[50]) == RANKS


def test_start_gives_the_rows_of_the_first_slices():
    data = plant(shape=SHAPE)
    state, trace = tracker.start(data.y[:, :, :FIRST], **CAPS)
    assert distance(data.clean[:, :, :FIRST], np.tensordot(maps_of(state), trace.c, (0, 1))) < 0.03


def test_complex_slices_in_double_precision(x64):
    first, second = (plant(seed, SHAPE, ranks, kind="complex") for seed, ranks in ((0, (2, 3)), (1, RANKS)))
    state, trace = follow(np.concatenate([first.y[:, :, :CHANGE], second.y[:, :, CHANGE:]], 2))
    assert state.a.dtype == np.complex128 and found(state.ranks) == RANKS and trace.changed.sum() == 1
    assert last_error(second, state, trace) < 0.03


def test_a_mask_may_first_appear_after_init():
    data, seen = (
        changing(("1", "2"), ("1", "2", "5"), snr_db=20),
        np.random.default_rng(1).random(SHAPE) > 0.4,
    )
    state = tracker.init(data.y[:, :, :FIRST], **CAPS)
    state, trace = tracker.scan(state, np.where(seen, data.y, np.nan)[:, :, FIRST:], seen[:, :, FIRST:])
    assert (
        found(state.ranks) == (2, 3, 4) and not trace.skipped.any() and last_error(data, state, trace) < 0.06
    )


def test_all_options_together():
    data, seen = plant(0, SHAPE, snr_db=30, kind="nonnegative"), np.random.default_rng(1).random(SHAPE) > 0.3
    y = data.y.copy()
    y[:, :, :CHANGE] -= data.maps[2][:, :, None] * data.c[:CHANGE, 2]
    state, trace = follow(np.where(seen, add_spikes(2, y)[0], np.nan), seen, robust=True, nonnegative=True)
    assert found(trace.ranks[AT - 1]) == (1, 2) and found(state.ranks) == RANKS
    assert min(state.a.min(), state.b.min(), trace.c.min()) >= 0 and last_error(data, state, trace) < 0.03


def test_bad_input_is_refused_with_its_cause():
    y = plant(shape=SHAPE).y[:, :, :FIRST]
    state = tracker.init(y, **CAPS)
    refusals = {
        "forgetting must be above 0 and at most 1": lambda: tracker.init(y, forgetting=1.5),
        "y_first holds NaN": lambda: tracker.init(y * np.nan),
        r"slices of shape \(20, 16\)": lambda: tracker.step(state, y[:, :5, 0]),
        "use scan": lambda: tracker.step(state, y),
        "is complex": lambda: tracker.scan(state, 1j * y),
        "only 30 slices": lambda: tracker.scan(state, y, count=31),
        "state must come from": lambda: tracker.scan(None, y),
    }
    for message, call in refusals.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("options", [{}, {"robust": True, "nonnegative": True}])
def test_a_block_that_seldom_shows_is_in_the_very_slice_that_wakes_it(options):
    rng, maps, spikes = np.random.default_rng(0), np.zeros((2, 20, 16)), np.arange(LENGTH) % 90 == 10
    maps[0, 5:9, 3:7], maps[1] = 1, np.outer(rng.uniform(1, 2, 20), rng.uniform(1, 2, 16))
    c = np.stack([60 * np.convolve(spikes, 0.8 ** np.arange(40))[:LENGTH], np.full(LENGTH, 10)])
    y = (np.tensordot(maps, c, (0, 0)) + rng.standard_normal(SHAPE)).astype(np.float32)
    mask = np.ones(SHAPE, bool) if options else None
    state, trace = follow(y, mask, **options)
    for k in np.flatnonzero(spikes)[1:] - FIRST:
        assert found(trace.ranks[k - 1]) == (1,) and found(trace.ranks[k]) == (1, 1) and trace.changed[k]
        estimate = np.tensordot(trace.c[k], state.last_maps, 1)
        assert distance(np.tensordot(c[:, k + FIRST], maps, 1), estimate) < 0.03
