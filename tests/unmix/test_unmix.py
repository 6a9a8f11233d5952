"""Unmixing, and abundances that sum to one."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbtd
from jaxbtd._unmix.unmix import _sample, unmix
from tests.planted import distance, noisy, tensor_of, worst_cosine

SIZE, BANDS, SLOTS = (30, 30), 40, 5
compiled = jax.jit(unmix)


def materials(y, count):
    maps, c = map(np.asarray, compiled(y.astype(np.float32), np.arange(SLOTS) < count))
    assert min(maps.min(), c.min()) >= 0 and not maps[count:].any() and not c[:, count:].any()
    return maps, c


def shares(rng, count, concentration, purest=1.0):
    drawn = rng.dirichlet([concentration] * count, 20 * np.prod(SIZE))
    return drawn[drawn.max(1) <= purest][: np.prod(SIZE)].T.reshape(count, *SIZE)


@settings(max_examples=6)
@given(st.integers(0, 2**16), st.integers(3, SLOTS))
def test_materials_are_found_though_no_pixel_is_pure(seed, count):
    rng = np.random.default_rng(seed)
    data = noisy(rng, shares(rng, count, 1, purest=0.8), rng.random((BANDS, count)), 40)
    y = data.clean + (data.y - data.clean) * np.exp(0.5 * rng.standard_normal(BANDS))
    maps, c = materials(y, count)
    assert worst_cosine(data.c.T, c.T) > 0.999 and worst_cosine(data.maps, maps) > 0.995


def test_varying_materials_are_found_under_uneven_light_beside_a_dark_background():
    rng = np.random.default_rng(0)
    spectra, mix = rng.random((BANDS, 4)) * [1, 1, 1, 0.2], shares(rng, 4, 0.1)
    waves = np.cos(np.outer(np.arange(1, 5), np.linspace(0, np.pi, BANDS)))
    variation = 1 + 0.05 * rng.standard_normal((4, *SIZE, 4)) @ waves
    y = np.einsum("rij,kr,rijk->ijk", mix, spectra, variation) * rng.uniform(0.5, 1.5, (*SIZE, 1))
    y[:10] = 0
    assert worst_cosine(spectra.T, materials(y + 0.005 * rng.standard_normal(y.shape), 4)[1].T) > 0.995


@pytest.mark.parametrize("count", [0, 1, 3])
def test_scenes_with_too_little_in_them_stay_finite(count):
    flat = np.ones((*SIZE, BANDS))
    assert not materials(0 * flat, count)[0].any()
    maps, c = materials(flat, count)
    assert distance(flat, np.tensordot(maps, c, (0, 1))) == pytest.approx(float(count == 0), abs=1e-3)


def test_the_sample_of_a_large_scene_reaches_every_column():
    columns = np.tile(np.arange(256), 256)[:, None]
    assert np.bincount(_sample(columns)[:, 0], minlength=256).min() >= 8


def convex_model(rng):
    left, right = rng.random(6), rng.random(5)
    a = np.stack([np.c_[left, 0 * left], np.c_[1 - left, left], np.zeros((6, 2))])
    b = np.stack([np.c_[right, right], np.c_[np.ones(5), 1 - right], np.zeros((5, 2))])
    return jaxbtd.BTD(a, b, rng.random((7, 3)) * [1, 1, 0])


@given(st.integers(0, 2**16), st.floats(-15, 15))
def test_a_convex_mix_is_recovered_whatever_the_blocks_scales(seed, exponent):
    model = convex_model(np.random.default_rng(seed))
    scales = np.array([10**exponent, 3, 1])
    maps, spectra = jaxbtd.abundances(model._replace(a=model.a * scales[:, None, None], c=model.c / scales))
    np.testing.assert_allclose(maps, model.a @ model.b.mT, atol=1e-4)
    np.testing.assert_allclose(spectra, model.c, rtol=1e-3)


def test_shares_sum_to_one_and_keep_each_pixels_spectrum_up_to_brightness():
    rng = np.random.default_rng(0)
    model = jaxbtd.BTD(rng.random((3, 6, 2)) ** 3, rng.random((3, 5, 2)), rng.random((7, 3)))
    model.a[:, 0] = 0
    maps, spectra = jax.jit(jaxbtd.abundances)(model)
    np.testing.assert_allclose(maps.sum(0), 1, rtol=1e-5)
    ratio = np.tensordot(maps, spectra, (0, 1))[1:] / tensor_of(model)[1:]
    assert maps.min() >= 0 and (ratio.std(2) / ratio.mean(2)).max() < 1e-5
    with pytest.raises(ValueError, match="nonnegative=True"):
        jaxbtd.abundances(model._replace(c=-model.c))
