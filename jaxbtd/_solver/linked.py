"""Data sets that share factors, each of which sees them through known linear maps.

Side information is one such view, fusion is two views of all terms, and in coupled data each term shows in
one view while its block ties it to the others' column of C.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxbtd._core.contractions import power
from jaxbtd._solver.newton import Curvature, Target
from jaxbtd._solver.terms import stacked, unstacked

Maps = tuple[Array | None, ...]
"""A matrix for each of A, B and C. None leaves a factor as it is, and in a `View` a vector is a diagonal."""


def mapped(y: Inexact[Array, "I J K"], maps: Maps) -> Inexact[Array, "P Q S"]:
    """The tensor with each map applied along its axis."""
    for axis, matrix in enumerate(maps):
        if matrix is not None:
            y = jnp.moveaxis(jnp.tensordot(matrix, y, (1, axis)), 0, axis)
    return y


def adjoint(maps: Maps) -> Maps:
    """The conjugate transpose of each map."""
    return tuple(None if matrix is None else matrix.conj().T for matrix in maps)


def _times(matrix: Array | None, factor: Array) -> Array:
    if matrix is None:
        return factor
    return matrix[:, None] * factor if matrix.ndim == 1 else matrix @ factor


class View(NamedTuple):
    """A data set whose model has the factors U A, V B and W C. Its noise is as strong as every other's."""

    target: Target
    maps: Maps = (None, None, None)
    shown: Bool[Array, " N"] | None = None
    """The terms that it holds, unless it holds all."""

    def seen(self, factors: Inexact[Array, "3 M N"]) -> Inexact[Array, "3 H N"]:
        """The shared factors as this data set's own."""
        pairs = zip(self.maps, self.target.y.shape, strict=True)
        shape = tuple(size if matrix is None else matrix.shape[-1] for matrix, size in pairs)
        return self._through(self.maps, unstacked(factors, shape))

    def lifted(self, own: Inexact[Array, "3 H N"], height: int) -> Inexact[Array, "3 M N"]:
        """The adjoint of `seen`, for shared factors of this height."""
        lifted = self._through(adjoint(self.maps), unstacked(own, self.target.y.shape))
        return jnp.pad(lifted, ((0, 0), (0, height - lifted.shape[1]), (0, 0)))

    def _through(self, maps: Maps, factors: list[Array]) -> Array:
        result = stacked(*map(_times, maps, factors))
        return result if self.shown is None else result * self.shown

    def gains(self) -> Float[Array, "3 1 1"]:
        """The mean factor by which each map changes the energy of a column."""
        one = jnp.ones_like(self.target.rest)
        return jnp.stack([one if x is None else power(x).sum() / x.shape[-1] for x in self.maps])[
            :, None, None
        ]


class Linked(NamedTuple):
    """Views that `newton` fits as one: their entries end to end, and the sum of their errors."""

    views: tuple[View, ...]

    @property
    def y(self) -> Array:
        return jnp.concatenate([view.target.y.ravel() for view in self.views])

    @property
    def rest(self) -> Array:
        return jnp.stack([view.target.rest for view in self.views]).sum()

    @property
    def entries(self) -> Array:
        return jnp.stack([view.target.entries for view in self.views]).sum()

    def _parts(self, x: Array) -> list[tuple[View, Array]]:
        parts = jnp.split(x, list(itertools.accumulate(view.target.y.size for view in self.views[:-1])))
        return [(view, x.reshape(view.target.y.shape)) for view, x in zip(self.views, parts, strict=True)]

    def weighted(self, x: Array) -> Array:
        return jnp.concatenate([view.target.weighted(part).ravel() for view, part in self._parts(x)])

    def estimate(self, factors: Array) -> Array:
        return jnp.concatenate([view.target.estimate(view.seen(factors)).ravel() for view in self.views])

    def pulled_back(self, x: Array, factors: Array) -> Array:
        own = [(view, view.target.pulled_back(part, view.seen(factors))) for view, part in self._parts(x)]
        return _total([view.lifted(slope, factors.shape[1]) for view, slope in own])

    def curvature(self, factors: Array) -> Curvature:
        own = [(view, *view.target.curvature(view.seen(factors))) for view in self.views]

        def product(direction: Array) -> Array:
            return _total(
                [view.lifted(each(view.seen(direction)), factors.shape[1]) for view, each, _ in own]
            )

        return product, _total([view.gains() * diagonal for view, _, diagonal in own])

    def change(self, factors: Array, direction: Array, pairs: Array) -> Array:
        return _total(
            [view.target.change(view.seen(factors), view.seen(direction), pairs) for view in self.views]
        )


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])
