"""How the tracker answers vmap."""

import functools
from typing import Any, cast

import jax
from jax.custom_batching import sequential_vmap

from jaxbtd._runtime.tracing import Function, is_direct


def stream_by_stream(function: Function) -> Function:
    """Under vmap on a CPU, run the function for one stream after another. Its last argument is the options.

    Streams update and refit at their own times. In step, all of them would pay for each one's branch, and
    have their buffers copied to undo it. A CPU has nothing to gain in return.
    """
    looped = sequential_vmap(jax.jit(function))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # A schedule may close over a value that is batched too, which `sequential_vmap` cannot follow.
        in_step = is_direct() or jax.default_backend() != "cpu" or args[-1].schedule is not None
        return (function if in_step else looped)(*args)

    return cast(Function, call)
