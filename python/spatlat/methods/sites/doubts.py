"""Panels that a model cannot be fitted to, and reasons to doubt a fit."""

import numpy as np
from scipy.linalg import qr

from spatlat._types import Array
from spatlat.errors import DataError, listing
from spatlat.methods.sites.record import Completed, Record, gram_matrix
from spatlat.methods.sites.setting import PanelSetting


def check_data(problem: PanelSetting) -> list[str]:
    """Raise if the likelihood has no maximum; otherwise return any warnings."""
    model, values, sites = problem.model, problem.record.values, problem.data.sites
    counts = np.count_nonzero(~np.isnan(values[:, model.p :]), axis=1)
    needed = _parameters_by_site(problem)
    if (short := counts <= needed).any():
        j = int(short.argmax())
        what = f"{max(problem.times, 0)} times after the first {model.p} are too few for {model}"
        if problem.times > needed[j]:
            what = f"Site {sites[j]!r} has {counts[j]} values, too few for {model}"
        raise DataError(
            f"{what}, which needs more than {needed[j]}; lower p, or give it few neighbors and "
            "lag_neighbors."
        )
    spans = np.nanmax(values, axis=1) - np.nanmin(values, axis=1)
    if (flat := spans == 0).any():
        raise DataError(f"Site {sites[flat.argmax()]!r} is constant; drop it.")
    if (extreme := np.abs(np.log10(spans)) > 60).any():  # the variance of prec is a fourth power
        j = int(extreme.argmax())
        raise DataError(f"Site {sites[j]!r} varies by {spans[j]:.1g}; change its units.")
    warnings = _check_pairs(problem) + _check_succession(problem)
    if (few := counts < 10 * needed).any():
        j = int(np.argmax(few * needed / counts))
        warnings.append(
            f"Site {sites[j]!r} has {needed[j]} parameters for {counts[j]} values. With fewer than "
            "ten values for each, standard errors and intervals are too narrow."
        )
    return warnings


def dependent(problem: PanelSetting) -> DataError:
    """The error for a likelihood without a maximum. It names the sites involved, if it can."""
    record, sites = problem.record, problem.data.sites
    for site, values in zip(sites, record.values, strict=True):
        changes = np.abs(np.diff(values[~np.isnan(values)]))
        early = changes[: len(changes) // 10 + 1]
        if problem.model.p and 0 < 1e4 * early.max() < np.median(changes[-len(early) :]):
            return DataError(
                f"Site {site!r} is explosive: it grows so fast that rounding hides its errors; "
                "take logarithms."
            )
    scaled = (record.values - record.prior_mean[:, None]) * record.prior_precision[:, None] ** 0.5
    gram = gram_matrix(np.nan_to_num(scaled), problem.model.p, True)
    upper, order = qr(gram, mode="r", pivoting=True)
    lost = order[np.abs(upper.diagonal()) < 1e-10] % len(sites)
    who = f"Site {sites[lost[0]]!r}" if len(lost) and problem.times > len(gram) else "Some site"
    return DataError(
        f"{who} is an exact linear function of the other sites, the past or the covariates, as a "
        "total would be, or the times are too few to show otherwise; drop it, or use fewer "
        "neighbours."
    )


def review(problem: PanelSetting, whole: Completed, converged: bool) -> list[str]:
    dynamics, warnings = whole.dynamics, []
    errors = dynamics.errors(whole.series)
    errors *= errors
    variances = errors.mean(axis=1)
    # With gaps, the search only creeps towards an infinite precision, and never settles.
    limit = 1e15 if converged else 1e8
    exact = dynamics.precision.diagonal() > limit * problem.record.prior_precision
    if exact.any() and dynamics.radius < 1.001:
        raise dependent(problem)
    if dynamics.radius >= 1:
        warnings.append(
            f"The fitted autoregression is explosive: it has a root of modulus "
            f"{dynamics.radius:.4f}. Forecasts grow without bound, and neither const nor the "
            "standard errors mean much. Remove a trend, or take differences or logarithms."
        )
    elif dynamics.radius > max(0.5, 1 - 10 / problem.times):
        warnings.append(
            f"A root of modulus {dynamics.radius:.4f} can hardly be told from 1 in "
            f"{problem.times:,} times. If the series wander or trend, the standard errors, of "
            "const above all, are too small, and no quick interval holds. Use "
            "conf_int(method='bootstrap'), or take differences."
        )
    kurtosis = np.einsum("jt,jt->j", errors, errors) / problem.times / (variances**2 + 1e-300)
    seen = 1 - len(problem.record.cells) / whole.series.size
    if problem.spec.cov_type == "gaussian" and (typical := np.median(kurtosis) * seen) > 5:
        warnings.append(
            f"The errors have heavy tails (kurtosis {typical:.1f}), so the standard errors of prec "
            "are too small, though its intervals allow for that. Use cov_type='robust', or a "
            "transform."
        )
    return warnings


def _parameters_by_site(problem: PanelSetting) -> np.ndarray:
    """How many each site's equation has, given the other sites at that time."""
    (lags, precision, means), count = problem.blocks, len(problem.data.sites)
    total = np.zeros(count)
    upper = precision.entries.rows, precision.entries.cols
    for block, owners in (
        (lags, [lags.entries.rows]),
        (precision, upper),
        (means, [means.entries.cols]),
    ):
        ties = abs(block.spread)
        shares = ties @ (1 / ties.sum(axis=0))
        if block is precision:
            shares = shares / (1 + (upper[0] == upper[1]))
        total += sum(np.bincount(owner, shares, count) for owner in owners)
    return np.ceil(total - 1e-9).astype(int)


def _check_succession(problem: PanelSetting) -> list[str]:
    """Without successive values the likelihood is level at zero lags, where the search starts."""
    if not (lags := problem.blocks[0]).size:
        return []
    seen = ~np.isnan(problem.record.values)
    if 1 not in np.diff(np.flatnonzero(seen.any(axis=0))):
        raise DataError("No two successive times have values; drop the empty times between them.")
    if not lags.is_plain or (paired := (seen[:, 1:] & seen[:, :-1]).any(axis=1)).all():
        return []
    return [
        f"Site {problem.data.sites[paired.argmin()]!r} never has values at two successive times, "
        "so its lags may be far out; consider tie='ar[own]'."
    ]


def _moments(record: Record, sites: Array, times: slice) -> tuple[Array, Array, Array]:
    """Over the times that each pair shares: their count, and that times the first one's sum of
    squares and their sum of products, about their means. Each site has a variance of about 1."""
    x = record.values[sites, times] - record.prior_mean[sites, None]
    x *= record.prior_precision[sites, None] ** 0.5
    if (gaps := np.isnan(x)).any():
        x[gaps], seen = 0, 1.0 - gaps
        counts, sums, squares = seen @ seen.T, x @ seen.T, x**2 @ seen.T
    else:
        counts = np.full((len(x), len(x)), float(x.shape[1]))
        sums, squares = x.sum(axis=1)[:, None], np.einsum("jt,jt->j", x, x)[:, None]
    return counts, counts * squares - sums**2, counts * (x @ x.T) - sums * sums.T


def _suspects(record: Record) -> Array:
    """All sites but those that a sample of the times shows to differ from every other."""
    sites, times = record.values.shape
    sample = slice(None, None, max(times // 300, 5))
    counts, spreads, products = _moments(record, np.arange(sites), sample)
    room = 1e-9 * times * counts * np.maximum(spreads, spreads.T)
    differ = (spreads * spreads.T - products**2 > room) & (counts > 2)
    return np.flatnonzero((~differ).sum(axis=1) > (counts.diagonal() > 2))


def _check_pairs(problem: PanelSetting) -> list[str]:
    chosen = _suspects(problem.record)
    sites, links = [problem.data.sites[j] for j in chosen], problem.model.links[chosen][:, chosen]
    counts, spreads, products = _moments(problem.record, chosen, slice(None))
    if problem.blocks[1].is_plain and (apart := np.argwhere(links & (counts < 3))).size:
        first, second = (sites[j] for j in apart[0])
        raise DataError(
            f"Sites {first!r} and {second!r} are observed together fewer than three times, so "
            "their link cannot be estimated; drop one, tie 'prec[neighbors]', or pass neighbors as "
            "a matrix without that pair."
        )
    same = products**2 > (1 - 1e-11) * spreads * spreads.T
    same = np.triu(same & (counts > 4) & (np.minimum(spreads, spreads.T) > 1e-9 * counts**2), 1)
    pairs = [f"{sites[j]!r} and {sites[k]!r}" for j, k in np.argwhere(same)]
    text = f"Sites {listing(pairs, 3)} hold the same series, up to scale; drop one of each."
    if (same & links).any():
        raise DataError(text)
    return [text] * bool(pairs)
