"""The query that rates a table of policies, as `Contents.parts` does."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from hglm.errors import ModelError
from hglm.tariff.contents import Contents
from hglm.tariff.dialect import Untranslatable
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril
from hglm.tariff.sql.formulas import SQL
from hglm.tariff.sql.lookups import Lookup, comment, lookups_of
from hglm.tariff.sql.syntax import PLAIN_NAME, syntax_of

_INDENT = "  "
_LINE = 90
_QUOTED_OR_BREAK = re.compile(r"""('[^']*'|"[^"]*"|`[^`]*`)|\n""")
# PostgreSQL cuts a longer name short, and other databases refuse one not much longer.
_LONGEST_NAME = 63


def query(
    contents: Contents, table: str, column: str, dialect: str | None, by_peril: bool | None
) -> str:
    """Give the rating tables as common table expressions, and join them to the policies."""
    sql = SQL(syntax_of(dialect), contents.context)
    source = sql.syntax.table(table)
    if by_peril is None:
        is_marked = any(peril.is_named or peril.condition for peril in contents.perils)
        by_peril = len(contents.headings) > 1 and is_marked
    names = [f"{column}_{heading}" for heading in contents.headings] if by_peril else []
    _check_names([*names, str(column)], contents)
    try:
        lookups, entries = lookups_of(contents.perils, sql)
        premiums = [_premium(*pair, sql) for pair in zip(contents.perils, entries, strict=True)]
        if by_peril:
            select = _by_peril(contents, premiums, names, str(column), source, lookups, sql)
        else:
            total = _limited("\n+ ".join(premiums), contents.limits, _cover(contents, sql), sql)
            select = _select({str(column): total}, source, lookups, sql)
        whole = _with_tables(select, lookups, sql)
    except Untranslatable as error:
        raise ModelError(
            f"SQL has no counterpart for {error}. Make it a column of the data, and fit again."
        ) from None
    title = comment(f"A tariff for {sql.syntax.title}. A policy with no rate gets NULL.")
    return f"{title}\n{whole}\n"


def _check_names(names: Sequence[str], contents: Contents) -> None:
    """Refuse a new column that a database would confuse with another."""
    taken = {name.lower() for x in contents.expressions for name in x.columns}
    for name in names:
        if name.lower() in taken:
            raise ModelError(
                f"The query would have two columns named {name!r}, in any letter case. Choose "
                "another name with column=, or rename the peril."
            )
        if not 0 < len(name.encode()) <= _LONGEST_NAME:
            raise ModelError(
                f"The name of a new column must have 1 to {_LONGEST_NAME} bytes, unlike {name!r}. "
                "Choose another with column=, rename the peril, or give by_peril=False."
            )
        taken.add(name.lower())


def _premium(peril: Peril, entries: Sequence[str], sql: SQL) -> str:
    base = sql.constant(peril.base)
    if sql.syntax.converts_first:
        base = sql.syntax.as_number.format(base)
    factors = [sql.scaled(table, x) for table, x in zip(peril.tables, entries, strict=True)]
    rate = ("\n* " if peril.multiplicative else "\n+ ").join([base, *factors])
    rate = _limited(rate, peril.limits, None, sql)
    needed = peril.needed
    if exposure := peril.charged_on:
        rate = f"({rate})\n* {sql.number(sql.expression(exposure))}"
        needed = list(dict.fromkeys([*needed, *exposure.columns]))

    cases = []
    if peril.condition:
        is_covered = sql.expression(peril.condition)
        cases += [
            (_lacks_any(peril.condition.columns, sql), "NULL"),
            (sql.negated(is_covered), "0"),
        ]
    if needed:
        cases.append((_lacks_any(needed, sql), "NULL"))
    if peril.condition:
        return _case([*cases, (is_covered, rate)], None)
    return _case(cases, rate) if cases else rate


def _cover(contents: Contents, sql: SQL) -> str | None:
    """Give the condition that a policy has any cover, or None if every policy has."""
    conditions = [sql.expression(x.condition) for x in contents.perils if x.condition]
    if len(conditions) < len(contents.perils):
        return None
    return sql.connect("OR", list(dict.fromkeys(conditions)))


def _limited(rate: str, limits: Limits, is_covered: str | None, sql: SQL) -> str:
    # LEAST and GREATEST would be shorter, but in some databases they turn NULL into the limit.
    ends = (limits.minimum, "<"), (limits.maximum, ">")
    written = [(sql.constant(end), sign) for end, sign in ends if math.isfinite(end)]
    also = f"\nAND {is_covered}" if is_covered else ""
    cases = [(f"{rate} {sign} {end}{also}", end) for end, sign in written]
    return _case(cases, rate) if cases else rate


def _by_peril(
    contents: Contents,
    premiums: Sequence[str],
    names: Sequence[str],
    column: str,
    source: str,
    lookups: Sequence[Lookup],
    sql: SQL,
) -> str:
    """Select the perils' premiums, and from those their total."""
    is_covered = _cover(contents, sql)
    own = dict(zip(names, premiums, strict=False))
    quoted = [sql.syntax.name(name) for name in own]
    inner = _select(own, source, lookups, sql)
    if not sql.syntax.has_strict_names:
        inner += (
            f"\n{comment('This fails if the policies have one of the new columns already.')}"
            f"\nCROSS JOIN (SELECT {', '.join(f'1 AS {name}' for name in quoted)}) AS added"
            f"\nWHERE {' + '.join(quoted)} > 0"
        )
    total = "\n+ ".join(f"policy.{name}" for name in quoted)
    limited = _limited(total, contents.limits, is_covered, sql)
    adjustment = {names[-1]: f"{limited}\n- ({total})"} if contents.limits else {}
    needs_columns = bool(contents.limits and is_covered)
    return _select({**adjustment, column: limited}, f"(\n{inner}\n)", [], sql, needs_columns)


def _select(
    formulas: dict[str, str],
    source: str,
    lookups: Sequence[Lookup],
    sql: SQL,
    needs_columns: bool = True,
) -> str:
    syntax = sql.syntax
    columns = [f"{formula} AS {syntax.name(name)}" for name, formula in formulas.items()]
    lines = ["SELECT policy.*,", _INDENT + _indented(",\n".join(columns))]
    lines.append(f"FROM {source}{syntax.alias}policy")
    if syntax.converts_first and needs_columns and sql.columns:
        lines += _conversions(sql)
    for lookup in (x for x in lookups if x.is_joined):
        lines.append(f"LEFT JOIN {lookup.name} ON " + f"\n{_INDENT}AND ".join(lookup.tests()))
    return "\n".join(lines)


def _conversions(sql: SQL) -> list[str]:
    """In PostgreSQL, find each column in its own case or in lower case, and read the numbers.

    A bare name is looked for among the policy's own columns, and then in the earlier subqueries.
    """

    def subquery(columns: Sequence[str], name: str, ending: str = "") -> str:
        listed = f",\n{_INDENT}".join(columns)
        return f"CROSS JOIN LATERAL (SELECT\n{_INDENT}{listed}{ending}) AS {name}"

    quoted = sql.syntax.name
    own = f"\n{_INDENT}FROM (SELECT policy.*) AS own"
    counts = Counter(name.lower() for name in sql.columns)
    plain = [x for x in sql.columns if PLAIN_NAME.fullmatch(x) and counts[x.lower()] == 1]
    lines = []
    if mixed := [name for name in plain if name != name.lower()]:
        errors = [f"current_setting('No column {x}') AS {quoted(x.lower())}" for x in mixed]
        lines += [
            comment("A column may have been created in lower case. If it has neither name, fail."),
            subquery(errors, "absent"),
            subquery([f"{quoted(x.lower())} AS {quoted(x)}" for x in mixed], "folded", own),
        ]
    lines.append(subquery([quoted(name) for name in sql.columns], "found", own))
    texts = {name: sql.syntax.as_text.format(sql.column(name)) for name in sql.numeric}
    truths = "WHEN 'true' THEN '1' WHEN 'false' THEN '0'"
    numbers = [
        f"{sql.syntax.as_number.format(f'CASE {text} {truths} ELSE {text} END')} AS {quoted(name)}"
        for name, text in texts.items()
    ]
    if numbers:
        lines += [comment("A boolean becomes a number only through text. OFFSET converts it once.")]
        lines += [subquery(numbers, "numbers", f"\n{_INDENT}OFFSET 0")]
    return lines


def _with_tables(select: str, lookups: Sequence[Lookup], sql: SQL) -> str:
    """Define the tables ahead of a statement, in as many nested WITHs as the database needs."""
    if not lookups:
        return select
    most = sql.syntax.most_tables or len(lookups)
    if others := lookups[most:]:
        select = f"SELECT * FROM (\n{_with_tables(select, others, sql)}\n) AS rated"
    definitions = ",\n".join(lookup.definition() for lookup in lookups[:most])
    return f"WITH\n{definitions}\n{select}"


def _lacks_any(names: Sequence[str], sql: SQL) -> str:
    """Test for a missing column, with a few on each line."""
    lines: list[str] = []
    for test in map(sql.is_missing, names):
        if lines and len(lines[-1]) + len(test) < _LINE:
            lines[-1] += f" OR {test}"
        else:
            lines.append(test)
    return "\nOR ".join(lines)


def _case(cases: Sequence[tuple[str, str]], otherwise: str | None) -> str:
    clauses = [f"WHEN {test} THEN {value}" for test, value in cases]
    clauses += [f"ELSE {otherwise}"] if otherwise else []
    return _indented("\n".join(["CASE", *map(_indented, clauses)])) + "\nEND"


def _indented(formula: str) -> str:
    """Indent the lines after the first. A line break within quotes is part of a label or a name."""
    return _QUOTED_OR_BREAK.sub(lambda found: found[1] or f"\n{_INDENT}", formula)
