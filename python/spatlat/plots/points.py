"""The charts of a fit to scattered points."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.inference.variograms import places_of
from spatlat.methods.points.problem import PointProblem
from spatlat.plots.charts import Chart, Curve, comparison, quantiles
from spatlat.plots.curves import CORRELATION_ADVICE
from spatlat.plots.maps import point_map
from spatlat.plots.variograms import variogram_charts

_VARIABLES = 4  # their six pairs fill a chart
_ROWS, _BINS, _FEWEST_PAIRS = 1000, 20, 10

_CROSS_ADVICE = (
    "How alike two different variables are, at one place and further apart. Where this is strong, "
    "one variable helps to predict the other."
)


def point_charts(fit: Fit[PointProblem], residuals: Array, innovations: Array) -> list[Chart]:
    """The arrays are [rows, variables]."""
    points, transform = fit.problem.data, fit.problem.spec.transform.name
    names, coords = (
        points.columns[:_VARIABLES],
        dict(zip(points.axes, points.coords.T, strict=True)),
    )
    suffix = f", {transform} of the data" if transform else ""
    some = suffix + f", first {len(names)} of {points.nvars} variables" * (
        len(names) < points.nvars
    )
    pairs, distance = _Pairs(fit, residuals), "distance" + ", in km" * points.lonlat
    own = {name: pairs.correlation(i, i) for i, name in enumerate(names)}
    cross = {
        f"{a} and {b}": pairs.correlation(i, j)
        for (i, a), (j, b) in itertools.combinations(enumerate(names), 2)
    }
    labels, one_unit = (distance, "correlation"), not (points.lonlat and points.ndim > 2)

    crossed = "Cross-correlation" + f" of {next(iter(cross), None)}" * (len(cross) == 1)

    def maps(title: str, role: str, table: Array) -> list[Chart]:
        return [
            point_map(f"{title}: {name}", role, column, coords, points.lonlat)
            for name, column in zip(names, table.T, strict=False)
        ]

    return [
        *maps("Data", "data", points.values),
        *variogram_charts(fit, residuals[:, :_VARIABLES], suffix),
        *[comparison(f"Correlation{some}", CORRELATION_ADVICE, own, labels)] * one_unit,
        *[comparison(crossed + some, _CROSS_ADVICE, cross, labels)] * bool(cross),
        *maps("Innovations", "innovations", innovations),
        quantiles(dict(zip(names, innovations.T, strict=False)), some),
    ]


class _Pairs:
    """Pairs of rows, in bins of distance. Bin 0 pairs each row with itself.

    The model is averaged over the pairs that the data are, so anisotropy needs no special care.
    """

    def __init__(self, fit: Fit[PointProblem], residuals: Array) -> None:
        points, field = fit.problem.data, fit.problem.field
        self._residuals, self._fit = residuals, fit
        self._sill = field.variance(fit.theta).diagonal()
        self._whole = places_of(points)
        self._places = self._whole[:, :3]  # a third axis beside degrees is in other units

    def correlation(self, i: int, j: int) -> Curve:
        x, correlation, covariance = self._binned(i, j)
        return Curve(x, correlation, covariance / (np.sqrt(self._sill[[i, j]]).prod() or np.nan))

    def _binned(self, i: int, j: int) -> Array:
        """Rows of: mean distance, correlation, and the model's covariance."""
        a, b = self._rows(i, j)
        lags = self._whole[a] - self._whole[b]
        distance = np.linalg.norm(lags[:, :3], axis=1)
        edges = np.median(distance) * np.linspace(0, 1, _BINS + 1) ** 2
        bins = np.where(a == b, 0, np.where(distance > 0, np.searchsorted(edges, distance), -1))
        u, v = self._residuals[a, i], self._residuals[b, j]
        found = []
        for k in range(_BINS + 1):
            own = np.flatnonzero(bins == k)
            if len(own) >= (_FEWEST_PAIRS if k else 1):
                few = lags[own[:: 1 + len(own) // 1000]]
                model = self._fit.problem.field.covariance(self._fit.theta, few)[:, i, j]
                # The pairs' own spread keeps a correlation within ±1 where places are clustered.
                p, q = u[own], v[own]
                left, right = np.mean(p**2), np.mean(q**2)
                spread = (left + right) / 2 if i == j else np.sqrt(left) * np.sqrt(right)
                terms = distance[own], p * q / (spread or np.nan), model
                found.append([term.mean() for term in terms])
        return np.reshape(found, (-1, 3)).T

    def _rows(self, i: int, j: int) -> tuple[Array, Array]:
        """Every pair; or those of a sample, and near neighbours, of which a sample has too few."""
        rng, n = np.random.default_rng(0), len(self._places)
        left, right = (np.flatnonzero(~np.isnan(self._residuals[:, k])) for k in (i, j))
        keys = np.add.outer(n * rng.permutation(left)[:_ROWS], rng.permutation(right)[:_ROWS])
        if max(len(left), len(right)) > _ROWS:
            anchors, ranks = rng.permutation(left)[:20_000], range(1, min(len(right), 9) + 1)
            near = KDTree(self._places[right]).query(self._places[anchors], list(ranks))[1]
            keys = np.union1d(keys, n * anchors[:, None] + right[near])
        a, b = np.divmod(keys.ravel(), n)
        return (a[a <= b], b[a <= b]) if i == j else (a, b)
