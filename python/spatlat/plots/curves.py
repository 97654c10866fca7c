"""What evenly spaced data say about their correlation and spectrum, and what a model expects."""

from functools import reduce

import numpy as np

from spatlat import _fft
from spatlat._types import Array
from spatlat.data.neighbours import all_lags, lag_sums, pair_counts
from spatlat.plots.charts import Curve

CORRELATION_ADVICE = (
    "How alike two values are, by how far apart they lie. The model's line should pass among the "
    "dots, above all on the left; on the right the dots wander by chance."
)
SPECTRUM_ADVICE = (
    "How the variation divides between broad patterns (left) and fine ones (right). The dots "
    "should follow the line, more loosely on the left. A lone spike is a repeating pattern."
)


def autocorrelation(residuals: Array) -> Array:
    """The mean product at every lag, over that at lag zero, which is in the middle."""
    reach, seen = all_lags(residuals.shape), ~np.isnan(residuals)
    counts = pair_counts(seen, reach)
    means = lag_sums(np.nan_to_num(residuals), reach) / np.where(counts > 0, counts, np.nan)
    return means / (means[reach] or np.nan)


def periodogram(residuals: Array, covariance: Array) -> Curve:
    """The tapered periodogram and its expectation, in bands of frequency, in cycles per cell.

    `covariance` has every lag. The expectation allows for the edges, the gaps and the taper
    (Guillaumin and others 2022). Both are scaled so that white noise gives its variance.
    """
    shape = residuals.shape
    weights = reduce(np.multiply.outer, map(_taper, shape)) * ~np.isnan(residuals)
    weights /= np.linalg.norm(weights) or 1
    power = np.abs(np.fft.fftn(weights * np.nan_to_num(residuals))) ** 2
    expected = np.fft.fftn(_fft.wrap(covariance * lag_sums(weights, all_lags(shape)), shape)).real
    radius = np.sqrt(reduce(np.add.outer, (np.fft.fftfreq(n) ** 2 for n in shape))).ravel()
    ordered = np.sort(radius)
    # Bands widen in proportion to frequency, but hold enough terms to be steady. Zero is left out.
    edges = [1e-12]
    while (first := np.searchsorted(ordered, edges[-1])) + 16 <= len(ordered):
        edge = max(1.15 * ordered[first], ordered[first + 7] + 1e-12)
        if edge > ordered[-8]:
            break
        edges.append(edge)
    band = np.digitize(radius, edges)
    counts = np.bincount(band)[1:]
    return Curve(*(np.bincount(band, v.ravel())[1:] / counts for v in (radius, power, expected)))


def lags_worth_showing(curve: Curve) -> int:
    """Well past where the data and the model have both faded."""
    faded = ~(np.fmax(np.abs(curve.observed), np.abs(curve.fitted)) > 0.1)
    return max(3 * int(faded.argmax()), 13) if faded.any() else len(faded)


def _taper(n: int) -> Array:
    """A cosine bell over the outer tenth at each end."""
    inside = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(10 * inside / n, 1)) ** 2
