"""GeoPackage, Shapefile and GeoJSON, through geopandas."""

import io
import json
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatlat._extras import require, silence
from spatlat.data.geography.geometry import are_polygons, attributes, point_table
from spatlat.data.geography.systems import WGS84, settled
from spatlat.data.origin import origin
from spatlat.data.places import could_be_degrees
from spatlat.errors import DataError, listing, warn
from spatlat.files.codes import decoded
from spatlat.files.gridded.layers import head, reading
from spatlat.files.options import Options
from spatlat.files.samples import as_points, chosen_columns
from spatlat.files.tables import refuse, spelt
from spatlat.files.tabular import columns
from spatlat.files.tabular.text import tidy
from spatlat.files.writing import drafted

#: For each suffix: GDAL's driver, the name of the format, and how such a file starts.
_FORMATS = {
    ".gpkg": ("GPKG", "a GeoPackage", b"SQLite format 3"),
    ".shp": ("ESRI Shapefile", "a Shapefile", b"\0\0\x27\x0a"),
    ".geojson": ("GeoJSON", "GeoJSON", b"{"),
}
SUFFIXES = tuple(_FORMATS)
_SHEET = "add --sheet NAME"
#: The other files of a Shapefile. An old index would not suit new shapes.
_PARTS = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj")


@dataclass(frozen=True)
class Layer:
    """The GeoDataFrame that points were read from, with a row for each."""

    features: Any


def read_vector(path: Path, options: Options) -> Any:
    """`Points`; or for regions a GeoDataFrame."""
    if options.kind in ("grid", "panel"):
        raise DataError(
            f"A vector file holds points or regions, not a {options.kind}; leave out --kind."
        )
    refuse(options, "a vector file", "axes", "time", "site", "select")
    features = read_features(path, options)
    if options.kind == "regions" or (options.kind is None and are_polygons(features.geometry)):
        refuse(options, "regions", "coords", "error", "below", "dayfirst")
        values = [columns.find(features, name) for name in options.value]
        return tidied(features, list(attributes(features)), values, options.missing)
    table, crs = _typed(attributes(features)), features.crs
    places = point_table(features.geometry, table)
    table = table.assign(**places)
    names = [options.coords] if isinstance(options.coords, str) else options.coords
    if names is None or not len(names):
        names = list(places)
    elif "geometry" in names:
        names = [*places.columns[:2], *(name for name in names if name != "geometry")]
    options = spelt(table, replace(options, coords=names))
    if set(options.coords[:2]) == set(places.columns[:2]):
        options = replace(options, crs=crs)
    unused = [name for name in places if name not in (*options.coords, *options.value)]
    coords, values, _ = chosen_columns(table.drop(columns=unused), options)
    points, rows = as_points(table, coords, values, options)
    origin(points).source = Layer(features.loc[rows])
    return points


def read_features(path: Path, options: Options) -> Any:
    features = _features(path, options.sheet, options.encoding, _SHEET)
    crs = settled(options.crs, features.crs, options.lonlat)[0]
    return features.set_crs(crs, allow_override=True)


def holds_polygons(path: Path, layer: str | None, encoding: str | None) -> bool:
    """By its first features."""
    return are_polygons(_features(path, layer, encoding, _SHEET, 100).geometry)


def tidied(features: Any, names: list[str], numbers: list[str], missing: Any) -> Any:
    """With the columns `names` read as a table's are. Those in `numbers` must hold numbers."""
    table = _typed(attributes(features)[list(dict.fromkeys(names))])
    table = columns.with_numbers(table, numbers)
    ids = columns.first_named([name for name in table if name not in numbers], columns.SITES)
    return features.assign(**decoded(table, missing, (), [ids]))


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    """Text becomes numbers if all of it can. Whole numbers with gaps become floats."""
    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = tidy(column.astype(object).where(column.notna(), ""), ".")
        elif isinstance(column.dtype, pd.Int64Dtype | pd.BooleanDtype):
            table[name] = column.astype(float)
    return table


def read_places(path: Path) -> Any:
    """The points or polygons of a file that goes with the data."""
    try:
        return _features(path, None, None, "save the one that is meant in a file of its own")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _features(
    path: Path, layer: str | None, encoding: str | None, cure: str, rows: int | None = None
) -> Any:
    """A GeoDataFrame, whose rows count from 1."""
    geopandas, suffix = require("geopandas", "geo"), path.suffix.lower()
    _, kind, start = _FORMATS[suffix]
    # GDAL goes by the content, and some of the formats that it knows are links to other places.
    if not head(path, 4096).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(start):
        raise DataError(f"The file is empty, damaged or not {kind}; copy or save it again.")
    for part in (".dbf", ".shx") if suffix == ".shp" else ():
        if not any(path.with_suffix(x).exists() for x in (part, part.upper())):
            raise DataError(f"Its {part} file is missing; keep all parts of a Shapefile together.")
    if encoding is not None and suffix != ".shp":
        raise DataError(f"--encoding does not apply to {kind}; leave it out.")
    source = "GeoJSON:" * (suffix == ".geojson") + str(path.absolute())
    silence(r"Measured \(M\) geometry|Several features with id|Could not parse column", "pyogrio")
    with reading(kind):
        layers = geopandas.list_layers(source).dropna()["name"].tolist()
        if not layers:
            raise DataError("The file has no layer with geometry; check that it is the right one.")
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise DataError(f"The file has the layers {listing(layers)}; {cure}.")
        where = {"layer": layer or layers[0], "encoding": encoding}
        features = geopandas.read_file(source, rows=rows, **where)
        fields = require("pyogrio", "geo").read_info(source, **where)
    for name, dtype in zip(fields["fields"], fields["dtypes"], strict=True):
        kept = {"i": "Int64", "b": "boolean"}.get(dtype[0])  # with gaps they come as floats
        if kept and name in features and features[name].dtype.kind == "f":
            features[name] = features[name].astype(kept)
    if features.empty:
        raise DataError("The layer has no features; check that it is the right one.")
    if suffix == ".geojson" and not rows and (lost := _listed(path) - len(features)) > 0:
        raise DataError(f'{lost} of the features are damaged; each needs "type": "Feature".')
    features.index = pd.RangeIndex(1, len(features) + 1, name="feature")
    # GeoJSON that names no CRS is said to be in degrees, whatever it holds.
    bounds = np.nan_to_num(features.total_bounds).reshape(2, 2).T
    if suffix == ".geojson" and features.crs.is_geographic and not could_be_degrees(*bounds):
        features = features.set_crs(None, allow_override=True)
    return features


def _listed(path: Path) -> int:
    """How many features GeoJSON holds, since GDAL passes over those that it cannot read."""
    with suppress(ValueError, KeyError, TypeError):
        return len(json.loads(path.read_bytes())["features"])
    return 0


def write_vector(path: Path, features: Any) -> None:
    driver = _FORMATS[path.suffix.lower()][0]
    silence("'crs' was not provided", "pyogrio")
    features = _with_lawful_names(features, driver)
    if driver == "GeoJSON" and features.crs is not None and features.crs.to_epsg() is None:
        local = features.crs.is_engineering  # it can name a CRS only by its code
        features = features.set_crs(None, allow_override=True) if local else features.to_crs(WGS84)
    errors = require("pyogrio.errors", "geo")
    with drafted(path, siblings=_PARTS if driver == "ESRI Shapefile" else ()) as draft:
        try:
            if driver == "ESRI Shapefile":
                _write_shapefile(draft, features)
            else:  # GDAL may not notice a full disk
                features.to_file(held := io.BytesIO(), driver=driver, layer=path.stem, index=False)
                draft.write_bytes(held.getvalue())
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise DataError(f"Cannot write {path}: {str(error).rstrip('.')}.") from None


def _write_shapefile(draft: Path, features: Any) -> None:
    """GDAL cannot make one in memory, so it is read back."""
    for name, x in features.select_dtypes("datetime").items():
        if (x.dropna() == x.dropna().dt.normalize()).all():
            warn([f"The dates in {name} are written as text; a GeoPackage would keep them."])
            features = features.assign(**{name: x.dt.strftime("%Y-%m-%d")})
    features.to_file(plain := draft.with_suffix(".shp"), index=False)
    back = require("geopandas", "geo").read_file(plain)
    whole = len(back) == len(features) and (back.crs is None) == (features.crs is None)
    if not whole or back.geometry.isna().any() or back.shape[1] < features.shape[1]:
        raise OSError("it came back cut short, so the disk may be full")
    plain.rename(draft)


def _with_lawful_names(features: Any, driver: str) -> Any:
    """Names must differ in more than case; a Shapefile's have ten bytes, and `_std` is kept."""
    room = 10 if driver == "ESRI Shapefile" else 1000
    taken, renamed = {"fid", "geom"} if driver == "GPKG" else set(), {}
    for name in attributes(features):
        text = str(name)
        end = "_std" * text.endswith("_std")
        for tag in ("", *map(str, range(1, len(taken) + 2))):
            stem = text.removesuffix(end).encode()[: room - len(end + tag)].decode(errors="ignore")
            if (new := stem + tag + end).lower() not in taken:
                break
        taken.add(new.lower())
        renamed[name] = new
    if changed := [f"{old} is {new}" for old, new in renamed.items() if new != str(old)]:
        warn([f"This format cannot hold some names of columns, so {listing(changed)}."])
    return features.rename(columns=renamed)
