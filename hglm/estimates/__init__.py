"""What a fit found, under the user's labels and with no data rows."""

from hglm.estimates.record import Estimates, Likelihoods, Loading, Parameter, Totals
from hglm.estimates.term import Evidence, FittedTerm, weigh_evidence

__all__ = [
    "Estimates",
    "Evidence",
    "FittedTerm",
    "Likelihoods",
    "Loading",
    "Parameter",
    "Totals",
    "weigh_evidence",
]
