"""What results look like when they are printed."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hglm
from hglm import TestResult
from hglm.results.inference.reference import df_text

ROWS = pd.DataFrame(
    {
        "n": [0, 2, 1, 4, 3, 1, 0, 5, 2, 1, 6, 2],
        "e": [0.5, 1.5, 0.7, 2.0, 1.1, 0.3, 2.6, 0.9, 1.3, 0.6, 1.8, 2.2],
        "x": [1.0, 2, 3, 1, 2, 1, 3, 2, 1, 1, 2, 3],
        "urban": [letter == "b" for letter in "aabbabaabbba"],
    }
)


@pytest.fixture(scope="module")
def fits():
    return {x: hglm.fit(f"n ~ {x}", ROWS, family="poisson", exposure="e") for x in ("urban", "x")}


def test_the_tables_of_a_summary_are_set_apart(fits):
    facts, coefficients = str(fits["x"].summary()).split("\n\n")
    assert facts.split()[:2] == ["Hierarchical", "GLM"]
    assert coefficients.split()[:2] == ["Fixed", "effects"]


@pytest.mark.parametrize(
    ("df", "text"), [(17.04, "17.0"), (10_000, "10000.0"), (10_001, ">10000"), (np.inf, ">10000")]
)
def test_very_many_degrees_of_freedom_are_not_written_out(df, text):
    assert df_text(df) == text


@pytest.mark.parametrize(
    ("test", "line"),
    [
        (TestResult(45.853006, 2, 1.2747e-11, "Wald"), "45.853, df = 2, p-value = 1.27e-11 (Wald)"),
        (TestResult(3.5, 1, 0.0787, "F", 17.0003), "3.5, df = 1 and 17.0, p-value = 0.0787 (F)"),
        (TestResult(1.25, 0, 0.01, "zeros"), "1.25, p-value = 0.01 (zeros)"),
    ],
)
def test_a_test_prints_as_one_line(test, line):
    assert repr(test) == f"statistic = {line}"


def test_a_boolean_or_a_number_has_one_row_whose_label_is_empty_as_released(fits):
    totals = ROWS.groupby("urban").sum()
    rural, urban = totals["n"] / totals["e"]
    assert fits["urban"].relativities("urban").loc["", "relativity"] == approx(urban / rural)
    assert list(fits["x"].relativities("x").index) == [""]


def test_scores_print_as_a_summary_that_fits_a_terminal(fits):
    scores = hglm.compare.score(fits, ROWS)
    lines = repr(scores).splitlines()
    assert max(map(len, lines)) <= 80
    assert " ".join(lines[-4].split()) == "model deviance std err balance std err gini std err"
    printed = [float(x) for x in lines[-2].split()[1:]]
    assert printed == approx(list(scores.table.iloc[1, 3:]), rel=1e-4)
    assert "gini_diff_se" in scores._document(0.05, full=True).tables["Differences from urban"]
