"""A random tensor with a known model, the paper's solvers on it, and the scores of an estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxbtd
from experiments.harness.monte_carlo import Results
from jaxbtd import BTD, metrics, rls, synthetic


class Problem(NamedTuple):
    """One realization."""

    truth: BTD
    y: Array
    sigma: Array
    start: BTD
    """A random start, whose shapes are the caps."""
    mu_factor: Array
    """The paper lowers it from 2 to 0.75 at 5 dB."""

    @property
    def caps(self) -> tuple[int, int]:
        """The most blocks, and the highest rank."""
        return self.start.a.shape[0], self.start.a.shape[2]

    @property
    def weights(self) -> tuple[Array, Array]:
        """lam and mu by the paper's rule."""
        return jaxbtd.paper_regularization(self.y.shape, self.sigma, *self.caps, self.mu_factor)

    def head(self, slices: int) -> "Problem":
        """The problem of the first slices."""
        truth, start = (model._replace(c=model.c[:slices]) for model in (self.truth, self.start))
        return self._replace(truth=truth, y=self.y[:, :, :slices], start=start)


class Estimate(NamedTuple):
    """What a solver found."""

    model: BTD
    ranks: Array


def observe(
    key: Array, truth: BTD, snr_db: ArrayLike, caps: tuple[int, int], noise_scale: float = 1
) -> Problem:
    """Add noise to a model's tensor. `noise_scale` multiplies the sigma that the SNR gives."""
    noise_key, start_key = jax.random.split(key)
    y, sigma = synthetic.add_noise(noise_key, jaxbtd.reconstruct(truth), snr_db - 20 * np.log10(noise_scale))
    start = synthetic.random_start(start_key, y.shape, *caps)
    return Problem(truth, y, sigma, start, jnp.where(jnp.asarray(snr_db) <= 5, 0.75, 2.0))


def draw_problem(
    key: Array,
    shape: Sequence[int],
    ranks: Sequence[int],
    snr_db: ArrayLike,
    caps: tuple[int, int],
    noise_scale: float = 1,
) -> Problem:
    """A Gaussian model of these ranks, in noise."""
    model_key, key = jax.random.split(key)
    return observe(key, synthetic.random_model(model_key, shape, ranks), snr_db, caps, noise_scale)


def solve_irls(problem: Problem) -> Estimate:
    """Algorithm 1 with the paper's rule for lam and mu."""
    lam, mu = problem.weights
    fit = jaxbtd.irls(problem.y, problem.start, lam=lam, mu=mu)
    return Estimate(fit.model, fit.ranks)


def solve_hirls(factor: float, problem: Problem) -> Estimate:
    """BTD-HIRLS with lam = factor R L (I + J + K) sigma, at the caps."""
    lam = factor * problem.caps[0] * problem.caps[1] * sum(problem.y.shape) * problem.sigma
    fit = jaxbtd.hirls(problem.y, problem.start, lam=lam)
    return Estimate(fit.model, fit.ranks)


def solve_decompose(problem: Problem) -> Estimate:
    """`decompose`, which is told the caps and nothing else."""
    fit = jaxbtd.decompose(problem.y, max_blocks=problem.caps[0], max_rank=problem.caps[1])
    return Estimate(fit.model, fit.ranks)


def start_rls(first: Problem, model: BTD, forgetting: float = 1.0) -> rls.State:
    """Algorithm 2 after the first slices, with the paper's lam for both weights."""
    lam, _ = first.weights
    return rls.init(first.y, model, lam=lam, mu=lam, forgetting=forgetting)


def score(problem: Problem, estimate: Estimate) -> dict[str, Array]:
    """RE, the NMSE over blocks, and whether R and every L_r are right."""
    return {
        "re": metrics.relative_error(problem.y, jaxbtd.reconstruct(estimate.model)),
        "nmse": metrics.block_nmse(problem.truth, estimate.model),
        "exact_ranks": metrics.has_ranks(estimate.ranks, jaxbtd.block_ranks(problem.truth)),
    }


def summarize(results: Results) -> dict[str, float]:
    """Median errors, the share of runs with exact ranks, and mean times."""
    return {
        "re": float(np.median(results["re"])),
        "nmse": float(np.median(results["nmse"])),
        "exact_ranks": float(results["exact_ranks"].mean()),
        "seconds": float(results["seconds"].mean()),
        "compile_seconds": float(results["compile_seconds"].max()),
    }
