"""Time a large tariff's query: twelve perils of ten factors, one of which has 17,000 levels.

    python -m benchmarks.sql --policies 1000000 --dialect duckdb

The entries are drawn at random, since the time does not depend on them. Each peril has a condition,
and three curves on points of its own. The total has a minimum. Some policies' premiums are checked
against `Tariff.predict`.
"""

import argparse
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from hglm.tariff import Tariff
from hglm.tariff.conditions import read_condition
from hglm.tariff.contents import Contents
from hglm.tariff.keys import Key, column
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable

PERILS = 12
LEVELS = {
    "postcode": 17_000,
    "model": 800,
    "make": 60,
    "region": 22,
    "job": 12,
    "use": 4,
    "fuel": 3,
}
CURVES = {"age": (18, 90), "vehicle_age": (0, 30), "value": (1_000, 90_000)}
POINTS = 100
CHECKED = 5_000


def large_tariff(rng: np.random.Generator) -> Tariff:
    """Draw the tariff."""

    def table(key: Key, index: pd.Index) -> RatingTable:
        entries = pd.Series(rng.lognormal(0, 0.1, len(index)), index)
        return RatingTable.of(key.heading, [key], entries, multiplicative=True)

    perils = []
    for k in range(PERILS):
        tables = [table(Key(column(name)), labels(name)) for name in LEVELS]
        for name, ends in CURVES.items():
            points = pd.Index(np.sort(rng.uniform(*ends, POINTS)))
            tables.append(table(Key(column(name), "level"), points))
        cover = read_condition(f"cover > {k // 4}")
        perils.append(Peril(f"peril_{k + 1}", 20.0, tuple(tables), True, condition=cover))
    return Tariff._of(Contents(tuple(perils))).limit(minimum=100)


def labels(name: str) -> pd.Index:
    """Name a factor's levels."""
    return pd.Index([f"{name[0].upper()}{k}" for k in range(LEVELS[name])])


def policies(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Draw the book."""
    factors = {name: labels(name)[rng.integers(0, size, n)] for name, size in LEVELS.items()}
    numbers = {name: rng.uniform(*ends, n) for name, ends in CURVES.items()}
    return pd.DataFrame({"id": range(n), "cover": rng.integers(1, 5, n), **factors, **numbers})


@contextmanager
def timed(what: str) -> Iterator[None]:
    """Print how long something takes."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(
        f"{what}: {time.perf_counter() - wall:.1f} s, and {time.process_time() - cpu:.1f} s of CPU"
    )


def main() -> None:
    """Write the query, run it into a new table, and check it."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", type=int, default=1_000_000)
    parser.add_argument("--dialect", choices=["duckdb", "sqlite"], default="duckdb")
    parser.add_argument("--total-only", action="store_true", help="give no column for each peril")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    tariff, book = large_tariff(rng), policies(rng, options.policies)

    if options.dialect == "duckdb":
        import duckdb

        database = duckdb.connect()
        database.from_df(book).create("policies")
    else:
        database = sqlite3.connect(":memory:")
        book.to_sql("policies", database, index=False)
    with timed("Writing the query"):
        query = tariff.to_sql("policies", dialect=options.dialect, by_peril=not options.total_only)
    with timed(f"Rating {len(book):,} policies by {len(query) / 1e6:.1f} MB of SQL"):
        database.execute(f"CREATE TABLE rated AS {query}")

    assert database.execute("SELECT COUNT(rate) FROM rated").fetchone() == (len(book),)
    first = database.execute(f"SELECT rate FROM rated WHERE id < {CHECKED} ORDER BY id").fetchall()
    np.testing.assert_allclose(np.ravel(first), tariff.predict(book[:CHECKED]), rtol=1e-10)


if __name__ == "__main__":
    main()
