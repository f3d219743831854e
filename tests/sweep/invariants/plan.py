"""`fit.plan` says what was done, and follows the options."""

import numpy as np
from scipy import stats

from hglm.errors import ApproximationWarning

from .agreement import assert_close, assert_same_fit
from .registry import invariant

ROWS = ["method", "scale", "integration", "cov_type", "ddf", "intervals"]
ROWS += ["prediction", "criteria", "solver"]


@invariant(even_if_unsound=True)
def every_choice_has_a_reason(trial):
    plan = trial.fit.plan
    assert list(plan.index) == ROWS
    assert not plan["choice"].isin(["auto", "corrected"]).any()
    assert plan["reason"].str.endswith(".").all()


@invariant(even_if_unsound=True)
def the_plan_follows_the_options(trial):
    choices, options = trial.fit.plan["choice"], trial.case.options
    for name in ("method", "scale", "ddf", "intervals", "solver"):
        assert choices[name] == options.get(name, choices[name]), f"{name} is {choices[name]}"
    if trial.case.has("laplace", "quadrature"):
        assert choices["integration"] in (options["integration"], "exact")
    if "cov_type" in options and choices["cov_type"] != options["cov_type"]:
        assert ApproximationWarning in trial.warned


@invariant({"ML", "HL01", "EQL", "laplace", "quadrature"})
def a_named_estimator_makes_the_classical_choices(trial):
    choices = trial.fit.plan["choice"]
    ddf = "clusters" if trial.case.has("clusters") else "normal"
    for name, classical in {"scale": "likelihood", "ddf": ddf, "intervals": "plug-in"}.items():
        if name not in trial.case.options:
            assert choices[name] in (classical, "fixed"), f"{name} is {choices[name]}"


@invariant()
def the_fit_follows_the_plan(trial):
    fit, choices = trial.fit, trial.fit.plan["choice"]
    assert (fit.method, fit.cov_type, fit.solver) == tuple(
        choices[["method", "cov_type", "solver"]]
    )
    assert np.isnan(fit.aic) == (choices["criteria"] == "none")
    t_values, p_values = fit.tvalues.dropna(), fit.pvalues.dropna()
    if choices["ddf"] == "normal":
        assert_close(p_values, 2 * stats.norm.sf(abs(t_values[p_values.index])), 1e-6, 1e-12)


@invariant(share=0.15)
def asking_for_the_plans_own_choices_changes_nothing(trial):
    choices = trial.fit.plan["choice"]
    asked = dict(choices[["cov_type", "ddf", "intervals", "solver"]])
    if choices["scale"] in ("likelihood", "pearson"):
        asked["scale"] = choices["scale"]
    other = trial.refit(**asked)
    # Asking for Pearson's scale brings criteria, which the default withholds.
    assert dict(other.plan["choice"].drop("criteria")) == dict(choices.drop("criteria"))
    assert_same_fit(trial, other, trial.data, llf_gain=None)
