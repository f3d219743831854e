"""A formula's expressions in SQL."""

from collections.abc import Mapping, Sequence
from typing import Any

from hglm.formula.expression import Expression
from hglm.tariff.dialect import Condition, Formulas
from hglm.tariff.sql.levels import Reading
from hglm.tariff.sql.syntax import Syntax

#: Among numbers, the key of the level for missing values.
MISSING_NUMBER = -1e99
# Oracle takes no longer list after IN.
_LONGEST_LIST = 1_000
_TRUTHS = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0}
# Outside these, most databases would end the whole query with an error.
_DOMAINS = {"LN": "{0} > 0", "SQRT": "{0} >= 0"}


class Column(str):
    """A column of the policies, of a type that is not known."""

    name: str


class Constant(str):
    """A label or a number that is written out."""

    value: Any


class Negation(Condition):
    """A condition that is written as the opposite of another."""

    opposite: str


class SQL(Formulas):
    """Writes formulas for one database, and notes which columns they read.

    Attributes
    ----------
    columns, numeric : dict
        As keys, the names of the columns that are read, and of those that are read as numbers.
    """

    def __init__(self, syntax: Syntax, context: Mapping[str, Any]) -> None:
        super().__init__(context)
        self.syntax = syntax
        self.columns: dict[str, None] = {}
        self.numeric: dict[str, None] = {}

    def column(self, name: str) -> str:
        self.columns[name] = None
        table = "found" if self.syntax.converts_first else "policy"
        column = Column(f"{table}.{self.syntax.name(name)}")
        column.name = name
        return column

    def is_missing(self, name: str) -> Condition:
        column = self.column(name)
        if self.syntax.no_number and name in self.numeric:
            return Condition(f"{column} IS NULL OR {self.syntax.no_number.format(column)}")
        return Condition(f"{column} IS NULL")

    def constant(self, value: Any) -> str:
        written = super().constant(value)
        if isinstance(written, Condition):  # Not every database has TRUE and FALSE.
            written = str(int(value))
        constant = Constant(written)
        constant.value = value
        return constant

    def text(self, value: str) -> str:
        return self.syntax.text(value)

    def numeral(self, value: float) -> str:
        # With no exponent a literal is an exact decimal, and a product of those overflows.
        text = repr(value + 0).upper()  # The sum turns -0.0 into 0.0.
        return text if isinstance(value, int) or "E" in text else f"{text}E0"

    def number(self, formula: str) -> str:
        if not isinstance(formula, Column):
            return super().number(formula)
        self.numeric[formula.name] = None
        if self.syntax.converts_first:
            return f"numbers.{self.syntax.name(formula.name)}"
        return self.syntax.as_number.format(formula)

    def label(self, formula: str) -> str:
        return self._read(formula, Reading("text"))

    def choice(self, cases: Sequence[tuple[str, str]], otherwise: str | None) -> str:
        whens = " ".join(f"WHEN {test} THEN {value}" for test, value in cases)
        return f"CASE {whens} ELSE {otherwise} END" if otherwise else f"CASE {whens} END"

    def complete_choice(self, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
        # A test of NULL is neither true nor false, and ELSE would take it for false.
        return self.choice([*cases, (f"NOT ({cases[-1][0]})", otherwise)], None)

    def connect(self, word: str, conditions: Sequence[str]) -> Condition:
        return Condition(f"({f' {word} '.join(conditions)})")

    def negated(self, condition: str) -> Condition:
        if isinstance(condition, Negation):
            return Condition(condition.opposite)
        negation = Negation(f"(NOT {condition})")
        negation.opposite = condition
        return negation

    def equal(self, first: str, second: str) -> Condition:
        for x, other in (first, second), (second, first):
            if isinstance(other, Constant):
                return self.among(x, [other.value])
        return Condition(f"({self.number(first)} = {self.number(second)})")

    def among(self, x: str, values: Sequence[Any]) -> Condition:
        reading = Reading.of(values)
        read = self._read(x, reading)
        listed = [self.literal(own) for value in values for own in reading.spellings(value)]
        lists = (listed[k : k + _LONGEST_LIST] for k in range(0, len(listed), _LONGEST_LIST))
        tests = [f"= {own[0]}" if len(own) == 1 else f"IN ({', '.join(own)})" for own in lists]
        return self.connect("OR", [f"{read} {test}" for test in tests])

    def floor(self, x: str) -> str:
        return f"FLOOR({x})"

    def quotient(self, x: str, divisor: str) -> str:
        is_safe = isinstance(divisor, Constant) and divisor.value != 0
        return super().quotient(x, divisor if is_safe else f"NULLIF({divisor}, 0)")

    def function(self, name: str, *arguments: str) -> str:
        if name in _DOMAINS and not isinstance(arguments[0], Constant):
            arguments = (self.choice([(_DOMAINS[name].format(*arguments), arguments[0])], None),)
        if name == "POWER" and not _is_natural(arguments[1]):
            x, power = arguments
            is_whole = f"{power} = {self.floor(power)}"
            has_value = f"{x} > 0 OR ({x} = 0 AND {power} >= 0) OR ({x} < 0 AND {is_whole})"
            return self.choice([(has_value, self.call(name, x, power))], None)
        return self.call(name, *arguments)

    def call(self, name: str, *arguments: str) -> str:
        """Call a function on arguments for which it has a value."""
        if template := self.syntax.functions.get(name):
            return template.format(*arguments)
        return " || ".join(arguments) if name == "JOIN" else super().function(name, *arguments)

    def is_each(self, expression: Expression, levels: Sequence[Any]) -> list[Condition]:
        key, spellings = self.key(expression, levels)
        lists = (", ".join(map(self.literal, own)) for own in spellings)
        return [Condition(f"({key} IN ({listed}))") for listed in lists]

    def key(self, expression: Expression, levels: Sequence[Any]) -> tuple[str, list[list[Any]]]:
        """Translate an expression that gives labels, and list the values it has at each level."""
        missing = expression.if_missing
        has_own_level = isinstance(missing, str)
        is_missing = [has_own_level and isinstance(x, str) and x == missing for x in levels]
        present = [x for x, is_apart in zip(levels, is_missing, strict=True) if not is_apart]
        reading = Reading.of(present) if present else Reading("text")
        x = self.where_present(expression)
        key = self._read(x, reading)
        if isinstance(x, Column) and reading.kind == "number" and self.syntax.no_number:
            key = self.choice([(self.syntax.no_number.format(x), "NULL")], key)
        elif reading.is_numeric:
            key = self.syntax.as_key.format(key)
        if missing is None:
            return key, [reading.spellings(level) for level in levels]
        if has_own_level:
            stand_in = MISSING_NUMBER if reading.is_numeric else missing
        else:
            stand_in = reading.spellings(missing)[0]
        key = self.choice([(self.lacks_any(expression.columns), self.literal(stand_in))], key)
        pairs = zip(levels, is_missing, strict=True)
        return key, [[stand_in] if is_apart else reading.spellings(x) for x, is_apart in pairs]

    def literal(self, value: Any) -> str:
        """Write one of a level's spellings, which must not be composed."""
        return self.text(value) if isinstance(value, str) else self.constant(value)

    def _read(self, x: str, reading: Reading) -> str:
        syntax = self.syntax
        if not isinstance(x, Column) or reading.kind == "number":
            return self.number(x)
        text = syntax.as_text.format(x)
        if reading.kind == "boolean":
            whens = " ".join(f"WHEN '{word}' THEN {truth}" for word, truth in _TRUTHS.items())
            return f"CASE LOWER({text}) {whens} END"
        if reading.kind == "date":
            text = (syntax.as_moment or syntax.as_text).format(x)
            at_midnight = self.call("JOIN", text, "' 00:00:00'")
            is_day = f"{self.call('LENGTH', text)} = 10"
            moment = self.choice([(is_day, at_midnight)], f"REPLACE({text}, 'T', ' ')")
            text = self.call("SUBSTR", moment, "1", str(reading.width))
        return syntax.as_label.format(text)


def _is_natural(formula: str) -> bool:
    return isinstance(formula, Constant) and formula.value >= 0 and formula.value % 1 == 0
