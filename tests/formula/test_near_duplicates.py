"""The warning of labels that differ only in case or spaces."""

import warnings

import pandas as pd
import pytest

from hglm.errors import DataWarning
from hglm.formula.labels import check_near_duplicates


@pytest.mark.parametrize(
    "labels",
    [["P1", "p1", "q"], ["a b", "ab", "c"], ["x", "Maß", "MASS"], ["", " ", "a"], ["a\0B", "a\0b"]],
)
def test_labels_that_fold_alike_are_named(labels):
    with pytest.warns(DataWarning, match="differ only in case or spaces"):
        check_near_duplicates(pd.Index(labels), "g")


@pytest.mark.parametrize("labels", [["p1", "p2"], ["P 1", "P 2"], ["A\0b", "a", "B"]])
def test_other_labels_pass(labels):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_near_duplicates(pd.Index(labels), "g")
    assert not caught
