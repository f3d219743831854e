"""Kinds of table, the choice of rows, and expressions that could change their meaning."""

import numpy as np
import pandas as pd
import pytest
from mixed_columns import table
from numpy.testing import assert_allclose, assert_array_equal

from hglm import errors
from hglm.formula import build_design


def converted(data, kind):
    if kind == "dict":
        return {name: column.tolist() for name, column in data.items()} | {"unused": [1, 2]}
    if kind == "records":
        return data.to_records(index=False)
    library = pytest.importorskip(kind)
    return library.from_pandas(data) if kind == "polars" else library.Table.from_pandas(data)


@pytest.mark.parametrize("kind", ["dict", "records", "pyarrow", "polars"])
def test_other_kinds_of_table_give_the_same_design(kind):
    data, formula = table().drop(columns="b"), "y ~ a * x + flag + (1 | c/k)"
    expected, other = build_design(formula, data), converted(data, kind)
    design = build_design(formula, other, weights=data["z"])
    assert_array_equal(design.fixed.toarray(), expected.fixed.toarray())
    assert_array_equal(design.groups[1].codes, expected.groups[1].codes)
    with pytest.raises(errors.DataError, match="another index"):
        build_design(formula, other, weights=data["z"][::-1])


@pytest.mark.parametrize(
    ("x", "message"), [([1, 2], "do not make a table"), (pd.Series([1, 2, 3])[::-1], "index")]
)
def test_a_dict_must_line_up(x, message):
    with pytest.raises(errors.DataError, match=message):
        build_design("y ~ x", {"y": pd.Series([1, 2, 3]), "x": x})


def test_the_design_and_the_table_share_nothing():
    def spoil(column):
        column[:] = 0.0
        return column

    data, weights = table().astype({"y": float}), np.ones(120)
    before = data.copy(deep=True)
    design = build_design(
        "y ~ c:x + spoil(z)", data, weights=weights, exposure="z", context={"spoil": spoil}
    )
    pd.testing.assert_frame_equal(data, before)
    matrix = design.fixed.toarray()
    data.loc[0, ["y", "x", "z"]] = weights[0] = 99.0
    assert_array_equal([design.response, design.exposure], before[["y", "z"]].T)
    assert_array_equal(design.fixed.toarray(), matrix)
    assert design.weights[0] == 1


def test_the_response_and_offsets_learn_from_the_chosen_rows():
    data = table()
    weights, kept = np.arange(120) >= 40, data[40:]
    design = build_design("center(x) ~ offset(center(z))", data, weights=weights, offset="k")
    expected = data["z"] - kept["z"].mean() + data["k"]
    assert_allclose(design.response, kept["x"] - kept["x"].mean())
    assert_allclose(design.offset, expected[40:])
    assert_allclose(design.spec.apply(data[:3]).offset, expected[:3])


def test_further_formulas_share_the_mask_and_keep_their_state():
    data = table()
    data.loc[0, "z"] = data.loc[1, "x"] = np.nan
    with pytest.warns(errors.MissingDataWarning, match="2 of 120"):
        design = build_design("y ~ x", data, auxiliary={"scale": "~ center(z)"})
    expected = data["z"][2:] - data["z"][2:].mean()
    assert_allclose(design.auxiliary["scale"].dense[1], expected)
    new = design.spec.apply(data[:5], auxiliary=["scale"])
    assert (new.rows.tolist(), new.n_input) == ([2, 3, 4], 5)
    assert_allclose(new.auxiliary["scale"].dense[1], expected[:3])


def test_cbind_drops_rows_with_no_trials_and_refuses_negative_counts():
    data = {"r": [1, 0, 2], "n": [4, 0, 2]}
    design = build_design("cbind(r, n - r) ~ 1", data)
    assert_array_equal([design.rows, design.response, design.trials], [[0, 2], [1, 2], [4, 2]])
    with pytest.raises(errors.DataError, match="negative count in 1 row"):
        build_design("cbind(r, n - r) ~ 1", data | {"r": [1, 1, 2]})


def test_levels_with_no_weight():
    data = {"y": [1, 2, 3], "g": ["a", "b", "c"], "w": [1, 0, 1]}
    for keep, levels, codes in [(False, ["a", "c"], [0, 1]), (True, ["a", "b", "c"], [0, 2])]:
        design = build_design("y ~ (1 | g)", data, weights="w", keep_empty_levels=keep)
        assert design.spec.groups[0].levels.tolist() == levels
        assert design.groups[0].codes.tolist() == codes


def test_groups_and_exposure_of_new_rows():
    spec = build_design("y ~ x + (1 | c)", table(), exposure="z", weights="k").spec
    new = {"x": [0, 1, None, 2], "c": ["B", "Z", "A", None], "z": [0, 1, 1, 1]}
    design = spec.apply(new)
    assert (design.rows.tolist(), design.weights) == ([0, 1, 3], None)
    assert_array_equal([design.groups[0].codes, design.exposure], [[1, -1, -1], [0, 1, 1]])
    assert spec.apply({"x": [0]}, exposure=2, groups=False).exposure.tolist() == [2]
    with pytest.raises(errors.DataError, match="unseen or missing levels in 2 rows"):
        spec.apply(new, unseen="raise")
    with pytest.raises(errors.DataError, match="'z', which is absent"):
        spec.apply({"x": 0, "c": "A"})


@pytest.mark.parametrize(
    "term",
    [
        "I(x > x.median())",
        "I(k - k.min())",
        "I(flag * z / np.max(z))",
        "C(x > x.mean())",
        "scale(x / len(x))",
        "above(x)",
        "offset(log(z / z.sum()))",
        "offset(above(z))",
    ],
)
def test_a_summary_of_a_column_is_not_recomputed_from_new_data(term):
    data = table()
    spec = build_design(f"y ~ {term}", data, context={"above": lambda x: x > x.mean()}).spec
    with pytest.raises(errors.FormulaError, match="depends on all rows"):
        spec.apply(data[:7])


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, knots=np.quantile(x, [0.3, 0.6]), lower_bound=x.min())",
        "np.max([x, z], axis=0)",
        "I(x * max(1, 2))",
        "c.str.count('A')",
        "capped(x)",
    ],
)
def test_expressions_that_only_look_like_summaries(term):
    data = table()
    design = build_design(f"y ~ {term}", data, context={"capped": lambda x: np.minimum(x, 1)})
    assert_allclose(design.spec.apply(data[:7]).fixed.toarray(), design.fixed.toarray()[:7])


@pytest.mark.parametrize(("term", "old", "new"), [("k == 1", int, str), ("k == '1'", str, int)])
def test_a_comparison_does_not_turn_false_with_the_type(term, old, new):
    spec = build_design(f"y ~ I({term})", table().astype({"k": old})).spec
    with pytest.raises(errors.DataError, match=r"'k' held \w+ at the fit"):
        spec.apply(table().astype({"k": new}))


def test_ordered_categories_compare_in_their_order():
    order = ["low", "medium", "high"]
    data = {"y": [1, 2, 3], "band": pd.Categorical(order, order, ordered=True)}
    design = build_design("y ~ 0 + I(band >= 'medium')", data)
    assert design.fixed.dense.tolist() == [[0, 1, 1]]
    assert design.spec.apply({"band": ["high", "low"]}).fixed.dense.tolist() == [[1, 0]]
    with pytest.raises(errors.DataError, match="'band' has 'top'"):
        design.spec.apply({"band": ["top"]})


def test_integers_beside_a_condition_do_not_overflow():
    data = {"y": [1, 2], "value": [10**7, 5], "old": [1, 0], "big": [0, 0]}
    design = build_design("y ~ 0 + I(value**3 * (old | big))", data)
    assert_allclose(design.fixed.dense, [[1e21, 0]])


@pytest.mark.parametrize(
    ("first", "dtype"), [(2**60, "int64"), (2**63, "uint64"), (2**63, "UInt64"), (10**20, object)]
)
def test_long_ids_stay_exact(first, dtype):
    ids = [first, first + 1, first + 2]
    spec = build_design("y ~ (1 | g)", {"y": [1, 2, 3], "g": pd.Series(ids, dtype=dtype)}).spec
    assert spec.groups[0].levels.tolist() == ids
    assert spec.apply({"g": [str(ids[1])]}).groups[0].codes.tolist() == [1]
    with pytest.raises(errors.DataError, match="too long to be exact"):
        spec.apply({"g": [float(ids[1])]})


@pytest.mark.parametrize("term", ["(1 | g)", "C(g)"])
def test_infinity_is_not_a_level(term):
    with pytest.raises(errors.DataError, match=r"infinite in 1 row \(first at index 2\)"):
        build_design(f"y ~ {term}", {"y": [1, 2, 3], "g": [1, 2, np.inf]})
