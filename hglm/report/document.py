"""A result as plain facts, tables and drawings, which every format is written from."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Document:
    """A report.

    Attributes
    ----------
    drawings : dict
        By caption, a function that draws on an empty matplotlib figure.
    warnings : sequence of str
        What a reader must know before the notes.
    headline, charts, page_tables
        For a page: the facts to open with, drawings under headings, and the tables in place of all.
    sections : dict
        For a page that sets its own order after the headline: by heading, a table, some drawings
        by caption, or a list of warnings.
    """

    title: str
    facts: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str] = ()
    drawings: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    headline: Mapping[str, Any] = field(default_factory=dict)
    charts: Mapping[str, Mapping[str, Callable[[Any], Any]]] = field(default_factory=dict)
    page_tables: Mapping[str, pd.DataFrame] | None = None
    sections: Mapping[str, Any] = field(default_factory=dict)

    def grids(self) -> dict[str, "Grid"]:
        """Give the facts, the notes and each table that has rows, as cells."""
        lines = [*map(list, self.facts.items()), *(["Warning", text] for text in self.warnings)]
        lines += [["Note", note] for note in self.notes]
        tables = {name: Grid.of(table) for name, table in self.tables.items() if len(table)}
        return {"Summary": Grid(["", self.title], lines, 1), **tables}


@dataclass(frozen=True)
class Grid:
    """A table as a header and rows of plain values, whose first `stubs` cells are labels."""

    header: list[str]
    rows: list[list[Any]]
    stubs: int

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Grid":
        """Flatten a table. Labels become text, so that a code keeps its form."""
        index = table.index.to_frame(index=False).astype(object).to_numpy().tolist()
        names = [label(name) for name in table.index.names]
        header = [
            *names,
            *(" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in table),
        ]
        values = table.astype(object).to_numpy().tolist()
        rows = [
            [*map(label, stub), *map(_plain, row)] for stub, row in zip(index, values, strict=True)
        ]
        return cls(header, rows, len(names))


def label(value: Any) -> str:
    """Write a label: a combination's parts joined by colons, and the year 2003.0 as 2003."""
    if isinstance(value, tuple):
        return ":".join(map(label, value))
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


def cell(value: Any) -> str:
    """Write a value for reading: numbers to five significant digits, counts in full."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return label(value)
    return f"{value:,.1f}" if 1e4 <= abs(float(value)) < 1e13 else f"{value:.5g}"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
