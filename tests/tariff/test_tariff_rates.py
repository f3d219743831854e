"""A tariff's factors combine to the prediction, in Python and wherever else it is run."""

import shutil
import sqlite3
import subprocess

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm import credibility, errors

pytestmark = pytest.mark.filterwarnings(
    "ignore::hglm.errors.ApproximationWarning", "ignore:Labels of 'case' differ only in case"
)
LABELS = ["=1+1", "<b>&", "a_b%$#", "x|y\\", "01001", "@é", "-z", "$x^$"]
DATA = portfolio().assign(h=lambda d: np.array(LABELS)[d["h"]])


def test_the_tariff_multiplies_out():
    data = portfolio("gamma").assign(age=lambda d: d["g"] * 3)
    fit = hglm.fit(
        "y ~ f * C(w > 3) + f:x + bs(age, df=4) + (1 | h/f) + (0 + x | g)", data, **options("gamma")
    )
    tariff, data = fit.tariff(), data.assign(**{"C(w > 3)": data["w"] > 3})
    premium = np.full(300, tariff.base)
    for tables, power in ((tariff.relativities, 1), (tariff.per_unit, data["x"])):
        for table in tables.values():
            premium *= table.reindex(data.set_index(table.index.names).index).to_numpy() ** power
    assert_allclose(premium, fit.predict(data))
    assert tariff.relativities["f"]["a"] == 1


def test_an_additive_credibility_tariff_adds_up():
    fit = credibility.additive("y ~ (1 | g) + (1 | h)", DATA, weights="w")
    tariff = fit.tariff()
    parts = (tariff.relativities[k][DATA[k]].to_numpy() for k in "gh")
    assert_allclose(tariff.base + sum(parts), fit.predict(DATA))


BOOK = DATA.assign(
    age=18 + 2 * DATA["g"],
    band=pd.Categorical(DATA["f"], ["c", "a", "b"], ordered=True),
    case=np.where(DATA["g"] % 2, "a*", "A*"),
)
# The rows to price have unseen and missing levels, values out of range, and a missing one.
RENEWALS = BOOK[:40].assign(
    h=[*BOOK["h"][:37], "new", None, "it's"],
    age=[5, 99, *BOOK["age"][2:40]],
    x=[*BOOK["x"][:5], np.nan, *BOOK["x"][6:40]],
)
TERMS = [
    "f * case + center(x) + scale(age) + (1 | h)",
    "s(age, by=f, k=5) + cut(x, 4) + (1 | h/f)",
    "te(age, w, k=4) + s(g, period=12, k=6) + log(age) + (1 + x | h)",
    "s(age, by=x, k=4, extrapolation='linear') + C(w > 3) + (0 + f | h)",
    "pmin(age, 40):f + I((band >= 'a') & (age % 4 == 0)) + sqrt(abs(x)) + I(age // 10 / w)",
    "f + offset(log(np.where(case == 'a*', 1.1, 1) * f.map(rule))) + offset(x.clip(-1, 1) / 9)",
]


def fitted(terms, family="poisson", **settings):
    context = {"rule": {"a": 1, "b": 0.9, "c": 1.2}}
    return hglm.fit(f"y ~ {terms}", BOOK, context=context, **options(family), **settings)


def in_sqlite(tariff, rows):
    with sqlite3.connect(":memory:") as database:
        rows.assign(line=range(len(rows))).to_sql("the book", database, index=False)
        priced = pd.read_sql(tariff.to_sql("main.the book"), database).sort_values("line")
    assert list(priced) == [*rows, "line", "rate"]
    return priced["rate"].to_numpy(float)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("terms", TERMS)
def test_the_tariff_its_file_and_its_query_give_the_prediction(terms, family, tmp_path):
    fit = fitted(terms, family, rebalance=True, random="normal")
    tariff = fit.tariff()
    expected = fit.predict(RENEWALS)
    tariff.save(tmp_path / "tariff.json")
    fit.save(tmp_path / "fit.json")
    of_loaded = hglm.load(tmp_path / "fit.json").tariff()
    for same in (tariff, hglm.load(tmp_path / "tariff.json"), tariff.rebase(), of_loaded.rebase()):
        assert_allclose(same.predict(RENEWALS), expected, rtol=1e-9, atol=1e-12)
    assert of_loaded.rebase().changes == tariff.rebase().changes
    assert_allclose(in_sqlite(tariff, RENEWALS), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The tariffs of y")
def test_products_and_sums():
    a, b, c = (
        fitted(terms)
        for terms in (TERMS[0], "f + center(x) + s(age, by=f, k=4) + (1 | h)", TERMS[1])
    )
    other = hglm.fit(
        "y ~ f + center(x) + s(age, by=f, k=4) + (1 | h)",
        BOOK[BOOK["h"] != "-z"][30:],
        **options("poisson"),
    )
    tariff = 1.1 * (a.tariff() * b.tariff() + c.tariff()) * other.tariff() + 25
    first, second, third, fourth = (fit.predict(RENEWALS) for fit in (a, b, c, other))
    expected = 1.1 * (first * second + third) * fourth + 25
    assert_allclose(tariff.predict(RENEWALS), expected)
    assert_allclose(in_sqlite(tariff, RENEWALS), expected)
    assert_allclose(tariff.predict(dd.from_pandas(RENEWALS, 2)).compute(), expected)
    assert list(tariff.perils) == ["y", "y (2)", "flat amount"]
    assert list(tariff.perils["y"].relativities) == ["f", "case", "f:case", "h", "s(age, by=f)"]
    with pytest.raises(errors.ModelError, match="is a sum"):
        _ = tariff.base
    with pytest.raises(errors.ModelError, match="entries multiply"):
        a.tariff() * fitted("f", "gaussian").tariff()


def test_a_spline_of_a_skewed_column_is_tabulated_closely_and_says_where_it_ends():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"value": rng.lognormal(9, 1, 3_000)})
    data["y"] = rng.poisson(np.exp(np.sin(np.log(data["value"]))))
    fit = hglm.fit("y ~ bs(log(value), df=5)", data, family="poisson")
    assert_allclose(fit.tariff().predict(data), fit.predict(data), rtol=1e-3)
    with pytest.warns(errors.DataWarning, match="stays level"):
        beyond = fit.tariff().predict({"value": [1e9]})
    assert_allclose(beyond, fit.predict({"value": [data["value"].max()]}))


def test_an_offset_of_log_exposure_is_the_unit_of_the_rates():
    data = BOOK.assign(claims=np.rint(BOOK["y"] * BOOK["w"]), days=365 * BOOK["w"])
    by_offset = hglm.fit("claims ~ f + offset(log(days / 365))", data, family="poisson")
    by_exposure = hglm.fit("claims ~ f", data, family="poisson", exposure="days / 365")
    for fit in (by_offset, by_exposure):
        assert_allclose(fit.tariff().predict(data) * data["w"], fit.predict(data))
        assert_allclose(fit.tariff().load(2).rebalance(data).base, by_offset.tariff().base)


def test_the_exported_tariff_has_every_term_and_constant(tmp_path):
    fit = fitted("f + center(x) + (1 | h)")
    fit.export(tmp_path / "fit.xlsx")
    table = pd.read_excel(tmp_path / "fit.xlsx", "Tariff", engine="openpyxl").fillna("")
    table = table.set_index(["factor", "level"])["relativity"]
    slope = table[f"center(x), per unit of x - {BOOK['x'].mean():.8g}"].item()
    prices = table["base"].item() * slope ** (BOOK["x"] - BOOK["x"].mean())
    assert_allclose(
        prices * BOOK["f"].map(table["f"]) * BOOK["h"].map(table["h"]), fit.predict(BOOK)
    )


def test_what_has_no_rate_is_refused():
    tariff = fitted("f + np.tanh(x)").tariff()
    with pytest.raises(errors.DataError, match="has no level 'z'"):
        tariff.predict({"f": ["z"], "x": 0})
    with pytest.raises(errors.ModelError, match=r"no counterpart for np.tanh\(x\)"):
        tariff.to_sql("book")


def test_a_tariff_written_by_hand():
    by_zone = pd.Series({"north": 1.0, "south": 1.2})
    tariff = hglm.Tariff(100, {"zone": by_zone}, {"power": pd.Series([1.01], [""])}, True)
    assert_allclose(tariff.predict({"zone": ["south"], "power": [10]}), 120 * 1.01**10)


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
@pytest.mark.filterwarnings("ignore:The tariffs of y")
@pytest.mark.slow
def test_the_workbooks_calculator_recalculates_to_the_rate(tmp_path):
    tariffs = [fitted(terms, random="normal").tariff() for terms in TERMS]
    tariff = tariffs[0] * tariffs[1] * tariffs[5] + tariffs[2] + tariffs[3] * tariffs[4]
    tariff += fitted("s(age, k=4) + x + (1 | h)", "gaussian").tariff()
    tariff.export(tmp_path / "tariff.xlsx")
    rows = RENEWALS.iloc[[0, 1, 2, 3, 4, 5, 6, 37, 38, 39]]
    for k, (_, row) in enumerate(rows.iterrows()):
        book = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
        for name, value in book["Calculator"].iter_rows(min_row=2, max_col=2):
            if name.value:
                value.value = None if pd.isna(row[name.value]) else row[name.value]
                value.data_type = "s" if isinstance(value.value, str) else "n"
        book.save(tmp_path / f"{k}.xlsx")
    files = [tmp_path / f"{k}.xlsx" for k in range(len(rows))]
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        tmp_path / "out",
    ]
    subprocess.run([*convert, *files], check=True, capture_output=True, timeout=600)
    sheets = (openpyxl.load_workbook(tmp_path / "out" / x.name, data_only=True) for x in files)
    rates = pd.to_numeric([book["Calculator"]["E2"].value for book in sheets], errors="coerce")
    assert_allclose(rates, tariff.predict(rows), rtol=1e-9)


def test_the_workbook_has_typed_keys_exposure_intervals_and_rules(tmp_path):
    fit = fitted("C(g) + cut(x, [0]) + (1 | h:f)")
    fit.tariff().export(tmp_path / "tariff.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
    header, *rows = book["h by f"].values
    assert header == ("h", "f", "relativity", "lower 95%", "upper 95%", "exposure")
    assert {row[0] for row in rows} == set(LABELS)
    assert_allclose([row[2:] for row in rows], fit.relativities("h:f"))
    assert [row[0] for row in book["g"].values] == ["g", *range(25)]
    assert [row[-2:] for row in book["x"].values][1:] == [(None, 0), (0, None)]
    assert "unseen or missing level takes 1" in dict(book["Rules"].values)["h:f"]
    others = (sheet for sheet in book if sheet.title != "Calculator")
    assert all(cell.data_type != "f" for sheet in others for row in sheet for cell in row)
