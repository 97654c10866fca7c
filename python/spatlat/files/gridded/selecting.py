"""The labels along a file's axes: spelling them, and finding the slice that one names."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spatlat._extras import require
from spatlat._types import Array
from spatlat.errors import DataError, listing


def check_axes(select: Mapping[str, Any], names: Sequence[str]) -> None:
    if unknown := [name for name in select if name not in names]:
        raise DataError(f"There is no dimension {unknown[0]!r}; select along {listing(names)}.")


def locate(
    name: str, wanted: Any, size: int, labels: Array | None, dates: Array | None = None
) -> slice:
    """The slice with that label, or at a position such as @6, which counts from 0.

    A whole number that cannot be meant as a label is a position too. `dates` are what the labels
    stand for, if they are numbers in a calendar of their own.
    """
    text, shown = str(wanted).strip(), labels if dates is None else dates
    found = [] if shown is None else np.flatnonzero(_matches(shown, text)).tolist()
    whole = isinstance(wanted, int | np.integer)
    if not (found or whole) and labels is not None and dates is not None:
        found = np.flatnonzero(_matches(labels, text)).tolist()
    bare = (whole or shown is None) and not found and not _has_numbers(shown)
    if re.fullmatch(r"@?-?\d+", text) and (bare or text[0] == "@"):
        index = int(text.removeprefix("@"))
        found = [index % size] if -size <= index < size else []
    if len(found) != 1:
        listed = "" if shown is None else f"one of the labels {_listed(shown)}, or "
        raise DataError(
            f"{name}={text} picks {len(found)} slices, not one; give {listed}a position from "
            f"{name}=@0 to {name}=@{size - 1}."
        )
    return slice(found[0], found[0] + 1)


def calendar_dates(axis: Any) -> Array | None:
    """The dates along a CF time axis: NumPy's if it has that calendar, and otherwise text."""
    if (
        axis is None
        or axis.dtype.kind not in "fiu"
        or " since " not in str(axis.attrs.get("units"))
    ):
        return None
    xarray = require("xarray", "io")
    alone = xarray.Dataset({"dates": axis.to_base_variable()})
    for other in (False, True):
        with suppress(ValueError, OverflowError, ImportError):
            coder = xarray.coders.CFDatetimeCoder(use_cftime=other)
            dates = xarray.decode_cf(alone, decode_times=coder)["dates"].to_numpy()
            return np.array([x.isoformat() for x in dates]) if other else dates
    return None


def spelled(labels: Array) -> Array:
    if labels.dtype.kind in "mM":
        return np.array(pd.Index(labels).astype(str), dtype=str)
    return labels.astype(str)


def parsed(texts: Sequence[str]) -> Array:
    """The reverse of `spelled`."""
    for kind in (int, float, "M8"):
        with suppress(ValueError, OverflowError):
            labels = np.array(texts, dtype=kind)
            return labels.astype(np.result_type(labels, "M8[s]")) if kind == "M8" else labels
    return np.array(texts)


def _listed(labels: Array) -> str:
    texts = spelled(labels).tolist()
    return listing(texts if len(texts) <= 24 else [*texts[:6], "…", *texts[-2:]])


def _has_numbers(labels: Array | None) -> bool:
    if labels is None or labels.dtype.kind in "mM":
        return False
    return labels.dtype.kind in "fiu" or any(x.isdecimal() for x in labels.astype(str))


def _matches(labels: Array, text: str) -> Array:
    none = np.zeros(len(labels), dtype=bool)
    try:
        if labels.dtype.kind == "M":  # ISO dates only; a month stands for all its days
            iso = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
            date = np.datetime64(iso if re.match(r"\d{4}(-|$)", iso) else "NaT")
            return labels.astype(date.dtype) == date
        if labels.dtype.kind == "m":
            return none if text.isdecimal() else labels == pd.Timedelta(text).to_timedelta64()
        if labels.dtype.kind in "fiu":  # forgive the rounding of a printed coordinate
            gaps = np.abs(np.diff(np.sort(labels).astype(float)))
            slack = 0.01 * gaps.min() if len(gaps) else 1e-6 * abs(float(text))
            return np.abs(labels.astype(float) - float(text)) <= slack
    except ValueError:
        return none
    texts = labels.astype(str)
    if (same := texts == text).any():
        return same
    # The command line makes 7 of 07; and the start of a date in another calendar stands for it.
    loose = rf"0*{re.escape(text)}" + r"([-T:][-T:\d]+)?" * bool(re.match(r"\d{4}(-|$)", text))
    return np.array([re.fullmatch(loose, x) is not None for x in texts], dtype=bool)
