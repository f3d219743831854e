"""What a fit found, under the user's labels and with no data rows."""

from hglm.estimates.record import Estimates, Likelihoods, Loading, Parameter, Totals
from hglm.estimates.term import Evidence, FittedTerm, Widening, weigh_evidence
from hglm.solver.solution import Posterior

__all__ = [
    "Estimates",
    "Evidence",
    "FittedTerm",
    "Likelihoods",
    "Loading",
    "Parameter",
    "Posterior",
    "Totals",
    "Widening",
    "weigh_evidence",
]
