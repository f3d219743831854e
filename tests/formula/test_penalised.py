"""A penalised term that the library has never heard of works through the interface alone."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.formula.matrix import PENALISED_PLANS
from hglm.formula.penalised import PenalisedPlan, PenalisedTerm, read_argument


@dataclass(frozen=True)
class Cells(PenalisedTerm):
    """Two components, with no free column: the first factor's levels, and the cells of both."""

    term: str
    curves: tuple[str, ...]
    own: tuple[int, int]
    sizes: tuple[int, int]

    @property
    def factors(self):
        return list(self.own)

    @property
    def roughness(self):
        a, b = self.sizes
        return np.repeat(np.eye(2), [a, a * b], axis=1)

    def tabulate(self, values):
        a, b = self.sizes
        first, second = (values[k] for k in self.own)
        table = np.hstack([np.repeat(np.eye(a), b, axis=0), np.eye(a * b)])
        return (first * b + second).astype(np.int32), table


@dataclass(frozen=True)
class CellsPlan(PenalisedPlan):
    arguments: tuple
    name = "cells"
    by = None

    @classmethod
    def read(cls, text, context):
        return cls(tuple(map(read_argument, ast.parse(text, mode="eval").body.args)))

    def learn(self, factors, own, context, reduce, volumes_of):
        sizes = tuple(len(factors[k].levels) for k in own)
        return Cells(self.term, (self.term,), tuple(own), sizes)


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setitem(PENALISED_PLANS, "cells", CellsPlan)
    rng = np.random.default_rng(0)
    a, b, _ = np.indices((8, 4, 5)).reshape(3, -1)
    y = rng.normal(size=8)[a] + 0.7 * rng.normal(size=(8, 4))[a, b] + rng.normal(size=len(a))
    return pd.DataFrame(
        {"a": np.array(list("abcdefgh"))[a], "b": np.array(list("wxyz"))[b], "y": y}
    )


def test_each_component_gets_the_credibility_of_a_balanced_nested_design(data):
    fit = hglm.fit("y ~ cells(a, b)", data)
    # There REML is the analysis of variance: a credibility is one less a ratio of mean squares.
    y = data["y"]
    of_level, of_cell = (y.groupby([data[x] for x in by]).transform("mean") for by in ("a", "ab"))
    within = np.square(y - of_cell).sum() / (160 - 32)
    cells = np.square(of_cell - of_level).sum() / (32 - 8)
    levels = np.square(of_level - y.mean()).sum() / (8 - 1)
    expected = (
        y.mean()
        + (1 - within / levels) * (of_level - y.mean())
        + (1 - within / cells) * (of_cell - of_level)
    )
    assert_allclose(fit.predict(data), expected, atol=1e-4)
    assert_allclose(fit.scale, within, rtol=1e-4)
    assert_allclose(fit.tariff().predict(data), expected, atol=1e-4)
    means = fit.marginal_means("a")["estimate"]
    assert_allclose(means, expected.groupby(data["a"]).mean(), atol=1e-4)
    edf = 7 * (1 - within / levels) + 24 * (1 - within / cells)
    assert_allclose(fit.smooths.loc["cells(a, b)", "edf"], edf, rtol=1e-4)


def test_it_is_tested_tabulated_and_nested_like_any_term(data):
    fit = hglm.fit("y ~ cells(a, b)", data, method="ML")
    assert fit.anova().loc["cells(a, b)", "pvalue"] < 1e-6
    assert fit.wald_test("cells(a, b)").pvalue < 1e-6
    assert len(fit.relativities("cells(a, b)")) == 32
    assert "cells(a, b)" in str(fit.summary())
    assert hglm.compare.likelihood_ratio(hglm.fit("y ~ 1", data, method="ML"), fit).pvalue < 1e-6
