"""Two ways to ask for one model give one fit."""

import numpy as np

from hglm.errors import ApproximationWarning

from ..families import QUASI, TRIALS
from .agreement import assert_close, assert_same_fit, means
from .registry import invariant


def is_quasi(case):
    """Whether `llf` is a quasi-likelihood of counts, which differs between a total and a rate."""
    return case.has(*QUASI) or (case.has("pearson") and case.has("poisson", "binomial"))


@invariant({"cap"}, share=0.5)
def a_cap_is_capped_amounts_with_a_loading(trial):
    actual, weights = trial.data["y"], trial.data.get("w", 1)
    data = trial.data.assign(y=actual.clip(upper=trial.case.options["cap"]))
    share_kept = (weights * data["y"]).sum() / (weights * actual).sum()
    assert_same_fit(trial, trial.refit(data, cap=None), data, factor=share_kept)


@invariant(
    {"exposure"},
    {"poisson", "gamma", "tweedie", "gaussian", "inverse_gaussian"},
    share=0.4,
    unless={"cap", "inflation", "hurdle"},
)
def a_total_with_exposure_is_a_rate_with_weights(trial):
    exposure = trial.data["e"]
    data = trial.data.assign(y=trial.data["y"] / exposure, w=exposure * trial.data.get("w", 1))
    other = trial.refit(data, exposure=None, weights="w")
    # A density has a Jacobian. The probability of a count, or of no claims, has none.
    llf_gain = 0.0 if trial.case.has("poisson") else np.log(exposure[data["y"] != 0]).sum()
    assert_same_fit(trial, other, data, 1 / exposure, None if is_quasi(trial.case) else llf_gain)


@invariant(
    {"exposure"},
    {"poisson", "negative_binomial", "truncated_poisson", "quasipoisson"},
    {"log_link"},
    share=0.4,
    unless={"bands", "curve", "pair"},  # Bands are placed by the exposure, and not by an offset.
)
def the_exposure_of_counts_is_an_offset(trial):
    other = trial.refit(formula=f"{trial.case.formula} + offset(log(e))", exposure=None)
    assert_same_fit(trial, other, trial.data)


@invariant(TRIALS, {"weights"}, share=0.6)
def trials_can_be_given_in_three_ways(trial):
    trials = trial.data["w"]
    data = trial.data.assign(y=(trial.data["y"] * trials).round())
    two_columns = trial.case.formula.replace("y ~", "cbind(y, w - y) ~")
    llf_gain = None if is_quasi(trial.case) else 0.0
    assert_same_fit(trial, trial.refit(data, two_columns, weights=None), data, 1.0, llf_gain)
    assert_same_fit(trial, trial.refit(data, weights=None, exposure="w"), data, trials, llf_gain)


@invariant(share=0.2, unless={"held_lambda", "lambda_formula", "slopes", "no_groups"})
def holding_lambda_at_its_estimate_changes_no_premium(trial):
    fit = trial.fit
    held = trial.case.options.get("fixed", {}) | {"g": fit.lambdas["g"]}
    # Moments shrink λ after they find φ, so φ would move.
    if fit.boundary or fit.plan.loc["scale", "choice"] in ("blend", "pearson"):
        return
    other = trial.refit(fixed=held)
    assert_close(means(other, trial.data), trial.predicted, 0.02, 0.005 * trial.predicted.std())


@invariant({"iterative"})
def the_solvers_agree(trial):
    exact = trial.refit(solver="cholesky")
    # A correction may fail to converge under one solver alone, and that fit then warns of it.
    reasons = [fit.plan.loc["integration", "reason"] for fit in (trial.fit, exact)]
    if not any("did not converge" in reason for reason in reasons):
        assert_same_fit(trial, exact, trial.data)


@invariant(share=0.06)
def the_scikit_learn_estimator_is_the_fit(trial):
    from hglm.sklearn import HGLMRegressor

    if "m" in trial.data:
        return  # Its response is one column.
    columns = trial.data.drop(columns="y")
    estimator = HGLMRegressor(trial.case.formula, **trial.case.keywords())
    assert_close(estimator.fit(columns, trial.data["y"]).predict(columns), trial.predicted, 1e-6)


@invariant({"dask"})
def partitions_give_the_fit_in_memory(trial):
    import dask
    import dask.dataframe as dd

    # Once sorted, each partition lacks half of the levels.
    rows = trial.data.sort_values("g")
    partitions = dd.from_pandas(rows.reset_index(drop=True), npartitions=2)
    with dask.config.set(scheduler="synchronous", temporary_directory=str(trial.folder)):
        assert_close(means(trial.fit, partitions).compute(), trial.predicted[rows.index])
        other, warned = trial.case.fit(partitions)
        if other.plan.loc["integration", "choice"] != trial.fit.plan.loc["integration", "choice"]:
            # Propagation needs the rows in memory. Nested terms have another correction.
            assert ApproximationWarning in warned or trial.case.has("nested")
            return
        assert_same_fit(trial, other, trial.data)
        assert_close(other.balance, trial.fit.balance, 5e-3)
