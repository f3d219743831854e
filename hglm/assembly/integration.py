"""Warnings where Laplace's error matters, or a covariance is not the one asked for."""

import math
from collections.abc import Collection, Sequence

from hglm.assembly.terms import Group
from hglm.errors import ApproximationWarning, warn
from hglm.families import Multiplicative
from hglm.solver import Options, Solution


def warn_of_integration(
    solution: Solution,
    groups: Sequence[Group],
    held: Collection[str],
    options: Options,
    in_memory: bool,
) -> None:
    """Warn of thin levels that were not corrected, or only roughly."""
    owners = [group for group in groups for _ in group.spec.blocks]
    thin = [owners[k] for k in solution.thin if owners[k].spec.label not in held]
    nested = [owners[k] for k in solution.thin_in_thin if owners[k].spec.label not in held]
    if thin and solution.converged:
        warn(
            f"The levels of {_labels(thin)} say little about their effects. Laplace's "
            "approximation then biases the dispersion, usually downwards. "
            + _why_not_corrected(thin, groups, options, in_memory),
            ApproximationWarning,
        )
    elif nested and solution.converged and solution.correction != "laplace":
        warn(
            "Thin levels are nested in thin ones, which can overstate the dispersion of "
            f"{_labels(nested)} by a tenth or more. "
            + _why_not_corrected(nested, groups, options, in_memory=True),
            ApproximationWarning,
        )
    needed = options.cov_type == "marginal" or (
        math.isnan(solution.restricted) and solution.likelihood_scale is None
    )
    if needed and solution.cov_type != "marginal":
        warn(
            "There is no marginal covariance for a fit that is by moments, separated, or not at a "
            "regular maximum. The standard errors take the dispersions as known.",
            ApproximationWarning,
        )


def _why_not_corrected(
    thin: Sequence[Group], groups: Sequence[Group], options: Options, in_memory: bool
) -> str:
    if not options.may_correct and options.integration != "corrected":
        return "A named method keeps its estimates; integration='corrected' mends them."
    skewed = any(isinstance(group.distribution, Multiplicative) for group in groups)
    if skewed and any(group.structure or not group.plain for group in thin):
        return (
            "Slopes and correlated terms are corrected only if thin terms beside them are normal."
        )
    if not in_memory:
        return "This model's correction needs the rows in memory, so it was not made."
    return "The correction did not converge, so these are Laplace's estimates."


def _labels(groups: Sequence[Group]) -> str:
    return " and ".join(dict.fromkeys(repr(group.spec.label) for group in groups))
