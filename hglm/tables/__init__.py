"""Reading users' files as people really save them, joining claims, and splitting follow-up."""

from hglm.tables.claims import attach_claims
from hglm.tables.follow_up import split_time
from hglm.tables.read import read_table

__all__ = ["attach_claims", "read_table", "split_time"]
