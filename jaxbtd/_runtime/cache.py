"""Compiled stages on disk, which spare every command after the first its tracing and compiling.

JAX's own cache is keyed by the lowered program, so each run would still trace and lower every stage.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import re
import stat
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxbtd._runtime.ahead import Program
from jaxbtd._runtime.staging import Stage

_CHECKSUM = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """The local folder that JAX's cache settings name, or ours. None if it is turned off or unusable."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    named, home = str(settings["jax_compilation_cache_dir"] or ""), os.environ.get("XDG_CACHE_HOME", "")
    try:
        folder = _local(named) or (_local(home) or Path.home() / ".cache") / "jaxbtd"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        return None
    raise PermissionError(
        f"others can write to {folder}, so no compiled code is kept there: chmod go-w mends it"
    )


def _local(place: str) -> Path | None:
    return Path(place).expanduser() if place and "://" not in place else None


def _is_private(status: os.stat_result) -> bool:
    """Entries are code that will be run, so nobody else may be able to write them."""
    if not hasattr(os, "geteuid"):  # Windows, where the bits mean nothing
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class StageCache:
    """Finds a stage's machine code in memory or in `folder`, or else has `workers` compile and store it."""

    def __init__(self, folder: Path, workers: Executor) -> None:
        self._folder, self._workers = folder, workers
        self._known: dict[Any, Program] = {}

    def program(self, stage: Stage, args: tuple, brief: bool) -> Program:
        """The stage for arguments like these."""
        leaves, structure = jax.tree.flatten(args)
        types, effort = tuple(map(_type_of, leaves)), stage.effort(args, brief)
        key = stage, structure, types, effort
        if key not in self._known:
            path, stand_ins = self._path(*key), _stand_ins(structure, types)
            fresh = functools.cache(lambda: self._compiled(path, stage.jitted(effort).lower(*stand_ins)))
            self._known[key] = (path and self._loaded(path, fresh)) or fresh()
        return self._known[key]

    def _path(self, stage: Stage, structure: Any, *rest: Any) -> Path | None:
        """None if the stage or a static argument is a function that its name does not tell from others."""
        function = inspect.unwrap(stage.function)
        if (
            not inspect.isfunction(function)
            or function.__closure__
            or re.search("<l(ocals|ambda)>", str(structure))
        ):
            return None
        name = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        identity = re.sub(" at 0x[0-9a-fA-F]+", "", repr((name, str(structure), *rest, _setting())))
        return self._folder / f"stage-{hashlib.sha256(_sources() + identity.encode()).hexdigest()}"

    def _submit(self, work: Callable[..., Any], *args: Any) -> Future:
        double = jax.config.read("jax_enable_x64")  # a setting of this thread alone
        return self._workers.submit(jax.enable_x64(double)(work), *args)

    def _compiled(self, path: Path | None, lowered: jax.stages.Lowered) -> Program:
        code = self._submit(_compile_and_store, lowered, path)
        return Program(lambda *args: code.result()(*args), lowered.out_info)

    def _loaded(self, path: Path, fresh: Callable[[], Program]) -> Program | None:
        """The stored program. However it fails, and even as it runs, a `fresh` one takes its place."""
        try:
            stored, inputs, outputs, types = _read(path)
            result_types = _stand_ins(outputs, types)
        except Exception:
            return None
        _load_lapack()
        code: Future | None = self._submit(_load, stored, inputs, outputs)

        def call(*args: Any) -> Any:
            nonlocal code
            if code:
                with contextlib.suppress(Exception):  # a fault of the stage itself will be raised again
                    return jax.block_until_ready(code.result()(*args))
                code = None
            return fresh().call(*args)

        return Program(call, result_types)


def _stand_ins(structure: Any, types: Iterable[tuple]) -> Any:
    return structure.unflatten(
        jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types
    )


def _type_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    like = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return like.shape, like.dtype, like.weak_type


@functools.cache
def _sources() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


def _setting() -> tuple:
    """All else that shapes the machine code."""
    device, settings = jax.devices()[0], jax.config.values
    processor = np.show_config(mode="dicts").get("SIMD Extensions"), device.device_kind
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    names = (
        "enable_x64",
        "default_device",
        "default_prng_impl",
        "threefry_partitionable",
        "random_seed_offset",
    )
    return processor, versions, [settings.get(f"jax_{name}") for name in names], os.environ.get("XLA_FLAGS")


@functools.cache
def _load_lapack() -> None:
    """jaxlib binds LAPACK when it first lowers a factorization, which stored code skips."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name, so an entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> tuple:
    """The entry. Raises for one that is absent, damaged or not ours."""
    if path.is_file():  # opening a pipe would wait for good
        with path.open("rb") as file:
            checksum, payload = file.read(_CHECKSUM), file.read()
            if _is_private(os.fstat(file.fileno())) and checksum == _checksum(path, payload):
                return pickle.loads(payload)
    raise LookupError(path)


def _write(path: Path, entry: tuple) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        payload, partial = pickle.dumps(entry), Path(scratch, path.name)
        partial.touch(0o600)
        partial.write_bytes(_checksum(path, payload) + payload)
        partial.replace(path)


def _load(code: bytes, inputs: Any, outputs: Any) -> jax.stages.Compiled:
    return deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])


def _compile_and_store(lowered: jax.stages.Lowered, path: Path | None) -> jax.stages.Compiled:
    """Stores before anything runs: JAX 0.12 cannot serialize a sort that has been run."""
    code = lowered.compile()
    if path:
        with contextlib.suppress(Exception):  # an entry that cannot be written costs time and nothing else
            _write(path, (*serialize(code), list(map(_type_of, jax.tree.leaves(code.out_info)))))
    return code
