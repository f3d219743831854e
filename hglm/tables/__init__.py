"""Reading users' files as people really save them."""

from hglm.tables.read import read_table

__all__ = ["read_table"]
