"""A tariff charges what the model predicts, wherever it is run."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd

from .agreement import assert_close
from .registry import invariant
from .saving import saved_and_loaded

CURVES = {"smooth", "smooth_by", "shape", "spline", "surface"}
BANDS = {"bands", "curve", "pair"}


def assert_charges_predictions(case, tariff, fit, rows):
    tolerance = 2e-3 if case.has(*CURVES) else 1e-8  # A tariff interpolates a curve.
    assert_close(tariff.predict(rows) * rows.get("e", 1), fit.predict(rows), tolerance)


@invariant()
def a_tariff_charges_the_predictions(trial):
    rows = trial.mixed_rows
    tariff = trial.fit.tariff(rows)
    if trial.case.has("lambda_formula"):  # A tariff gives an unseen level the typical λ.
        rows = rows[rows["g"].isin(trial.data["g"])]
    assert_charges_predictions(trial.case, tariff, trial.fit, rows)


@invariant(share=0.4)
def a_tariff_needs_no_rows(trial):
    assert_charges_predictions(trial.case, trial.fit.tariff(), trial.fit, trial.data)


# These have tables that one row of the data does not simply look up.
# No column holds the key of a table such as missing(x).
@invariant(
    share=0.5,
    unless=CURVES | BANDS | {"interaction", "offset", "slopes", "boolean", "missing_level"},
)
def the_printed_tables_give_the_premium(trial):
    tariff, data = trial.fit.tariff(), trial.data
    entries = [
        table.reindex(data.set_index(table.index.names).index).to_numpy()
        for table in tariff.relativities.values()
    ]
    slope, x = tariff.per_unit["x"].item(), data["x"].to_numpy()
    if tariff.multiplicative:
        rates = tariff.base * np.prod(entries, axis=0) * slope**x
    else:
        rates = tariff.base + np.sum(entries, axis=0) + slope * x
    assert_close(rates * data.get("e", 1), trial.predicted)


@invariant(share=0.35)
def changes_to_a_tariff_do_their_arithmetic(trial):
    rows = trial.mixed_rows
    tariff = trial.fit.tariff(rows)
    rates, rebased = tariff.predict(rows), tariff.rebase()
    assert_close(rebased.predict(rows), rates)
    assert_close(rebased.load(1.3).predict(rows), 1.3 * rates)
    assert_close((tariff + rebased).predict(rows), 2 * rates)
    if tariff.multiplicative:
        assert_close((tariff * rebased).predict(rows), rates**2)
    assert_close(saved_and_loaded(trial, rebased).predict(rows), rates)
    tariff.round(3).impact(rows[12:], tariff, cap=0.2).summary()


def commercial(trial, rows):
    """A sum of two covers, with its slope in bands and a minimum premium."""
    tariff = trial.fit.tariff(rows)
    both = tariff.named("all") + tariff.named("some").when(f"x > {rows['x'].median()}")
    return both.band({"x": 3}, rows).limit(minimum=both.predict(rows).quantile(0.3))


@invariant(share=0.35)
def commercial_changes_keep_the_total(trial):
    rows = trial.data
    tariff = trial.fit.tariff(rows)
    total = tariff.predict(rows).sum()
    banded, dropped = tariff.band({"x": 3}, rows, exposure=1), tariff.drop("x", rows, exposure=1)
    assert_close(banded.predict(rows).sum(), total)
    assert_close(dropped.predict(rows.drop(columns="x")).sum(), total)
    assert_close(banded.compare(tariff, rows, exposure=1).perils["new total"].iloc[-1], total)
    limited = commercial(trial, rows)
    parts = saved_and_loaded(trial, limited).predict(rows, by_peril=True)
    assert_close(parts.sum(axis=1, skipna=False), limited.predict(rows))


def assert_query_gives_rates(trial, run):
    book = trial.mixed_rows.assign(row=trial.mixed_rows.index)
    tariff = trial.fit.tariff(book)
    tariff = trial.in_turn(tariff, tariff.rebase(), commercial(trial, book))
    query = tariff.to_sql("book")
    assert_close(run(query, book).sort_values("row")["rate"], tariff.predict(book), 1e-6)


@invariant(share=0.4)
def sqlite_gives_the_rates(trial):
    def run(query, book):
        with closing(sqlite3.connect(":memory:")) as database:
            book.to_sql("book", database, index=False)
            return pd.read_sql(query, database)

    assert_query_gives_rates(trial, run)


@invariant(share=0.4)
def duckdb_gives_the_rates(trial):
    import duckdb

    def run(query, book):
        with duckdb.connect(config={"threads": 1}) as database:
            database.register("book", book)
            return database.execute(query).df()

    assert_query_gives_rates(trial, run)
