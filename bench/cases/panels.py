"""Site autoregressions on a large network."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import spatlat as sl
from bench.harness import Row, case, peak_bytes
from spatlat._types import Array
from spatlat.models.base import law_of


def network(sites: int, times: int) -> tuple[sl.SiteAR, pd.Series, Array, Array]:
    """Five neighbours each, with errors that are strongly correlated among them."""
    rng, model = np.random.default_rng(0), sl.SiteAR(1, 5, 5)
    coords = rng.uniform(0, 100, (sites, 2))
    labels = law_of(model).on(range(sites), coords, False).labels
    pairs = [(label[:2], *label[label.index("[") + 1 : -1].split(",")) for label in labels]
    degree = pd.Series([j for kind, j, k in pairs if kind == "ar" and j != k]).value_counts()
    values = [
        (0.4 if j == k else 0.3 / degree[j])
        if kind == "ar"
        else (degree[j] + 0.3 if j == k else -1)
        for kind, j, k in pairs
    ]
    truth = pd.Series(values, labels)
    return model, truth, coords, model.simulate(truth, (times, sites), 1, coords=coords)


@case
def large() -> Iterator[Row]:
    """1,000 sites by 10,000 times, with standard errors."""
    model, truth, coords, values = network(1000, 10_000)
    most = 10.0
    for share in (0, 0.05):
        gaps = np.random.default_rng(2).random(values.shape) < share
        data, fits = np.where(gaps, np.nan, values), []

        def fit(data: Array = data, fits: list[sl.Results] = fits) -> None:
            fits.append(sl.fit(model, sl.Panel(data, coords)))
            fits[0].conf_int()

        start, name = time.perf_counter(), f"{share:.0%} missing"
        yield Row(f"{name}: GB", peak_bytes(fit) / 1e9, high=None if share else 1)
        yield Row(f"{name}: seconds", spent := time.perf_counter() - start, high=most)
        most = 2 * spent
        scores = ((fits[0].params - truth) / fits[0].bse).dropna()
        for family, z in scores.groupby(scores.index.str.partition("[").get_level_values(0)):
            note = f"mean z {z.mean():.3f}"
            yield Row(f"{name}: coverage of {family}", (z.abs() < 1.96).mean(), 0.93, 0.97, note)
        yield Row(f"{name}: share of the values used", fits[0].nobs / (~gaps[1:]).sum(), low=1)
