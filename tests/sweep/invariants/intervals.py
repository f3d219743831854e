"""Standard errors are positive, and intervals hold their estimates."""

from .agreement import assert_ascending, assert_close
from .registry import invariant


@invariant(unless={"restrict"})  # A held coefficient has no error.
def standard_errors_are_positive(trial):
    assert (trial.fit.bse[trial.fit.params.notna()] > 0).all()


@invariant()
def confidence_intervals_hold_the_prediction(trial):
    fit, rows = trial.fit, trial.mixed_rows
    for effects in ("credibility", "fixed"):
        with trial.step(effects):
            band = fit.predict_interval(rows, effects=effects)
            assert_close(band["mean"], fit.predict(rows, effects))
            assert_ascending(band["lower"], band["mean"], band["upper"])


@invariant(share=0.4)
def more_coverage_takes_a_wider_interval(trial):
    wide, narrow = (trial.fit.predict_interval(trial.data[:40], alpha=a) for a in (0.01, 0.2))
    assert_ascending(wide["lower"], narrow["lower"], narrow["mean"], narrow["upper"], wide["upper"])
    assert (wide["upper"] > narrow["upper"]).all(axis=None)


@invariant(share=0.4)
def a_row_has_one_interval_alone_and_in_a_batch(trial):
    row = [trial.in_turn(0, 6, 8)]
    batch = trial.fit.predict_interval(trial.new_rows)
    assert_close(trial.fit.predict_interval(trial.new_rows.loc[row]), batch.loc[row], 1e-5)


@invariant(share=0.3)
def prediction_intervals_hold_most_responses(trial):
    rows = trial.data[:40]
    band = trial.fit.predict_interval(rows, "prediction", **trial.case.trials)
    response = rows["y"] / rows.get("m", 1)
    covered = response.between(band["lower"] - 1e-9, band["upper"] + 1e-9).mean()
    assert covered > 0.7, f"95% intervals hold {covered:.0%}"


@invariant(share=0.7)
def totals_add_up_the_predictions(trial):
    for name, rows in {"fitted": trial.data, "new": trial.new_rows}.items():
        with trial.step(name):
            totals = trial.fit.predict_total(rows, "h", **trial.case.trials)
            assert_close(totals["mean"], trial.fit.predict(rows).groupby(rows["h"]).sum())
            # A capped fit does not know the variance of whole amounts.
            errors = ["estimation_se"] if trial.case.has("cap") else totals.columns.drop("mean")
            assert (totals[errors] > 0).all(axis=None), totals.to_dict("list")


# A larger λ passes less of β's error to a fitted level, and a robust error can outweigh the gain.
@invariant(share=0.25, unless={"no_groups", "clusters"})
def averaging_over_lambda_only_widens_intervals(trial):
    is_averaged = trial.fit.plan.loc["intervals", "choice"] == "averaged"
    other = trial.refit(intervals="plug-in" if is_averaged else "averaged")
    averaged, plug_in = (trial.fit, other) if is_averaged else (other, trial.fit)
    assert averaged.plan.drop("intervals").equals(plug_in.plan.drop("intervals"))
    assert_close(averaged.predict(trial.new_rows), plug_in.predict(trial.new_rows))
    assert_close(averaged.bse, plug_in.bse)
    with trial.step("effects"):
        wide, narrow = averaged.random_effects["g"], plug_in.random_effects["g"]
        assert_close(wide["se"], narrow["se"])
        assert_ascending(wide["lower"], narrow["lower"], narrow["upper"], wide["upper"])
    with trial.step("predictions"):
        wide, narrow = (fit.predict_interval(trial.new_rows) for fit in (averaged, plug_in))
        if trial.case.has("ordinal"):  # A middle category's chance does not rise with η.
            wide, narrow = (x.xs(1, axis=1, level=1) for x in (wide, narrow))
        assert_ascending(wide["lower"], narrow["lower"], narrow["upper"], wide["upper"])
