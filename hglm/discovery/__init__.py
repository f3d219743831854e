"""Finding a model: which columns, curves and pairs the data bear out."""

from hglm.discovery.discover import discover

__all__ = ["discover"]
