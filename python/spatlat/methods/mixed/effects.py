"""Random terms: an effect for each level of a column, or of several columns together."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import eigh

from spatlat._types import Array
from spatlat.data.design import refuse_missing
from spatlat.errors import DataError, ModelError, listing


class Effect:
    """Its effects have the covariance var · K, where K is the kinship or else the identity."""

    def __init__(self, name: str, kinship: Any, frame: pd.DataFrame) -> None:
        self.name = name
        self.columns = [name] if name in frame else [part.strip() for part in name.split(":")]
        if absent := [column for column in self.columns if column not in frame]:
            raise DataError(
                f"There is no column {absent[0]!r} for the random term {name!r}; the data have "
                f"{listing(frame)}."
            )
        refuse_missing(frame[self.columns])
        self.levels = _sorted(self._keys(frame).unique())
        if len(self.levels) < 2:
            raise DataError(f"The random term {name!r} has one level, so it has no variance.")
        self.kinship: Array | None = None
        self.log_det = 0.0
        if kinship is not None:
            self._take(kinship)
        self.matrix = self.rows_at(frame)

    def knows(self, frame: pd.DataFrame) -> Array:
        return self.levels.get_indexer(self._keys(frame)) >= 0

    def rows_at(self, frame: pd.DataFrame) -> Any:
        codes, count = self.levels.get_indexer(self._keys(frame)), len(frame)
        parts = np.ones(count), codes, np.arange(count + 1)
        return sparse.csr_array(parts, shape=(count, len(self.levels)))

    def equals(self, other: "Effect") -> bool:
        if self.kinship is None or other.kinship is None:
            same = self.kinship is other.kinship
        else:
            same = self.kinship.shape == other.kinship.shape and np.allclose(
                self.kinship, other.kinship
            )
        return same and set(self.columns) == set(other.columns)

    @cached_property
    def size(self) -> float:
        """The average variance of an effect, where var is 1."""
        return 1.0 if self.kinship is None else float(self.kinship.diagonal().mean())

    def _keys(self, frame: pd.DataFrame) -> pd.Index:
        keys = frame[self.columns].astype(
            {k: object for k in self.columns if frame[k].dtype == "category"}
        )
        return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])

    def _take(self, kinship: Any) -> None:
        """Levels that only the kinship has are kept, and predicted from their relatives."""
        what = f"The kinship of {self.name!r}"
        if not isinstance(kinship, pd.DataFrame):
            raise ModelError(f"{what} must be a DataFrame with the levels on both axes, or None.")
        rows, columns, own = (_texts(x) for x in (kinship.index, kinship.columns, self.levels))
        if rows.has_duplicates or len(rows) != len(columns) or set(rows) != set(columns):
            raise DataError(f"{what} must have each level once as a row and once as a column.")
        if len(absent := own.difference(rows)):
            raise DataError(f"{what} has no row for {listing(absent, 5)}, which the data have.")
        extra = ~rows.isin(own) & (len(self.columns) == 1)
        if extra.any():
            more = kinship.index[extra]
            with suppress(TypeError, ValueError):
                more = more.astype(self.levels.dtype)
            self.levels = self.levels.append(more).rename(self.columns[0])
            own = own.append(rows[extra])
        chosen = kinship.iloc[rows.get_indexer(own), columns.get_indexer(own)]
        matrix = chosen.apply(pd.to_numeric, errors="coerce").to_numpy(float)
        if not np.isfinite(matrix).all():
            raise DataError(f"{what} has entries that are blank or are not numbers.")
        if np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max():
            raise DataError(f"{what} is not symmetric.")
        values, vectors = eigh((matrix + matrix.T) / 2)
        if not values[0] > -1e-2 * values.mean():  # rounding in a file may take it a little below
            raise DataError(f"{what} is no covariance: it has the eigenvalue {values[0]:.3g}.")
        values = np.maximum(values, 1e-6 * values.mean())  # one from markers is singular
        self.kinship = (vectors * values) @ vectors.T
        self.log_det = float(np.log(values).sum())


def _sorted(labels: pd.Index) -> pd.Index:
    """A spreadsheet may give numbers and text in one column."""
    try:
        return labels.sort_values()
    except TypeError:
        return labels[_texts(labels).argsort()]


def _texts(labels: pd.Index) -> pd.Index:
    """A file's header is text, though its first column may be read as numbers."""

    def text(label: Any) -> str:
        if isinstance(label, tuple):
            return ":".join(map(text, label))
        return str(int(label) if isinstance(label, float) and label.is_integer() else label)

    return pd.Index([text(label) for label in labels])
