"""Labels keep their levels in another type or spelling, or the user is told."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from simulate import portfolio

import hglm
from hglm.errors import DataError, DataWarning
from hglm.formula import build_design
from hglm.formula.labels import match

STARTS = pd.date_range("2021", periods=6, freq="QS")
DAYS = pd.to_datetime(["2021-01-02", "2021-02-01", "2021-03-25"])
SIZES = np.array([1 / 3, 1.1, 1.2, 2.0])
TOWNS = ["Genève", "Zug", "Zürich"]
DECOMPOSED = [unicodedata.normalize("NFD", town) for town in TOWNS]
OVERLAPPING = pd.IntervalIndex.from_breaks([0, 1, 2, 3], closed="both")
SPANS = pd.IntervalIndex.from_breaks(STARTS.tz_localize("UTC"))
LOCAL_SPANS = pd.IntervalIndex.from_breaks(STARTS.tz_localize("UTC").tz_convert("Europe/Zurich"))
IDS = [10**17 + k for k in range(20)]


def design_of(labels, term="(1 | g)"):
    return build_design(f"y ~ {term}", {"y": np.arange(len(labels)), "g": labels})


def codes(fitted, new):
    return design_of(fitted).spec.apply({"g": new}).groups[0].codes.tolist()


PAIRS = [
    (SIZES.astype("f4"), SIZES),
    (SIZES[1:].astype("f4"), ["1.1", "1.2", "2"]),
    (STARTS, STARTS.tz_localize("UTC")),
    (STARTS.tz_localize("Europe/Zurich"), STARTS.tz_localize("UTC")),
    (STARTS.tz_localize("Europe/Zurich"), STARTS.tz_localize("Europe/Zurich").tz_convert("UTC")),
    (STARTS.to_period("Q"), STARTS.to_period("M")),
    (STARTS.to_period("Q"), STARTS),
    (STARTS.to_period("Q"), STARTS.to_period("Q").strftime("Q%q %Y")),
    (STARTS.to_period("M"), STARTS.strftime("%b %Y")),
    (STARTS.date, STARTS),
    (DAYS, DAYS.strftime("%Y%m%d").astype(int)),
    *(
        (ours, DAYS.strftime(form))
        for ours in (DAYS, DAYS.strftime("%Y-%m-%d"))
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    ),
    (TOWNS, DECOMPOSED),
    (pd.Categorical(TOWNS), pd.Categorical(DECOMPOSED)),
    (OVERLAPPING, OVERLAPPING.copy(deep=True)),
    (OVERLAPPING, OVERLAPPING.astype(str)),
    (SPANS, LOCAL_SPANS),
]


@pytest.mark.parametrize(("fitted", "new"), [*PAIRS, *(pair[::-1] for pair in PAIRS)])
@pytest.mark.parametrize("term", ["(1 | g)", "(1 | g:y)", "C(g)"])
def test_the_same_labels_in_another_form(fitted, new, term):
    design = design_of(fitted, term)
    again = design.spec.apply({"g": new, "y": np.arange(len(new))})
    assert_allclose(again.fixed.toarray(), design.fixed.toarray())
    assert [x.codes.tolist() for x in again.groups] == [x.codes.tolist() for x in design.groups]


def test_months_fall_in_their_quarters():
    months = pd.period_range("2020-12", periods=5, freq="M")
    assert codes(STARTS.to_period("Q"), months) == [-1, 0, 0, 0, 1]
    with pytest.raises(DataError, match="several fitted levels"):
        codes(months, STARTS.to_period("Q"))
    with pytest.raises(DataError, match="the same one"):
        match(months, STARTS.to_period("Q"), "g")


@pytest.mark.parametrize("fitted", [DAYS, DAYS.strftime("%Y-%m-%d")])
def test_an_unclear_order_of_day_and_month_is_named(fitted):
    with pytest.raises(DataError, match=r"'01/02/2021'.*day or the month"):
        codes(fitted, ["01/02/2021"])


def test_one_spelling_on_both_sides_needs_no_order():
    assert codes(["01/02/2021", "01/03/2021"], ["1/3/2021", "02/01/2021"]) == [1, -1]


def test_whole_numbers_do_not_meet_by_rounding():
    assert codes([0.5, 2.0**24], [0.5, 2.0**24 + 1]) == [0, -1]


def test_both_unicode_forms_are_one_label():
    assert design_of(TOWNS + DECOMPOSED).spec.groups[0].levels.tolist() == TOWNS
    assert match(pd.Index(TOWNS), pd.Index(DECOMPOSED), "g").tolist() == [0, 1, 2]
    for towns in (TOWNS, DECOMPOSED):
        formula = f"y ~ 0 + I(g == '{DECOMPOSED[2]}') + g.isin(big)"
        design = build_design(
            formula, {"y": [1, 2, 3], "g": towns}, context={"big": DECOMPOSED[2:]}
        )
        assert design.fixed.toarray().tolist() == [[0, 0], [0, 0], [1, 1]]


def test_a_warning_when_no_level_is_known():
    fit = hglm.fit("y ~ (1 | g)", portfolio(), family="poisson", weights="w")
    new = {"g": [-1, -2]}
    with pytest.warns(DataWarning, match="No level of 'g' is known"):
        prior = fit.predict(new)
    assert_allclose(fit.predict(new, effects="population"), prior)
    assert_allclose(fit.predict({"g": [None, None]}), prior)
    assert_allclose(fit.predict({"g": [-1, 0]})[0], prior[0])


@pytest.mark.parametrize(
    "column",
    [
        [*IDS, None],
        [*IDS, np.nan],
        [*map(Decimal, IDS), None],
        pl.Series([*IDS, None]),
        pa.array([*IDS, None]),
    ],
)
def test_long_ids_with_a_gap(column):
    with pytest.warns(hglm.errors.MissingDataWarning):
        assert design_of(column).spec.groups[0].levels.tolist() == IDS


@pytest.mark.parametrize("term", ["(1 | g)", "(1 | g:y)", "C(g)"])
def test_long_floats_are_refused_at_the_fit(term):
    with pytest.raises(DataError, match="too long to be exact"):
        design_of(np.array(IDS, dtype=float), term)


def test_long_float32_ids_are_refused():
    with pytest.raises(DataError, match="too long to be exact"):
        design_of(np.arange(2**24, 2**24 + 9).astype("f4"))


@pytest.mark.parametrize(
    ("column", "base"),
    [
        (pl.Series(list("cab"), dtype=pl.Categorical), "a"),
        (pa.array(list("cab")).dictionary_encode(), "a"),
        (pl.Series(list("cab"), dtype=pl.Enum(list("bca"))), "b"),
    ],
)
def test_the_base_level_ignores_the_order_of_rows(column, base):
    assert design_of(column, "g").spec.fixed.factors[0].levels[0] == base


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%Y-%m-%d %H:%M"])
def test_text_dates_are_no_factor_unless_asked_for(form):
    with pytest.raises(DataError, match="holds dates"):
        design_of(DAYS.strftime(form), "g")
    assert design_of(DAYS.strftime(form), "C(g)").fixed.width == 3


def test_codes_that_resemble_dates_stay_a_factor():
    assert design_of(["01.11.12", "01.11.20", "10-20"], "g").fixed.width == 3


def test_intervals_in_two_time_zones_match_by_their_instants():
    assert match(LOCAL_SPANS[::-1], SPANS, "g").tolist() == [4, 3, 2, 1, 0]
    an_hour_off = pd.IntervalIndex.from_breaks(STARTS.tz_localize("Europe/Zurich"))
    assert match(an_hour_off, SPANS, "g").tolist() == [-1] * 5
