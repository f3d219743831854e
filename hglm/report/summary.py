"""Tables to a statsmodels Summary."""

import html
import numbers
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_STYLE = {
    "table_dec_above": "=",
    "table_dec_below": "-",
    "header_dec_below": "-",
    "title_align": "c",
    "colsep": "  ",
    "stubs_align": "l",
    "header_align": "r",
    "data_aligns": "r",
}


def cell(value: Any) -> str:
    """Write a value for reading: numbers to five significant digits, counts in full."""
    if isinstance(value, tuple):
        return ":".join(map(str, value))
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    return f"{value:,.0f}" if 1e5 <= abs(float(value)) < 1e13 else f"{value:.5g}"


class _EscapedSummary(Summary):
    """A Summary whose HTML shows users' labels as text."""

    def as_html(self) -> str:
        parts = []
        for table in self.tables:
            caption = f"<caption>{html.escape(table.title)}</caption>" if table.title else ""
            rows = ("".join(map(_html_cell, row)) for row in table)
            body = "".join(f"<tr>{row}</tr>" for row in rows)
            parts.append(f'<table class="simpletable">{caption}{body}</table>')
        if self.extra_txt:
            parts.append("<br/>".join(map(html.escape, self.extra_txt.splitlines())))
        return "\n".join(parts)


def _html_cell(item: Any) -> str:
    tag = "th" if item.datatype in ("header", "stub") else "td"
    return f"<{tag}>{html.escape(str(item.data))}</{tag}>"


def make_summary(
    title: str, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]
) -> Summary:
    """Set facts in two columns above titled tables and notes."""
    pairs = [(f"{name}:", cell(value)) for name, value in facts.items()]
    half = (len(pairs) + 1) // 2
    lines = [[*a, "", *b] for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))]
    summary = _EscapedSummary()
    style = _STYLE | {"data_aligns": "lrllr"}
    summary.tables.append(SimpleTable(lines, title=title, txt_fmt=style))
    for name, table in tables.items():
        if len(table):
            data = [list(map(cell, row)) for row in table.astype(object).to_numpy()]
            stubs = [cell(x) if isinstance(x, tuple) else str(x) for x in table.index]
            headers = list(map(cell, table.columns))
            summary.tables.append(SimpleTable(data, headers, stubs, title=name, txt_fmt=_STYLE))
    if notes:
        summary.add_extra_txt(list(notes))
    return summary
