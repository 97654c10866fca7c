"""Delimited text as people save it, turned into a header and columns."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from statistics import median_low, mode
from typing import Any, NamedTuple

import pandas as pd

from spatlat.data.files.text import DATE, MISSING, NUMBER, as_label, decode, tidy
from spatlat.errors import DataError

#: The layout of a file is judged from this many lines at its start.
_SAMPLE = 100
#: A row that starts with such names is a header, even if its other names are numbers.
_HEADS = re.compile(
    r"(date|time|datetime|timestamp|year|month|week|day)\t|"
    r"([^\t]*\t){0,3}((x|y|lon\w*|lat\w*|easting|northing|row|col|column)\t){2}"
)
#: Before 3.1, pandas could be wrong in the last digit unless asked.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "means", "average")


class Style(NamedTuple):
    """How a file was written."""

    suffix: str
    sep: str
    decimal: str = "."
    encoding: str = "utf-8"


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
    style: Style


def read_sheet(raw: bytes, suffix: str, headed: bool = False) -> Sheet:
    """`headed` says that a word above a single column is its name, and no title."""
    text = decode(raw)
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    lines = _lines(text[declared.end() - 1 :] if declared else text)
    sheet = parse_lines(lines, suffix, declared and declared[1], headed)
    # A spreadsheet on Windows needs the byte-order mark to show more than ASCII.
    plain = raw.isascii() or len(raw) - raw.count(b"\r\n") == len(text.encode())
    return sheet._replace(style=sheet.style._replace(encoding="utf-8" if plain else "utf-8-sig"))


def parse_lines(every_line: dict[int, str], suffix: str, given: str | None, headed: bool) -> Sheet:
    """Find the table in numbered lines, and their delimiter if it is not `given`."""
    lines = {n: line for n, line in every_line.items() if line.strip(' \t\xa0,;|"')}
    numbers = [n for n, line in lines.items() if not _is_comment(line)]
    if not numbers:
        raise DataError("The file is empty.")
    sep = given or _delimiter([lines[n] for n in numbers[:_SAMPLE]])
    if sep == " ":
        lines = {n: " ".join(line.split()) for n, line in lines.items()}

    def cells(line: str) -> list[str]:
        return [cell.strip() for cell in next(_split([line], sep))]

    sample = [cells(lines[n]) for n in numbers[:_SAMPLE]]
    start = _first_data_row(sample)
    while _is_note(last := cells(lines[numbers[-1]]), len(sample[start])):
        numbers.pop()
    if (first := next(filter(None, last), "")).lower().rstrip(":") in SUMMARIES:
        raise DataError(f"Line {numbers[-1]} starts with {first!r}, so it is no data; delete it.")
    above = [
        names
        for n in range(numbers[start])
        if n in lines and (names := cells(lines[n].lstrip("# ")))
        if not _is_comment(lines[n]) or len(names) == len(sample[start])
    ]
    sample, numbers = sample[start : len(numbers)], numbers[start:]
    header = _header(above, sample, headed)
    spread = [cells(lines[n]) for n in numbers[_SAMPLE :: 1 + len(numbers) // _SAMPLE]]
    decimal = _decimal_mark(sample + spread, sep)
    body = _parse([lines[n] for n in numbers], numbers, sep, decimal)

    name_of = dict(enumerate(map(as_label, header or [])))
    used = [i for i, filled in enumerate(body.notna().any()) if filled or name_of.get(i)]
    if not used:
        raise DataError("Every cell in the file is missing.")
    written = [i for row in sample for i, cell in enumerate(row) if cell]
    kept = range(min(used + written), max(used + written) + 1)
    inside = range(numbers[0], numbers[-1])
    return Sheet(
        header and [name_of.get(i, "") for i in kept],
        body[list(kept)],
        sample[0][kept[0]],
        [n for n in inside if n not in lines and sep != " " and sep in every_line[n]],
        Style(suffix, sep, decimal),
    )


def _lines(text: str) -> dict[int, str]:
    """Lines by number. A line break inside a quoted cell becomes a space."""
    if '"' in text:
        quoted = r'(?<![^\n\t,;| ])"[^"]*(?:""[^"]*)*"(?![^\n\t,;| ])'
        text = re.sub(quoted, lambda cell: cell[0].replace("\n", " "), text)
    return dict(enumerate(text.split("\n"), 1))


def _is_comment(line: str) -> bool:
    """A spreadsheet's error values, such as #N/A and #DIV/0!, are cells."""
    return line[0] == "#" and not re.match(r"#(N/A|[A-Z/0]+[!?])", line)


def _split(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    try:
        yield from csv.reader(lines, delimiter=sep, skipinitialspace=True)
    except csv.Error:
        raise DataError(
            "The file has an unclosed quote or is not a table; save it as CSV."
        ) from None


def _count(row: list[str]) -> tuple[int, int]:
    """How many cells of a row are numbers, and how many are words."""
    numbers = sum(NUMBER.fullmatch(cell) is not None for cell in row)
    return numbers, sum(cell.lower() not in MISSING for cell in row) - numbers


def _is_note(row: list[str], width: int) -> bool:
    """Words under the table. A date at which nothing was observed is a row of it."""
    numbers, words = _count(row)
    dated = len(row) == width and any(map(DATE.match, row))
    cut = re.fullmatch(r"\d[-/:T\d ]*", row[0])
    return numbers == 0 and words > 0 and not dated and not cut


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


def _parse(lines: list[str], numbers: list[int], sep: str, decimal: str) -> pd.DataFrame:
    text = "\n".join(lines)
    if '"' in text:
        widths = [len(next(_split([line], sep))) for line in lines]
    else:
        widths = [line.count(sep) + 1 for line in lines]
    if min(widths) != max(widths):
        usual = mode(widths)
        line, width = next((n, w) for n, w in zip(numbers, widths, strict=True) if w != usual)
        raise DataError(
            f"Line {line} has {width} cells where others have {usual}; check that the file is not "
            "cut short, and write NA for missing cells."
        )

    def columns(**options: Any) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(text.encode()),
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
    return body
