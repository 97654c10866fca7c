"""Delimited text as people save it, turned into a header and columns."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from statistics import median_low, mode
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatlat.errors import DataError, listing, warn
from spatlat.files.tabular.margins import is_margin, summary_rows
from spatlat.files.tabular.text import DATE, MISSING, NUMBER, as_label, decode, tidy
from spatlat.files.tabular.typed import BREAK, Style, Typed, pads_quotes

#: The layout of a file is judged from this many lines at its start.
_SAMPLE = 100
#: A row that starts with such names is a header, even if its other names are numbers.
_HEADS = re.compile(
    r"(date|time|datetime|timestamp|year|month|week|day)\t|"
    r"([^\t]*\t){0,3}((x|y|lon\w*|lat\w*|easting|northing|row|col|column)\t){2}"
)
#: A spreadsheet's error values, such as #N/A and #DIV/0!, are cells.
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_WORD = re.compile(r'(?:"[^"]*"|\S)+')
#: Before 3.1, pandas could be wrong in the last digit unless asked.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
#: Under these, a number after `#` is a row that was struck out, and no label.
_PLACES = re.compile(r"row|col(umn)?|[xy]|lon\w*|lat\w*|\w+ing|date\w*|time\w*|year|month|day")


class Sheet(NamedTuple):
    """The table in a file, without its title, notes and empty rows and margins."""

    #: The line of words above the numbers, if there is one.
    header: list[str] | None
    #: Numeric columns as numbers and others as stripped text, indexed by line number.
    body: pd.DataFrame
    #: The first cell of the body, as written.
    corner: str
    #: The lines inside the body that hold delimiters and nothing else.
    empty_lines: list[int]
    typed: Typed


def read_sheet(raw: bytes, suffix: str, headed: bool, encoding: str | None) -> Sheet:
    """`headed` says that a word above a single column is its name, and no title."""
    text, encoding = decode(raw, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    lines = _lines(text[declared.end() - 1 :] if declared else text)
    sheet = parse_lines(lines, suffix, declared and declared[1], headed)
    sheet.typed.style = sheet.typed.style._replace(encoding=encoding)
    return sheet


def parse_lines(lines: list[str], suffix: str, given: str | None, headed: bool) -> Sheet:
    """Find the table in lines, whose number is their index, and the delimiter if not `given`."""
    filled = [n for n, line in enumerate(lines) if line.strip(' \t\xa0,;|"')]
    hashed = {n for n in filled if lines[n][0] == "#" and not _ERROR.match(lines[n])}
    numbers = [n for n in filled if n not in hashed] if hashed else filled
    usual = [lines[n] for n in numbers[:_SAMPLE]]
    if sum(bool(re.search(r"\d", line)) for line in usual) < 2:  # Every label may start with #.
        usual += [lines[n] for n in sorted(hashed) if lines[n][1:2].strip()][-_SAMPLE:]
    if not usual:
        raise DataError("The file is empty.")
    sep = given or _delimiter(usual)
    if sep == " ":
        lines = [" ".join(_WORD.findall(line) if '"' in line else line.split()) for line in lines]

    def cells(line: str) -> list[str]:
        return [cell.replace(BREAK, " ").strip() for cell in next(_split([line], sep), [])]

    if hashed:
        rows = [cells(line if sep != " " else " ".join(line.split())) for line in usual]
        hashed -= _hashed_rows({n: cells(lines[n]) for n in hashed}, rows, numbers[:1], sep)
        numbers = [n for n in filled if n not in hashed]
    if not numbers:
        raise DataError("The file is empty.")
    sample = [cells(lines[n]) for n in numbers[:_SAMPLE]]
    start = _first_data_row(sample)
    while _is_note(cells(lines[numbers[-1]]), sample[start]):
        numbers.pop()
    above = {
        n: names
        for n in takewhile(numbers[start].__gt__, filled)
        if (names := cells(lines[n].lstrip("# ")))
        if n not in hashed or len(names) == len(sample[start])
    }
    sample, numbers = sample[start : len(numbers)], numbers[start:]
    header = _header(list(above.values()), sample, headed)
    spread = [cells(lines[n]) for n in numbers[_SAMPLE :: 1 + len(numbers) // _SAMPLE]]
    style = Style(suffix, sep, _decimal_mark(sample + spread, sep))
    index = pd.Index(np.array(numbers))
    text, body = _parse([lines[n] for n in numbers], index, style)
    if (summaries := summary_rows(body)) and len(rest := index.difference(summaries)):
        body = _parse([lines[n] for n in rest], rest, style)[1]

    name_of = dict(enumerate(map(as_label, header or [])))
    used = [i for i, filled in enumerate(body.notna().any()) if filled or name_of.get(i)]
    if not used:
        raise DataError("Every cell in the file is missing.")
    written = [i for row in sample for i, cell in enumerate(row) if cell]
    written += [i for n in summaries for i, cell in enumerate(cells(lines[n])) if cell]
    kept = list(range(min(used + written), max(used + written) + 1))
    heads = None
    if header:
        line = next((lines[n] for n in reversed(above) if above[n] is header), "")
        spelt = next(_split([line], sep, pads_quotes(line, sep)), [])
        spelt = (
            [name.replace(BREAK, "\n") for name in spelt] if len(spelt) == len(header) else header
        )
        heads = dict.fromkeys(kept, "") | {i: name for i, name in enumerate(spelt) if i in kept}
    numeric = [i for i in kept if body[i].dtype.kind in "fiu"]
    held = [i for i in kept if i >= min(used) or not summaries]
    absent = pd.RangeIndex(numbers[0], numbers[-1]).difference(index)
    return Sheet(
        header and [name_of.get(i, "") for i in held],
        body[held],
        sample[0][held[0]],
        [n for n in absent if n not in hashed and sep != " " and sep in lines[n]],
        Typed(style, text, index, kept, numeric, heads),
    )


def _lines(text: str) -> list[str]:
    """Lines by number, from 1."""
    if '"' in text:
        quoted = r'(?<![^\n\t,;| ])"[^"]*(?:""[^"]*)*"(?![^\n\t,;| ])'
        text = re.sub(quoted, lambda cell: cell[0].replace("\n", BREAK), text)
    return ["", *text.split("\n")]


def _hashed_rows(
    hashed: dict[int, list[str]], usual: list[list[str]], first: list[int], sep: str
) -> set[int]:
    """Of the lines that start with `#`, those that are rows like the `usual` ones."""
    data = [row for row in usual if _figures(row)[0]]
    if not data:
        return set()
    width = mode(map(len, reversed(data)))
    data = [row for row in data if len(row) == width]
    numeric = [i for i in range(1, width) if 10 * _figures([row[i] for row in data])[1] < len(data)]
    heads = [row[0].lower() for row in usual if len(row) == width and row not in data]
    placed = not heads or bool(_PLACES.fullmatch(heads[-1] or "id"))
    placed = placed and all(NUMBER.fullmatch(row[0]) or DATE.match(row[0]) for row in data[1:])
    top = first[0] if first and usual[0] not in data else 0
    rows, struck = set(), []
    for n, row in sorted(hashed.items()):
        if n < top or len(row) != width or (sep == " " and not row[0].strip("#")):
            continue
        figures, words = _figures([row[i] for i in numeric])
        if words > figures or not (figures or (numeric and all(row))):
            continue
        if placed and _figures([row[0].lstrip("# ")])[1] > bool(heads):
            continue
        if (placed and row[0] != "#") or re.match(r"#+ +\D", row[0]):
            struck.append(n)
        else:
            rows.add(n)
    if struck := [n for n in struck if first and n > first[0]]:
        warn([f"Skipped line {listing(struck, 5)} as a comment; if it is a row, delete its #."])
    return rows


def _split(lines: Iterable[str], sep: str, padded: bool = True) -> Iterator[list[str]]:
    try:
        yield from csv.reader(lines, delimiter=sep, skipinitialspace=padded)
    except csv.Error:
        raise DataError(
            "The file has an unclosed quote or is not a table; save it as CSV."
        ) from None


def _count(row: list[str]) -> tuple[int, int]:
    """How many cells of a row are numbers, and how many are words."""
    numbers = sum(NUMBER.fullmatch(cell) is not None for cell in row)
    return numbers, sum(cell.lower() not in MISSING for cell in row) - numbers


def _figures(row: list[str]) -> tuple[int, int]:
    """The same, with dates among the numbers."""
    return _count(["0" if DATE.match(cell) else cell for cell in row])


def _is_note(row: list[str], first: list[str]) -> bool:
    """Words under the table. A date or a label at which nothing was observed is a row of it."""
    numbers, words = _count(row)
    whole = len(row) == len(first)
    dated = whole and any(map(DATE.match, row))
    short = len(row[0]) <= len(first[0]) + 1 and _count(first[:1])[1] and " " not in row[0]
    labelled = whole and words == _count(row[:1])[1] and len(row) > 1 and (all(row) or short)
    cut = re.fullmatch(r"\d[-/:T\d ]*", row[0])
    return numbers == 0 and words > 0 and not (dated or labelled or cut)


def _delimiter(lines: list[str]) -> str:
    """The first candidate that splits most of the lines that have digits."""
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    lines = [line.strip(" ") for line in lines if re.search(r"\d", line)]
    return next((s for s in "\t;|," if 2 * sum(s in line for line in lines) > len(lines)), " ")


def _first_data_row(rows: list[list[str]]) -> int:
    """Titles and headers have more words than the rows below them, or fewer cells."""
    counts = [_count(row) for row in rows]
    if data := [i for i, (numbers, _) in enumerate(counts) if numbers]:
        usual_words = median_low(counts[i][1] for i in data)
        width = mode(len(rows[i]) for i in reversed(data))
        for i, (numbers, words) in enumerate(counts):
            fits = numbers and len(rows[i]) >= width and words <= usual_words + (numbers > 1)
            if (words == 0 or numbers > words or fits) and not _is_head(rows, i):
                return _below_header(rows, i)
    raise DataError("The file has no rows of numbers; it must hold a matrix or a long table.")


def _is_head(rows: list[list[str]], i: int) -> bool:
    """Under a full row of names, `day` or `x` is a value."""
    named = any(_count(row)[1] >= sum(map(bool, rows[i])) for row in rows[:i])
    return not named and _HEADS.match("\t".join(rows[i]).lower().lstrip("\t")) is not None


def _below_header(rows: list[list[str]], start: int) -> int:
    """Rows with a date or a number between the header and `start` are data with words in them."""
    width = len(rows[start])
    for i in reversed(range(start)):
        numbers, words = _count(rows[i])
        if _is_head(rows, i) or not (numbers or any(map(DATE.match, rows[i]))):
            return i + 1 if numbers + words > max(1, sum(map(bool, rows[start])) / 2) else start
        if len(rows[i]) != width:
            break
    return start


def _header(above: list[list[str]], rows: list[list[str]], headed: bool) -> list[str] | None:
    """Of the lines above the data, the last with the most names that fit the columns."""
    width = len(rows[0])
    filled = sum(any(column) for column in zip(*rows, strict=False))
    fitting = [
        names
        for names in reversed(above)
        if sum(map(bool, names)) > max(not headed, filled / 2)
        and (len(names) <= width + 1 or not any(names[width:]))
    ]
    if not fitting:
        return None
    header = max(fitting, key=lambda names: len(set(names) - {""}))
    if len(header) + 1 == width == filled and len({row[0] for row in rows}) == len(rows):
        return ["", *header]  # R writes no name above its row names.
    if any(header[width:]) or any(any(row[len(header) : width]) for row in rows):
        raise DataError(
            f"The header has {len(header)} cells but the rows below it have {width}; give every "
            "column one name, and quote any cell that holds the delimiter."
        )
    return header


def _decimal_mark(rows: list[list[str]], sep: str) -> str:
    numbers = [
        cell for row in rows for cell in row if NUMBER.fullmatch(cell) and not DATE.match(cell)
    ]
    commas = [cell for cell in numbers if cell.rfind(",") > cell.rfind(".")]
    points = [cell for cell in numbers if cell.rfind(".") > cell.rfind(",")]
    marked, mark = (commas, ",") if len(commas) > len(points) else (points, ".")
    # 1,234 is read as a decimal only between semicolons, and 1.234 there only if no 987 is near.
    grouped = marked and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
    hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in numbers)
    if grouped and (mark == "." and hundreds if sep == ";" else mark == ","):
        raise DataError(
            f"The {mark!r} in {marked[0]!r} could mark decimals or thousands; save the file with "
            "commas between cells, decimal points and no thousands separators."
        )
    return mark


def _parse(lines: list[str], numbers: pd.Index, style: Style) -> tuple[bytes, pd.DataFrame]:
    text, sep, decimal = "\n".join(lines), style.sep, style.decimal
    raw = text.encode()
    if '"' in text:
        widths = [len(next(_split([line], sep))) for line in lines]
    else:
        widths = [line.count(sep) + 1 for line in lines]
    if min(widths) != max(widths):
        usual = mode(widths)
        odd = next(i for i, width in enumerate(widths) if width != usual)
        line, width, first = numbers[odd], widths[odd], next(_split([lines[odd]], sep))[0]
        if is_margin(first):
            raise DataError(f"Line {line} starts with {first!r}, so it is no data; delete it.")
        raise DataError(
            f"Line {line} has {width} cells where others have {usual}; check that the file is not "
            "cut short, and write NA for missing cells."
        )

    def columns(**options: Any) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(raw.replace(BREAK.encode(), b" ")),
            sep=sep,
            decimal=decimal,
            header=None,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[*MISSING, "NA", "NaN"],
            low_memory=False,
            **_EXACT,
            **options,
        ).set_axis(numbers)

    try:
        body = columns()
    except ValueError:
        raise DataError("The file has an unclosed quote; check that it is not cut short.") from None
    whole = [i for i, x in body.items() if x.dtype.kind in "fiu" and not (x % 1 > 0).any()]
    if whole and re.search(
        rf'0(?<![^\n "{re.escape(sep)}]0)\d\d+(?![^\n "{re.escape(sep)}])', text
    ):
        body[whole] = columns(usecols=whole, dtype=object)  # to keep the zeros of 007
    for i, dtype in body.dtypes.items():
        if dtype.kind not in "fiu":
            body[i] = tidy(body[i], decimal)
    return raw, body
