"""Reading a trial's table of plots."""

from argparse import Namespace
from typing import Any

import pandas as pd

from spatlat.errors import DataError
from spatlat.files import tables
from spatlat.files.codes import decoded
from spatlat.files.reading import missing_codes
from spatlat.files.tabular import columns
from spatlat.files.tabular.typed import Style, TableForm
from spatlat.trials.layout import block_columns, factors, plot_axes, random_terms

_COUNTERS = ("plot", "plot_no", "plot_id", "id", "entry", "year")


def read_plots(args: Namespace) -> tuple[pd.DataFrame, dict[str, Any], Style]:
    """The table, the other arguments of `trial`, and the style to write in."""
    missing = missing_codes([] if args.missing == ["none"] else args.missing)
    try:
        table, form = tables.read_headed(args.file, args.sheet, args.encoding)
        treatment = columns.find(table, args.treatment)
        by = args.by and columns.find(table, args.by)
        axes, random = plot_axes(table, args.axes), list(random_terms(table, args.random))
        groups = [treatment, by, *block_columns(table)]
        groups += [name for term in random for name in factors(table, term)]
        if args.value is None:
            counters = [name for name in table if columns.key(name) in _COUNTERS]
            value = columns.choose_value(table, [*axes, *groups, *counters])
        else:
            value = columns.find(table, args.value)
        labels = [name for name in table if name in groups and name not in (value, *axes)]
        table = columns.with_numbers(_as_typed(table, form, labels), [value, *axes])
        table = decoded(table[list(dict.fromkeys([value, *axes, *labels]))], missing, axes)
    except OSError as error:
        raise DataError(f"Cannot read {args.file}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"{args.file}: {error}") from None
    call = {"value": value, "treatment": treatment, "axes": axes, "random": random, "by": by}
    return table, call, form.typed.style


def _as_typed(table: pd.DataFrame, form: TableForm, names: list[str]) -> pd.DataFrame:
    """Labels that look like numbers keep their spelling, as 007 does."""
    table = table.copy(deep=False)
    if names := [name for name in names if table[name].dtype.kind in "fiu"]:
        spellings = form.typed.spellings([form.places[name] for name in names]).loc[table.index]
    for name in names:
        text = spellings[form.places[name]][table[name].notna()].astype(str).str.strip()
        # 2 and 2.0 are one label.
        text = text.groupby(text.str.replace(r"[.,]0*$", "", regex=True)).transform("first")
        table[name] = text.astype(object)
    return table
