"""The solver: arrays in, a frozen record out.

docs/derivation.md derives what it computes; the docstrings cite its equations by number. The
coefficients are one vector, the q random effects v and then the p fixed effects β. θ is the vector
of all dispersion parameters.
"""

from hglm.solver.problem import Data, MomentShares, Options, Outputs, Problem
from hglm.solver.refits import Refits
from hglm.solver.solution import Solution, TermSolution
from hglm.solver.solve import profile, solve

__all__ = [
    "Data",
    "MomentShares",
    "Options",
    "Outputs",
    "Problem",
    "Refits",
    "Solution",
    "TermSolution",
    "profile",
    "solve",
]
