"""The tables and the summary of a fit."""

import pickle

from numpy.testing import assert_allclose
from scipy import stats
from simulate import options, portfolio
from statsmodels.iolib.summary import Summary

import hglm


def test_intervals_are_the_posterior_quantiles():
    data = portfolio(n=60).assign(k=lambda d: (d["y"] * d["w"]).round())
    fit = hglm.fit("k ~ 0 + (1 | g)", data, family="poisson", exposure="w", fixed={"g": 2.0})
    totals = data.groupby("g")[["k", "w"]].sum() + 0.5
    expected = stats.gamma(totals["k"], scale=1 / totals["w"]).interval(0.95)
    assert_allclose(fit.random_effects["g"][["lower", "upper"]].T, expected)


def test_summary_states_the_model():
    data = portfolio().rename(columns={"h": "<h>"})
    formula = "y ~ f + (1 + x | g) + (1 | `<h>`)"
    summary = hglm.fit(formula, data, **options("poisson")).summary()
    assert isinstance(summary, Summary)
    for word in ("poisson", "normal", "gamma", "HL11", "Converged", "f[T.b]", "correlation"):
        assert word in str(summary)
    assert "&lt;h&gt;" in summary.as_html()


def test_results_are_read_only_and_pickle():
    data = portfolio()
    fit = hglm.fit("y ~ bs(x, df=4) + f + (1 | g)", data, **options("poisson"))
    before, table = fit.predict(data), fit.params
    table.iloc[0] = 9.0
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), before)
