"""Text as people save it: its encoding, and what is written in a cell."""

import codecs
import re
import unicodedata

import pandas as pd

from spatlat.errors import DataError

#: What stands for a missing cell, in any case.
MISSING = {"", ".", "-", "–", "—", "*", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null"}
NUMBER = re.compile(r"[-+−]?([.,]?\d[\d.,'’\xa0\u202f]*(e[-+]?\d+)?|inf)", re.IGNORECASE)
#: How a date starts. Whether it is one is for `parse_times` to say.
DATE = re.compile(
    r"(?:[a-z]{3,9}[., ]+)?(?:\d{1,4}([-/. ])\d\d?\1\d{1,4}|\d{4}(?:[-/]\d\d?$|-?[QM]\d)|"
    r"(?:\d{1,4}(?:st|nd|rd|th)?[-/. ]*)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"[a-z]*[-/., ]*\d)",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"'*\s*[-=+@]")
#: From the stand-ins for bytes that are not UTF-8.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes) -> str:
    """Text with Unix line ends. What is not Unicode is taken to be Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise DataError("The file is binary or cut short; save it again as CSV.") from None
        # Every code page agrees on digits and delimiters, so a wrong guess only misspells labels.
        text = raw.decode("utf-8", "surrogateescape").translate(_WINDOWS)
    if "\0" in text or re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise DataError("The file is binary, not text; save the table as CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def protected(cell: str) -> str:
    """With the apostrophe that keeps a spreadsheet from taking text for a formula."""
    formula = _FORMULA.match(cell) and not re.fullmatch(r"-\d+([.,]\d+)?", cell)
    return f"'{cell}" if formula else cell


def as_label(cell: str) -> str:
    """Without that apostrophe, and with one way of writing each accent."""
    cell = unicodedata.normalize("NFC", cell)
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def to_numbers(column: pd.Series) -> pd.Series:
    """With NaN for what is no number."""
    if column.dtype.kind in "fiu":
        return column
    text = column.astype("string").astype(object).where(column.notna(), None)
    numbers = pd.to_numeric(text, errors="coerce")
    # to_numeric can be wrong in the last digit.
    return text.where(numbers.notna()).astype(float) if numbers.dtype.kind == "f" else numbers


def tidy(column: pd.Series, decimal: str) -> pd.Series:
    """A column that the fast parser left as text: numbers if all its cells are, else labels."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = pd.Series(distinct).astype("string").str.strip()
    text = text.mask(text.str.lower().isin(MISSING))
    group = f"[{'.' if decimal == ',' else ','}'’ \xa0\u202f]"
    plain = text.str.replace("−", "-")
    grouped = plain.str.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?", na=False
    )
    plain = plain.mask(grouped, plain.str.replace(group, "", regex=True)).str.replace(decimal, ".")
    cells = to_numbers(plain)
    if cells.count() < text.count() or text.str.fullmatch(r"0\d\d+").any():  # 007 is a name
        labels = text.mask(cells.notna(), plain).map(as_label, na_action="ignore")
        cells = labels.astype(object).where(text.notna(), None)
    return cells.take(codes).set_axis(column.index)
