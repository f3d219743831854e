"""The sheet whose formulas turn a policy's values into its premiums, as `Contents.parts` does."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from hglm.formula.expression import Expression
from hglm.formula.labels import composed
from hglm.report.document import Grid
from hglm.report.sheets import Bold, Formula, Input, column_range
from hglm.tariff.contents import Contents
from hglm.tariff.dialect import Condition, Dialect, Untranslatable
from hglm.tariff.keys import Covariate
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable
from hglm.tariff.workbook.sheets import (
    BASE,
    MAXIMUM,
    MINIMUM,
    Place,
    Sheet,
    tables_with_unseen,
    typed,
)

CALCULATOR = "Calculator"
POINTS = "Points"
# Longer lists of levels are no use as a menu.
_MOST_CHOICES = 1_000
# A longer list is looked up, as a formula has at most 8,192 characters and 255 arguments.
_MOST_SPELT_OUT = 10


class Calculator(Dialect):
    """Inputs in columns A and B, the premiums and their factors in D and E, and steps in G and H.

    Attributes
    ----------
    points : list of (str, list)
        The points of each curve, and each long list of values, for a sheet of their own.
    """

    def __init__(
        self, contents: Contents, sheets: Mapping[Place, Sheet], bases: Sheet, unseen: Sheet
    ) -> None:
        super().__init__(contents.context)
        self.points: list[tuple[str, list[Any]]] = []
        self._contents = contents
        self._sheets = sheets
        self._bases = bases
        self._unseen = unseen
        self._unseen_rows = {place: row for row, place in enumerate(tables_with_unseen(contents))}
        self._inputs: dict[str, Input] = {}
        self._results: list[tuple[Any, Any]] = []
        self._steps: list[tuple[str, Formula]] = []
        # The table in hand, the prefix of its steps, and the inputs that stand for formulas.
        self._place = Place(0, 0)
        self._prefix = ""
        self._asked: list[str] = []
        self._first = self._first_values()
        self._fill()

    def grid(self) -> Grid:
        """Set the three lists side by side."""
        lists = zip_longest(
            self._inputs.items(), self._results, self._steps, fillvalue=(None, None)
        )
        rows = [[*given, None, *result, None, *step] for given, result, step in lists]
        return Grid(["Input", "Value", "", "Result", "Value", "", "Step", "Value"], rows, 0)

    @property
    def printed(self) -> str:
        """The cells worth printing: the inputs and the results, without the steps."""
        return f"A1:E{max(len(self._inputs), len(self._results)) + 1}"

    # The premiums.

    def _first_values(self) -> dict[str, Input]:
        """Start with a typical policy, which has the covers where that is easily arranged."""
        first: dict[str, Input] = {}
        for peril in self._contents.perils:
            if peril.condition:
                first |= _labels_named(peril.condition)
        first |= {name: Input(typed(value)) for name, value in self._contents.example.items()}
        for place, sheet in reversed(list(self._sheets.items())):
            first |= _heaviest_levels(self._contents.perils[place.peril].tables[place.table], sheet)
        return first

    def _fill(self) -> None:
        """Write the rate, then each peril's subtotal, and then how each is made up."""
        perils = self._contents.perils
        has_total = len(self._bases.grid.rows) > len(perils)
        self._results = [(None, None)] * (len(perils) + 2 if has_total else 1)
        premiums = []
        covers = []
        for p, peril in enumerate(perils):
            if has_total:
                self._results += [(None, None), (Bold(peril.name), None)]
                self._prefix = f"{peril.name}: "
            premium, cover = self._premium(p, peril)
            premiums.append(premium)
            covers.append(cover)
        if not has_total:
            self._results[0] = Bold("Rate"), Bold(Formula(premiums[0]))
            return
        self._prefix = "Total: "
        subtotals = f"SUM(E3:E{len(perils) + 2})"
        total = self._limited(self.step("before limits", subtotals), len(perils))
        if all(covers):
            total += f" * MAX({', '.join(covers)})"
        self._results[: len(perils) + 2] = [
            (Bold("Rate"), Bold(Formula(total))),
            *((x.name, Formula(premium)) for x, premium in zip(perils, premiums, strict=True)),
            ("Limit adjustment", Formula(f"E2 - {subtotals}")),
        ]

    def _premium(self, p: int, peril: Peril) -> tuple[str, str]:
        """Write a peril's lines. Give its premium, and its cover's cell if it has a condition."""
        self._asked = []
        first = self._result("Base", self._look_up(self._bases, p, BASE, "NA()"))
        last = first
        for t, table in enumerate(peril.tables):
            self._place = Place(p, t)
            last = self._result(table.name, self.factor(table))
        rate = f"{'PRODUCT' if peril.multiplicative else 'SUM'}({first}:{last})"
        premium = self._limited(self._result("Before limits", self._given(peril.needed, rate)), p)
        if exposure := peril.charged_on:
            premium += f" * {self._result('Exposure', self._value_of(exposure))}"
        if peril.condition is None:
            return premium, ""
        cover = self._result("Covered (1 or 0)", self._value_of(peril.condition))
        return self.choice([(f"{cover} = 0", "0")], f"{cover} * {premium}"), cover

    def _result(self, name: str, formula: str) -> str:
        self._results.append((name, Formula(formula)))
        return f"E{len(self._results) + 1}"

    def _value_of(self, expression: Expression) -> str:
        self._asked = []
        return self._given(expression.needed, self.number(self.expression(expression)))

    def _given(self, needed: Iterable[str], formula: str) -> str:
        """Give no value if an input is blank, which a spreadsheet would take for zero."""
        names = [name for name in dict.fromkeys([*needed, *self._asked]) if name in self._inputs]
        return self.choice([(self.lacks_any(names), "NA()")], formula) if names else formula

    def _limited(self, x: str, row: int) -> str:
        """Keep a cell within the limits on one row of the base rates. A blank is no limit."""
        low = self.step("minimum, if any", self._look_up(self._bases, row, MINIMUM, x))
        raised = self.step("after the minimum", self.clip(x, low, None))
        high = self.step("maximum, if any", self._look_up(self._bases, row, MAXIMUM, raised))
        return self.clip(raised, None, high)

    def _look_up(self, sheet: Sheet, row: int, column: int, otherwise: str) -> str:
        """Find a number by the names on its row, wherever sorting has put that."""
        names = sheet.grid.rows[row][: sheet.grid.stubs]
        return _number_at(sheet, column, _matches(sheet, list(map(self.text, names))), otherwise)

    # The dialect.

    def column(self, name: str) -> str:
        """Refer to an input, which is added when it is first needed."""
        self._inputs.setdefault(name, self._first.get(name, Input(1.0)))
        return f"$B${list(self._inputs).index(name) + 2}"

    def expression(self, expression: Expression) -> str:
        """Ask for the value of an expression that a spreadsheet cannot compute."""
        try:
            return super().expression(expression)
        except Untranslatable:
            return self._ask(expression.text)

    def covariate(self, covariate: Covariate) -> str:
        """Ask for a column of a basis, such as a spline's."""
        if covariate.factor.levels is None and not covariate.factor.is_slope:
            return self._ask(covariate.text)
        return super().covariate(covariate)

    def _ask(self, text: str) -> str:
        self._asked.append(text)
        return self.column(text)

    def is_missing(self, name: str) -> Condition:
        """Tell whether an input is blank."""
        return Condition(f"ISBLANK({self.column(name)})")

    def step(self, name: str, formula: str) -> str:
        """Give an intermediate result a cell of its own."""
        self._steps.append((self._prefix + name, Formula(formula)))
        return f"$H${len(self._steps) + 1}"

    def text(self, value: str) -> str:
        """Quote a text."""
        return '"' + value.replace('"', '""') + '"'

    def choice(self, cases: Sequence[tuple[str, str]], otherwise: str | None) -> str:
        """Nest IFs, whose last resort is #N/A."""
        formula = otherwise or "NA()"
        for depth, (test, value) in enumerate(reversed(cases), 1):
            formula = f"IF({test}, {value}, {formula})"
            if depth % 30 == 0:  # Formulas may be nested only 64 deep.
                formula = self.step("further cases", formula)
        return formula

    def connect(self, word: str, conditions: Sequence[str]) -> Condition:
        """Call AND or OR."""
        return Condition(f"{word}({', '.join(conditions)})")

    def equal(self, first: str, second: str) -> Condition:
        """Compare texts by EXACT, as = ignores their case."""
        is_text = first.startswith('"') or second.startswith('"')
        return Condition(f"EXACT({first}, {second})" if is_text else f"({first} = {second})")

    def among(self, x: str, values: Sequence[Any]) -> Condition:
        """Spell out a short list, and look in a long one."""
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
        self.points.append((self._prefix + name, values))
        return column_range(POINTS, len(self.points) - 1, len(values))

    def floor(self, x: str) -> str:
        """Round down."""
        return f"INT({x})"

    def bracket(self, table: RatingTable, k: int, x: str) -> tuple[str, str]:
        """Find a curve's two points among those on the sheet of points."""
        heading = table.keys[k].heading
        values = table.layer(k).to_numpy(float).tolist()
        points = self._listed(f"{heading} in {table.name}", values)
        count = f"SUMPRODUCT(1 * ({points} <= {x}))"
        place = self.step(f"{heading}, interval", f"MAX(1, MIN({len(values) - 1}, {count}))")
        low = self.step(f"{heading}, point below", f"INDEX({points}, {place})")
        return low, self.step(f"{heading}, point above", f"INDEX({points}, {place} + 1)")

    def entry(self, table: RatingTable, keys: Sequence[str]) -> str:
        """Look an entry up on its table's sheet, or else on that of unseen levels."""
        if (sheet := self._sheets.get(self._place)) is None:
            return self.constant(table.cells["value"].iloc[0])
        matches = _matches(sheet, keys)
        found = _number_at(sheet, len(keys), matches, "NA()")
        if (row := self._unseen_rows.get(self._place)) is None:
            return found
        unseen = self._look_up(self._unseen, row, self._unseen.grid.stubs, "NA()")
        unseen = self.step(f"{table.name}, unseen level", unseen)
        return f"IF(SUMPRODUCT({matches}) = 0, {unseen}, {found})"


def _matches(sheet: Sheet, keys: Sequence[str]) -> str:
    """Give one for each row that has these keys, and zero for the others."""
    # MATCH and VLOOKUP ignore case, and read * and ? as wildcards. An empty cell equals zero.
    tests = [
        f"EXACT({sheet.cells(k)}, {x})"
        if any(isinstance(row[k], str) for row in sheet.grid.rows)
        else f'({sheet.cells(k)} = {x}) * ({x} <> "")'
        for k, x in enumerate(keys)
    ]
    return " * ".join(["1", *tests])


def _number_at(sheet: Sheet, column: int, matches: str, otherwise: str) -> str:
    """Give a column's number on the one row that matches."""
    numbers = sheet.cells(column)
    found = f"{matches} * ISNUMBER({numbers})"
    return f"IF(SUMPRODUCT({found}) = 1, SUMPRODUCT({found}, {numbers}), {otherwise})"


def _heaviest_levels(table: RatingTable, sheet: Sheet) -> dict[str, Input]:
    """Give the keys of a table's cell with most exposure, as the first values of their columns."""
    row = sheet.grid.rows[int(table.cells["exposure"].fillna(0).argmax())]
    has_menu = len(table.keys) == 1 and not table.keys[0].is_curve
    menu = sheet.cells(0) if has_menu and len(table.cells) <= _MOST_CHOICES else None
    # A band's name is no value of its column.
    pairs = zip(table.keys, row, strict=False)
    return {key.heading: Input(x, menu) for key, x in pairs if not key.bands}


def _labels_named(condition: Expression) -> dict[str, Input]:
    """Give the first label that a condition names, for its first column of text."""
    constants = (getattr(node, "value", None) for node in ast.walk(ast.parse(condition.code)))
    labels = [value for value in constants if isinstance(value, str)]
    kinds = zip(condition.columns, condition.kinds, strict=False)
    columns = [name for name, kind in kinds if kind == "text"]
    return {name: Input(label) for name, label in zip(columns[:1], labels, strict=False)}
