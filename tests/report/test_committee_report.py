"""The charts of factors, and the report that a committee reads."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm import errors

DATA = portfolio(n=1_500)


def fresh():
    return Figure(figsize=(5.8, 3.6), layout="constrained").subplots()


def lines(ax):
    return {line.get_label().strip(): line for line in ax.lines}


def test_a_factors_chart_has_its_relativities_its_means_and_its_exposure():
    fit = hglm.fit("y ~ f + x + (1 | g)", DATA, **options("poisson"))
    ax = fit.plot_factor("f", ax=fresh())
    drawn = lines(ax)
    volume = DATA.groupby("f")["w"].sum()
    table = fit.relativities("f")
    assert_allclose(drawn["Relativity"].get_ydata(), table["relativity"])
    assert_allclose([x[:, 1] for x in ax.collections[0].get_segments()], table[["lower", "upper"]])
    actual = (DATA["y"] * DATA["w"]).groupby(DATA["f"]).sum() / volume
    assert np.ptp(drawn["Actual"].get_ydata() / actual) < 1e-12
    assert_allclose(drawn["Expected"].get_ydata() @ volume, table["relativity"] @ volume)
    assert_allclose([bar.get_height() for bar in ax.figure.axes[1].patches], volume)
    assert {line.get_linestyle() for name, line in drawn.items() if name[0] != "_"} == {"None"}
    assert ax.get_ylim()[0] >= 0


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
@pytest.mark.slow
def test_every_kind_of_term_has_a_table_and_a_chart_with_or_without_rows(family, tmp_path):
    data = portfolio(family, n=800, levels=(60, 8)).assign(z=lambda d: np.cos(d.index))
    terms = ["f:C(w)", "f:z", "exp(z)", "bs(h, df=3)", "s(x, by=f)", "te(x, z)", "cut(z, 3)"]
    formula = f"y ~ f + C(w) + {' + '.join(terms)} + (1 + x | g)".replace(
        "z) + cut", "z, k=3) + cut"
    )
    fit = hglm.fit(formula, data, method="HL01", **options(family))
    fit.save(tmp_path / "fit.json")
    loaded = hglm.load(tmp_path / "fit.json")
    for name in (*terms, "g", "(x | g)"):
        table = fit.relativities(name)
        assert_allclose(table["exposure"].sum(), data["w"].sum())
        pd.testing.assert_frame_equal(loaded.relativities(name), table, check_index_type=False)
        for model, rows in ((fit, None), (loaded, None), (loaded, data[:200])):
            assert model.plot_factor(name, rows, fresh()).has_data()
    with pytest.raises(errors.ModelError, match="may mean"):
        fit.relativities("z")


def test_the_double_lift_chart():
    train, test = DATA[:900], DATA[900:]
    good, poor = (
        hglm.fit(f"y ~ {x} + (1 | h)", train, **options("poisson"), method="ML")
        for x in ("x + (1 | g)", "(1 | g)")
    )
    drawn = lines(good.plot_double_lift(poor, test, fresh(), bands=4, names=("good", "poor")))
    ratio = good.predict(test) / poor.predict(test)
    top = test[ratio > np.quantile(np.repeat(ratio, test["w"].astype(int)), 0.75)]
    for name, values in (
        ("Actual", top["y"]),
        ("good", good.predict(top)),
        ("poor", poor.predict(top)),
    ):
        assert_allclose(
            drawn[name].get_ydata()[-1], np.average(values, weights=top["w"]), rtol=0.02
        )


def overlap(labels, figure):
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    boxes = [
        x.get_window_extent(renderer) for x in labels() if x.get_text() and x.get_rotation() != 45
    ]
    return any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize("n_levels", [3, 7, 28])
def test_labels_do_not_overprint(n_levels):
    data = DATA.assign(name=[f"a long name {k % n_levels}" for k in DATA.index])
    fit = hglm.fit("y ~ x + (1 | g) + (1 | h)", data, **options("poisson"))
    ax = fit.plot_actual_expected(data, "name", fresh())
    assert not overlap(ax.get_xticklabels, ax.figure)
    ax = fit.plot_credibility("g", Figure(figsize=(3, 3)).subplots())
    assert not overlap(lambda: ax.get_xticklabels(which="both"), ax.figure)


def test_buhlmann_straubs_line_is_the_collective():
    fit = hglm.credibility.buhlmann_straub(
        "severity ~ (1 | state)", hglm.datasets.hachemeister(), weights="claims"
    )
    assert_allclose(fit.plot_effects(ax=fresh()).lines[-1].get_ydata(), 1683.713, rtol=1e-6)


def test_the_report_has_its_order_its_warnings_and_a_small_size(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"policy": np.arange(80_000) // 2, "x": rng.normal(size=80_000)})
    data["y"] = rng.poisson(np.exp(data["x"] / 2) * rng.gamma(2, 0.2, 40_000)[data["policy"]])
    data.loc[0, "x"] = np.nan
    with pytest.warns(errors.MissingDataWarning):
        fit = hglm.fit("y ~ x + (1 | policy)", data[:-50], family="poisson")
    fit.export(tmp_path / "report.html", title="Motor <2027>", held_out=data[-5_000:])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(page) < 500_000
    page = re.sub(r'src="[^"]*"', "", page[page.index("<body>") :])
    order = [
        "Motor &lt;2027&gt;",
        "y ~ x",
        "Fitted / actual",
        "Held-out",
        "missing",
        "<h2>Factors",
        "<h2>Lift",
    ]
    order += ["<h2>Relativities", "<h2>Fixed effects", "<h2>How the fit was made"]
    places = [page.index(text) for text in order]
    assert places == sorted(places)
    assert "<h2>" not in page[places[-1] + 1 :]
    assert "&lt;0.001" in page
    assert not re.search(r"\de-\d", page)
