"""Wald tests of linear hypotheses about the parameters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from spatlat._types import Array
from spatlat.engine.linear import invert
from spatlat.errors import ModelError, listing

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A statistic that is χ² on `df` degrees of freedom; or F, if `df_denom` is not None."""

    statistic: float
    df: int
    df_denom: float | None = None
    #: Whether it is a ratio of restricted likelihoods.
    reml: bool = False
    #: Whether a variance is tested at zero, so that half of the χ² has one degree of freedom less.
    on_edge: bool = False

    @property
    def pvalue(self) -> float:
        if self.on_edge:
            fewer = chdtrc(self.df - 1, self.statistic) if self.df > 1 else self.statistic < 1e-6
            return float(fewer + chdtrc(self.df, self.statistic)) / 2
        if self.df_denom is None:
            return float(chdtrc(self.df, self.statistic))
        return float(fdtrc(self.df, self.df_denom, self.statistic))

    def __repr__(self) -> str:
        law = f"chi2({self.df})" if self.df_denom is None else f"F({self.df}, {self.df_denom:g})"
        law = f"mixture of chi2({self.df - 1}) and {law}" if self.on_edge else law
        return f"{law} = {self.statistic:.4g}, p = {self.pvalue:.3g}" + ", by REML" * self.reml


def restrictions(hypothesis: str | Sequence[str], labels: Sequence[str]) -> Array:
    parts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    return _restrictions(", ".join(map(str, parts)), labels)


def small_sample_f(statistic: float, rows: Any, mean: Array) -> HypothesisTest:
    """Kenward and Roger's (1997) F, from Wald's statistic for restrictions on the mean.

    The `rows` may be sparse. `mean` is the covariance of its coefficients, then the slopes of that.
    Their expansion overstates the variance of F when the restrictions are many. So the denominator
    has at least the degrees of freedom of the worst case, where the covariance errs by one factor.
    """
    rank, (variance, *moves) = rows.shape[0], (rows @ (rows @ x).T for x in mean)
    turns = invert(variance) @ np.reshape(moves, (-1, rank, rank))
    a1, a2 = np.sum(np.trace(turns, 0, 1, 2) ** 2), np.einsum("kij,kji->", turns, turns)
    if a2 < 1e-6:
        return HypothesisTest(statistic, rank)
    b, g = (a1 + 6 * a2) / (2 * rank), ((rank + 1) * a1 - (rank + 4) * a2) / ((rank + 2) * a2)
    c = np.array([g, rank - g, rank + 2 - g]) * b / (3 * rank + 2 * (1 - g))
    df, scale = max(2 * rank / a2, 1), 1.0
    if rank > 1 and a2 < rank and c[2] < 1:  # else the moments that it matches do not exist
        ratio = (1 + c[0]) / ((1 - c[1]) ** 2 * (1 - c[2])) * (1 - a2 / rank) ** 2
        if ratio > 1 and (matched := 4 + (rank + 2) / (ratio - 1)) > df:
            df, scale = matched, matched / (matched - 2) * (1 - a2 / rank)
    return HypothesisTest(float(scale * statistic / rank), rank, float(df))


def wald(rows: Array, values: Array, cov: Any) -> HypothesisTest:
    if not (np.isfinite(rows).all() and rows[:, :-1].any(axis=1).all()):
        raise ModelError("Each equation of a hypothesis needs a parameter, and finite numbers.")
    used = rows[:, :-1].any(axis=0)
    matrix, gap = rows[:, :-1][:, used], rows @ np.append(values, 1)
    if isinstance(cov, np.ndarray):  # other parameters' variances may be NaN
        variance = matrix @ cov[np.ix_(used, used)] @ matrix.T
    else:
        variance = rows[:, :-1] @ (cov @ rows[:, :-1].T)
    if np.isnan(variance).any() or not (np.diag(variance) > 0).all():
        raise ModelError("The hypothesis is about parameters that are fixed or not identified.")
    rank = int(np.linalg.matrix_rank(matrix))
    if rank < len(rows):
        raise ModelError("Some restrictions of the hypothesis repeat or contradict the others.")
    return HypothesisTest(float(gap @ invert(variance) @ gap), rank)


def _restrictions(text: str, labels: Sequence[str]) -> Array:
    """Rows r with r · (parameters, 1) = 0. Commas part restrictions, and `a = b = 0` is two."""
    squeezed = [re.sub(r"\s", "", label) for label in labels]
    rest = re.sub(r"\s", "", text).replace("==", "=")
    present = [label for label in squeezed if label in rest] or squeezed[:1]
    names = "|".join(map(re.escape, sorted(present, key=len, reverse=True)))
    term = re.compile(
        rf"([-+]?)(?:(?:({_NUMBER})\*?)?({names})(?![\w\[])|({_NUMBER}))([=,;]|(?=[-+])|$)"
    )
    rows: list[Array] = []
    sides = [np.zeros(len(labels) + 1)]
    while match := term.match(rest):
        sign, factor, name, number, stop = match.groups()
        sides[-1][squeezed.index(name) if name else -1] += float(sign + (factor or number or "1"))
        rest = rest[match.end() :]
        if stop == "=":
            sides.append(np.zeros(len(labels) + 1))
        elif stop or not rest:
            rows += [a - b for a, b in pairwise(sides)] or sides
            sides = [np.zeros(len(labels) + 1)]
    if rest or not rows or len(sides) > 1:
        raise ModelError(
            f"Cannot read the hypothesis at {rest or text!r}; write linear equations in "
            f"{listing(labels)}, such as '{labels[0]} = 0'."
        )
    return np.array(rows)
