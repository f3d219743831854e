"""Extended quasi-likelihood: β maximises h, and each dispersion is a mean deviance."""

from dataclasses import replace

from hglm._typing import Floats
from hglm.families.power import Gaussian
from hglm.solver.adjusted_profiles import total_derivative_in_theta
from hglm.solver.corrections import Correction, Partials
from hglm.solver.criterion import Criterion, Point
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.local import LocalProfiles
from hglm.solver.mode import Mode, iwls_step
from hglm.solver.parameters import Dispersions, Parameters


def quasi_likelihood_equations(
    h: HLikelihood, parameters: Parameters, local: LocalProfiles
) -> Floats:
    """Give equation (13), ½ Σ [d / dispersion − (1 − leverage)], for each of the m entries of θ.

    The sum is over the rows of the augmented GLM that the dispersion belongs to: the records for φ,
    and a term's effects for its λ. d is a row's weighted deviance. So at the root each dispersion
    is Σ d / Σ (1 − leverage). It is equation (8) in θ, with each density in its saddlepoint form,
    and with nothing for the way that H follows the mode. That form is the one computed, so it also
    serves formulas, covariances and ρ, and is a derivative in θ, not in a log dispersion.
    """
    # For φ these are ½ Σ (d/φ − 1) already, as `local` has the saddlepoint normaliser.
    scores = local.derivatives.of_h.copy()
    terms = zip(local.dispersions.densities, h.spans, parameters.spans, strict=True)
    for density, span, own in terms:
        scores[own] = density.quasi_scores(local.mode.coef[span])
    leverages = -local.derivatives.traces(h.trace_weights(local.mode.hessian))
    # h's own gradient makes up for a mode that is not exact.
    partials = Partials(in_coefficients=local.mode.gradient, in_theta=scores + leverages / 2)
    return total_derivative_in_theta(partials, local.movement)


class EQL(Criterion):
    """Equation (13), as a function of θ. It is the gradient of nothing, so all of it is extra."""

    maximises = False

    def __init__(self, h: HLikelihood, parameters: Parameters, correction: Correction) -> None:
        super().__init__(h, parameters, correction, joint_mode=True)

    def _local(
        self, theta: Floats, dispersions: Dispersions, mode: Mode, tol: float
    ) -> LocalProfiles | None:
        """Take the IWLS weights of a GLM, which are the expected ones, and the saddlepoint form."""
        h = self.h
        response = dispersions.response
        if not response.family.quadratic:
            data = h.rows.expand(mode.coef, response, "expected")
            if (hessian := h.factorise(data, mode.prior)) is None:
                return None
            step = iwls_step(hessian, mode.gradient, joint_mode=True)
            mode = replace(mode, data=data, hessian=hessian, step=step)
        # But for a constant, any family's saddlepoint normaliser is the Gaussian's.
        saddlepoint = h.rows.normaliser(replace(response, family=Gaussian(response.family.link)))
        return LocalProfiles(
            h,
            self.parameters,
            self.correction,
            theta,
            dispersions,
            mode,
            joint_mode=True,
            normaliser=saddlepoint,
            curvature="expected",
        )

    def _point(self, x: Floats, local: LocalProfiles) -> Point:
        equations = quasi_likelihood_equations(self.h, self.parameters, local)
        return Point(
            x=x,
            value=0.0,
            gradient=equations,
            extra_gradient=equations,
            information=self._information(local, equations, local.movement.explained),
            likelihood=local.restricted,
            mode=local.mode,
            coef_in_theta=local.movement.of_coefficients,
        )
