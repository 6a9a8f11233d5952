"""A tracker's state as named arrays, in the present format and from earlier ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbtd._core.contractions import mix_maps
from jaxbtd._runtime.staging import stage
from jaxbtd._tracker.pending import pending_problem
from jaxbtd._tracker.state import Bases, Internals, State, TrackerOptions, as_state, blank

FORMAT_VERSION = 3
# The arrays that came with each version. Their blank values say what the earlier ones assumed: white noise
# and no video, and then that no object had stayed.
_NEW_IN_VERSION = {
    2: ("noise.", "pending.inliers", "watch.last_weight", "plan.redealt", "plan.image"),
    3: ("film.",),
}
_STORED_OPTIONS = "max_blocks", "max_rank", "nonnegative", "robust", "masked", "uncapped", "sifting"


def _named_leaves(internals: Internals) -> dict[str, Any]:
    paths = jax.tree.flatten_with_path(internals)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def to_arrays(state: State) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The state as named arrays and JSON values."""
    if state.options.schedule is not None:
        raise ValueError("a tracker whose forgetting is a schedule cannot be stored: a schedule is code")
    arrays = {name: np.asarray(leaf) for name, leaf in _named_leaves(state.internals).items()}
    return arrays, {name: getattr(state.options, name) for name in _STORED_OPTIONS}


def from_arrays(arrays: dict[str, np.ndarray], options: dict[str, Any], version: int) -> State:
    """Inverse of `to_arrays` of this format version. Raises ValueError if the parts do not make a state."""
    if np.ndim(probe := arrays.get("watch.probe", np.zeros(0))) != 2 or probe.dtype.kind not in "fc":
        raise ValueError("the array watch.probe is missing or is not a matrix of floats")
    if jax.dtypes.canonicalize_dtype(probe.dtype) != probe.dtype:
        raise ValueError(f"it holds {probe.dtype}, which needs double precision: turn on jax_enable_x64")
    if version < 3:
        options = options | {"uncapped": options.get("max_rank") == min(probe.shape), "sifting": False}
    for name in _STORED_OPTIONS:
        if not isinstance(value := options.get(name), int) or (name.startswith("max") and value < 1):
            raise ValueError(f"the option {name} is missing or invalid")
    stored = TrackerOptions(**{name: options[name] for name in _STORED_OPTIONS})
    template = jax.eval_shape(lambda: blank(probe.shape[0], probe.shape[1], probe.dtype, stored))
    if "past.share" in arrays and stored.masked:
        template = template._replace(past=template.past._replace(share=template.noise.levels))
    given: Any = arrays.get("bases.u"), arrays.get("bases.v")
    if (bases := Bases(*given)).u is not None or bases.v is not None:
        pairs = zip(bases, probe.shape, strict=True)
        like: Any = [x if x is None else np.empty((*x.shape[:1], size), probe.dtype) for x, size in pairs]
        template = template._replace(bases=Bases(*like))
    if later := tuple(name for since, names in _NEW_IN_VERSION.items() if since > version for name in names):
        fresh = _named_leaves(_blank(probe.shape[0], probe.shape[1], np.zeros((), probe.dtype), stored))
        arrays = {name: np.asarray(leaf) for name, leaf in fresh.items() if name.startswith(later)} | arrays
    leaves = []
    for name, like in _named_leaves(template).items():
        if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (like.shape, like.dtype):
            raise ValueError(f"the array {name} is missing or is not {like.dtype} of shape {like.shape}")
        leaves.append(jax.device_put(arrays[name]))
    inner = jax.tree.unflatten(jax.tree.structure(template), leaves)
    return as_state(_with_outliers_marked(inner, stored) if version == 1 and stored.robust else inner, stored)


@stage()
def _blank(rows: int, cols: int, like: Any, options: TrackerOptions) -> Internals:
    return blank(rows, cols, like.dtype, options)


@stage()
def _with_outliers_marked(inner: Internals, options: TrackerOptions) -> Internals:
    """Version 1 judged the pending slices' outliers when it used them, and not when they came."""
    problem = pending_problem(inner, options)
    weights = problem.weights(problem.y - mix_maps(inner.blocks.maps, inner.pending.c))
    return inner._replace(pending=inner.pending._replace(inliers=jnp.moveaxis(weights > 0.5, 2, 0)))
