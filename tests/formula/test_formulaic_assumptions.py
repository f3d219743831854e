"""What the formula layer assumes of formulaic. A failure here means that formulaic has changed."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula, model_matrix
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import SumContrasts, TreatmentContrasts
from formulaic.utils.cast import as_columns
from numpy.testing import assert_allclose

X = np.linspace(1, 9, 30) ** 1.5
STATEFUL = {
    "bs": {"df": 5},
    "cr": {"df": 4},
    "cs": {"df": 4},
    "cc": {"df": 4},
    "poly": {"degree": 3},
    "scale": {},
    "center": {},
    "standardize": {},
}


def tokens(text):
    return [(token.kind.value, token.token) for token in tokenize(text)]


def as_array(value):
    columns = as_columns(value)
    return np.column_stack(list(columns.values()) if isinstance(columns, dict) else [columns])


def test_calls_and_quoted_names_are_single_tokens_and_are_not_evaluated():
    assert tokens("I(a | (1 / 0)) + `b|c` + {d | e}") == [
        ("python", "I(a | (1 / 0))"),
        ("operator", "+"),
        ("name", "b|c"),
        ("operator", "+"),
        ("python", "d | e"),
    ]


def test_brackets_are_context_and_neighbouring_operators_merge():
    kinds = [kind for kind, _ in tokens("(1 || g)")]
    assert kinds == ["context", "value", "operator", "name", "context"]
    operator = list(tokenize("y ~ -1"))[1]
    assert (operator.token, operator.source_start, operator.source_end) == ("~-", 2, 4)


def test_terms_are_ordered_by_degree_and_factors_say_how_to_evaluate_them():
    terms = list(Formula("a:b + log(x) + `c d`"))
    assert [[(f.expr, f.eval_method.value) for f in term.factors] for term in terms] == [
        [("1", "literal")],
        [("log(x)", "python")],
        [("c d", "lookup")],
        [("a", "lookup"), ("b", "lookup")],
    ]


def test_the_first_factor_of_an_interaction_varies_fastest():
    data = pd.DataFrame({"a": list("pqpq"), "b": list("uuvv")}, dtype=object)
    names = ["a[p]:b[u]", "a[q]:b[u]", "a[p]:b[v]", "a[q]:b[v]"]
    assert list(model_matrix("0 + a:b", data).columns) == names


@pytest.mark.parametrize("formula", ["a:b", "0 + a + b", "a / b", "x:a + a:b", "a * b * x"])
def test_the_structure_does_not_depend_on_the_levels(formula):
    def structure(k):
        labels = pd.Categorical(range(k))
        data = pd.DataFrame({"a": labels, "b": labels, "x": X[:k]})
        return [
            [[(part.factor.expr, part.reduced) for part in x.factors] for x in row.scoped_terms]
            for row in model_matrix(formula, data).model_spec.structure
        ]

    assert structure(2) == structure(5)


def test_contrasts_need_only_the_levels():
    assert list(TreatmentContrasts(base=2).get_coding_column_names([1, 2, 3], True)) == [1, 3]
    assert_allclose(SumContrasts().get_coding_matrix([1, 2, 3], True), [[1, 0], [0, 1], [-1, -1]])


def test_the_stateful_transforms_are_the_known_ones():
    found = {k for k, x in TRANSFORMS.items() if getattr(x, "__is_stateful_transform__", False)}
    assert found - {"Q"} == set(STATEFUL)


@pytest.mark.parametrize("name", STATEFUL)
def test_a_transform_fills_its_state_once(name):
    state = {}
    whole = as_array(TRANSFORMS[name](X, **STATEFUL[name], _state=state))
    learnt = repr(state)
    part = as_array(TRANSFORMS[name](X[3:6], **STATEFUL[name], _state=state))
    assert_allclose(part, whole[3:6], atol=1e-12)
    assert repr(state) == learnt


@pytest.mark.parametrize("name", ["bs", "cr"])
def test_the_words_by_which_we_know_an_error_of_range(name):
    with pytest.raises(ValueError, match=r"extend.*bound"):
        TRANSFORMS[name](X, df=4, upper_bound=20, extrapolation="raise")
