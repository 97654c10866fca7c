"""The entries of a matrix that are parameters, and the ties among them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from spatlat._types import Array
from spatlat.errors import ModelError


class Entries:
    """Entry e, at `rows[e]` and `cols[e]`, is `(spread @ theta)[e]`; all others are zero.

    Entries of one name share a parameter. `groups` ties more of them, by name, where a leading
    minus changes the sign; a group is labelled `family[group]`.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        where: tuple[Array, ...],
        names: list[str],
        family: str,
        groups: Mapping[str, Sequence[str]],
    ) -> None:
        self.shape, (self.rows, self.cols) = shape, where
        labels, signs = np.array(names, dtype=object), np.ones(len(names))
        #: The groups that belong to this matrix.
        self.groups = [g for g, members in groups.items() if members[0].lstrip("-") in names]
        for group in self.groups:
            for member in groups[group]:
                if not (chosen := labels == member.lstrip("-")).any():
                    raise ModelError(
                        f"The tie {group!r} names {member!r}, which is no parameter of the same "
                        "kind as its first, or is tied already."
                    )
                labels[chosen], signs[chosen] = f"{family}[{group}]", -1 if member[0] == "-" else 1
        codes, distinct = pd.factorize(labels)
        self.labels: tuple[str, ...] = tuple(distinct)
        size = len(names), len(distinct)
        self.spread = sparse.csr_array((signs, (np.arange(len(names)), codes)), shape=size)

    def matrix(self, theta: Array) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.cols] = self.spread @ theta
        return matrix

    def parameters(self, matrix: Array) -> Array:
        """The average of each parameter's entries."""
        return self.spread.T @ matrix[self.rows, self.cols] / abs(self.spread).sum(axis=0)
