"""The iteration that BTD-IRLS and BTD-HIRLS share. They differ only in their penalty."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxbtd._core.checks import as_count, as_data_and_model, check_number, is_traced
from jaxbtd._core.contractions import divide, power
from jaxbtd._core.display import listing
from jaxbtd._core.model import BTD, NEGLIGIBLE, block_ranks, prune, reconstruct
from jaxbtd._core.updates import ridge_solver, sweep
from jaxbtd._runtime.tracing import fixed_point, precise_jit, select, when


class ReweightedFit(NamedTuple):
    """What `irls` and `hirls` return. Read the fields by name: more may follow."""

    model: BTD
    """The last iterate, in the start's shapes and order, with negligible columns set to zero."""
    ranks: Int[Array, " R"]
    """L_r of each block, 0 for an absent one."""
    objective: Float[Array, ""]
    """Half the squared error, plus the penalty."""
    relative_error: Float[Array, ""]
    """|Y - X| / |Y|."""
    converged: Bool[Array, ""]
    """Whether the objective settled to within `tol` before the iterations ran out."""
    iterations: Int[Array, ""]
    """Passes over A, B and C."""
    valid: Bool[Array, ""]
    """False if traced input held NaN, Inf or a negative weight, or overflowed. The model is then empty."""

    def __repr__(self) -> str:
        return listing(self, "model", "ranks", "objective relative_error", "converged iterations valid")


class Majorizer(NamedTuple):
    """A penalty at one model, and the ridges of the quadratic that touches it there from above."""

    penalty: Float[Array, ""]
    factor_ridge: Float[Array, "R L"]
    c_ridge: Float[Array, " R"]


Majorize = Callable[..., Majorizer]
"""(model, **weights) to the majorizer at that model."""


def objective(majorize: Majorize, y: ArrayLike, model: BTD, weights: dict[str, ArrayLike]) -> Array:
    """Check the arguments and return |Y - X|^2 / 2 plus the penalty."""
    y, factors = as_data_and_model(y, model, "y", "model")
    for name, value in weights.items():
        check_number(value, name)
    return _evaluate(majorize, y, BTD(*factors), weights)[0]


def minimize(
    majorize: Majorize,
    y: ArrayLike,
    start: BTD,
    weights: dict[str, ArrayLike],
    max_iter: int | Array,
    tol: ArrayLike,
    prune_tol: ArrayLike,
) -> ReweightedFit:
    """Check the arguments and minimize the objective by block coordinate descent."""
    y, factors = as_data_and_model(y, start, "y", "start")
    for name, value in {**weights, "tol": tol}.items():
        check_number(value, name)
    check_number(prune_tol, "prune_tol", most=1)
    max_iter = max_iter if is_traced(max_iter) else as_count(max_iter, "max_iter", minimum=0)
    fit = _descend(majorize, y, BTD(*factors), weights, max_iter, tol, prune_tol)
    if not is_traced(fit) and not fit.valid:
        raise FloatingPointError(
            f"the iteration overflowed {y.dtype}: scale y and the start to entries near 1, "
            "or use decompose, which works in any units"
        )
    return fit


@precise_jit("majorize")
def _evaluate(majorize: Majorize, y: Array, model: BTD, weights: dict[str, ArrayLike]) -> tuple[Array, Array]:
    """The objective and the squared error."""
    error = power(y - reconstruct(model)).sum()
    return error / 2 + majorize(model, **weights).penalty, error


@precise_jit("majorize")
def _descend(
    majorize: Majorize,
    y: Array,
    start: BTD,
    weights: dict[str, ArrayLike],
    max_iter: int | Array,
    tol: ArrayLike,
    prune_tol: ArrayLike,
) -> ReweightedFit:
    energy, cutoff = power(y).sum(), jnp.asarray(prune_tol)
    weights = {name: jnp.asarray(value, energy.dtype) for name, value in weights.items()}

    def iterate(model: BTD, _: Array) -> tuple[BTD, Array]:
        before = majorize(model, **weights)
        swept = sweep(y, model, ridge_solver(before.factor_ridge), ridge_solver(before.c_ridge))
        penalty = majorize(swept.model, **weights).penalty
        decrease = swept.decrease / 2 + (before.penalty - penalty)
        value = jnp.maximum(energy - swept.explained, jnp.finfo(energy.dtype).eps * energy) / 2 + penalty
        done = (abs(decrease) < tol * value) | ~jnp.isfinite(value)
        return when(cutoff > 0, lambda model: prune(model, cutoff), swept.model), done

    model, iterations, done = fixed_point(iterate, start, max_iter)
    valid = jnp.isfinite(_evaluate(majorize, y, model, weights)[0] + energy)
    valid &= (jnp.stack(list(weights.values())) >= 0).all()
    # Pruning compares the columns with each other, so it cannot see that all of them have vanished.
    survives = valid & (power(reconstruct(model)).sum() > NEGLIGIBLE**2 * energy)
    model = select(survives, prune(model), jax.tree.map(jnp.zeros_like, model))
    value, error = _evaluate(majorize, y, model, weights)
    return ReweightedFit(
        model=model,
        ranks=block_ranks(model),
        objective=jnp.where(valid, value, jnp.inf),
        relative_error=jnp.where(valid, jnp.sqrt(divide(error, energy)), jnp.inf),
        converged=done & valid,
        iterations=iterations,
        valid=valid,
    )
