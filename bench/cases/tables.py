"""Reading a long table from text."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import spatlat as sl
from bench.harness import Row, case, seconds, versus


@case
def million_rows() -> Iterator[Row]:
    """A CSV file of a 1000² grid, read and placed, against parsing alone by pandas."""
    row, col = np.indices((1000, 1000)).reshape(2, -1)
    values = np.random.default_rng(0).normal(10, 1, row.size).round(3)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "grid.csv")
        pd.DataFrame({"row": row, "col": col, "value": values}).to_csv(path, index=False)
        ours, theirs = seconds(lambda: sl.read(path), lambda: pd.read_csv(path))
    yield Row("times as long as read_csv", ours / theirs, high=12, note=versus(ours, theirs))
