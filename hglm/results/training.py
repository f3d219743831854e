"""The rows behind a fit, for the results that need the solver again."""

from dataclasses import dataclass

from hglm.solver import Options, Problem


@dataclass(frozen=True)
class Training:
    """The problem as it was posed, with the Jacobian from its rates to the user's totals.

    Attributes
    ----------
    named : bool
        Whether the user chose the method or the integration, which a refit must then keep.
    """

    problem: Problem
    options: Options
    jacobian: float
    named: bool
