"""How each database spells the few things that a tariff's query needs."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from hglm.errors import ModelError

#: A name that needs no quotes, and whose case some databases change if it has none.
PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_QUOTED_NAME = r'"(?:[^"]|"")+"|`(?:[^`]|``)+`|\[(?:[^\]]|\]\])+\]'
_PART_OF_NAME = re.compile(rf"(?:({_QUOTED_NAME})|([^.]+))(?:\.|\Z)")


def _standard_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _escaped_text(text: str) -> str:
    escapes = {"\\": "\\\\", "'": "\\'", "\n": "\\n", "\r": "\\r"}
    return f"'{text.translate(str.maketrans(escapes))}'"


def _postgresql_text(text: str) -> str:
    # What a backslash means in plain quotes depends on a setting.
    return (
        "E" + _standard_text(text.replace("\\", "\\\\")) if "\\" in text else _standard_text(text)
    )


def _mysql_text(text: str) -> str:
    # Bytes compare with their case and trailing spaces. Hexadecimal depends on no setting.
    if "\\" in text or not text.isascii():
        return f"X'{text.encode().hex().upper()}'"
    return "_binary" + _standard_text(text)


def _sql_server_text(text: str) -> str:
    return f"CAST(N{_standard_text(text)} AS VARBINARY(8000))"


@dataclass(frozen=True)
class Syntax:
    """A database's spellings. In each template, {0} is a formula or a column.

    Attributes
    ----------
    quotes : str
        The characters that open and close a name.
    folds_to_capitals : bool
        Whether plain names are written in capitals, as the database keeps those made unquoted.
    text : callable
        Writes a text that compares exactly with `as_label`.
    as_number, as_text, as_moment, as_label : str
        Read a column as a double; as text; as text in ISO's form if it is a date; and a text as
        a label that is compared character by character.
    as_key : str
        Makes a number one that a table can be searched for.
    no_number : str or None
        True where a column holds a text that is no number, if a cast would make that zero.
    functions : dict
        Templates for the functions that have another name than usual.
    row, between_rows, values : str
        One row of constants; what separates two; and a table of some, whose columns are {1}.
    names_in_first_row : bool
        Whether the first row names the table's columns.
    alias : str
        What comes between a table and its alias.
    most_joins, most_tables : int or None
        How many tables can be joined to the policies, and how many one WITH can define.
    has_strict_names : bool
        Whether it refuses a subquery, or a reference to its column, if two have the same name.
    converts_first : bool
        Whether the columns are found and converted in subqueries of their own, as PostgreSQL needs.
    """

    title: str
    quotes: str = '""'
    folds_to_capitals: bool = False
    text: Callable[[str], str] = _standard_text
    as_number: str = "CAST({0} AS DOUBLE)"
    as_text: str = "CAST({0} AS TEXT)"
    as_moment: str | None = None
    as_label: str = "{0}"
    as_key: str = "{0}"
    no_number: str | None = None
    functions: Mapping[str, str] = field(default_factory=dict)
    row: str = "({0})"
    between_rows: str = ","
    values: str = "VALUES\n{0}"
    names_in_first_row: bool = False
    alias: str = " AS "
    most_joins: int | None = None
    most_tables: int | None = None
    has_strict_names: bool = True
    converts_first: bool = False

    def name(self, name: str) -> str:
        """Quote the name of a column or a table."""
        if self.folds_to_capitals and PLAIN_NAME.fullmatch(name):
            name = name.upper()
        return self._quoted(name)

    def table(self, name: str) -> str:
        """Quote each part of a table's name. A part in any kind of quotes keeps its case."""
        parts = _PART_OF_NAME.findall(name) if isinstance(name, str) else []
        if not parts or ".".join(quoted or bare for quoted, bare in parts) != name:
            raise ModelError(f"to_sql takes the name of the table of policies, not {name!r}.")
        return ".".join(
            self._quoted(quoted[1:-1].replace(2 * quoted[-1], quoted[-1]))
            if quoted
            else self.name(bare)
            for quoted, bare in parts
        )

    def _quoted(self, name: str) -> str:
        opening, closing = self.quotes[0], self.quotes[1]
        return opening + name.replace(closing, 2 * closing) + closing


_CONCAT = {"JOIN": "CONCAT({0}, {1})"}
_VALUES_IN_FROM = "SELECT * FROM (VALUES\n{0}) AS entries ({1})"
# SQLite joins 64 tables at most, and MySQL 61.
_MOST_JOINS = 58

_PORTABLE = Syntax(
    "SQLite and DuckDB",
    as_number="CAST({0} AS DOUBLE PRECISION)",
    # SQLite scans a table of constants for the bare result of a cast, and searches it for any other
    # formula. That also sheds the column's collation.
    as_label="{0} || ''",
    as_key="{0} + 0",
    most_joins=_MOST_JOINS,
    has_strict_names=False,
)
_POSTGRESQL = Syntax(
    "PostgreSQL",
    text=_postgresql_text,
    as_number="CAST({0} AS DOUBLE PRECISION)",
    as_label='{0} COLLATE "C"',
    converts_first=True,
)
_MYSQL = Syntax(
    "MySQL and MariaDB",
    quotes="``",
    text=_mysql_text,
    as_text="CONVERT({0} USING utf8mb4)",
    as_label="CAST({0} AS BINARY)",
    functions=_CONCAT,
    row="SELECT {0}",
    between_rows=" UNION ALL",
    values="\n{0}",
    names_in_first_row=True,
    most_joins=_MOST_JOINS,
    most_tables=64,
)

#: By the names that `dialect=` takes.
DIALECTS = {
    "sqlite": replace(
        _PORTABLE,
        title="SQLite",
        as_number="CAST({0} AS REAL)",
        no_number="{0} <> CAST({0} AS REAL)",
    ),
    "duckdb": Syntax("DuckDB", as_label='{0} COLLATE "binary"', has_strict_names=False),
    "postgresql": _POSTGRESQL,
    "postgres": _POSTGRESQL,
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "sqlserver": Syntax(
        "SQL Server",
        quotes="[]",
        text=_sql_server_text,
        as_number="CAST({0} AS FLOAT)",
        as_text="CAST({0} AS NVARCHAR(4000))",
        as_moment="CONVERT(NVARCHAR(40), {0}, 120)",
        as_label="CAST({0} AS VARBINARY(8000))",
        functions={
            **_CONCAT,
            "LN": "LOG({0})",
            "POWER": "POWER(CAST({0} AS FLOAT), {1})",
            "LENGTH": "LEN({0})",
            "SUBSTR": "SUBSTRING({0}, {1}, {2})",
        },
        values=_VALUES_IN_FROM,
    ),
    "snowflake": Syntax(
        "Snowflake",
        folds_to_capitals=True,
        text=_escaped_text,
        as_label="COLLATE({0}, 'utf8')",
        values=_VALUES_IN_FROM,
    ),
    "bigquery": Syntax(
        "BigQuery",
        quotes="``",
        text=_escaped_text,
        # It casts no boolean to a float, but it can read either from its text.
        as_number=(
            "CAST(CASE CAST({0} AS STRING) WHEN 'true' THEN '1' WHEN 'false' THEN '0' "
            "ELSE CAST({0} AS STRING) END AS FLOAT64)"
        ),
        as_text="CAST({0} AS STRING)",
        row="STRUCT({0})",
        values="SELECT * FROM UNNEST([\n{0}])",
        names_in_first_row=True,
    ),
    "spark": Syntax(
        "Spark",
        quotes="``",
        text=_escaped_text,
        as_text="CAST({0} AS STRING)",
        values=_VALUES_IN_FROM,
    ),
    "oracle": Syntax(
        "Oracle",
        folds_to_capitals=True,
        as_number="CAST({0} AS BINARY_DOUBLE)",
        as_text="CAST({0} AS VARCHAR2(4000))",
        as_moment="TO_CHAR({0}, 'YYYY-MM-DD HH24:MI:SS')",
        row="SELECT {0} FROM DUAL",
        between_rows=" UNION ALL",
        values="\n{0}",
        names_in_first_row=True,
        alias=" ",
    ),
}


def syntax_of(dialect: str | None) -> Syntax:
    """Find a database by its name, in any case and with any spaces."""
    if dialect is None:
        return _PORTABLE
    if (name := str(dialect).lower().replace(" ", "")) not in DIALECTS:
        raise ModelError(f"dialect= takes one of {', '.join(DIALECTS)}; not {dialect!r}.")
    return DIALECTS[name]
