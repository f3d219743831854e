"""The entropic estimate of φ (Quijano Xacur and Garrido, section 5.2)."""

import numpy as np
import scipy

from hglm._typing import Floats
from hglm.families import Family

# Responses to simulate for a Tweedie expectation, whose error falls as the root of this.
_SIMULATED = 200_000


def entropic_scale(
    family: Family,
    w: Floats,
    premium: Floats,
    means: Floats,
    scales: Floats,
    rng: np.random.Generator,
) -> float:
    """Minimise the expected −log f(Y | premium, φ) over the posterior predictive distribution of Y.

    Parameters
    ----------
    w, premium : (m,) arrays
        The rows' weights and entropic premiums.
    means, scales : (draws, m) and (draws,) arrays
        Posterior draws of the rows' means and of φ.
    """
    if family.name == "tweedie":
        picks = np.resize(rng.permutation(len(scales)), max(_SIMULATED // len(w), 10))
        weights = np.tile(w, len(picks))
        premium = np.tile(premium, len(picks))
        y = family.sample(rng, means[picks].ravel(), (w / scales[picks, None]).ravel())
        half_deviance = (weights * family.deviance(y, premium)).sum() / 2
    else:
        # The normaliser is free of y, and its slope in φ gives a row's own expected deviance.
        y = premium
        weights = w
        apart = np.mean([w @ family.deviance(mean, premium) for mean in means]) / 2
        half_deviance = apart - np.mean([s * family.normaliser(y, w / s)[1].sum() for s in scales])

    def risk(log_scale: float) -> float:
        return (
            half_deviance * np.exp(-log_scale)
            - family.normaliser(y, weights * np.exp(-log_scale))[0].sum()
        )

    centre = np.log(np.median(scales))
    return float(
        np.exp(scipy.optimize.minimize_scalar(risk, bracket=(centre, centre + 0.1), tol=1e-7).x)
    )
