"""A text file or a worksheet as a grid of trimmed strings, indexed by row number."""

import codecs
import csv
import datetime
import io
import re
import warnings
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from hglm.errors import DataWarning, FileError, require, warn

SAMPLE = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_CODE_PAGES = [
    f"cp{k}" for k in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]


def decode(content: bytes, name: str, encoding: str | None) -> str:
    """Decode by the option, by the byte-order mark, as UTF-8, or else by a stated guess."""
    encoding = encoding or next((x for mark, x in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:2000].count(0) > len(content[:2000]) / 5:
        big_endian = content[:2000:2].count(0) > content[1:2000:2].count(0)
        encoding = "utf-16-be" if big_endian else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise FileError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding:
            raise FileError(f"{name} is not {encoding} ({error}). Give its encoding=.") from None
        lenient = content.decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            line = lenient.partition("\ufffd")[0].count("\n") + 1
            raise FileError(
                f"{name} is UTF-8 but for a damaged character in line {line}. Mend it, or give the "
                "file's encoding=."
            ) from None
        text = decode(content, name, guess := _code_page(content))
        word = re.search(r"\w*[^\x00-\x7f]\w*", text)
        warn(
            f"{name} is not UTF-8, and was read as {guess}, giving {word and word[0]!r}. If that "
            "is wrong, give its encoding=.",
            DataWarning,
        )
    if "\x00" in text:
        raise FileError(f"{name} has NUL bytes, so it is not a text table, xlsx or Parquet.")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _code_page(content: bytes) -> str:
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content)
    sample = b" ".join(list(dict.fromkeys(words))[:2000])
    # Western text has few accents in a word, and is by far the likeliest.
    if sum(byte > 127 for byte in sample) < 0.6 * len(sample) or len(sample) < 8:
        for page in _CODE_PAGES[:2]:
            if "\ufffd" not in sample.decode(page, "replace"):
                return page
    sniffer = require("charset_normalizer", "files")
    found = sniffer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return found.encoding if found else "cp1252"


def from_text(
    text: str, name: str, sep: str | None, header: int | None
) -> tuple[pd.DataFrame, str]:
    """Split delimited text, and give the separator too."""
    if declared := re.match(r'"?sep=(.)"?[^\n]*\n', text):  # Excel's own hint.
        text, sep = "\n" + text[declared.end() :], sep or declared[1]
    skipped = max((header or 1) - 1, 0)
    sep = sep or max(";\t|,", key=lambda candidate: _evenness(text, candidate, skipped))
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=False)
    rows, lines = [], []
    try:
        for row in reader:
            if any(row := [x.strip() for x in row]):
                rows.append(row)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise FileError(
            f"Line {reader.line_num} of {name} cannot be read: {error}. Is a quote open?"
        ) from None
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    begun = False
    for row, line in zip(rows, lines, strict=True):
        # Above the table anything goes. Within it, a field too many or too few shifts the others.
        if begun and (len(row) < width or any(row[width:])):
            raise FileError(
                f"Line {line} of {name} has {len(row)} fields, but most have {width}. Mend or "
                "remove it, or give sep=."
            )
        if not begun and line in (header, lines[0]) and all(row) and len(row) == width - 1 > 1:
            raise FileError(
                f"The header of {name} names {len(row)} columns, but its rows have {width}."
            )
        begun |= len(row) >= width and line > skipped and sum(map(bool, row)) >= min(width, 2)
        row[:] = (row + [""] * width)[:width]
    return pd.DataFrame(rows, lines, dtype=object), sep


def _evenness(text: str, sep: str, skipped: int) -> tuple[bool, float, int]:
    """Score a separator by how many of the first rows it splits alike."""
    try:
        reader = csv.reader(io.StringIO(text[:200_000]), delimiter=sep, skipinitialspace=True)
        rows = islice(reader, skipped, SAMPLE)
        counts = Counter(len(row) for row in rows if any(row))
    except csv.Error:
        return False, 0.0, 0
    width, count = counts.most_common(1)[0] if counts else (0, 0)
    # Where nothing splits the rows, a comma is the least likely to cut a number in two.
    return width > 1, count / max(counts.total(), 1), width * (sep != ",")


def from_workbook(content: bytes, name: str, sheet: str | int | None) -> pd.DataFrame:
    """Read the sheet that is asked for, or the only one that holds a table."""
    openpyxl = require("openpyxl", "excel")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles, which do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:
        raise FileError(f"{name} is not a readable xlsx workbook: {error}") from None
    sheets = {page.title: page for page in book.worksheets}
    for page in sheets.values():
        page.reset_dimensions()  # Some writers record a wrong size.
    if sheet is None:
        tables = [
            title
            for title, page in sheets.items()
            if page.sheet_state == "visible" and _holds_table(page)
        ]
        if len(tables := tables or list(sheets)[:1]) != 1:
            raise FileError(f"{name} has tables on the sheets {tables}. Choose one with sheet=.")
        sheet = tables[0]
    elif sheet not in sheets and str(sheet).isdigit() and int(sheet) < len(sheets):
        sheet = list(sheets)[int(sheet)]
    if sheet not in sheets:
        raise FileError(f"{name} has no sheet {sheet!r}; it has {list(sheets)}.")
    rows = [list(map(_text, row)) for row in sheets[sheet].iter_rows()]
    width = max(map(len, rows), default=0)
    return pd.DataFrame(
        [row + [""] * (width - len(row)) for row in rows], range(1, len(rows) + 1), dtype=object
    )


def _holds_table(page: Any) -> bool:
    rows = [
        [x for x in row if x is not None]
        for row in islice(page.iter_rows(values_only=True), SAMPLE)
    ]
    return sum(len(row) > 1 for row in rows) > 2


def _text(cell: Any) -> str:
    """Write a cell so that a number cannot be misread, and a code keeps the zeros that it shows."""
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if value is None or isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    if float(value).is_integer() and abs(value) < 1e15:
        return str(int(value)).zfill(len(cell.number_format) * (set(cell.number_format) == {"0"}))
    return re.sub(r"\.\d{3}$", r"\g<0>0", repr(float(value)))
