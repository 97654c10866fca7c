"""Gridded XYZ text. GDAL would round it to 32 bits, and can read an absent cell as zero."""

import re
from pathlib import Path

import pandas as pd

from spatlat.data.grid import Grid
from spatlat.data.parsing.long_form import place_rows
from spatlat.errors import DataError
from spatlat.files.gridded import layers
from spatlat.files.gridded.layers import EASTWARD, NORTHWARD, Source
from spatlat.files.options import Options


def read_xyz(path: Path, options: Options) -> Grid:
    with layers.reading("three columns of x, y and a value"):
        with path.open(encoding="utf-8-sig") as file:
            first = next(line for line in file if line.strip() and line[0] != "#")
        sep = ";" if ";" in first else "," if re.search(r",.*,", first) else r"\s+"
        if len(first.split()) == 3 and not re.search(r"[,;]\s", first):
            sep = r"\s+"
        header = 0 if re.match(r'\s*"?[A-Za-z]', first) else None
        table = pd.read_csv(path, sep=sep, header=header, comment="#", dtype=str)
        table = table.apply(lambda x: x.str.replace(",", ".").to_numpy(object).astype(float))
    if table.shape[1] != 3:
        raise DataError("An .xyz file has three columns: x, y and a value; name this one .txt.")
    names = [str(name).strip().lower() for name in table]
    x, y = (
        next((i for i, name in enumerate(names) if name in known), usual)
        for usual, known in enumerate((EASTWARD, NORTHWARD))
    )
    table.columns = ["x" if i == x else "y" if i == y else "z" for i in range(3)]
    try:
        values, axes, _ = place_rows(table, "z", ["y", "x"])
    except DataError as error:
        raise DataError(f"{error} If the places are scattered, name the file .txt.") from None
    source = Source({"y": axes["y"][::-1], "x": axes["x"]}, values.shape)  # north at the top
    return source.grid(layers.unpacked(values[::-1].copy(), options.missing))
