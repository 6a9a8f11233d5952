"""Keeping BLAS threads out of XLA's way."""

import functools
import importlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

# The limit belongs to the process. One caller sets it and lifts it, or a second would restore the first's.
_setting = threading.Lock()


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # loads the BLAS that jaxlib calls
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On a CPU, keep BLAS on one thread meanwhile.

    The matrices that are factorized are small. BLAS threads gain nothing on them, and then spin on the
    cores that XLA's own threads need for the large products.
    """
    with ExitStack() as undo:
        if jax.default_backend() == "cpu" and _setting.acquire(blocking=False):
            undo.callback(_setting.release)
            undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield
