"""Everything that a fit found, with no data rows."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.estimates.term import FittedTerm
from hglm.families import Family
from hglm.plan import Plan
from hglm.solver.hessian import Hessian
from hglm.solver.solution import Sampling
from hglm.solver.working import WorkingModel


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
        "scale", "power", "alpha", "variance", "correlation", "rho", "range" or "coefficient".
    detail : str
        The columns that it concerns, where its owner has several parameters.
    error : float or None
        Its standard error, if that was computed.
    limits : pair of float, or None
        For ρ, the ends of its range.
    """

    owner: str
    kind: str
    detail: str
    estimate: float
    error: float | None
    limits: tuple[float, float] | None = None

    @property
    def name(self) -> str:
        """Its name in tables."""
        owner = f"log {self.owner}" if self.kind == "coefficient" else self.owner
        return f"{owner}[{self.detail}]" if self.detail else owner


@dataclass(frozen=True)
class Totals:
    """Sums over the fitted rows.

    Attributes
    ----------
    exposure, weight : float
        Zero where the model has none.
    actual, fitted : float
        The response before any cap, and `predict` with any loading; both times the weights.
    """

    exposure: float
    weight: float
    actual: float
    fitted: float


@dataclass(frozen=True)
class Loading:
    """What multiplies every prediction, after the fit.

    Attributes
    ----------
    cap, n_capped
        The largest response that was fitted, if there is one, and how many exceeded it.
    excess : float
        The actual total over the capped one.
    rebalance : float or None
        The further factor that makes the fitted total the actual one.
    """

    cap: float | None = None
    n_capped: int = 0
    excess: float = 1.0
    rebalance: float | None = None

    @property
    def parts(self) -> dict[str, float]:
        """The factors that were asked for, by name."""
        excess = {} if self.cap is None else {"Large-loss loading": self.excess}
        return excess | ({} if self.rebalance is None else {"Rebalanced by": self.rebalance})

    @property
    def factor(self) -> float:
        """Their product."""
        return math.prod(self.parts.values(), start=1.0)


@dataclass(frozen=True)
class Estimates:
    """A fit under the user's labels.

    Attributes
    ----------
    beta, covariance, separated : (p,), (p, p) and (p,) arrays
        The fixed effects, NaN where aliased, and which of them have no finite estimate.
    plan : Plan
        How the fit was made.
    scale_held, scale_on_bound : bool
        Whether φ was known rather than estimated, and whether it stands for zero.
    integration : str
        How the effects were integrated out, in words.
    n_parameters : pair of int
        How many parameters were estimated for the response's distribution, and for the terms' and
        the smooths'.
    renewed : int
        How many later rows have updated the effects.
    aliases : (k, p) array or None
        For each aliased column, the relation between columns that the fitted rows obey.
    pearson_scale, totals
        NaN and None for a model that was saved without them.
    likelihood_scale : float or None
        Where the dispersions are from moments, the φ that the likelihood gave.
    penalty : (p,) array or None
        Where there are smooths, the precision of the penalty on each fixed column.
    restricted : (p,) bool array or None
        The coefficients that were held.
    warnings : tuple of str
        Those that the fit gave.
    sampling : Sampling or None
        What the tests' degrees of freedom need, once that is computed.
    likelihood_error : float or None
        The Monte Carlo error of the likelihoods, if the solver was iterative.
    scale_df : float
        The degrees of freedom of φ in intervals for effects and predictions.
    working : WorkingModel or None
        What `results.inference.widening` needs to widen those intervals, until it has done so.
    selection : DataFrame or None
        If the terms were chosen from these rows, the evidence for each candidate.
    n_clusters, assumed_covariance
        If `covariance` is cluster-robust, the number of clusters, and the model's own covariance.
    joint_covariance : array or None
        That of β, of a second predictor's β, and of the family's own parameters, in that order.
        What is aliased or taken as known has zeros. An exponential family needs none.
    second : Estimates or None
        The coefficients and terms of a second predictor, under a family that has its link. The
        likelihoods, `parameters` and `hessian` of both are in the first.
    """

    family: Family
    plan: Plan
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
    pearson_scale: float = math.nan
    likelihood_scale: float | None = None
    totals: Totals | None = None
    loading: Loading = Loading()
    aliases: Floats | None = None
    penalty: Floats | None = None
    scale_on_bound: bool = False
    restricted: Bools | None = None
    warnings: tuple[str, ...] = ()
    sampling: Sampling | None = None
    likelihood_error: float | None = None
    scale_df: float = math.inf
    working: WorkingModel | None = None
    selection: pd.DataFrame | None = None
    n_clusters: int = 0
    assumed_covariance: Floats | None = None
    joint_covariance: Floats | None = None
    second: "Estimates | None" = None

    @property
    def parts(self) -> list["Estimates"]:
        """These, and those of any second predictor."""
        return [self, self.second] if self.second else [self]

    @property
    def all_terms(self) -> list[FittedTerm]:
        """The terms of both predictors."""
        return [term for part in self.parts for term in part.terms]

    @property
    def residual_term(self) -> int | None:
        """The number of the series or map that is the whole residual, where φ stands for zero."""
        if not self.scale_on_bound:
            return None
        # It has a level for each row. Another term has more only by levels with no data.
        sizes = [(len(t.levels), k) for k, t in enumerate(self.terms) if t.kind.is_correlated]
        return min((x for x in sizes if x[0] >= self.nobs), default=(0, None))[1]

    @property
    def by_moments(self) -> bool:
        """Whether the dispersions are from moments, wholly or in part."""
        return self.plan.moments is not None

    @property
    def model_covariance(self) -> Floats:
        """That of β if the model is true, which also says how far a penalty shrinks it."""
        return self.covariance if self.assumed_covariance is None else self.assumed_covariance

    @property
    def cluster_df(self) -> float:
        """The degrees of freedom of tests that take them from the clusters; otherwise infinite."""
        return self.n_clusters - 1.0 if self.plan.ddf.value == "clusters" else math.inf

    @property
    def estimated(self) -> Bools:
        """Which fixed columns are neither aliased nor held."""
        present = np.isfinite(self.beta)
        return present if self.restricted is None else present & ~self.restricted

    @property
    def free_columns(self) -> Bools:
        """Which of those have no penalty."""
        return self.estimated if self.penalty is None else self.estimated & (self.penalty == 0)

    def loaded(self, mean: Floats) -> Floats:
        """Apply the loading to means per unit of exposure."""
        return self.family.loaded(mean, self.loading.factor)

    def coefficients(self, owner: str) -> list[Parameter]:
        """List the coefficients of log φ or of a term's log λ; empty where it has no formula."""
        return [p for p in self.parameters if p.owner == owner and p.kind == "coefficient"]
