"""Time against size, for spatlat, each peer and one read of the array."""

import contextlib
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import spatlat as sl
from bench.cases.speed import fitter, rook_field
from bench.harness import Row, Skip, case, seconds
from bench.page import PAGE
from bench.rivals import debiased_whittle, package, spatialreg, spreg_moments

SAR, EXPONENTIAL = sl.SAR("rook", tie="all"), sl.Matern(0.5)
SIDES = (32, 64, 128, 256, 512, 1024, 2048, 4096)
PATIENCE = 3  # seconds: a contender that takes longer is not tried on a larger grid
Timer = Callable[[np.ndarray], float]


def _timed(call: Callable[[], object]) -> float:
    (once,) = seconds(call, repeat=1)
    return once if once > 0.5 else min(once, *seconds(call, repeat=4))


def _ours(model: Any, **options: Any) -> Timer:
    return lambda x: _timed(fitter(model, x, **options))


def _gpboost(x: np.ndarray) -> float:
    make, places = package("gpboost").GPModel, np.argwhere(np.isfinite(x)).astype(float)
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    with contextlib.redirect_stdout(io.StringIO()):
        return _timed(lambda: make(gp_coords=places, **options).fit(y=x.ravel()))


_SPAUTOLM = 'spautolm(y ~ 1, d, listw = w, method = "Matrix")'
CONTESTS: dict[str, tuple[Callable[[int], np.ndarray], dict[str, Timer]]] = {
    "A rook SAR": (
        lambda n: rook_field((n, n)),
        {
            "spatlat": _ours(SAR),
            "spreg, GM_Error_Het": lambda x: _timed(spreg_moments(x)),
            "spatialreg, spautolm": lambda x: spatialreg(_SPAUTOLM, "lambda", y=x)[0],
        },
    ),
    "An exponential covariance": (
        lambda n: EXPONENTIAL.simulate({"range": 10, "sigma2": 1}, (n, n), seed=1),
        {
            "spatlat, debiased": _ours(EXPONENTIAL, method="debiased"),
            "spatlat, tiles": _ours(EXPONENTIAL, method="tiles"),
            "debiased-spatial-whittle": lambda x: debiased_whittle(x)[0],
            "GPBoost": _gpboost,
        },
    ),
}


@case
def plot() -> Iterator[Row]:
    """Seconds on the largest grid that each was given; none goes on after taking 3 s."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, title in zip(figure.subplots(1, 2, sharey=True), CONTESTS, strict=True):
        draw, timers = CONTESTS[title]
        timers = timers | {"x.sum()": lambda x: _timed(x.sum)}
        times: dict[str, list[float]] = {name: [] for name in timers}
        for done, x in enumerate(map(draw, SIDES)):
            for name, found in times.items():
                if len(found) == done and max(found, default=0) < PATIENCE:
                    with contextlib.suppress(Skip):
                        found.append(timers[name](x))
        for name, found in times.items():
            if found:
                style = "k:" if name == "x.sum()" else "o-" if "spatlat" in name else "s--"
                axes.loglog(np.square(SIDES[: len(found)]), found, style, label=name, markersize=4)
                yield Row(f"{title}: {name}, {SIDES[len(found) - 1]}²", found[-1])
        axes.set(title=title, xlabel="cells", ylabel="seconds")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right", fontsize="small")
    figure.savefig(PAGE.parent / "images" / "growth.png", dpi=80)
