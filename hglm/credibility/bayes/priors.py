"""Priors on β and φ, and the map that frees them of their bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from scipy import special

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.families import choose

# The default priors are uniform up to these bounds: proper, yet vague on the scale of a log link.
COEFFICIENT_BOUND = 20.0
SCALE_BOUND = 1000.0


def prior_from_fit(fit: Any, inflation: float = 1.0) -> dict[tuple[str, ...], Any]:
    """Turn last year's fit into this year's prior: a joint normal distribution of coefficients.

    Parameters
    ----------
    fit : HGLMResults, EntropicResults or a statsmodels result
        Any result with labelled ``params`` and ``cov_params()``. Aliased coefficients, which have
        no estimate, are left out.
    inflation : float
        A multiplier for the covariance, to allow for change since that fit. With 2, the old data
        get half their weight.

    Returns
    -------
    dict
        Give it to `hglm.credibility.entropic` as ``priors=``. You can first add priors to it for φ,
        or for new coefficients.
    """
    if not 0 < inflation < np.inf:
        raise ModelError(f"inflation= must be positive, not {inflation!r}.")
    mean = fit.params.dropna()
    covariance = inflation * fit.cov_params().loc[mean.index, mean.index].to_numpy()
    # Giving the Cholesky factor spares badly scaled coefficients SciPy's test of rank.
    root = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    return {tuple(mean.index): scipy.stats.multivariate_normal(mean.to_numpy(), root)}


class Priors:
    """The joint prior of named parameters x, as a density in coordinates z that have no bounds.

    Attributes
    ----------
    single : dict
        By position, the frozen distributions that are not uniform.
    defaulted : bool array
        Which parameters have the default prior.
    """

    def __init__(self, given: Any, names: Sequence[str], with_scale: bool) -> None:
        everything = [*names, "scale"] if with_scale else list(names)
        size = len(everything)
        self.low = np.full(size, -COEFFICIENT_BOUND)
        self.high = np.full(size, COEFFICIENT_BOUND)
        if with_scale:
            self.low[-1] = 0.0
            self.high[-1] = SCALE_BOUND
        self.mean = np.zeros(size)
        self.precision = np.zeros((size, size))
        self.single: dict[int, Any] = {}
        self.defaulted = np.ones(size, dtype=bool)
        given = (
            {} if given is None else given if isinstance(given, Mapping) else {tuple(names): given}
        )
        for key, prior in given.items():
            known = names if isinstance(key, tuple) else everything
            keys = key if isinstance(key, tuple) else (key,)
            places = [everything.index(choose("name in priors=", k, known)) for k in keys]
            if not self.defaulted[places].all():
                raise ModelError(f"priors= has more than one prior for {key!r}.")
            self.defaulted[places] = False
            self._add(key, places, prior)
        if with_scale and self.low[-1] < 0:
            raise ModelError("The prior of the scale must give no weight to negative values.")
        self._below, self._above = np.isfinite(self.low), np.isfinite(self.high)
        self._both = self._below & self._above
        self._edge = np.where(self._below, self.low, np.where(self._above, self.high, 0.0))
        self._width = np.where(self._both, self.high - self.low, np.where(self._below, 1.0, -1.0))

    def _add(self, key: Any, places: list[int], prior: Any) -> None:
        if isinstance(getattr(prior, "dist", None), scipy.stats.rv_continuous) and len(places) == 1:
            self.low[places], self.high[places] = prior.support()
            if not self.low[places[0]] < self.high[places[0]]:
                raise ModelError(f"The prior of {key!r} has invalid parameters.")
            if prior.dist.name != "uniform":
                self.single[places[0]] = prior
        elif "multivariate_normal" in type(prior).__name__ and np.shape(prior.mean) == (
            len(places),
        ):
            self.low[places] = -np.inf
            self.high[places] = np.inf
            self.mean[places] = prior.mean
            self.precision[np.ix_(places, places)] = np.linalg.inv(prior.cov)
        else:
            raise ModelError(
                f"The prior of {key!r} must be a frozen continuous distribution, such as "
                "scipy.stats.norm(0, 1), or for a tuple of names a multivariate_normal of that "
                "size."
            )

    def constrain(self, z: Floats) -> tuple[Floats, Floats]:
        """Give x, and its derivative in z."""
        bounded = self._below | self._above
        share = special.expit(z)
        with np.errstate(over="ignore"):
            value = np.where(self._both, share, np.exp(z)) * self._width
        slope = np.where(self._both, value * special.expit(-z), value)
        return np.where(bounded, self._edge + value, z), np.where(bounded, slope, 1.0)

    def free(self, x: Floats) -> Floats:
        """Give z, for an x that is first moved inside the bounds."""
        share = (x - self._edge) / self._width
        share = np.where(share > 0, share, 1e-3)
        z = np.where(self._both, special.logit(np.minimum(share, 1 - 1e-3)), np.log(share))
        return np.where(self._below | self._above, z, x)

    def standard(self, z: Floats, x: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """Give the log Jacobian plus the joint normal's log density, and their gradient in z."""
        penalty_gradient = (x - self.mean) @ self.precision
        with np.errstate(divide="ignore"):
            value = (np.log(np.abs(slope)) - penalty_gradient * (x - self.mean) / 2).sum(axis=-1)
        return value, np.where(
            self._both, -np.tanh(z / 2), self._below | self._above
        ) - penalty_gradient * slope
