"""A tariff as one query in standard SQL."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from hglm.errors import ModelError
from hglm.tariff.contents import Contents
from hglm.tariff.dialect import Condition, Dialect, Untranslatable
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable


def query(
    contents: Contents, table: str, column: str, dialect: str | None, by_peril: bool | None
) -> str:
    """Give the rating tables as common table expressions, and join them to the policies."""
    if not (isinstance(table, str) and table):
        raise ModelError(f"to_sql takes the name of the table of policies, not {table!r}.")
    if dialect not in (None, "sqlite", "duckdb") or by_peril:
        raise ModelError("to_sql writes the total only, for SQLite and DuckDB.")
    perils = contents.perils
    sql = _SQL(contents.context)
    try:
        rates = [_rate(peril, sql) for peril in perils]
    except Untranslatable as error:
        raise ModelError(
            f"SQL has no counterpart for {error}. Make it a column of the data, and fit again."
        ) from None
    rate = "\n  + ".join(rates)
    needed = dict.fromkeys(name for peril in perils for x in peril.tables for name in x.needed)
    if needed:
        missing = " OR ".join(f"{sql.column(name)} IS NULL" for name in needed)
        rate = f"CASE WHEN {missing} THEN NULL ELSE\n  {rate}\n  END"
    source = ".".join(map(_quoted, table.split(".")))
    lines = [
        f"SELECT policy.*,\n  {rate} AS {_quoted(str(column))}",
        f"FROM {source} AS policy",
        *sql.joins,
    ]
    if sql.tables:
        lines.insert(0, "WITH\n" + ",\n".join(sql.tables))
    return "\n".join(lines) + "\n"


def _rate(peril: Peril, sql: "_SQL") -> str:
    sign = "\n    * " if peril.multiplicative else "\n    + "
    rate = sign.join([sql.constant(peril.base), *map(sql.factor, peril.tables)])
    if exposure := peril.charged_on:
        return f"({rate})\n    * {sql.number(sql.expression(exposure))}"
    return rate


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class _SQL(Dialect):
    """Collects the tables and the joins that its formulas need."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        super().__init__(context)
        self.tables: list[str] = []
        self.joins: list[str] = []
        self._names: dict[int, str] = {}

    def column(self, name: str) -> str:
        return f"policy.{_quoted(name)}"

    def is_missing(self, name: str) -> Condition:
        return Condition(f"({self.column(name)} IS NULL)")

    def number(self, formula: str) -> str:
        # SQLite keeps an imported file's numbers as text, and would compare them as that.
        is_column = re.fullmatch(r'policy\."([^"]|"")*"', formula)
        return f"CAST({formula} AS DOUBLE PRECISION)" if is_column else super().number(formula)

    def numeral(self, value: float) -> str:
        # With no exponent a literal is an exact decimal, and a product of those overflows.
        text = repr(value).upper()
        return text if isinstance(value, int) or "E" in text else f"{text}E0"

    def among(self, x: str, values: Sequence[Any]) -> Condition:
        # A chain of ORs would pass SQLite's limit on the depth of an expression.
        return Condition(f"({x} IN ({', '.join(map(self.constant, values))}))")

    def text(self, value: str) -> str:
        return "'" + value.replace("'", "''") + "'"

    def choice(self, cases: Sequence[tuple[str, str]], otherwise: str | None) -> str:
        whens = " ".join(f"WHEN {test} THEN {value}" for test, value in cases)
        return f"CASE {whens} ELSE {otherwise or 'NULL'} END"

    def connect(self, word: str, conditions: Sequence[str]) -> Condition:
        return Condition(f"({f' {word} '.join(conditions)})")

    def equal(self, first: str, second: str) -> Condition:
        return Condition(f"({first} = {second})")

    def floor(self, x: str) -> str:
        return f"FLOOR({x})"

    def bracket(self, table: RatingTable, k: int, x: str) -> tuple[str, str]:
        points = table.layer(k).to_numpy(float).tolist()
        name = self._define(f"points of {table.name}", ["low", "high"], pairwise(points))
        alias = self._alias()
        above = f"({x} >= {alias}.low OR {alias}.low = {self.constant(points[0])})"
        below = f"({x} < {alias}.high OR {alias}.high = {self.constant(points[-1])})"
        self._join(name, alias, [above, below])
        return f"{alias}.low", f"{alias}.high"

    def entry(self, table: RatingTable, keys: Sequence[str]) -> str:
        if not keys:
            return self.constant(table.cells["value"].iloc[0])
        names = [f"key_{k + 1}" for k in range(len(keys))]
        if id(table) not in self._names:
            values = table.cells["value"].dropna()
            labels = (x if isinstance(x, tuple) else (x,) for x in values.index.tolist())
            rows = ((*own, value) for own, value in zip(labels, values.tolist(), strict=True))
            self._names[id(table)] = self._define(table.name, [*names, "entry"], rows)
        alias = self._alias()
        tests = [f"{alias}.{name} = {key}" for name, key in zip(names, keys, strict=True)]
        self._join(self._names[id(table)], alias, tests)
        if math.isnan(table.unseen):
            return f"{alias}.entry"
        return f"COALESCE({alias}.entry, {self.constant(table.unseen)})"

    def _define(self, title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
        name = _quoted(f"{len(self.tables) + 1} {title}")
        values = ",\n".join(f"    ({', '.join(map(self.constant, row))})" for row in rows)
        self.tables.append(f"  {name} ({', '.join(columns)}) AS (VALUES\n{values})")
        return name

    def _alias(self) -> str:
        return f"t{len(self.joins) + 1}"

    def _join(self, name: str, alias: str, tests: Sequence[str]) -> None:
        self.joins.append(f"LEFT JOIN {name} AS {alias} ON {' AND '.join(tests)}")
