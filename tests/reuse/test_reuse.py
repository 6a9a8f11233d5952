"""`project`, and `decompose` with a known C or an earlier model."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import jaxbtd
from jaxbtd import BTD
from tests.noises import spoil
from tests.planted import CAPS, RANKS, SHAPE, add_spikes, distance, found, maps_of, plant, tensor_of

decompose = partial(jaxbtd.decompose, **CAPS)
SEEDS = st.integers(0, 2**16)


def any_model(seed, dtype=float):
    """Not canonical: its blocks have any scale and sign, and the second is absent."""
    rng = np.random.default_rng(seed)
    a, b, c = (
        rng.standard_normal((*size, 2)) @ [1, 1j if dtype is complex else 0]
        for size in ((5, SHAPE[0], 5), (5, SHAPE[1], 5), (SHAPE[2], 5))
    )
    present = np.arange(5) != 1
    return BTD(a * (10 ** rng.uniform(-1, 1, 5) * present)[:, None, None], b, c * present)


@given(SEEDS, st.sampled_from([1e-20, 1.0, 1e20]))
def test_projection_is_least_squares_on_the_seen_entries_of_each_slice(seed, unit):
    rng, model = np.random.default_rng(seed), any_model(seed)
    y, seen = tensor_of(model) + rng.standard_normal(SHAPE), rng.random(SHAPE) < 0.5
    fit = jaxbtd.project(np.ma.masked_array(unit * y, ~seen), model)
    expected = [
        np.linalg.lstsq(maps_of(model)[:, seen[..., k]].T, y[..., k][seen[..., k]])[0] for k in (0, 79)
    ]
    np.testing.assert_allclose(np.asarray(fit.model.c)[[0, 79]] / unit, expected, atol=2e-3)
    np.testing.assert_array_equal(fit.model.a, model.a.astype(np.float32))
    assert fit.ranks.tolist() == [5, 0, 5, 5, 5] and fit.noise / unit == pytest.approx(1, rel=0.04)
    assert fit.unique and fit.converged and not fit.cap_reached


def test_the_residual_shows_a_foreign_slice_and_unique_a_slice_seen_too_little():
    model, seen = any_model(0), np.ones(SHAPE, bool)
    y = tensor_of(model) + np.random.default_rng(0).standard_normal(SHAPE)
    y[..., 7] += maps_of(any_model(1))[0] / maps_of(any_model(1))[0].std()
    seen[1:, :, 9] = seen[:, 3:, 9] = False
    fit = jaxbtd.project(y, model, mask=seen)
    assert np.flatnonzero(fit.slice_noise > 1.2).tolist() == [7] and not fit.unique


def test_one_complex_slice_is_projected_under_vmap_which_reports_bad_input(x64):
    model = any_model(0, complex)
    slices = np.moveaxis(tensor_of(model), 2, 0)[:2, :, :, None].copy()
    slices[1, 0, 0] = np.nan
    fits = jax.vmap(jaxbtd.project, (0, None))(slices, model)
    np.testing.assert_allclose(fits.model.c[0], model.c[:1], atol=1e-9)
    assert fits.valid.tolist() == [True, False] and not fits.model.c[1].any()


def test_a_robust_nonnegative_projection_is_that_of_the_slices_without_their_outliers():
    model = any_model(0)
    y = tensor_of(model._replace(c=np.maximum(model.c, 0)))
    y += 0.02 * y.std() * np.random.default_rng(0).standard_normal(SHAPE)
    spiked, where = add_spikes(0, y, 0.2)
    fit = jaxbtd.project(spiked, model, robust=True, nonnegative=True)
    best = np.stack(
        [nnls(maps_of(model)[:, ~where[..., k]].T, y[..., k][~where[..., k]])[0] for k in range(80)]
    )
    assert fit.model.c.min() == 0 and distance(tensor_of(model._replace(c=best)), tensor_of(fit.model)) < 1e-3
    assert np.mean((fit.outliers != 0) == where) > 0.999


@settings(max_examples=8)
@given(SEEDS, st.permutations(range(3)), st.sampled_from(["white", "echo in time", "levels by pixel"]))
def test_a_known_c_keeps_its_order_and_signs_and_a_column_that_is_not_there_gets_no_block(seed, order, kind):
    data = spoil(plant(seed), kind, seed)
    c = np.column_stack([np.cos(np.arange(80) / 5), data.c[:, order] * [1e-30, -1, 1e60], np.zeros(80)])
    fit = decompose(data.y, c=c)
    assert fit.ranks.tolist() == [0, *np.take(RANKS, order), 0] and not fit.cap_reached
    ratios = np.asarray(fit.model.c, float)[:, 1:4] / c[:, 1:4]
    np.testing.assert_allclose(ratios / np.abs(ratios[0]), 1, rtol=1e-4)
    assert distance(data.clean, tensor_of(fit.model)) < 0.02


def test_a_known_c_combines_with_every_option_and_fills_a_missing_slice():
    data = plant(kind="nonnegative", snr_db=25)
    seen = (np.random.default_rng(0).random(SHAPE) < 0.7) & (np.arange(80) != 4)
    c = np.pad(data.c, [(0, 0), (0, 2)])
    fit = decompose(add_spikes(0, data.y)[0], c=c, mask=seen, robust=True, nonnegative=True)
    assert fit.ranks.tolist() == [*RANKS, 0, 0] and min(factor.min() for factor in fit.model) >= 0
    assert distance(data.clean[..., 4], tensor_of(fit.model)[..., 4]) < 0.02


def test_a_start_is_kept_where_the_data_alone_cannot_tell_its_blocks_apart():
    rng = np.random.default_rng(0)
    a, b, c = (rng.standard_normal(size) for size in ((2, 20, 2), (2, 16, 2), (30, 2)))
    start = BTD(a[[0, 0]], b, c)  # any mix of maps with one column space has their rank
    y = tensor_of(start._replace(c=rng.standard_normal((80, 2)))) + 0.05 * rng.standard_normal(SHAPE)
    maps = maps_of(decompose(y, start=start).model)
    assert np.abs(np.tensordot(maps_of(start), maps, ((1, 2), (1, 2)))).max(1) == pytest.approx(
        np.linalg.norm(maps_of(start), axis=(1, 2)), rel=1e-3
    )


def test_a_start_gains_the_blocks_that_it_lacks_and_loses_those_that_are_gone():
    data = plant()
    fewer = data.y - data.maps[2][..., None] * data.c[:, 2]
    small, large = decompose(fewer), decompose(data.y)
    assert found(decompose(data.y, start=small.model).ranks) == RANKS
    assert found(decompose(fewer, start=large.model).ranks) == RANKS[:2]
    again = decompose(data.y, start=large.model)
    assert again.iterations <= 2 and distance(large.model.c, again.model.c) < 1e-3


@pytest.mark.parametrize("name", ["c", "start"])
def test_both_trace_with_every_option(name):
    model = any_model(0)
    call = partial(decompose, robust=True, nonnegative=True)
    fit = jax.eval_shape(
        lambda y, x: call(y, **{name: x}), plant().y, model.c[:, :3] if name == "c" else model
    )
    assert fit.ranks.shape == (3 if name == "c" else 5,)


def test_what_does_not_match_is_refused_with_its_cause():
    y, model = plant().y, any_model(0)
    both, c = r"\(20, 16, 80\).*\(19, 16, 80\)", model.c
    for call, cause in [
        (lambda: jaxbtd.project(y[1:], model), both),
        (lambda: decompose(y[1:], start=model), both),
        (lambda: jaxbtd.project(y * np.nan, model, mask=y > 0), "NaN"),
        (lambda: jaxbtd.project(1j * y, model, nonnegative=True), "real data"),
        (lambda: decompose(y, c=c.T), r"\(5, 80\).*\(20, 16, 80\)"),
        (lambda: decompose(y, c=c[:, [0, 0, 2, 3, 4]]), "linearly dependent"),
        (lambda: decompose(y, c=c * np.nan), "c holds NaN"),
        (lambda: decompose(y, c=c, ranks=(1, 2)), "2 entries, but c has 5"),
        (lambda: decompose(y, c=c, start=model), "cannot be combined"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
