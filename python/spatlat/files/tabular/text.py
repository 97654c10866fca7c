"""Text as people save it: its encoding, and what is written in a cell."""

import codecs
import re
import unicodedata
from contextlib import suppress

import numpy as np
import pandas as pd

from spatlat.errors import DataError, warn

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
_NUMBER_STARTS = set("0123456789+-−.,iI")
_FORMULA = re.compile(r"'*\s*[-=+@]")
#: From the stand-ins for bytes that are not UTF-8.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
#: What text in a language of western Europe does not hold.
_FOREIGN = re.compile(
    r"(?i)[^\0-\x7fà-ïñ-üßœ°ºªµ²³±€£§©®·×‰–—−‘’“”…«»\xa0\u0300-\u036f]|[à-öø-ü]{3}"
)
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1258), 850, 866, 874, 932, 949)]
_CODE_PAGES += ["gb18030", "big5", "euc_jp", "koi8_r", "iso8859_2", "mac_roman"]
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Text with Unix line ends, and the encoding in which to write it back.

    A code page is kept, so that even a wrong guess gives the same bytes back.
    """
    given = encoding
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {given!r}; name one such as cp1251.") from None
    except UnicodeError:
        if given:
            raise DataError(f"The file is not in {given}; give --encoding its own.") from None
        if encoding not in (None, "utf-8") or _is_binary(raw.decode("latin-1")):
            raise DataError("The file is binary or cut short; save it again as CSV.") from None
        text, encoding = _guessed(raw)
    if _is_binary(text):
        raise DataError("The file is binary, not text; save the table as CSV.")
    if encoding is None or codecs.lookup(encoding).name.startswith("utf"):
        # A spreadsheet on Windows needs the byte-order mark to show more than ASCII.
        encoding = (
            "utf-8" if len(text.encode()) == len(raw) and text[:1] != "\ufeff" else "utf-8-sig"
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def _is_binary(text: str) -> bool:
    return "\0" in text or re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]) is not None


def _guessed(raw: bytes) -> tuple[str, str]:
    """Every code page agrees on digits and delimiters, so a wrong guess only misspells labels."""
    escaped = raw.decode("utf-8", "surrogateescape")
    mixed = escaped.translate(_WINDOWS)
    if not _FOREIGN.search(mixed):
        if re.search("[\x80-\ud7ff\ue000-\uffff]", escaped):  # UTF-8, but for stray bytes
            return mixed, "utf-8"
        return mixed, "cp1252"
    from charset_normalizer import from_bytes

    words = re.findall(rb"[^\t\n\r,;]*[\x80-\xff][^\t\n\r,;]*", raw[:1_000_000])
    found = from_bytes(b" ".join(words[:2000]), cp_isolation=_CODE_PAGES)
    for encoding in (*(match.encoding for match in found), "cp1252", "latin-1"):
        with suppress(UnicodeError):
            text = raw.decode(encoding)
            break
    example = re.findall(r"\w{0,20}[^\0-\x7f]\w{0,20}", text[:1_000_000])[:1]
    warn(
        [
            f"The file is not Unicode, and is taken to be in {encoding}; if {''.join(example)!r} "
            "is misspelt, name its encoding with --encoding."
        ]
    )
    return text, encoding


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


def plain_spelling(text: pd.Series, decimal: str) -> pd.Series:
    """Numbers with a decimal point, a hyphen for minus and no marks of thousands."""
    group = f"[{'.' if decimal == ',' else ','}'’ \xa0\u202f]"
    plain = text.str.replace("−", "-")
    grouped = plain.str.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?", na=False
    )
    return plain.mask(grouped, plain.str.replace(group, "", regex=True)).str.replace(decimal, ".")


def tidy(column: pd.Series, decimal: str) -> pd.Series:
    """A column that the fast parser left as text: numbers if all its cells are, else labels."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = np.array([_cell(cell) for cell in distinct], dtype=object)
    like = np.array([cell is not None and cell[0] in _NUMBER_STARTS for cell in text], dtype=bool)
    written = pd.Series(text[like], dtype="string")
    numbers = to_numbers(plain := plain_spelling(written, decimal))
    if numbers.count() == pd.notna(text).sum() and not written.str.fullmatch(r"0\d\d+").any():
        cells = numbers.set_axis(np.flatnonzero(like)).reindex(range(len(text)))
    else:  # 007 is a name
        text[like] = written.mask(numbers.notna(), plain)
        cells = pd.Series([cell and as_label(cell) for cell in text], dtype=object)
    return cells.take(codes).set_axis(column.index)


def _cell(cell: object) -> str | None:
    text = str(cell).strip()
    return None if text.lower() in MISSING else text
