"""The tables of a fit's factors."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatlat._blas import one_blas_thread
from spatlat._progress import working
from spatlat.engine.fit import Fit, solve
from spatlat.errors import ModelError, warn
from spatlat.inference.means import Effects, Levels
from spatlat.methods.mixed.problem import MixedProblem


class TermTables:
    """They come from the mixed-model equations, so a fit of another kind is made again as a mixed
    model. That changes nothing if it was exact and by REML."""

    _fit: Fit[Any]

    @working("testing")
    def anova(self) -> pd.DataFrame:
        """Kenward and Roger's (1997) F for each term, given those that do not contain it."""
        return self._effects.anova()

    @working("comparing levels")
    def means(self, name: str) -> pd.DataFrame:
        """The `mean` and `se` of each level: adjusted if the term is fixed, predicted if random.

        Levels of other fixed factors weigh equally, covariates are at their average, and other
        random terms are left out. `"gen:site"` gives each combination, with the random terms
        that those columns make up.
        """
        return self._levels(name).means()

    @working("comparing levels")
    def differences(self, name: str, against: Any = None) -> pd.DataFrame:
        """Between each pair of levels, or from one level. No p-value allows for their number."""
        return self._levels(name).differences(against)

    @working("comparing levels")
    def sed(self, name: str) -> float:
        """The standard error of a difference, averaged over the pairs of levels."""
        return float(np.sqrt(self._levels(name).variances()).mean())

    @working("comparing levels")
    def lsd(self, name: str, alpha: float = 0.05) -> float:
        """The least significant difference: `sed` times Student's t."""
        if not 0 < alpha < 1:
            raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        return self.sed(name) * self._levels(name).critical(alpha)

    @working("comparing levels")
    def heritability(self, name: str) -> float:
        """Of a random term, after Cullis, Smith and Coombes (2006)."""
        if (levels := self._levels(name)).effect is None:
            raise ModelError(
                f"Only a random term has a heritability; fit with random=[{name!r}], and leave it "
                "out of the formula."
            )
        return levels.heritability()

    @cached_property
    @one_blas_thread()
    def _effects(self) -> Effects:
        if isinstance((fit := self._fit).problem, MixedProblem):
            return Effects(fit)
        mixed = solve(MixedProblem.of(fit.problem).changed(start=fit.start))
        if (fit.solution.method, fit.solution.reml) != ("exact", mixed.solution.reml):
            warn(["These tables come from an exact REML fit; random=[] gives its parameters."])
        warn(text for text in mixed.solution.warnings if text not in fit.solution.warnings)
        return Effects(mixed)

    def _levels(self, name: str) -> Levels:
        known = vars(self).setdefault("_known", {})
        if name not in known:
            known[name] = Levels(self._effects, name)
        return known[name]

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k not in ("_effects", "_known")}
