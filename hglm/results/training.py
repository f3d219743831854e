"""The rows behind a fit, for the results that need the solver again."""

from dataclasses import dataclass

from hglm.solver import Options, Problem


@dataclass(frozen=True)
class Training:
    """The problem as it was posed, one row for each record."""

    problem: Problem
    options: Options
