"""A tariff's factors combine to the prediction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm import credibility

LABELS = ["=1+1", "<b>&", "a_b%$#", "x|y\\", "01001", "@é", "-z", "$x^$"]
DATA = portfolio().assign(h=lambda d: np.array(LABELS)[d["h"]])


@pytest.fixture(scope="module")
def fit():
    return hglm.fit("y ~ x + f + (1 | h)", DATA, **options("poisson"))


def test_the_tariff_multiplies_out():
    data = portfolio("gamma").assign(age=lambda d: d["g"] * 3)
    fit = hglm.fit(
        "y ~ f * C(w > 3) + f:x + bs(age, df=4) + (1 | h/f) + (0 + x | g)", data, **options("gamma")
    )
    tariff, data = fit.tariff(), data.assign(**{"C(w > 3)": data["w"] > 3})
    premium = np.full(300, tariff.base)
    for tables, power in ((tariff.relativities, 1), (tariff.per_unit, data["x"])):
        for table in tables.values():
            premium *= table.reindex(data.set_index(table.index.names).index).to_numpy() ** power
    assert_allclose(premium, fit.predict(data))
    assert tariff.relativities["f"]["a"] == 1


def test_an_additive_credibility_tariff_adds_up():
    fit = credibility.additive("y ~ (1 | g) + (1 | h)", DATA, weights="w")
    tariff = fit.tariff()
    parts = (tariff.relativities[k][DATA[k]].to_numpy() for k in "gh")
    assert_allclose(tariff.base + sum(parts), fit.predict(DATA))
