"""Covariates: the columns that a field's mean is a linear function of."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from spatlat._types import Array, Shape
from spatlat.data.grid import describe
from spatlat.data.parsing.decoding import unmasked
from spatlat.data.parsing.formula import Terms
from spatlat.errors import DataError, ModelError


class Observations(Protocol):
    """What a design needs of the data. A *cell* is a flat index into a covariate."""

    @property
    def _covariate_shape(self) -> Shape: ...

    def _observed(self) -> Array:
        """The cells that hold data."""

    def _variables(self, cells: Array, names: Sequence[str] | None) -> dict[str, Any]:
        """The data's own columns at those cells: at least those named, and by default all."""


class Design:
    """`const` unless `mean` is False, the terms of `formula`, then the rest of `exog`.

    `matrix` has a row for each observed cell, in row-major order, and full column rank. A formula
    may use the data's axes, the columns of their table, and `exog`. It is Python code.
    """

    def __init__(self, data: Observations, exog: Any, formula: str | None, mean: bool) -> None:
        self.exog, self.mean = covariates(data, exog), mean
        self.formula = formula
        self._terms: Terms | None = None
        cells, named = observed_cells(data), []
        if formula is not None:
            self._terms = Terms(formula, mean, variables_at(data, self.exog, cells))
            named = self._terms.variables
        self._plain = [name for name in self.exog if name not in named]
        self.variables = named + self._plain
        terms = self._terms.labels if self._terms else ["const"] * mean
        self.labels = self._named(terms)
        frame = variables_at(data, self.exog, cells, self.variables)
        refuse_missing(frame)
        self.matrix = self._evaluate(frame)
        #: The length of each column.
        self.sizes = np.linalg.norm(self.matrix, axis=0)
        self._unsteady = self._terms and self._terms.unsteady(frame, self.matrix[:, : len(terms)])
        categorical = self._terms.categorical if self._terms else ()
        #: The values that the observed cells give to each variable of a categorical term.
        self._levels = {name: frame[name].unique() for name in frame if name in categorical}
        self._check_rank(any(dtype == np.float32 for dtype in frame.dtypes))

    @property
    def learns(self) -> bool:
        """Whether a term, such as `center(x)`, takes constants from the data."""
        return bool(self._terms and self._terms.learns)

    def at(self, data: Observations, exog: Mapping[str, Array], cells: Array) -> Array:
        """The rows for those cells of such data; NaN where a covariate is not known."""
        if absent := [name for name in self.exog if name not in exog]:
            raise DataError(
                f"The covariate {absent[0]!r} is needed at the new cells; give it in exog=."
            )
        if self._unsteady:
            raise DataError(
                f"The term {self._unsteady} depends on the other rows, so it has no value at new "
                "places; use center() or scale(), or make it a column of the table."
            )
        frame = variables_at(data, exog, cells, self.variables)
        known = frame.notna().all(axis=1).to_numpy()
        for name, levels in self._levels.items():
            known = known & frame[name].isin(levels).to_numpy()
        rows = np.full((len(cells), len(self.labels)), np.nan)
        if known.any():
            rows[known] = self._evaluate(frame if known.all() else frame[known])
        return rows

    def _named(self, terms: Sequence[str]) -> tuple[str, ...]:
        labels = tuple("const" if t == "Intercept" else t for t in (*terms, *self._plain))
        if len(set(labels)) < len(labels):
            raise ModelError("No covariate may be named 'const': that is the intercept.")
        return labels

    def _plain_columns(self, frame: pd.DataFrame) -> Array:
        if odd := [x for x in self._plain if not pd.api.types.is_numeric_dtype(frame[x])]:
            raise DataError(f"The covariate {odd[0]!r} is not numeric; use formula='C({odd[0]})'.")
        return frame[self._plain].to_numpy(float) if self._plain else np.zeros((len(frame), 0))

    def _evaluate(self, frame: pd.DataFrame) -> Array:
        terms = self._terms.at(frame) if self._terms else np.ones((len(frame), int(self.mean)))
        matrix = np.hstack([terms, self._plain_columns(frame)])
        check_finite(np.isfinite(matrix).all(axis=0), self.labels)
        return matrix

    def _check_rank(self, single: bool) -> None:
        rows, columns = self.matrix.shape
        if rows < columns + 5:
            raise DataError(f"{rows} observed cells are too few for {columns} terms in the mean.")
        left = np.abs(np.diag(np.linalg.qr(self.matrix, mode="r")))
        # Rounding to single precision hides a dependence down to about 1e-7.
        if (lost := left <= (3e-7 if single else 1e-11) * self.sizes).any():
            raise DataError(
                f"The covariates are collinear: over the observed cells, "
                f"{self.labels[lost.argmax()]!r} is a linear function of the terms before it "
                f"({', '.join(self.labels[: lost.argmax()][-6:]) or 'none'}); drop or center() it."
            )


def check_finite(finite: Any, labels: Any) -> None:
    if not finite.all():
        raise DataError(f"The covariate {labels[finite.argmin()]!r} is not finite everywhere.")


def refuse_missing(frame: pd.DataFrame) -> None:
    for name, count in frame.isna().sum().items():
        if count:
            raise DataError(
                f"The covariate {name!r} is missing at {count} observed cells; fill it in, or set "
                "those cells of the data to NaN."
            )


def observed_cells(data: Observations) -> Array:
    return data._observed()


def covariates(data: Observations, exog: Any) -> dict[str, Array]:
    return checked_exog(exog, data._covariate_shape)


def checked_exog(exog: Any, shape: Shape) -> dict[str, Array]:
    if exog is None:
        return {}
    if not isinstance(exog, Mapping | pd.DataFrame):
        raise DataError('exog must map names to arrays shaped like the data: {"height": array}.')
    checked = {}
    for name, given in exog.items():
        array = as_covariate(name, given)
        if array.shape != shape:
            raise DataError(
                f"The covariate {name!r} has shape {describe(array.shape) or 'none'}, but it must "
                f"be {describe(shape)}, like the data."
            )
        if array.dtype.kind == "c":
            raise DataError(f"The covariate {name!r} is complex; it must be real.")
        checked[str(name)] = array
    return checked


def as_covariate(name: str, given: Any) -> Array:
    given = unmasked(given)
    try:
        return np.asarray(given)
    except ValueError:
        raise DataError(
            f"The rows of the covariate {name!r} differ in length; check its shape."
        ) from None


def variables_at(
    data: Observations, exog: Mapping[str, Array], cells: Array, names: list[str] | None = None
) -> pd.DataFrame:
    """A row for each of those cells, and a column for each of the names; by default, for all."""
    columns = data._variables(cells, names)
    columns |= {name: array.flat[cells] for name, array in exog.items()}
    chosen = {name: columns[name] for name in (columns if names is None else names)}
    return pd.DataFrame(chosen, index=pd.RangeIndex(len(cells)))
