"""Signals that come while files are written. Only the main thread can handle them."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

FATAL = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name))

_last_acts: list[tuple[int, Callable[[], None]]] = []


@contextmanager
def held(*numbers: int) -> Iterator[None]:
    """These signals take effect when the block ends."""
    came: list[int] = []
    try:
        with _handled(numbers, lambda number, _: came.append(number)):
            yield
    finally:
        for number in came:
            signal.raise_signal(number)


@contextmanager
def before_dying(act: Callable[[], None]) -> Iterator[None]:
    """A signal that would end the process still does, after `act`. Other handlers stay."""
    _last_acts.append(entry := (os.getpid(), act))
    try:
        with _handled(tuple(x for x in FATAL if signal.getsignal(x) == signal.SIG_DFL), _die):
            yield
    finally:
        _last_acts.remove(entry)


def _die(number: int, _: Any) -> None:
    for process, act in _last_acts.copy():
        if process == os.getpid():  # not in a forked worker
            act()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container outlives the signal


@contextmanager
def _handled(numbers: tuple[int, ...], handler: Callable[[int, Any], None]) -> Iterator[None]:
    with ExitStack() as restore:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is not None:  # one set from C could not be put back
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield
