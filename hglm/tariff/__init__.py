"""Rating tables: what is done to them, and how they leave Python."""

from hglm.tariff.comparison import TariffComparison
from hglm.tariff.impact import Impact
from hglm.tariff.tariff import Tariff

__all__ = ["Impact", "Tariff", "TariffComparison"]
