"""Polars codes its categories by unsigned numbers, which older versions of Arrow refuse."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import hglm

pytestmark = pytest.mark.oldest

KINDS = [pl.Categorical, pl.Enum(["low", "mid", "high"])]
COLUMNS = {"g": ["mid", "low", "high", "low", "mid", "high"], "y": [1.0, 2, 4, 8, 16, 32]}
MEANS = [8.5, 5, 18, 5, 8.5, 18]


@pytest.mark.parametrize("kind", KINDS, ids=["categorical", "enum"])
@pytest.mark.parametrize("form", ["polars", "arrow", "file", "folder"])
def test_categories_of_polars_give_the_group_means(kind, form, tmp_path):
    table = pl.DataFrame(COLUMNS, schema_overrides={"g": kind})
    table.write_parquet(tmp_path / "part.parquet")
    if form == "arrow":
        table = table.to_arrow()
    elif form != "polars":
        table = hglm.read_table(tmp_path if form == "folder" else tmp_path / "part.parquet")
    assert_allclose(hglm.fit("y ~ g", table).predict(table), MEANS)
