"""Compiled stages on disk, which spare every run after the first its tracing and compiling."""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import stat
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

import jaxbtd
from jaxbtd._runtime.staging import Effort, Stage

_CHECKSUM = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """The folder that JAX's cache settings name, or ours. None if they turn it off, or it cannot be used."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME")
        folder = Path(
            settings["jax_compilation_cache_dir"] or Path(home or Path.home() / ".cache") / "jaxbtd"
        )
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        return None
    raise PermissionError(
        f"others can write to {folder}, so no compiled code is kept there: chmod go-w mends it"
    )


def _is_private(status: os.stat_result) -> bool:
    """Entries are code that will be run, so nobody else may be able to write them."""
    if not hasattr(os, "geteuid"):  # Windows, where the bits mean nothing
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class Program(NamedTuple):
    """A stage for one type of arguments. Its code may still be on its way, and a call then waits for it."""

    call: Callable[..., Any]
    result_types: Any


class StageCache:
    """Finds a stage's machine code in memory or in `folder`, or else has `workers` compile and store it."""

    def __init__(self, folder: Path, workers: Executor) -> None:
        self._folder, self._workers = folder, workers
        self._known: dict[Any, Program] = {}

    def program(self, stage: Stage, args: tuple, effort: Effort) -> Program:
        """The stage for arguments like these."""
        leaves, structure = jax.tree.flatten(args)
        key = stage, structure, tuple(map(_type_of, leaves)), effort
        if key not in self._known:
            code = stage.function.__wrapped__.__code__  # type: ignore[attr-defined]
            name = Path(code.co_filename).name, code.co_firstlineno
            identity = re.sub(" at 0x[0-9a-fA-F]+", "", repr((name, str(structure), *key[2:], _setting())))
            path = self._folder / f"stage-{hashlib.sha256(_sources() + identity.encode()).hexdigest()}"
            types = _stand_ins(structure, key[2])
            fresh = functools.cache(lambda: self._compiled(path, stage.program(effort).lower(*types)))
            self._known[key] = self._loaded(path, fresh) or fresh()
        return self._known[key]

    def _submit(self, work: Callable[..., Any], *args: Any) -> Future:
        double = jax.config.read("jax_enable_x64")  # a setting of this thread alone
        return self._workers.submit(jax.enable_x64(double)(work), *args)

    def _compiled(self, path: Path, lowered: jax.stages.Lowered) -> Program:
        code = self._submit(_compile_and_store, lowered, path)
        return Program(lambda *args: code.result()(*args), lowered.out_info)

    def _loaded(self, path: Path, fresh: Callable[[], Program]) -> Program | None:
        if not (entry := _read(path)):
            return None
        _load_lapack()
        stored, inputs, outputs, types = entry
        code = self._submit(_load, stored, inputs, outputs)
        return Program(lambda *args: (code.result() or fresh().call)(*args), _stand_ins(outputs, types))


def _stand_ins(structure: Any, types: Iterable[tuple]) -> Any:
    return structure.unflatten(
        jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types
    )


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    like = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return like.shape, like.dtype, like.weak_type


@functools.cache
def _sources() -> bytes:
    sources = sorted(Path(jaxbtd.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


def _setting() -> tuple:
    """All else that shapes the machine code."""
    device = jax.devices()[0]
    processor = np.show_config(mode="dicts").get("SIMD Extensions"), device.device_kind
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    return processor, versions, jax.config.read("jax_enable_x64"), os.environ.get("XLA_FLAGS")


@functools.cache
def _load_lapack() -> None:
    """jaxlib binds LAPACK when it first lowers a factorization, which stored code skips."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


def _read(path: Path) -> tuple | None:
    """The entry, or None for one that is absent, damaged or not ours. It is then replaced."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        checksum, payload = file.read(_CHECKSUM), file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == hashlib.sha256(payload).digest():
            return pickle.loads(payload)
    return None


def _load(code: bytes, inputs: Any, outputs: Any) -> jax.stages.Compiled | None:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    return None


def _compile_and_store(lowered: jax.stages.Lowered, path: Path) -> jax.stages.Compiled:
    """Stores before anything runs: JAX 0.12 cannot serialize a sort that has been run."""
    code = lowered.compile()
    # A cache that cannot be written costs time and nothing else.
    with (
        contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError),
        tempfile.TemporaryDirectory(dir=path.parent) as scratch,
    ):
        types = list(map(_type_of, jax.tree.leaves(code.out_info)))
        payload, partial = pickle.dumps((*serialize(code), types)), Path(scratch, path.name)
        partial.touch(0o600)
        partial.write_bytes(hashlib.sha256(payload).digest() + payload)
        partial.replace(path)
    return code
