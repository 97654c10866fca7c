"""The exceptions and the warning that spatlat raises."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from spatlat._progress import clear_clock

_quiet = ContextVar("quiet", default=False)


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and the cure."""


class ModelError(ValueError):
    """The model, its parameters or the options do not make sense, or do not suit the data."""


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


class FitWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


class OfEstimates(str):
    """A doubt that bears on the estimates or their errors. `fill` does not pass it on to a map."""


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """An option that counts something, or a `ModelError`."""
    if not (hasattr(value, "__index__") and np.ndim(value) == 0 and low <= value <= high):
        raise ModelError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


@contextmanager
def quietly() -> Iterator[None]:
    """`warn` says nothing, in this thread alone; a filter would silence every thread."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(texts: Iterable[str]) -> None:
    """Emit each text as a `FitWarning` that points at the first caller outside the package."""
    for text in () if _quiet.get() else texts:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(
            ("spatlat.", "contextlib")
        ):
            frame, level = frame.f_back, level + 1
        clear_clock()
        warnings.warn(text, FitWarning, stacklevel=level)


def listing(names: Iterable[Any], most: int = 30) -> str:
    """For a message: the first few of what may be thousands."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest
