"""The base levels that a tariff takes, and its intervals against them."""

import numpy as np
import pandas as pd
import pytest
from handmade import slope, table, tariff
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm import errors


def weighted(name, cells, **others):
    """Take (entry, exposure) by label."""
    entries, exposure = zip(*cells.values(), strict=True)
    values = dict(zip(cells, entries, strict=True))
    return table(name, values, cells={"exposure": exposure}, **others)


def test_the_log_names_each_perils_base():
    one = tariff(10, weighted("zone", {"a": (1, 2), "b": (2, 5), "c": (4, 3)}), name="theft")
    other = tariff(3, weighted("zone", {"a": (1, 2), "b": (3, 0.5), "c": (5, 3)}), name="fire")
    both = (one + other + 25).rebase()
    assert both.changes[-1] == "Rebased theft: zone at b. Rebased fire: zone at c."
    assert [x.base for x in both.perils.values()] == [20, 15, 25]
    assert tariff(1, slope("x", 2.0)).rebase().changes == []


def test_nested_terms_take_a_model_of_the_base_make():
    makes = weighted("make", {"c": (2, 18), "v": (3, 10)})
    models = {("c", "c1"): (1.1, 5), ("c", "c2"): (1.2, 7), ("c", "c3"): (1.3, 6)}
    models |= {("v", "v1"): (1.4, 9), ("v", "v2"): (1.5, 1)}
    rebased = tariff(10, weighted("make:model", models), makes).rebase()
    assert rebased.changes == ["Rebased: make:model at c:c2; make at c."]
    assert rebased.base == pytest.approx(10 * 2 * 1.2)


def test_crossed_terms_take_a_combination_that_has_exposure():
    cells = {("p", "u"): (1, 0), ("p", "v"): (1, 4), ("p", "w"): (1, 3), ("q", "u"): (1, 6)}
    first = weighted("a", {"p": (1, 7), "q": (2, 6)})
    second = weighted("b", {"u": (1, 6), "v": (2, 4), "w": (3, 3)})
    rebased = tariff(1, first, second, weighted("a:b", cells)).rebase()
    assert rebased.changes == ["Rebased: a at p; b at v; a:b at p:v."]


def test_amounts_and_the_unseen_level_move_with_the_base():
    amounts = table("zone", {"a": 0, "b": 3}, multiplicative=False, unseen=1.0)
    rebased = tariff(7, amounts).rebase({"zone": "b"})
    assert rebased.table["amount"].tolist() == [10, -3, 0, -2]


def test_bases_that_are_refused():
    own = tariff(1, table("zone", {"a": 1, "b": np.nan}))
    for levels, message in [
        (None, "does not know the exposure"),
        ({"zone": "b"}, "cannot be a base level"),
        ("zone", "takes a dict"),
    ]:
        with pytest.raises(errors.ModelError, match=message):
            own.rebase(levels)


def small_design(seed):
    """Levels a and b are compared within groups, and c between them."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": np.repeat(np.arange(7), 6)})
    rows["f"] = np.where(rows["g"] < 4, np.array(list("aababb"))[rows.index % 6], "c")
    rows["y"] = np.exp(rng.normal(size=7)[rows["g"]] / 2 + rng.normal(size=42) / 5)
    return rows[2:]


def ends(own):
    return own._contents.tables[0].cells[["lower", "upper"]]


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_each_contrast_has_its_own_degrees_of_freedom(ddf, tmp_path):
    rows = small_design(0)
    hglm.fit("y ~ f + (1 | g)", rows, ddf=ddf).tariff().save(tmp_path / "t.json")
    rebased = hglm.load(tmp_path / "t.json").load(3).rebase({"f": "b"})
    on_b = hglm.fit("y ~ C(f, contr.treatment(base='b')) + (1 | g)", rows, ddf=ddf)
    assert on_b.df.iloc[1] > 25 > 6 > on_b.df.iloc[2]
    assert_allclose(ends(rebased).loc[["a", "c"]], 3 * on_b.conf_int()[1:], rtol=1e-4)


@pytest.mark.parametrize("second_ddf", ["satterthwaite", "normal"])
def test_a_product_has_welchs_degrees_of_freedom(second_ddf):
    def fits(formula):
        return [
            hglm.fit(formula, small_design(seed), family="gamma", method="ML", ddf=ddf)
            for seed, ddf in ((1, "satterthwaite"), (2, second_ddf))
        ]

    first, second = (fit.tariff() for fit in fits("y ~ f + (1 | g)"))
    on_b = fits("y ~ C(f, contr.treatment(base='b')) + (1 | g)")
    variance = sum(fit.bse[1:] ** 2 for fit in on_b)
    df = variance**2 / sum(fit.bse[1:] ** 4 / fit.df[1:] for fit in on_b)
    for product in (first * second, second * first):
        found = np.log(ends(product.rebase({"f": "b"})).loc[["a", "c"]])
        margin = (found["upper"] - found["lower"]) / 2
        assert_allclose(margin, stats.t.ppf(0.975, df) * np.sqrt(variance), rtol=1e-3)
