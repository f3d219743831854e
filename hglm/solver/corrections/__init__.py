"""Corrections to Laplace's approximation: the c of equations (4) and (5)."""

from hglm.families import Multiplicative
from hglm.solver.corrections.base import Correction, NoCorrection, Partials
from hglm.solver.corrections.quadrature import Quadrature
from hglm.solver.corrections.thin_levels import ThinLevels
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.parameters import Parameters
from hglm.terms.independent import Independent

__all__ = ["Correction", "NoCorrection", "Partials", "choose_correction"]


def choose_correction(h: HLikelihood, parameters: Parameters, integration: str) -> Correction:
    """Give the correction that `Options.integration` asks for."""
    if integration == "quadrature":
        return Quadrature(h, parameters)
    assert integration in ("auto", "laplace"), integration
    conjugate = parameters.family.conjugate
    terms = [
        k
        for k, prior in enumerate(parameters.priors)
        if isinstance(prior, Independent) and prior.distribution == conjugate
    ]
    if integration == "auto" and terms and isinstance(conjugate, Multiplicative):
        return ThinLevels(h, parameters, terms)
    return NoCorrection("Laplace")
