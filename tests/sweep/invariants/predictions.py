"""Predictions agree with each other, with the fit's own figures, and with what was asked for."""

import itertools
import re

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

import hglm
from hglm.errors import ConvergenceWarning

from .agreement import assert_ascending, assert_close, means
from .registry import invariant

LINKS = {
    "identity": np.positive,
    "log": np.log,
    "inverse": np.reciprocal,
    "sqrt": np.sqrt,
    "logit": logit,
    "probit": ndtri,
    "cloglog": lambda mean: np.log(-np.log1p(-mean)),
}


def predicted_over_actual(trial):
    weights, trials = trial.data.get("w", 1), trial.data.get("m", 1)
    return (weights * trials * trial.predicted).sum() / (weights * trial.data["y"]).sum()


@invariant(even_if_unsound=True)
def an_unconverged_fit_warns(trial):
    assert trial.fit.converged or ConvergenceWarning in trial.warned


@invariant(even_if_unsound=True)
def fitted_rows_are_predicted_as_new_ones(trial):
    assert np.isfinite(trial.predicted).all()
    assert_close(means(trial.fit), trial.predicted)
    assert_close(trial.fit.fittedvalues, means(trial.fit, trial.data, "mode"))


@invariant()
def unseen_levels_have_predictions(trial):
    for effects in ("credibility", "mode"):
        assert np.isfinite(means(trial.fit, trial.new_rows, effects)).all()


@invariant(share=0.5)
def a_row_is_predicted_alone_as_in_a_batch(trial):
    rows = trial.mixed_rows
    for effects in ("credibility", trial.in_turn("mode", "population", "fixed")):
        batch = means(trial.fit, rows, effects)
        for row in (0, 6, 8):
            assert_close(means(trial.fit, rows.loc[[row]], effects), batch[[row]], 1e-6)


@invariant(even_if_unsound=True)
def balance_is_predicted_over_actual(trial):
    assert_close(trial.fit.balance, predicted_over_actual(trial), 1e-3)


@invariant(share=0.3)
def scores_have_the_same_balance(trial):
    scores = hglm.compare.score({"fit": trial.fit}, trial.data)
    assert_close(scores.table["balance"].iloc[0], trial.fit.balance, 1e-3)


@invariant({"rebalance"})
def rebalancing_gives_the_actual_total(trial):
    assert_close(predicted_over_actual(trial), 1, 1e-6)


@invariant({"inflation", "hurdle"})
def the_mean_is_the_product_of_its_parts(trial):
    rows, predict = trial.mixed_rows, trial.fit.predict
    product = predict(rows, which="conditional") * (1 - predict(rows, which="zero"))
    assert_close(product, predict(rows))


@invariant({"ordinal"})
def chances_add_up_to_one_and_give_the_mean_score(trial):
    for effects in ("credibility", "mode", "population"):
        chances = trial.fit.predict(trial.mixed_rows, effects)
        assert_close(chances.sum(axis=1), np.ones(len(chances)))
        assert_close(chances @ chances.columns, means(trial.fit, trial.mixed_rows, effects))


@invariant({"held_lambda", "held_scale"}, even_if_unsound=True)
def held_dispersions_are_held(trial):
    fit = trial.fit
    for name, held in trial.case.options["fixed"].items():
        if name == "scale":
            assert_close(fit.scale, held, 1e-6)
        else:
            assert_close(fit.cov_re[name] if np.ndim(held) else fit.lambdas[name], held, 1e-6, 1e-9)


@invariant({"restrict"}, even_if_unsound=True)
def restricted_coefficients_are_held(trial):
    restrict = trial.case.options["restrict"]
    name, held = ("x", restrict["x"]) if "x" in restrict else ("f[T.f001]", restrict["f"]["f001"])
    is_relativity = trial.case.has("log_link", "logit_link")
    assert_close(trial.fit.params[name], np.log(held) if is_relativity else held)


@invariant({"shape"})
def a_decreasing_curve_decreases(trial):
    ages = np.linspace(trial.data["age"].min(), trial.data["age"].max(), 40)
    rows = trial.data.iloc[[0] * len(ages)].assign(age=ages)
    curve = trial.fit.predict(rows, "fixed", which="linear").to_numpy()
    assert_ascending(curve[1:], curve[:-1] + 1e-6)


# Marginal means average over bands and keep a walk's curve, which no one row of a grid does.
# The grid has no level for missing values.
@invariant(share=0.6, unless={"bands", "walk", "missing_level"})
def marginal_means_average_predictions_on_a_grid(trial):
    fit, data = trial.fit, trial.data
    used = re.findall(r"\w+", " ".join(trial.case.fixed_terms))
    numbers = {"x": 0.3, "z": 2.0, "age": 40, "u": 5, "v": 4}
    at = {name: value for name, value in numbers.items() if name in used}
    factors = [name for name in ("f", "h", "flag", "g2") if name in used]
    cells = pd.DataFrame(itertools.product(*(data[k].unique() for k in factors)), columns=factors)
    grid = data.iloc[[0] * len(cells)].reset_index(drop=True).assign(o=0.0, e=1.0, **at, **cells)
    expected = fit.predict(grid, "fixed", which="linear").groupby(grid["f"]).mean()
    if trial.case.has("ordinal"):
        expected -= fit.thresholds.mean()
    if fit.loading == 1:
        found = fit.marginal_means("f", at=at, scale="link")["estimate"]
    else:  # Only the means on the response's scale have the loading.
        found = fit.marginal_means("f", at=at, scale="response", which="linear")["estimate"]
        found = LINKS[trial.case.link](found)
    assert_close(found, expected, 1e-6, 1e-8)


@invariant({"inflation", "hurdle", "truncated_poisson"})
def marginal_means_of_the_parts_multiply_to_the_mean(trial):
    def table(which):
        return trial.fit.marginal_means("f", by="h", scale="response", which=which)

    mean, conditional = table("mean"), table("conditional")
    zero = 0.0 if trial.case.has("truncated_poisson") else table("zero")["estimate"]
    assert_close(mean["estimate"], (1 - zero) * conditional["estimate"])
    assert_ascending(mean["lower"], mean["estimate"], mean["upper"])
    assert_ascending(table("linear")["estimate"], conditional["estimate"])
    ratios = trial.fit.pairwise("f", by="h", scale="response", which="mean", adjust="none")
    assert_close(ratios["estimate"].iloc[0], mean["estimate"].iloc[0] / mean["estimate"].iloc[1])
