"""A fitted random term, under the user's labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.families import Distribution, Family, Multiplicative
from hglm.families.links import Link
from hglm.solver import TermSolution
from hglm.solver.credibility import expected_part
from hglm.solver.solution import Posterior
from hglm.terms import EXCHANGEABLE, Kind

# With this error in a log or a log odds, even the best known effect is unknown to a factor of 50.
_LOST_LEVEL = 2.0


@dataclass(frozen=True)
class Evidence:
    """What each level's own data say, in the terms of credibility.

    Attributes
    ----------
    weight, experience : (q,) arrays
        The level's volume, and its estimate of u from its own data alone.
    z : (q,) array
        The credibility factor, weight / (weight + φ / λ).
    """

    weight: Floats
    experience: Floats
    z: Floats


@dataclass(frozen=True)
class Widening:
    """What a term's intervals gain from the uncertainty of the dispersions, as variances.

    Attributes
    ----------
    effects : (k, q) array
        For each effect.
    unseen : (k, k) array
        For the effects of an unseen level.
    """

    effects: Floats
    unseen: Floats


@dataclass(frozen=True)
class FittedTerm:
    """k effects for each of q levels.

    Attributes
    ----------
    covariance : (k, k) array
        λ, or Σ.
    modes, errors : (k, q) arrays
        The effects v and their standard errors.
    held : bool
        Whether the dispersion was given rather than estimated.
    evidence : Evidence or None
        Present where the term is conjugate to the response.
    kind : Kind
        How its levels relate to each other.
    variances : (q,) array or None
        Each level's own λ or, if levels are correlated, its variance.
    posterior : Posterior or None
        Present where neither the modes nor the evidence give the posterior mean of the response.
    range, coordinates
        For places on a map: the distance that scales their correlation, and where each one is.
    widening : Widening or None
        Absent where intervals take the dispersions as known, or until one is asked for.
    """

    label: str
    levels: pd.Index
    columns: tuple[str, ...]
    distribution: Distribution
    covariance: Floats
    boundary: bool
    held: bool
    modes: Floats
    errors: Floats
    evidence: Evidence | None = None
    kind: Kind = EXCHANGEABLE
    rho: float | None = None
    variances: Floats | None = None
    posterior: Posterior | None = None
    range: float | None = None
    coordinates: pd.DataFrame | None = None
    widening: Widening | None = None

    @property
    def scalar(self) -> bool:
        """Whether each level has one effect."""
        return len(self.columns) == 1

    def check_level(self, link: Link) -> None:
        """Refuse to use the prior of effects whose λ has run away with their correlation."""
        one_field = self.kind.is_correlated and not self.kind.is_within_groups
        unknown = link.unitless and self.scalar and self.errors.min() > _LOST_LEVEL
        if one_field and unknown and not self.kind.is_curve:
            raise ModelError(
                f"The effects of {self.label!r} drift rather than vary about a mean, so they have "
                "no distribution to average over or draw from. Add a trend to the fixed effects "
                "or, for a series, use RandomWalk."
            )

    def effects(self, credibility: bool, dummies: bool = False) -> Floats:
        """Give the effects of a tariff, or the modes; after them, those of an unseen level.

        `dummies` says that the slopes are those of one factor.
        """
        unseen = np.zeros((len(self.columns), 1))
        if credibility and self.posterior:
            variances = self.linear_variances(self.posterior.covariances, dummies)
            return np.hstack([self.posterior.means + variances / 2, unseen])
        if credibility and self.evidence and isinstance(self.distribution, Multiplicative):
            z = self.evidence.z
            return np.hstack([np.log(z * self.evidence.experience + (1 - z))[None], unseen])
        if not credibility and self.scalar and self.covariance[0, 0] > 0:
            unseen += self.distribution.mode(1 / self.covariance[0])
        return np.hstack([self.modes, unseen])

    def linear_variances(self, covariances: Floats, dummies: bool) -> Floats:
        """Give what each column adds to a row's variance z' Σ z, from (k, k, ...) covariances.

        The intercept adds Σ₀₀, and a slope 2 Σ₀ₐ. A dummy is its own square and shares no row with
        another, so it adds Σₐₐ too. For other slopes the rest is not linear, and is left out.
        """
        found = np.einsum("aa...->a...", covariances).copy()
        slopes = np.array(self.columns) != "Intercept"
        if not dummies:
            found[slopes] = 0.0
        found[slopes] += 2 * covariances[~slopes].sum(axis=0)[slopes]
        return found

    def quantile(self, probability: float) -> Floats:
        """Give a quantile of each effect given the data and the dispersions, less its mode."""
        if self.posterior is None or isinstance(self.distribution, Multiplicative):
            return self.distribution.quantile(self.errors, probability)
        return self.posterior.means - self.modes + ndtri(probability) * self.posterior.errors

    def bounds(self) -> Floats:
        """Give the lower and the upper ends of the effects' 95% intervals, as (2, k, q)."""
        ends = np.array([self.quantile(0.025), self.quantile(0.975)])
        if self.widening is None:
            return self.modes + ends
        median = self.quantile(0.5)
        below, above = np.sqrt((ends - median) ** 2 + ndtri(0.975) ** 2 * self.widening.effects)
        return self.modes + median + np.array([-below, above])

    def table(self, log_link: bool, dummies: bool = False) -> pd.DataFrame:
        """Give the table of `HGLMResults.random_effects`."""
        out = {"estimate": self.modes, "se": self.errors}
        if log_link:
            with np.errstate(over="ignore"):
                out["relativity"] = np.exp(self.effects(credibility=True, dummies=dummies)[:, :-1])
        elif self.posterior:
            out["mean"] = self.posterior.means
        for name, bound in zip(("lower", "upper"), self.bounds(), strict=True):
            with np.errstate(over="ignore"):
                out[name] = np.exp(bound) if log_link else bound
        if self.variances is not None and not self.kind.is_correlated:
            out["lambda"] = self.variances[None]
        if self.evidence:
            out |= {name: values[None] for name, values in vars(self.evidence).items()}
        names = list(out) if self.scalar else pd.MultiIndex.from_product([list(out), self.columns])
        return pd.DataFrame(np.vstack(list(out.values())).T, index=self.levels, columns=names)


def weigh_evidence(term: TermSolution, family: Family, scale: float) -> Evidence:
    """Read a conjugate term's credibility quantities off the data's score and curvature.

    A level's weight is the sum of its rows' weights, unless effects multiply.
    """
    effects = family.conjugate
    v = term.modes[0]
    volume = term.volumes
    with np.errstate(invalid="ignore", divide="ignore"):
        if isinstance(effects, Multiplicative):
            # Σ w μ^(2−p) and Σ w y μ^(1−p), with the level's own effect still inside μ.
            expected = expected_part(effects.power, term.scores, term.weights)
            observed = expected + term.scores
            observed[observed < 1e-12 * expected] = 0.0
            if effects.power < 2:
                volume = scale * expected * np.exp((effects.power - 2) * v)
            experience = np.exp(v) * observed / expected
            prior = 1.0
        else:
            experience = family.link.inverse(v) + scale * term.scores / volume
            prior = float(family.link.inverse(np.zeros(1))[0])
    variances = term.distribution.variances
    signal = (term.distribution.covariance[0, 0] if variances is None else variances) * volume
    return Evidence(volume, np.where(volume > 0, experience, prior), signal / (signal + scale))
