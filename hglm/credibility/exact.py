"""Jewell's theorem with weights: under a conjugate prior the posterior mean is linear."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.credibility.layers import credibility
from hglm.credibility.multiplicative import NO_EXACT_CREDIBILITY
from hglm.credibility.portfolio import number, only_factor, read
from hglm.credibility.results import CredibilityResults, Premiums
from hglm.errors import DataError, ModelError
from hglm.families import Multiplicative, choose, make_family

# V(μ) = c₀ + c₁ μ + c₂ μ²; the negative binomial's c₂ is its alpha.
_QUADRATIC = {
    "gaussian": (1, 0, 0),
    "poisson": (0, 1, 0),
    "gamma": (0, 0, 1),
    "binomial": (0, 1, -1),
    "negative_binomial": (0, 1, None),
}
_NAMES = [*_QUADRATIC, "tweedie", "normal", "inverse_gaussian"]


class ExactResults(CredibilityResults):
    """Exact credibility premiums, as returned by `hglm.credibility.exact`.

    Its table has two extra columns. ``posterior_weight`` is the level's weight plus the prior's,
    and ``mse`` is the posterior variance of the level's true mean.
    """

    def posterior(self, level: Any = None) -> Any:
        """Give the posterior distribution of a level's true mean.

        Parameters
        ----------
        level : label, optional
            The level. Leave it out to get the prior, which is the distribution for a new level.

        Returns
        -------
        frozen scipy.stats distribution
            Use its methods, such as ``mean()`` and ``interval(0.95)``.
        """
        from scipy import stats

        facts = self._found.facts
        ((label, table),) = self.tables.items()
        mean = self.collective
        weight = facts["Prior weight"]
        if level is not None:
            if level not in table.index:
                raise DataError(f"{label!r} has no level {level!r}.")
            mean, weight = table.loc[level, ["estimate", "posterior_weight"]]
        k = weight / facts["Scale"]
        family = facts["Family"]
        if family == "gaussian":
            return stats.norm(mean, k**-0.5)
        if family == "poisson":
            return stats.gamma(k * mean, scale=1 / k)
        if family == "gamma":
            return stats.invgamma(k + 1, scale=k * mean)
        if family == "binomial":
            return stats.beta(k * mean, k * (1 - mean))
        if family == "negative_binomial":
            return stats.betaprime(k * mean, k / facts["Alpha"] + 1, scale=1 / facts["Alpha"])
        effects = Multiplicative(facts["Power"])
        alpha = np.array([k * mean ** (2 - facts["Power"])])

        class TweedieConjugate(stats.rv_continuous):
            def _pdf(self, u: Floats) -> Floats:
                return np.exp(effects.logpdf(np.log(np.ravel(u)), alpha)).reshape(np.shape(u)) / u

            def _stats(self) -> tuple[float, float, None, None]:
                return 1.0, float(_relative_variance(effects, alpha)[0]), None, None

        ends = np.exp(effects.grid(alpha)[0, [0, -1]])
        return TweedieConjugate(a=ends[0], b=ends[1], name="tweedie_conjugate")(scale=mean)


def exact(
    formula: str,
    data: Any,
    *,
    family: str,
    prior_mean: float,
    prior_weight: float,
    weights: Any = None,
    exposure: Any = None,
    scale: float = 1.0,
    power: float | None = None,
    alpha: float | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> ExactResults:
    """Give exact Bayesian premiums under the conjugate prior (Kaas, Dannenburg and Goovaerts).

    You give the prior, and nothing about it is estimated. It counts as `prior_weight` units of
    experience whose mean is `prior_mean`.

    Parameters
    ----------
    formula : str
        ``"y ~ (1 | g)"``.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    family : str
        "gaussian", "poisson", "gamma", "binomial", "negative_binomial" or "tweedie".
    prior_mean : float
        The collective mean.
    prior_weight : float
        The credibility constant σ² / τ², which is the volume at which a level gets 50% credibility.
    scale : float
        The dispersion φ, in Var(y) = φ V(μ) / w. It affects the width of the posterior
        distribution, but not the premium.
    power : float, optional
        The variance power, from 1 to 2. The Tweedie family needs it.
    alpha : float, optional
        The parameter in V(μ) = μ + alpha μ². The negative binomial family needs it.

    Returns
    -------
    ExactResults
        The premiums and their posterior distributions. See `hglm.credibility.ExactResults`.
    """
    name, extra = _read_family(family, power, alpha)
    mean = number(prior_mean, "prior_mean")
    weight = number(prior_weight, "prior_weight")
    if not (weight > 0 and number(scale, "scale") > 0):
        raise ModelError("prior_weight= and scale= must be positive.")
    if name != "gaussian" and not 0 < mean < (1 if name == "binomial" else np.inf):
        raise ModelError(f"prior_mean={mean} is not a possible mean of the {name} family.")
    curvature = {"gamma": 1.0, "negative_binomial": extra.get("Alpha")}.get(name) or 0.0
    if weight / scale <= curvature:
        raise ModelError(
            f"The variance of this prior is undefined: α = prior_weight / scale is "
            f"{weight / scale:g}, and must exceed {curvature:g} (for the gamma family, Ohlsson and "
            "Johansson, Lemma 2.2)."
        )
    like = make_family("poisson" if name in ("negative_binomial", "tweedie") else name)
    portfolio = read(formula, data, weights, exposure, missing, context, family=like)
    factor = only_factor(portfolio, "exact")

    def variance(mean: Floats, weight: Floats) -> Floats:
        """Solve Var μ = φ E V(μ) / weight."""
        if name == "tweedie":
            shape = weight / scale * mean ** (2 - extra["Power"])
            return mean**2 * _relative_variance(Multiplicative(extra["Power"]), shape)
        c0, c1, c2 = (extra["Alpha"] if c is None else c for c in _QUADRATIC[name])
        return (c0 + c1 * mean + c2 * mean**2) / (weight / scale - c2)

    between = float(variance(np.array([mean]), np.array([weight]))[0])
    (layer,) = credibility(
        [factor], portfolio.y, portfolio.w, "", weight * between, {factor.label: between}, mean
    ).layers
    table = layer.table().assign(posterior_weight=layer.weight + weight)
    table["mse"] = variance(layer.estimate, layer.weight + weight)
    premiums = Premiums(
        model="Exact credibility",
        multiplicative=False,
        beta=np.array([mean]),
        effects={factor.label: (layer.estimate - mean)[None]},
        tables={factor.label: table},
        collective=mean,
        within=weight * between,
        between=between,
        nobs=len(portfolio.y),
        facts={"Family": name, **extra, "Scale": float(scale), "Prior weight": weight},
    )
    return ExactResults(premiums, portfolio.design.spec, portfolio.design)


def _read_family(family: Any, power: Any, alpha: Any) -> tuple[str, dict[str, float]]:
    """Give the family's name, and its own parameter under the name that the summary shows."""
    name = choose("family", family, _NAMES).replace("normal", "gaussian")
    if (power is None) == (name == "tweedie") or (alpha is None) == (name == "negative_binomial"):
        raise ModelError(
            "The tweedie family alone takes power=, the negative binomial alone alpha=, and each "
            "needs it."
        )
    if name == "inverse_gaussian" or (name == "tweedie" and number(power, "power") > 2):
        raise ModelError(NO_EXACT_CREDIBILITY)
    if name == "negative_binomial":
        if not number(alpha, "alpha") > 0:
            raise ModelError("alpha= must be positive; at zero the family is poisson.")
        return name, {"Alpha": float(alpha)}
    if name != "tweedie" or power in (0, 1, 2):
        return {0: "gaussian", 1: "poisson", 2: "gamma"}.get(power, name), {}
    if power < 1:
        raise ModelError("power= must be from 1 to 2.")
    return name, {"Power": float(power)}


def _relative_variance(effects: Multiplicative, alpha: Floats) -> Floats:
    """Give Var u for each α, by integration on a table of α where the levels are many."""
    knots = (
        alpha if len(alpha) <= 400 else np.geomspace(alpha.min() / 1.01, alpha.max() * 1.01, 400)
    )
    v = effects.grid(knots, least=300)
    # The grid is for the density; u² needs more room on the right.
    v = v[:, :1] + (v - v[:, :1]) * 1.5
    with np.errstate(over="ignore", invalid="ignore"):
        density = np.exp(effects.logpdf(v, knots[:, None]))
        moment = np.where(density > 0, density * np.expm1(v) ** 2, 0.0).sum(axis=1)
    values = moment / density.sum(axis=1)
    if knots is alpha:
        return values
    from scipy.interpolate import CubicSpline

    return np.exp(CubicSpline(np.log(knots), np.log(values))(np.log(alpha)))
