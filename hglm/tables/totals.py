"""Rows that are sums of other rows, and would be fitted as if they were policies."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.errors import DataWarning, warn
from hglm.formula.labels import listed

_TOTAL = re.compile(
    r"(grand |sub)?(total|totaal|totale|totals|totalt|sum|summe|summa|suma|somme|gesamt|"
    r"gesamtsumme|gesamtergebnis|insgesamt|total général|total general|i alt|yhteensä|razem|"
    r"celkem|összesen|toplam|итого|всего|σύνολο|合計|合计|总计|總計|総計|합계|المجموع)\W*",
    re.I,
)
# A total of unrounded amounts differs a little from the sum of the rounded ones.
_ROUNDING = 1e-3
# Terms of both signs match a total by chance about once in as many times as their sum has
# likely values. With this many such values, a match earns one vote, and two.
_LIKELY_SUMS = (30, 1000)


def check_totals(table: pd.DataFrame, rows: Ints, name: str) -> None:
    """Warn of totals and subtotals, by their sums or else by the word in the first or last row."""
    votes = Counter[tuple[int, ...]]()
    for _, column in table.items():
        if column.dtype.kind in "if":
            values = column.to_numpy() if isinstance(column.dtype, np.dtype) else np.empty(0)
            votes.update(_totals(values))
    found = {k for positions, count in votes.items() if count > 1 for k in positions}
    for position in (0, len(table) - 1):
        first = next((x for x in table.iloc[position] if pd.notna(x)), "")
        if _TOTAL.fullmatch(str(first)):
            found.add(position)
    if found:
        which = listed(rows[sorted(found)])
        subject = (
            f"Rows {which} of {name} look" if len(found) > 1 else f"Row {which} of {name} looks"
        )
        warn(
            f"{subject} like a total of other rows. Remove totals: they count as data.", DataWarning
        )


def _totals(values: Floats) -> dict[tuple[int, ...], int]:
    """Find totals that cover a column, with two votes if chance could hardly explain them."""
    found = {}
    last = len(values) - 1
    for backwards in (False, True):
        ordered = values[::-1] if backwards else values
        # A grand total at either end is not among the subtotals.
        for start, stop in ((0, last + 1), (1, last + 1), (0, last)):
            heads, addends = _runs(ordered[start:stop])
            if heads and addends >= max(3, 2 * len(heads)):
                positions = sorted(last - start - k if backwards else start + k for k in heads)
                found[tuple(positions)] = 1 + (addends >= 4 + 2 * len(heads))
    # Terms of both signs may pass their total on the way, which ends the search for a run.
    for position in _grand_totals(values):
        addends = int(np.count_nonzero(np.nan_to_num(values))) - 1
        found[position,] = (addends >= 3) + (addends >= 6)
    return {positions: min(votes, _most_votes(values)) for positions, votes in found.items()}


def _grand_totals(values: Floats) -> list[int]:
    """Give the ends of a column that are the sum of all its other values."""
    ends = [k for k in (0, len(values) - 1) if len(values) and 0 < abs(values[k]) < 1e15]
    with np.errstate(over="ignore", invalid="ignore"):
        whole = np.nansum(values, dtype=float)
    gaps = {k: abs(whole - 2.0 * values[k]) for k in ends}
    close = [k for k in ends if gaps[k] <= _ROUNDING * abs(values[k])]
    return [k for k in close if not gaps[k] or np.nansum(values % 1)]


def _most_votes(values: Floats) -> int:
    """Limit the votes of a column of both signs, such as codes of ±1, whose sums often recur."""
    if not np.nanmin(values) < 0 < np.nanmax(values):
        return 2
    units = np.rint(1e4 * np.clip(np.nan_to_num(values), -1e14, 1e14)).astype(np.int64)
    likely_sums = np.linalg.norm(units) / max(np.gcd.reduce(units), 1)
    return sum(bool(likely_sums >= least) for least in _LIKELY_SUMS)


def _runs(values: Floats) -> tuple[list[int], int]:
    """Split values into runs that each begin with the sum of the rest; count non-zero addends."""
    heads: list[int] = []
    addends = 0
    position = 0
    while position < len(values):
        length = _run_length(values[position], values[position + 1 :])
        if not length or addends < 2 * (len(heads) - 10):
            return [], 0
        heads.append(position)
        run = values[position + 1 : position + 1 + length]
        addends += int(np.count_nonzero(np.nan_to_num(run)))
        position += 1 + length
    return heads, addends


def _run_length(total: float, values: Floats) -> int:
    """Count the first values that add up to a total; zero if none do."""
    if not len(values) or not 0 < abs(total) < 1e15:
        return 0
    sign = np.sign(total)
    total = abs(total)
    size = 256
    while True:
        sums = sign * np.nancumsum(np.clip(values[:size], -1e15, 1e15), dtype=float)
        if size >= len(values) or sums[-1] > total * (1 + _ROUNDING):
            break
        size *= 16
    gaps = np.abs(sums - total)
    end = len(gaps) - gaps[::-1].argmin()  # The last of equals, to take in zeros.
    tolerance = 0 if (sums % 1 == 0).all() else _ROUNDING * total
    if len(gaps) == len(values) and gaps[-1] <= tolerance:
        return len(values)
    return int(end) if gaps[end - 1] <= tolerance else 0
