"""A tariff as a workbook: a sheet for each table, and a calculator whose formulas read them."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import ModelError
from hglm.formula.expression import Expression
from hglm.formula.labels import composed
from hglm.report.document import Document, Grid
from hglm.report.sheets import SHEET_ROWS, Book, Formula, Input, column_letter
from hglm.tariff.dialect import Condition, Dialect, Untranslatable
from hglm.tariff.keys import Covariate
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable

_CALCULATOR = "Calculator"
_POINTS = "Points"
# A spreadsheet keeps fifteen digits of a number.
_MOST_EXACT = 10**15
# Longer lists of levels are no use as a menu.
_MOST_CHOICES = 1_000
# A longer list is looked up, as a formula has at most 8,192 characters and 255 arguments.
_MOST_SPELT_OUT = 10


def workbook(
    document: Document,
    perils: Sequence[Peril],
    context: Mapping[str, Any],
    example: Mapping[str, Any],
) -> bytes:
    """Write the summary, the calculator, the rules and changes, and then the tables."""
    grids = document.grids()
    book = Book(reserved=[*grids, _CALCULATOR, _POINTS])
    sheets = {
        id(table): _Sheet.of(
            table, book.free_name(f"{peril.name} " * (len(perils) > 1) + table.name)
        )
        for peril in perils
        for table in peril.tables
        if table.role != "offset"
    }
    calculator = _Calculator(context, sheets, example)
    calculator.fill(perils)
    book.add("Summary", grids.pop("Summary"))
    book.add(_CALCULATOR, calculator.grid())
    listing = grids.pop("Relativities")
    for name, grid in grids.items():
        book.add(name, grid)
    for sheet in sheets.values():
        book.add(sheet.name, sheet.grid)
    if points := calculator.points:
        rows = [list(row) for row in zip_longest(*(values for _, values in points))]
        book.add(_POINTS, Grid([name for name, _ in points], rows, 0))
    book.add("Relativities", listing)
    return book.content()


@dataclass(frozen=True)
class _Sheet:
    """A table's sheet. Its keys come first, and then its entries."""

    name: str
    table: RatingTable
    grid: Grid

    @classmethod
    def of(cls, table: RatingTable, name: str) -> "_Sheet":
        cells = table.cells
        if len(cells) > SHEET_ROWS:
            raise ModelError(f"The table {table.name!r} has more levels than a sheet has rows.")
        keys = [cells.index.get_level_values(k).tolist() for k in range(len(table.keys))]
        columns = [
            (key.heading, list(map(_typed, x))) for key, x in zip(table.keys, keys, strict=True)
        ]
        entry = ("relativity" if table.multiplicative else "amount") + " per unit" * bool(
            table.covariates
        )
        titles = {
            "value": entry,
            "lower": "lower 95%",
            "upper": "upper 95%",
            "exposure": "exposure",
        }
        columns += [(title, cells[name].tolist()) for name, title in titles.items()]
        for key, labels in zip(table.keys, keys, strict=True):
            if bands := key.bands:
                edges = [None, *np.asarray(bands["edges"]).tolist(), None]
                places = [bands["labels"].index(x) for x in labels]
                words = ("over", "up to") if bands["right"] else ("from", "under")
                columns += [(x, [edges[k + end] for k in places]) for end, x in enumerate(words)]
        if cells["no_claims"].any():
            notes = np.where(cells["no_claims"] > 0, "no claims, so no estimate", "")
            columns.append(("note", notes.tolist()))
        rows = [list(row) for row in zip(*(values for _, values in columns), strict=True)]
        return cls(name, table, Grid([title for title, _ in columns], rows, len(keys)))

    def cells(self, k: int) -> str:
        """Refer to a column."""
        return _range(self.name, k, len(self.grid.rows))


def _range(sheet: str, k: int, n_rows: int) -> str:
    letter = column_letter(k)
    return f"'{sheet}'!${letter}$2:${letter}${n_rows + 1}"


def _typed(label: Any) -> Any:
    """Keep a label that a cell can hold as it is, and write any other as text."""
    if isinstance(label, datetime.datetime):
        return str(label) if label.tzinfo else pd.Timestamp(label).to_pydatetime(warn=False)
    if isinstance(label, int) and abs(label) >= _MOST_EXACT:
        return str(label)
    return label if isinstance(label, str | int | float | datetime.date) else str(label)


class _Calculator(Dialect):
    """Inputs in columns A and B, the rate and its factors in D and E, and steps in G and H.

    Attributes
    ----------
    points : list of (str, list)
        The points of each curve, and each long list of values, for a sheet of their own.
    """

    def __init__(
        self, context: Mapping[str, Any], sheets: Mapping[int, _Sheet], example: Mapping[str, Any]
    ) -> None:
        super().__init__(context)
        self.points: list[tuple[str, list[Any]]] = []
        self._sheets = sheets
        self._inputs: dict[str, Input] = {}
        self._factors: list[tuple[str, Any]] = []
        self._steps: list[tuple[str, Formula]] = []
        self._first = {name: Input(_typed(value)) for name, value in example.items()}
        for sheet in reversed(list(sheets.values())):
            self._first |= _heaviest_levels(sheet)

    def fill(self, perils: Sequence[Peril]) -> None:
        """Write a line for each base and table, below one for the rate."""
        self._factors.append(("Rate", None))
        rates = []
        needed = {name for peril in perils for table in peril.tables for name in table.needed}
        for peril in perils:
            of = f" ({peril.name})" * (len(perils) > 1)
            first = len(self._factors) + 2
            self._factors.append((f"Base{of}", peril.base))
            self._factors += [(x.name + of, Formula(self.factor(x))) for x in peril.tables]
            function = "PRODUCT" if peril.multiplicative else "SUM"
            rates.append(f"{function}(E{first}:E{len(self._factors) + 1})")
            if exposure := peril.charged_on:
                self._factors.append((f"Exposure{of}", Formula(self.expression(exposure))))
                rates[-1] += f" * E{len(self._factors) + 1}"
                needed.update(exposure.columns)
        blanks = [f"ISBLANK({self.column(name)})" for name in list(self._inputs) if name in needed]
        rate = " + ".join(rates)
        if blanks:
            rate = self.choice([(self.connect("OR", blanks), "NA()")], rate)
        self._factors[0] = ("Rate", Formula(rate))

    def grid(self) -> Grid:
        """Set the three lists side by side."""
        lists = zip_longest(
            self._inputs.items(), self._factors, self._steps, fillvalue=(None, None)
        )
        rows = [[*given, None, *factor, None, *step] for given, factor, step in lists]
        return Grid(["Input", "Value", "", "Result", "Value", "", "Step", "Value"], rows, 0)

    def column(self, name: str) -> str:
        self._inputs.setdefault(name, self._first.get(name, Input(1.0)))
        return f"$B${list(self._inputs).index(name) + 2}"

    def expression(self, expression: Expression) -> str:
        """Ask for the value of an expression that a spreadsheet cannot compute."""
        try:
            return super().expression(expression)
        except Untranslatable:
            return self.column(expression.text)

    def covariate(self, covariate: Covariate) -> str:
        if covariate.factor.levels is None and not covariate.factor.is_slope:
            return self.column(covariate.text)
        return super().covariate(covariate)

    def step(self, name: str, formula: str) -> str:
        self._steps.append((name, Formula(formula)))
        return f"$H${len(self._steps) + 1}"

    def text(self, value: str) -> str:
        return '"' + value.replace('"', '""') + '"'

    def choice(self, cases: Sequence[tuple[str, str]], otherwise: str | None) -> str:
        formula = otherwise or "NA()"
        for depth, (test, value) in enumerate(reversed(cases), 1):
            formula = f"IF({test}, {value}, {formula})"
            if depth % 30 == 0:  # Formulas may be nested only 64 deep.
                formula = self.step("further cases", formula)
        return formula

    def connect(self, word: str, conditions: Sequence[str]) -> Condition:
        return Condition(f"{word}({', '.join(conditions)})")

    def equal(self, first: str, second: str) -> Condition:
        is_text = first.startswith('"') or second.startswith('"')
        return Condition(f"EXACT({first}, {second})" if is_text else f"({first} = {second})")

    def among(self, x: str, values: Sequence[Any]) -> Condition:
        if len(values) <= _MOST_SPELT_OUT:
            return super().among(x, values)
        plain = [value.item() if isinstance(value, np.generic) else value for value in values]
        numbers = [value for value in plain if isinstance(value, int | float)]
        texts = [composed(str(value)) for value in plain if not isinstance(value, int | float)]
        name = f"list {len(self.points) + 1}"
        tests = []
        if numbers:
            tests.append(f"SUMPRODUCT(1 * ({self._listed(name, numbers)} = {x})) > 0")
        if texts:
            tests.append(f"SUMPRODUCT(1 * EXACT({self._listed(name, texts)}, {x})) > 0")
        return self.connect("OR", tests)

    def _listed(self, name: str, values: list[Any]) -> str:
        """Put values in a column of their own, and refer to it."""
        self.points.append((name, values))
        return _range(_POINTS, len(self.points) - 1, len(values))

    def floor(self, x: str) -> str:
        return f"INT({x})"

    def bracket(self, table: RatingTable, k: int, x: str) -> tuple[str, str]:
        heading = table.keys[k].heading
        values = table.layer(k).to_numpy(float).tolist()
        points = self._listed(f"{heading} in {table.name}", values)
        count = f"SUMPRODUCT(1 * ({points} <= {x}))"
        place = self.step(f"{heading}, interval", f"MAX(1, MIN({len(values) - 1}, {count}))")
        low = self.step(f"{heading}, point below", f"INDEX({points}, {place})")
        return low, self.step(f"{heading}, point above", f"INDEX({points}, {place} + 1)")

    def entry(self, table: RatingTable, keys: Sequence[str]) -> str:
        if (sheet := self._sheets.get(id(table))) is None:
            return self.constant(table.cells["value"].iloc[0])
        entries = sheet.cells(len(keys))
        # MATCH and VLOOKUP ignore case, and read * and ? as wildcards. An empty cell equals zero.
        tests = [
            f"EXACT({sheet.cells(k)}, {x})"
            if any(isinstance(row[k], str) for row in sheet.grid.rows)
            else f'({sheet.cells(k)} = {x}) * ({x} <> "")'
            for k, x in enumerate(keys)
        ]
        found = " * ".join(["1", *tests, f"ISNUMBER({entries})"])
        unseen = "NA()" if math.isnan(table.unseen) else self.constant(table.unseen)
        return f"IF(SUMPRODUCT({found}) = 0, {unseen}, SUMPRODUCT({found}, {entries}))"


def _heaviest_levels(sheet: _Sheet) -> dict[str, Input]:
    """Give the keys of a table's cell with most exposure, as the first values of their columns."""
    table = sheet.table
    row = sheet.grid.rows[int(table.cells["exposure"].fillna(0).argmax())]
    has_menu = len(table.keys) == 1 and not table.keys[0].is_curve
    menu = sheet.cells(0) if has_menu and len(table.cells) <= _MOST_CHOICES else None
    return {key.heading: Input(x, menu) for key, x in zip(table.keys, row, strict=False)}
