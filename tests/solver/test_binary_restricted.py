"""On thin binary levels the default is the maximum of the exact restricted likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize, special

import hglm

LEVELS = 111
ROWS = 4
NODES, WEIGHTS = hermegauss(48)


def restricted_likelihood(design, successes, variance):
    """Give the profile likelihood less half the log determinant of its exact information in β."""
    beta = np.zeros(design.shape[1])
    for _ in range(12):
        eta = (design @ beta)[:, None] + np.sqrt(variance) * NODES
        chance = special.expit(eta)
        masses = WEIGHTS * np.exp(successes[:, None] * eta - ROWS * np.logaddexp(0, eta))
        posterior = masses / masses.sum(axis=1, keepdims=True)
        scores = successes[:, None] - ROWS * chance
        score = (posterior * scores).sum(axis=1)
        curvature = (posterior * (ROWS * chance * (1 - chance) - scores**2)).sum(axis=1) + score**2
        information = design.T * curvature @ design
        beta += np.linalg.solve(information, design.T @ score)
    return np.log(masses.sum(axis=1)).sum() - np.linalg.slogdet(information)[1] / 2


@pytest.mark.parametrize("seed", [500, 501, 502])
def test_laplaces_information_about_beta_serves_for_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(LEVELS), rng.normal(size=(LEVELS, 6))])
    eta = design @ [0.2, 0.4, 0.7, -0.1, 1.0, -0.2, 0.1] + rng.normal(0, np.sqrt(2.36), LEVELS)
    successes = rng.binomial(ROWS, special.expit(eta))
    data = pd.DataFrame(np.repeat(design[:, 1:], ROWS, axis=0), columns=list("abcdef"))
    data["g"] = np.repeat(np.arange(LEVELS), ROWS)
    data["y"] = (np.arange(ROWS) < successes[:, None]).ravel().astype(int)

    fit = hglm.fit("y ~ a + b + c + d + e + f + (1 | g)", data, family="binomial", random="normal")
    exact = optimize.minimize_scalar(
        lambda x: -restricted_likelihood(design, successes, x), bounds=(0.3, 9), method="bounded"
    )
    assert fit.lambdas["g"] == pytest.approx(exact.x, rel=0.02)
