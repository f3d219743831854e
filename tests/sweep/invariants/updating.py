"""`update` moves the effects as a refit would with all else held, however the rows arrive."""

import pandas as pd

from .agreement import assert_close, means, noise
from .registry import invariant
from .saving import saved_and_loaded
from .tariffs import assert_charges_predictions


def later_rows(trial):
    """Further rows, without those that a spline would have to extrapolate to."""
    later, ages = trial.case.later, trial.data["age"]
    return later[later["age"].between(ages.min(), ages.max())]


@invariant(share=0.4)
def instalments_add_up_to_one_update(trial):
    fit, later = trial.fit, later_rows(trial)
    at_once = fit.update(later)
    in_steps = fit.update(later[40:]).update(later[:40])
    assert_close(means(in_steps, trial.data), means(at_once, trial.data), 2e-3 * noise(fit))
    assert_close(at_once.params, fit.params)
    if "g" in trial.case.random_terms and not fit.boundary:
        assert (abs(means(at_once, trial.data) / trial.predicted - 1) > 1e-4).any()


# An update holds β, which the fit's own predictions average over. Hence the tolerance.
@invariant(share=0.3)
def levels_with_no_new_rows_keep_their_premiums(trial):
    fit, later = trial.fit, later_rows(trial)
    if list(trial.case.random_terms) == ["g"]:
        others = trial.data[trial.data["g"] != later["g"].iloc[0]]
        assert_close(means(fit.update(later[:1]), others), trial.predicted[others.index], 0.02)


# `fixed=` cannot hold a formula for φ, a loading, or a family's parameter other than the power.
# A refit would learn the median for a missing slope afresh.
@invariant(share=0.4, unless={"scale_formula", "cap", "rebalance", "missing_level"})
def an_update_is_a_refit_with_all_else_held(trial):
    fit, case, later = trial.fit, trial.case, later_rows(trial)
    if set(fit.family_params) - {"power"} or case.has("ordinal") or fit.boundary:
        return
    updated = fit.update(later)
    rows = pd.concat([trial.data, later])
    rows["held"] = fit.predict(rows.assign(e=1.0), "fixed", which="linear")
    matrices = {label: own.to_numpy() for label, own in fit.cov_re.items() if len(own) > 1}
    refit = trial.refit(
        rows,
        case.formula_of(["0", *case.random_terms.values()]),
        offset="held",
        fixed={**fit.lambdas, **matrices, "scale": fit.scale},
        family=fit.family,
        power=fit.family_params.get("power"),
        restrict=None,
        method="HL01",
        integration="laplace",
        scale="likelihood",
        cov_type="conditional",
        ddf="normal",
    )
    assert_close(means(updated, rows, "mode"), means(refit, rows, "mode"), 5e-3)


@invariant(share=0.25)
def an_updated_model_is_saved_and_rated_like_any_other(trial):
    later = later_rows(trial)
    later = later.assign(g=later["g"].mask(later.index % 9 == 0, "g_new"))
    updated = trial.fit.update(later)
    assert_close(saved_and_loaded(trial, updated).predict(later), updated.predict(later))
    if list(trial.case.random_terms.values()) == ["(1 | g)"]:
        loaded_first = saved_and_loaded(trial, trial.fit).update(later)
        assert_close(means(loaded_first, later), means(updated, later), 5e-3)
    assert_charges_predictions(trial.case, updated.tariff(later), updated, later)
