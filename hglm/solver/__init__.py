"""The solver: arrays in, a frozen record out."""

from hglm.solver.cells import merge_cells
from hglm.solver.problem import Options, Problem, Term
from hglm.solver.solution import Solution, TermSolution
from hglm.solver.solve import profile, solve

__all__ = [
    "Options",
    "Problem",
    "Solution",
    "Term",
    "TermSolution",
    "merge_cells",
    "profile",
    "solve",
]
