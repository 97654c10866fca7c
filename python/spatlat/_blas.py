"""Keeps BLAS to one thread while spatlat works.

Its threads fight OpenMP's for the same cores, and change the last bits of a factorisation.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit is process-wide: the first caller in sets it, and the last one out lifts it.
_lock = threading.Lock()
_callers: list[None] = []
_limit = ExitStack()


# A child must not inherit the lock from a thread that it does not have.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        if not _callers:
            _limit.enter_context(_libraries().limit(limits=1))
        _callers.append(None)
    try:
        yield
    finally:
        with _lock:
            _callers.pop()
            if not _callers:
                _limit.close()
