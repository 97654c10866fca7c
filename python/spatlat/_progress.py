"""Signs of progress, on stderr: a clock for any public call that lasts, and bars under it for the
work that can be counted. Both show only on a terminal or in a notebook, and only after a second."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from spatlat._blas import one_blas_thread

_DELAY, _TICK = 1.0, 0.25  # seconds
_P = ParamSpec("_P")
_T = TypeVar("_T")


def progress_bar(name: str, total: int | None, wanted: bool, items: Any = None) -> Any:
    if wanted:
        _clock.open()  # so that it takes the top line
    return _tqdm()(items, name, total, disable=None if wanted else True, delay=_DELAY, leave=False)


def working(name: str) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Marks a public call. BLAS is held to one thread. If it is the main thread's outermost, it has
    the clock under this name, unless it is given `progress=False`."""

    def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
        @wraps(function)
        def call(*args: _P.args, **options: _P.kwargs) -> _T:
            timed = _clock.call is None and threading.current_thread() is threading.main_thread()
            try:
                if timed:
                    _clock.start(name, bool(options.get("progress", True)) and _is_watched())
                with one_blas_thread():
                    return function(*args, **options)
            finally:
                if timed:
                    _clock.stop()

        return call

    return decorate


def clear_clock() -> None:
    """Make way for a message. The clock comes back at its next tick."""
    _clock.clear()


@dataclass
class _Call:
    name: str
    shown: bool
    start: float
    line: Any = None


class _Clock:
    """A thread draws it, so it runs during compiled work too. The thread outlasts a call by a tick,
    so that a loop of short calls starts only one."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.call: _Call | None = None
        self._lock, self._ticking = threading.RLock(), False

    def start(self, name: str, shown: bool) -> None:
        with self._lock:
            self.call = _Call(name, shown, time.monotonic())
            if shown and not self._ticking:
                threading.Thread(target=self._tick, name="spatlat clock", daemon=True).start()
                self._ticking = True

    def stop(self) -> None:
        with self._lock:
            try:
                self.clear()
            finally:
                self.call = None

    def open(self) -> None:
        with self._lock:
            if (call := self.call) and call.shown and call.line is None:
                wait = max(call.start + _DELAY - time.monotonic(), 1e-3)
                style = {"bar_format": "{desc}", "mininterval": 0, "miniters": 0, "leave": False}
                call.line = _tqdm()(desc=call.name, disable=None, delay=wait, **style)

    def clear(self) -> None:
        with self._lock:
            if (call := self.call) and call.line is not None:
                line, call.line = call.line, None
                line.close()

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                if not ((call := self.call) and call.shown):
                    self._ticking = False
                    return
                if (spent := time.monotonic() - call.start) >= _DELAY:
                    self.open()
                    text = f"{call.name}: {call.line.format_interval(spent)}"
                    call.line.set_description_str(text, refresh=False)
                    call.line.update(0)


_clock = _Clock()
if hasattr(os, "register_at_fork"):  # a child has no such thread
    os.register_at_fork(after_in_child=_clock.reset)


def _is_watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stderr, or it is closed
        return False


@cache  # the filters of warnings belong to the whole process, so touch them only once
def _tqdm() -> Any:
    # A notebook without widgets gets text.
    warnings.filterwarnings("ignore", "IProgress not found", module=r"tqdm\.")
    from tqdm.auto import tqdm

    return tqdm
