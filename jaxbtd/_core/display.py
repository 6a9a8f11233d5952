"""Results and states as a few lines of text, whether they are concrete, batched or traced."""

from typing import Any

import jax
import numpy as np

_MOST_VALUES = 20


def is_known(x: Any) -> bool:
    """Whether x is an array whose values can be read here."""
    if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer):
        return not x.is_deleted() and (x.is_fully_addressable or x.is_fully_replicated)
    return isinstance(x, np.ndarray | np.generic)


def is_single(x: Any) -> bool:
    """Whether x is one known number, and not a batch of them."""
    return is_known(x) and not x.ndim


def brief(x: Any) -> str:
    """The values of a short array, and the type and shape of any other."""
    if not (hasattr(x, "shape") and hasattr(x, "dtype")):
        return repr(x)
    if not is_known(x) or len(x.shape) > 1 or x.size > _MOST_VALUES:
        return f"{x.dtype}[{', '.join(map(str, x.shape))}]"
    values = [
        f"{value:.4g}" if isinstance(value, float | complex) else str(value) for value in np.ravel(x).tolist()
    ]
    return f"[{', '.join(values)}]" if x.shape else values[0]


def listing(result: Any, *rows: str) -> str:
    """The result's type, and a line for the fields that each of `rows` names, unless they are None."""
    fields = [[(name, getattr(result, name)) for name in row.split()] for row in rows]
    lines = [
        ", ".join(f"{name}={brief(value)}" for name, value in row if value is not None) for row in fields
    ]
    body = lines[0] if len(lines) == 1 else "".join(f"\n    {line}," for line in lines if line) + "\n"
    return f"{type(result).__name__}({body})"
