"""The tables that set fits beside one another: `methods`, `table` and `denominators`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize
from simulate import portfolio

import hglm
from hglm import compare, errors

DATA = portfolio(n=120, levels=(12, 1)).assign(e=np.linspace(0.4, 2.5, 120))
DATA["n"] = np.random.default_rng(0).poisson(DATA["e"] * np.exp(np.sin(DATA["g"]) + 0.7))
HELD = pd.Series(np.arange(120) % 3 == 0)
FORMULA = "n ~ x + (1 | g)"


@pytest.fixture(scope="module")
def comparison():
    return compare.methods(FORMULA, DATA, exposure="e", holdout=HELD)


@pytest.fixture(scope="module")
def fits():
    return {
        "glm": hglm.fit("n ~ x", DATA[~HELD], family="poisson", exposure="e"),
        "credibility": hglm.credibility.glm(FORMULA, DATA[~HELD], exposure="e"),
        "hglm": hglm.fit(FORMULA, DATA[~HELD], family="poisson", exposure="e"),
    }


def test_the_deviances_and_gains_of_the_methods(comparison, fits):
    deviance = sm.families.Poisson().deviance
    table = np.array(
        [
            [deviance(rows["n"], fit.predict(rows)) for rows in (DATA[~HELD], DATA[HELD])]
            for fit in fits.values()
        ]
    )
    assert_allclose(comparison.deviance[["training", "held_out"]], table, rtol=1e-6)
    assert_allclose(comparison.deviance["gain"], 1 - table[:, 1] / table[0, 1], atol=1e-6)


def test_the_structure_and_relativities_of_the_methods(comparison, fits):
    within, between = fits["credibility"].within["g"], fits["credibility"].between["g"]
    variance = fits["hglm"].lambdas["g"]
    expected = [[within, between, within / between], [1, variance, 1 / variance]]
    assert_allclose(comparison.structure, expected, rtol=1e-5)
    linear, effects = fits["credibility"].tables["g"], fits["hglm"].random_effects["g"]
    expected = [np.ones(12), linear["estimate"], effects["relativity"], linear["z"], effects["z"]]
    assert_allclose(comparison.relativities["g"].T, expected, rtol=1e-5)


def test_the_summary_of_the_methods(comparison):
    short, full = (comparison._document(0.05, full) for full in (False, True))
    assert [short.facts[x] for x in ("Converged", "Training rows", "Held-out rows")] == [
        "yes",
        80,
        40,
    ]
    levels = comparison.relativities["g"]
    expected = np.percentile(levels["hglm"], [0, 5, 50, 95, 100])
    assert_allclose(short.tables["Relativities of g"]["hglm"], expected)
    assert full.tables["Relativities of g"] is levels


def test_a_quarter_is_held_out_by_default():
    held = compare.methods("n ~ (1 | g)", DATA, exposure="e").held_out
    assert held[1:].tolist() == (np.random.default_rng(0).random(120) < 0.25)[1:].tolist()


@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
def test_a_random_choice_keeps_rare_levels_and_extremes_in_training():
    rare = DATA.index[DATA["n"] > 0][5:11]
    data = DATA.assign(f=DATA["f"].mask(DATA.index.isin(rare), DATA.index.astype(str)))
    held = compare.methods("n ~ x + f + (1 | g)", data, exposure="e", holdout=0.7).held_out
    assert not held[[*rare, data["x"].idxmin(), data["x"].idxmax()]].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "tweedie"}, "needs the Tweedie power"),
        ({"family": "gaussian"}, "multiplicative"),
        ({"holdout": 0}, "between 0 and 1"),
        ({"holdout": 1}, "between 0 and 1"),
        ({"holdout": HELD.astype(int)}, "True or False"),
        ({"holdout": HELD[1:]}, "True or False"),
        ({"holdout": HELD[::-1]}, "another index"),
        ({"holdout": [True] * 120}, "no rows on one side"),
        ({"holdout": [False] * 120}, "no rows on one side"),
    ],
)
def test_methods_refuses_bad_input(options, message):
    with pytest.raises(errors.HGLMError, match=message):
        compare.methods(FORMULA, DATA, **options)


def test_a_table_of_fits_holds_each_ones_figures(fits):
    first = {"credibility": fits["credibility"]}
    table = compare.table(first | fits).table
    assert table.index[:4].tolist() == [(x, y) for x in ("Intercept", "x") for y in ("coef", "se")]
    rows = DATA[~HELD]
    plain = sm.GLM(rows["n"], sm.add_constant(rows["x"]), sm.families.Poisson(), exposure=rows["e"])
    plain = plain.fit()
    assert table["glm"].iloc[:4].tolist() == approx(
        np.c_[plain.params, plain.bse].ravel(), rel=1e-4
    )
    variances = [fits["credibility"].between["g"], np.nan, fits["hglm"].lambdas["g"]]
    assert table.loc[[("g", "variance")]].iloc[0].tolist() == approx(variances, nan_ok=True)
    assert pd.isna(table["credibility"].iloc[1])


def test_a_table_numbers_a_list_and_gives_the_scale_once(fits):
    line = hglm.fit("n ~ x", DATA)
    result = compare.table([fits["glm"], line])
    assert list(result.table) == ["(1)", "(2)"]
    assert [name for name, _ in result.table.index if name.lower().startswith("scale")] == ["Scale"]
    document = result._document(0.05, False)
    assert document.facts == {"Fits": 2}
    assert document.tables["Fits"].iloc[0, 1] == line.params.iloc[0]


def test_a_table_takes_only_fits(fits):
    for given in ([], [fits["glm"], "n ~ x"]):
        with pytest.raises(errors.ModelError, match="fitted models"):
            compare.table(given)


ARRAYS = {
    "y": np.array([3.0, 0.0, 8.0, 1.0, 0.5]),
    "mu": np.array([2.0, 0.7, 4.0, 3.0, 1.5]),
    "groups": [0, 0, 1, 2, 2],
    "weights": np.array([1.0, 2.5, 0.4, 3.0, 1.5]),
    "scale": 1.7,
    "alpha": 0.8,
    "power": 1.3,
}


@pytest.fixture(scope="module")
def denominators():
    return compare.denominators(**ARRAYS)


@pytest.fixture(scope="module")
def by_hand():
    y, mu, groups, weights, scale, alpha, p = ARRAYS.values()
    exposure = np.bincount(groups, weights * mu ** (2 - p))
    top = np.bincount(groups, weights * y * mu ** (1 - p)) + scale * alpha
    bottom = exposure + scale * alpha
    mode = optimize.fsolve(
        lambda u: top - bottom * u - scale * (p - 1) * u ** (p - 1), top / bottom
    )
    columns = {
        "exposure": exposure,
        "numerator": top,
        "credibility_denominator": bottom,
        "hglm_denominator": top / mode,
        "credibility": top / bottom,
        "hglm": mode,
        "z_credibility": exposure / bottom,
        "z_hglm": exposure * mode / top,
        "gap": top / bottom - mode,
    }
    return pd.DataFrame(columns)


def test_every_column_of_the_denominators(denominators, by_hand):
    assert_allclose(denominators.table[list(by_hand)], by_hand, rtol=1e-5)


def test_the_summary_of_the_denominators(denominators, by_hand):
    document = denominators._document(0.05, False)
    exposure, gap = by_hand["exposure"], by_hand["gap"]
    shortfall = exposure @ gap / (exposure @ by_hand["credibility"])
    expected = {"Levels": 3, "Power": 1.3, "Scale": 1.7, "Alpha": 0.8}
    expected |= {"Largest gap": gap.max(), "Mean gap": gap.mean()}
    assert {name: document.facts[name] for name in expected} == approx(expected, rel=1e-5)
    assert document.facts["Mode's shortfall"] == f"{shortfall:.2%}"
    assert list(denominators._document(0.05, True).tables) == ["Levels"]


def test_the_summary_shows_the_ten_widest_gaps():
    options = {"scale": 0.5, "alpha": 2, "power": 2}
    result = compare.denominators(y=np.arange(1.0, 13), mu=0.5, groups=np.arange(12), **options)
    widest = result._document(0.05, False).tables["Widest gaps"]
    assert_allclose(widest["N"], 2 * np.arange(12, 2, -1) + 1)


def test_the_plot_of_the_gaps(denominators, by_hand):
    ax = denominators.plot(Figure().subplots())
    assert_allclose(ax.collections[0].get_offsets(), by_hand[["exposure", "gap"]], rtol=1e-5)
    assert list(ax.lines[0].get_ydata()) == [0, 0]
    assert ax.get_xscale() == "log"


def test_at_power_one_there_is_no_gap():
    assert_allclose(compare.denominators(**ARRAYS | {"power": 1}).table["gap"], 0, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"power": 0.9}, "from 1 to 2"),
        ({"power": 2.1}, "(?i)exact|above 2"),
        ({"alpha": 0}, "alpha= must be positive"),
        ({"mu": [1, 1, 0, 1, 1]}, "mu= must be positive"),
        ({"scale": None}, "all of y"),
    ],
)
def test_denominators_refuses_bad_arrays(change, message):
    with pytest.raises(errors.HGLMError, match=message):
        compare.denominators(**ARRAYS | change)


def test_denominators_takes_a_fit_or_arrays_but_not_both(fits):
    assert compare.denominators(fits["hglm"]).alpha == approx(1 / fits["hglm"].lambdas["g"])
    for given in ({"weights": [1.0]}, ARRAYS):
        with pytest.raises(errors.ModelError, match="either a fitted HGLM"):
            compare.denominators(fits["hglm"], **given)
