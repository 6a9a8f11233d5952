"""From what a search found on a core to a solution: its least squares minimum, its noise and its doubts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxbtd._core.contractions import divide, power
from jaxbtd._noise.spectrum import LEEWAY, crowding, pool_variances
from jaxbtd._runtime.staging import stage
from jaxbtd._runtime.tracing import select
from jaxbtd._solver.criterion import margin
from jaxbtd._solver.doubt import Doubt, gravest
from jaxbtd._solver.newton import is_determined, newton
from jaxbtd._solver.reduce import UNRESOLVED, Core, Weighed
from jaxbtd._solver.search import Found
from jaxbtd._solver.solution import Solution
from jaxbtd._solver.starts.subspace import inverse_noise
from jaxbtd._solver.terms import model_of

_TOLERANCE = 1e-3
# Where least squares has no minimum, terms grow and cancel. A polish that swells them so far is undone.
_SWOLLEN = 1.1


@stage("refining", hot=True)
def adopted(data: Weighed, core: Core, found: Found, last: Solution, steps: int) -> Solution:
    """The model that was found, after so many steps on all entries, unless the last one is clearly better."""
    terms, judge, converged = core.expanded(found.terms), data.judge, jnp.zeros((), bool)
    if steps:
        descent = newton(data.target, terms, steps, _TOLERANCE)
        tame = descent.stationary | (descent.terms.energies().sum() < _SWOLLEN * terms.energies().sum())
        terms, converged = select(tame, descent.terms, terms), descent.stationary
    model, ranks = model_of(terms, data.target.y.shape, *last.model.a.shape[::2])
    model = model._replace(c=divide(model.c, data.gain[:, None]))

    residual = data.residual(model)
    left = jnp.maximum(1 - judge.parameters(terms).sum() / judge.entries, 1 / judge.entries)
    # The more a model takes of the noise, the less white is what it leaves.
    excess = judge._replace(crowding=crowding(residual)).excess() * left
    misfit = (excess > LEEWAY * judge.excess()) & (power(residual).sum() > UNRESOLVED)
    too_small = found.beyond < found.length - margin(found.length)
    doubts = {
        Doubt.UNDETERMINED: jnp.isinf(found.length)
        | ~(is_determined(core.target, found.terms) | too_small | misfit),
        Doubt.TOO_SMALL: too_small,
        Doubt.MISFIT: misfit,
        Doubt.RIVAL: found.rival < found.length + margin(found.length),
        Doubt.UNFINISHED: ~found.again,
    }
    new = last._replace(
        model=model,
        ranks=ranks,
        slice_weights=_slice_weights(data, residual, left, too_small | misfit),
        sweeps=last.sweeps + found.steps,
        converged=converged,
        misfit=misfit,
        exceeds_caps=too_small | misfit,
        doubt=gravest(0, doubts),
    )
    own, other = jax.lax.map(data.length, jax.tree.map(lambda *both: jnp.stack(both), model, last.model))
    return select(own <= other + margin(other), new, last)


def _slice_weights(
    data: Weighed, residual: Inexact[Array, "I J K"], left: Array, alike: Array
) -> Float[Array, " K"]:
    """The factors that bring the slices to unit noise, of which the residual holds the share `left`."""
    entries, slices = data.judge.entries, data.judge.shape[2]
    variance = divide(power(residual).sum((0, 1)), (residual != 0).sum((0, 1), dtype=left.dtype) * left)
    # A fit takes unequal shares of the slices' noise, the more so the more it takes.
    chance = 2 * slices / (entries * left) + (1 / left - 1) ** 2
    variance = jnp.where(alike, variance.sum() / slices, pool_variances(variance, 2 / chance))
    return data.gain * inverse_noise(jnp.maximum(variance, UNRESOLVED / entries))
