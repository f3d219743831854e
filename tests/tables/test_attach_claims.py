"""attach_claims counts each claim once, and says what it leaves out."""

import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import DataError, DataWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("error")
OPTIONS = {"on": ["id", "year"], "amount": "paid", "by": "peril"}


@pytest.fixture
def policies():
    rows = {"id": ["b", "a", "b", "c"], "year": [2004.0, 2003.0, 2003.0, 2003.0]}
    return pd.DataFrame(rows, index=[7, 7, 2, 5])


@pytest.fixture
def claims():
    return pd.DataFrame(
        {
            "id": ["b", "b", "b", "a", "b"],
            "year": [2003, 2003, 2004, 2003, 2004],
            "peril": ["Fire", "Fire", "Own damage", "Fire", "Fire"],
            "paid": [100.0, 250.5, 40.0, 0.0, 7.0],
        }
    )


def test_numbers_and_amounts_by_peril_without_nil_claims(policies, claims):
    expected = policies.assign(
        n_Fire=[1, 0, 2, 0],
        amount_Fire=[7.0, 0.0, 350.5, 0.0],
        n_Own_damage=[1, 0, 0, 0],
        amount_Own_damage=[40.0, 0.0, 0.0, 0.0],
    )
    pd.testing.assert_frame_equal(hglm.attach_claims(policies, claims, **OPTIONS), expected)
    assert list(policies) == ["id", "year"]


def test_without_perils_or_amounts(policies, claims):
    book = hglm.attach_claims(policies, claims, on=["id", "year"], amount="paid")
    assert book["n_claims"].tolist() == [2, 0, 2, 0]
    assert book["amount_claims"].tolist() == [47, 0, 350.5, 0]
    counted = hglm.attach_claims(policies, claims, on=["id", "year"])
    assert list(counted) == ["id", "year", "n_claims"]
    assert counted["n_claims"].tolist() == [2, 1, 2, 0]


@pytest.mark.parametrize("kind", [str, "Int64", "category", float])
def test_keys_match_across_types(policies, claims, kind):
    book = hglm.attach_claims(policies, claims.astype({"year": kind}), **OPTIONS)
    assert book["n_Fire"].tolist() == [1, 0, 2, 0]


def test_other_kinds_of_table(policies, claims):
    arrow = pytest.importorskip("pyarrow")
    tables = (arrow.Table.from_pandas(x, preserve_index=False) for x in (policies, claims))
    assert hglm.attach_claims(*tables, **OPTIONS)["n_Fire"].tolist() == [1, 0, 2, 0]


def test_claims_with_no_policy_or_no_key_are_reported(policies, claims):
    claims.loc[0, "id"] = None
    claims.loc[1, "year"] = 2005
    claims.loc[2, "id"] = "c"  # Each part of this key exists, but not the two together.
    with pytest.warns(DataWarning, match=r"3 of 5 claims.* 390\.50 of 397\.50.*'b', 2005"):
        book = hglm.attach_claims(policies, claims, **OPTIONS)
    assert book["amount_Fire"].tolist() == [7, 0, 0, 0]
    assert not book["n_Own_damage"].any()


def test_no_claims_at_all(policies, claims):
    book = hglm.attach_claims(policies, claims[:0], on=["id", "year"], amount="paid")
    assert not book[["n_claims", "amount_claims"]].to_numpy().any()


def test_claims_with_no_peril_are_kept(policies, claims):
    claims.loc[1, "peril"] = None
    with pytest.warns(DataWarning, match="missing in 1 row.*'Missing'"):
        book = hglm.attach_claims(policies, claims, **OPTIONS)
    assert book["amount_Missing"].tolist() == [0, 0, 250.5, 0]


def test_repeated_and_missing_policy_keys_are_refused(policies, claims):
    with pytest.raises(DataError, match=r"repeat 1 value .*'b'.*drop_duplicates\(\['id'\]\)"):
        hglm.attach_claims(policies, claims, on="id")
    with pytest.raises(DataError, match="policies' 'id' is missing in 1 row"):
        hglm.attach_claims(policies.assign(id=["b", None, "b", "c"]), claims, **OPTIONS)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("paid", np.nan, "missing or infinite in 1 row"),
        ("paid", -30.0, "negative in 1 row.* by 30 in all"),
        ("peril", "Own-damage", "'Own damage', 'Own-damage' differ only"),
    ],
)
def test_faulty_claims_are_refused(policies, claims, column, value, words):
    claims.loc[0, column] = value
    with pytest.raises(DataError, match=words):
        hglm.attach_claims(policies, claims, **OPTIONS)


def test_names_that_are_absent_or_taken(policies, claims):
    with pytest.raises(FormulaError, match="The claims have no column 'year'"):
        hglm.attach_claims(policies, claims.drop(columns="year"), **OPTIONS)
    with pytest.raises(DataError, match="already have 'amount_Fire'"):
        hglm.attach_claims(policies.assign(amount_Fire=1), claims, **OPTIONS)
    with pytest.raises(DataError, match="on= must name"):
        hglm.attach_claims(policies, claims, on=[])
