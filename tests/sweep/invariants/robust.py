"""Cluster-robust errors change only the errors, and every test follows them."""

from scipy import stats

from .agreement import assert_close, means
from .registry import invariant


@invariant({"clusters"})
def clusters_change_no_estimate(trial):
    fit, plain = trial.fit, trial.refit(clusters=None, cov_type="auto")
    assert_close(means(plain, trial.mixed_rows), means(fit, trial.mixed_rows))
    assert_close(plain.smooths["edf"], fit.smooths["edf"], 1e-6, 1e-9)
    # The model is nearly true, so with enough clusters the two kinds of error are alike.
    if fit.df.max() >= 20 and not trial.case.has("heavy", "no_groups", "restrict"):
        assert 0.5 < (fit.bse / plain.bse)[:5].median() < 2


@invariant({"clusters"})
def tests_have_the_clusters_less_one(trial):
    fit = trial.fit
    df = trial.data[trial.case.options["clusters"]].nunique() - 1
    assert set(fit.df.dropna()) == set(fit.anova()["df_denom"].dropna()) == {df}
    assert_close(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), df), 1e-6, 1e-12)
