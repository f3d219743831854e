"""A Dask DataFrame must give the fit that the same rows give in memory."""

import gc
import pickle
import shutil
import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm import errors
from hglm.cli import main
from hglm.partitioned import store

TWO = "y ~ x + f + (1 | g) + (1 | h)"
RING = [(k, (k + 1) % 30) for k in range(30)]


@pytest.fixture(autouse=True)
def scratch(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


def split(data, by=("f", "g")):
    """Partitions of unequal size that each lack most levels; the first and another are empty."""
    data = data.sort_values(list(by))
    cuts = (len(data) * np.array([0, 0, 0.01, 0.3, 0.3, 0.75, 1])).astype(int)
    return dd.from_map(lambda k: data.iloc[cuts[k] : cuts[k + 1]], range(6), meta=data[:0])


def assert_same(fit, expected, data):
    assert (fit.converged, fit.nobs) == (True, expected.nobs)
    close = {"rtol": 1e-6, "atol": 1e-8}
    for name in ("params", "bse", "lambdas", "dispersion_params"):
        pd.testing.assert_series_equal(getattr(fit, name), getattr(expected, name), **close)
    for name in ("llf", "llf_restricted", "hlik", "scale", "conditional_aic"):
        assert_allclose(getattr(fit, name), getattr(expected, name), **close)
    for label, table in expected.random_effects.items():
        found = fit.random_effects[label]
        assert found.index.tolist() == table.index.tolist()
        assert_allclose(found, table, **close)
    assert_allclose(fit.predict(data), expected.predict(data), **close)


@pytest.mark.parametrize(
    ("family", "formula", "settings"),
    [
        ("poisson", TWO, {}),
        ("gaussian", "y ~ x + C(h) + (1 + x | g)", {"method": "ML"}),
        ("gamma", "y ~ x * f + (1 | h/g)", {"method": "EQL"}),
        ("binomial", "y ~ x + (1 | g)", {"integration": "quadrature"}),
        ("binomial", "cbind(y * w, w - y * w) ~ C(h):x + (x || g)", {"weights": None}),
        ("tweedie", "y ~ x + (1 | g)", {"power": None, "weights": None, "exposure": "w"}),
        ("gamma", TWO, {"dispersion": {"scale": "~ x + f", "g": "~ scale(g)"}}),
        ("poisson", TWO, {"random": {"g": hglm.CAR(RING), "h": hglm.RandomWalk(2)}}),
        ("poisson", "y ~ I(x + 1e7) + offset(log(w)) + (1 + x | g)", {"method": "HL01"}),
        ("poisson", "y ~ x + f", {"family": "quasipoisson"}),
    ],
)
def test_partitions_give_the_fit_in_memory(family, formula, settings):
    data, settings = portfolio(family, n=6_000), options(family) | settings
    assert_same(*(hglm.fit(formula, d, **settings) for d in (split(data), data)), data)


@pytest.mark.parametrize(
    "term",
    [
        "scale(x) + center(log(w)) + standardize(g, ddof=2)",
        "poly(x, 3) + poly(scale(w), degree=2)",
        "bs(x, df=6) + bs(g, 4, degree=2)",
        "bs(x, df=5, lower_bound=-1, upper_bound=1, extrapolation='clip')",
        "bs(x, knots=[0, 1]):f",
        "0 + cr(x, df=4)",
        "cr(g, df=3, constraints='center') + cc(h, df=3, constraints='center')",
        "C(np.digitize(x, [-3, 0, 3])) + np.where(w > 5, 'a', 'b') + C(f, contr.sum)",
    ],
)
def test_transforms_learn_from_all_rows(term):
    data = portfolio("gaussian", n=20_000)
    fit, expected = (hglm.fit(f"y ~ {term}", d) for d in (split(data, "x"), data))
    assert_same(fit, expected, data)
    if "cr(" not in term:
        assert_allclose(fit.tariff().table, expected.tariff().table, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_cells_are_merged_within_partitions():
    data = portfolio("gamma", n=100_000)
    formula = "y ~ f + (1 | g) + (1 | h)"
    assert_same(*(hglm.fit(formula, d, **options("gamma")) for d in (split(data), data)), data)


@pytest.mark.parametrize("known", [True, False])
def test_known_and_unknown_categories_give_the_fit_in_memory(known):
    data = portfolio()
    if known:
        data["f"] = pd.Categorical(data["f"], ["c", "unused", "a", "b"])
    table = split(data) if known else split(data[::-1], "x").astype({"f": "category"})
    assert_same(*(hglm.fit(TWO, d, **options("poisson")) for d in (table, data)), data)


def test_missing_values_and_aliases_get_one_warning():
    data = portfolio("gaussian").assign(twice=lambda d: 2 * d["x"])
    data.loc[data["f"] == "a", "x"] = np.nan
    data.loc[::7, "w"] = 0.0
    fits, messages = [], []
    for table in (split(data), data):
        with pytest.warns(errors.HGLMWarning) as caught:
            fits.append(hglm.fit(f"{TWO} + twice + scale(h)", table, weights="w"))
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1]
    assert_same(*fits, data.dropna())


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ I(x - x.mean())", {}, "cannot be learnt from partitions"),
        ("y ~ own(x)", {"context": {"own": lambda x: x - x.mean()}}, "that row alone"),
        ("y ~ bs(x, df=4, lower_bound=x.min())", {}, "as numbers"),
        ("center(y) ~ x", {}, "cannot remember"),
        ("y ~ xx", {}, "Did you mean 'x'"),
        ("y ~ x", {"weights": np.ones(300)}, "name of a column"),
        ("y ~ x", {"weights": "x"}, r"In partition \d: 'x' is negative"),
        ("x ~ f", {"family": "gamma"}, "must be positive"),
        ("y ~ (1 | g)", {"dispersion": {"g": "~ x"}}, "varies within levels"),
    ],
)
def test_what_partitions_cannot_do_is_refused(formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit(formula, split(portfolio()), **settings)


def test_no_rows_and_other_models():
    with pytest.raises(errors.DataError, match="no rows"):
        hglm.fit(TWO, split(portfolio()[:0]))
    with pytest.raises(errors.DataError, match=r"\.compute\(\)"):
        hglm.credibility.buhlmann_straub("y ~ (1 | g)", split(portfolio()))


@pytest.mark.filterwarnings("ignore:.*No level of")
def test_predictions_are_lazy():
    data = portfolio()
    fit = hglm.fit(TWO, data[data["g"] > 2], family="poisson", weights="w")
    found = fit.predict(split(data), exposure=2)
    assert isinstance(found, dd.Series)
    assert_allclose(found.compute().sort_index(), 2 * fit.predict(data))
    with pytest.raises(errors.FormulaError, match="no column 'x'"):
        fit.predict(split(data).drop(columns="x"))


def test_the_result_leaves_no_files_and_can_be_kept(scratch, tmp_path):
    data = portfolio()
    fit, expected = (hglm.fit(TWO, d, **options("poisson")) for d in (split(data), data))
    assert_allclose(fit.dispersions(), expected.dispersions(), rtol=1e-5)
    hglm.HGLM.from_formula(TWO, split(data))
    gc.collect()
    assert not list(scratch.iterdir())
    fit.save(tmp_path / "model.json")
    fit.export(tmp_path / "report.html")
    for back in (hglm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert_same(back, expected, data)
    with pytest.raises(errors.ModelError, match="partitions"):
        fit.residuals()


def before_each_pass(monkeypatch, action):
    """Call a function with the number of each pass, and give the list of those numbers."""
    run, passes = store._run, []

    def counted(*arguments):
        passes.append(len(passes))
        action(passes[-1])
        return run(*arguments)

    monkeypatch.setattr(store, "_run", counted)
    return passes


def test_lost_files_are_built_again(scratch, monkeypatch):
    data = portfolio()
    before_each_pass(monkeypatch, lambda k: k % 3 or [shutil.rmtree(x) for x in scratch.iterdir()])
    assert_same(*(hglm.fit(TWO, d, **options("poisson")) for d in (split(data), data)), data)


def test_a_table_that_changes_is_refused():
    seeds = iter(range(99))
    table = dd.from_map(lambda _: portfolio(seed=next(seeds)), range(2), meta=portfolio()[:0])
    fit = hglm.fit(TWO, table, **options("poisson"))
    with pytest.raises(errors.DataError, match="has changed"):
        fit.dispersions()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(scratch, monkeypatch):
    data, formula = portfolio(n=8_000), "y ~ bs(x, df=4) + f + (1 | g) + (1 | h)"
    expected = hglm.fit(formula, data, **options("poisson"))
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        fit = hglm.fit(formula, split(data), **options("poisson"))
        assert_same(fit, expected, data)
        assert_allclose(fit.predict(split(data)).compute().sort_index(), expected.predict(data))

        workers = set(client.nthreads())
        victim = cluster.workers[0].process.process

        def end_a_worker(k):
            if k == 25:
                victim.kill()
                for path in scratch.glob("hglm-*/[24]-*"):  # As if its disk had gone with it.
                    path.unlink()

        passes = before_each_pass(monkeypatch, end_a_worker)
        assert_same(hglm.fit(formula, split(data), **options("poisson")), expected, data)
        assert len(passes) > 26
        assert not workers <= set(client.nthreads())
    assert not list(scratch.glob("hglm-*"))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.slow
def test_the_command_line_takes_a_folder(suffix, tmp_path):
    data = portfolio().sort_values(["f", "g"])
    split(data).rename(columns={"x": "X"}).to_parquet(folder := tmp_path / "policies")
    model, output = str(tmp_path / "model.json"), tmp_path / f"premiums.{suffix}"
    flags = ["--family", "poisson", "--weights", "w", "--quiet", "--save", model]
    # A fresh process has not imported distributed, as these tests have.
    subprocess.run([sys.executable, "-m", "hglm", "fit", folder, TWO, *flags], check=True)
    assert main(["predict", model, str(folder), "--output", str(output)]) == 0
    expected = hglm.fit(TWO, data, **options("poisson")).predict(data)
    assert_allclose(hglm.read_table(output)["prediction"], expected, rtol=1e-6)


def test_a_faulty_folder_takes_one_line(tmp_path, capsys):
    def error():
        assert main(["fit", str(tmp_path), "y ~ x"]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    assert "holds no files" in error()
    portfolio().to_parquet(tmp_path / "a.parquet")
    portfolio().drop(columns="x").to_parquet(tmp_path / "b.parquet")
    assert "b.parquet differs from earlier files in the columns ['x']" in error()
    (tmp_path / "b.parquet").write_text("cut short")
    assert "b.parquet cannot be read" in error()
