"""The stored form of a dictionary's state: a checkpoint with a format and versions of its own."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import Any

import jax

from jaxbtd._dictionary.state import DictionaryOptions, Internals, State, as_state, blank
from jaxbtd._runtime.tracing import scalar
from jaxbtd.io._archives import read_versioned, write_arrays
from jaxbtd.io._errors import FileError, reading

FORMAT_VERSION = 1
KIND = "a jaxbtd dictionary"
# This member holds the options, and tells the file from a tracker's.
_OPTIONS = "dictionary"


def _named_leaves(inner: Internals) -> dict[str, Any]:
    paths = jax.tree.flatten_with_path(inner)[0]
    return {"state." + jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def write_dictionary(path: Path, state: State) -> None:
    """Store a state whole, with the slices that it has not yet learnt from."""
    if state.a.ndim != 3:
        raise ValueError("state holds a batch of dictionaries: pick one with jax.tree.map")
    header = {"format_version": FORMAT_VERSION, _OPTIONS: json.dumps(dataclasses.asdict(state.options))}
    write_arrays(path, header | jax.device_get(_named_leaves(state.internals)))


def holds_dictionary(path: Path) -> bool:
    """Whether a checkpoint file is of this kind."""
    with reading(path, "a jaxbtd checkpoint"), zipfile.ZipFile(path) as archive:
        return f"{_OPTIONS}.npy" in archive.namelist()


def read_dictionary(path: Path) -> State:
    """The state in a file, exactly as it was saved."""
    arrays = read_versioned(path, KIND, FORMAT_VERSION)
    with reading(path, KIND):
        options, mean = _options(json.loads(arrays[_OPTIONS].item())), arrays.get("state.slots.mean")
        if mean is None or mean.ndim != 3 or mean.dtype.kind not in "fc":
            raise ValueError("the array state.slots.mean is missing or is not a stack of maps")
    if jax.dtypes.canonicalize_dtype(mean.dtype) != mean.dtype:
        raise FileError(f"{path} holds {mean.dtype}, which needs double precision: turn on jax_enable_x64")
    template = jax.eval_shape(lambda: blank(mean.shape[1], mean.shape[2], scalar(0, mean.dtype), options))
    with reading(path, KIND):
        for name, like in _named_leaves(template).items():
            if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (like.shape, like.dtype):
                raise ValueError(f"the array {name} is missing or is not {like.dtype} of shape {like.shape}")
    leaves = [jax.device_put(arrays[name]) for name in _named_leaves(template)]
    return as_state(jax.tree.unflatten(jax.tree.structure(template), leaves), options)


def _options(stored: dict[str, Any]) -> DictionaryOptions:
    fields = dataclasses.fields(DictionaryOptions)
    for field in fields:
        if type(value := stored.get(field.name, "")) is not field.type or (field.type is int and value < 1):
            raise ValueError(f"the option {field.name} is missing or invalid")
    return DictionaryOptions(**{field.name: stored[field.name] for field in fields})
