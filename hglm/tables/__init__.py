"""Reading users' files as people really save them, and joining claims to policies."""

from hglm.tables.claims import attach_claims
from hglm.tables.read import read_table

__all__ = ["attach_claims", "read_table"]
