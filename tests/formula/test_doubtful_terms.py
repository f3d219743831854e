"""A term that is probably not what the user meant gives one of our errors or warnings."""

import numpy as np
import pytest

from hglm.errors import DataError, DataWarning, FormulaError
from hglm.formula import build_design


def column_names(term, x):
    return build_design(f"y ~ {term}", {"y": np.arange(len(x)), "x": x}).spec.fixed.names


@pytest.mark.parametrize("term", ["{x, 1}", "{x+1,}", "{x, x}", "{[x]}", "I([x, [1]])"])
def test_several_columns_in_one_term_are_refused(term):
    with pytest.raises(FormulaError, match="stray comma"):
        column_names(term, np.arange(8.0))


def test_an_array_of_three_dimensions_is_refused():
    with pytest.raises(FormulaError, match="3 dimensions"):
        column_names("{x.values.reshape(2, 2, 2)}", np.arange(8.0))


@pytest.mark.parametrize("count", [13, 99, 100])
@pytest.mark.parametrize("form", ["02", ""])
def test_numbers_as_text_make_a_factor_with_a_warning(count, form):
    ages = [format(k, form) for k in range(count)]
    with pytest.warns(DataWarning, match=f"'x' holds numbers as text.* {count} levels"):
        assert len(column_names("x", ages)) == count
    assert len(column_names("C(x)", ages)) == count


def test_more_than_a_hundred_numbers_as_text_are_refused():
    with pytest.raises(DataError, match="101 levels"):
        column_names("x", [f"{k:03}" for k in range(101)])


@pytest.mark.parametrize(
    "labels", [[f"{k:02}" for k in range(1, 13)], [f"{k}-{k + 2}" for k in range(18, 90, 3)]]
)
def test_months_and_bands_make_a_factor_without_a_warning(labels):
    assert len(column_names("x", labels)) == len(labels)
