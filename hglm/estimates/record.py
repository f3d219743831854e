"""Everything that a fit found, with no data rows."""

from dataclasses import dataclass

from hglm._typing import Bools, Floats
from hglm.estimates.term import FittedTerm
from hglm.families import Family
from hglm.solver.hessian import Hessian


@dataclass(frozen=True)
class Likelihoods:
    """log f(y | v), h, p_v and p_βv at the estimates, with all their constants."""

    conditional: float
    h: float
    marginal: float
    restricted: float


@dataclass(frozen=True)
class Parameter:
    """An estimated dispersion parameter.

    Attributes
    ----------
    owner : str
        A term's label, "scale", "power" or "alpha".
    kind : str
        "scale", "power", "alpha", "variance", "correlation", "rho" or "coefficient".
    detail : str
        The columns that it concerns, where its owner has several parameters.
    error : float or None
        Its standard error, if that was computed.
    """

    owner: str
    kind: str
    detail: str
    estimate: float
    error: float | None

    @property
    def name(self) -> str:
        """Its name in tables."""
        owner = f"log {self.owner}" if self.kind == "coefficient" else self.owner
        return f"{owner}[{self.detail}]" if self.detail else owner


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
    renewed : int
        How many later rows have updated the effects.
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
    shape_on_bound: bool
    terms: tuple[FittedTerm, ...]
    parameters: tuple[Parameter, ...]
    likelihoods: Likelihoods
    deviance: float
    effective_df: float
    n_parameters: tuple[int, int]
    converged: bool
    iterations: int
    hessian: Hessian | None
    renewed: int = 0

    def coefficients(self, owner: str) -> list[Parameter]:
        """List the coefficients of log φ or of a term's log λ; empty where it has no formula."""
        return [p for p in self.parameters if p.owner == owner and p.kind == "coefficient"]
