"""What a mixed model says of its terms: adjusted means, their differences, and F tests."""

from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import null_space
from scipy.special import stdtr, stdtrit

from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.engine.sensitivity import satterthwaite
from spatlat.errors import ModelError, listing, warn
from spatlat.inference.hypotheses import small_sample_f
from spatlat.methods.mixed.design import SparseDesign, check_width, product
from spatlat.methods.mixed.likelihood import MixedLikelihood
from spatlat.methods.mixed.problem import MixedProblem


class Effects:
    """The estimates of some random terms and then of the equations' mean, with their errors."""

    def __init__(self, fit: Fit[MixedProblem], random: Sequence[int] = ()) -> None:
        self.fit, self.problem, self.design = fit, fit.problem, fit.problem.design
        self.likelihood, self._random = cast(MixedLikelihood, fit.estimator), random
        equations = self.likelihood.equations(fit.theta)
        self.values = equations.solution[equations.columns(random)]
        check_width(len(self.values))

    @cached_property
    def cov(self) -> Array:
        return self.likelihood.errors(self.fit.theta, self.problem.request, self._random)

    @cached_property
    def slopes(self) -> Array:
        return self.likelihood.error_slopes(self.fit.theta, self.problem.request, self._random)

    def anova(self) -> pd.DataFrame:
        """Each term is tested given all those that do not contain it."""
        design, basis, rows = self.design, self.likelihood.basis, {}
        for term in (term for term in design.terms if term.pieces):
            above = [other.columns for other in design.terms if other.pieces > term.pieces]
            tested = self._estimable([term.columns, *above])
            if above and len(rest := self._estimable(above)):
                ours, theirs = tested @ basis, rest @ basis
                tested = null_space(theirs @ self.slopes[0] @ ours.T).T @ tested
            if not len(tested):
                rows[term.name] = np.nan, 0, np.nan, np.nan
                continue
            gap, own = tested @ self.fit.beta, sparse.csr_array(tested) @ basis
            statistic = gap @ np.linalg.solve(own @ (own @ self.cov).T, gap)
            test = small_sample_f(statistic, own, self.slopes)
            ratio = test.statistic / (1 if test.df_denom else test.df)
            rows[term.name] = ratio, test.df, test.df_denom or np.inf, test.pvalue
        table = pd.DataFrame(list(rows.values()), list(rows), ["F", "df", "df_denom", "pvalue"])
        return table.rename_axis("term")

    def _estimable(self, columns: list[Array]) -> Array:
        """Rows that span the hypothesis that these columns add nothing to the others."""
        design = self.design
        inside = np.isin(np.arange(len(design.kept)), np.concatenate(columns))
        chosen = inside[design.kept] & np.isnan(self.problem.held)
        rows = np.eye(len(chosen))[chosen]
        shared = design.null[design.kept][chosen][:, ~inside[~design.kept]]
        shared = shared * (np.abs(shared) * design.sizes[chosen, None] > 1e-7)
        return null_space(shared.T, 1e-8).T @ rows if shared.any() else rows


class Levels:
    """The mean at each level of some columns, with the random terms that those columns make up."""

    def __init__(self, effects: Effects, name: str) -> None:
        self._effects, self.name, design = effects, name, effects.design
        random = effects.problem.effects
        factors = list(dict.fromkeys(x for term in design.terms for x in term.factors))
        names = {term.name: term.factors for term in design.terms}.get(name) or (
            [name] if name in design.frame else [part.strip() for part in str(name).split(":")]
        )
        inside = [x for x in random if set(x.columns) <= set(names)]
        self.effect = next((x for x in inside if set(x.columns) == set(names)), None)
        known = {*design.variables, *(column for x in inside for column in x.columns)}
        if self.effect is not None:
            table = self.effect.levels.to_frame(index=False)[names]
        elif inside and set(names) <= known:
            table = design.frame[names].drop_duplicates()
        elif set(names) <= set(factors):
            table = product([design.levels(part) for part in names])
        else:
            raise ModelError(
                f"{name!r} is neither a factor of the formula, as in C({name}), nor a random term; "
                f"this fit has {listing(factors + [x.name for x in random]) or 'none'}."
            )
        self.index = (
            pd.MultiIndex.from_frame(table) if len(names) > 1 else pd.Index(table[names[0]])
        )
        self._left_out = _decided(design, names) if inside else []
        if inside:
            self._effects = effects = Effects(effects.fit, [random.index(x) for x in inside])
        #: Where the effects of `effect` begin.
        self._first = sum(len(x.levels) for x in takewhile(lambda x: x is not self.effect, inside))
        fixed = self._made_estimable(design.averaged(table))[:, design.kept]
        parts = [x.rows_at(table) for x in inside]
        self._rows = sparse.hstack([*parts, fixed @ effects.likelihood.basis], format="csr")
        self.values = fixed @ effects.likelihood.offset + self._rows @ effects.values
        self.cov = self._of(effects.cov)

    def means(self) -> pd.DataFrame:
        self._name_left_out()
        table = pd.DataFrame({"mean": self.values, "se": np.sqrt(self.cov.diagonal())}, self.index)
        table[self._unknown] = np.nan
        self._name_unknown("means", self.index[self._unknown])
        return table

    def differences(self, against: Any) -> pd.DataFrame:
        self._name_left_out()
        if self.effect and not self._effects.fit.start[label := f"var[{self.effect.name}]"]:
            warn(
                [f"{label} is estimated as zero, so it adds nothing to a difference or its error."]
            )
        if against is None:
            i, j = np.triu_indices(len(self.index), 1)
            flat = self.index.to_flat_index()
            index = pd.MultiIndex([flat, flat], [i, j], names=[self.name, "against"])
        elif against not in list(self.index):
            raise ModelError(
                f"{self.name!r} has no level {against!r}; it has {listing(self.index, 8)}."
            )
        else:
            i = np.delete(np.arange(len(self.index)), control := self.index.get_loc(against))
            j, index = np.full(len(i), control), self.index[i]
        gap, se = self.values[i] - self.values[j], np.sqrt(np.maximum(_apart(self.cov, i, j), 0))
        variance, *moves = (_apart(self._of(x), i, j) for x in self._effects.slopes)
        df = np.maximum(satterthwaite(variance, np.reshape(moves, (-1, len(i)))), 1)
        pvalue = 2 * stdtr(df, -np.abs(gap) / np.where(se > 0, se, np.nan))
        table = pd.DataFrame({"difference": gap, "se": se, "df": df, "pvalue": pvalue}, index)
        table[unknown := self._groups[i] != self._groups[j]] = np.nan
        self._name_unknown("differences", index[unknown])
        return table

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Those whose difference can be estimated, of the levels that the data have."""
        seen = (
            np.ones(len(self.index), bool) if self.effect is None else self.effect.matrix.sum(0) > 0
        )
        same = np.equal.outer(self._groups, self._groups) & np.outer(seen, seen)
        i, j = np.nonzero(np.triu(same, 1))
        if not len(i):
            raise ModelError(f"No two levels of {self.name!r} can be compared in this design.")
        return i, j

    def variances(self) -> Array:
        return np.maximum(_apart(self.cov, *self.pairs), 0)

    def heritability(self) -> float:
        """One less the variance of the error of a difference, over that of the difference."""
        effects, effect, pairs = self._effects, self.effect, self.pairs
        assert effect is not None
        first, variance = self._first, effects.fit.start[f"var[{effect.name}]"]
        spread = 2 if effect.kinship is None else _apart(effect.kinship, *pairs).mean()
        errors = _apart(effects.cov[first:, first:], *pairs).mean()
        return float(1 - errors / (spread * variance)) if variance else 0.0

    def critical(self, alpha: float) -> float:
        """Student's t, on the degrees of freedom of the average variance of a difference."""
        moments = np.array([_apart(self._of(x), *self.pairs).mean() for x in self._effects.slopes])
        return float(stdtrit(max(float(satterthwaite(moments[0], moments[1:])), 1), 1 - alpha / 2))

    def _of(self, cov: Array) -> Array:
        return self._rows @ (self._rows @ cov).T

    def _made_estimable(self, rows: Any) -> Any:
        """A covariate that factors determine, as a flag for the checks, takes the value that they
        give it. Levels that remain beyond the data in the same way form a group."""
        design = self._effects.design
        gaps = rows @ design.null
        numeric = np.zeros(len(design.kept), bool)
        for term in design.terms:
            numeric[term.columns] = bool(term.variables) and not term.factors
        if (numeric := numeric & design.null.any(axis=1)).any():
            change = -gaps @ np.linalg.pinv(design.null[numeric], 1e-9)
            rows = rows + sparse.csr_array(change) @ sparse.eye_array(len(numeric)).tocsr()[numeric]
            gaps = rows @ design.null
        gaps = np.round(gaps / np.abs(design.null).max(axis=0, initial=1), 7) + 0.0
        self._unknown = gaps.any(axis=1)
        self._groups = (
            np.unique(gaps, axis=0, return_inverse=True)[1].ravel()
            if gaps.any()
            else 0 * self._unknown
        )
        return rows

    def _name_left_out(self) -> None:
        if self._left_out:
            whole = ":".join([self.name, *self._left_out])
            warn(
                [
                    f"{listing(self._left_out)} is constant within each level of {self.name!r}, "
                    f"but its effect is averaged out. To include it, ask for {whole!r}."
                ]
            )

    def _name_unknown(self, what: str, labels: pd.Index) -> None:
        if len(labels):
            warn(
                [
                    f"The {what} for {listing(list(labels[:6]), 5)} cannot be estimated, and are "
                    f"NaN: {self.name!r} is confounded with another factor, or a combination of "
                    "levels has no data. Name both, as in 'gen:site', or make the other random."
                ]
            )


def _decided(design: SparseDesign, names: list[str]) -> list[str]:
    """The variables of the mean that those columns determine, as a variety does being a check."""
    groups = design.frame.groupby(names, sort=False, observed=True)
    others = [x for x in design.variables if x not in names] * (groups.ngroups < len(design.frame))
    return [x for x in others if groups[x].nunique().max() == 1]


def _apart(cov: Array, i: Array, j: Array) -> Array:
    own = cov.diagonal()
    return own[i] + own[j] - 2 * cov[i, j]
