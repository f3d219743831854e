"""Scores on held-out rows, against scikit-learn, brute force, the bootstrap and plain loops."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from sklearn.metrics import mean_tweedie_deviance

import hglm
from hglm import credibility, errors
from hglm.compare import cross_validate, methods, score

COUNTS = {"family": "poisson", "exposure": "e"}
MEASURES = ["deviance", "balance", "gini"]
MODELS = {"flat": "n ~ 1", "full": "n ~ x + f + (1 | g)"}


def policies(n=600, seed=0):
    rng = np.random.default_rng(seed)
    g = rng.integers(20, size=n)
    data = pd.DataFrame({"g": g, "x": rng.uniform(-1, 1, n), "f": rng.choice(list("abc"), n)})
    data["e"] = rng.uniform(0.2, 2, n)
    data["w"] = rng.integers(1, 4, n).astype(float)
    data["year"] = rng.integers(2018, 2023, n)
    rate = np.exp(0.5 * data["x"] + 0.3 * (data["f"] == "b") + 0.4 * np.sin(g))
    data["n"] = rng.poisson(data["e"] * rate)
    data["loss"] = rng.gamma(2 * data["n"], 0.5)
    data["size"] = rng.gamma(3, rate / 3)
    return data


TRAIN, TEST = policies(), policies(seed=1)


def lorenz_gini(actual, volume, rate):
    """One minus twice the trapezoids under the curve, with a point for each distinct rate."""
    sums = pd.DataFrame({"a": actual, "v": volume}).groupby(np.round(np.asarray(rate), 10)).sum()
    curve = np.vstack([[0, 0], sums.cumsum() / sums.sum()])
    return 1 - np.sum(np.diff(curve[:, 1]) * (curve[1:, 0] + curve[:-1, 0]))


def by_hand(rows, predicted, power=1, response="n", weights=1.0):
    actual = weights * rows[response]
    volume = weights * rows["e"]
    rate = predicted / rows["e"]
    return [
        mean_tweedie_deviance(actual / volume, rate, sample_weight=volume, power=power),
        (weights * predicted).sum() / actual.sum(),
        lorenz_gini(actual, volume, rate),
    ]


@pytest.mark.parametrize(
    ("response", "options", "power"),
    [
        ("n", {"family": "poisson"}, 1),
        ("n", {"family": "quasipoisson"}, 1),
        ("n", {"family": "negative_binomial"}, 1),
        ("loss", {"family": "tweedie", "power": 1.4}, 1.4),
        ("size", {"family": "gamma"}, 2),
        ("size", {"family": "beta_prime"}, 2),
        ("size", {"family": "gamma", "cap": 3}, 2),
        ("size", {"family": "inverse_gaussian"}, 3),
        ("loss", {"family": "gaussian"}, 0),
    ],
)
@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
def test_measures_by_family(response, options, power):
    fit = hglm.fit(f"{response} ~ f + (1 | g)", TRAIN, exposure="e", **options)
    table = score({"a": fit}, TEST, weights="w").table
    expected = by_hand(TEST, fit.predict(TEST), power, response, TEST["w"])
    assert_allclose(table.loc["a", MEASURES], expected)


def test_binomial_counts_and_proportions_agree():
    rows = TEST.assign(trials=TEST["n"] + TEST["w"], share=TEST["n"] / (TEST["n"] + TEST["w"]))
    fits = {
        "counts": hglm.fit("cbind(n, w) ~ x", rows, family="binomial"),
        "shares": hglm.fit("share ~ x", rows, family="binomial", weights="trials"),
    }
    y, p = rows["share"], fits["counts"].predict(rows)
    unit = 2 * (xlogy(y, y / p) + xlogy(1 - y, (1 - y) / (1 - p)))
    assert_allclose(score(fits, rows).table["deviance"], np.average(unit, weights=rows["trials"]))


def test_credibility_and_loaded_models(tmp_path):
    shared = {"data": TRAIN, "exposure": "e"}
    prior = {"prior_mean": 1, "prior_weight": 5}
    fits = [
        (credibility.buhlmann_straub("n ~ (1 | g)", **shared), 0),
        (credibility.glm("n ~ x + (1 | g)", power=1.5, **shared), 1.5),
        (credibility.exact("n ~ (1 | g)", family="poisson", **prior, **shared), 1),
        (credibility.entropic("n ~ x", family="poisson", draws=4000, **shared), 1),
        (hglm.fit("n ~ x + (1 | g)", family="poisson", **shared), 1),
    ]
    for fit, power in fits:
        fit.save(tmp_path / "model.json")
        table = score({"fit": fit, "loaded": hglm.load(tmp_path / "model.json")}, TEST).table
        assert_allclose(table[MEASURES], [by_hand(TEST, fit.predict(TEST), power)] * 2)


@pytest.mark.parametrize("power", [None, 1.5])
def test_every_form_of_exposure_gives_one_score(power):
    fits = {
        "offset": hglm.fit("n ~ f + offset(log(e))", TRAIN, family="poisson"),
        "rate": hglm.fit("n / e ~ f", TRAIN, family="poisson", weights="e"),
        "exposure": hglm.fit("n ~ f", TRAIN, **COUNTS),
    }
    expected = by_hand(TEST, fits["exposure"].predict(TEST), power or 1)
    shuffled = TEST.sample(frac=1, random_state=0)
    for chosen in (fits, *({name: fit} for name, fit in fits.items())):
        table = score(chosen, shuffled, power=power).table
        assert_allclose(table[MEASURES], [expected] * len(chosen), rtol=1e-6)
    alone = score({"offset": fits["offset"]}, TEST, power=power, exposure="e").table
    assert_allclose(alone.loc["offset", MEASURES], expected, rtol=1e-6)


@pytest.mark.parametrize("groups", [None, "policy"])
@pytest.mark.slow
def test_standard_errors_match_a_bootstrap(groups):
    fits = {"f": hglm.fit("n ~ f", TRAIN, **COUNTS), "x": hglm.fit("n ~ x", TRAIN, **COUNTS)}
    # Each policy is there three times, so that ignoring the groups is wrong by a factor of √3.
    rows = pd.concat([TEST.assign(policy=TEST.index)] * 3, ignore_index=True)
    predicted = [fit.predict(rows) for fit in fits.values()]
    units = rows.index if groups is None else rows[groups]
    size = units.max() + 1
    draws = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), 300)[:, units]
    differences = [
        np.diff([by_hand(rows, x, weights=copies + 1e-9) for x in predicted], axis=0)[0]
        for copies in draws
    ]
    table = score(fits, rows, groups=groups).table
    errors_found = table.loc["x", [f"{name}_diff_se" for name in MEASURES]]
    assert_allclose(errors_found, np.std(differences, axis=0), rtol=0.12)
    expected = np.diff([by_hand(rows, x) for x in predicted], axis=0)[0]
    assert_allclose(table.loc["x", [f"{name}_diff" for name in MEASURES]], expected)


@pytest.mark.parametrize("spline", ["bs(x, df=4)", "cr(x, df=3) - 1", "cc(2 * x, df=3) - 1"])
def test_a_spline_is_held_level(spline):
    inner = TRAIN[TRAIN["x"].abs() < 0.7]
    fit = hglm.fit(f"n ~ {spline}", inner, **COUNTS)
    clipped = TEST.assign(x=TEST["x"].clip(inner["x"].min(), inner["x"].max()))
    result = score({"a": fit}, TEST)
    assert_allclose(result.predictions["a"], fit.predict(clipped))
    assert f"in {(clipped['x'] != TEST['x']).sum()} of the rows" in str(result.summary())
    if spline.startswith("bs"):
        with pytest.raises(errors.DataError, match="beyond the range"):
            fit.predict(TEST)


def test_a_spline_keeps_its_own_extrapolation():
    fit = hglm.fit("n ~ bs(x, df=4, extrapolation='extend')", TRAIN.query("x < 0.7"), **COUNTS)
    assert_allclose(score({"a": fit}, TEST).predictions["a"], fit.predict(TEST))


def test_impossible_predictions_and_undefined_measures_are_explained():
    line = hglm.fit("n ~ x", TRAIN, exposure="e")
    fits = {"poisson": hglm.fit("n ~ x", TRAIN, **COUNTS), "line": line}
    with pytest.warns(errors.DataWarning, match="'line' is infinite"):
        result = score(fits, TEST.assign(x=5 * TEST["x"]))
    assert np.isinf(result.table["deviance"]).tolist() == [False, True]
    text = str(score(fits, TEST.assign(n=0)).summary())
    assert "Balance is undefined" in text
    assert "Gini is undefined" in text


def test_score_refuses_bad_input():
    fit = hglm.fit("n ~ x", TRAIN, **COUNTS)
    arrays = hglm.HGLM(TRAIN["n"], TRAIN[["x"]]).fit()
    for fits, options, message in [
        ([fit], {}, "dict"),
        ({"a": "n ~ x"}, {}, "fitted model"),
        ({"a": arrays}, {}, "from arrays"),
        ({"a": fit, "b": hglm.fit("loss ~ x", TRAIN)}, {}, "different responses"),
        ({"a": fit}, {"power": 2}, "positive"),
        ({"a": fit}, {"power": "1"}, "power="),
        ({"a": fit}, {"offset": "x"}, "no model"),
        ({"a": fit}, {"groups": [1, 2]}, "each of the 600 rows"),
        ({"a": fit}, {"groups": TEST["g"][::-1]}, "another index"),
    ]:
        with pytest.raises(errors.HGLMError, match=message):
            score(fits, TEST, **options)


def test_cross_validation_matches_a_loop():
    fitters = {
        "flat": lambda rows: hglm.fit("n ~ 1", rows, **COUNTS),
        "own": lambda rows: hglm.fit("n ~ x + (1 | g)", rows, random="normal", **COUNTS),
        "moments": lambda rows: credibility.glm("n ~ x + (1 | g)", rows, exposure="e"),
    }
    models = fitters | {"flat": "n ~ 1", "own": {"formula": "n ~ x + (1 | g)", "random": "normal"}}
    result = cross_validate(models, TRAIN, 3, **COUNTS)
    assert result.folds.value_counts().tolist() == [200] * 3
    folds = [result.folds == k for k in range(3)]
    for name, fitter in fitters.items():
        parts = [fitter(TRAIN[~fold]).predict(TRAIN[fold]) for fold in folds]
        predicted = pd.concat(parts).sort_index()
        gini = np.mean([by_hand(TRAIN.loc[part.index], part)[2] for part in parts])
        assert_allclose(result.predictions[name], predicted)
        expected = [*by_hand(TRAIN, predicted)[:2], gini]
        assert_allclose(result.table.loc[name, MEASURES], expected, atol=1e-12)
    assert result.table.loc["flat", "gini"] == 0


@pytest.mark.slow
def test_the_error_of_the_mean_gini_adds_up_over_folds():
    result = cross_validate(MODELS, TRAIN, 3, **COUNTS)
    rng = np.random.default_rng(0)
    variance = 0
    for k in range(3):
        rows = TRAIN.assign(rate=result.predictions["full"] / TRAIN["e"])[result.folds == k]
        samples = (rows.sample(frac=1, replace=True, random_state=rng) for _ in range(150))
        variance += np.var([lorenz_gini(x["n"], x["e"], x["rate"]) for x in samples]) / 9
    assert_allclose(result.table.loc["full", "gini_diff_se"], variance**0.5, rtol=0.12)


def test_folds_by_group_and_by_time():
    grouped = cross_validate(MODELS, TRAIN, 4, groups="g", **COUNTS)
    assert (grouped.folds.groupby(TRAIN["g"]).nunique() == 1).all()
    assert grouped.folds.nunique() == 4
    timed = cross_validate({"flat": "n ~ 1"}, TRAIN, 2, time="year", **COUNTS)
    assert timed.folds.notna().equals(TRAIN["year"] > 2020)
    for year in (2021, 2022):
        past, now = TRAIN[TRAIN["year"] < year], TRAIN[TRAIN["year"] == year]
        expected = now["e"] * past["n"].sum() / past["e"].sum()
        assert_allclose(timed.predictions["flat"][timed.folds == year], expected)


def test_power_sets_the_fit_and_the_deviance():
    models = {"normal": {"formula": "loss ~ 1", "family": "gaussian"}, "tweedie": "loss ~ x"}
    result = cross_validate(models, TRAIN, "f", family="tweedie", power=1.3, exposure="e")
    for name in models:
        expected = by_hand(TRAIN, result.predictions[name], 1.3, "loss")[0]
        assert_allclose(result.table.loc[name, "deviance"], expected)
    fit = hglm.fit("loss ~ x", TRAIN.query("f != 'a'"), family="tweedie", power=1.3, exposure="e")
    rows = TRAIN.query("f == 'a'")
    assert_allclose(result.predictions["tweedie"][rows.index], fit.predict(rows))


def test_a_new_level_or_an_extreme_value_does_not_lose_its_fold():
    data = TRAIN.assign(
        f=TRAIN["f"].mask(TRAIN.index == 7, "rare"), n=TRAIN["n"].mask(lambda n: n.index == 7, 1)
    )
    models = {"flat": "n ~ 1", "full": "n ~ f + bs(x, df=4)"}
    with pytest.warns(errors.DataWarning, match="1 of 600 rows, for levels .* 'f'"):
        result = cross_validate(models, data, 3, **COUNTS)
    assert result.predictions.isna().sum(axis=1).to_dict() == dict.fromkeys(data.index, 0) | {7: 2}
    assert "held level" in str(result.summary())


@pytest.mark.parametrize("kind", ["duplicated index", "dict", "polars", "pyarrow"])
def test_untidy_tables_of_every_kind(kind):
    data = TRAIN.assign(x=TRAIN["x"].mask(TRAIN.index < 4))
    data.loc[10:14, ["e", "n"]] = 0
    labels = np.arange(len(data)) % 3
    clean = (data["x"].notna() & (data["e"] > 0)).to_numpy()
    if kind == "duplicated index":
        table = data.set_axis(data.index // 2)
    elif kind == "dict":
        table = data.to_dict("list")
    else:
        module = pytest.importorskip(kind)
        table = (module.DataFrame if kind == "polars" else module.table)(data.to_dict("list"))
    arrays = {"exposure": data["e"].to_numpy(), "weights": data["w"].tolist()}
    with pytest.warns(errors.MissingDataWarning, match="4 of 600 rows") as caught:
        result = cross_validate({"x": "n ~ x + f"}, table, labels, family="quasipoisson", **arrays)
    assert len(caught) == 1
    for k in range(3):
        training = data[clean & (labels != k)]
        fit = hglm.fit("n ~ x + f", training, family="quasipoisson", exposure="e", weights="w")
        held = clean & (labels == k)
        assert_allclose(result.predictions["x"][held], fit.predict(data[held]))
    assert result.predictions["x"][~clean].isna().all()


def test_the_summary_shows_a_fit_that_did_not_converge():
    models = {"cut short": {"formula": "n ~ (1 | g)", "maxiter": 0}}
    with pytest.warns(errors.ConvergenceWarning):
        result = cross_validate(models, TRAIN, 2, **COUNTS)
    assert "'cut short' did NOT converge in 2 of 2 folds" in str(result.summary())


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ("n ~ x", {}, "dict"),
        ({"a": {"family": "poisson"}}, {}, "Give a formula"),
        ({"a": lambda rows: None}, {}, "fold 0.*fitted model"),
        ({"a": "n ~ xx"}, {}, "Model 'a'"),
        (MODELS, {"famly": "poisson"}, "Did you mean 'family'"),
        (MODELS, {"folds": 1}, "at least 2"),
        (MODELS, {"folds": np.zeros(600)}, "two different"),
        (MODELS, {"folds": 4, "groups": "f"}, "from 3 groups"),
        (MODELS, {"time": "year"}, "5 periods"),
        (MODELS, {"time": "year", "folds": "f"}, "number of periods"),
        (MODELS, {"seed": "a"}, "seed="),
        (MODELS, {"weights": [np.nan] + [1] * 599, "missing": "raise"}, "missing"),
    ],
)
def test_cross_validate_refuses_bad_input(models, options, message):
    with pytest.raises(errors.HGLMError, match=message):
        cross_validate(models, TRAIN, **options)


def test_dask_is_refused():
    table = pytest.importorskip("dask.dataframe").from_pandas(TRAIN, npartitions=2)
    with pytest.raises(errors.DataError, match="Dask"):
        cross_validate(MODELS, table)
    with pytest.raises(errors.DataError, match="Dask"):
        score({"a": hglm.fit("n ~ 1", TRAIN)}, table)


def test_methods_warns_once_of_missing_values():
    data = TRAIN.assign(x=TRAIN["x"].mask(TRAIN.index < 4))
    with pytest.warns(errors.MissingDataWarning) as caught:
        methods("n ~ x + (1 | g)", data, exposure="e")
    assert len(caught) == 1
