"""Kriging behind scikit-learn's interface."""

from typing import Any, Self

import numpy as np
import pandas as pd

from spatlat._extras import require
from spatlat.data.places import degree_names
from spatlat.data.points import Points
from spatlat.errors import DataError
from spatlat.filling import fill
from spatlat.fitting import fit
from spatlat.models.base import Model

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class KrigingRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn regressor whose one to three features are coordinates.

    Columns that are named as longitude and latitude are taken as degrees. After `fit`, `results_`
    holds what `sl.fit` returns, or None if the target is constant.

    Parameters
    ----------
    model
        A model of points, such as `sl.Matern() + sl.Nugget()`. By default, the one that `sl.fill`
        chooses for the data.
    """

    def __init__(self, model: Model | None = None) -> None:
        self.model = model

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=2)
        if X.shape[1] > 3:
            raise DataError(
                f"X has {X.shape[1]} features, but they must be one to three coordinates; select "
                "those, as with a ColumnTransformer. For covariates use sl.fit(..., formula=)."
            )
        table = self._table(X)
        points = Points(table, y, lonlat=bool(degree_names(list(table))))
        self.results_: Any = None
        self._first = float(y[0])
        if np.ptp(points.values) > 0:
            if self.model is None:  # only its fit is wanted, so one place will do
                self.results_ = fill(points, at=points.coords[:1]).results
            else:
                self.results_ = fit(self.model, points)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean; with `return_std`, also the standard deviation of a new measurement."""
        check_is_fitted(self, "results_")
        X = validate_data(self, X, dtype=float, reset=False)
        mean, std = np.full(len(X), self._first), np.zeros(len(X))
        if self.results_ is not None:
            found = self.results_.predict(self._table(X), progress=False)
            mean, std = np.array(found.mean)[:, 0], np.array(found.std)[:, 0]
        return (mean, std) if return_std else mean

    def _table(self, X: Any) -> pd.DataFrame:
        return pd.DataFrame(X, columns=getattr(self, "feature_names_in_", None))
