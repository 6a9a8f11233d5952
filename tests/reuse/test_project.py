"""`project` with a fit's noise, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbtd
from jaxbtd import BTD
from jaxbtd._reuse.levels import known_levels
from tests.noises import spoil
from tests.planted import CAPS, SHAPE, add_spikes, distance, maps_of, plant, tensor_of


def test_a_fit_s_hot_pixels_count_less_and_are_no_outliers():
    data = plant(snr_db=25)
    levels = np.where(np.arange(320).reshape(20, 16, 1) % 53 == 7, 40, 1)
    old, new = data.clean + data.sigma * levels * np.random.default_rng(1).standard_normal((2, *SHAPE))
    fit = jaxbtd.decompose(old, **CAPS)
    maps = maps_of(fit.model)[:3]
    best = np.linalg.lstsq((maps / levels[..., 0]).reshape(3, -1).T, (new / levels).reshape(320, -1))[0].T
    least = distance(data.clean, np.tensordot(maps, best, (0, 1)))
    assert distance(data.clean, tensor_of(jaxbtd.project(new, fit).model)) < 1.03 * least
    assert distance(data.clean, tensor_of(jaxbtd.project(new, fit.model).model)) > 2 * least
    robust = jaxbtd.project(add_spikes(0, new, 0.02)[0], fit, robust=True)
    assert distance(data.clean, tensor_of(robust.model)) < 1.1 * least
    assert np.mean(robust.outliers[levels[..., 0] > 1] != 0) < 0.05


@pytest.mark.parametrize("kind", ["white", "echo in time"])
def test_chance_alone_gives_a_fit_s_pixels_no_levels(kind):
    assert known_levels(jaxbtd.decompose(spoil(plant(), kind).y, **CAPS)) is None


@pytest.mark.parametrize(("dtype", "masked", "nonnegative"), [(complex, False, False), (float, True, True)])
def test_the_gradient_is_that_of_finite_differences(x64, dtype, masked, nonnegative):
    rng = np.random.default_rng(0)

    def draw():
        sizes = (6, 5, 4), (3, 6, 2), (3, 5, 2)
        return [rng.standard_normal((*size, 2)) @ [1, 1j if dtype is complex else 0] for size in sizes]

    (y, a, b), direction, pull = draw(), draw(), rng.standard_normal((4, 3))
    a[1] = b[1] = direction[1][1] = direction[2][1] = 0  # an absent block
    seen = (rng.random(y.shape) < 0.7) & (np.arange(4) != 2) if masked else None
    y = np.where(seen, y, np.nan) if masked else y
    model = BTD(a, b, np.zeros((9, 3), dtype))
    profile = jaxbtd.NoiseProfile(np.exp(rng.standard_normal((6, 5))), *np.ones(4), np.False_)
    fields = dict.fromkeys(jaxbtd.Fit._fields) | {"ranks": np.ones(3), "slice_noise": np.ones(99)}
    earlier = jaxbtd.Fit(**fields | {"noise_profile": profile})

    @jax.jit
    @jax.value_and_grad
    def loss(given):
        known = model._replace(a=given[1], b=given[2])
        known = earlier._replace(model=known) if masked else known
        fit = jaxbtd.project(given[0], known, mask=seen, nonnegative=nonnegative)
        figures = fit.noise + fit.relative_error + fit.slice_noise @ pull[:, 0] + fit.energy_share @ pull[0]
        return figures + (fit.model.c * pull).real.sum() + jnp.abs(jaxbtd.reconstruct(fit.model)).var()

    gradient = loss([y, a, b])[1]
    for index, step in enumerate(direction):
        ahead, behind = (
            loss([x + h * step if n == index else x for n, x in enumerate((y, a, b))])[0]
            for h in (1e-5, -1e-5)
        )
        assert np.sum(np.asarray(gradient[index]) * step).real == pytest.approx(
            float(ahead - behind) / 2e-5, 1e-5
        )


def test_a_robust_projection_says_that_it_has_no_derivative():
    model = BTD(np.ones((1, 3, 1)), np.ones((1, 3, 1)), np.ones((1, 1)))
    with pytest.raises(TypeError, match="cannot be differentiated with robust=True"):
        jax.grad(lambda y: jaxbtd.project(y, model, robust=True).noise)(np.ones((3, 3, 2)))


def test_single_precision_stays_single_under_x64_and_strict_promotion(x64):
    y, seen = np.ones((6, 5, 4), np.float32), np.ones((6, 5, 4), bool)
    model = BTD(*(np.ones(size, np.float32) for size in ((2, 6, 2), (2, 5, 2), (4, 2))))

    def tour(y, model):
        fit = jaxbtd.project(y, model, mask=seen)
        slope = jax.grad(lambda y: jaxbtd.project(y, fit, mask=seen).noise)(y)
        return fit, slope, jaxbtd.uncertainty(y, fit, seen)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        leaves = jax.tree.leaves(jax.eval_shape(tour, y, model))
    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind == "f"} == {"float32"}
