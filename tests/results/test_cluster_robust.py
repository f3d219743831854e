"""What `clusters=` takes, refuses and warns of, and that every test and interval follows it."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import linalg, stats

import hglm
from hglm.cli import main
from hglm.errors import ApproximationWarning, DataError, MissingDataWarning, ModelError
from hglm.sklearn import HGLMRegressor

pytestmark = pytest.mark.filterwarnings("error")

G, N = 36, 360
T = stats.t.ppf(0.975, G - 1)
FORMULA = "y ~ f + x + (1 | c)"


def book():
    rng = np.random.default_rng(2)
    number = np.append(np.arange(G), rng.integers(G, size=N - G))
    rows = pd.DataFrame({"c": [f"c{k}" for k in number], "number": number})
    rows["x"] = rng.uniform(-1, 1, N)
    rows["f"] = rng.choice(list("abc"), N, p=[0.4, 0.3, 0.3])
    rows["t"] = rng.integers(4, size=N)
    rows["w"] = rng.uniform(1, 2, N)
    level, slope = rng.normal(0, 0.6, (2, G))
    rows["y"] = level[number] + (0.3 + slope[number]) * rows["x"] + rng.normal(0, 0.5, N)
    rows["n"] = rng.poisson(np.exp(rows["y"]))
    return rows


ROWS = book()


def robust(formula=FORMULA, rows=ROWS, **options):
    return hglm.fit(formula, rows, **{"clusters": "c"} | options)


def heard(action):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        action()
    return " ".join(str(x.message) for x in found)


@pytest.fixture(scope="module")
def fit():
    return robust()


def assert_same(fit, other):
    assert other.cov_params().to_numpy() == approx(fit.cov_params().to_numpy(), rel=1e-4, abs=1e-9)
    assert list(other.df) == list(fit.df)


# Tests and intervals.


def test_the_plan_and_the_summary_say_so(fit):
    assert (fit.cov_type, fit.ddf, set(fit.df)) == ("cluster", "clusters", {G - 1})
    assert "within each 'c'." in fit.plan.loc["cov_type", "reason"]
    text = str(fit.summary())
    assert "cluster-robust" in text
    assert f"have {G - 1} degrees of freedom" in text
    assert "Clusters" in text
    plain = robust(cov_type="conditional")
    assert (plain.cov_type, plain.ddf) == ("conditional", "satterthwaite")
    assert "luster" not in str(plain.summary())
    assert plain.params.equals(fit.params)


def test_every_table_takes_the_robust_errors_on_the_clusters_less_one(fit):
    error = fit.bse["f[T.b]"]
    assert fit.conf_int().loc["f[T.b]", 1] == approx(fit.params["f[T.b]"] + T * error)
    for table in (fit.t_test("f[T.b]"), fit.pairwise("f", adjust="none")):
        assert list(table.iloc[0][["se", "df"]]) == approx([error, G - 1])
    assert list(fit.marginal_means("f", at={"x": 0}).iloc[0][["se", "df"]]) == approx(
        [fit.bse["Intercept"], G - 1]
    )
    level = fit.relativities("f").loc["b"]
    assert level["upper"] - level["lower"] == approx(2 * T * error)
    row = ROWS[:1].assign(f="a", x=0.0)
    band = fit.predict_interval(row, effects="fixed").iloc[0]
    assert band["upper"] - band["mean"] == approx(T * fit.bse["Intercept"])


def test_a_new_clusters_interval_adds_its_variance_to_the_robust_one():
    fit = robust(intervals="plug-in")
    rows = ROWS[:2].assign(f="a", x=2.0, c=["new", "c1"])
    band = fit.predict_interval(rows).iloc[0]
    design = np.array([1, 0, 0, 2])
    variance = design @ fit.cov_params().to_numpy() @ design + fit.lambdas["c"]
    assert band["upper"] - band["mean"] == approx(T * np.sqrt(variance), rel=1e-5)
    assert fit.predict_total(rows[:1])["estimation_se"].item() == approx(
        np.sqrt(variance), rel=1e-5
    )


def test_joint_tests_agree(fit):
    beta, covariance = fit.params[1:3], fit.cov_params().iloc[1:3, 1:3]
    wald = beta @ np.linalg.solve(covariance, beta)
    pvalue = stats.f.sf(wald / 2, 2, G - 1)
    for kind in (2, 3):
        assert list(fit.anova(kind).loc["f"]) == approx([wald / 2, 2, G - 1, pvalue])
    assert list(fit.wald_test_terms().loc["f"]) == approx([wald, 2, pvalue])
    assert fit.f_test("f", ddf="normal").pvalue == approx(stats.chi2.sf(wald, 2))

    normal = robust(ddf="normal")
    assert normal.wald_test("f").pvalue == approx(stats.chi2.sf(wald, 2))
    assert normal.f_test("f", ddf="clusters").pvalue == approx(pvalue)
    assert robust(method="ML").ddf == "clusters"


def test_smooths_and_tables_are_tested_with_the_robust_covariance():
    rows = ROWS.assign(y=ROWS["y"] + np.sin(3 * ROWS["x"]) + ROWS["t"] * (ROWS["f"] == "b") / 3)
    formula = "y ~ f + C(t) + s(x, k=5) + pair(f, t)"
    fit, plain = robust(formula, rows), hglm.fit(formula, rows)
    for term, test in fit.smooths.iterrows():
        own = fit._spec.fixed.terms[term]
        model, covariance = (x.cov_params().to_numpy()[np.ix_(own, own)] for x in (plain, fit))
        shrinkage, basis = linalg.eigh(np.diag(fit._estimates.penalty[own]), np.linalg.inv(model))
        change = np.linalg.inv(basis)
        values, covariance = change @ fit.params.iloc[own], change @ covariance @ change.T
        q = int(test["df"])
        if term.startswith("s("):
            statistic = values[:q] @ np.linalg.solve(covariance[:q, :q], values[:q])
        else:
            spread = np.linalg.eigvalsh(covariance - np.diag(shrinkage))
            assert q == round(spread.sum() ** 2 / (spread @ spread))
            statistic = q * (values @ values) / spread.sum()
        assert test["statistic"] == approx(statistic)
        assert test["pvalue"] == approx(stats.f.sf(statistic / q, q, G - 1), rel=1e-5, abs=0)
        assert fit.f_test(term).df_denom == G - 1


def test_a_zero_part_has_the_same_degrees_of_freedom():
    fit = robust("n ~ f", family="poisson", hurdle="~ f", method="ML")
    for which in ("mean", "zero"):
        assert set(fit.marginal_means("f", which=which)["df"]) == {G - 1}
        assert set(fit.marginal_means("f", which=which, ddf="normal")["df"]) == {np.inf}
    # The fitted mean of a level is its sample mean, whose robust error has a closed form.
    own = ROWS[ROWS["f"] == "a"]
    sums = (own["n"] - own["n"].mean()).groupby(own["c"]).sum() / len(own)
    error = np.sqrt(G / (G - 1) * (N - 1) / (N - 6) * (sums @ sums))
    assert fit.marginal_means("f", scale="response", which="mean")["se"]["a"] == approx(error, 2e-3)
    line = fit._document(0.05, full=False).tables["Log odds of a zero"].loc["f[T.b]"]
    assert line["upper"] - line["estimate"] == approx(T * line["se"])
    t = line["estimate"] / line["se"]
    assert line["pvalue"] == f"{2 * stats.t.sf(abs(t), G - 1):.3f}"


# Too few clusters.


def test_a_joint_test_needs_fewer_constraints_than_clusters():
    rows = ROWS.assign(c=ROWS["number"] % 4)
    with pytest.warns(ApproximationWarning, match="only 4 clusters"):
        fit = robust("y ~ C(t) * f", rows)
    with pytest.warns(
        ApproximationWarning, match="4 clusters cannot give a robust test of these 4"
    ):
        assert np.isnan(fit.f_test(np.eye(12)[1:5]).pvalue)
    with pytest.warns(ApproximationWarning, match="3 constraints on only 4 clusters"):
        assert np.isfinite(fit.wald_test(np.eye(12)[1:4]).pvalue)
    with pytest.warns(ApproximationWarning):
        assert list(fit.anova()["pvalue"].isna()) == [False, False, True]
    assert np.isfinite(fit.predict_interval(rows[:5])).all(axis=None)


def test_many_constraints_get_a_warning():
    fit = robust("y ~ C(t) * f")
    assert not heard(lambda: fit.f_test(np.eye(12)[1:5]))
    assert "5 constraints on only 36" in heard(lambda: fit.f_test(np.eye(12)[1:6]))


def test_few_clusters_get_a_warning():
    assert not heard(lambda: robust("y ~ x", clusters=np.arange(N) % 30))
    assert "only 29 clusters" in heard(lambda: robust("y ~ x", clusters=np.arange(N) % 29))


@pytest.mark.parametrize(("n_treated", "n_clusters"), [(1, 36), (5, 36), (6, 36), (1, 9), (4, 9)])
@pytest.mark.parametrize("term", ["", " + (1 | c)"])
def test_a_coefficient_that_rests_on_few_clusters_is_named(n_treated, n_clusters, term):
    rows = ROWS.assign(c=np.arange(N) % n_clusters)
    rows = rows.assign(treated=1.0 * (rows["c"] < n_treated), y=rows["y"] + np.sin(rows["c"]))
    # Each cluster's part of the variance is as one over the square of its group's size.
    sizes = np.array([n_treated, n_clusters - n_treated], dtype=float)
    effective = (1 / sizes).sum() ** 2 / (sizes**-3).sum()
    words = heard(lambda: robust(f"y ~ treated{term}", rows))
    assert (f"as few as {effective:.0f}: 'treated'." in words) == (
        effective < min(8, n_clusters / 3)
    )
    assert "Intercept" not in words


def test_a_cluster_that_is_fitted_exactly_has_no_test():
    rows = ROWS.assign(own=np.where(ROWS["number"] < 2, ROWS["c"], "rest"))
    with pytest.warns(ApproximationWarning, match="rest on few of the clusters"):
        fit = robust("y ~ own", rows)
    with pytest.warns(ApproximationWarning, match="several clusters behind each"):
        assert np.isnan(fit.f_test("own").pvalue)


# What is refused.


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"clusters": None, "cov_type": "cluster"}, ModelError, "needs clusters="),
        ({"clusters": None, "ddf": "clusters"}, ModelError, "needs a fit with cov_type='cluster'"),
        ({"ddf": "satterthwaite"}, ModelError, "is for the model's own standard errors"),
        ({"clusters": "f"}, ModelError, "'c' is not nested in the clusters of 'f': some of its"),
        ({"clusters": np.zeros(N)}, DataError, "Every row has the same 'clusters'"),
        ({"clusters": ["c", "f"]}, DataError, "one column's name or a label for each of the 360"),
        ({"clusters": ROWS["c"][::-1]}, DataError, "another index"),
        ({"clusters": ROWS["number"] + 2.0**60}, DataError, "too long to be exact"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        robust(**options)


def test_correlated_effects_must_stay_within_a_cluster():
    with pytest.raises(ModelError, match=r"'number' is not nested .* correlated between clusters"):
        robust("y ~ x + (1 | number)", random=hglm.AR1())
    assert robust("y ~ x + (1 | c:t)", random=hglm.AR1(rho=0.5)).cov_type == "cluster"
    with pytest.raises(ModelError, match=r"'zero\(t\)' is not nested"):
        robust("n ~ x", family="poisson", hurdle="~ (1 | t)")


def test_what_cannot_be_robust_says_so(fit):
    with pytest.raises(ModelError, match="is for the model's own"):
        fit.anova(ddf="kenward-roger")
    with pytest.raises(ModelError, match="give groups="):
        hglm.compare.cross_validate({"a": "y ~ x"}, ROWS, clusters="c")
    with pytest.raises(ModelError, match="discover takes no clusters="):
        hglm.discover("y ~ x", ROWS, clusters="c")
    with pytest.warns(ApproximationWarning, match="likelihood ratio takes the model as true"):
        hglm.compare.likelihood_ratio(hglm.fit("y ~ f + x", ROWS), fit)
    with pytest.warns(ApproximationWarning, match="bootstrap takes the model as true"):
        fit.bootstrap(1, seed=0)


# The rows, and other ways in.


def test_clusters_come_as_a_column_or_as_an_array(fit):
    for given in (
        ROWS["number"] * 7,
        ROWS["c"].tolist(),
        pd.Categorical(ROWS["number"], range(50)),
    ):
        assert_same(fit, robust(clusters=given))
    design = fit._design.fixed.toarray()
    assert_same(fit, hglm.HGLM(ROWS["y"], design, ROWS["c"], clusters=ROWS["number"]).fit())
    # With a general Z, a row's zeros tie it to no level.
    z = np.hstack([np.eye(G)[ROWS["number"]], np.eye(G)[ROWS["number"]] * (ROWS[["t"]] > 1).values])
    assert hglm.HGLM(ROWS["y"], design, z, clusters=ROWS["number"]).fit().cov_type == "cluster"


def test_rows_that_are_left_out_leave_their_clusters_out():
    gone = ROWS["number"]
    rows = ROWS.assign(x=ROWS["x"].mask(gone == 3), w=ROWS["w"] * (gone != 4))
    rows["c"] = rows["c"].mask(gone == 5)
    expected = robust("y ~ x", ROWS[~gone.isin([3, 4, 5])], weights="w")
    assert set(expected.df) == {G - 4}
    for clusters in ("c", rows["c"]):
        with pytest.warns(MissingDataWarning, match="'c(lusters)?' "):
            assert_same(expected, robust("y ~ x", rows, weights="w", clusters=clusters))
    design = np.column_stack([np.ones(N), rows["x"]])
    with pytest.warns(MissingDataWarning, match="'clusters' "):
        model = hglm.HGLM(rows["y"], design, weights=rows["w"], clusters=rows["c"])
    assert_same(expected, model.fit())
    with pytest.raises(DataError, match="Values are missing"):
        robust("y ~ f", rows, missing="raise")


def test_missing_labels_that_are_kept_make_one_cluster(fit, tmp_path):
    rows = ROWS.assign(c=ROWS["c"].mask(ROWS["number"] == 5))
    assert_same(fit, robust(rows=rows, missing="level"))
    with dask.config.set(scheduler="synchronous", temporary_directory=str(tmp_path)):
        assert_same(fit, robust(rows=dd.from_pandas(rows, npartitions=3), missing="level"))


def test_partitions_may_split_a_cluster(tmp_path):
    rows = ROWS.assign(number=ROWS["number"].mask(ROWS.index % 50 == 0))
    options = {"family": "poisson", "clusters": "number"}
    with dask.config.set(scheduler="synchronous", temporary_directory=str(tmp_path)):
        table = dd.from_pandas(rows, npartitions=2)
        with pytest.warns(MissingDataWarning):
            fits = [robust("n ~ x + (1 | c:t)", x, method="ML", **options) for x in (rows, table)]
        assert_same(*fits)
        with pytest.raises(DataError, match="clusters= takes the name of a column"):
            robust(rows=table, clusters=ROWS["c"])


def test_a_saved_model_keeps_its_robust_errors(fit, tmp_path):
    fit.save(tmp_path / "fit.json", intervals=True)
    loaded = hglm.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.anova(), fit.anova())
    pd.testing.assert_frame_equal(loaded.predict_interval(ROWS[:3]), fit.predict_interval(ROWS[:3]))


def test_an_update_keeps_them_and_says_that_a_new_level_has_none():
    fit = robust("y ~ x + C(t) + (1 | c)", ROWS[ROWS["t"] < 3])
    assert_same(fit, fit.update(ROWS[ROWS["t"] == 2]))
    with pytest.warns(ApproximationWarning, match="new fixed level's error takes the model"):
        updated = fit.update(ROWS[ROWS["t"] == 3])
    assert updated.bse[fit.params.index].equals(fit.bse)
    assert updated.f_test("C(t)").df == 3


def test_scikit_learn_and_the_command_line_take_clusters(fit, tmp_path, capsys):
    estimator = HGLMRegressor(clusters="c").fit(ROWS[["x", "c"]], ROWS["y"])
    assert_same(robust("y ~ x"), estimator.result_)
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    arguments = ["fit", str(tmp_path / "rows.csv"), FORMULA, "--clusters", "c"]
    assert main([*arguments, "--save", str(tmp_path / "fit.json")]) == 0
    assert "cluster-robust" in capsys.readouterr().out
    assert_same(fit, hglm.load(tmp_path / "fit.json"))
