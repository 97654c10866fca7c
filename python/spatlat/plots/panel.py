"""The charts of a fit to a panel."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from scipy.linalg import solve_triangular
from scipy.spatial.distance import pdist

from spatlat._types import Array
from spatlat.data.neighbours import lag_sums
from spatlat.data.panel import Panel
from spatlat.data.places import positions
from spatlat.engine.fit import Fit
from spatlat.methods.sites.problem import PanelProblem
from spatlat.models.sites.dynamics import Dynamics
from spatlat.plots import curves
from spatlat.plots.charts import COLOURS, Chart, Curve, comparison, legend, note, quantiles
from spatlat.plots.maps import grid_map

_SITES = 30  # in the statistics
_SERIES, _TIMES = 4, 150  # drawn one by one


def panel_charts(fit: Fit[PanelProblem], residuals: Array, innovations: Array) -> list[Chart]:
    """The arrays are [times, sites]."""
    panel, transform = fit.problem.data, fit.problem.spec.transform.name
    sites, times = _chosen(panel), len(residuals)
    suffix = f", {transform} of the data" if transform else ""
    some = suffix + f", {len(sites)} of {len(panel.sites):,} sites" * (
        len(sites) < len(panel.sites)
    )
    between, own, doubt = _covariances(fit.problem.model.dynamics(fit.theta), sites, times)
    series = residuals[:, sites]
    correlations, spectra = [], []
    for values, covariance in zip(series.T, own, strict=True):
        tables = curves.autocorrelation(values), covariance / covariance[times - 1]
        correlations.append([table[times - 1 :][: times // 2 + 1] for table in tables])
        frequency, *powers = curves.periodogram(values, covariance)
        spectra.append(np.divide(powers, np.nanmean(values**2) or np.nan))
    correlation = Curve(np.arange(times // 2 + 1), *_average(correlations))
    count = curves.lags_worth_showing(correlation)
    noise = innovations / np.sqrt(_average(innovations**2) + 1e-300)
    counted = {"site": np.arange(1, len(panel.sites) + 1), "time step": np.arange(times)[-_TIMES:]}
    title = f"Standardised innovations{suffix}" + f", last {_TIMES} times" * (times > _TIMES)
    left = grid_map(title, "innovations", noise[-_TIMES:].T, counted)
    return [
        _series(panel),
        comparison(
            f"Autocorrelation, mean over sites{some}",
            curves.CORRELATION_ADVICE,
            {"": Curve(*(part[:count] for part in correlation))},
            ("lag, in time steps", "correlation"),
            doubt=doubt,
        ),
        _between_sites(f"Correlation between sites{some}", panel, sites, series, between, doubt),
        comparison(
            f"Periodogram and spectrum, mean over sites{some}",
            curves.SPECTRUM_ADVICE,
            {"": Curve(frequency, *_average(spectra))},
            ("frequency, in cycles per time step", "power / variance"),
            log=True,
            doubt=doubt,
        ),
        left._replace(
            advice="What each site's value adds to what the past predicted. Upright stripes are "
            "events that sites share, which the model allows; runs along a row are missed pattern."
        ),
        quantiles({"": noise}, suffix),
    ]


def time_axis(axes: Any, times: pd.Index) -> Array:
    """Label the axis, and return the times as it takes them."""
    axes.set_xlabel("time")
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return times.tz_localize(None).to_numpy()
    if isinstance(times, pd.TimedeltaIndex):
        axes.set_xlabel("time, in days")
        return (times / pd.Timedelta(days=1)).to_numpy()
    return times.to_numpy()


def _series(panel: Panel) -> Chart:
    def draw(axes: Any) -> None:
        x, entries = time_axis(axes, panel.times[-_TIMES:]), []
        for name, values, colour in zip(
            panel.sites[:_SERIES], panel.values.T, COLOURS, strict=False
        ):
            line = axes.plot(x, values[-_TIMES:], ".-", color=colour, linewidth=0.8, markersize=1.5)
            entries.append((line[0], name))
        legend(axes, entries)

    title = "Data" + f", first {_SERIES} sites" * (len(panel.sites) > _SERIES)
    title += f", last {_TIMES} times" * (len(panel.times) > _TIMES)
    return Chart(title, "The values as measured. Look for trends, seasons and odd values.", draw)


def _between_sites(
    title: str, panel: Panel, sites: Array, series: Array, covariance: Array, doubt: str
) -> Chart:
    seen, filled = (~np.isnan(series)).astype(float), np.nan_to_num(series)
    with np.errstate(invalid="ignore", divide="ignore"):
        observed, fitted = (
            (table / np.sqrt(np.outer(*[table.diagonal()] * 2)))[np.triu_indices(len(sites), 1)]
            for table in (filled.T @ filled / (seen.T @ seen), covariance)
        )

    def draw(axes: Any) -> None:
        if panel.coords is None:
            axes.plot(fitted, observed, "o", color=COLOURS[0], markersize=3.5)
            axes.axline((0, 0), slope=1, color="0.4", linewidth=1)
            axes.set(xlabel="correlation in the model", ylabel="correlation in the data")
        else:
            x = pdist(positions(panel.coords[sites], panel.lonlat))
            dots = axes.plot(x, observed, "o", color=COLOURS[0], markersize=3.5)[0]
            crosses = axes.plot(x, fitted, "+", color=COLOURS[1], markersize=5)[0]
            axes.set(xlabel="distance" + ", in km" * panel.lonlat, ylabel="correlation")
            legend(axes, [(dots, "data"), (crosses, "model")])
        if doubt or len(sites) == 1:
            note(axes, doubt or "There is only one site.")

    advice = "Each dot is a pair of sites, compared at the same time. " + (
        "The dots should lie near the line."
        if panel.coords is None
        else "Each should have one of the model's crosses close above or below it."
    )
    return Chart(title, advice, draw)


def _chosen(panel: Panel) -> Array:
    """All the sites; or a cluster in the middle, since near pairs say the most."""
    if panel.coords is None or len(panel.sites) <= _SITES:
        return np.arange(min(len(panel.sites), _SITES))
    places = positions(panel.coords, panel.lonlat)
    return np.argsort(np.linalg.norm(places - np.median(places, axis=0), axis=1))[:_SITES]


def _covariances(dynamics: Dynamics, sites: Array, times: int) -> tuple[Array, Array, str]:
    """Of those sites with each other; of each with itself at every lag; and why not, if NaN.

    They are sums over the responses to an impulse, which cost far less for a few sites than a
    Lyapunov equation does for all.
    """
    n, count = dynamics.sites, len(sites)
    state = np.zeros((max(dynamics.order, 1) * n, count))
    state[sites, np.arange(count)] = 1
    scale = np.tile(dynamics.precision.diagonal() ** -0.5, len(state) // n)[:, None]  # sites' units
    responses = []
    for _ in range(min(30_000, 20_000_000 // (n * count)) if dynamics.radius < 1 else 0):
        responses.append(state[:n])
        shifted = np.concatenate([state[n:], np.zeros((n, count))])
        state = shifted + dynamics.thin_ar.T @ state[:n] if dynamics.order else shifted
        if np.abs(state * scale).max() <= 1e-4 * scale[sites].min():
            break
    else:
        how = "barely" if responses else "not"
        doubt = f"The fit is {how} stationary, so the model is not drawn."
        return np.full((count, count), np.nan), np.full((count, 2 * times - 1), np.nan), doubt
    white = solve_triangular(dynamics.root, np.hstack(responses), lower=True).reshape(n, -1, count)
    reach = min(len(responses), times) - 1
    own = np.array([lag_sums(white[..., k], (0, reach))[0] for k in range(count)])
    flat = white.reshape(-1, count)
    return flat.T @ flat, np.pad(own, [(0, 0), (times - 1 - reach,) * 2]), ""


def _average(rows: Any) -> Array:
    """Over the first axis, leaving out NaN."""
    counts = np.sum(~np.isnan(rows), axis=0)
    return np.nansum(rows, axis=0) / np.where(counts > 0, counts, np.nan)
