"""Predictions that the fitted rows do not determine."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import portfolio

import hglm
from hglm import errors

pytestmark = pytest.mark.filterwarnings("ignore:These columns are combinations")

ALL = portfolio("gamma").assign(a=lambda d: np.where(d["h"] < 4, "p", "q"))
CELLS = pd.DataFrame([(a, f) for a in "pq" for f in "abc"], columns=["a", "f"]).assign(g=0, x=1.0)
FITS = {
    "hglm": lambda formula, rows: hglm.fit(formula, rows, family="gamma"),
    "credibility": lambda formula, rows: hglm.credibility.glm(formula, rows, power=2),
}


def without(cell):
    return ALL[(ALL["a"] != CELLS["a"][cell]) | (ALL["f"] != CELLS["f"][cell])]


@pytest.mark.filterwarnings("ignore::hglm.errors.NegativeVarianceWarning")
@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("terms", ["a * f", "0 + a:f", "C(a, contr.sum) * f + I(x + 2020)"])
@pytest.mark.parametrize("cell", [0, 2, 5])
def test_an_empty_cell_has_no_price(kind, terms, cell, tmp_path):
    rows = without(cell)
    fit = FITS[kind](f"y ~ {terms} + (1 | g)", rows)
    fit.save(tmp_path / "model.json")
    for model in (fit, hglm.load(tmp_path / "model.json")):
        with pytest.warns(errors.AliasingWarning, match="do not determine"):
            prices = model.predict(CELLS)
        assert prices.isna().tolist() == [k == cell for k in range(6)]
    assert_allclose(fit.predict(rows), fit.predict())
    (table,) = (x for name, x in fit.tariff().relativities.items() if ":" in name)
    assert table.index[table.isna()].tolist() == [tuple(CELLS.loc[cell, ["a", "f"]])]


def test_everything_that_predicts_knows_of_the_cell():
    fit, empty = FITS["hglm"]("y ~ a * f + (1 | g)", without(5)), ~ALL.index.isin(without(5).index)
    with pytest.warns(errors.AliasingWarning, match="do not determine"):
        assert fit.predict_interval(ALL).isna().all(axis=1).tolist() == empty.tolist()
        scores = hglm.compare.score({"fit": fit}, ALL).table
        for refused in (fit.predict_total, fit.update):
            with pytest.raises(errors.DataError, match=f"in {empty.sum()} rows"):
                refused(ALL)
    assert scores.equals(hglm.compare.score({"fit": fit}, without(5)).table)


def test_a_nested_fixed_factor_under_another_parent():
    fit = hglm.fit("y ~ a + C(h)", ALL)
    with pytest.warns(errors.AliasingWarning, match="in 1 row"):
        prices = fit.predict({"a": ["p", "q"], "h": [0, 0]})
    assert_allclose(prices, [ALL.query("h == 0")["y"].mean(), np.nan])


@pytest.mark.parametrize("column", ["2 * x + 1e7", "2020 + 0 * x", "0 * x"])
def test_an_aliased_number_counts_for_nothing_and_says_so(column):
    rows = ALL.assign(z=ALL.eval(column))
    fit, reduced = (hglm.fit(formula, rows) for formula in ("y ~ x + z", "y ~ x"))
    assert_allclose(fit.predict(rows), reduced.predict(rows))
    with pytest.warns(errors.AliasingWarning, match="counts for nothing"):
        assert_allclose(fit.predict(rows.assign(z=rows["z"] + 1)), reduced.predict(rows))
