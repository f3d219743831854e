"""The query gives a tariff's premiums in SQLite, DuckDB, PostgreSQL and MariaDB."""

import datetime
from dataclasses import replace

import databases
import numpy as np
import pandas as pd
import pytest
from handmade import slope, table, tariff
from numpy.testing import assert_allclose
from random_tariffs import random_rows, random_tariff
from test_dialects import CONTEXT, NUMBERS, ROWS

import hglm
from hglm.formula.expression import Expression, bind
from hglm.formula.frame import Frame
from hglm.tariff import Tariff
from hglm.tariff.keys import Covariate, Key, column
from hglm.tariff.table import RatingTable

SERVERS = [pytest.param(name, marks=pytest.mark.slow) for name in ("postgresql", "mariadb")]
NAN = np.nan


@pytest.fixture(scope="module", params=["sqlite", "duckdb", *SERVERS])
def database(request):
    with getattr(databases, request.param)() as started:
        yield started


def dialects(database):
    """Give the database's own, and none where that is meant to run."""
    return [database.dialect] + [None] * (database.dialect != "mariadb")


def keyed(expression, entries, **others):
    values = pd.Series(list(entries.values()), pd.Index(list(entries), dtype=object))
    return RatingTable.of(expression.text, [Key(expression)], values, True, **others)


def bound(text, rows):
    expression = bind(text, Frame(rows), {})
    expression.evaluate(Frame(rows), {})
    return expression


@pytest.mark.parametrize("seed", range(12))
def test_random_tariffs_give_each_part_that_python_does(database, seed):
    rng = np.random.default_rng(seed)
    own, rows = random_tariff(rng), random_rows(rng, 40)
    parts = own._contents.parts(Frame(rows))
    assert np.isfinite(parts).mean() > 0.3
    names = [f"rate_{heading}" for heading in own._contents.headings]
    found = database.rated(own, rows, by_peril=True)
    assert list(found) == [*rows, *names, "rate"]
    assert_allclose(found[names].to_numpy(float), parts.T, rtol=1e-11, atol=1e-11)
    assert_allclose(found["rate"].to_numpy(float), parts.sum(axis=0), rtol=1e-11, atol=1e-11)
    is_portable = database.dialect in ("sqlite", "duckdb")
    found = database.rated(
        own, rows, by_peril=False, dialect=None if is_portable else database.dialect
    )
    assert list(found) == [*rows, "rate"]
    assert_allclose(found["rate"].to_numpy(float), parts.sum(axis=0), rtol=1e-11, atol=1e-11)


def test_every_function_and_operator(database):
    parts = [
        tariff(0, slope(text, 1.0, False, ROWS, CONTEXT), name=f"p{k}", context=CONTEXT)
        for k, text in enumerate(NUMBERS)
    ]
    perils = tuple(part._contents.perils[0] for part in parts)
    whole = Tariff._of(replace(parts[0]._contents, perils=perils))
    found = database.rated(whole, ROWS, by_peril=True)
    for k, (text, expected) in enumerate(NUMBERS.items()):
        values = found[f"rate_p{k}"].to_numpy(float)
        assert_allclose(values, np.array(expected, float), 1e-12, 1e-15, err_msg=text)


def test_covers_and_limits_by_hand(database):
    zone = table("zone", {"a": 1.0, "b": 3.0, "c": 9.0})
    theft = tariff(10, zone).named("theft").when("has_theft").limit(maximum=80)
    glass = tariff(4, slope("log(x)", np.e, rows=pd.DataFrame({"x": [1.0]})))
    whole = (theft + glass.named("glass").when("n > 0")).limit(minimum=12, maximum=85)
    parts = ["rate_theft", "rate_glass", "rate_limit adjustment"]
    rows = pd.DataFrame(
        [
            (True, "b", 1, 2.0, 30, 8, 0, 38),
            (True, "c", 1, 2.0, 80, 8, -3, 85),
            (True, "a", 0, 0.0, 10, 0, 2, 12),
            (False, "new", 1, 0.5, 0, 2, 10, 12),
            (False, None, 0, None, 0, 0, 0, 0),
            (True, "new", 1, 2.0, NAN, 8, NAN, NAN),
            (None, "a", 1, 2.0, NAN, 8, NAN, NAN),
            (True, "a", 1, 0.0, 10, NAN, NAN, NAN),
            (True, "a", None, 1.0, 10, NAN, NAN, NAN),
        ],
        columns=["has_theft", "zone", "n", "x", *parts, "rate"],
    ).astype({"has_theft": "boolean"})
    found = database.rated(whole, rows.iloc[:, :4])
    assert list(found) == list(rows)
    assert_allclose(found.iloc[:, 4:].to_numpy(float), rows.iloc[:, 4:], atol=1e-12)
    assert_allclose(database.rates(whole, rows.iloc[:, :4], by_peril=False), rows["rate"])


def test_each_peril_is_charged_on_its_own_exposure_after_its_limits(database):
    own = tariff(10, table("f", {"a": 1.0, "b": 3.0}), exposure="days / 365", on_exposure=True)
    (peril,) = own._contents.perils
    limited = replace(peril, limits=tariff(1).limit(maximum=25)._contents.perils[0].limits)
    own = Tariff._of(replace(own._contents, perils=(limited,)))
    rows = pd.DataFrame({"f": list("abb"), "days": [73, 146, None]})
    assert_allclose(database.rates(own, rows), [2, 10, NAN])


LABELS = ["a", "A", "a ", " a", "", "01", "1", "1.0", "b\\", "\\n", "it's", '"', "x\n y", "%s ?"]
LABELS += ["ü", "u", "Ü", "ß", "ss", "東京", "🚗", "🚕", "NULL", "-- ;"]


def test_labels_keep_their_case_spaces_and_signs(database):
    entries = {label: 2.0 + k for k, label in enumerate(LABELS)}
    own = tariff(1, table("f", entries, unseen=0.5)).when("g != 'x'")
    rows = pd.DataFrame({"f": [*LABELS, "u\u0308", "B", None, "a"]}).assign(g="X")
    rows.loc[0, "g"], rows.loc[len(rows) - 1, "g"] = "x ", "x"
    for dialect in dialects(database):
        found = database.rates(own, rows, dialect=dialect)
        assert_allclose(found, [*entries.values(), entries["ü"], 0.5, 0.5, 0])


def test_a_columns_collation_merges_no_labels(database):
    types = {
        "sqlite": "TEXT COLLATE NOCASE",
        "duckdb": "TEXT COLLATE NOCASE",
        "postgresql": 'TEXT COLLATE "POSIX"',
        "mariadb": "VARCHAR(9) CHARACTER SET latin1",
    }
    own = tariff(1, table("f", {"a": 2.0, "A": 3.0, "é": 5.0})).when("f != 'É' and f != 'B'")
    rows = pd.DataFrame({"f": list("aAéBb")})
    assert_allclose(database.rates(own, rows, {"f": types[database.dialect]}), [2, 3, 5, 0, NAN])


def test_equal_policies_each_get_one_row(database):
    database.store(pd.DataFrame({"f": list("aab"), "x": [1.0, 1.0, 2.0]}))
    own = tariff(1, table("f", {"a": 2.0, "b": 3.0}), table("x", {1: 5.0, 2: 7.0}, "level"))
    found = database.run(own.to_sql("book", dialect=database.dialect))
    assert_allclose(sorted(found["rate"]), [10, 10, 21])


def test_codes_match_whether_they_are_stored_as_numbers_or_text(database):
    long = 2**53
    own = tariff(
        1,
        table("a", {1: 2.0, 2: 3.0}),
        table("b", {"7": 5.0, "07": 7.0}),
        table("c", {long: 11.0, long + 1: 13.0}),
        table("d", {0.1: 17.0, -2.5: 19.0}),
    )
    rows = pd.DataFrame({"a": ["1", "2.0"], "b": 7, "c": [long, long + 1], "d": [0.1, -2.5]})
    for dialect in dialects(database):
        found = database.rates(own, rows, dialect=dialect)
        assert_allclose(found, [2 * 5 * 11 * 17, 3 * 5 * 13 * 19])


@pytest.mark.parametrize("stored", [[True, False], [1, 0], [1.0, 0.0], ["True", "false"]])
def test_boolean_levels(database, stored):
    own = tariff(1, table("b", {True: 2.0, False: 3.0}))
    for dialect in dialects(database):
        assert_allclose(database.rates(own, pd.DataFrame({"b": stored}), dialect=dialect), [2, 3])


DAYS = ["2024-01-01", "2024-04-01"]


@pytest.mark.parametrize(
    "levels",
    [
        DAYS,
        pd.to_datetime(DAYS),
        pd.to_datetime(DAYS).tz_localize("Europe/Zurich"),
        [datetime.date.fromisoformat(day) for day in DAYS],
        *(pd.PeriodIndex(DAYS, freq=unit) for unit in "DMQ"),
    ],
    ids=["text", "timestamps", "zoned", "dates", "days", "months", "quarters"],
)
def test_dates_match_as_days_timestamps_and_text(database, levels):
    entries = dict(zip(levels, [2.0, 3.0], strict=True))
    own = tariff(1, *(table(name, entries, unseen=1.0) for name in "abcd"))
    days = [*DAYS, "2023-04-01"]
    iso = [f"{day}T00:00:00.000" for day in days]
    rows = pd.DataFrame({"a": days, "b": pd.to_datetime(days), "c": days, "d": iso})
    for dialect in dialects(database):
        assert_allclose(database.rates(own, rows, {"a": "DATE"}, dialect=dialect), [16, 81, 1])


def test_times_zones_and_periods(database):
    noon = pd.Timestamp("2024-02-03 12:00")
    own = tariff(
        1,
        table("a", {noon: 2.0, noon.normalize(): 3.0}, unseen=1.0),
        table("b", {noon.tz_localize("Europe/Zurich"): 5.0}, unseen=1.0),
        table("c", {pd.Period("2024Q1"): 7.0}, unseen=1.0),
    )
    rows = pd.DataFrame(
        [
            ("2024-02-03 12:00:00", "2024-02-03 12:00:00+01:00", "2024Q1"),
            ("2024-02-03", "2024-02-03 11:00:00+00", "2024-03-31"),
            ("2024-02-03 12:00:01", "2024-02-03 12:00:00+00", "2024-04-01"),
        ],
        columns=list("abc"),
    )
    assert_allclose(database.rates(own, rows), [70, 105, 1])


@pytest.mark.parametrize(
    "levels", [["a", "b"], [0, 2.5], [False, True], pd.to_datetime(DAYS)], ids=str
)
def test_a_level_for_missing_values(database, levels):
    key = replace(column("f"), if_missing="Missing")
    own = tariff(1, keyed(key, {levels[0]: 2.0, levels[1]: 3.0, "Missing": 5.0}, unseen=7.0))
    rows = pd.DataFrame({"f": pd.Series(levels).convert_dtypes().reindex([1, 2, 0])})
    for dialect in dialects(database):
        assert_allclose(database.rates(own, rows, dialect=dialect), [3, 5, 2])


def test_bands_curves_and_codings_of_missing_numbers(database):
    rows = pd.DataFrame({"x": [1.0, 4.0, None], "n": [None, 1, 2]})
    bands = replace(bound("cut(x, [2])", rows[:2]), if_missing="Missing")
    labels = [*next(iter(bands.state.values()))["labels"], "Missing"]
    curve = table("x", {0: 1.0, 1: 2.0, 3: 3.0, 4: 5.0}, "level")
    curve = replace(curve, keys=(Key(replace(column("x"), if_missing=3.0), "level"),))
    known = Expression("x known", "'known'", ("x",), kinds=("numbers",), if_missing="Missing")
    coded = Covariate.of(replace(column("n"), if_missing="Missing"))
    coding = replace(coded.coding, matrix=np.array([[0.0], [1.0], [2.0]]))
    factor = replace(coded.factor, levels=pd.Index([1, 2, "Missing"]), full=coding)
    own = tariff(
        1,
        keyed(bands, dict(zip(labels, [7.0, 11.0, 13.0], strict=True))),
        curve,
        keyed(known, {"known": 17.0, "Missing": 19.0}),
        keyed(replace(column("n"), if_missing=2), {1: 1.0, 2: 23.0}),
        replace(slope("n", 10.0), covariates=(Covariate(factor),)),
    )
    expected = [7 * 2 * 17 * 23 * 100, 11 * 5 * 17, 13 * 3 * 19 * 23 * 10]
    assert_allclose(database.rates(own, rows), expected)


def test_a_level_with_no_entry_has_no_rate_though_another_peril_has_it(database):
    first = tariff(1, table("f", {"a": 2.0, "b": NAN}, unseen=3.0)).named("first")
    second = tariff(1, table("f", {"b": 5.0, "c": 7.0})).named("second")
    found = database.rated(first + second, pd.DataFrame({"f": list("abcd")}))
    assert_allclose(found["rate_first"].to_numpy(float), [2, NAN, 3, 3])
    assert_allclose(found["rate_second"].to_numpy(float), [NAN, 5, 7, NAN])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("np.log(x)", [NAN, NAN, np.log(4)]),
        ("np.log10(x)", [NAN, NAN, np.log10(4)]),
        ("np.log1p(x)", [NAN, 0, np.log(5)]),
        ("np.sqrt(x)", [NAN, 0, 2]),
        ("I(x ** 0.5)", [NAN, 0, 2]),
        ("I(x ** -1)", [-0.5, NAN, 0.25]),
        ("I(x ** x)", [0.25, 1, 256]),
        ("I(1 / x)", [-0.5, NAN, 0.25]),
        ("I(np.log(x) > 1)", [NAN, NAN, 1]),
        ("np.digitize(np.log(x), [1])", [NAN, NAN, 1]),
        ("np.where(x > 0, np.log(x), 3)", [3, 3, np.log(4)]),
        ("I((x > 1) & n)", [0, 0, NAN]),
    ],
)
def test_a_value_outside_a_functions_domain_spoils_only_its_own_row(database, text, expected):
    own = tariff(0, slope(text, 1.0, False, pd.DataFrame({"x": [1.0], "n": True})))
    rows = pd.DataFrame({"x": [-2, 0, 4], "n": [0, 1, 2]})
    assert_allclose(database.rates(own, rows), expected)


def test_more_tables_than_can_be_joined(database):
    entries = {f"f{k}": {"a": 1 + k / 100, "b": 1 - k / 200} for k in range(70)}
    tables = [table(name, own, unseen=1.01) for name, own in entries.items()]
    gaps = table("g", {"a": NAN}, unseen=2.0)
    own = tariff(1, *tables, gaps, table("x", {0: 1.0, 2: 9.0}, "level"))
    rows = pd.DataFrame({name: list("abca") for name in entries} | {"g": list("bbba"), "x": 1.0})
    expected = [*pd.DataFrame(entries).prod(axis=1), 1.01**70, NAN]
    assert_allclose(database.rates(own, rows), 6 * np.array(expected))


def test_a_table_of_many_levels(database):
    own = tariff(1, table("f", {f"z{k}": 1 + k / 1e4 for k in range(17_000)}))
    rows = pd.DataFrame({"f": ["z0", "z16999", "z17000"]})
    assert_allclose(database.rates(own, rows), [1, 2.6999, NAN])


def test_odd_names_and_a_table_that_has_a_rate(database):
    names = ["Veh Age", 'a"b`c', "select", "Zoné"]
    own = tariff(1, *(table(name, {1: 2.0}) for name in names)).named("it's")
    own += tariff(3).named("All")
    database.store(pd.DataFrame(1, [0], [*names, "rate"]), table="My.book")
    for name in '"My.book"', "`My.book`", "[My.book]":
        found = database.run(own.to_sql(name, dialect=database.dialect))
        assert list(found) == [*names, "rate", "rate_it's", "rate_All", "rate"]
        assert found.iloc[0, 4:].tolist() == [1, 16, 3, 19]


def test_an_old_column_is_never_taken_for_a_perils_premium(database):
    own = tariff(2).named("a") + tariff(3).named("b")
    rows = pd.DataFrame({"rate_b": [100.0]})
    with pytest.raises(Exception, match=r"(?i)ambiguous|duplicate"):
        database.rated(own, rows)
    assert database.rated(own, rows, column="new").iloc[0].tolist() == [100, 2, 3, 5]


def test_columns_that_were_created_without_quotes(database):
    own = tariff(
        1, table("VehAge", {0: 1.0, 4: 16.0}, "level"), table("Area", {"a": 3.0}, unseen=1)
    )
    query = own.to_sql("unquoted", dialect=database.dialect)
    database.run("CREATE TABLE unquoted (VehAge INTEGER, Area TEXT)")
    database.run("INSERT INTO unquoted VALUES (1, 'a')")
    found = database.run(query)
    assert found.shape == (1, 3)
    assert_allclose(found["rate"], 6)
    database.run("ALTER TABLE unquoted DROP COLUMN Area")
    with pytest.raises(Exception, match="Area"):
        database.run(query)


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"Age": rng.integers(18, 80, 200), "urban": rng.random(200) < 0.4})
    rows["f"], rows["g"] = rng.choice(list("abc"), 200), rng.integers(0, 6, 200)
    rows["y"] = rng.poisson(1 + rows["g"])
    terms = "f + bs(Age, df=4) + urban + I((Age > 60) & urban) + (1 | g)"
    return hglm.fit(f"y ~ {terms}", rows, family="poisson", method="ML"), rows[:30]


def test_a_fitted_model(database, fitted):
    fit, rows = fitted
    assert_allclose(database.rates(fit.tariff(), rows), fit.predict(rows))


def test_curves_and_pairs_with_unseen_and_missing_values(database, fitted):
    rows = pd.concat([fitted[1]] * 3, ignore_index=True)
    rows["y"] = (rows["Age"] > 50) * (rows["f"] == "a") + rows["urban"] * (rows["g"] % 2)
    rows["y"] += np.sin(rows["Age"] / 9) + np.arange(90) % 7 / 10
    fit = hglm.fit("y ~ curve(Age) + pair(Age, f, bands=4) + pair(urban, C(g), levels=4)", rows)
    new = rows[:12].astype({"urban": "boolean"}).mask(np.eye(12, 5, dtype=bool))
    new.loc[6:8, ["Age", "f", "g"]] = [[5, "new", 1], [99, "a", 77], [40.5, "b", 2]]
    assert (fit.smooths["edf"] > 1).all()
    assert_allclose(database.rates(fit.tariff(), new), fit.predict(new))


def test_a_model_that_was_fitted_with_missing_values(database, fitted):
    _, rows = fitted
    gaps = rows.astype({"urban": "boolean"}).mask(np.eye(*rows.shape, dtype=bool))
    gaps = pd.concat([gaps.assign(y=rows["y"] + 1)] * 3)
    terms = "C(g) + f + Age + C(urban)"
    fit = hglm.fit(f"y ~ {terms}", gaps.assign(y=gaps["y"] + np.arange(90) % 4), missing="level")
    assert_allclose(database.rates(fit.tariff(), gaps[:8]), fit.predict(gaps[:8]))
