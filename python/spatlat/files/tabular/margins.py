"""Rows and columns that sum up or count the others, and so are no data."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatlat.data.parsing.counters import bare_label, counts_rows
from spatlat.errors import listing, warn
from spatlat.files.tabular.text import DATE, NUMBER, to_numbers

_SURE = (
    r"(?:sub)?totals?|sums?|means?|averages?|avg|median|st(?:an)?d?(?:ard)? ?(?:dev|err)\w*|std|"
    r"variance|lsd|summe|gesamt|mittel(?:wert)?|moyenne|somme|promedio|totale|totaal|итого"
)
_OF = (
    r"(?:grand|overall|row|col(?:umn)?|block|rep|plot|site|trial|\w+ly|annual|all|sub|\d+%?|\w\w?)"
)
#: With other words beside it, as in `Total Creek`, a word is a name.
_SUMMARY = re.compile(rf"(?:{_OF} )*(?:{_SURE})(?: (?:of|for|by|per) .*|(?: {_OF})*)")
#: These could be names too, as of South Dakota or of Max.
_DOUBTFUL = re.compile(
    r"s ?[de] ?[md]?|c ?v|var|min(?:imum)?|max(?:imum)?|range|count|n|all|overall|media|\d\d%"
)
#: A quick test of the first word, for columns of a million names.
_HINT = re.compile(rf"(?:{_OF}[-_. ]+)*(?:{_SURE}|{_DOUBTFUL.pattern}|st\w*|[dev])(?![a-z0-9])")
#: Among such labels, any of those words is a summary's.
_SERIAL = re.compile(rf"{NUMBER.pattern}|[a-z]|[a-z]{{1,4}} ?\d+", re.IGNORECASE)


def is_summary(label: Any) -> bool:
    return _SUMMARY.fullmatch(bare_label(label)) is not None


def is_margin(label: Any) -> bool:
    """Whether the label is, or could be, a summary's."""
    return is_summary(label) or (
        len(bare_label(label)) > 1 and bool(_DOUBTFUL.fullmatch(bare_label(label)))
    )


def summary_rows(body: pd.DataFrame) -> list[int]:
    """The lines that a word in their first cells, or as their name, marks as summaries."""
    sure: dict[int, str] = {}
    doubtful: dict[int, str] = {}
    for i, (_, column) in enumerate(body.items()):
        distinct = column.dropna().unique() if column.dtype.kind == "O" else ()
        if not (
            words := [
                x for x in distinct if _HINT.match(x.lower().lstrip("*")) and _is_candidate(x)
            ]
        ):
            continue
        marked = column.isin(words)
        others = column[~marked].dropna()
        plain = len(others) and all(_SERIAL.fullmatch(x) or DATE.match(x) for x in others[:100])
        counted = plain and to_numbers(others[:100]).notna().all()  # so even N is no label
        leads = body.iloc[:, :i].isna().all(axis=1)
        leads |= i == 1 and counts_rows("no", body.iloc[:, 0][~marked])
        if len(others) == np.count_nonzero(~marked) > 3 and others.is_unique:  # the rows' names
            # Above numbers, the word heads a column.
            leads |= not counted or (not marked.iloc[0] and counts_rows("no", others))
        for word, cells in (found := column[marked & leads]).groupby(found):
            labels = dict.fromkeys(cells.index, word)
            if len(cells) > len(body) / 2:
                continue
            lone = len(cells) == 1 or others.is_unique
            lone = lone or body.loc[cells.index].iloc[:, i + 1 :].isna().all().any()
            if lone and (
                is_summary(word) or (plain and (is_margin(word) or (counted and others.is_unique)))
            ):
                sure |= labels
            elif len(cells) == 1 or is_summary(word):
                doubtful |= labels
    return _settled(body, sure, doubtful, "row")


def summary_columns(table: pd.DataFrame) -> list[Any]:
    """Those columns that their names mark as summaries."""
    labels = {name: name for name in table if _is_candidate(name)}
    sure = {key: name for key, name in labels.items() if is_summary(name)}
    if not labels or len(labels) == table.shape[1]:
        return []
    doubtful = {key: name for key, name in labels.items() if key not in sure}
    return _settled(table.apply(to_numbers).T if doubtful else table, sure, doubtful, "column")


def skipped(what: str, names: Iterable[Any], why: str) -> None:
    if shown := [repr(name) for name in dict.fromkeys(names)]:
        warn([f"Skipped the {what} {listing(shown)}, taken to {why}; rename any that is data."])


def _is_candidate(label: Any) -> bool:
    return is_margin(label) or bare_label(label) == "n"


def _settled(
    rows: pd.DataFrame, sure: dict[Any, str], doubtful: dict[Any, str], what: str
) -> list[Any]:
    """A doubtful word marks a summary if the figures bear it out, or beside another summary."""
    if doubtful:
        numbers = rows.apply(to_numbers).astype(float)
        rest = numbers.drop(index=[*sure, *doubtful])
        sure |= {key: x for key, x in doubtful.items() if _sums_up(numbers.loc[key], rest)}
        for key in (*doubtful, *reversed(doubtful)):
            at = rows.index.get_loc(key)
            beside = rows.index[max(at - 1, 0) : at + 2].isin(list(sure)).any()
            if beside and len(doubtful[key]) > 1:
                sure[key] = doubtful[key]
        ends = (rows.index[0], rows.index[-1])
        warn(
            f"The {what} {word!r} is read as data; delete it if it sums up the others."
            for word in dict.fromkeys(
                word
                for key, word in doubtful.items()
                if key not in sure and is_margin(word) and (key in ends or is_summary(word))
            )
        )
    skipped(what, sure.values(), "sum up the others")
    return list(sure)


def _sums_up(line: pd.Series, rest: pd.DataFrame) -> bool:
    line = line[np.isfinite(line)]
    if len(line) < 2 or len(rest := rest[line.index].replace([np.inf, -np.inf], np.nan)) < 2:
        return False
    digits = next((n for n in range(6) if (line.round(n) == line).all()), 6)
    low, high, mean, sd = rest.min(), rest.max(), rest.mean(), rest.std()
    figures = [low, high, high - low, mean, rest.sum(), rest.count(), rest.sem(), rest.std(ddof=0)]
    figures += [sd, sd**2, sd / mean, 100 * sd / mean]
    return any(((line - x).abs() < 0.99 * 10.0**-digits).mean() > 0.9 for x in figures)
