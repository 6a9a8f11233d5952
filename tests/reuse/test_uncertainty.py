"""Standard errors, against the errors that fits of planted tensors really have."""

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import jaxbtd
from tests.noises import spoil, spoiled
from tests.planted import CAPS, RANKS, SHAPE, add_spikes, found, maps_of, noisy, plant


def mean_square_scores(tensors, **options):
    """Of the maps and of C: the mean of (error / standard error)^2 over the fits with the true ranks."""
    scores = []
    for data in tensors:
        fit = jaxbtd.decompose(data.y, **CAPS, **options)
        if found(fit.ranks) != RANKS:
            continue
        spread, maps = jaxbtd.uncertainty(data.y, fit, options.get("mask")), maps_of(fit.model)
        assert not spread.understated and not spread.maps[3:].any() and not spread.c[:, 3:].any()
        for truth, c, rank in zip(data.maps, data.c.T, RANKS, strict=True):
            r = fit.ranks.tolist().index(rank)
            scale = np.linalg.norm(truth) * np.sign(np.vdot(maps[r], truth))
            pairs = (truth / scale - maps[r], spread.maps[r]), (c * scale - fit.model.c[:, r], spread.c[:, r])
            scores.append([np.mean(np.abs(np.asarray(error) / size) ** 2) for error, size in pairs])
    assert len(scores) >= 2 * len(tensors)
    return np.mean(scores, 0)


@pytest.mark.parametrize("kind", ["blur", "levels by pixel", "speckle"])
def test_errors_are_as_large_as_stated(kind):
    assert mean_square_scores([spoiled(kind, seed) for seed in range(5)]) == pytest.approx(1, abs=0.2)


def test_smooth_time_courses_gather_the_noise_that_is_correlated_in_time():
    def smooth(seed):
        data = plant(seed)
        c = gaussian_filter1d(data.c, 3, axis=0)
        return spoil(noisy(np.random.default_rng(seed + 50), data.maps, c, 25), "echo in time")

    assert mean_square_scores([smooth(seed) for seed in range(5)]) == pytest.approx(1, abs=0.25)


def test_missing_entries_and_outliers_are_left_out():
    tensors = [plant(seed, kind="nonnegative", snr_db=25) for seed in range(2)]
    options = {"mask": np.random.default_rng(0).random(SHAPE) < 0.7, "robust": True, "nonnegative": True}
    spiked = [data._replace(y=add_spikes(1, data.y)[0]) for data in tensors]
    assert mean_square_scores(spiked, **options) == pytest.approx(1, abs=0.25)

    options["mask"][..., 5] = False
    spread = jaxbtd.uncertainty(
        spiked[0].y, jaxbtd.decompose(spiked[0].y, **CAPS, **options), options["mask"]
    )
    assert np.argwhere(~np.isfinite(spread.c)).tolist() == [[5, 0], [5, 1], [5, 2]]


def test_doubt_beyond_the_errors_and_bad_input_are_reported():
    y = plant().y
    fit = jaxbtd.decompose(y, **CAPS)
    for flag in ({"unique": np.False_}, {"rank_cap_reached": np.True_}):
        assert jaxbtd.uncertainty(y, fit._replace(**flag)).understated
    assert len(repr(jaxbtd.uncertainty(y, fit)).splitlines()) == 4
    assert jax.eval_shape(jaxbtd.uncertainty, 1j * y, fit, y > 0).c.dtype == np.float32
    with pytest.raises(ValueError, match=r"\(20, 16, 80\).*\(20, 16, 79\)"):
        jaxbtd.uncertainty(y[..., 1:], fit)
    with pytest.raises(ValueError, match="NaN"):
        jaxbtd.uncertainty(np.where(y > 0, y, np.nan), fit)
    with pytest.raises(TypeError, match="not a BTD"):
        jaxbtd.uncertainty(y, fit.model)
