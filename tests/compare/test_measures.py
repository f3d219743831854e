"""Each measure and its influences on a few rows, against sums over pairs and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate

from hglm import errors
from hglm.compare.deviance import Deviance
from hglm.compare.measures import Measure, gini, mean_gini, ratio
from hglm.families import make_family

ACTUAL = np.array([0.0, 3.5, 1.2, 0.0, 7.0, 0.4, 2.1, 0.3])
VOLUME = np.array([0.5, 1.5, 0.7, 2.0, 1.1, 0.3, 2.6, 0.9])
RATE = np.array([0.4, 2.0, 0.9, 0.4, 1.3, 2.0, 0.1, 3.0])


def gini_by_pairs(actual, volume, rate):
    """The chance that a unit of loss has a higher rate than a unit of volume, less the reverse."""
    return actual @ np.sign(rate[:, None] - rate) @ volume / actual.sum() / volume.sum()


def influences(measure):
    """Differentiate a function of the numbers of copies of the rows."""
    steps = 1e-6 * np.eye(len(ACTUAL))
    return [(measure(1 + step) - measure(1 - step)) / 2e-6 for step in steps]


def test_a_ratio_and_its_influences():
    found = ratio(ACTUAL, VOLUME)
    assert found.value == approx(14.5 / 9.6)
    assert_allclose(found.influence, influences(lambda c: c @ ACTUAL / (c @ VOLUME)), atol=1e-8)


def test_a_ratio_that_is_undefined_or_infinite_has_no_error():
    undefined, infinite = ratio(VOLUME, 0 * VOLUME), ratio(np.inf * VOLUME, VOLUME)
    assert np.isnan(undefined.value)
    assert infinite.value == np.inf
    assert np.isnan([undefined.influence, infinite.influence]).all()
    assert ratio(np.array([2.0, 1.0]), np.array([0.25, 0.75])).value == 3


def test_gini_and_its_influences():
    found = gini(ACTUAL, VOLUME, RATE)
    assert found.value == approx(gini_by_pairs(ACTUAL, VOLUME, RATE))
    expected = influences(lambda c: gini_by_pairs(c * ACTUAL, c * VOLUME, RATE))
    assert_allclose(found.influence, expected, atol=1e-8)


@pytest.mark.parametrize("size", [1e-9, 1, -1, 1e9])
def test_rates_tie_only_within_rounding(size):
    actual, volume = np.array([1.0, 4.0]), np.array([3.0, 2.0])
    tied = gini(actual, volume, size * np.array([1, 1 + 1e-14]))
    assert tied.value == 0
    assert not tied.influence.any()
    apart = gini(actual, volume, size * np.array([1, 1 + 1e-10]))
    assert apart.value == approx(np.sign(size) * (4 * 3 - 1 * 2) / 25)


def test_the_mean_gini_leaves_out_a_fold_with_no_losses():
    folds = np.array([1, 0, 3, 1, 0, 3, 0, 3])
    actual = np.where(folds == 3, ACTUAL / 10, ACTUAL)  # A total below one still counts.

    def expected(copies):
        columns = np.array([copies * actual, copies * VOLUME, RATE])
        return np.mean([gini_by_pairs(*columns[:, folds == k]) for k in (0, 3)])

    found = mean_gini(actual, VOLUME, RATE, folds)
    assert found.value == approx(expected(1))
    assert_allclose(found.influence, influences(expected), atol=1e-8)
    assert np.isnan(mean_gini(0 * ACTUAL, VOLUME, RATE, folds).value)
    assert np.isnan(mean_gini(ACTUAL, VOLUME, np.append(RATE[1:], np.inf), folds).value)


def test_the_error_of_a_difference_is_clustered():
    difference = Measure(5, np.array([4.0, 1, -2, -3])) - Measure(2, np.array([1.0, -1, 2, -2]))
    assert difference.value == 3
    assert difference.standard_error(np.arange(4)) == approx(np.sqrt(4 / 3 * (9 + 4 + 16 + 1)))
    assert difference.standard_error(np.array([0, 1, 2, 0])) == approx(np.sqrt(3 / 2 * 24))
    assert difference.standard_error(np.array([0, 0, 1, 1])) == approx(10)
    assert np.isnan(difference.standard_error(np.zeros(4, dtype=int)))


@pytest.mark.parametrize(
    ("power", "name"),
    [
        (0, "squared error"),
        (1, "Poisson"),
        (1.25, "Tweedie, power 1.25"),
        (2, "gamma"),
        (3, "inverse Gaussian"),
    ],
)
def test_the_unit_deviance_is_its_integral(power, name):
    deviance = Deviance.of_power(power)
    y, mu = np.array([0.3, 2.5, 1.7]), np.array([1.2, 0.6, 1.7])
    expected = [
        2 * integrate.quad(lambda t, y: (y - t) / t**power, start, end, (end,))[0]
        for start, end in zip(mu, y, strict=True)
    ]
    assert deviance.name == name
    assert_allclose(deviance.unit(y, mu), expected)


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
def test_a_negative_mean_is_impossible_whatever_the_response(power):
    y = np.array([0.0 if power < 2 else 0.1, 2.0])
    assert Deviance.of_power(power).unit(y, np.array([-0.5, -0.5])).tolist() == [np.inf] * 2


def test_means_on_and_past_the_edge():
    y, mu = np.array([0.0, 1.0]), np.zeros(2)
    assert Deviance.of_power(1).unit(y, mu).tolist() == [0, np.inf]
    assert Deviance.of_power(0).unit(y, mu - 2) == approx([4, 9])
    binomial = Deviance.of_family(make_family("binomial"))
    found = binomial.unit(np.array([0.0, 1, 1, 0, 0]), np.array([-0.1, 1.1, 1, 0, 0.3]))
    assert found == approx([np.inf, np.inf, 0, 0, -2 * np.log(0.7)])


@pytest.mark.parametrize(
    ("family", "power"),
    [
        ("gaussian", 0),
        ("student_t", 0),
        ("truncated_poisson", 1),
        ("negative_binomial_1", 1),
        ("beta_prime", 2),
        ("inverse_gaussian", 3),
        ("binomial", None),
    ],
)
def test_the_power_that_suits_a_family(family, power):
    assert Deviance.of_family(make_family(family)).power == power


def test_folds_with_different_powers_share_the_mean():
    folds = [Deviance.of_power(power) for power in (1.2, 1.3, 1.8)]
    assert Deviance.shared_by(folds).power == approx(4.3 / 3)
    assert Deviance.shared_by(folds[:2]).power == approx(1.25)
    assert Deviance.shared_by(folds[:1]) is folds[0]


@pytest.mark.parametrize("power", [-0.5, np.inf, np.nan, True, "1"])
def test_a_power_must_be_a_number_from_zero(power):
    with pytest.raises(errors.ModelError, match="power="):
        Deviance.of_power(power)


@pytest.mark.parametrize(
    ("power", "count"), [(0, 0), (1, 1), (1.9, 1), (2, 2), (2.5, 2), (3, 2)], ids=str
)
def test_responses_outside_the_deviances_range_are_counted(power, count):
    y = np.array([-1, 0, 0.5, 3])
    Deviance.of_power(power).check(y[count:])
    if count:
        with pytest.raises(errors.DataError, match=f"{count} of the 4 rows"):
            Deviance.of_power(power).check(y)
