"""Values in space: images of grids, dots for points, and a line where there is one axis."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.neighbours import minus
from spatlat.plots.charts import COLOURS, Chart, note, short

_PIXELS, _ALONG_A_LINE, _DOTS = 800, 5000, 20_000  # more than these cannot be seen
_ACROSS = re.compile(r"x|lon|long|longitude|east|easting|col|column", re.I)
_UP = re.compile(r"y|lat|latitude|north|northing|row", re.I)
_DOWNWARDS = re.compile(r"row|site|axis\d+|dim_\d+", re.I)
ADVICE = {
    "data": "The values as measured. Look for a slope from one side to the other, stripes, or "
    "single odd values.",
    "innovations": "What is left when the model has explained what it can. It should look like "
    "random speckle: patches or stripes are pattern that the model missed.",
    "trend": "The part of each value that the model puts down to where the plot lies, such as its "
    "soil. The means are adjusted for it. Without a nugget it holds all of a plot's error.",
    "residuals": "How far each value is from what the others predict, in standard deviations. It "
    "should look like speckle, with no patches or stripes. Outlying values are ringed.",
    "mean": "The best estimate at each place. Between measurements it is smoother than the truth.",
    "std": "How far off the prediction may be, in the units of the data. The truth is within twice "
    "this of the prediction about 19 times in 20.",
}


def grid_map(
    title: str, role: str, values: Array, coords: Mapping[str, Array], rings: Array | None = None
) -> Chart:
    """A plane through the middle of the grid. `role` is a key of `ADVICE`.

    `rings` is true at the cells to mark, on a grid that is a plane.
    """
    names = [name for name, along in coords.items() if len(along) > 1] or list(coords)[-1:]
    shown = _plane(names)
    values = values.reshape([len(coords[name]) for name in names])
    middle = {name: len(coords[name]) // 2 for name in names if name not in shown}
    values = values[tuple(middle.get(name, slice(None)) for name in names)]
    if middle:
        title += ", slice at " + ", ".join(f"{k} = {coords[k][i]:g}" for k, i in middle.items())
    if len(shown) == 1:
        return _profile(title, role, shown[0], coords[shown[0]], values, "-")
    if names.index(shown[0]) > names.index(shown[1]):
        values = values.T
    kept = [_thinned(coords[name], _PIXELS) for name in shown]
    y, x = (np.asarray(coords[name], float)[i] for name, i in zip(shown, kept, strict=True))
    image = minus(values[np.ix_(*kept)], 0)  # which quiets signalling NaNs
    gaps = bool(np.isnan(image).any())

    def draw(axes: Any) -> None:
        axes.set_facecolor("0.8")
        colours = colour_scale(role, image)
        layer = axes.pcolorfast(_edges(x), _edges(y), image, **colours)
        layer.set_interpolation("nearest")
        if rings is not None and not middle:
            marked = dict(zip(coords, np.nonzero(rings), strict=True))
            at = [coords[name][marked[name]] for name in shown[::-1]]
            for colour, width in (("black", 2.8), ("#f0e442", 1.2)):
                ring = {"color": colour, "markeredgewidth": width, "fillstyle": "none"}
                axes.plot(*at, "o", markersize=11, scalex=False, scaley=False, **ring)
        framed(axes, layer, (shown[1], shown[0]), x, y)

    return Chart(title, ADVICE[role] + " Grey cells have no value." * gaps, draw)


def point_map(
    title: str, role: str, values: Array, coords: Mapping[str, Array], lonlat: bool = False
) -> Chart:
    names, rows = list(coords), np.flatnonzero(np.isfinite(values))
    if len(names) == 1:
        return _profile(title, role, names[0], coords[names[0]][rows], values[rows], ".")
    up, across = names[1::-1] if lonlat else _plane(names[::-1])
    if len(names) > 2:
        title += f", seen along {next(name for name in names if name not in (up, across))}"
    if len(rows) > _DOTS:
        rows = np.random.default_rng(0).choice(rows, _DOTS, replace=False)
        title += f", {_DOTS:,} of the points"
    x, y = coords[across][rows], coords[up][rows]
    if lonlat and len(x):  # keep a region that spans the date line in one piece
        x = min(x, x % 360, (x + 180) % 360 - 180, key=lambda lon: np.ptp(lon).round(6))

    def draw(axes: Any) -> None:
        size = np.clip(9000 / max(len(rows), 1), 2, 40)
        axes.set_facecolor("0.75")
        layer = axes.scatter(x, y, size, values[rows], linewidths=0, **colour_scale(role, values))
        framed(axes, layer, (across, up), x, y, lonlat)

    return Chart(title, ADVICE[role], draw)


def _profile(title: str, role: str, name: str, x: Array, values: Array, style: str) -> Chart:
    kept = _thinned(x, _ALONG_A_LINE)

    def draw(axes: Any) -> None:
        marks = {"marker": ".", "markersize": 3 if style == "." else 1.5, "linewidth": 0.8}
        line = "" if style == "." else style
        axes.plot(x[kept], values[kept], color=COLOURS[0], linestyle=line, **marks)
        axes.set_xlabel(short(name))

    return Chart(title, ADVICE[role], draw)


def _plane(names: list[str]) -> list[str]:
    """The vertical and horizontal axes: by name where that tells, or else the last two."""
    up, across = ([name for name in names if kind.fullmatch(name)][:1] for kind in (_UP, _ACROSS))
    rest = [name for name in names if name not in up + across]
    across = across or [rest.pop() for _ in rest[:1]]
    return (up or rest[-1:]) + across


def _thinned(along: Array, most: int) -> Array:
    return np.argsort(along, kind="stable")[:: 1 + max(len(along) - 1, 0) // most]


def _edges(centres: Array) -> Array:
    between = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - between[0], between, 2 * centres[-1] - between[-1]]


def colour_scale(role: str, values: Array) -> dict[str, Any]:
    """In a large map the most extreme values share a colour, or one outlier would flatten it."""
    seen = values[np.isfinite(values)]
    seen = seen if seen.size else np.zeros(1)
    low, high = np.quantile(seen, [0.002, 0.998], method="nearest")
    if low == high or seen.size < 5000:
        low, high = seen.min(), seen.max()
    if role in ("innovations", "residuals"):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    if role == "trend":
        return {"cmap": "BrBG", "vmin": -max(-low, high), "vmax": max(-low, high)}
    if role == "std":
        return {"cmap": "magma", "vmin": 0, "vmax": high or 1}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def framed(
    axes: Any, layer: Any, names: tuple[str, str], x: Array, y: Array, lonlat: bool = False
) -> None:
    axes.set(xlabel=short(names[0]), ylabel=short(names[1]))
    for axis, along in ((axes.xaxis, x), (axes.yaxis, y)):
        axis.get_major_locator().set_params(nbins=5, integer=not (along % 1).any())
    values = layer.get_array()
    if not np.ma.count(values):
        note(axes, "There are no values here.")
        return
    beyond = int(values.min() < layer.norm.vmin) + 2 * int(values.max() > layer.norm.vmax)
    extend = ("neither", "min", "max", "both")[beyond]
    axes.figure.colorbar(layer, cax=axes.inset_axes([1.03, 0, 0.04, 1]), extend=extend)
    if _DOWNWARDS.fullmatch(names[1]):
        axes.invert_yaxis()
    degrees = lonlat or (names[1].lower() in ("lat", "latitude") and np.abs(y).max() <= 90)
    aspect = 1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.1) if degrees else 1.0
    # A sliver shows nothing, and time has no scale in common with space.
    if np.ptp(x) / 8 < aspect * np.ptp(y) < 8 * np.ptp(x) and "time" not in " ".join(names).lower():
        axes.set_aspect(aspect)
