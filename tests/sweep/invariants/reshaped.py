"""Models of rows that were reshaped: follow-up cut into intervals, and stacked responses.

Each turns the case into such a model, holds that to an equivalent one, and tries on it the
invariants of prediction, tariffs and saving.
"""

from dataclasses import replace

import numpy as np

import hglm

from ..case import stream
from ..trial import Trial
from .agreement import assert_close
from .registry import INVARIANTS, invariant
from .saving import saved_and_loaded

WHOLE_JOB = (
    "unseen_levels_have_predictions",
    "confidence_intervals_hold_the_prediction",
    "a_tariff_charges_the_predictions",
    "sqlite_gives_the_rates",
)


def try_the_whole_job(trial, case):
    other = Trial(case, trial.folder)
    other.findings = trial.findings
    other.fit = other.refit()
    for name in WHOLE_JOB:
        if INVARIANTS[name].applies_to(case):
            with other.step(f"{name}, reshaped"):
                INVARIANTS[name].check(other)
    with other.step("saving, reshaped"):
        loaded = saved_and_loaded(other, other.fit)
        assert_close(loaded.predict(other.mixed_rows), other.fit.predict(other.mixed_rows))
    return other


# A second predictor, a cap and Pearson's φ each depend on how the time is divided into rows.
@invariant(
    {"poisson"},
    {"log_link"},
    share=0.5,
    unless={"inflation", "hurdle", "cap", "pearson", "iterative"},
)
def split_follow_up_is_a_model_of_hazards(trial):
    case = trial.case
    rng = stream(case.seed, "follow-up")
    lives = rng.exponential(np.exp(-case.eta))
    watched = rng.uniform(0.5, 2, len(lives))
    entry = rng.uniform(0, 1, len(lives)) * (rng.random(len(lives)) < 0.3)
    whole = case.rows.assign(y=1 * (lives < watched), e=np.minimum(lives, watched), entry=entry)
    whole["exit"] = whole["entry"] + whole["e"]
    pieces = hglm.split_time(whole, time="exit", event="y", entry="entry", breaks=[0.3, 0.8, 1.5])
    pieces = pieces.assign(e=pieces["exposure"]).reset_index(drop=True)

    # Knots, bands and medians are placed by the rows, which splitting repeats.
    if not case.has("smooth", "smooth_by", "shape", "surface", "spline", "missing_level"):
        with trial.step("a constant hazard"):
            fits = [trial.refit(rows, exposure="e") for rows in (pieces, whole)]
            assert_close(*(fit.predict(whole) for fit in fits), 0.01)

    baseline = trial.in_turn("interval", "s(midpoint, k=4)")
    by_duration = replace(
        case,
        rows=pieces,
        features=[*case.features, "exposure", *["smooth"] * (baseline != "interval")],
        fixed_terms=[*case.fixed_terms, baseline],
        options=case.options | {"exposure": "e"},
    )
    try_the_whole_job(trial, by_duration)


# A held covariance means something else under another coding.
@invariant({"slopes"}, share=0.8, unless={"held_lambda", "iterative"})
def stacked_responses_are_a_slope_under_another_coding(trial):
    """The two levels of h stand for two responses."""
    stacked, sloped = (
        replace(trial.case, random_terms=trial.case.random_terms | {"g": f"({k} + h | g)"})
        for k in (0, 1)
    )
    other = try_the_whole_job(trial, stacked)
    expected = trial.refit(formula=sloped.formula).predict(trial.data)
    assert_close(other.predicted, expected, 0.01, 0.005 * expected.std())
