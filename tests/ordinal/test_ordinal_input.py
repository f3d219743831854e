"""The forms that an ordinal response may take, what is refused, and the other ways in."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from ratings import NAMES, fit_ordinal, ratings

import hglm
from hglm.cli import main
from hglm.errors import DataError, DataWarning, FileError, FormulaError, ModelError
from hglm.saving import envelope
from hglm.sklearn import HGLMRegressor

DATA = ratings().assign(text=lambda rows: rows["label"].astype(str))
IN_ORDER = f"C(text, levels={NAMES})"


@pytest.fixture(scope="module")
def fit():
    return fit_ordinal("label ~ x + (1 | g)", DATA)


@pytest.mark.parametrize(
    ("response", "data", "categories"),
    [
        ("y", DATA, [1, 2, 3, 4, 5]),
        ("I(y**2 - 4.0)", DATA, [-3, 0, 5, 12, 21]),
        (IN_ORDER, DATA, NAMES),
        ("y", DATA.assign(y=pd.Categorical(DATA["y"], [3, 1, 2, 5, 4])), [1, 2, 3, 4, 5]),
        ("y", DATA.assign(y=pd.Categorical(-DATA["y"], range(-1, -6, -1), True)), [-1, -2, -3]),
        ("y", DATA.assign(y=pd.cut(DATA["y"], range(6))), ["(0, 1]", "(1, 2]"]),
        ("text", pl.DataFrame(DATA[["text", "x", "g"]]).cast({"text": pl.Enum(NAMES)}), NAMES),
        (IN_ORDER, dd.from_pandas(DATA.sort_values("y"), 3, sort=False), NAMES),
    ],
)
def test_every_form_of_the_response_gives_one_fit(fit, response, data, categories):
    other = fit_ordinal(f"{response} ~ x + (1 | g)", data)
    assert other.categories[: len(categories)] == categories
    assert other.thresholds.to_numpy() == approx(fit.thresholds.to_numpy(), abs=1e-4)
    assert other.predict(DATA).to_numpy() == approx(fit.predict(DATA).to_numpy(), abs=1e-4)


@pytest.mark.parametrize("place", [0, 2, 5])
def test_an_empty_category_gets_no_chance(fit, place):
    names = [*NAMES[:place], "unused", *NAMES[place:]]
    with pytest.warns(DataWarning, match="in these categories: 'unused'"):
        other = fit_ordinal(f"C(text, levels={names}) ~ x + (1 | g)", DATA)
    assert dict(other.thresholds) == approx(dict(fit.thresholds))
    expected = fit.predict().reindex(columns=names, fill_value=0.0)
    pd.testing.assert_frame_equal(other.predict(), expected, atol=1e-6)
    assert other.predict(which="cumulative").to_numpy() == approx(
        expected.cumsum(axis=1).to_numpy()
    )
    assert other.predict(which="category").tolist() == expected.idxmax(axis=1).tolist()


def test_missing_responses_are_dropped_and_missing_predictors_give_nan(fit):
    with pytest.warns(DataWarning):
        assert fit_ordinal("label ~ x", DATA.assign(label=DATA["label"][3:])).nobs == len(DATA) - 3
    rows = DATA[:3].assign(x=[0.1, np.nan, 0.3])
    assert fit.predict(rows).isna().sum(axis=1).tolist() == [0, 5, 0]
    assert fit.predict(rows, which="category").isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("text ~ x", {}, DataError, r"C\(text, levels=.*ordered=True"),
        ("C(text) ~ x", {}, DataError, "needs an order"),
        ("C(text, levels=['poor', 'fair']) ~ x", {}, DataError, "also holds 'best'"),
        ("C(text, levels=['poor', 'poor']) ~ x", {}, FormulaError, "each category once"),
        ("x ~ f", {}, DataError, "or whole numbers"),
        ("I(0 * y + 3) ~ x", {}, DataError, "same category in every row"),
        ("I(np.round(1000 * x)) ~ f", {}, DataError, "different values"),
        ("y ~ 0 + f", {}, ModelError, "cannot be left out"),
        ("y ~ x", {"exposure": "w"}, ModelError, "neither exposure= nor cap="),
        ("y ~ x", {"cap": 4}, ModelError, "neither exposure= nor cap="),
        ("y ~ x", {"rebalance": True}, ModelError, "neither rebalance="),
        ("y ~ x", {"method": "EQL"}, ModelError, "nor method='EQL'"),
        ("y ~ x", {"link": "log"}, ModelError, "'logit', 'probit', 'cloglog'"),
        ("y ~ x", {"hurdle": "~ x"}, ModelError, "is for the families"),
        ("y ~ x", {"dispersion": "~ x"}, ModelError, "always 1"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, error, words):
    with pytest.raises(error, match=words):
        fit_ordinal(formula, DATA, **options)


def test_what_categories_do_not_have_is_refused(fit):
    calls = {
        "no product of relativities": fit.tariff,
        "has no total": lambda: fit.predict_total(DATA),
        "share of every category": fit.check_zeros,
        "has no exposure": lambda: fit.predict(DATA, exposure=1),
        "is for a chance": lambda: fit.predict_interval(DATA, "prediction", effects="fixed"),
        "repeat the rows": fit_ordinal("y ~ x", DATA, weights="w").simulate,
    }
    for words, call in calls.items():
        with pytest.raises(ModelError, match=words):
            call()


def test_a_level_that_is_always_highest_is_named():
    data = DATA.assign(y=DATA["y"].mask(DATA["f"] == "c", 5))
    with pytest.warns(hglm.errors.SeparationWarning, match=r"f\[T.c\].*or the highest"):
        fit = fit_ordinal("y ~ x + f", data)
    others = fit_ordinal("y ~ x + f", data[data["f"] != "c"])
    assert fit.threshold_table().to_numpy() == approx(others.threshold_table().to_numpy(), rel=1e-2)


def test_arrays_and_scikit_learn_give_the_same_fit(fit):
    columns = np.column_stack([np.ones(len(DATA)), DATA["x"]])
    arrays = hglm.HGLM(DATA["label"], columns, DATA["g"], family="ordinal").fit()
    assert dict(arrays.thresholds) == approx(dict(fit.thresholds))
    rows = DATA[["x", "g"]]
    estimator = HGLMRegressor("x + (1 | g)", family="ordinal").fit(rows, DATA["label"])
    assert estimator.predict_proba(rows) == approx(fit.predict().to_numpy())
    assert estimator.predict(rows) == approx(fit.predict().to_numpy() @ np.arange(1, 6))
    assert not hasattr(HGLMRegressor(), "predict_proba")


def test_partitions_are_predicted_lazily(fit):
    partitions = dd.from_pandas(DATA, 2)
    pd.testing.assert_frame_equal(fit.predict(partitions).compute(), fit.predict(DATA))


def test_the_command_line_writes_a_column_for_each_category(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f'{name}, or "{name}"' for name in NAMES]
    DATA.assign(text=np.array(names)[DATA["y"] - 1]).to_csv("rows.csv", index=False)
    formula = f"C(text, levels={names}) ~ x + (1 | g)"
    assert main(["fit", "rows.csv", formula, "--family", "ordinal", "--save", "fit.json"]) == 0
    assert main(["predict", "fit.json", "rows.csv", "-o", "a.csv"]) == 0
    assert main(["predict", "fit.json", "rows.csv", "-o", "b.csv", "--which", "category"]) == 0
    written = pd.read_csv("a.csv")[[f"prediction_{name}" for name in names]]
    assert written.to_numpy() == approx(fit.predict().to_numpy())
    likeliest = np.array(names)[fit.predict().to_numpy().argmax(axis=1)]
    assert pd.read_csv("b.csv")["prediction"].tolist() == list(likeliest)


def test_a_saved_fit_answers_alike_and_a_damaged_one_is_refused(fit, tmp_path):
    fit.save(path := tmp_path / "fit.json", intervals=True)
    loaded = hglm.load(path)
    assert isinstance(loaded, hglm.OrdinalResults)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.predict_interval(DATA), fit.predict_interval(DATA))
    damages = {
        "out of order": lambda model: model["estimates"]["family"]["cuts"].reverse(),
        "do not fit the categories": lambda model: model["estimates"]["family"]["cuts"].pop(),
        "has no label": lambda model: model["design"]["sources"]["categories"].pop(),
        "should be ordinal": lambda model: model.update(kind="hglm"),
    }
    for words, damage in damages.items():
        damage(model := json.loads(path.read_text())["model"])
        (other := tmp_path / "damaged.json").write_text(envelope.wrap(model))
        with pytest.raises(FileError, match=words):
            hglm.load(other)
