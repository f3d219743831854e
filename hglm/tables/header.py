"""Which of a table's first rows names its columns."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median

from hglm.errors import FileError
from hglm.tables.numbers import MISSING

# More rows than any title above a header, and few enough to look at one by one.
TOP_ROWS = 200
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*")


def find_header(rows: Mapping[int, Sequence[str]], name: str, header: int | None) -> int:
    """Give the header's row number, from rows of trimmed cells that are not all empty."""
    numbers = list(rows)
    if len(numbers) < 2:
        raise FileError(f"{name} has no rows under a header.")
    if header is None:
        header = numbers[_position([rows[k] for k in numbers[:TOP_ROWS]])]
        if all(_NUMBER.fullmatch(x) for x in rows[header] if x):
            raise FileError(
                f"Row {header} of {name} holds numbers, not names. Add a header, or give header=."
            )
    if header not in numbers[:-1]:
        raise FileError(f"Row {header} of {name} is not a header with rows under it.")
    return header


def column_name(cell: str) -> str:
    """Give a name single spaces and composed accents."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def _counts_periods(row: Sequence[str]) -> bool:
    """Tell whether a row's numbers rise in equal steps, as the years or lags in a header do."""
    numbers = [x for x in row if _NUMBER.fullmatch(x)]
    if not all(x.isdecimal() and len(x) < 5 for x in numbers):
        return False
    steps = {int(b) - int(a) for a, b in pairwise(numbers)}
    return len(steps) == 1 and min(steps) > 0


def _position(rows: list[Sequence[str]]) -> int:
    counts = [sum(map(bool, row)) for row in rows]
    # A title fills few cells. A header may leave one empty, above the row names.
    least = max(median(counts) - 1, min(max(counts), 2))
    first = next(k for k, count in enumerate(counts) if count >= least)
    numbers = [{k for k, x in enumerate(row) if _NUMBER.fullmatch(x)} for row in rows]
    if first + 1 == len(rows):
        return first
    # This is data already, so the row above is a header that leaves several columns unnamed.
    is_data = numbers[first] and any(numbers[first] == x for x in numbers[first + 1 :])
    above = first and counts[first - 1] > 1 and len(rows[first - 1]) >= len(rows[first])
    if above and is_data and not numbers[first - 1] and not _counts_periods(rows[first]):
        return first - 1
    # Headings that span several columns have the names proper under them.
    below = rows[first + 1]
    spanning = not all(rows[first][1 : len(below)]) and counts[first + 1] > counts[first]
    worded = not numbers[first + 1] and not any(x.lower() in MISSING for x in below if x)
    if spanning and worded and len(rows) > first + 2 and all(numbers[first + 2 : first + 7]):
        return first + 1
    return first
