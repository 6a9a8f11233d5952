"""Assembling a `Fit` from a model and its residuals."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxbtd._core.contractions import divide, power
from jaxbtd._core.model import BTD, reconstruct
from jaxbtd._core.options import Options
from jaxbtd._decompose.fit import Fit
from jaxbtd._noise.profile import NoiseProfile, NoiseSample, profile_within_slices, slice_spread
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import scalar
from jaxbtd._solver.doubt import Doubt, gravest
from jaxbtd._solver.problem import Problem
from jaxbtd._solver.residuals import SliceSums, residual_sums
from jaxbtd._solver.solution import Solution
from jaxbtd._solver.starts.structure import resize
from jaxbtd._solver.uniqueness import generically_unique, parameter_count


@stage()
def summarize(
    solution: Solution,
    sums: SliceSums,
    noise: tuple[NoiseProfile, Array],
    unit: Array,
    options: Options,
    valid: Array,
    parameters: Array | None = None,
) -> Fit:
    """The result for a canonical solution of the data divided by `unit`, padded to the caps.

    `noise` comes from `profile_within_slices`. `parameters` is how many were fitted, if not all were.
    """
    model, ranks, converged = solution.model, solution.ranks, solution.converged
    doubts = {
        Doubt.INVALID: ~valid,
        Doubt.TOO_SMALL: solution.exceeds_caps & (solution.doubt == 0),
        Doubt.MISFIT: solution.misfit,
        Doubt.UNFINISHED: ~converged,
    }
    rows, cols, blocks = model.a.shape[1], model.b.shape[1], options.max_blocks
    live = sums.energy > 0
    shape = rows, cols, live.sum()
    # The parameters absorb their share of the noise, so the residual alone would understate it.
    parameters = parameter_count(ranks, shape) if parameters is None else parameters
    freedom = 1 - divide(parameters, (sums.entries * live).sum())
    variance = divide(sums.error, sums.entries * jnp.maximum(freedom, 0))
    energies, ranks = resize(power(model.c).sum(0), blocks), resize(ranks, blocks)
    a, b = (resize(resize(factor, blocks), options.max_rank, 2) for factor in (model.a, model.b))
    capped = options.ranks is None
    return Fit(
        model=BTD(a, b, resize(model.c * unit, blocks, 1)),
        ranks=ranks,
        noise=unit * jnp.sqrt(divide(variance.sum(), live.sum())),
        slice_noise=unit * jnp.sqrt(variance),
        relative_error=jnp.sqrt(divide(sums.error @ live, sums.energy @ live)),
        energy_share=divide(energies, energies.sum()),
        converged=converged & valid,
        iterations=solution.sweeps,
        block_cap_reached=(ranks > 0).all() & capped,
        rank_cap_reached=(ranks == options.max_rank).any() & (capped and options.max_rank < min(rows, cols)),
        unique=generically_unique(ranks, shape),
        valid=valid,
        outliers=None,
        noise_profile=noise[0]._replace(slice_spread=slice_spread(variance, noise[1])),
        doubt=gravest(solution.doubt, doubts),
    )


def assemble(
    y: Array,
    problem: Problem,
    unit: Array,
    valid: Array,
    solution: Solution,
    caps: Options,
    parameters: Array | None = None,
    energy: Array | None = None,
) -> Fit:
    """The result for a canonical solution of the problem that `pose` made of y."""
    sums, sample, outliers = _residuals(y, problem, unit, valid, solution.model, energy)
    noise = profile_within_slices(sample, unit, scalar(y.shape[2]))
    fit = summarize(solution, sums, noise, unit, caps, valid, parameters)
    return fit._replace(outliers=outliers)


@stage("measuring the fit")
def _residuals(
    y: Array, problem: Problem, unit: Array, valid: Array, model: BTD, energy: Array | None
) -> tuple[SliceSums, NoiseSample, Array | None]:
    sums, sample, kept = residual_sums(problem, model, energy)
    if problem.least_scale is None or kept is None or problem.observed is None:
        return sums, sample, None
    return sums, sample, jnp.where(valid & (kept < problem.observed), y - unit * reconstruct(model), 0)
