"""Maps in which each region has the colour of its value."""

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.geography.geometry import region_shapes
from spatlat.data.grid import Grid
from spatlat.plots.charts import Chart
from spatlat.plots.maps import ADVICE, colour_scale, framed, point_map

_CORNERS = 500_000  # more than these are thinned to what can be seen


class Regions:
    """A GeoSeries, whose outlines are traced once for all the maps."""

    def __init__(self, shapes: Any) -> None:
        self._shapely, self._shapes = require("shapely", "geo"), shapes.to_numpy()
        self._lonlat = shapes.crs is not None and shapes.crs.is_geographic
        self._names = ("lon", "lat") if self._lonlat else ("x", "y")
        self._areas = (self._shapely.get_dimensions(self._shapes) == 2) & ~shapes.is_empty.array

    @classmethod
    def of(cls, grid: Grid) -> "Regions | None":
        """Where the data were a table with a geometry in each row."""
        return None if (shapes := region_shapes(grid)) is None else cls(shapes)

    def map(self, title: str, role: str, values: Array) -> Chart:
        """What is no polygon is a dot at its centre."""
        values = np.asarray(values, float)
        centres = self._shapely.bounds(self._shapely.centroid(self._shapes[~self._areas])).T[:2]
        if not self._areas.any():
            coords = dict(zip(self._names, centres, strict=True))
            return point_map(title, role, values + 0 * centres[0], coords, self._lonlat)

        def draw(axes: Any) -> None:
            paths, corners, turned = self._outlines
            scale = colour_scale(role, values)
            low, high = scale.pop("vmin"), scale.pop("vmax")
            colours = colormaps[scale["cmap"]].with_extremes(bad="0.8")
            # The borders of small regions would hide them, and with none there are seams.
            few = len(paths) <= 1000
            edges = {"edgecolors": "0.35" if few else "face", "linewidths": 0.25 if few else 0.1}
            layer = PathCollection(paths, array=values[self._areas], cmap=colours, **edges)
            layer.set(clim=(low, high), in_layout=False)
            axes.add_collection(layer, autolim=False)
            axes.update_datalim([corners.min(axis=0), corners.max(axis=0)])
            if centres.size:
                x, own = centres[0] % 360 if turned else centres[0], values[~self._areas]
                axes.scatter(x, centres[1], 15, own, cmap=colours, norm=layer.norm)
            axes.margins(0.02)
            axes.autoscale_view()
            framed(axes, layer, self._names, corners[:, 0], corners[:, 1], self._lonlat)
            axes.set_adjustable("datalim")  # a wide map would squeeze its colour bar

        grey = " Grey regions have no value." * bool(np.isnan(values).any())
        return Chart(title, ADVICE[role] + grey, draw)

    @cached_property
    def _outlines(self) -> tuple[list[Path], Array, bool]:
        """A path for each polygon; all their corners; and whether longitudes run past 180."""
        shapely, shapes = self._shapely, self._shapes[self._areas]
        if shapely.get_num_coordinates(shapes).sum() > _CORNERS:
            extent = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
            thinned = shapely.simplify(shapes, extent / 3000, preserve_topology=False)
            shapes = np.where(shapely.is_empty(thinned), shapely.envelope(shapes), thinned)
        # In the normal form a hole runs against its shell, and so is left unpainted.
        parts, owners = shapely.get_parts(shapely.normalize(shapes), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        starts = np.diff(ring, prepend=-1) > 0
        east = corners[:, 0] % 360  # which keeps a map that spans the date line in one piece
        turned = self._lonlat and np.ptp(east) < np.ptp(corners[:, 0]) - 1e-6
        if turned := turned and abs(np.diff(east)[~starts[1:]]).max() < 180:
            corners[:, 0] = east
        codes = np.where(starts, Path.MOVETO, Path.LINETO).astype(Path.code_type)
        cuts = np.searchsorted(owners[part][ring], np.arange(1, len(shapes)))
        paths = list(map(Path, np.split(corners, cuts), np.split(codes, cuts)))
        return paths, corners, bool(turned)
