"""Which terms of the mean are lagged too."""

import re
from collections.abc import Sequence

import numpy as np

from spatlat._types import Array
from spatlat.errors import DataError, ModelError, listing
from spatlat.models.regions.law import WeightsLaw, standardised


def lagged_terms(law: WeightsLaw, labels: Sequence[str]) -> list[int]:
    """`const` is among them if the rows of W differ in their sums, and are not standardised."""
    if not isinstance(law.durbin, bool):
        return sorted({i for name in law.durbin for i in _named(name, labels)})
    if not law.durbin:
        return []
    sums = law.filter.W @ np.ones(law.filter.n)
    level = np.ptp(sums) <= 1e-6 * np.abs(sums).max() or standardised(law.filter.W)
    if not (chosen := [i for i, label in enumerate(labels) if label != "const" or not level]):
        raise ModelError(f"{law} lags the covariates, but there are none; give formula= or exog=.")
    return chosen


def check_rank(terms: Array, labels: Sequence[str]) -> None:
    """Over the observed regions."""
    if len(terms) < len(labels) + 5:
        raise DataError(
            f"{len(terms)} observed regions are too few for {len(labels)} terms in the mean."
        )
    left = np.abs(np.diag(np.linalg.qr(terms, mode="r")))
    if (lost := left <= 1e-10 * np.linalg.norm(terms, axis=0)).any():
        label = labels[lost.argmax()]
        cure = "list the others in durbin=" if label.startswith("W.") else "drop or merge it"
        raise DataError(
            f"The covariates are collinear: over the observed regions, {label!r} is a linear "
            f"function of the terms before it; {cure}."
        )


def _named(name: str, labels: Sequence[str]) -> list[int]:
    """A label; all the levels of a term; or else every term that is made from that variable."""
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.(])")
    terms = [re.sub(r"\[[^]]*\]", "", label) for label in labels]
    found = [i for i, term in enumerate(terms) if name in (labels[i], term) or term == f"C({name})"]
    if not (found := found or [i for i, term in enumerate(terms) if word.search(term)]):
        raise ModelError(f"durbin names {name!r}, but the mean has only {listing(labels)}.")
    return found
