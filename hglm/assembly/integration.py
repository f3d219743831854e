"""Warnings where Laplace's error matters, or a covariance is not the one asked for."""

from collections.abc import Collection, Sequence

from hglm.errors import ApproximationWarning, warn
from hglm.solver import Options, Solution


def warn_of_integration(
    solution: Solution,
    owners: Sequence[str],
    held: Collection[str],
    options: Options,
    in_memory: bool,
) -> None:
    """Warn of thin levels that were not corrected. `owners` labels each of the solver's terms."""
    thin = dict.fromkeys(owners[k] for k in solution.thin if owners[k] not in held)
    if thin and solution.converged:
        if not options.may_correct:
            advice = "A named method keeps its estimates; integration='corrected' mends them."
        elif in_memory:
            advice = "The correction did not converge, so these are Laplace's estimates."
        else:
            advice = "This model's correction needs the rows in memory, so it was not made."
        warn(
            f"The levels of {', '.join(map(repr, thin))} say little about their effects. Laplace's "
            f"approximation then biases the dispersion, usually downwards. {advice}",
            ApproximationWarning,
        )
    elif nested := [owners[k] for k in solution.thin_in_thin if owners[k] not in held]:
        warn(
            "Thin levels are nested in thin ones, which can overstate the dispersion of "
            f"{' and '.join(map(repr, nested))} by a tenth or more. With random='normal' such "
            "terms are integrated accurately.",
            ApproximationWarning,
        )
    if options.cov_type == "marginal" and solution.cov_type != "marginal":
        warn(
            "There is no marginal covariance for a fit that is by moments, separated, or not at a "
            "regular maximum. The standard errors take the dispersions as known.",
            ApproximationWarning,
        )
