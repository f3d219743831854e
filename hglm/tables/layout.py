"""A text file's separator, header and width, worked out from its first rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from hglm.errors import DataWarning, FileError, warn
from hglm.tables.header import TOP_ROWS, find_header

_QUOTED = rb'"(?:[^"]|"")*"'
_R_WORDS = {b"NA", b"TRUE", b"FALSE", b"NaN", b"Inf", b"e", b"E"}


@dataclass(frozen=True)
class Record:
    """A row's trimmed fields, its first line, and where its bytes start and stop."""

    fields: list[str]
    line: int
    start: int
    stop: int


@dataclass(frozen=True)
class Layout:
    """A text file in UTF-8, and its conventions.

    Attributes
    ----------
    header : Record
        The header as it is written.
    names : list of str
        The header's cell above each column.
    row_names : bool
        Whether the first column has no cell in the header, as R writes it.
    ragged : bool
        Whether rows may end early, as in a run-off triangle.
    bare_na : bool
        Whether all words are quoted, so that NA without quotes is missing.
    """

    content: bytes
    name: str
    sep: str
    header: Record
    names: list[str]
    row_names: bool
    ragged: bool
    bare_na: bool


def find_layout(content: bytes, name: str, sep: str | None, header: int | None) -> Layout:
    """Work out the conventions that the options leave open."""
    start = 0
    if declared := re.match(rb'"?sep=([^\n\x80-\xff])"?[^\n]*\n', content):  # Excel's own hint.
        start = declared.end()
        sep = sep or declared[1].decode()
    line = 2 if declared else 1
    while header and line < header and start < len(content):
        start = content.index(b"\n", start) + 1
        line += 1
    sep = sep or _separator(content[start : start + 200_000].decode(errors="ignore"))
    filled = (x for x in records(content, name, sep, start, line) if any(x.fields))
    top = {x.line: x for x in islice(filled, TOP_ROWS)}
    if header and header not in list(top)[:-1]:
        raise FileError(f"Row {header} of {name} is not a header with rows under it.")
    first, *rest = top.values() or [Record([], 0, 0, 0)]
    row_names = _has_row_names(content, name, sep, first, rest)
    ragged = _triangle_start(list(top.values()))
    width = Counter(len(x.fields) for x in top.values()).most_common(1)[0][0] if top else 0
    if ragged or row_names:
        head = ragged or first
        width = len(head.fields) + row_names
    else:
        if (
            len(first.fields) == width - 1 > 1
            and all(first.fields)
            and any(x.fields[-1] for x in rest)
        ):
            raise FileError(
                f"The header of {name} names {width - 1} columns, but its rows have {width}."
            )
        head = top[find_header({k: x.fields for k, x in top.items()}, name, header)]
        if any(head.fields[width:]):
            raise FileError(
                f"The header of {name} names {len(head.fields)} columns, but its rows have {width}."
            )
    names = ([""] * row_names + head.fields + [""] * width)[:width]
    bare_na = _quotes_all_words(content[head.start : list(top.values())[-1].stop])
    return Layout(content, name, sep, head, names, row_names, ragged is not None, bare_na)


def records(content: bytes, name: str, sep: str, start: int, line: int) -> Iterator[Record]:
    """Split rows one at a time, from a line's first byte. This is slow, but takes any quoting."""
    stop = start

    def lines() -> Iterator[str]:
        nonlocal stop
        while stop < len(content):
            begin = stop
            stop = content.index(b"\n", begin) + 1
            yield content[begin:stop].decode()

    try:
        for fields in csv.reader(lines(), delimiter=sep, skipinitialspace=True):
            count = content.count(b"\n", start, stop)
            if count > 1 or (fields and fields[-1].endswith("\n")):
                # A lenient reader runs on from an open quote to the next quote or the file's end.
                text = re.sub(r'" +(?=[^\w ])', '"', content[start:stop].decode())
                next(csv.reader([text], delimiter=sep, skipinitialspace=True, strict=True))
            if sep == " " and content[stop - 2 : stop] == b" \n":
                fields.pop()
            yield Record([x.strip() for x in fields], line, start, stop)
            start = stop
            line += count
    except csv.Error:
        raise FileError(
            f"Line {line} of {name} opens a quote that is not closed, or has an overlong cell. "
            "Close or remove the quote."
        ) from None


def wrong_width(record: Record, width: int, name: str) -> FileError:
    """Describe a row with a field too many or too few, which would shift the others."""
    return FileError(
        f"Line {record.line} of {name} has {len(record.fields)} fields, but most have {width}. "
        "Mend or remove it, or give sep=."
    )


def _separator(text: str) -> str:
    scores = {sep: _evenness(text, sep) for sep in ";\t|,"}
    best = max(scores, key=scores.__getitem__)
    if re.match(r'"[^"\n]*" "', text):  # R's write.table
        return " "
    if scores[best][0]:
        return best
    splits, share, _ = _evenness(re.sub(r" +\n", "\n", text.partition("\n")[2]), " ")
    # Spaces also group thousands, and part the words of a single column.
    numbers = re.search(r"(?<!\d) +-?\d|\d +(?!\d{3}\b)\S", text.partition("\n")[2])
    named = " " in text.partition("\n")[0].strip()
    return " " if splits and share > 0.9 and numbers and named else best


def _evenness(text: str, sep: str) -> tuple[bool, float, int]:
    """Score a separator by how many of the first rows it splits alike."""
    counts = Counter[int]()
    try:
        reader = csv.reader(
            text.split("\n", 10 * TOP_ROWS)[:-1], delimiter=sep, skipinitialspace=True
        )
        counts.update(len(row) for row in islice(reader, TOP_ROWS) if any(row))
    except csv.Error:
        pass  # An open quote, which is reported once the separator is known.
    width, count = counts.most_common(1)[0] if counts else (0, 0)
    # Where nothing splits the rows, a comma is the least likely to cut a number in two.
    return width > 1, count / max(counts.total(), 1), width * (sep != ",")


def _has_row_names(content: bytes, name: str, sep: str, first: Record, rest: list[Record]) -> bool:
    """Recognise R's write.table, whose header has no cell above the row names."""
    if (
        not rest
        or not all(first.fields)
        or {len(x.fields) for x in rest} != {len(first.fields) + 1}
    ):
        return False
    labels = [x.fields[0] for x in rest]
    if len(set(labels)) < len(labels) or not any(x.fields[-1] for x in rest):
        return False
    if all(content.startswith(b'"', x.start) for x in [first, *rest]):
        return len(first.fields) > 1 or all(map(str.isdigit, labels))
    if sep in " \t" and len(first.fields) > 1 and all(map(str.isdigit, labels)):
        warn(
            f"The header of {name} is one name short, so its first column is read as row numbers.",
            DataWarning,
        )
        return True
    return False


def _triangle_start(top: list[Record]) -> Record | None:
    """Find the header of a small table in which each short row is shorter than the one above."""
    if not 3 < len(top) < TOP_ROWS:
        return None
    head = max(top, key=lambda record: len(record.fields))
    short = [len(x.fields) for x in top if x.line > head.line and len(x.fields) < len(head.fields)]
    at_end = [len(x.fields) for x in top[len(top) - len(short) :]] == short
    steps = {a - b for a, b in pairwise([len(head.fields), *short])}
    return head if len(short) > 1 and at_end and len(steps) == 1 and short[-1] > 1 else None


def _quotes_all_words(sample: bytes) -> bool:
    bare = re.sub(_QUOTED, b" ", sample)
    return sample.startswith(b'"') and set(re.findall(rb"[A-Za-z\x80-\xff]+", bare)) <= _R_WORDS
