"""Running an exported tariff: its query in a database, and its workbook's formulas in Python."""

import math
import sqlite3
from contextlib import closing

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.formula import Tokenizer

ENGINES = ["sqlite", "duckdb", "workbook"]


def rates_in(engine, tariff, rows, folder):
    """Give each row's rate, with NaN for NULL and #N/A."""
    if engine == "workbook":
        tariff.export(folder / "tariff.xlsx")
        book = openpyxl.load_workbook(folder / "tariff.xlsx")
        return np.array([calculate(book, row) for row in rows.to_dict("records")], dtype=float)
    rows = rows.assign(line=range(len(rows)))
    query = tariff.to_sql("book")
    if engine == "duckdb":
        with closing(pytest.importorskip("duckdb").connect(config={"threads": 1})) as database:
            database.register("book", rows)
            rated = database.execute(query).df()
    else:
        with closing(sqlite3.connect(":memory:")) as database:
            rows.to_sql("book", database, index=False)
            rated = pd.read_sql(query, database)
    return rated.sort_values("line")["rate"].to_numpy(float)


class Blank(float):
    """An empty cell, which equals both zero and the empty text."""

    __hash__ = float.__hash__

    def __eq__(self, other):
        return other in ("", 0.0)

    def __ne__(self, other):
        return not self == other


def _is_number(x):
    return isinstance(x, int | float) and not isinstance(x, Blank)


def _exact(a, b):
    return ("" if isinstance(a, Blank) else str(a)) == ("" if isinstance(b, Blank) else str(b))


FUNCTIONS = {
    **{name.upper(): getattr(math, name) for name in ("atan", "cos", "exp", "sin", "sqrt", "tan")},
    "ABS": abs,
    "AND": lambda *tests: all(tests),
    "EXACT": np.frompyfunc(_exact, 2, 1),
    "INDEX": lambda cells, place: cells[int(place) - 1],
    "INT": math.floor,
    "ISBLANK": lambda x: isinstance(x, Blank),
    "ISNUMBER": np.frompyfunc(_is_number, 1, 1),
    "LN": math.log,
    "MAX": max,
    "MIN": min,
    "NA": lambda: math.nan,
    "NOT": lambda test: not test,
    "OR": lambda *tests: any(tests),
    "POWER": math.pow,
    "PRODUCT": math.prod,
    "SUM": sum,
    "SUMPRODUCT": lambda *arrays: sum(math.prod(arrays)),
}


def _as_python(formula):
    """Translate a formula. Arguments become lambdas, so that IF evaluates one branch."""
    words = []
    for token in Tokenizer(formula).items:
        text = token.value
        if token.subtype == "RANGE":
            text = f"cells({text!r})"
        elif token.subtype == "TEXT":
            text = repr(text[1:-1].replace('""', '"'))
        elif token.subtype == "LOGICAL":
            text = text.title()
        elif token.type == "FUNC" and token.subtype == "OPEN":
            text = f"call({text[:-1]!r}" + ", lambda: " * (text != "NA(")
        elif token.type == "SEP":
            text = ", lambda: "
        words.append({"=": "==", "<>": "!="}.get(text, text))
    return "".join(words)


def _call(name, *arguments):
    if name == "IF":
        test, yes, no = arguments
        return yes() if test() else no()
    return FUNCTIONS[name](*(argument() for argument in arguments))


def calculate(book, inputs):
    """Type some inputs into the calculator, and work out its rate."""
    calculator = book["Calculator"]
    known = {
        cell: Blank() if pd.isna(inputs[name.value]) else inputs[name.value]
        for name, cell in calculator.iter_rows(min_row=2, max_col=2)
        if name.value in inputs
    }

    def value(cell):
        if cell not in known:
            if cell.data_type == "f":
                known[cell] = eval(_as_python(cell.value), {"cells": cells, "call": _call})
            else:
                known[cell] = Blank() if cell.value is None else cell.value
        return known[cell]

    def cells(reference):
        name, _, place = reference.rpartition("!")
        found = (book[name.strip("'")] if name else calculator)[place.replace("$", "")]
        if isinstance(found, tuple):
            return np.array([value(cell) for (cell,) in found], dtype=object)
        return value(found)

    return cells("E2")
