"""A chart with its words, and the two ways to show one: in a figure, or alone as an image."""

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import ndtri

from spatlat._extras import silence
from spatlat._types import Array

_SIZE = 4.4, 3.5  # inches
#: Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


class Chart(NamedTuple):
    title: str
    advice: str  # what to look for, in plain words
    draw: Callable[[Any], None]  # on a matplotlib Axes
    projection: str | None = None


class Curve(NamedTuple):
    x: Array
    observed: Array
    fitted: Array


class _ShownOnce(Figure):  # type: ignore[misc]
    def _repr_html_(self) -> Any:
        """A notebook shows a cell's value, and then every figure that is still open."""
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return super()._repr_html_()


def figure(charts: Sequence[Chart], columns: int = 3) -> Figure:
    from matplotlib import pyplot  # it picks a backend, which a report must not do

    columns = min(columns, len(charts))
    rows = -(-len(charts) // columns)
    size = _SIZE[0] * columns, _SIZE[1] * rows
    whole = pyplot.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)
    for i, chart in enumerate(charts, 1):
        axes = whole.add_subplot(rows, columns, i, projection=chart.projection)
        axes.set_title(plain(textwrap.fill(chart.title, 46, max_lines=3)), fontsize=10)
        chart.draw(axes)
    return whole


def png(chart: Chart) -> bytes:
    """Without its title, and in the default style, which suits a white page."""
    silence("Glyph|Matplotlib currently does not support", __name__)
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        alone, stream = Figure(_SIZE, layout="constrained"), io.BytesIO()
        chart.draw(alone.add_subplot(projection=chart.projection))
        alone.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return stream.getvalue()


def plain(name: Any) -> str:
    """So that matplotlib does not read it as mathematics."""
    return str(name).replace("$", r"\$")


def short(name: Any) -> str:
    """For an axis or a legend."""
    text = " ".join(str(name).split())
    return plain(text if len(text) <= 36 else text[:35] + "…")


def legend(axes: Any, entries: Sequence[tuple[Any, Any]]) -> None:
    """Of (artist, name) pairs. The space keeps a name that starts with an underscore."""
    handles, names = zip(*entries, strict=True)
    axes.legend(handles, [f" {short(name)}" for name in names], fontsize=8, framealpha=0.6)


def note(axes: Any, text: str) -> None:
    style = {"fontsize": 8, "bbox": {"color": "#fff3cd"}, "zorder": 1}  # beneath the dots
    axes.text(0.04, 0.1, textwrap.fill(plain(text), 30), transform=axes.transAxes, **style)


def comparison(
    title: str,
    advice: str,
    curves: Mapping[Any, Curve],
    labels: tuple[str, str],
    log: bool = False,
    doubt: str = "",
) -> Chart:
    """The data as dots and the model as lines. `doubt` says why the lines are absent."""

    def draw(axes: Any) -> None:
        entries = []
        for i, (name, curve) in enumerate(curves.items()):
            colour = COLOURS[i % len(COLOURS)]
            axes.plot(curve.x, curve.observed, "o", color=colour, markersize=3.5)
            entries.append((axes.plot(curve.x, curve.fitted, color=colour)[0], name))
        axes.set(xlabel=labels[0], ylabel=labels[1])
        floor = 0 if log else -np.inf
        if all(np.count_nonzero(curve.observed > floor) < 2 for curve in curves.values()):
            note(axes, "There are too few values to draw this.")
            return
        if log:
            axes.set_xscale("log", nonpositive="mask")
            axes.set_yscale("log", nonpositive="mask")
            for axis in (axes.xaxis, axes.yaxis):
                low, high = axis.get_view_interval()
                if high < 300 * low:
                    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
        else:
            axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        if doubt:
            note(axes, doubt)
        ink = "0.3" if len(entries) > 1 else COLOURS[0]
        key = [(Line2D([], [], color=ink, marker="o", markersize=3.5, linestyle=""), "data")]
        key += [(Line2D([], [], color=ink), "model")] * (not doubt)
        legend(axes, key + entries * (len(entries) > 1))

    return Chart(title, f"{doubt} {advice}".strip(), draw)


def normal_scores(values: Array) -> tuple[Array, Array]:
    """Normal quantiles, and the standardised values in order; thinned except in the tails."""
    values = np.sort(values[np.isfinite(values)].astype(float))
    if len(values) < 2:
        return values[:0], values[:0]
    scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
    kept = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], 500)))
    return scores[kept], (values[kept] - values.mean()) / (values.std() or 1)


def quantiles(samples: Mapping[Any, Array], suffix: str = "", noun: str = "innovation") -> Chart:
    def draw(axes: Any) -> None:
        entries = [
            (axes.plot(*normal_scores(values), "o", color=colour, markersize=2.5)[0], name)
            for colour, (name, values) in zip(COLOURS, samples.items(), strict=False)
        ]
        axes.axline((0, 0), slope=1, color="0.4", linewidth=1)
        axes.set(xlabel="normal quantile", ylabel=f"standardised {noun}")
        if len(entries) > 1:
            legend(axes, entries)

    advice = (
        f"The dots follow the line if the {noun}s have a normal distribution. A bow suggests a "
        "transform, such as the logarithm; dots far off at the ends are values worth checking."
    )
    return Chart(f"Q–Q plot of {noun}s{suffix}", advice, draw)
