"""The search for x = [β, θ]: its start, quick steps, a slow fallback, and other maxima."""

from hglm.solver.search.corrected import resume
from hglm.solver.search.newton import Optimum, maximise
from hglm.solver.search.start import start
from hglm.solver.search.strategy import search

__all__ = ["Optimum", "maximise", "resume", "search", "start"]
