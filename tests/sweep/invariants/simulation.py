"""Simulated responses have the means and variances that the fit predicts."""

import numpy as np

from .agreement import assert_close, means
from .registry import invariant

N_DRAWS = 100


def predicted_total(trial, effects):
    return (means(trial.fit, trial.data, effects) * trial.data.get("m", 1)).sum()


def assert_mean_of_draws(trial, simulated_effects, predicted_effects):
    totals = trial.fit.simulate(N_DRAWS, effects=simulated_effects, seed=trial.case.seed).sum()
    error = totals.std() / np.sqrt(N_DRAWS)
    assert_close(totals.mean(), predicted_total(trial, predicted_effects), 0.01, 6 * error)


@invariant(unless={"beta_prime"})  # Its tail can be so heavy that the mean is far above the data.
def predictions_are_of_the_size_of_the_data(trial):
    for effects in ("mode", "population"):
        ratio = predicted_total(trial, effects) / trial.data["y"].sum()
        assert 0.2 < ratio < 5, f"{effects} gives {ratio:.3g} times the actual total"


@invariant(share=0.6)
def draws_at_the_modes_have_their_mean(trial):
    assert_mean_of_draws(trial, "mode", "mode")


# "population" keeps a walk's fitted curve, and the inverse of a normal effect has no mean.
@invariant(share=0.6, unless={"walk", "inverse_link"})
def draws_with_new_effects_have_the_population_mean(trial):
    assert_mean_of_draws(trial, "new", "population")


# Sixty draws cannot measure the variance of a heavy tail. With thin levels or effects in the
# dispersion, the modes that are simulated lie far from the posterior that `predict_total` takes.
@invariant(share=0.4, unless={"cap", "heavy", "student_t", "beta_prime", "thin", "random_scale"})
def draws_have_the_process_variance(trial):
    rows = trial.data.assign(row=trial.data.index)
    variances = trial.fit.predict_total(rows, "row", **trial.case.trials)["process_se"] ** 2
    draws = trial.fit.simulate(60, effects="mode", seed=1).div(rows.get("m", 1), axis=0)
    ratio = np.mean(draws.var(axis=1).to_numpy() / variances.to_numpy())
    assert 0.65 < ratio < 1.4, f"the draws have {ratio:.3g} times the variance"


@invariant(share=0.05, unless={"restrict"})
def bootstrap_slopes_lie_near_the_estimate(trial):
    slopes = trial.fit.bootstrap(2, seed=1)["x"].dropna()
    assert (abs(slopes - trial.fit.params["x"]) < 7 * trial.fit.bse["x"]).all()
