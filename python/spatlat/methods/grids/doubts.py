"""Reasons to distrust an estimate, in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.engine.chart import limits, scaled
from spatlat.engine.estimator import Estimate
from spatlat.engine.linear import invert
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.grids.reflection import reflections
from spatlat.models.grids.sums import SumLaw


def grid_doubts(
    model: GridLaw, estimate: Estimate, cells: _core.Moments, edged: Shape | None
) -> list[str]:
    """`edged` is the grid's shape, if its edge adds errors that the method leaves out."""
    theta, cov = estimate.theta, estimate.cov
    doubts: list[str] = []
    if isinstance(model, RationalLaw):
        for f in model.filters:
            doubts += _filter_doubts(model, f, estimate, cells)
        if edged and not doubts and model.averages(theta[:-1]).edge_variance(edged) > 0.4:
            doubts.append(
                "The correlation is so strong, for a grid this small, that the edge adds errors "
                "which the standard errors of this method leave out. Try "
                "'interior', 'taper' or 'exact', or conf_int(method='bootstrap')."
            )
    else:
        for part, own in model.each(theta) if isinstance(model, SumLaw) else ():
            if isinstance(part, RationalLaw) and any(f.has_zero(own, 1e-3) for f in part.filters):
                doubts.append(f"{part} is at the edge of stationarity or of invertibility.")
        doubts += _bounds_reached(model, theta, cov, cells.variance)
    return doubts


def _filter_doubts(
    model: RationalLaw, f: _core.Filter, estimate: Estimate, cells: _core.Moments
) -> Iterator[str]:
    theta, cov = estimate.theta, estimate.cov[f.span, f.span]
    modulus, close, unresolved = f.edge(theta, cov)
    if close:
        if f.has_zero(theta):
            yield (
                "The estimates lie beyond the edge of stationarity: they describe no stationary "
                "field, and cannot be simulated. Try removing a trend, or method='auto'."
            )
            return
        if f.power > 0 and unresolved:
            yield (
                "The fit is on the boundary of invertibility (the moving average comes within "
                f"{modulus:.1g} of zero), so its standard errors cannot be trusted. Try adding "
                "autoregressive terms."
            )
        elif unresolved or (
            f.power < 0 and model.averages(theta[:-1]).misses_variance(theta[-1], cells)
        ):
            yield (
                f"The fit is at the edge of stationarity (the filter comes within {modulus:.1g} of "
                "zero), so its standard errors, above all the mean's, cannot be trusted. Try "
                "removing a trend, adding a nugget, or a richer stencil."
            )
    if f.one_sided and f.winds(theta):
        yield "The estimates are not causal: run forwards, the recursion would explode."
    if not (f.symmetric or f.one_sided) and np.diag(cov).all():
        # Near a point where two equivalent maxima merge, the distance between them, in standard
        # errors, is four times the z-score of their difference from that point.
        moves = np.array([image.coefficients for image in reflections(f, theta)]) - theta[f.span]
        moves = moves[(moves**2).sum(axis=1) <= 10**2 * cov.trace()]  # the others cannot be near
        if len(moves) > 1 and np.sort(np.sum(moves @ invert(cov) * moves, axis=1))[1] < 10**2:
            yield (
                "The fit is near a singular point, where maxima with the same spectrum merge (see "
                "equivalents()). Sums such as that of the coefficients at k and -k are identified, "
                "but single coefficients and their standard errors are not; try tie='pairs'."
            )


def _bounds_reached(model: GridLaw, theta: Array, cov: Array, variance: float) -> Iterator[str]:
    for i, domain in enumerate(model.domains(variance) or ()):
        (low, high), t = limits(domain), scaled(domain, theta[i])
        room = 0.01 * (high - low) if math.isfinite(high - low) else 1e-3
        vanishes = domain.log and theta[i] ** 2 < 1e-2 * cov[i, i] < domain.unit**2
        ordinary = model.labels[i] == "nugget"
        if cov[i, i] > 0 and not ordinary and (vanishes or min(t - low, high - t) < room):
            yield (
                f"{model.labels[i]} = {theta[i]:.3g} is on the boundary of its range, so the "
                "standard errors cannot be trusted; go by conf_int(). Or fix it, or use a simpler "
                "model."
            )
