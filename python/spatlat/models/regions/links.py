"""Weights from polygons or points."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spatlat._extras import require
from spatlat._progress import working
from spatlat._types import Array
from spatlat.data.geography.geometry import geometry_of
from spatlat.data.places import positions
from spatlat.errors import DataError, ModelError, listing, whole_number


@working("finding neighbours")
def region_weights(
    gdf: Any,
    kind: str = "queen",
    k: int | None = None,
    distance: float | None = None,
    standardize: bool = True,
) -> Any:
    """Weights between the rows of a GeoDataFrame, as a libpysal `Graph` labelled by its index.

    Parameters
    ----------
    kind
        `"queen"` links polygons that share a corner, and `"rook"` those that share an edge. `"knn"`
        and `"distance"` link points, or the centroids of polygons.
    k
        For `"knn"`, the number of nearest neighbours.
    distance
        For `"distance"`, the longest link: in the units of the coordinates, or in kilometres if
        their reference system is in degrees.
    standardize
        Divide each row by its sum; otherwise each link weighs 1. An island's row stays zero.
    """
    if not isinstance(kind, str) or kind not in ("queen", "rook", "knn", "distance"):
        raise ModelError(f"kind must be 'queen', 'rook', 'knn' or 'distance', not {kind!r}.")
    for name, value, own in ("k", k, "knn"), ("distance", distance, "distance"):
        if value is None and kind == own:
            raise ModelError(f"kind={own!r} needs {name}=.")
        if value is not None and kind != own:
            raise ModelError(f"{name}= is for kind={own!r}, not {kind!r}.")
    graph = require("libpysal.graph", "geo").Graph
    shapes = _checked_shapes(gdf)
    if kind == "knn":
        links = _nearest(_centres(shapes), whole_number("k", k, 1, len(shapes) - 1))
    elif kind == "distance":
        links = _within(shapes, distance)
    else:
        if not (areas := shapes.geom_type.isin(["Polygon", "MultiPolygon"])).all():
            raise DataError(
                f"kind={kind!r} needs polygons, which {listing(shapes.index[~areas], 5)} lack; for "
                "points use kind='knn' or kind='distance'."
            )
        links = graph.build_contiguity(shapes.reset_index(drop=True), rook=kind == "rook").sparse
    links = sparse.csr_array(links).astype(float)
    links.eliminate_zeros()
    if not links.nnz:
        cure = "raise distance=" if kind == "distance" else "no borders meet, so use kind='knn'"
        raise DataError(f"No region has a neighbour; {cure}.")
    counts = np.diff(links.indptr)
    rows, columns = links.tocoo().coords
    weights = 1 / counts[rows] if standardize else np.ones(len(rows))
    # libpysal keeps an island as a link to itself that weighs nothing.
    islands = np.flatnonzero(counts == 0)
    rows, columns = np.append(rows, islands), np.append(columns, islands)
    order, ids = np.lexsort((columns, rows)), shapes.index.to_flat_index()
    weights = np.append(weights, np.zeros(len(islands)))[order]
    arrays = ids[rows[order]].to_numpy(), ids[columns[order]].to_numpy(), weights
    return graph.from_arrays(*arrays, transformation="R" if standardize else "O")


def _checked_shapes(given: Any) -> Any:
    if (shapes := geometry_of(given)) is None:
        raise DataError(
            f"region_weights needs a GeoDataFrame or a GeoSeries, not {type(given).__name__}; for "
            "coordinates, use geopandas.points_from_xy."
        )
    if len(shapes) < 2:
        raise DataError(f"Weights need at least two regions, not {len(shapes)}.")
    if (ids := shapes.index).has_duplicates:
        raise DataError(
            f"Several rows have the id {listing(ids[ids.duplicated()].unique(), 5)}; give each "
            "its own, or join the pieces of a region with dissolve()."
        )
    if ids.to_flat_index().hasnans:
        raise DataError("Some rows have no id; fill in the index, or reset it.")
    cells, shapely = shapes.to_numpy(), require("shapely", "geo")
    if (blank := shapely.is_missing(cells) | shapely.is_empty(cells)).any():
        raise DataError(f"The geometry of {listing(ids[blank], 5)} is empty; drop those rows.")
    if (broken := ~shapely.is_valid(cells)).any():
        raise DataError(
            f"The geometry of {listing(ids[broken], 5)} is invalid "
            f"({shapely.is_valid_reason(cells[broken][0])}); mend it with "
            "make_valid(method='structure')."
        )
    return shapes


def _in_degrees(shapes: Any) -> bool:
    return shapes.crs is not None and bool(shapes.crs.is_geographic)


def _centres(shapes: Any) -> Array:
    """Degrees become kilometres in space."""
    shapely, cells = require("shapely", "geo"), shapes.to_numpy().copy()
    if degrees := _in_degrees(shapes):
        west, _, east, _ = shapely.bounds(cells).T
        split = east - west > 180  # by the date line
        cells[split] = shapely.transform(cells[split], lambda x: x + (x < 0) * [360, 0])
    return positions(shapely.get_coordinates(shapely.centroid(cells)), degrees)


def _nearest(at: Array, k: int) -> Any:
    near, own = KDTree(at).query(at, k + 1)[1], np.arange(len(at))
    other = near != own[:, None]
    other[other.all(axis=1), -1] = False  # among points that coincide, any may come first
    return sparse.coo_array((np.ones(len(at) * k), (own.repeat(k), near[other])), (len(at),) * 2)


def _within(shapes: Any, distance: Any) -> Any:
    if not (isinstance(distance, Real) and 0 < float(distance) < np.inf):
        raise ModelError(f"distance must be a positive number, not {distance!r}.")
    tree, reach = KDTree(at := _centres(shapes)), float(distance)
    if _in_degrees(shapes):  # the chord of that arc
        radius = np.linalg.norm(at[0])
        reach = 2 * radius * np.sin(min(reach / radius, np.pi) / 2)
    if (count := tree.count_neighbors(tree, reach) - len(at)) > 10**8:
        raise DataError(f"distance={distance:g} makes {count:,} links; check its units.")
    pairs = tree.query_pairs(reach, output_type="ndarray").T
    links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(at),) * 2)
    return links + links.T
