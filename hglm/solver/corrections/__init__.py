"""Corrections to Laplace's approximation: the c of equations (4) and (5)."""

from hglm.errors import ModelError
from hglm.families import Multiplicative
from hglm.solver.corrections.base import Correction, NoCorrection, Partials
from hglm.solver.corrections.propagation import Propagation
from hglm.solver.corrections.quadrature import PRECISE, SUFFICIENT, Quadrature
from hglm.solver.corrections.thin_levels import ThinLevels
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.parameters import Parameters
from hglm.terms.independent import Independent

__all__ = [
    "Correction",
    "NoCorrection",
    "Partials",
    "Propagation",
    "best_integration",
    "choose_correction",
    "conjugate_terms",
    "scalar_terms",
]


def choose_correction(h: HLikelihood, parameters: Parameters, integration: str) -> Correction:
    """Give the correction that `Options.integration` asks for."""
    if integration == "corrected":
        integration = best_integration(h, parameters)
    if integration == "propagation":
        if not h.rows.in_memory:
            raise ModelError(
                "This model's correction keeps two numbers for each row, so it needs the rows in "
                "memory. On partitions give integration='auto', or fit a sample."
            )
        return Propagation(h, parameters)
    if integration in ("quadrature", "levels") and (terms := scalar_terms(h, parameters)):
        return Quadrature(h, parameters, terms, SUFFICIENT if integration == "levels" else PRECISE)
    assert integration in ("auto", "laplace", "levels"), integration
    if integration == "auto" and (terms := conjugate_terms(parameters)):
        return ThinLevels(h, parameters, terms)
    return NoCorrection("Laplace")


def best_integration(h: HLikelihood, parameters: Parameters) -> str:
    """Say what "corrected" means for a model."""
    priors = parameters.priors
    if len(conjugate_terms(parameters)) == len(priors):
        return "auto"
    if len(scalar_terms(h, parameters)) == len(priors) == 1:
        return "levels"
    # No normal curve can stand in for the long tail of a gamma effect.
    distributions = (prior.distribution for prior in priors if isinstance(prior, Independent))
    skewed = any(isinstance(distribution, Multiplicative) for distribution in distributions)
    return "levels" if skewed else "propagation"


def conjugate_terms(parameters: Parameters) -> list[int]:
    """List the terms whose levels have their integrals in closed form."""
    conjugate = parameters.family.conjugate
    return [
        k
        for k, prior in enumerate(parameters.priors)
        if isinstance(conjugate, Multiplicative)
        and isinstance(prior, Independent)
        and prior.distribution == conjugate
    ]


def scalar_terms(h: HLikelihood, parameters: Parameters) -> list[int]:
    """List the terms with one independent effect for each level, and one level for each row."""
    terms = enumerate(zip(parameters.priors, h.layout.slots, strict=True))
    return [k for k, (prior, slots) in terms if isinstance(prior, Independent) and len(slots) == 1]
