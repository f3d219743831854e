"""The rows behind a fit, for the results that need the solver again."""

from collections.abc import Callable
from dataclasses import dataclass

from hglm.estimates import Estimates
from hglm.solver import Options, Problem, Solution


@dataclass(frozen=True)
class Training:
    """The problem as it was posed, with the Jacobian from its rates to the user's totals.

    Attributes
    ----------
    options : Options
        The plan's instructions, which every refit follows.
    label : callable
        Attaches the user's labels to the solution of a refit.
    """

    problem: Problem
    options: Options
    jacobian: float
    label: Callable[[Solution], Estimates]
