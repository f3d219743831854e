"""A tariff as one SQL query, for each of several databases."""

from hglm.tariff.sql.statement import query
from hglm.tariff.sql.syntax import DIALECTS

__all__ = ["DIALECTS", "query"]
