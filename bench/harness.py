"""Cases, their measurements, and the tools that time things side by side."""

import gc
import math
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Row:
    """One figure. A target is a range that it should lie in."""

    what: str
    value: float
    low: float | None = None
    high: float | None = None
    note: str = ""

    @property
    def met(self) -> bool | None:
        if self.low is None and self.high is None:
            return None
        low = -math.inf if self.low is None else self.low
        return bool(low <= self.value <= (math.inf if self.high is None else self.high))


class Skip(Exception):
    """A peer or a data set that the case needs is absent."""


Case = Callable[[], Iterator[Row]]
CASES: dict[str, Case] = {}


def case(function: Case) -> Case:
    """Register a generator of rows as `module.function`."""
    CASES[f"{function.__module__.rpartition('.')[2]}.{function.__name__}"] = function
    return function


def data_file(name: str) -> Path:
    folder = os.environ.get("SPATLAT_DATA", Path(__file__).parents[2] / "shared" / "data")
    if not (path := Path(folder) / name).exists():
        raise Skip(f"{name} cannot be bundled; set SPATLAT_DATA to a folder that holds it")
    return path


def seconds(
    *calls: Callable[[], object], repeat: int = 9, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The best time of each call. They take turns, so all meet the same load."""
    best = [math.inf] * len(calls)
    for _ in range(repeat):
        for i, call in enumerate(calls):
            start = clock()
            call()
            best[i] = min(best[i], clock() - start)
    return best


def versus(ours: float, theirs: float) -> str:
    def show(t: float) -> str:
        return f"{t * 1e3:.3g} ms" if t < 1 else f"{t:.3g} s"

    return f"{show(ours)} against {show(theirs)}"


def peak_bytes(call: Callable[[], object]) -> int:
    """How far the call raises this process's resident memory, C++ included."""

    def status(field: str) -> int:
        return 1024 * int(
            re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        )

    gc.collect()
    try:
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except OSError:
        raise Skip("memory is measured through Linux's /proc") from None
    before = status("VmRSS")
    call()
    return status("VmHWM") - before
