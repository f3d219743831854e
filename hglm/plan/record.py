"""The record of how a fit was made."""

from dataclasses import dataclass, replace

import pandas as pd

from hglm.plan import thresholds
from hglm.solver import MomentShares, Options
from hglm.solver.corrections import COSTLY

#: Who made a choice: the user, the named estimator that the user asked for, or the default.
CHOICE_SOURCES = ("user", "preset", "default")
#: The values that each choice can take.
CHOICES = {
    "method": ("HL11", "HL01", "ML", "EQL"),
    "scale": ("likelihood", "blend", "pearson", "fixed"),
    "integration": ("exact", "laplace", "closed_form", *COSTLY, "quadrature"),
    "cov_type": ("conditional", "marginal", "cluster"),
    "ddf": ("satterthwaite", "kenward-roger", "normal", "clusters"),
    "intervals": ("averaged", "plug-in"),
    "prediction": ("posterior", "credibility", "modes"),
    "criteria": ("likelihood", "quasi-likelihood", "none"),
    "solver": ("cholesky", "iterative"),
}


@dataclass(frozen=True)
class Choice:
    """One choice, with its reason as a sentence for the user, and one of `CHOICE_SOURCES`."""

    value: str
    reason: str
    source: str = "default"


@dataclass(frozen=True)
class Plan:
    """The choices of a fit. Whatever needs one of them later reads it here.

    Attributes
    ----------
    method : Choice
        What β and the dispersions maximise.
    scale : Choice
        Where φ and λ come from.
    integration : Choice
        What corrects Laplace's approximation, as an `Options.integration`.
    cov_type, ddf : Choice
        Whether β's covariance allows for θ or is robust, and the degrees of freedom of its tests.
    intervals : Choice
        Whether intervals for effects and predictions are averaged over the terms' variances.
    prediction : Choice
        Whether predictions take the effects' computed posterior; credibility formulas and modes
        that equal it; or those same formulas and modes where they do not.
    criteria : Choice
        What AIC and BIC rest on.
    solver : Choice
        How equations in H are solved.
    moments : MomentShares or None
        How far the dispersions are from moments, if at all.
    best_correction : str
        What ``integration="corrected"`` means for this model.
    """

    method: Choice
    scale: Choice
    integration: Choice
    cov_type: Choice
    ddf: Choice
    intervals: Choice
    prediction: Choice
    criteria: Choice
    solver: Choice
    moments: MomentShares | None = None
    best_correction: str = "closed_form"

    @property
    def corrected(self) -> bool:
        """Whether the integration is one that "corrected" adds to the closed forms."""
        return self.integration.value in COSTLY

    def options(self, maxiter: int = Options.maxiter, threads: int = 1) -> Options:
        """Give the solver's instructions."""
        options = Options(self.method.value, self.integration.value, self.moments, maxiter, threads)
        always_factorises = (self.solver.value, self.solver.source) == ("cholesky", "user")
        return options if always_factorises else replace(options, messages=thresholds.MESSAGES)

    def table(self) -> pd.DataFrame:
        """Give the table of `HGLMResults.plan`."""
        choices = [getattr(self, name) for name in CHOICES]
        rows = [(choice.value, choice.reason) for choice in choices]
        return pd.DataFrame(rows, list(CHOICES), ["choice", "reason"])
