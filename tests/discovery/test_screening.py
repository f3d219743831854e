"""fit.screen against dense restricted likelihoods, and on every kind of fit and of rows."""

import numpy as np
import pandas as pd
import pytest
from dense_tables import greatest_gain, independent, matern, walk
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hglm
from hglm.errors import DataWarning, FormulaError, ModelError
from hglm.results.screening import candidates
from hglm.results.screening.evidence import CellSums, OfLevels, OfTable, best_gain, pvalue
from hglm.results.screening.working import Absorbed, WorkingRows


def rows_of(n=240, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.binomial(6, 0.5, n), "w": rng.uniform(0.5, 2, n)})
    rows["f"], rows["noise"] = rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2]), rng.random(n)
    rows["eta"] = 0.5 * (rows["x"] > 2) + 0.8 * (rows["x"] - 3) * (rows["f"] == "b") / 2
    rows["n"] = rng.poisson(2 * np.exp(rows["eta"]))
    # Residuals of one size, and under their nominal one, leave the evidence undiscounted.
    rows["y"] = rows["eta"] + rng.choice([-0.5, 0.5], n) / rows["w"] ** 0.5
    return rows


ROWS = rows_of()
BANDS = np.eye(ROWS["x"].nunique())[pd.factorize(ROWS["x"], sort=True)[0]]
LEVELS = pd.get_dummies(ROWS["f"]).to_numpy(float)
HELD = {"weights": "w", "fixed": {"scale": 0.9}}


def test_the_best_gain_of_one_direction_has_a_closed_form():
    z, d = 7.0, 3.0
    evidence, variance = best_gain(np.array([z]), np.array([d]))
    assert_allclose(evidence, (z**2 / d - 1 - np.log(z**2 / d)) / 2, atol=0.01)
    assert_allclose(variance, (z**2 - d) / d**2, rtol=0.15)
    assert best_gain(np.array([1.5]), np.array([d])) == (0, 0)
    assert best_gain(np.zeros(0), np.zeros(0)) == (0, 0)


def test_the_pvalue_is_half_that_of_chi_squared():
    assert_allclose(pvalue(np.array([0, 0.4, 6])), [1, *stats.chi2.sf([0.8, 12], 1) / 2])


@pytest.mark.parametrize("variance", [0.0, 0.6])
def test_a_table_beyond_its_margins_and_any_absorbed_term(variance):
    rng = np.random.default_rng(1)
    cells, groups = rng.integers(6, size=80), rng.integers(25, size=80)
    w, root = rng.uniform(0.5, 3, 80), rng.normal(size=(6, 3))
    margins = np.column_stack([np.ones(6), np.arange(6) % 2])
    y = root[cells] @ [0.6, -0.4, 0.3] + rng.normal(size=25)[groups] + rng.normal(size=80) / w**0.5
    z = np.eye(25)[groups]
    covariance = np.diag(1 / w) + variance * z @ z.T
    absorbed = Absorbed(groups, 1 / (w @ z + 1 / variance)) if variance else None
    rows = WorkingRows(np.linalg.solve(covariance, y), w, absorbed)
    weights = np.bincount(cells, w)
    sums = CellSums(weights, weights, absorbed and rows.shared(cells, 6), 1.0)
    table = OfTable(sums, [root], margins)
    expected = greatest_gain(y, margins[cells], covariance, root[cells] @ root[cells].T)
    assert expected > 2
    assert_allclose(table.gain(np.bincount(cells, rows.scores)).evidence, expected, atol=0.02)
    change = rng.normal(size=80)
    assert_allclose(rows.after(change).scores, np.linalg.solve(covariance, y - change))


def test_many_levels_have_nearly_their_restricted_likelihood():
    rng = np.random.default_rng(2)
    cells, w = np.arange(120) % 40, rng.uniform(0.5, 3, 120)
    y = rng.normal(0, 0.7, 40)[cells] + rng.normal(size=120) / w**0.5
    sums = CellSums(np.bincount(cells, w), np.bincount(cells, w), None, 1.0)
    expected = greatest_gain(y, np.ones((120, 1)), np.diag(1 / w), cells[:, None] == cells)
    assert_allclose(OfLevels(sums).gain(np.bincount(cells, w * y)).evidence, expected, rtol=0.05)


def test_dispersion_and_a_cells_own_large_residuals_discount_its_score():
    w, scores = np.array([2.0, 3, 5]), np.array([9.0, -14, 5])
    sums = CellSums(w, w * [0.5, 3, 1], None, dispersion=2.0)
    noise, information = np.array([2, 6, 2]), w * (1 - w / 10)

    def loss(variance):
        d = variance * information / noise
        return -(variance * (scores / noise) ** 2 / (1 + d) - np.log1p(d)).sum() / 2

    expected = -optimize.minimize_scalar(loss, bounds=(0, 100)).fun
    assert_allclose(OfLevels(sums).gain(scores).evidence, expected, atol=0.01)


@pytest.fixture
def undiscounted(monkeypatch):
    monkeypatch.setattr(CellSums, "noise", lambda self, spreads, weights: np.ones(len(weights)))


def test_a_pairs_evidence_is_its_gain_in_restricted_likelihood(undiscounted):
    found = hglm.fit("y ~ C(x) + f", ROWS, **HELD).screen(ROWS, ["x", "f"])
    sides = (z @ own(ROWS["w"] @ z) @ z.T for z, own in [(BANDS, walk), (LEVELS, independent)])
    x = np.hstack([BANDS, LEVELS[:, 1:]])
    numeric = hglm.fit("y ~ cut(x, [0, 1, 2, 3, 4, 5]) + f", ROWS, **HELD).screen(ROWS, ["x", "f"])
    expected = greatest_gain(ROWS["y"], x, np.diag(0.9 / ROWS["w"]), np.multiply(*sides))
    assert_allclose(numeric.loc["pair(x, f)", "evidence"], expected, atol=0.02)
    assert found.index.tolist() == ["pair(C(x), f)"]


def test_a_curves_evidence_is_that_of_its_best_mixture(undiscounted):
    found = hglm.fit("y ~ 1", ROWS, **HELD).screen(ROWS, "x")
    smooth, steps = (BANDS @ own(ROWS["w"] @ BANDS) @ BANDS.T for own in (matern, walk))
    noise, ones = np.diag(0.9 / ROWS["w"]), np.ones((len(ROWS), 1))
    mixtures = (smooth + ratio * steps for ratio in candidates._STEP_VARIANCES)
    expected = max(greatest_gain(ROWS["y"], ones, noise, own) for own in mixtures)
    assert_allclose(found["evidence"], [expected], atol=0.02)


@pytest.fixture(scope="module")
def counts():
    return hglm.fit("n ~ f + curve(x)", ROWS, family="poisson")


def test_the_best_comes_first_and_the_models_own_terms_are_left_out(counts):
    table = counts.screen(ROWS.drop(columns=["eta", "y", "w"]))
    assert table.index[0] == "pair(x, f)"
    assert set(table.index[1:]) == {"curve(noise)", "pair(x, noise)", "pair(f, noise)"}
    assert table["pvalue"].iloc[0] < 1e-4 < table["pvalue"].iloc[1]
    assert counts.screen(ROWS, ["x", "f", "noise"], pairs=False).index.tolist() == ["curve(noise)"]


def test_a_loaded_model_screens_fitted_and_held_out_rows(counts, tmp_path):
    counts.save(tmp_path / "model.json")
    loaded = hglm.load(tmp_path / "model.json")
    for rows in (ROWS, rows_of(200, seed=5)):
        table = loaded.screen(rows, ["x", "f", "noise"])
        assert table.index[0] == "pair(x, f)"
        assert_allclose(table, counts.screen(rows, ["x", "f", "noise"]))


def test_a_formula_for_the_scale_acts_as_weights():
    rows = ROWS.assign(y=ROWS["y"] * np.where(ROWS["f"] == "a", 1, 3))
    fit = hglm.fit("y ~ f", rows, dispersion="~ f")
    variances = rows.groupby("f")["y"].transform("var")
    weighted = hglm.fit("y ~ f", rows, weights=1 / variances, fixed={"scale": 1})
    expected = weighted.screen(rows, "x", weights=1 / variances)
    assert_allclose(fit.screen(rows, "x")["evidence"], expected["evidence"], rtol=0.01)


def test_a_hurdle_is_screened_on_the_rows_that_clear_it():
    rows = ROWS.assign(n=ROWS["n"] * (ROWS["noise"] < 0.7))
    positive = rows[rows["n"] > 0]
    hurdle = hglm.fit("n ~ f", rows, family="poisson", hurdle="~ 1").screen(rows, ["x", "noise"])
    truncated = hglm.fit("n ~ f", positive, family="truncated_poisson").screen(positive, "x")
    assert_allclose(hurdle.loc["curve(x)", "evidence"], truncated["evidence"].item(), rtol=0.05)
    assert hurdle.loc["curve(noise)", "evidence"] < 2


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "inflation": "~ 1"},
        {"family": "negative_binomial", "dispersion": "~ w"},
    ],
)
def test_other_second_predictors(options):
    rows = ROWS.assign(n=ROWS["n"] * (ROWS.index % 7 > 0))
    table = hglm.fit("n ~ f", rows, **options).screen(rows, ["x", "noise"])
    assert table.index[0] == "curve(x)"
    assert table["pvalue"].iloc[0] < 1e-3 < table["pvalue"].iloc[1]


def test_refusals_and_named_columns_that_are_passed_over(counts):
    with pytest.raises(ModelError, match="needs a model with a formula"):
        hglm.HGLM(ROWS["y"], ROWS[["x"]], {"f": ROWS["f"]}).fit().screen(ROWS)
    with pytest.raises(FormulaError, match="no column 'nois'"):
        counts.screen(ROWS, ["nois"])
    with pytest.warns(DataWarning, match="'one', because it is constant"):
        assert counts.screen(ROWS.assign(one=1), ["one"]).empty
    with pytest.raises(ModelError, match="Only a fit from hglm"):
        _ = counts.evidence
