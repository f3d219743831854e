"""What the query says, what is refused, and the dialects whose engines are not at hand."""

import databases
import numpy as np
import pandas as pd
import pytest
from handmade import slope, table, tariff
from numpy.testing import assert_allclose
from random_tariffs import random_rows, random_tariff
from test_dialects import CONTEXT, NUMBERS, ROWS

from hglm import errors
from hglm.formula.frame import Frame
from hglm.tariff.sql.lookups import Pieces

#: Ours, and sqlglot's name for it.
NOT_RUN = {
    "sqlserver": "tsql",
    "snowflake": "snowflake",
    "bigquery": "bigquery",
    "spark": "spark",
    "oracle": "oracle",
    "mysql": "mysql",
}


@pytest.fixture(scope="module")
def sqlglot():
    return pytest.importorskip("sqlglot")


@pytest.fixture
def sqlite():
    with databases.sqlite() as database:
        yield database


@pytest.mark.parametrize("dialect", NOT_RUN)
def test_other_dialects_give_the_rates_once_translated_for_duckdb(sqlglot, dialect):
    rng = np.random.default_rng(1)
    own, rows = random_tariff(rng), random_rows(rng, 30)
    query = own.to_sql("book", dialect=dialect, by_peril=True)
    tree = sqlglot.parse_one(query, read=NOT_RUN[dialect])
    # DuckDB's texts compare exactly as they are, and its FLOAT has single precision.
    exp = sqlglot.exp
    for node in reversed(list(tree.find_all(exp.Cast, exp.Collate, exp.Introducer, exp.HexString))):
        if isinstance(node, exp.HexString):
            node.replace(exp.Literal.string(bytes.fromhex(node.this).decode()))
        elif isinstance(node, exp.Introducer):
            node.replace(node.expression)
        elif isinstance(node, exp.Collate) or "BINARY" in node.to.this.name:
            node.replace(node.this)
        elif node.to.this.name in ("FLOAT", "CHARACTER_SET"):
            node.set("to", exp.DataType.build("DOUBLE" if node.to.this.name == "FLOAT" else "TEXT"))
    with databases.duckdb() as database:
        database.store(rows.assign(line=range(len(rows))))
        database.run("CREATE TABLE dual AS SELECT 1 AS dummy")  # Oracle's table of one row.
        found = database.run(tree.sql("duckdb")).rename(columns=str.lower).sort_values("line")
    assert_allclose(found["rate"].to_numpy(float), own._contents.parts(Frame(rows)).sum(axis=0))


@pytest.mark.parametrize("dialect", NOT_RUN)
def test_other_dialects_parse_and_use_no_condition_as_a_value(sqlglot, dialect):
    slopes = (slope(text, 1.0, False, ROWS, CONTEXT) for text in NUMBERS)
    query = tariff(0, *slopes, context=CONTEXT).to_sql("book", dialect=dialect)
    tree, exp = sqlglot.parse_one(query, read=NOT_RUN[dialect]), sqlglot.exp
    assert not tree.find(exp.Boolean, exp.Anonymous)
    for node in tree.find_all(exp.Add, exp.Mul, exp.EQ, exp.In):
        assert not isinstance(node.this.unnest(), exp.Predicate | exp.Connector | exp.Not)


@pytest.mark.parametrize(
    ("dialect", "phrases"),
    [
        (
            "SQL Server",
            ["LOG(CASE", "POWER(CAST(", "policy.[Cover]", "N'it''s\\'", "FROM [book] AS"],
        ),
        ("oracle", ['FROM "BOOK" policy', 'policy."COVER"', "FROM DUAL", "'it''s\\'", 'AS "RATE"']),
        ("spark", ["policy.`Cover`", "'it\\'s\\\\'"]),
        ("bigquery", ["policy.`Cover`", "'it\\'s\\\\'", "AS FLOAT64", "UNNEST(["]),
        ("snowflake", ['policy."COVER"', "'it\\'s\\\\'"]),
        ("postgres", ["E'it''s\\\\'"]),
    ],
)
def test_each_dialect_follows_its_manual(dialect, phrases):
    own = tariff(2, table("Cover", {"it's\\": 1.5}), slope("np.log(p) ** x", 1.1, rows=ROWS))
    query = own.to_sql("book", dialect=dialect)
    assert [phrase for phrase in phrases if phrase not in query] == []


@pytest.mark.parametrize(
    ("name", "dialect", "written"),
    [
        ("policies", None, '"policies"'),
        ('my.odd"name', None, '"my"."odd""name"'),
        ('"a.b"."c""d"', None, '"a.b"."c""d"'),
        ("dbo.[My ]]book]", "sqlserver", "[dbo].[My ]]book]"),
        ('motor."Book"', "oracle", '"MOTOR"."Book"'),
        ("my book", "snowflake", '"my book"'),
        ('"a b".c', "mysql", "`a b`.`c`"),
    ],
)
def test_a_tables_name_is_quoted_once(name, dialect, written):
    assert f"\nFROM {written} " in tariff(1.25).to_sql(name, dialect=dialect)


@pytest.mark.parametrize("name", ["", "a..b", "a.", ROWS, None])
def test_the_query_needs_a_tables_name(name):
    with pytest.raises(errors.ModelError, match="name of the table"):
        tariff(1).to_sql(name)


def test_an_unknown_dialect_is_refused():
    with pytest.raises(errors.ModelError, match=r"one of sqlite, duckdb.*not 'db2'"):
        tariff(1).to_sql("book", dialect="db2")


def test_new_columns_need_names_of_their_own():
    own = tariff(1, table("Rate", {"a": 2.0}))
    with pytest.raises(errors.ModelError, match="two columns named 'rate'"):
        own.to_sql("book")
    with pytest.raises(errors.ModelError, match="two columns named 'rate_A'"):
        (tariff(1).named("a") + tariff(2).named("A")).to_sql("book")
    assert "p" * 63 in own.to_sql("book", column="p" * 63)
    for name in "", "p" * 64:
        with pytest.raises(errors.ModelError, match="1 to 63 bytes"):
            own.to_sql("book", column=name)


def test_levels_that_a_database_could_not_tell_apart_are_refused():
    moments = pd.to_datetime(["2024-01-01 10:00:00.1", "2024-01-01 10:00:00.2"])
    with pytest.raises(errors.ModelError, match="Two levels of 'at'"):
        tariff(1, table("at", dict.fromkeys(moments, 2.0))).to_sql("book")


def test_perils_get_columns_if_there_are_several_and_one_is_marked(sqlite):
    def added(own, **options):
        return list(sqlite.rated(own, pd.DataFrame({"x": [1]}), **options))[1:]

    first, second = tariff(1, name="a"), tariff(2, name="b")
    assert added(first + second) == added(first.named("c")) == ["rate"]
    assert added(first + second, by_peril=True, column="p") == ["p_a", "p_b", "p"]
    assert added(first + second.when("x")) == ["rate_a", "rate_b", "rate"]
    assert added(first + second.named("c")) == ["rate_a", "rate_c", "rate"]
    assert added(first + second.named("c"), by_peril=False) == ["rate"]


def test_sqlite_takes_no_text_for_the_number_zero(sqlite):
    own = tariff(1, table("zone", {0: 2.0}, unseen=3.0), slope("x", 5.0))
    rows = pd.DataFrame({"zone": ["0", "", "north", "0", "0"], "x": ["1", "1", "1", "", "n/a"]})
    assert_allclose(sqlite.rates(own, rows), [10, 15, 15, np.nan, np.nan])


@pytest.mark.parametrize("dialect", ["sqlite", None])
@pytest.mark.parametrize("by_peril", [False, True])
def test_sqlite_searches_one_table_for_all_perils_and_scans_none(sqlite, dialect, by_peril):
    codes = range(2_000)
    perils = [
        tariff(
            1,
            table("f", {f"z{code}": 1.5 for code in codes}),
            table("n", dict.fromkeys(codes, 1.5)),
            table("x", {code / k: 1.5 for code in range(200)}, "level"),
            table("d", dict.fromkeys(pd.date_range("2024-01-01", periods=200), 1.5)),
            name=f"p{k}",
        )
        for k in (1, 3)
    ]
    sqlite.store(pd.DataFrame({"f": ["z1"], "n": 1, "x": 0.5, "d": "2024-01-01"}))
    query = (perils[0] + perils[1]).to_sql("book", dialect=dialect, by_peril=by_peril)
    steps = sqlite.run(f"EXPLAIN QUERY PLAN {query}")["detail"]
    assert query.count("LEFT JOIN") == steps.str.match(r"SEARCH .*AUTOMATIC").sum() == 4


def test_the_largest_table_is_joined_where_not_all_can_be():
    small = (table(f"f{k}", {"a": 2.0}) for k in range(60))
    own = tariff(1, *small, table("large", {"a": 2.0, "b": 3.0}))
    query = own.to_sql("book")
    assert "LEFT JOIN t61_large" in query
    assert query.count("LEFT JOIN") == 58
    assert own.to_sql("book", dialect="duckdb").count("LEFT JOIN") == 61


def test_a_curve_has_few_pieces_in_a_slot_and_few_rows_for_a_piece():
    rows = pd.DataFrame(Pieces(np.linspace(18, 90, 300)).rows)
    assert rows[1].value_counts().max() <= 10
    assert len(rows) <= 1.3 * 300


def test_a_long_list_is_split_as_oracle_needs():
    own = tariff(0, slope("n.isin(k)", 1.0, False, ROWS, {"k": [1]}), context={"k": range(1_002)})
    assert ", 999) OR " in own.to_sql("book", dialect="oracle")
