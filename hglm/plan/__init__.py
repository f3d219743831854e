"""Every choice of a fit: from a request and a pilot fit's evidence to a plan, and carrying it out.

docs/default.md describes the choices for users.
"""

from hglm.plan.record import Choice, Plan
from hglm.plan.request import Request, read_request

__all__ = ["Choice", "Plan", "Request", "read_request"]
