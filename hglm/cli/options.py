"""Reading the options and the data that several commands share, and finishing a command."""

import argparse
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from hglm.cli.messages import READING
from hglm.errors import DataError, ModelError
from hglm.formula.frame import LOOSE_NAMES, Frame
from hglm.partitioned.tables import open_folder
from hglm.tables.read import read_source
from hglm.tariff.conditions import read_condition

_NOT_CONVERGED = 3


def with_index(table: pd.DataFrame) -> pd.DataFrame:
    """Make columns of a Parquet file's named index."""
    names = [x for x in table.index.names if x is not None and x not in table.columns]
    table = table.reset_index(names) if names else table
    table.attrs[LOOSE_NAMES] = True
    return table


def finish(result: Any, options: argparse.Namespace, converged: bool, **report: Any) -> int:
    """Export and print a result, and give the exit code."""
    for path in options.export:
        result.export(path, **report)
    if not options.quiet:
        print(result.summary())
    return 0 if converged else _NOT_CONVERGED


def read_rows(options: argparse.Namespace) -> Any:
    """Read the data; a folder stays on disk, if Dask is installed."""
    if (path := Path(options.data).expanduser()).is_dir() and find_spec("dask"):
        table = open_folder(path)
        if options.where:
            table = table.map_partitions(_rows_where, options.where, meta=table._meta)
            vars(table)[LOOSE_NAMES] = True
        return table
    return read_whole(options.data, options)


def read_whole(path: str, options: argparse.Namespace) -> pd.DataFrame:
    """Read a file into memory, and keep the rows that --where chooses."""
    table = with_index(read_source(path, **given_options(options, *READING)).table)
    if not (where := getattr(options, "where", None)):
        return table
    chosen = _rows_where(table, where)
    if chosen.empty:
        raise DataError(f"No row of {path} has {where}.")
    return chosen


def _rows_where(table: pd.DataFrame, condition: str) -> pd.DataFrame:
    holds = read_condition(condition).numbers(Frame(with_index(table.copy(deep=False))), {})
    return table[holds == 1]


def read_entries(given: Sequence[Sequence[str]], flag: str) -> dict[str, Any]:
    """Read TERM LEVEL NUMBER, with a level for each of the term's keys, or none."""
    entries: dict[str, Any] = {}
    for words in given:
        if len(words) < 2:
            raise ModelError(
                f"{flag} takes a term, its level and a number, such as cover full 1.25."
            )
        term, *level, value = words
        if level:
            key = tuple(level) if len(level) > 1 else level[0]
            entries.setdefault(term, {})[key] = read_number(value, flag)
        else:
            entries[term] = read_number(value, flag)
    return entries


def given_options(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Give those of some options that the user set."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def read_number(text: str, flag: str) -> float:
    """Read the number of a flag."""
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{flag} takes a number, not {text!r}.") from None


def number_or_text(text: str | None) -> Any:
    """Read a number, or else keep the text, which may name a column."""
    try:
        return text and float(text)
    except ValueError:
        return text
