"""Going on to the next stages while earlier ones are still being compiled or loaded.

A stage answers at once with stand-ins for its results. The stages run, in order, when a value is asked for.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


class Awaited:
    """An array whose type is known, and whose stage may not have run yet."""

    def __init__(self, like: jax.ShapeDtypeStruct, backlog: "Backlog") -> None:
        self.like, self.shape, self.dtype, self.size = like, like.shape, like.dtype, math.prod(like.shape)
        self._backlog, self.value = backlog, None

    def get(self) -> Any:
        """The array."""
        while self.value is None:
            self._backlog.run_next()
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.get(), dtype, copy=copy)

    def __bool__(self) -> bool:
        return bool(self.get())

    def __len__(self) -> int:
        return self.shape[0]


def types_of(args: tuple) -> tuple:
    """The arguments as a stage can be compiled for them now."""
    return jax.tree.map(lambda leaf: leaf.like if isinstance(leaf, Awaited) else leaf, args)


def values_of(tree: Any) -> Any:
    """The pytree without stand-ins."""
    return jax.tree.map(lambda leaf: leaf.get() if isinstance(leaf, Awaited) else leaf, tree)


class Backlog:
    """The stages that have been asked for and have not run."""

    def __init__(self) -> None:
        self._calls: deque[tuple[Callable[..., Any], tuple, Any]] = deque()

    def add(self, program: Callable[..., Any], args: tuple, result_types: Any) -> Any:
        """Stand-ins for `program(*args)`."""
        results = jax.tree.map(lambda like: Awaited(like, self), result_types)
        self._calls.append((program, args, results))
        return results

    def run_next(self) -> None:
        """Run the oldest."""
        program, args, results = self._calls.popleft()
        values = program(*values_of(args))
        for result, value in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
            result.value = value
