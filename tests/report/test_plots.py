"""Plots show the numbers of the fit."""

import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from simulate import options, portfolio

import hglm

POISSON = options("poisson")


def test_plots_draw_the_numbers_of_the_fit():
    data = portfolio()
    fit = hglm.fit("y ~ x + f + (1 | g)", data, **POISSON)
    table, fresh = fit.random_effects["g"], lambda: Figure().subplots()
    assert_allclose(fit.plot_effects(ax=fresh()).lines[0].get_ydata(), np.sort(table["relativity"]))
    assert_allclose(
        fit.plot_credibility(ax=fresh()).collections[0].get_offsets(), table[["weight", "z"]]
    )
    theory = fit.plot_distribution(ax=fresh()).collections[0].get_offsets()[:, 0]
    gamma = stats.gamma(1 / fit.lambdas["g"], scale=fit.lambdas["g"])
    assert_allclose(theory, np.log(gamma.ppf((np.arange(25) + 0.5) / 25)), atol=1e-3)
    actual = (data["y"] * data["w"]).groupby(data["f"]).sum() / data["w"].groupby(data["f"]).sum()
    assert_allclose(fit.plot_actual_expected(data, "f", fresh()).lines[0].get_ydata(), actual)
    assert len(fit.plot_actual_expected(data, "x", fresh()).figure.axes[1].patches) == 15
    assert (np.diff(fit.plot_lift(ax=fresh()).lines[1].get_ydata()) > 0).all()
    panel = fit.plot_checks(Figure().subplots(2, 2))
    assert_allclose(panel[0, 0].collections[0].get_offsets()[:, 1], fit.residuals("quantile"))
