"""discover: what it finds, what it passes over, and the ways in which it is called."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.cli import main
from hglm.discovery.choice import Bar
from hglm.errors import DataError, DataWarning, FormulaError, MissingDataWarning, ModelError
from hglm.sklearn import HGLMRegressor

COUNTS = {"family": "poisson", "exposure": "years"}
PLANTED = {"curve(age)", "(1 | cover)", "pair(age, cover)"}


def predictors(n=500, seed=0):
    """Give some rows, and a predictor with a curve, a factor and their interaction."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.integers(18, 30, n), "cover": rng.choice(list("abc"), n)})
    eta = (24 - rows["age"]) / 12 + 1.2 * (rows["age"] < 24) * (rows["cover"] == "a")
    return rows, eta.to_numpy(), rng


def policies(n=500, seed=0):
    rows, eta, rng = predictors(n, seed)
    years = rng.uniform(0.3, 1, n)
    return rows.assign(years=years, n=rng.poisson(years * np.exp(eta)))


ROWS = policies()


def kept(fit):
    return set(fit.evidence.index[fit.evidence["kept"]])


@pytest.fixture(scope="module")
def found():
    return hglm.discover("n ~ .", ROWS, **COUNTS)


def test_it_finds_what_was_planted_and_is_an_ordinary_fit(found):
    assert kept(found) == PLANTED
    assert found.formula == "n ~ curve(age) + (1 | cover) + pair(age, cover)"
    again = hglm.fit(found.formula, ROWS, **COUNTS)
    assert_allclose(found.predict(ROWS), again.predict(ROWS), rtol=2e-3)
    note = "3 of 3 candidate terms were chosen on these rows"
    assert note in " ".join(str(found.summary()).split())
    assert "chosen" not in str(again.summary())


def test_the_evidence_is_saved(found, tmp_path):
    found.save(tmp_path / "model.json")
    loaded = hglm.load(tmp_path / "model.json")
    assert loaded.evidence.to_dict() == found.evidence.to_dict()
    assert "3 of 3 candidate terms" in str(loaded.summary())


RESPONSES = {
    "gaussian": ("y", {}, lambda rng, eta: rng.normal(eta)),
    "gamma": ("y", {"family": "gamma"}, lambda rng, eta: rng.gamma(3, np.exp(eta))),
    "tweedie": (
        "y",
        {"family": "tweedie", "power": 1.5},
        lambda rng, eta: rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2),
    ),
    "labels": (
        "y",
        {"family": "binomial"},
        lambda rng, eta: np.where(rng.logistic(3 * eta - 1) > 0, "yes", "no"),
    ),
    "trials": (
        "cbind(y, 6 - y)",
        {"family": "binomial"},
        lambda rng, eta: rng.binomial(6, stats.logistic.cdf(eta)),
    ),
}


@pytest.mark.parametrize("kind", RESPONSES)
def test_every_kind_of_response(kind):
    response, options, simulate = RESPONSES[kind]
    rows, eta, rng = predictors(700)
    fit = hglm.discover(f"{response} ~ .", rows.assign(y=simulate(rng, eta)), **options)
    assert kept(fit) == PLANTED


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_noise_seldom_gives_a_pair(family):
    with_pairs = 0
    for seed in range(30):
        rows, _, rng = predictors(seed=seed)
        y = rng.poisson(0.4, 500) if family == "poisson" else rng.lognormal(0, 1.5, 500)
        rows = rows.assign(y=y, u=rng.random(500), g=rng.choice(list("pqrstu"), 500))
        with_pairs += "pair" in hglm.discover("y ~ .", rows, family=family).formula
    assert with_pairs <= stats.binom.ppf(0.95, 30, 0.1)


def test_of_twins_only_one_is_kept():
    fit = hglm.discover("n ~ .", ROWS.assign(months=12 * ROWS["age"]), **COUNTS)
    assert fit.formula.count("curve") == fit.formula.count("pair") == 1


def evidence_for(pvalue):
    return stats.chi2.isf(2 * pvalue, 1) / 2


@pytest.mark.parametrize(
    ("n_kept", "n_taken", "limit"), [(0, 0, 0.1 / 20), (0, 1, 0.1 / 19), (2, 1, 0.1 * 6 / 17)]
)
def test_the_bar_starts_as_holms_and_then_falls(n_kept, n_taken, limit):
    bar = Bar(level=0.1, n_offered=20, n_kept=n_kept, most=4)
    assert bar.is_cleared(evidence_for(0.99 * limit), n_taken)
    assert not bar.is_cleared(evidence_for(1.01 * limit), n_taken)


def test_nothing_clears_the_bar_of_a_full_model_or_with_no_evidence():
    assert not Bar(0.1, 20, n_kept=3, most=4).is_cleared(100.0, 1)
    assert not Bar(0.1, 20, n_kept=19, most=30).is_cleared(0.01, 0)


def test_ids_constants_and_dates_are_passed_over():
    reasons = {
        "id": "an id",
        "name": "an id",
        "one": "constant",
        "day": "dates",
        "huge": "infinite",
    }
    rows = ROWS.assign(id=ROWS.index, name=[f"p{k}" for k in ROWS.index], one=1)
    rows["day"] = pd.Timestamp("2024") + pd.to_timedelta(ROWS["age"], "D")
    rows["huge"] = np.where(ROWS["age"] > 20, 1, np.inf)
    with pytest.warns(DataWarning, match=r"^Passed over 'one', because it is constant\.$"):
        fit = hglm.discover("n ~ one + .", rows, pairs=0, **COUNTS)
    assert kept(fit) == {"curve(age)", "(1 | cover)"}
    for name, reason in reasons.items():
        assert reason in fit.evidence.loc[name, "note"]


def test_written_terms_stay_and_a_minus_takes_a_column_out():
    rows = ROWS.assign(z=ROWS.index % 5, twin=ROWS["age"])
    fit = hglm.discover("n ~ C(z) + . - twin - cover", rows, **COUNTS)
    assert fit.formula == "n ~ C(z) + curve(age)"
    assert fit.evidence.index.tolist() == ["curve(age)"]


def test_a_written_column_makes_pairs_if_it_is_also_named():
    fit = hglm.discover("n ~ C(cover) + curve(age) + age + cover", ROWS, **COUNTS)
    assert kept(fit) == {"pair(age, cover)"}


@pytest.mark.parametrize(("age", "cover"), [("driver's age", "a|b"), ("class", "curve")])
def test_odd_names(found, age, cover):
    rows = ROWS.rename(columns={"age": age, "cover": cover})
    assert_allclose(hglm.discover("n ~ .", rows, **COUNTS).predict(rows), found.predict(ROWS))


def test_a_pair_of_codes_in_backticks_is_known_once_it_is_in_the_model():
    rows = ROWS.assign(**{"the zone": ROWS["cover"].map(ord)})
    fit = hglm.fit("n ~ C(`the zone`) + pair(age, C(`the zone`))", rows, **COUNTS)
    assert fit.screen(rows, ["age", "the zone"]).index.tolist() == ["curve(age)"]


def test_polars_and_an_array_of_exposures(found):
    polars = pytest.importorskip("polars")
    table = polars.DataFrame({name: ROWS[name].tolist() for name in ("age", "cover", "n")})
    years = ROWS["years"].to_numpy()
    fit = hglm.discover("n ~ .", table, family="poisson", exposure=years)
    assert_allclose(fit.predict(table, exposure=years), found.predict(ROWS))


def test_rows_that_lack_a_factor_are_kept_unless_they_are_to_be_dropped():
    rows = ROWS.assign(cover=ROWS["cover"].mask(ROWS.index % 10 == 0))
    assert hglm.discover("n ~ .", rows, **COUNTS).nobs == 500
    with pytest.warns(MissingDataWarning) as heard:
        fit = hglm.discover("n ~ .", rows, missing="drop", **COUNTS)
    assert (fit.nobs, len(heard), kept(fit)) == (450, 1, PLANTED)


def test_the_amount_of_claims_is_left_out_of_a_model_of_their_number():
    paid = np.random.default_rng(1).gamma(2 * ROWS["n"], 100)
    with pytest.warns(DataWarning, match="'paid' gives the response away"):
        fit = hglm.discover("n ~ .", ROWS.assign(paid=paid), **COUNTS)
    assert kept(fit) == PLANTED


def test_screen_warns_of_a_column_that_gives_the_response_away():
    fit = hglm.fit("n ~ 1", ROWS, **COUNTS)
    paid = np.random.default_rng(1).gamma(2 * ROWS["n"], 100)
    with pytest.warns(DataWarning, match="^'paid' may give the response away"):
        fit.screen(ROWS.assign(paid=paid), pairs=False)


def test_a_copy_of_the_response_gets_a_warning():
    y = np.random.default_rng(1).normal(size=500)
    with pytest.warns(DataWarning, match="'copy' may give the response away"):
        hglm.discover("y ~ .", pd.DataFrame({"y": y, "copy": 2 * y}))


@pytest.mark.filterwarnings("error")
def test_repeated_rows_with_alike_residuals_get_a_warning_until_they_have_a_term():
    rng = np.random.default_rng(3)
    people = pd.DataFrame({"u": rng.random(600), "v": rng.random(600), "own": rng.normal(size=600)})
    rows = people.loc[people.index.repeat(3)].reset_index(names="person")
    rows["y"] = rows["own"] + rng.normal(0, 0.5, 1800)
    with pytest.warns(DataWarning, match="alike residuals"):
        assert "pair" not in hglm.discover("y ~ u + v", rows).formula
    assert "pair" not in hglm.discover("y ~ u + v + (1 | person)", rows).formula


def test_progress_is_shown_only_on_request(capsys):
    hglm.discover("n ~ cover", ROWS, **COUNTS)
    assert not capsys.readouterr().err
    hglm.discover("n ~ cover", ROWS, verbose=True, **COUNTS)
    assert "screening" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("n ~ C(cover)", {}, FormulaError, "offers no candidate"),
        ("n ~ age - .", {}, FormulaError, "follows no minus"),
        ("n ~ aeg", {}, FormulaError, "no column 'aeg'"),
        ("n ~ years", {}, DataError, "cannot be a candidate"),
        ("n ~ .", {"pairs": -1}, ModelError, "pairs"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        hglm.discover(formula, ROWS, **COUNTS, **options)


def test_a_dask_table_is_refused():
    with pytest.raises(DataError, match="rows in memory"):
        hglm.discover("n ~ .", pytest.importorskip("dask.dataframe").from_pandas(ROWS, 2))


def test_the_subcommand(found, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    command = ["discover", "rows.csv", "N ~ .", "--family", "poisson", "--exposure", "years"]
    assert main([*command, "--save", "model.json", "--evidence", "evidence.csv"]) == 0
    assert capsys.readouterr().out.startswith(f"N{found.formula[1:]}\n")
    assert_allclose(hglm.load("model.json").predict(ROWS), found.predict(ROWS))
    assert_allclose(pd.read_csv("evidence.csv")["evidence"], found.evidence["evidence"])
    assert main([*command, "--pairs", "0"]) == 0
    assert "pair(" not in capsys.readouterr().out
    assert main([*command, "--evidence", "rows.csv"]) == 1


def test_cross_validation_searches_without_each_fold():
    rows = ROWS.assign(fold=ROWS.index % 2)
    models = {"flat": "n ~ 1", "found": {"formula": "n ~ .", "discover": True}}
    result = hglm.compare.cross_validate(models, rows, "fold", **COUNTS)
    without = hglm.discover("n ~ .", ROWS[1::2], **COUNTS)
    assert_allclose(result.predictions["found"][::2], without.predict(ROWS[::2]))
    with pytest.raises(ModelError, match="needs discover=True"):
        hglm.compare.cross_validate({"m": {"formula": "n ~ age", "pairs": 1}}, rows, **COUNTS)


def test_the_estimator_searches_at_each_fit(found):
    x, y = ROWS.drop(columns="n"), ROWS["n"]
    model = HGLMRegressor(discover=True, **COUNTS).fit(x, y)
    assert_allclose(model.predict(x), found.predict(ROWS))
    weighted = HGLMRegressor(discover=True, pairs=0, weights="years").fit(x, y, np.ones(500))
    assert set(weighted.result_.evidence.index) == {"curve(age)", "(1 | cover)"}
    with pytest.raises(ModelError, match="needs discover=True"):
        HGLMRegressor(pairs=3).fit(x, y)
