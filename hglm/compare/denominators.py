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


@dataclass(frozen=True)
class Denominators(Reported):
    """Two estimates of each level's relativity, which share a numerator.

    Attributes
    ----------
    table : DataFrame
        By level, with μ the mean without the level's effect and u its mode:

        - ``exposure``: Σ w μ^(2−p);
        - ``numerator``: Σ w y μ^(1−p) + φα;
        - ``credibility_denominator``: exposure + φα;
        - ``hglm_denominator``: that plus φ (p − 1) u^(p−2);
        - ``credibility``: the posterior mean, the numerator over the first denominator;
        - ``hglm``: the solver's own mode, which should be the numerator over the second;
        - ``z_credibility``, ``z_hglm``: the exposure over each denominator;
        - ``gap``: ``credibility`` less ``hglm``.
    label : str
        The term.
    scale, alpha, power : float
        φ, α = 1/λ and p. Where λ has a formula, α is the geometric mean, and the table uses each
        level's own.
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
    """Compare the posterior mean of a conjugate multiplicative term with its h-likelihood mode.

    Give either a fit, or arrays with the three parameters.

    Parameters
    ----------
    fit : HGLMResults, optional
        A Poisson, gamma or Tweedie fit with a log link and conjugate effects.
    term : str, optional
        The term's label, if the fit has several.
    y, mu, groups, weights : arrays, optional
        Key ratios, their a priori means, their levels, and their weights (by default one).
    scale, alpha, power : float, optional
        φ, α and p.

    Returns
    -------
    Denominators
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
