"""A change of units or of origin changes no premium."""

import numpy as np

from ..families import AMOUNTS, LINEAR
from .agreement import assert_same_fit
from .registry import invariant

PENALISED = {"smooth", "smooth_by", "shape", "surface", "ar1", "walk", "series_within_groups"}


@invariant(AMOUNTS | LINEAR | {"tweedie"}, share=0.3, unless={"inverse_link", "held_scale"})
def the_response_can_have_any_unit(trial):
    case, factor = trial.case, trial.in_turn(100.0, 0.01)
    is_additive = case.has("identity_link")
    if is_additive and case.has("held_lambda", "restrict", "offset"):
        return  # These are given in the response's units.
    data = trial.data.assign(y=factor * trial.data["y"])
    cap = {"cap": factor * case.options["cap"]} if case.has("cap") else {}
    llf_gain = -np.count_nonzero(data["y"]) * np.log(factor)
    if is_additive and case.has(*PENALISED):
        llf_gain = None  # A curve's unpenalised part has a flat prior, which has units.
    assert_same_fit(trial, trial.refit(data, **cap), data, factor, llf_gain, not is_additive)


# The beta prime's tail is for a unit of volume, and is sought within bounds.
@invariant({"exposure"}, {"log_link"}, share=0.4, unless={"held_scale", "beta_prime"})
def exposure_can_have_any_unit(trial):
    data = trial.data.assign(e=12 * trial.data["e"])
    assert_same_fit(trial, trial.refit(data), data)


@invariant(
    {"weights"},
    LINEAR | {"gamma", "inverse_gaussian", "tweedie", "quasipoisson"},
    share=0.4,
    unless={"held_scale"},
)
def weights_can_have_any_unit(trial):
    data = trial.data.assign(w=50 * trial.data["w"])
    # The quasi-likelihood of counts depends on the size of a count.
    llf_gain = None if trial.case.has("quasipoisson") else 0.0
    assert_same_fit(trial, trial.refit(data), data, llf_gain=llf_gain)


@invariant(share=0.2)
def covariates_can_have_any_unit_and_origin(trial):
    case, data = trial.case, trial.data
    if "x" in case.options.get("restrict", {}) or (case.has("held_lambda") and case.has("slopes")):
        return  # What is held is in the units of x.
    # Independent slopes, and a level that is held in an interaction, refer to x = 0.
    needs_origin = "||" in case.formula or (case.has("restrict") and case.has("interaction"))
    origin = 0 if needs_origin else 2000
    data = data.assign(x=origin + 100 * data["x"], z=10 * data["z"], t=data["t"] - 2000)
    assert_same_fit(trial, trial.refit(data), data, lambdas=not case.has("slopes"))


@invariant({"offset"}, share=0.4)
def the_intercept_absorbs_a_constant_offset(trial):
    data = trial.data.assign(o=trial.data["o"] + 2)
    assert_same_fit(trial, trial.refit(data), data)
