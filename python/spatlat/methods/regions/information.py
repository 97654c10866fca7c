"""The expected information of the observed values, by dense algebra."""

from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.engine.linear import invert
from spatlat.models.regions.law import WeightsLaw


def expected(
    law: WeightsLaw,
    theta: Array,
    parts: list[Any],
    design: Array,
    trend: Array,
    seen: Array,
    reml: bool,
) -> tuple[Array, Array]:
    """That about θ, with the mean eliminated; and [coefficients, θ], how θ's error moves the mean.

    `parts` are the law's `noise_parts`.
    """
    (rho, lam), sigma2, W = law.coefficients(theta), theta[-1], law.filter.W.toarray()
    parts, A = [part.toarray() for part in parts], np.eye(len(W)) - rho * W
    spread = np.linalg.inv(A)
    noise = sum(lam**j * part for j, part in enumerate(parts))
    # Multiplied by this root of the precision, the values are white.
    root = np.linalg.cholesky(noise).T
    colour = np.linalg.inv(root)
    turns, moves = [], np.zeros((len(W), len(theta)))
    for kind, i in law.structure.items():
        if kind == "lag":
            spill = root @ W @ spread
            half = spill @ colour
            turns.append(half + half.T)
            moves[:, i] = spill @ trend
        else:
            slope = sum(j * lam ** (j - 1) * part for j, part in enumerate(parts) if j)
            turns.append(-colour.T @ slope @ colour)
    turns.append(np.eye(len(W)) / sigma2)
    # A missing value is as good as one with a coefficient of its own.
    gaps, white = np.linalg.qr(root @ A[:, ~seen])[0], root @ design
    white, moves = (x - gaps @ (gaps.T @ x) for x in (white, moves))
    pull = invert(white.T @ white) @ white.T @ moves
    moves -= white @ pull
    lost = np.hstack([gaps, np.linalg.qr(white)[0]]) if reml else gaps
    turns = [x - lost @ (lost.T @ x) for x in turns]
    traces = np.array([[np.sum(a * b.T) for a in turns] for b in turns])
    return traces / 2 + moves.T @ moves / sigma2, -pull
