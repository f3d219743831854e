"""Standard errors and intervals for the estimated dispersion parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from hglm.errors import ModelError
from hglm.estimates import Estimates, Parameter
from hglm.formula import DesignSpec
from hglm.results.training import Training
from hglm.solver import Outputs, profile, solve

_RANGES = {
    "power": (1, 2),
    "tail": (1, np.inf),
    "rho": (-np.inf, np.inf),
    "coefficient": (-np.inf, np.inf),
}


def critical_value(alpha: float) -> float:
    """Give the normal quantile for a two-sided interval."""
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must be between 0 and 1, not {alpha}.")
    return float(-special.ndtri(alpha / 2))


def second_coefficients(estimates: Estimates, spec: DesignSpec) -> list[Parameter]:
    """List those of a second predictor, such as "log scale[x]" or "log odds of zero[x]"."""
    if (second := estimates.second) is None or spec.second is None:
        return []
    owner = "odds of zero" if spec.has_zero_part else spec.second.role
    errors = np.sqrt(second.covariance.diagonal())
    found = zip(spec.second.fixed.names, second.beta.tolist(), errors.tolist(), strict=True)
    return [Parameter(owner, "coefficient", *own) for own in found]


def dispersion_table(
    parameters: Sequence[Parameter],
    z: float,
    intervals: Sequence[tuple[float, float]] | None = None,
) -> pd.DataFrame:
    """Tabulate parameters with the given intervals, or else with Wald's."""
    bounds = [_wald(parameter, z) for parameter in parameters] if intervals is None else intervals
    rows = [(p.estimate, p.error, *ends) for p, ends in zip(parameters, bounds, strict=True)]
    names = [parameter.name for parameter in parameters]
    return pd.DataFrame(rows, names, ["estimate", "se", "lower", "upper"], dtype=float)


def _wald(parameter: Parameter, z: float) -> tuple[float, float]:
    """Work on a scale that has no bounds: the log, or Fisher's for a correlation or ρ."""
    value = parameter.estimate
    error = parameter.error
    if error is None or np.isnan(error):
        return np.nan, np.nan
    margins = np.array([-z, z]) * error
    with np.errstate(over="ignore"):
        if limits := (-1.0, 1.0) if parameter.kind == "correlation" else parameter.limits:
            middle, half = np.mean(limits), np.ptp(limits) / 2
            share = (value - middle) / half
            ends = np.tanh(np.arctanh(share) + margins / half / (1 - share**2))
            low, high = middle + half * ends
        elif parameter.kind in _RANGES:
            low, high = np.clip(value + margins, *_RANGES[parameter.kind])
        else:
            low, high = value * np.exp(margins / value)
    return low, high


def dispersion_intervals(
    estimates: Estimates, posed: Callable[[], Training], alpha: float, profiled: bool
) -> pd.DataFrame:
    """Tabulate every parameter, fitting the `posed` problem again for what the fit lacks."""
    z = critical_value(alpha)
    if profiled and estimates.plan.method.value == "EQL":
        raise ModelError("EQL maximises no likelihood, so it has no profile intervals.")
    if profiled and estimates.by_moments:
        raise ModelError(
            "These dispersions are from moments, which have no profile intervals. Use "
            "method='wald'."
        )
    parameters = estimates.parameters
    if any(parameter.error is None for parameter in parameters):
        errors = solve(posed().problem, posed().options, Outputs(errors=True)).errors or {}
        pairs = zip(parameters, errors.values(), strict=True)
        parameters = tuple(replace(parameter, error=error) for parameter, error in pairs)
    intervals = None
    if profiled and estimates.converged:
        intervals = profile(posed().problem, posed().options, z)
    return dispersion_table(parameters, z, intervals)
