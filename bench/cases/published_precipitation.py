"""Table 3 of Matsuda and Yuan (2020): kriging US precipitation by the Gibbs sampler.

Their split is not published, and the errors are heavy-tailed, so only a ratio to the kernel
smoother on the same split has a target, which is the published one.
"""

from collections.abc import Iterator

import numpy as np

import spatlat as sl
from bench.harness import Row, case
from bench.precipitation import best_bandwidths, smooth, split
from spatlat._types import Array

MONTHS = ("November", "December", "January")
#: The MSE in cm², in sample and held out.
TABLE_3 = {
    "smoother": [(4.79, 15.84, 7.41), (8.83, 26.43, 18.42)],
    "univariate": [(6.36, 17.67, 9.22), (7.94, 27.94, 15.82)],
    "trivariate": [(4.32, 10.05, 5.37), (4.88, 13.84, 10.12)],
}


def _sampled(data: sl.Points, coords: Array) -> sl.Prediction:
    fit = sl.fit(sl.CARMA(2, 1) + sl.Nugget(), data, "whittle")
    return fit.predict(coords, method="gibbs", seed=0, draws=15, burn_in=5, progress=False)


@case
def table_3() -> Iterator[Row]:
    """Whittle estimates of CARMA(2, 1), then the sampler; 500 values of each month held out."""
    train, test = split(0)
    table, at = train.to_frame(), train.coords
    joint = _sampled(train, at)
    alone = [sl.Points.from_table(table, [name], train.axes, lonlat=True) for name in train.columns]
    means = {
        "smoother": [smooth(train, q, h) for q, h in enumerate(best_bandwidths(train, test))],
        "univariate": [_sampled(data, at).mean.iloc[:, 0] for data in alone],
        "trivariate": joint.mean.T,
    }
    errors = {}
    for name, mean in means.items():
        errors[name] = np.nanmean(([train.values, test] - np.array(mean).T) ** 2, axis=1) / 100
        for sample, ours, theirs in zip(
            ("in sample", "held out"), errors[name], TABLE_3[name], strict=True
        ):
            for month, value, published in zip(MONTHS, ours, theirs, strict=True):
                yield Row(f"{name}, {sample}, {month}: MSE", value, note=f"published {published}")
    for name in ("univariate", "trivariate"):
        ratio = np.mean(errors[name][1] / errors["smoother"][1])
        published = np.mean(np.divide(TABLE_3[name][1], TABLE_3["smoother"][1]))
        title, note = f"{name}, held out: MSE over the smoother's", f"published {published:.2f}"
        yield Row(title, ratio, high=published, note=note)
    low, high = (limit.to_numpy() for limit in joint.conf_int())
    covered = ((low <= test) & (test <= high)).sum(axis=0) / 500
    yield Row("trivariate, held out: coverage", covered.mean(), 0.92, 0.97, f"{covered}")
