"""Corrections to Laplace's approximation: the c of equations (4) and (5)."""

from hglm.errors import ModelError
from hglm.families import Multiplicative
from hglm.solver.corrections.base import Correction, NoCorrection, Partials
from hglm.solver.corrections.coupling import Coupled, coupled_effects
from hglm.solver.corrections.nested import Nesting
from hglm.solver.corrections.propagation import Propagation
from hglm.solver.corrections.quadrature import Quadrature
from hglm.solver.corrections.rule import PRECISE, SUFFICIENT
from hglm.solver.corrections.thin_levels import ThinLevels
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.parameters import Parameters
from hglm.terms.independent import Independent

__all__ = [
    "COSTLY",
    "Correction",
    "Nesting",
    "NoCorrection",
    "Partials",
    "Propagation",
    "choose_correction",
    "conjugate_terms",
    "scalar_terms",
]

#: What "corrected" may add to the closed forms. Their searches go on from a cheaper maximum.
COSTLY = ("levels", "nested", "propagation")


def choose_correction(h: HLikelihood, parameters: Parameters, integration: str) -> Correction:
    """Give the correction that `Options.integration` asks for."""
    correction = _of_effects(h, parameters, integration)
    if integration == "laplace":
        return correction
    pairs = coupled_effects(h, parameters, scalar_terms(h, parameters))
    return Coupled(correction, h, pairs) if pairs.size else correction


def _of_effects(h: HLikelihood, parameters: Parameters, integration: str) -> Correction:
    if integration == "propagation":
        if not h.rows.in_memory:
            raise ModelError(
                "This model's correction keeps two numbers for each row, so it needs the rows in "
                "memory. On partitions give integration='auto', or fit a sample."
            )
        return Propagation(h, parameters)
    scalar = scalar_terms(h, parameters)
    conjugate = conjugate_terms(parameters)
    if integration == "nested":
        if nesting := Nesting.find(h, scalar):
            return Quadrature(h, parameters, scalar, SUFFICIENT, nesting)
        integration = "closed_form" if conjugate == scalar else "levels"
    if integration == "quadrature" and scalar:
        nesting = Nesting.find(h, scalar)
        if len(scalar) > 1 and not nesting:
            raise ModelError("Quadrature takes two terms only if one is nested in the other.")
        return Quadrature(h, parameters, scalar, PRECISE, nesting)
    if integration == "levels" and scalar:
        return Quadrature(h, parameters, scalar, SUFFICIENT)
    assert integration in ("closed_form", "laplace", "levels"), integration
    if integration == "closed_form" and conjugate:
        return ThinLevels(h, parameters, conjugate)
    return NoCorrection("Laplace")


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
