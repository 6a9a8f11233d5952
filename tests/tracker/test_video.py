"""A robust tracker on a fixed camera."""

import functools

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jaxbtd
from jaxbtd import tracker

SIDE, FIRST, LENGTH = 64, 40, 540
SAVE = "estimate", "outliers"
TIMES = np.arange(LENGTH)


@functools.cache
def background():
    rng = np.random.default_rng(0)
    return 120 + 150 * gaussian_filter(rng.standard_normal((SIDE, SIDE)), 1.5) + 10 * rng.random((SIDE, SIDE))


def film(clean=None, noise=1.0, contrast=60):
    """The frames with a square that keeps crossing them, and where it is."""
    rng, square = np.random.default_rng(1), np.zeros((SIDE, SIDE, LENGTH), bool)
    for k in TIMES:
        square[k // 7 % 50 :, k % 55 :, k][:9, :9] = True
    clean = background()[..., None] if clean is None else clean
    return (clean + contrast * square + noise * rng.standard_normal(square.shape)).astype(np.float32), square


def follow(y):
    first = tracker.init(y[:, :, :FIRST], max_blocks=4, max_rank=None, robust=True)
    state, trace = tracker.scan(first, y[:, :, FIRST:], save=SAVE)
    trace = jax.device_get(trace)
    jumps = np.linalg.norm(np.diff(trace.c, axis=0), axis=1) / np.linalg.norm(trace.c[1:], axis=1)
    assert jumps[np.convolve(trace.changed, np.ones(100))[1 : len(trace.c)] == 0].max() < 0.1
    return state, trace, np.moveaxis(trace.outliers != 0, 0, 2)


def wrong(flagged, square, start=FIRST):
    return np.mean(flagged[:, :, start - FIRST :] != square[:, :, start:])


def test_an_object_that_passes_is_outliers_and_leaves_no_block():
    y, square = film()
    _, trace, flagged = follow(y)
    assert wrong(flagged, square) < 1e-3 and not trace.changed.any() and not trace.ranks[:, 1:].any()
    assert np.std(trace.estimate[-1] - background()) < 0.3
    rejected = trace.outliers != 0
    np.testing.assert_allclose(
        (trace.estimate + trace.outliers)[rejected], np.moveaxis(y, 2, 0)[FIRST:][rejected], rtol=1e-5
    )


def test_an_object_that_stays_is_taken_in():
    scene = background()[..., None].repeat(LENGTH, 2)
    scene[52:62, 20:40, 100:] -= 50
    y, square = film(scene)
    _, trace, flagged = follow(y)
    assert flagged[52:62, 20:40, 70:100].mean() > 0.9 and wrong(flagged, square, 450) < 3e-3
    assert np.abs(trace.estimate[-1] - scene[..., -1]).max() < 3


@pytest.mark.parametrize("duration", [1, 200])
def test_a_change_of_lighting_is_followed(duration):
    shade = np.linspace(0.4, 1.1, SIDE)[:, None, None] ** np.clip((TIMES - 150) / duration, 0, 1)
    y, square = film(background()[..., None] * shade)
    _, trace, flagged = follow(y)
    assert wrong(flagged, square, 150 + duration + 60) < 3e-3 and trace.changed.sum() <= 2


def test_each_pixel_is_judged_by_its_own_noise():
    water = np.where(np.arange(SIDE) < 40, 1, 12)[:, None, None]
    y, square = film(noise=water, contrast=15)
    flagged = follow(y)[2]
    assert wrong(flagged[:40], square[:40]) < 3e-3 and flagged[40:].mean() < 3e-3


def test_a_stream_saves_what_a_scan_does():
    y, _ = film()
    first, trace = tracker.start(y[:, :, :FIRST], max_blocks=4, max_rank=None, robust=True, save=SAVE)
    assert trace.outliers.shape == (FIRST, SIDE, SIDE)
    whole = tracker.scan(first, y[:, :, FIRST:140], save=SAVE)[1]
    parts = [trace for _, trace in jaxbtd.stream(first, y[:, :, :140], start=FIRST, chunk_size=30, save=SAVE)]
    for name in SAVE:
        np.testing.assert_array_equal(
            np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name)
        )
    with pytest.raises(ValueError, match="but not 'residual'"):
        tracker.scan(first, y, save=("residual",))


def test_a_film_that_is_busy_from_its_first_frame():
    rng, columns = np.random.default_rng(2), np.arange(SIDE)[:, None]
    crowd = np.broadcast_to((columns - 1.6 * TIMES) % 32 < 18, (SIDE, SIDE, LENGTH)).copy()
    crowd[:12] = False
    y = np.where(crowd, rng.uniform(10, 50, crowd.shape), background()[..., None])
    _, trace, flagged = follow((y + rng.standard_normal(y.shape)).astype(np.float32))
    assert crowd[12:].mean(2).min() > 0.5 and wrong(flagged, crowd) < 0.01 and not trace.changed.any()
    assert np.std(trace.estimate[-1] - background()) < 0.5


def test_a_faint_object_stands_out_by_its_neighbours_and_a_spike_alone():
    y, square = film(contrast=6)
    y[60, 3, 100::50] += 30
    flagged = follow(y)[2]
    assert flagged[square[:, :, FIRST:]].mean() > 0.55 and flagged[~square[:, :, FIRST:]].mean() < 1e-3
    assert flagged[60, 3, 100 - FIRST :: 50].all()


@pytest.mark.parametrize(
    ("rows", "value", "start"), [(14, 255, 0), (28, 0, 0), (28, 16, 0), (2, 255, 0), (14, 255, 150)]
)
def test_pixels_that_ignore_a_flickering_light_cost_no_precision(rows, value, start):
    light = 1 + 0.1 * np.random.default_rng(3).standard_normal(LENGTH) * (start <= TIMES)
    y, square = film(contrast=-60)
    y = np.clip((y * light).round(), 0, 255).astype(np.float32)
    y[:rows], square[:rows] = value, False
    first = tracker.init(y[:, :, :FIRST], max_blocks=4, max_rank=None, robust=True)
    outliers = tracker.scan(first, y[:, :, FIRST:], save=SAVE)[1].outliers
    flagged, square = np.moveaxis(outliers != 0, 0, 2)[..., start + 50 :], square[..., FIRST + start + 50 :]
    assert square[flagged].mean() > 0.95 and flagged[square].mean() > 0.95
