"""Each function, operator and look-up gives in SQL and in the workbook what it does in NumPy."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from engines import ENGINES, calculate, rates_in
from handmade import slope, table, tariff
from numpy.testing import assert_allclose

import hglm
from hglm import errors

ROWS = pd.DataFrame(
    {
        "x": [-2.7, -1.0, 0.4, 1.0, 2.0, 3.6],
        "p": [0.3, 1.7, 2.5, 4.0, 0.9, 7.2],
        "n": [-7, 3, 8, 12, 5, 0],
        "f": ["a", "A", "it's", 'say "b"', "c", "a"],
        "g": ["a", "a", "it's", "1", "d", "b"],
        "b": [True, False, True, False, False, True],
        "size": pd.Categorical(list("MSLMLS"), list("SML"), ordered=True),
    }
)
x, p, n = (ROWS[name].to_numpy(float) for name in "xpn")
b = ROWS["b"].to_numpy()
CONTEXT = {"k": 2.5, "word": "c", "some": ["a", "c"], "rule": {3: 1.5, 8: -2.0}}
NUMBERS = {
    "abs(x)": np.abs(x),
    "np.absolute(x)": np.abs(x),
    "np.cos(x)": np.cos(x),
    "np.sin(x)": np.sin(x),
    "np.tan(x)": np.tan(x),
    "np.arctan(x)": np.arctan(x),
    "np.exp(x)": np.exp(x),
    "np.expm1(x)": np.expm1(x),
    "np.sqrt(p)": np.sqrt(p),
    "np.log(p)": np.log(p),
    "np.log2(p)": np.log2(p),
    "np.log10(p)": np.log10(p),
    "np.log1p(p)": np.log1p(p),
    "np.square(x)": x**2,
    "np.power(p, x)": p**x,
    "np.floor(x)": np.floor(x),
    "np.ceil(x)": np.ceil(x),
    "np.minimum(x, p)": np.minimum(x, p),
    "np.maximum(x, p)": np.maximum(x, p),
    "np.clip(x, -1.5, 2.5)": np.clip(x, -1.5, 2.5),
    "np.clip(x, None, 0)": np.minimum(x, 0),
    "x.clip(lower=0.5)": np.maximum(x, 0.5),
    "x.clip(upper=0.5)": np.minimum(x, 0.5),
    "np.where(x > 1, p, n)": np.where(x > 1, p, n),
    "np.where(n, x, p)": np.where(n, x, p),
    "np.where(b, x, p)": np.where(b, x, p),
    "I(~b)": ~b,
    "I((x > 0) & b)": (x > 0) & b,
    "I(b | (p > 2))": b | (p > 2),
    "I(~b & True)": ~b,
    "I(b == True)": b,
    "I(b * x)": b * x,
    "I(-b)": -1.0 * b,
    "I(np.where(x > 0, f, 'a') == 'a')": [1, 1, 0, 0, 0, 1],
    "I(f == g)": [1, 0, 1, 0, 0, 0],
    "I(x ** 3)": x**3,
    "I(x ** -2)": x**-2,
    "np.digitize(x, [-1, 2])": [0, 1, 1, 1, 2, 2],
    "center(x)": x - x.mean(),
    "scale(p)": (p - p.mean()) / p.std(ddof=1),
    "I(x + p)": x + p,
    "I(x - p)": x - p,
    "I(x * p)": x * p,
    "I(x / p)": x / p,
    "I(n * (7 / 2))": 3.5 * n,
    "I(n // 5)": n // 5,
    "I(n % 5)": n % 5,
    "I(x % -2)": x % -2,
    "I(p ** x)": p**x,
    "I(-x)": -x,
    "I(+x)": x,
    "I(np.pi * x + np.e)": np.pi * x + np.e,
    "I(k * x + 1e-05)": 2.5 * x + 1e-5,
    "I((x > 1) * p)": (x > 1) * p,
    "(x > 1).astype(float)": x > 1,
    "I(x < 1)": x < 1,
    "I(x <= 1)": x <= 1,
    "I(x >= 1)": x >= 1,
    "I(x == 1)": x == 1,
    "I(x != 1)": x != 1,
    "I(~(x > 1))": x <= 1,
    "I((x > 0) & (p > 2))": (x > 0) & (p > 2),
    "I((x > 0) * (p > 2))": (x > 0) & (p > 2),
    "I((x > 1) | (p > 2))": (x > 1) | (p > 2),
    "I((x > 1) + (p > 2))": (x > 1) | (p > 2),
    "I((x > 1) == True)": x > 1,
    "x.between(-1, 2)": [0, 1, 1, 1, 1, 0],
    "I(f == 'a')": [1, 0, 0, 0, 0, 1],
    "I('a' == f)": [1, 0, 0, 0, 0, 1],
    "I(f == word)": [0, 0, 0, 0, 1, 0],
    """I(f == "it's")""": [0, 0, 1, 0, 0, 0],
    """I(f != 'say "b"')""": [1, 1, 1, 0, 1, 1],
    "f.isin(some)": [1, 0, 0, 0, 1, 1],
    "n.isin([3, -7])": [1, 1, 0, 0, 0, 0],
    "n.isin([])": np.zeros(6),
    "I(size < 'M')": [0, 1, 0, 0, 0, 1],
    "I(size <= 'M')": [1, 1, 0, 1, 0, 1],
    "I(size > 'M')": [0, 0, 1, 0, 1, 0],
    "I(size >= 'M')": [1, 0, 1, 1, 1, 0],
    "n.map(rule)": [np.nan, 1.5, -2.0, np.nan, np.nan, np.nan],
}


def amount_of(text, context=CONTEXT):
    return tariff(0, slope(text, 1.0, False, ROWS, context), context=context)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("text", NUMBERS)
def test_functions_and_operators(text, engine, tmp_path):
    found = rates_in(engine, amount_of(text), ROWS, tmp_path)
    assert_allclose(found, np.array(NUMBERS[text], dtype=float), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_long_list_is_looked_up(engine, tmp_path):
    context = {"codes": list(range(3, 3_600, 3)), "names": [*map(str, range(300)), "a", "it's"]}
    long = amount_of("I(n.isin(codes) + 2 * f.isin(names))", context)
    assert_allclose(rates_in(engine, long, ROWS, tmp_path), [2, 1, 2, 1, 0, 2])
    if engine == "workbook":
        cells = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Calculator"].values
        assert max(len(str(cell)) for row in cells for cell in row) < 400


def test_a_long_mapping_stays_within_a_spreadsheets_nesting(tmp_path):
    context = {"rule": {k: k / 4 for k in range(-70, 70)}}
    assert_allclose(rates_in("workbook", amount_of("n.map(rule)", context), ROWS, tmp_path), n / 4)
    cells = openpyxl.load_workbook(tmp_path / "tariff.xlsx")["Calculator"].values
    assert max(str(cell).count("IF(") for row in cells for cell in row) < 64


@pytest.mark.parametrize(
    "text",
    [
        "np.tanh(x)",
        "I(x - x.mean())",
        "I((f + 'b') == 'ab')",
        "I(f < 'b')",
        "I(n & 1)",
        "np.minimum(x, np.inf)",
        "x.astype(int)",
        "x.between(-1, 2, inclusive='left')",
        "x.between(-1, 2, 'left')",
        "np.digitize(x, [2, -1])",
        "np.digitize(x, [-1, 2], True)",
        "np.clip(x, a_min=0, a_max=1)",
        "log(p)",
        "clip(p)",
    ],
)
def test_what_has_no_counterpart_is_refused_in_sql_and_asked_for_in_the_workbook(text, tmp_path):
    own = amount_of(text, {"log": np.cbrt, "clip": np.cbrt})
    with pytest.raises(errors.ModelError, match="no counterpart"):
        own.to_sql("book")
    own.export(tmp_path / "tariff.xlsx")
    inputs = dict.fromkeys(ROWS, 1.0) | {text: 4.25}
    assert calculate(openpyxl.load_workbook(tmp_path / "tariff.xlsx"), inputs) == 4.25


AGES = np.array([3.0, 10, 14, 20, 35, 50, 61, 97])
POINTS = [10, 20, 50]
ENTRIES = np.array([2.0, 1.25, 1.6])


def curve_by_hand(beyond, effects):
    ages = 10 + (AGES - 10) % 40 if beyond == "periodic" else AGES
    found = np.interp(ages, POINTS, effects)
    if beyond == "linear":
        first, last = np.diff(effects) / [10, 30]
        found += first * np.minimum(ages - 10, 0) + last * np.maximum(ages - 50, 0)
    return found


def rates(engine, own, rows, folder):
    return own.predict(rows) if engine == "python" else rates_in(engine, own, rows, folder)


@pytest.mark.parametrize("engine", ["python", *ENGINES])
@pytest.mark.parametrize("beyond", ["level", "linear", "periodic"])
def test_curves_are_interpolated_and_extended(beyond, engine, tmp_path):
    entries = dict(zip(POINTS, ENTRIES, strict=True))
    product = tariff(3, table("age", entries, beyond))
    total = tariff(7, table("age", entries, beyond, multiplicative=False))
    expected = 3 * np.exp(curve_by_hand(beyond, np.log(ENTRIES))) + 7
    expected += curve_by_hand(beyond, ENTRIES)
    assert_allclose(rates(engine, product + total, pd.DataFrame({"age": AGES}), tmp_path), expected)


@pytest.mark.parametrize("engine", ["python", *ENGINES])
def test_unseen_missing_and_empty_levels(engine, tmp_path):
    own = tariff(
        10,
        table("zone", {0: 2.0, 1: 3.0}, unseen=1.5),
        table("make:fuel", {("a", "u"): 1.1, ("A", "u"): 1.3, ("a", "v"): np.nan}),
        table("age", {30: 0.5}, "level"),
        slope("power", 1.2),
        slope("extra", np.e, role="offset"),
    )
    rows = pd.DataFrame(
        {
            "zone": [0, 1, 7, np.nan, 0, 0],
            "make": list("aAaaaa"),
            "fuel": list("uuuuvu"),
            "age": 44,
            "power": [2, 3, 0, 1, 1, np.nan],
            "extra": 0.25,
        }
    )
    expected = [2 * 1.1 * 1.2**2, 3 * 1.3 * 1.2**3, 1.5 * 1.1, 1.5 * 1.1 * 1.2, np.nan, np.nan]
    assert_allclose(rates(engine, own, rows, tmp_path), 5 * np.exp(0.25) * np.array(expected))


@pytest.mark.parametrize("engine", ENGINES)
def test_bands_curves_by_level_and_coded_slopes_of_a_fit(engine, tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(1, 9, 90), "f": rng.choice(list("abc"), 90)})
    rows["g"] = np.arange(90) % 5
    rows["y"] = rng.normal(size=(5, 3))[rows["g"], pd.factorize(rows["f"])[0]] + rng.random(90)
    terms = "cut(age, [2, 5]) + cut(g, [1, 3], right=False) + f:bs(age, df=3) + (0 + f || g)"
    fit = hglm.fit(f"y ~ {terms}", rows, method="ML")
    assert_allclose(rates_in(engine, fit.tariff(), rows[:12], tmp_path), fit.predict(rows[:12]))


def test_a_long_product_does_not_overflow_in_duckdb(tmp_path):
    entries = {"a": 1.23456789012, "b": 0.98765432101}
    own = tariff(0.123456789, *(table(f"f{k}", entries) for k in range(12)))
    rows = pd.DataFrame({f"f{k}": ["a", "b"] for k in range(12)})
    expected = 0.123456789 * np.array([*entries.values()]) ** 12
    assert_allclose(rates_in("duckdb", own, rows, tmp_path), expected, rtol=1e-13)


def test_the_calculator_starts_at_the_heaviest_levels_and_offers_menus(tmp_path):
    large = 10**15
    own = tariff(
        10,
        table("zone", {"a": 2.0, "b": 3.0, "c": 5.0}, cells={"exposure": [1, 9, 2]}),
        table("age", {20: 1.5, 30: 0.5}, "level", cells={"exposure": [4, 1]}),
        table("key", {large - 1: 1.0, large: 7.0}),
        slope("power", 1.1),
    )
    own.export(tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert calculate(book, {}) == pytest.approx(10 * 3 * 1.5 * 1.1)
    menus = book["Calculator"].data_validations.dataValidation
    assert {str(menu.sqref): menu.formula1 for menu in menus} == {
        "B2": "'zone'!$A$2:$A$4",
        "B4": "'key'!$A$2:$A$3",
    }
    assert [row[0] for row in book["key"].values] == ["key", large - 1, str(large)]
    assert next(book["power"].values)[0] == "relativity per unit"
    assert [row[3] for row in book["Calculator"].values][1:4] == ["Rate", "Base", "zone"]
