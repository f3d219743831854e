"""Years that were read as floats, and changes that round to nothing, are written plainly."""

import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.report.document import label


@pytest.mark.parametrize(
    ("value", "text"),
    [(2003.0, "2003"), (np.float32(10), "10"), (0.5, "0.5"), ("1.0", "1.0"), ((2.0, "a"), "2:a")],
)
def test_a_whole_number_has_no_decimal_point(value, text):
    assert label(value) == text


def test_a_tariff_lists_years_as_whole_numbers():
    rows = {"year": [2003.0, 2003.0, 2004.0, 2004.0], "claims": [1, 3, 2, 6]}
    tariff = hglm.fit("claims ~ C(year)", rows, family="poisson").tariff()
    assert tariff.table.loc["C(year)"].index.tolist() == ["2003", "2004"]


@pytest.mark.parametrize(("current", "text"), [(100.001, "+0.0%"), (100.1, "-0.1%")])
def test_a_change_that_rounds_to_nothing_is_no_fall(current, text):
    tariff = hglm.Tariff(100, {"zone": pd.Series({"a": 1.0})}, {}, multiplicative=True)
    impact = tariff.impact({"zone": ["a"], "premium": current}, "premium")
    assert impact._document(0.05, False).facts["Change of the total"] == text
