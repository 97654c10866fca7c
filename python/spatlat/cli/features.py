"""Results at points or polygons that come from a vector file, or go to one."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from spatlat._extras import require
from spatlat.data.geography.geometry import are_polygons, as_geometry, attributes, point_table
from spatlat.data.geography.systems import WGS84, as_crs
from spatlat.data.origin import origin
from spatlat.data.places import degree_names, find_axis
from spatlat.data.points import system_of
from spatlat.files import rasters, vectors
from spatlat.files.gridded.placing import crs_of, planes_of
from spatlat.files.table_output import unused, write_frame


def is_vector(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in vectors.SUFFIXES


def write_features(args: Namespace, points: sl.Points, at: Any, mean: Any, std: Any) -> None:
    """The places with their columns, and the results; at the data's rows, in the gaps."""
    features = _features(points, at).reset_index(drop=True)
    spreads = features.copy()
    for j, name in enumerate(mean):
        values = np.ravel(mean[name])
        column = unused(f"{name}_mean", features) if name in features and at is not None else name
        if at is None and points.below is not None and not args.below:
            features[unused(f"{name}_below", features)] = points.below[:, j]
        features[column] = values
        if std is not None:
            spread, after = unused(f"{name}_std", features), features.columns.get_loc(column) + 1
            features.insert(after, spread, np.ravel(std[name]))
            spreads[spread] = features[spread]
    write_table(args.output, features)
    if std is not None and args.std:
        write_table(args.std, spreads)


def write_table(path: Path, features: Any) -> None:
    """A format without geometry gets the coordinates of points, and nothing of polygons."""
    if is_vector(path):
        vectors.write_vector(path, features)
        return
    table = attributes(features)
    if not are_polygons(features.geometry):
        places = point_table(features.geometry, table)
        table = pd.concat([places.drop(columns=list(table), errors="ignore"), table], axis=1)
    write_frame(path, table)


def _features(points: sl.Points, at: Any) -> Any:
    source, crs = origin(points).source, system_of(points)
    if at is None and isinstance(source, vectors.Layer):
        return source.features
    if hasattr(at, "to_crs"):
        return at if at.crs is not None else at.set_crs(crs)
    if at is None:
        own = points.to_frame().reset_index(drop=True)
        at = origin(points).table.assign(**{str(name): x for name, x in own.items()})
    elif isinstance(at, sl.Grid):
        image = rasters.source_of(at)
        cells = pd.MultiIndex.from_product(list(at.coords.values()), names=list(at.coords))
        at = cells.to_frame(index=False).assign(
            **{k: x.ravel() for k, x in planes_of(image).items()}
        )
        crs = as_crs(crs_of(image)) or crs
    names = list(at)
    pair = [find_axis(axis, names, points.lonlat) for axis in points.axes[:2]]
    if None in pair and degree_names(names):
        pair, crs = [names.index(name) for name in degree_names(names)], WGS84
    elif None in pair or [find_axis(x, points.axes[:2], True) for x in "xy"] == [1, 0]:
        pair = [find_axis(axis, names, True) for axis in "xy"]
    coords = np.pad(at.iloc[:, pair].to_numpy(float), ((0, 0), (0, 2 - len(pair))))
    at = at.rename(columns={"geometry": "geometry_"})
    return require("geopandas", "geo").GeoDataFrame(at, geometry=as_geometry(coords, at.index, crs))
