"""The passes over the rows, and their sums. Other code sees rows only through callbacks."""

from hglm.solver.rows.block import Curvature, Records, Response
from hglm.solver.rows.layout import Layout, lay_out
from hglm.solver.rows.sites import Sites
from hglm.solver.rows.sums import Normaliser, Rows

__all__ = ["Curvature", "Layout", "Normaliser", "Records", "Response", "Rows", "Sites", "lay_out"]
