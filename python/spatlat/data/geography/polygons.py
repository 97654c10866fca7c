"""Points that stand for polygons, in averages over them."""

from typing import Any

import numpy as np
from scipy import sparse

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.geography.geometry import refuse_rows
from spatlat.data.geography.systems import reprojected
from spatlat.data.places import longitudes_near, middle_longitude, positions

_USUAL, _FEWEST, _MOST, _IN_ALL = 600, 64, 20_000, 300_000


def laid_out(shapes: Any, data: Array, lonlat: bool, crs: Any) -> tuple[Array, Array, Any]:
    """The points, the centroids, and area weights [polygons, points] whose rows sum to 1.

    `data`, `lonlat` and `crs` describe the observed places, in whose system the results are. A
    polygon is cut up in its own system, where its edges are straight.
    """
    shapely, own = require("shapely", "geo"), shapes.crs
    degrees = lonlat if own is None else own.is_geographic
    known = reprojected(data[:, :2], crs, own, strict=False)
    known = known[np.isfinite(known).all(axis=1)]
    polygons = _mended(shapes, known[:, 0] if degrees and len(known) else None)
    turns = [known + np.array([turn, 0]) for turn in ((-360, 0, 360) if degrees else (0,))]
    inside = shapely.STRtree(shapely.points(np.vstack(turns))).query(polygons, "contains")[0]
    usual = np.clip(_IN_ALL // len(polygons), _FEWEST, _USUAL)
    counts = np.clip(4 * np.bincount(inside, minlength=len(polygons)), usual, _MOST)
    owner, points, areas = _pieces(polygons, counts, degrees)

    def moved(at: Array) -> Array:
        at = reprojected(at, own, crs)
        return (
            np.c_[longitudes_near(at[:, 0], middle_longitude(data[:, 0])), at[:, 1]]
            if lonlat
            else at
        )

    coords = moved(points)
    # A small step along each axis shows how the data's system stretches areas.
    step, here = (1e-4 if degrees else 1.0), positions(coords, lonlat)
    if lonlat or (own is not None and crs is not None):
        sides = [positions(moved(points + x), lonlat) - here for x in step * np.eye(2)]
        areas = areas * np.linalg.norm(np.cross(sides[0], sides[1]), axis=1)
    weights = areas / np.bincount(owner, areas)[owner]
    matrix = sparse.csr_array((weights, (owner, np.arange(len(owner)))))
    centres = matrix @ points
    if degrees:  # parts may lie on both sides of the date line
        angles = np.angle(matrix @ np.exp(1j * np.radians(points[:, 0])), deg=True)
        centres[:, 0] = longitudes_near(angles, points[matrix.indptr[:-1], 0])
    return coords, moved(centres), matrix


def _mended(shapes: Any, longitudes: Array | None) -> Array:
    """Valid and flat. With data about the date line, an edge that jumps across it is short."""
    shapely = require("shapely", "geo")
    polygons = shapely.force_2d(shapes.to_numpy())
    odd = shapely.get_dimensions(polygons) != 2
    refuse_rows(shapes, odd, "is no polygon, as others are; predict each kind apart")
    corners, owner = shapely.get_coordinates(polygons, return_index=True)
    lost = np.bincount(owner, ~np.isfinite(corners).all(axis=1), len(polygons))
    refuse_rows(shapes, lost > 0, "has a missing or infinite corner; mend it")
    if longitudes is not None and np.abs(longitudes_near(longitudes, 180) - 180).max() < 90:
        for i in np.flatnonzero(np.ptp(shapely.bounds(polygons)[:, ::2], axis=1) > 180):
            rings = shapely.get_rings(shapely.get_parts(polygons[i]))
            jumps = np.abs(np.concatenate([np.diff(ring.xy[0]) for ring in rings]))
            if ((jumps > 180) & (jumps < 360)).any():
                polygons[i] = shapely.transform(
                    polygons[i], lambda x: np.c_[x[:, 0] % 360, x[:, 1]]
                )
    invalid = ~shapely.is_valid(polygons)
    polygons[invalid] = shapely.make_valid(
        polygons[invalid], method="structure", keep_collapsed=False
    )
    refuse_rows(shapes, ~(shapely.area(polygons) > 0), "has no area; drop such rows")
    return polygons


def _pieces(polygons: Array, counts: Array, degrees: bool) -> tuple[Array, Array, Array]:
    """Cut each into about that many compact pieces: their owners, in order, centroids and areas.

    A piece is cut across its longer side until it is small enough. That finds every sliver and
    island, which a lattice of points would not. A piece that fills its box needs no clipping.
    """
    shapely = require("shapely", "geo")
    owner, shapes, boxes = np.arange(len(polygons)), polygons.copy(), shapely.bounds(polygons)
    areas, done = shapely.area(polygons), []
    unit = areas / counts
    for depth in range(60, -1, -1):
        sizes = boxes[:, 2:] - boxes[:, :2]
        shapes[areas >= (1 - 1e-9) * sizes.prod(axis=1)] = None
        shares = np.round(areas / unit[owner]) * bool(depth)
        small, clipped = shares < 2, ~shapely.is_missing(shapes)
        centres = boxes[:, :2] + sizes / 2
        centres[small & clipped] = shapely.get_coordinates(
            shapely.centroid(shapes[small & clipped])
        )
        done.append((owner[small], centres[small], areas[small]))
        if small.all():
            break
        across = sizes[:, 0] * (np.cos(np.radians(centres[:, 1])) if degrees else 1)
        rows = np.flatnonzero(~small)
        axis, each = (sizes[:, 1] > across)[rows].astype(int), np.arange(len(rows))
        cut = boxes[rows, axis] + sizes[rows, axis] * (shares[rows] // 2) / shares[rows]
        lower, upper = boxes[rows], boxes[rows]
        lower[each, axis + 2] = upper[each, axis] = cut
        owner, shapes, clipped = (np.tile(x[rows], 2) for x in (owner, shapes, clipped))
        boxes = np.vstack([lower, upper])
        areas = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
        parts = shapely.intersection(shapes[clipped], shapely.box(*boxes[clipped].T))
        # Where a cut runs along an edge it leaves lines too.
        mixed = shapely.get_type_id(parts) == shapely.GeometryType.GEOMETRYCOLLECTION
        parts[mixed] = shapely.buffer(parts[mixed], 0)
        shapes[clipped], boxes[clipped], areas[clipped] = (
            parts,
            shapely.bounds(parts),
            shapely.area(parts),
        )
        owner, shapes, boxes, areas = (x[areas > 0] for x in (owner, shapes, boxes, areas))
    owner, centres, areas = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(owner, kind="stable")
    return owner[order], centres[order], areas[order]
