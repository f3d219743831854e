"""From a file's columns of cells to the table that the user gets."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hglm._typing import Bools, Ints
from hglm.errors import FileError
from hglm.formula.frame import FAULTS, suggestion
from hglm.formula.labels import fold
from hglm.tables.columns import Column, ColumnError, as_words, is_plainly_text
from hglm.tables.header import column_name
from hglm.tables.totals import check_totals


@dataclass
class Cells:
    """The cells under a header.

    Attributes
    ----------
    header : list of str
        The header's cells, some of which may be empty.
    columns : list of Series
        Text without missing values, or numbers that were parsed already.
    rows : array
        Each row's number in the file.
    sep : str, optional
        The separator of a text file.
    shown : set of str
        The decimal marks that the parsed columns have shown.
    stored : dict
        By a column's position, the cells that a workbook holds as numbers.
    faults : dict
        By a column's position, why no model can use it, as the rest of a sentence.
    """

    header: list[str]
    columns: list[pd.Series]
    rows: Ints
    sep: str | None = None
    shown: set[str] = field(default_factory=set)
    stored: dict[int, Bools] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)


def assemble(
    cells: Cells, file: str, decimal: str | None, text: Sequence[str]
) -> tuple[pd.DataFrame, str]:
    """Name and convert the columns, and give the decimal mark. Faulty columns stay text."""
    if not len(cells.rows):
        raise FileError(f"{file} has no rows under a header.")
    kept = [k for k, x in enumerate(cells.columns) if cells.header[k] or not _is_empty(x)]
    names = {k: column_name(cells.header[k]) or f"column_{n}" for n, k in enumerate(kept, 1)}
    as_text = chosen_names(list(names.values()), text)
    columns = {
        k: Column.of(name, cells.columns[k], cells.stored.get(k))
        for k, name in names.items()
        if cells.columns[k].dtype.kind not in "if" and not is_plainly_text(cells.columns[k])
    }
    marks = (x.shown_mark(cells.sep) for x in columns.values() if x.name not in as_text)
    shown = cells.shown | {mark for mark in marks if mark}
    faults = {
        names[k]: f"{names[k]!r} {reason}" for k, reason in cells.faults.items() if k in names
    }
    converted: list[Any] = []
    for k, name in names.items():
        if k in columns:
            values = columns[k].as_text() if name in as_text or name in faults else None
        elif cells.columns[k].dtype.kind in "if":
            values = cells.columns[k]
        else:
            values = cells.columns[k].str.strip()
        try:
            if values is None:
                values = columns[k].values(decimal, shown, cells.sep, cells.rows)
            elif k not in columns and values.dtype.kind not in "if":
                plain = name in as_text
                values = values.mask(values == "") if plain else as_words(name, values)
        except ColumnError as error:
            faults[name] = str(error)
            values = columns[k].as_text() if k in columns else values
        converted.append(values)
    table = pd.DataFrame(dict(enumerate(converted)), copy=False)
    table.columns = pd.Index(names.values())
    for name in table.columns[table.columns.duplicated()]:
        faults[name] = f"{file} has two columns named {name!r}. Rename one, or give header=."
    if faults and set(faults) == set(table.columns):
        raise FileError(next(iter(faults.values())))
    check_totals(table, cells.rows, file)
    if faults:
        table.attrs[FAULTS] = faults
    return table, decimal or ("," if shown == {","} else ".")


def chosen_names(names: list[str], text: Collection[str]) -> set[str]:
    """Find the columns that text= names, whatever their case and spacing."""
    for name in text:
        if fold(column_name(name)) not in map(fold, names):
            raise FileError(f"text= names no column: {name!r}.{suggestion(name, names)}")
    wanted = {fold(column_name(name)) for name in text}
    return {name for name in names if fold(name) in wanted}


def _is_empty(cells: pd.Series) -> bool:
    if cells.dtype.kind in "if":
        return bool(cells.isna().all())
    return not any(text.strip() for text in cells.unique())
