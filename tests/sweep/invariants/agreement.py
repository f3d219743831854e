"""When two results count as the same."""

import numpy as np


def assert_close(actual, expected, rtol=1e-8, atol=0.0):
    """As NumPy's `assert_allclose`, with a message of one line that gives the worst pair."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape, f"shapes {actual.shape} and {expected.shape}"
    differs = ~np.isclose(actual, expected, rtol, atol, equal_nan=True)
    if differs.any():
        ours, theirs = actual[differs], expected[differs]
        worst = np.argmax(abs(ours - theirs))
        raise AssertionError(
            f"{ours[worst]:.7g} is not {theirs[worst]:.7g}; {len(ours)} of {actual.size} differ"
        )


def assert_ascending(*columns):
    values = np.array(columns, float)
    in_order = np.diff(values, axis=0) >= -1e-9 * np.minimum(abs(values[1:]), abs(values[:-1]))
    assert in_order.all(), f"out of order: {values[:, ~in_order.all(axis=0)][:, 0]}"


def means(fit, rows=None, effects="credibility"):
    """Predict one number for each row, which for an ordinal response is its mean score."""
    return fit.predict(rows, effects, which="score" if fit.family == "ordinal" else "mean")


def noise(*fits):
    """Give a factor for tolerances. The iterative solver estimates its traces at random."""
    return 20 if any(fit.solver == "iterative" for fit in fits) else 1


def assert_same_fit(trial, other, data, factor=1.0, llf_gain=0.0, lambdas=True, t_value=True):
    """Hold a refit on `data` to the trial's fit, far above the solver's precision.

    Its predictions are `factor` times as large. Its log-likelihood is higher by `llf_gain`, or is
    not compared if that is None.
    """
    fit, slack = trial.fit, noise(trial.fit, other)
    predicted = means(other, data).sort_index() / factor
    with trial.step("predictions"):
        assert_close(predicted, trial.predicted, 2e-3 * slack, 5e-4 * slack * trial.predicted.std())
    assert (other.nobs, other.df_modelwc) == (fit.nobs, fit.df_modelwc)
    if llf_gain is not None:
        with trial.step("llf"):
            assert_close(other.llf - llf_gain, fit.llf, 0, 0.02 * slack + 6 * fit.llf_error)
    if lambdas:
        # The λ of a map or a series trades off against its range, along a nearly flat ridge.
        ours = fit.lambdas.drop([*fit.boundary, *other.boundary, "place", "t"], errors="ignore")
        with trial.step("lambdas"):
            assert_close(other.lambdas[ours.index], ours, 0.015 * slack, 5e-4 * slack)
    if t_value and "x" not in trial.case.options.get("restrict", {}):
        with trial.step("t value"):
            assert_close(other.tvalues["x"], fit.tvalues["x"], 0.01 * slack, 0.01 * slack)
