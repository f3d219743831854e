"""Everything that a fit found, with no data rows."""

from dataclasses import dataclass

from hglm._typing import Bools, Floats
from hglm.families import Family
from hglm.results.terms import FittedTerm


@dataclass(frozen=True)
class Likelihoods:
    """log f(y | v), h, p_v and p_βv at the estimates, with all their constants."""

    conditional: float
    h: float
    marginal: float
    restricted: float


@dataclass(frozen=True)
class Estimates:
    """A fit under the user's labels.

    Attributes
    ----------
    beta, covariance, separated : (p,), (p, p) and (p,) arrays
        The fixed effects, NaN where aliased, and which of them have no finite estimate.
    scale_held : bool
        Whether φ was known rather than estimated.
    integration : str
        How the effects were integrated out, in words.
    n_parameters : pair of int
        How many parameters were estimated for the response's distribution, and for the terms'.
    """

    family: Family
    method: str
    integration: str
    nobs: int
    beta: Floats
    covariance: Floats
    separated: Bools
    scale: float
    scale_held: bool
    terms: tuple[FittedTerm, ...]
    likelihoods: Likelihoods
    deviance: float
    effective_df: float
    n_parameters: tuple[int, int]
    converged: bool
    iterations: int
