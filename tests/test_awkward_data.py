"""Awkward data must get the same treatment from the HGLM, credibility and the command line."""

import contextlib
import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import portfolio

import hglm
from hglm import credibility, errors
from hglm.cli import main

DATA = portfolio("poisson", n=400).assign(y=lambda d: (d["y"] * d["w"]).round())


class CommandLine:
    """Fits and predicts through files, and turns the messages back into errors and warnings."""

    def __init__(self, formula, data, exposure):
        flags = ["--family", "poisson", "--exposure", exposure, "--save", "model.json"]
        flags += ["--scale", "likelihood"]
        self.run(data, "fit", "data.csv", formula, *flags)
        self.model = hglm.load("model.json")
        self.nobs, self.params = self.model.nobs, self.model.params

    def predict(self, data, unseen="prior"):
        self.model.save("model.json")
        text = self.run(data, "predict", "model.json", "data.csv", "--unseen", unseen)
        return pd.read_csv(io.StringIO(text))["prediction"].set_axis(data.index)

    @staticmethod
    def run(data, *arguments):
        data.to_csv("data.csv", index=False)
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = main(arguments)
        if code:
            raise errors.HGLMError(err.getvalue())
        if err.getvalue():
            warnings.warn(err.getvalue(), errors.HGLMWarning, stacklevel=1)
        return out.getvalue()


MODELS = {
    "hglm": partial(hglm.fit, "y ~ x + f + (1 | g)", family="poisson"),
    "command line": partial(CommandLine, "y ~ x + f + (1 | g)"),
    "glm": partial(credibility.glm, "y ~ x + f + (1 | g)"),
    "regression": partial(credibility.regression, "y ~ x + (x | g)"),
    "buhlmann_straub": partial(credibility.buhlmann_straub, "y ~ (1 | g)"),
    "hierarchical": partial(credibility.hierarchical, "y ~ (1 | g/h)"),
    "additive": partial(credibility.additive, "y ~ (1 | g) + (1 | h)"),
    "multiplicative": partial(credibility.multiplicative, "y ~ (1 | g) + (1 | h)"),
    "exact": partial(
        credibility.exact, "y ~ (1 | g)", family="poisson", prior_mean=1, prior_weight=3
    ),
}
WITH_X = ["hglm", "command line", "glm", "regression"]


@pytest.fixture(params=MODELS)
def fit(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return partial(MODELS[request.param], exposure="w")


def same(first, second, rows=DATA):
    assert_allclose(first.predict(rows), second.predict(DATA), rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize(("dtype", "gap"), [(object, None), (float, np.nan), ("Int64", pd.NA)])
def test_a_missing_group_is_no_level(fit, dtype, gap):
    data = DATA.astype({"g": dtype})
    data.loc[:4, "g"] = gap
    with pytest.warns(errors.HGLMWarning, match=r"5 of 400 rows .* 'g' \(5\)"):
        found = fit(data)
    same(found, fit(DATA[5:]))


def test_no_exposure_and_no_loss_is_no_row(fit):
    found = fit(pd.concat([DATA, DATA[:30].assign(y=0, w=0)]))
    assert found.nobs == 400
    same(found, fit(DATA))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": 0, "y": 1}, "'w' gives zero exposure"),
        ({"w": -1}, "'w' is negative"),
        ({"y": np.inf}, "'y' is infinite"),
    ],
)
def test_impossible_rows_are_shown(fit, change, message):
    data = DATA.copy()
    data.loc[[7, 9], list(change)] = list(change.values())
    with pytest.raises(errors.HGLMError, match=rf"{message}.* in 2 rows \(first at index 7, 9\)"):
        fit(data)


def test_order_labels_and_index_do_not_matter(fit):
    renamed = DATA.assign(g=[f"é:{30 - g}" for g in DATA["g"]]).set_axis(np.zeros(400))
    same(fit(renamed.sample(frac=1, random_state=0)), fit(DATA), renamed)


@pytest.mark.parametrize("fit", WITH_X, indirect=True)
@pytest.mark.parametrize(("shift", "unit"), [(1e7, 1e5), (0, 1e-7), (2020, 1)])
def test_units_of_a_covariate(fit, shift, unit):
    moved = DATA.assign(x=shift + unit * DATA["x"])
    same(fit(moved), fit(DATA), moved)


def test_one_level_is_an_error(fit):
    if fit.func is credibility.exact:
        assert_allclose(
            fit(DATA.assign(g=1)).predict({"g": [1], "w": 1}),
            (DATA["y"].sum() + 3) / (DATA["w"].sum() + 3),
        )
    else:
        with pytest.raises(errors.HGLMError, match="'g'"):
            fit(DATA.assign(g=1))


def test_labels_that_nearly_match_get_a_warning(fit):
    data = DATA.assign(g=[f"{'Zone' if k < 9 else 'zone'} {g}" for k, g in enumerate(DATA["g"])])
    with pytest.warns(errors.HGLMWarning, match="differ only in case or spaces"):
        fit(data)


@pytest.mark.filterwarnings("ignore:.*No level of")
def test_new_rows_predict_alike_alone_respelt_or_unseen(fit):
    model = fit(DATA)
    whole, rows = model.predict(DATA), DATA.drop(columns="y")
    assert_allclose(model.predict(rows[3:4]), whole[3:4])
    for spelt in (rows["g"].astype(float), rows["g"].astype(str)):
        assert_allclose(model.predict(rows.assign(g=spelt)), whole)
    unseen, missing = (model.predict(rows.assign(g=g)) for g in (99, np.nan))
    assert np.isfinite(unseen).all()
    assert_allclose(unseen, missing)
    with pytest.raises(errors.HGLMError, match=r"'g' has unseen.*99"):
        model.predict(rows.assign(g=99), unseen="raise")
    with pytest.raises(errors.HGLMError, match="'w', which is absent"):
        model.predict(rows.drop(columns="w"))


@pytest.mark.parametrize("fit", WITH_X[:3], indirect=True)
@pytest.mark.filterwarnings("ignore:.*The prediction is empty")
def test_missing_unknown_and_aliased_fixed_columns_are_reported(fit):
    model, rows = fit(DATA), DATA[:3].assign(x=[0, np.nan, 1])
    assert model.predict(rows).isna().tolist() == [False, True, False]
    with pytest.raises(errors.HGLMError, match="'f' has no level 'z'"):
        model.predict(rows.assign(f="z"))
    with pytest.warns(errors.HGLMWarning, match="no coefficient: x"):
        assert np.isnan(fit(DATA.assign(x=2.0)).params["x"])
    with pytest.warns(errors.HGLMWarning, match=r"no finite estimate: f\[T.c\]"):
        fit(DATA.assign(y=DATA["y"] * (DATA["f"] != "c")))
    with pytest.raises(errors.HGLMError, match=r"'x' .*'unknown'"):
        fit(DATA.assign(x=["unknown", *DATA["x"][1:]]))


def test_a_function_in_the_offset_option_is_sent_to_the_formula():
    with pytest.raises(hglm.errors.FormulaError, match=r"Add offset\(log\(w\)\) to the formula"):
        hglm.fit("y ~ 1", {"y": [1, 2, 4], "w": [1, 2, 3]}, offset="log(w)")
