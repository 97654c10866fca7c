"""A measured figure beside a published one, for the `published_*` cases."""

import math
from typing import Literal

import numpy as np

from bench.harness import Row

LIMIT = 3  # standard errors; nearly 200 figures are compared, so 2 would be passed by chance


def beside(
    what: str,
    statistic: Literal["mean", "sd"],
    draws: np.ndarray,
    published: float,
    runs: int,
    spread: float | None = None,
) -> Row:
    """A statistic of `draws` against one from a study of `runs` runs, with the errors of both.

    `spread` is the SD of that study's draws; if it gives none, that of `draws` stands in. The error
    of an SD depends on the kurtosis, which is taken from `draws` for both studies.
    """
    sd = draws.std(ddof=1)
    if statistic == "mean":
        value, ours, theirs = draws.mean(), sd, sd if spread is None else spread
    else:
        relative = ((draws - draws.mean()) ** 2).std() / (2 * sd**2)
        value, ours, theirs = sd, relative * sd, relative * published
    ours, theirs = ours / math.sqrt(len(draws)), theirs / math.sqrt(runs)
    z = (value - published) / math.hypot(ours, theirs)
    verdict = ": DOES NOT REPRODUCE" if abs(z) > LIMIT else ""
    note = f"± {ours:.2g}; published {published:.4g} ± {theirs:.2g}; z = {z:+.1f}{verdict}"
    return Row(what, value, note=note)
