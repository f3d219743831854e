"""Posterior means where a parent has so many children that its mean is far from the joint mode."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hglm

PEOPLE = 4_000


def people(seed, family="poisson"):
    """Draw people within twelve groups of very unequal size, and a factor that crosses them."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(PEOPLE), 3)
    group = rng.choice(12, PEOPLE, p=rng.dirichlet(np.ones(12)))[person]
    crossed = rng.choice(8, len(person), p=rng.dirichlet(np.ones(8)))
    eta = rng.normal(0, 1.1, PEOPLE)[person] + rng.normal(0, 0.2, 12)[group]
    eta += rng.normal(0, 0.2, 8)[crossed]
    if family == "poisson":
        y = rng.poisson(1.5 * np.exp(eta))
    else:
        y = rng.binomial(10, special.expit(eta - 1)) / 10
    return pd.DataFrame({"y": y, "person": person, "group": group, "crossed": crossed})


def exact_means(data, intercept, of_person, of_group):
    """Give each person's posterior mean count a row, by sums over a grid of both effects."""
    by_person = data.groupby("person").agg(total=("y", "sum"), group=("group", "first"))
    totals, place = np.unique(by_person["total"], return_inverse=True)
    shift = np.linspace(-1, 1, 401)
    eta = np.linspace(-8, 7, 1_501)
    prior = np.exp(-((eta[:, None] - intercept - shift) ** 2) / (2 * of_person))
    likelihood = special.softmax(totals[:, None] * eta - 3 * np.exp(eta), axis=1)
    marginal = likelihood @ prior
    given_shift = (likelihood * np.exp(eta)) @ prior / marginal
    means = np.empty(len(by_person))
    for rows in by_person.groupby("group").indices.values():
        log_posterior = np.log(marginal[place[rows]]).sum(axis=0) - shift**2 / (2 * of_group)
        means[rows] = given_shift[place[rows]] @ special.softmax(log_posterior)
    return means


def test_each_person_has_the_mean_of_numerical_integration():
    data = people(1)
    fit = hglm.fit("y ~ (1 | person) + (1 | group)", data, family="poisson", random="normal")
    first_rows = data.drop_duplicates("person")
    exact = exact_means(data, fit.params["Intercept"], fit.lambdas["person"], fit.lambdas["group"])
    predicted = np.asarray(fit.predict(first_rows))
    assert_allclose(predicted, exact, rtol=0.025)
    by_group = [np.bincount(first_rows["group"], x) for x in (predicted, exact)]
    assert_allclose(*by_group, rtol=0.004)


@pytest.mark.parametrize(
    ("family", "terms"),
    [
        ("poisson", "(1 | group)"),
        ("poisson", "(1 | crossed)"),
        ("poisson", "(1 | group) + (1 | crossed)"),
        ("binomial", "(1 | group)"),
    ],
)
def test_predictions_add_up_to_the_observed_total(family, terms):
    data = people(2, family)
    trials = {"weights": np.full(len(data), 10)} if family == "binomial" else {}
    fit = hglm.fit(f"y ~ (1 | person) + {terms}", data, family=family, random="normal", **trials)
    assert fit.predict(data).sum() == pytest.approx(data["y"].sum(), rel=0.003)
