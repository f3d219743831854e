"""Polars and Arrow tables give the fit that pandas does."""

import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm

DATA, FORMULA = portfolio(), "y ~ x + f + (1 | g)"


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_predict_as_pandas_does(convert):
    fit, expected = (hglm.fit(FORMULA, d, **options("poisson")) for d in (convert(DATA), DATA))
    assert_allclose(fit.predict(convert(DATA)), expected.predict(DATA))
