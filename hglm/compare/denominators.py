"""The credibility estimator against the h-likelihood's mode (Ohlsson and Johansson, 3.3)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm.credibility.multiplicative import NO_EXACT_CREDIBILITY
from hglm.credibility.portfolio import number
from hglm.errors import DataError, ModelError
from hglm.families import LINKS, Multiplicative, Tweedie, choose
from hglm.families.quasi import QuasiPower
from hglm.model import HGLM
from hglm.report.document import Document
from hglm.report.reported import Reported
from hglm.results import HGLMResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Denominators(Reported):
    r"""Each level's credibility estimate and HGLM mode, from `hglm.compare.denominators`.

    The two estimates of a relativity have the same numerator. The mode has an extra term in its
    denominator, so it is lower, except for Poisson data.

    Attributes
    ----------
    table : DataFrame
        A row for each level. In these formulas the sums are over the level's rows, $w$ is a row's
        weight, $\mu$ is its mean without the level's effect, and $u$ is the mode of the relativity.

        - ``exposure`` is $\sum w \mu^{2-p}$.
        - ``numerator`` is $\sum w y \mu^{1-p} + \varphi \alpha$.
        - ``credibility_denominator`` is the exposure plus $\varphi \alpha$.
        - ``hglm_denominator`` is the credibility denominator plus $\varphi (p - 1) u^{p-2}$.
        - ``credibility`` is the posterior mean: the numerator over the credibility denominator.
        - ``hglm`` is the mode that the solver found, which should equal the numerator over the
          HGLM's denominator.
        - ``z_credibility`` and ``z_hglm`` are the exposure over each denominator.
        - ``gap`` is ``credibility`` minus ``hglm``.
    label : str
        The term's label.
    scale : float
        The dispersion φ.
    alpha : float
        α = 1/λ. If λ has a formula, this is the geometric mean over the levels, and the table uses
        each level's own value.
    power : float
        The variance power p.
    """

    table: pd.DataFrame
    label: str
    scale: float
    alpha: float
    power: float

    def _document(self, alpha: float, full: bool) -> Document:
        table = self.table
        exposure = table["exposure"]
        shortfall = (exposure * table["gap"]).sum() / (exposure * table["credibility"]).sum()
        facts = {
            "Term": self.label,
            "Levels": len(table),
            "Power": self.power,
            "Scale": self.scale,
            "Alpha": self.alpha,
            "Largest gap": table["gap"].abs().max(),
            "Mean gap": table["gap"].mean(),
            "Mode's shortfall": f"{shortfall:.2%}",
        }
        short = {
            "credibility_denominator": "D cred.",
            "hglm_denominator": "D hglm",
            "numerator": "N",
        }
        widest = table.nlargest(10, "gap").rename(columns=short)
        note = "The shortfall is the gap as a share of the credibility estimate, over all exposure."
        drawings = {"The gap": lambda figure: self.plot(figure.subplots())}
        tables = {"Levels": table} if full else {"Widest gaps": widest}
        return Document("The two denominators", facts, tables, [note], drawings)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each level's gap against its exposure. Needs the ``plot`` extra.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report.plots import axes, scatter, text

        ax = axes(ax)
        table = self.table[self.table["exposure"] > 0]
        scatter(ax, table["exposure"], table["gap"].round(12))
        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.set(xscale="log", xlabel="Exposure of the level", ylabel="Credibility less HGLM mode")
        ax.set_title(f"The gap for {text(self.label)}, at power {self.power:.3g}")
        return ax


def denominators(
    fit: HGLMResults | None = None,
    term: str | None = None,
    *,
    y: Any = None,
    mu: Any = None,
    groups: Any = None,
    weights: Any = None,
    scale: float | None = None,
    alpha: float | None = None,
    power: float | None = None,
) -> Denominators:
    """Compare each level's credibility estimate with its h-likelihood mode.

    This is Ohlsson and Johansson's comparison, for a conjugate multiplicative term. The credibility
    estimate is the posterior mean. Give either a fit, or the arrays `y`, `mu` and `groups` with the
    parameters `scale`, `alpha` and `power`.

    Parameters
    ----------
    fit : HGLMResults, optional
        A Poisson, gamma or Tweedie fit with a log link and conjugate effects.
    term : str, optional
        The term's label, if the fit has several.
    y, mu, groups, weights : arrays, optional
        Each row's observed average or rate, its a priori mean, its level, and its weight. The
        weights are 1 by default.
    scale, alpha, power : float, optional
        The dispersion φ, the prior's α = 1/λ, and the variance power p.

    Returns
    -------
    Denominators
        The two estimates and their parts. See `hglm.compare.Denominators`.
    """
    needed = (y, mu, groups, scale, alpha, power)
    if fit is None and all(x is not None for x in needed):
        fit = _fit_arrays(*needed, weights)
    elif not isinstance(fit, HGLMResults) or any(x is not None for x in (*needed, weights)):
        raise ModelError(
            "Give either a fitted HGLM, or all of y, mu, groups, scale, alpha and power."
        )
    terms = {
        t.label: (t, t.evidence, t.distribution.power)
        for t in fit._estimates.terms
        if t.evidence and isinstance(t.distribution, Multiplicative)
    }
    if not terms:
        raise ModelError(
            "The fit has no conjugate multiplicative term. That takes a Poisson, gamma or Tweedie "
            "response, a log link and the default effects."
        )
    if term is None and len(terms) > 1:
        raise ModelError(f"Name the term to compare: one of {', '.join(map(repr, terms))}.")
    chosen, evidence, p = terms[choose("term", term or next(iter(terms)), terms)]
    variance = chosen.covariance[0, 0]
    mode = np.exp(chosen.modes[0])
    alpha = 1 / variance if variance else np.inf
    with np.errstate(divide="ignore"):
        prior_weight = fit.scale * (alpha if chosen.variances is None else 1 / chosen.variances)
    bottom = evidence.weight + prior_weight
    longer = bottom + fit.scale * (p - 1) * mode ** (p - 2)
    mean = np.exp(chosen.effects(credibility=True)[0, :-1])
    columns = {
        "exposure": evidence.weight,
        "numerator": evidence.weight * evidence.experience + prior_weight,
        "credibility_denominator": bottom,
        "hglm_denominator": longer,
        "credibility": mean,
        "hglm": mode,
        "z_credibility": evidence.z,
        "z_hglm": evidence.weight / longer,
        "gap": mean - mode,
    }
    return Denominators(pd.DataFrame(columns, chosen.levels), chosen.label, fit.scale, alpha, p)


def _fit_arrays(
    y: Any, mu: Any, groups: Any, scale: Any, alpha: Any, power: Any, weights: Any
) -> HGLMResults:
    """Let the solver find the modes, with everything else held."""
    if not 1 <= number(power, "power") <= 2:
        raise ModelError(NO_EXACT_CREDIBILITY if power > 2 else "power= must be from 1 to 2.")
    if not number(alpha, "alpha") > 0:
        raise ModelError("alpha= must be positive.")
    means = np.asarray(mu, dtype=float)
    if (means <= 0).any():
        raise DataError("mu= must be positive.")
    # At the two ends a quasi family allows any scale, and rates that are no counts or are zero.
    kind = Tweedie if 1 < power < 2 else QuasiPower
    family = kind(LINKS["log"], float(power))
    n = len(y)
    model = HGLM(
        y,
        np.zeros((n, 0)),
        {"group": groups},
        family=family,
        weights=weights,
        offset=np.log(means) if means.ndim else np.full(n, np.log(means)),
    )
    return model.fit(fixed={"scale": scale, "group": 1 / alpha})
