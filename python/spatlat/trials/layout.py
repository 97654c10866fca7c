"""What the columns of a table of plots say about the design."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from spatlat.errors import DataError, ModelError
from spatlat.files.tabular import columns

_AXES = [
    *columns.INDICES,
    ("rows", "cols"),
    ("rows", "columns"),
    ("row", "range"),
    ("range", "col"),
    ("range", "column"),
    ("range", "pass"),
    ("y", "x"),
]
#: The usual names of replicates, and of the blocks within them.
_BLOCKS = (
    ("rep", "reps", "replicate", "replication", "rep_no"),
    ("block", "blocks", "blk", "bloc", "iblock", "subblock", "block_no"),
)
_SPARE = 5  # degrees of freedom, the fewest that variances are estimated from


def plot_axes(table: pd.DataFrame, axes: Sequence[str] | None) -> list[str]:
    """The columns of a plot's row and column."""
    if axes is None:
        if found := columns.find_pair(table, _AXES):
            return found
        raise DataError(
            f"Cannot tell which of the columns {columns.listed(table)} hold a plot's row and "
            "column; name them with axes= or --axes ROW COL."
        )
    if isinstance(axes, str) or len(axes) != 2:
        raise DataError(f"A trial has two axes, its rows and its columns, not {axes!r}.")
    return [columns.find(table, str(name)) for name in axes]


def random_terms(table: pd.DataFrame, random: Any) -> dict[str, Any]:
    """Each term, as the table spells it, with its kinship or None."""
    if not isinstance(random, Iterable | None):
        raise ModelError(f"random must list columns, such as ['rep', 'rep:row'], not {random!r}.")
    if not isinstance(random, Mapping):
        names = [random] if isinstance(random, str) else () if random is None else random
        random = dict.fromkeys(names)
    return {":".join(factors(table, str(term))): kinship for term, kinship in random.items()}


def factors(table: pd.DataFrame, term: str) -> list[str]:
    """The columns of a term such as `rep:row`."""
    return [term] if term in table else [columns.find(table, x.strip()) for x in term.split(":")]


def block_columns(names: Iterable[str]) -> list[str]:
    """That of replicates, then that of blocks, if they are there."""
    names = list(names)
    return [name for usual in _BLOCKS if (name := columns.first_named(names, usual))]


def checked(
    table: pd.DataFrame, value: str, treatment: str, places: list[str], sites: list[str]
) -> pd.DataFrame:
    used = [value, treatment, *places, *sites]
    for name in used:
        if used.count(name) > 1:
            raise DataError(f"Column {name!r} is named twice; each needs a column of its own.")
        if list(table).count(name) > 1:
            raise DataError(f"The table has more than one column {name!r}; rename or delete one.")
        if "`" in name:
            raise DataError(f"The name {name!r} holds a backtick; rename the column.")
    where = [*sites, *places]
    table = table.dropna(how="all", subset=[value, *places])

    def first(rows: pd.Series) -> str:
        return ", ".join(f"{name}={table[name][rows.idxmax()]}" for name in where)

    for name in (*where, treatment):
        if (blank := table[name].isna() & table[value].notna()).any():
            raise DataError(f"The plot at {first(blank)} has no {name!r}; fill it in or drop it.")
    table = table.dropna(subset=where)
    if (again := table.duplicated(where)).any():
        raise DataError(
            f"The plot at {first(again)} is given more than once; keep one row for each plot"
            + ", or name the column of sites with by= or --by" * (not sites)
            + "."
        )
    return table.reset_index(drop=True)


def check_size(seen: pd.DataFrame, treatment: str, fixed: list[str]) -> None:
    count = 1 + sum(max(seen[name].nunique() - 1, 0) for name in fixed)
    if len(seen) < count + _SPARE:
        cure = f"; if few are replicated, make {treatment!r} random"
        raise DataError(
            f"{len(seen)} plots with a value are too few: {count + _SPARE} are needed for "
            f"{seen[treatment].nunique()} treatments" + cure * (len(seen) > 2 * _SPARE) + "."
        )
    if seen[treatment].nunique() < 2:
        raise DataError(f"Column {treatment!r} holds one treatment, so there is none to compare.")


def block_terms(
    seen: pd.DataFrame, named: set[str], sites: list[str]
) -> tuple[list[str], list[str]]:
    """The terms that the caller left out, each nested in those before it; and any doubts."""
    terms, doubts, within = [], [], list(sites)
    for name in block_columns(seen):
        if name in within or not _divides(seen, within, name):
            continue
        if blank := seen[name].isna().sum():
            doubts += [
                f"Column {name!r} is blank for {blank} of the plots that have a value, so it is "
                "not fitted; fill it in to allow for the blocks."
            ] * (name not in named)
            continue
        within.append(name)
        terms += [":".join(within)] * (name not in named)
    return terms, doubts


def line_terms(
    seen: pd.DataFrame, places: list[str], sites: list[str], terms: Iterable[str]
) -> list[str]:
    """The terms for rows and for columns, unless one that is fitted groups the plots as they do."""

    def groups(names: list[str]) -> Any:
        return seen.groupby(names, sort=False, observed=True).ngroup()

    taken = [groups(factors(seen, term)) for term in terms]
    return [
        ":".join([*sites, name])
        for name in places
        if _divides(seen, sites, name) and not any(map(groups([*sites, name]).equals, taken))
    ]


def _divides(seen: pd.DataFrame, within: list[str], name: str) -> bool:
    """Whether the column parts those groups further, but not into single plots."""
    before = len(seen[within].drop_duplicates()) if within else 1
    return before < len(seen[[*within, name]].dropna().drop_duplicates()) < len(seen)
