"""Minima and roots of smooth functions, over a region that only the function knows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from spatlat._types import Array

_PRECISION = 1e-15  # a smaller gain is lost in rounding


class Jet(NamedTuple):
    """A function's value with its first and second derivatives."""

    value: float
    gradient: Array
    hessian: Array


class Minimum(NamedTuple):
    x: Array
    value: float
    converged: bool


Objective = Callable[[Array], Jet | None]


class _Point:
    """The objective at x, with its curvature made positive so that steps lead away from saddles.

    If the Hessian is only a stand-in, BFGS updates along the last few steps correct it.
    """

    def __init__(self, x: Array, jet: Jet, previous: "_Point | None" = None) -> None:
        self.x, self.value, self.gradient = x, jet.value, jet.gradient
        self.steps: list[tuple[Array, Array]] = []
        hessian = jet.hessian
        if previous is not None:
            self.steps = [*previous.steps[-3:], (x - previous.x, jet.gradient - previous.gradient)]
            for step, change in self.steps:
                bent = hessian @ step
                if step @ change > 0.05 * (step @ bent) > 0:
                    hessian = hessian + np.outer(change, change) / (step @ change)
                    hessian -= np.outer(bent, bent) / (step @ bent)
        curvature, self.directions = np.linalg.eigh(hessian)
        self.curvature = np.maximum(np.abs(curvature), 1e-9 + 1e-14 * curvature.max(initial=0))
        #: What a Newton step would gain.
        self.gain = float((jet.gradient @ self.directions) ** 2 @ (0.5 / self.curvature))


def minimise(
    objective: Objective, start: Array, jet: Jet, cells: float, tolerance: float, secant: bool
) -> Minimum:
    """Trust-region Newton steps from a start and its jet. The objective is None where invalid.

    The objective is −2 llf / cells, and a search has converged if what it leaves is negligible
    beside the sampling error. It stops early once it can gain less than `tolerance` in llf.
    `secant` says that the objective's Hessian is a stand-in.
    """
    here, precision = _Point(start, jet), max(_PRECISION, 2 * tolerance / cells)
    for _ in range(8):
        if here.gain <= precision:
            break
        before, here = here, _search(objective, here, precision, secant)
        if cells * min(here.gain, before.value - here.value) < max(1e-6, 10 * tolerance):
            break
    return Minimum(here.x, here.value, cells * here.gain < max(1e-3, 100 * tolerance))


def find_root(equations: Callable[[Array], Array], start: Array, free: Array) -> tuple[Array, bool]:
    """Solve the free equations for the free parameters. Without a root, the start comes back."""
    x = start.copy()

    def reduced(values: Array) -> Array:
        x[free] = values
        return equations(x)[free]

    if not free.any():
        return start, True
    # A short first step keeps the search by the root that is near the start.
    found = scipy.optimize.root(reduced, start[free], options={"factor": 0.1, "xtol": 1e-12})
    return (x, True) if np.abs(reduced(found.x)).max() < 1e-8 else (start, False)


def _search(objective: Objective, start: _Point, precision: float, secant: bool) -> _Point:
    # Stiff directions, such as the one towards a barrier, are shrunk to unit curvature.
    basis = start.directions / np.sqrt(np.maximum(start.curvature, 0.1))
    origin = np.zeros(len(start.x))
    seen: dict[bytes, _Point | None] = {origin.tobytes(): start}

    def value(u: Array) -> float:
        if (key := u.tobytes()) not in seen:
            x = start.x + basis @ u
            jet = objective(x)
            valid = jet is not None and math.isfinite(jet.value + jet.hessian.sum())
            best = (
                min(filter(None, seen.values()), key=lambda point: point.value) if secant else None
            )
            seen[key] = _Point(x, jet, best) if jet is not None and valid else None
        point = seen[key]
        return point.value if point else math.inf

    def at(u: Array) -> _Point:
        return seen.get(u.tobytes()) or start

    def hessian(u: Array) -> Array:
        turned = basis.T @ at(u).directions
        return (turned * at(u).curvature) @ turned.T

    def stop_when_done(u: Array) -> None:
        if at(u).gain <= precision:
            raise StopIteration

    found = scipy.optimize.minimize(
        value,
        origin,
        jac=lambda u: at(u).gradient @ basis,
        hess=hessian,
        method="dogleg",
        callback=stop_when_done,
        options={"gtol": 0, "maxiter": 25, "initial_trust_radius": 0.5, "max_trust_radius": 4},
    )
    return at(found.x)
