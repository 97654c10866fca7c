"""Covariates: the columns that a field's mean is a linear function of."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from spatlat._types import Array, Shape
from spatlat.data.grid import describe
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
        self.exog, self._mean = checked_exog(exog, data._covariate_shape), mean
        self.formula = formula
        self._spec: Any = None
        self._plain, self.variables = list(self.exog), list(self.exog)
        cells = data._observed()
        if formula is not None:
            self._parse(formula, _variables(data, self.exog, cells))
        terms = self._spec.column_names if self._spec else ["const"] * mean
        self.labels = tuple("const" if t == "Intercept" else t for t in (*terms, *self._plain))
        if len(set(self.labels)) < len(self.labels):
            raise ModelError("No covariate may be named 'const': that is the intercept.")
        frame = _variables(data, self.exog, cells, self.variables)
        self._refuse_missing(frame)
        self.matrix = self._evaluate(frame)
        #: The length of each column.
        self.sizes = np.linalg.norm(self.matrix, axis=0)
        spec: Any = self._spec
        categorical = (
            {v for f in spec.factor_contrasts for v in spec.factor_variables[f]} if spec else set()
        )
        #: The values that the observed cells give to each variable of a categorical term.
        self._levels = {name: frame[name].unique() for name in frame if name in categorical}
        self._check_rank(any(dtype == np.float32 for dtype in frame.dtypes))

    @property
    def learns(self) -> bool:
        """Whether a term, such as `center(x)`, takes constants from the data."""
        return bool(self._spec and self._spec.transform_state)

    def at(self, data: Observations, exog: Mapping[str, Array], cells: Array) -> Array:
        """The rows for those cells of such data; NaN where a covariate is not known."""
        if absent := [name for name in self.exog if name not in exog]:
            raise DataError(
                f"The covariate {absent[0]!r} is needed at the new cells; give it in exog=."
            )
        frame = _variables(data, exog, cells, self.variables)
        known = frame.notna().all(axis=1).to_numpy()
        for name, levels in self._levels.items():
            known = known & frame[name].isin(levels).to_numpy()
        rows = np.full((len(cells), len(self.labels)), np.nan)
        if known.any():
            rows[known] = self._evaluate(frame if known.all() else frame[known])
        return rows

    def _parse(self, formula: str, frame: pd.DataFrame) -> None:
        import formulaic

        if not isinstance(formula, str) or "~" in formula or "|" in formula:
            raise ModelError(f"formula is a right-hand side, such as '1 + row', not {formula!r}.")
        try:
            parsed = formulaic.Formula(formula if self._mean else f"{formula} - 1")
            with np.errstate(all="ignore"):
                self._spec = parsed.get_model_matrix(
                    _widened(frame), context={}, output="numpy"
                ).model_spec
        except (formulaic.errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise ModelError(
                f"Cannot evaluate {formula!r} over {', '.join(frame.columns)}: {reason}."
            ) from None
        named = [name for name in frame.columns if name in self._spec.required_variables]
        self._plain = [name for name in self.exog if name not in named]
        self.variables = named + self._plain

    def _evaluate(self, frame: pd.DataFrame) -> Array:
        columns = [np.ones((len(frame), int(self._mean)))]
        if self._spec:
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore", DeprecationWarning)
                    terms = self._spec.get_model_matrix(
                        _widened(frame), context={}, na_action="ignore"
                    )
            except Exception as error:  # a formula is code, and may raise anything
                reason = str(error).splitlines()[0].rstrip(".")
                raise DataError(
                    f"The formula cannot be evaluated at these cells: {reason}."
                ) from None
            columns = [np.asarray(terms, dtype=float)]
        for name in self._plain:
            if not pd.api.types.is_numeric_dtype(frame[name]):
                raise DataError(f"The covariate {name!r} is not numeric; use formula='C({name})'.")
            columns.append(frame[[name]].to_numpy(dtype=float))
        matrix = np.hstack(columns)
        if not (finite := np.isfinite(matrix).all(axis=0)).all():
            raise DataError(
                f"The covariate {self.labels[finite.argmin()]!r} is not finite everywhere."
            )
        return matrix

    def _refuse_missing(self, frame: pd.DataFrame) -> None:
        for name, count in frame.isna().sum().items():
            if count:
                raise DataError(
                    f"The covariate {name!r} is missing at {count} observed cells; fill it in, or "
                    "set those cells of the data to NaN."
                )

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


def checked_exog(exog: Any, shape: Shape) -> dict[str, Array]:
    if exog is None:
        return {}
    if not isinstance(exog, Mapping | pd.DataFrame):
        raise DataError('exog must map names to arrays shaped like the data: {"height": array}.')
    checked = {}
    for name, given in exog.items():
        try:
            array = np.asarray(given)
        except ValueError:
            raise DataError(
                f"The rows of the covariate {name!r} differ in length; check its shape."
            ) from None
        if array.shape != shape:
            raise DataError(
                f"The covariate {name!r} has shape {describe(array.shape) or 'none'}, but it must "
                f"be {describe(shape)}, like the data."
            )
        if array.dtype.kind == "c":
            raise DataError(f"The covariate {name!r} is complex; it must be real.")
        if np.ma.is_masked(given):
            array = np.where(
                np.ma.getmaskarray(given),
                np.nan,
                array if array.dtype.kind in "fiub" else array.astype(object),
            )
        checked[str(name)] = array
    return checked


def _widened(frame: pd.DataFrame) -> pd.DataFrame:
    """Narrow types would overflow or round inside a formula, and unused levels make empty terms."""
    wide = {"i": np.int64, "u": np.int64, "f": np.float64}
    frame = frame.astype(
        {
            k: wide[t.kind]
            for k, t in frame.dtypes.items()
            if t.kind in wide and not frame[k].hasnans
        }
    )
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def _variables(
    data: Observations, exog: Mapping[str, Array], cells: Array, names: list[str] | None = None
) -> pd.DataFrame:
    """A row for each of those cells, and a column for each of the names; by default, for all."""
    columns = data._variables(cells, names)
    columns |= {name: array.flat[cells] for name, array in exog.items()}
    chosen = {name: columns[name] for name in (columns if names is None else names)}
    return pd.DataFrame(chosen, index=pd.RangeIndex(len(cells)))
