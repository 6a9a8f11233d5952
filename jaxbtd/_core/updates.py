"""The majorization-minimization updates, written once for every solver.

A factor X has the normal equations gram X^T = rhs^T. Solvers differ only in
how they solve them (a reweighted ridge, plain least squares, or under a constraint).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxbtd._core.contractions import (
    any_nonzero,
    column_energy,
    combine_slices,
    correlate_slices,
    gram,
    join,
    map_gram,
    multiply_factors,
    split,
)
from jaxbtd._core.linalg import solve_positive
from jaxbtd._core.model import BTD

ETA_SQUARED = 1e-10
_MOST_JOINT_COLUMNS = 256

Solve = Callable[[Array, Array, Array], Array]
"""(gram (M, M), rhs (N, M), the factor's last value (N, M)) to its next value."""


def column_weights(a: Inexact[Array, "R I L"], b: Inexact[Array, "R J L"]) -> Float[Array, "R L"]:
    """The diagonal of D2: (|a_rl|^2 + |b_rl|^2 + eta^2)^(-1/2)."""
    return (column_energy(a) + column_energy(b) + ETA_SQUARED) ** -0.5


def block_weights(energy: Float[Array, " R"]) -> Float[Array, " R"]:
    """The diagonal of D1: (energy + eta^2)^(-1/2)."""
    return (energy + ETA_SQUARED) ** -0.5


def solve_ridge(gram: Inexact[Array, "M M"], rhs: Inexact[Array, "N M"], ridge: Array | float = 0.0) -> Array:
    """X with (gram + diag(ridge)) X^T = rhs^T. An unknown that nothing determines is zero."""
    ridge = jnp.asarray(ridge, jnp.finfo(gram.dtype).dtype)
    diagonal = jnp.diagonal(gram).real + ridge
    # A few roundoffs on the diagonal keep the Cholesky factor of a singular Gram matrix finite.
    guard = jnp.where(diagonal > 0, 8 * jnp.finfo(gram.dtype).eps * diagonal, 1)
    return solve_positive(gram + jnp.diag(ridge + guard), rhs.T).T


def ridge_solver(weights: Array) -> Solve:
    """The paper's update: least squares with a ridge of `weights`, one for each column."""
    return lambda gram, rhs, _: solve_ridge(gram, rhs, weights.ravel())


def normal_equations(
    other: Inexact[Array, "R M L"], combined: Inexact[Array, "R N M"], c_gram: Inexact[Array, "R R"]
) -> tuple[Inexact[Array, "R*L R*L"], Inexact[Array, "N R*L"]]:
    """P^H P and Y_(1) conj(P) for P = B (.) C, from `other` = B, `combine_slices(y, c)` and C^H C.

    With A for `other` and `combined` transposed, the same for Q = C (.) A.
    """
    rank = other.shape[2]
    return gram(join(other)) * c_gram.repeat(rank, 0).repeat(rank, 1), join(combined @ other.conj())


def update_factors(a: Array, b: Array, combined: Array, c_gram: Array, solve: Solve) -> tuple[Array, Array]:
    """Update A, then B from the new A. `combined` is (R, I, J) and `c_gram` is (R, R)."""
    a = split(solve(*normal_equations(b, combined, c_gram), join(a)), len(a))
    b = split(solve(*normal_equations(a, combined.mT, c_gram), join(b)), len(b))
    return a, b


def update_blocks(a: Array, b: Array, combined: Array, c_gram: Array, solve: Solve) -> tuple[Array, Array]:
    """`update_factors` for one live block after another. Its systems are L x L and not RL x RL."""
    live = any_nonzero(b, (1, 2))
    live_first = jnp.argsort(~live)

    def update(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block = live_first[index]
        others = jnp.tensordot(c_gram[block].at[block].set(0), carry[2], 1)
        own, energy = (combined[block] - others)[None], c_gram[block, block].reshape(1, 1)
        a, b = update_factors(carry[0][block][None], carry[1][block][None], own, energy, solve)
        new = a, b, multiply_factors(a, b)
        return jax.tree.map(lambda all, one: all.at[block].set(one[0]), carry, new)

    return lax.fori_loop(0, live.sum(), update, (a, b, multiply_factors(a, b)))[:2]


def affordable_update(model: BTD) -> Callable[..., tuple[Array, Array]]:
    """The joint update, which converges faster, unless the columns are too many for it."""
    return update_factors if len(model.a) * model.a.shape[2] <= _MOST_JOINT_COLUMNS else update_blocks


class Sweep(NamedTuple):
    """One pass over A, B and C."""

    model: BTD
    explained: Array
    """|Y|^2 - |Y - X|^2 after the pass."""
    decrease: Array
    """How much the pass lowered |Y - X|^2."""


def sweep(
    y: Inexact[Array, "I J K"],
    model: BTD,
    solve_factor: Solve,
    solve_c: Solve,
    gain: Array | float = 1.0,
    penalty: Array | float = 0.0,
    update: Callable[..., tuple[Array, Array]] = update_factors,
) -> Sweep:
    """Update A, B and C in turn, each from the newest values of the others. Costs O(IJKR).

    The tensor fitted is y with slice k times gain[k, 0], which is never formed. `penalty` adds that
    multiple of each block's energy to the error.
    """
    stiffness = 1 + penalty * jnp.eye(len(model.a), dtype=y.dtype)
    combined, c_gram = combine_slices(y, model.c * gain), gram(model.c)
    a, b = update(model.a, model.b, combined, c_gram * stiffness, solve_factor)
    old_maps, maps = multiply_factors(model.a, model.b), multiply_factors(a, b)
    correlations, maps_gram = correlate_slices(y, maps) * gain, map_gram(maps)
    c = solve_c(maps_gram * stiffness, correlations, model.c)

    # The decrease comes from the steps, because the difference of two errors drowns in float32.
    by_maps = jnp.vdot(maps - old_maps, 2 * combined - jnp.tensordot(c_gram, maps + old_maps, 1))
    by_c = jnp.vdot(c - model.c, 2 * correlations - (c + model.c) @ maps_gram.T)
    explained = jnp.vdot(c, 2 * correlations - c @ maps_gram.T)
    return Sweep(BTD(a, b, c), explained.real, (by_maps + by_c).real)
