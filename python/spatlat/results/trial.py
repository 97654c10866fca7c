"""What `trial` returns."""

import os
import textwrap
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat.data.origin import origin
from spatlat.engine.fit import Fit
from spatlat.errors import listing
from spatlat.inference.summary import Summary, summarise
from spatlat.plots import OUTLYING
from spatlat.results.mixed import MixedResults

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart

_MOST_OUTLIERS = 20
_STRIPED = -0.8  # a correlation between neighbours


class Design(NamedTuple):
    value: str
    treatment: str
    predicted: bool  # whether the treatment is random
    mean: str  # the right side of the formula
    blocks: list[str]  # those of the random terms that were found by their names


class _Part(NamedTuple):
    heading: str
    words: str
    table: pd.DataFrame | None = None  # of text

    def text(self) -> str:
        lines = [self.heading, "-" * len(self.heading), textwrap.fill(self.words, 78)]
        return "\n".join(lines if self.table is None else [*lines, "", self.table.to_string()])

    def html(self) -> str:
        table = "" if self.table is None else f'<div class="wide">{self.table.to_html()}</div>'
        return f"<h2>{escape(self.heading)}</h2>\n<p>{escape(self.words)}</p>\n{table}"


class TrialResults(MixedResults):
    """The model that `trial` chose. Its summary, plots and report also cover the treatments."""

    def __init__(
        self, fit: Fit[Any], design: Design, candidates: pd.DataFrame, plain: Fit[Any]
    ) -> None:
        super().__init__(fit)
        self._design, self._plain = design, plain
        #: The models that were tried, as `compare` ranks them. The first is this one.
        self.candidates: pd.DataFrame = candidates

    @working("summarising")
    def summary(self) -> Summary:
        """The fit, the choice of model, the tests, the precision, outliers and the ranked means."""
        fit = self._variances()
        parts = [self._choice(), *self._findings(), self._outliers(), self._means()]
        summary = Summary("\n\n".join([fit, *(part.text() for part in parts)]))
        summary._html = "\n".join([fit._repr_html_(), *(part.html() for part in parts)])
        return summary

    def _write_report(
        self, path: str | os.PathLike[str], title: str | None, more: Any, warnings: list[str]
    ) -> None:
        from spatlat.results.report import write_report

        sections = {"The field and the treatments": self._charts()} | more
        title = "A field trial" if title is None else str(title)
        before = [part.html() for part in (*self._findings(), self._choice())]
        after = [part.html() for part in (self._outliers(), self._means())]
        labels = list(self._own_labels), ()
        write_report(path, title, self._variances(), labels, warnings, sections, (before, after))

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.trial import means_chart

        return [*super()._charts(), means_chart(self._ranked, self._design.value)]

    def _facts(self) -> dict[str, str]:
        design, facts = self._design, super()._facts()
        facts["Fixed terms"] = design.mean
        if design.blocks:
            facts["Blocks"] = f"{listing(design.blocks)}: found by name, and taken as random"
        return facts

    @property
    def _own_labels(self) -> pd.Index:
        return self.params.index[: len(self._fit.theta)]

    @cached_property
    def _ranked(self) -> pd.DataFrame:
        return ranked(self, self._design.treatment)

    def _variances(self) -> Summary:
        """Without the coefficients of the treatments, which the means stand for."""
        facts = self._facts()
        facts["Method"] = "REML" + " (did not converge)" * (not self.converged)
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int()]
        table = pd.concat(columns, axis=1).loc[self._own_labels]
        return summarise(repr(self.model), facts, table, self._doubts)

    def _choice(self) -> _Part:
        table = self.candidates
        shown = pd.DataFrame({"AIC": table["aic"].map("{:.1f}".format)}).rename_axis(None)
        if not table["converged"].all():
            shown[""] = np.where(table["converged"], "", "did not converge")
        words = "The first has the least AIC by REML, and is used. Nugget() alone has no pattern."
        for label, value in self.params[self._own_labels].items():
            if str(label).startswith("rho_") and value < _STRIPED:
                words += (
                    f" {label} is {value:.2f}, which suggests stripes that are high and low by "
                    "turns, as from sowing or harvesting back and forth. The means allow for them."
                )
        return _Part("Models tried", words, shown)

    def _findings(self) -> list[_Part]:
        name, plain = self._design.treatment, MixedResults(self._plain)
        blocked = any(effect.name != name for effect in self._plain.problem.effects)
        other = "blocks alone" if blocked else "no spatial model"
        if self._design.predicted:
            words = f"The heritability of {name} is {self.heritability(name):.2f}"
            if np.isfinite(plain.bse[f"var[{name}]"]):  # else no entry is replicated
                words += f"; with {other} it is {plain.heritability(name):.2f}"
            words += "."
        else:
            sed, before = self.sed(name), plain.sed(name)
            words = (
                f"The mean standard error of a difference (SED) is {_figure(sed, sed)}, and the "
                f"least significant difference at 5% (LSD) is {_figure(self.lsd(name), sed)}. "
            )
            if self._plain is self._fit:
                words += f"No model tried does better than {other}."
            else:
                words += (
                    f"With {other} the SED is {_figure(before, sed)}, so the relative efficiency "
                    f"is {(before / sed) ** 2:.0%}."
                )
        parts = [_Part("Precision", words)]
        if len(tests := self.anova()):
            styles = {"F": "{:.2f}", "df": "{:.0f}", "df_denom": "{:.1f}", "pvalue": "{:.2g}"}
            shown = pd.DataFrame({k: tests[k].map(style.format) for k, style in styles.items()})
            words = "A small pvalue is evidence that the levels of a term differ."
            parts.insert(0, _Part("Analysis of variance", words, shown.rename_axis(None)))
        return parts

    def _outliers(self) -> _Part:
        grid, scores = self._problem.data, np.ravel(self.innovations)
        cells = np.flatnonzero(np.abs(scores) > OUTLYING)
        beyond = f"a standardised residual beyond {OUTLYING:g} in size"
        if not len(cells):
            return _Part("Outlying plots", f"No plot has {beyond}.")
        words = (
            f"{len(cells)} of the plots {'has' if len(cells) == 1 else 'have'} {beyond}; chance "
            "gives about 1 in 370. They are kept in the analysis, so check them in the field book."
        )
        words += f" These are the {_MOST_OUTLIERS} largest." * (len(cells) > _MOST_OUTLIERS)
        cells = cells[np.argsort(-np.abs(scores[cells]))][:_MOST_OUTLIERS]
        places = zip(grid.coords.items(), np.unravel_index(cells, grid.shape), strict=True)
        where = {name: along[i] for (name, along), i in list(places)[-2:]}
        if by := self._problem.spec.by:
            where = {by: origin(grid).table[by].loc[cells].to_numpy()} | where
        columns = [
            origin(grid).table[self._design.treatment].loc[cells].astype(str),
            [f"{x:g}" for x in np.ravel(grid.values)[cells]],
            [f"{x:.1f}" for x in scores[cells]],
        ]
        table = pd.DataFrame(
            list(zip(*columns, strict=True)),
            [", ".join(f"{name} {at[i]}" for name, at in where.items()) for i in range(len(cells))],
            [self._design.treatment, self._design.value, "residual"],
        )
        return _Part("Outlying plots", words, table)

    def _means(self) -> _Part:
        table, unit = self._ranked, self._ranked["se"].median()
        shown = table[["mean", "se"]].map(lambda x: _figure(x, unit))
        shown.insert(0, "rank", table["rank"].astype(object).fillna("").astype(str))
        kind = "Predictions (BLUPs)" if self._design.predicted else "Adjusted means"
        words = f"{kind} of {self._design.value} by {self._design.treatment}, greatest first."
        if not self._design.predicted:
            words += " Each se includes the error of the field's level, so judge a gap by the SED."
        return _Part("Ranked means", words, shown.rename_axis(None))


def ranked(results: MixedResults, treatment: str) -> pd.DataFrame:
    """The means with their ranks, greatest first. One that is not estimable has no rank."""
    means = results.means(treatment).sort_values("mean", ascending=False, kind="stable")
    return means.assign(rank=means["mean"].rank(method="min", ascending=False).astype("Int64"))


def _figure(x: float, error: float) -> str:
    """With enough places to show the error's first three digits."""
    places = 2 - int(np.floor(np.log10(error))) if 0 < error < np.inf else 3
    return f"{x:.{max(places, 0)}f}" if np.isfinite(x) else "not estimable"
