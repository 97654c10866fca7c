"""The search for ρ, with few factorisations, and the traces of G = W (I − ρW)⁻¹ at it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from spatlat._types import Array
from spatlat.errors import DataError
from spatlat.models.regions.filter import Factor, WeightsFilter

#: Where the search for |ρ| ‖W‖ ends if no eigenvalue bounds it.
FARTHEST = 1e6

#: The log-likelihood without its determinant, and the derivative of that, at ρ.
Profile = Callable[[float], tuple[float, float]]


class Maximum(NamedTuple):
    rho: float
    log_det: float
    trace: float  # of G
    square: float  # the trace of G²
    factor: Factor  # at ρ, or within a twentieth of a standard error of it
    converged: bool = True


def maximise(weights: WeightsFilter, profile: Profile) -> Maximum:
    """Scan the whole interval with the spectrum of W; then refine, unless that is exact."""
    spectrum, norm = weights.spectrum, weights.norm
    low, high = np.clip(weights.interval, -FARTHEST / norm, FARTHEST / norm) * (1 - 1e-8)
    scan = np.tan(np.linspace(np.arctan(low * norm), np.arctan(high * norm), 65)) / norm
    best = int(np.nanargmax([profile(rho)[0] + spectrum.log_det(rho) for rho in scan]))
    around = scan[max(best - 1, 0)], scan[min(best + 1, len(scan) - 1)]
    rho = _root(lambda rho: profile(rho)[1] - spectrum.trace(rho), *around, scan[best])
    if not weights.small:
        return _refine(weights, profile, rho, low, high)
    factor = weights.valid_factor(rho)
    traces = spectrum.trace(rho), spectrum.trace(rho, 2)
    return Maximum(rho, factor.log_det, *traces, factor)


def at_fixed(weights: WeightsFilter, rho: float) -> Maximum:
    """As `maximise` returns it, but without `square`, which only the error of ρ needs."""
    factor = weights.factor(rho, slope=True) or weights.valid_factor(rho)
    return Maximum(rho, factor.log_det, -factor.slope, 0.0, factor)


def asymmetry(weights: WeightsFilter, factor: Factor) -> float:
    """tr G'G − tr G² = ½‖G − G'‖²: exact for a small W, and from seeded probes for a large one."""
    W, n = weights.W, weights.n
    if not (W != W.T).nnz:
        return 0.0
    if weights.small:
        probes, count = np.eye(n), 1
    else:  # the factor is complex, so each solve takes two probes
        signs = np.random.default_rng(1).choice([-1.0, 1.0], (2, n, max(4, 200_000 // n)))
        probes, count = signs[0] + 1j * signs[1], 2 * signs.shape[2]
    difference: Array = W @ factor.lu.solve(probes) - W.T @ factor.lu.solve(probes, "T")
    return float(np.linalg.norm(difference)) ** 2 / (2 * count)


def _refine(
    weights: WeightsFilter, profile: Profile, rho: float, low: float, high: float
) -> Maximum:
    """Correct the rough tr G by a line through its last two exact values, and solve again.

    The exact score keeps a bracket, which is bisected whenever that does not work.
    """
    spectrum, limits, found = weights.spectrum, [low, high], None
    last, error, tilt, moves = rho, 0.0, 0.0, [np.inf, np.inf]

    def trace(at: float) -> float:
        return spectrum.trace(at) + error + tilt * (at - last)

    for _ in range(80):
        if (factor := weights.factor(rho, slope=True)) is None:
            low, high = (low, rho) if rho > 0 else (rho, high)
            limits[int(rho > 0)] = rho
            rho = (low + high) / 2
            continue
        if found and rho != last:
            tilt += (-factor.slope - trace(rho)) / (rho - last)
        near = abs(rho - last) < 0.1 * min(rho - limits[0], limits[1] - rho) and found is not None
        last, error = rho, -factor.slope - spectrum.trace(rho)
        low, high = (rho, high) if profile(rho)[1] + factor.slope > 0 else (low, rho)
        root = _root(lambda at: profile(at)[1] - trace(at), low, high, np.nan)
        square = spectrum.trace(rho, 2) + tilt
        found = Maximum(rho, factor.log_det, trace(rho), square, factor)
        # Roughly the standard error of ρ, or less.
        unit = 1 / np.sqrt(2 * abs(square) + weights.W.data @ weights.W.data)
        if near and abs(root - rho) < 0.05 * unit:
            log_det = factor.log_det - (root - rho) * (trace(rho) + trace(root)) / 2
            square = spectrum.trace(root, 2) + tilt
            return found._replace(rho=root, log_det=log_det, trace=trace(root), square=square)
        if high - low < 1e-8 * max(abs(rho), unit):
            return found
        if not abs(root - rho) < moves[-2] / 2:
            root = (low + high) / 2
        elif abs(root - rho) < 1e-3 * unit:  # the two values must be far enough apart for a slope
            root = rho + min(1e-3 * unit, (high - low) / 2) * (1 if rho == low else -1)
        moves.append(abs(root - rho))
        rho = root
    if found is None:
        raise DataError("I - rho W could not be factorised at any rho that was tried.")
    return found._replace(converged=False)


def _root(score: Callable[[float], float], low: float, high: float, otherwise: float) -> float:
    if not score(low) >= 0 >= score(high):
        return float(otherwise)
    return float(brentq(score, low, high, xtol=1e-14 * (high - low) + 1e-300, disp=False))
