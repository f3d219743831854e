"""The adjusted profile h-likelihoods p_v and p_βv, with their total derivatives.

Each is h − ½ log det at a mode. Its derivative in a parameter has three parts: that of h, a trace
against the inverse, and the movement of the mode, which one solve gives for all parameters.
"""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.families.special import LOG_2PI
from hglm.solver import thin_levels
from hglm.solver.expansion import dot
from hglm.solver.likelihood import Dispersions, HLikelihood, Mode
from hglm.solver.optimise import Point
from hglm.solver.parameters import Parameters
from hglm.solver.priors import Independent
from hglm.solver.problem import Options
from hglm.solver.tangents import Tangents


@dataclass(frozen=True)
class State:
    """What an evaluation leaves for the next.

    Attributes
    ----------
    shifts : (k, N) array
        R⁻¹ times the derivative of h's gradient in each parameter.
    response : (p,) array or None
        For HL11, the covariance of β times the gradient in β of p_βv − p_v.
    doubt : float
        For HL11, a guess at the decrement lost by approximating the movement of β.
    """

    mode: Mode
    theta: Floats
    shifts: Floats
    marginal_gradient: Floats
    response: Floats | None = None
    doubt: float = 0.0


class Criterion:
    """A method's objective as a function of x: β where h's mode does not give it, then θ."""

    def __init__(self, h: HLikelihood, parameters: Parameters, options: Options) -> None:
        self.h, self.parameters = h, parameters
        family, priors = parameters.family, parameters.priors
        scalar = [p.distribution if isinstance(p, Independent) else None for p in priors]
        normal = all(d is None or d.name == "normal" for d in scalar)
        self.quasi = options.method == "EQL"
        self.restricted = options.method != "ML"
        # Then log det H_vv is free of the coefficients, and Laplace's approximation is exact.
        self._linear = not priors or (family.quadratic and normal)
        #: Whether β maximises h.
        self.joint = options.method in ("HL01", "EQL") or self._linear
        self.n_outer = 0 if self.joint else h.size - h.q
        exponential = h.layout.reach[h.q :][: self.n_outer] * family.link.unitless
        self.reach = np.append(exponential, np.ones(len(parameters.box)))
        wanted = options.integration == "auto" and not self.quasi
        exact = wanted and isinstance(family.conjugate, Multiplicative)
        self.corrected = [k for k, d in enumerate(scalar) if exact and d == family.conjugate]
        self._bias: Floats | float = 0.0

    @property
    def integration(self) -> str:
        """How the effects are integrated out, in words."""
        if self.corrected:
            return "exact" if len(self.parameters.priors) == 1 else "corrected Laplace"
        return "exact" if self._linear else "Laplace"

    def values(self, mode: Mode, at: Dispersions) -> tuple[float, float, Floats | None]:
        """Give p_v and p_βv, and the correction's derivatives in the diagonal of H."""
        h = self.h
        value = mode.data.value + mode.prior.value + h.rows.normaliser(at.response, self.quasi)[0]
        slopes = None
        if self.corrected:
            correction = thin_levels.correction(h, mode, at, self.corrected)
            value, slopes = value + correction.value, correction.slopes
        marginal = value - (mode.factor.logdet(whole=False) - h.q * LOG_2PI) / 2
        return marginal, value - (mode.factor.logdet() - h.size * LOG_2PI) / 2, slopes

    def evaluate(self, x: Floats, near: Point | Floats, tol: float) -> Point | None:
        """Evaluate at x, with the mode found to within a decrement of `tol`."""
        h, theta = self.h, x[self.n_outer :]
        at = self.parameters.at(theta)
        tol *= min((density.room for density in at.densities), default=1.0)
        if (mode := self.mode(x, at, near, tol)) is None:
            return None
        if self.quasi and not at.response.family.quadratic:
            data = h.rows.expand(mode.coef, at.response, "expected")
            if (factor := h.factorise(data, mode.prior)) is None:
                return None
            mode = replace(mode, data=data, factor=factor, half=factor.forward(mode.gradient))
        point = self._differentiate(x, mode, at)
        finite = np.isfinite([point.value, point.gradient.sum(), point.information.sum()]).all()
        return point if finite else None

    def mode(
        self, x: Floats, at: Dispersions, near: Point | Floats, tol: float, final: bool = False
    ) -> Mode | None:
        """Find the mode at x, from an earlier point or from coefficients."""
        joint = self.joint or (final and self.parameters.vanished(x[self.n_outer :]))
        modes = (self.h.mode(start, at, joint, tol) for start in self._starts(x, near))
        return next(filter(None, modes), None)

    def refine(self, point: Point, tol: float) -> Point:
        """Replace HL11's approximate movement of β by a measured one, where that could matter."""
        state, p = point.state, self.n_outer
        if state.response is None or state.doubt < max(tol, 1e-6):
            return point
        pull = point.information[:p, :p] @ state.response
        length = np.sqrt(pull @ state.response)
        if length > 10:  # A separated coefficient, about which p_v knows nothing.
            return point
        step = np.zeros_like(point.x)
        step[:p] = 0.05 / length * state.response
        if (moved := self.evaluate(point.x + step, point, 1e-7)) is None:
            return point
        change = moved.state.marginal_gradient - state.marginal_gradient
        if not (curvature := -step[:p] @ change[:p]) > 0:
            return point
        measured = change[p:] * (step[:p] @ pull) / curvature
        self._bias = measured + state.response @ point.information[:p, p:]
        extra = np.append(np.zeros(p), self._bias)
        return replace(point, gradient=point.gradient + extra, drift=point.drift + extra)

    def _starts(self, x: Floats, near: Point | Floats) -> list[Floats]:
        """Predict the mode to first order; failing that, start where it was."""
        q, p = self.h.q, self.n_outer
        old = near.state.mode.coef if isinstance(near, Point) else near
        plain = old if self.joint else np.append(old[:q], x[:p])
        if not isinstance(near, Point):
            return [plain]
        state, mode = near.state, near.state.mode
        half = mode.half + np.einsum("k,kj->j", x[p:] - state.theta, state.shifts)
        if not self.joint:
            half[q:] = (x[:p] - old[q:]) @ mode.factor.trailing
        predicted = old + mode.factor.backward(half)
        predicted[q : q + p] = x[:p]
        return [predicted, plain]

    def _differentiate(self, x: Floats, mode: Mode, at: Dispersions) -> Point:
        h, q, p = self.h, self.h.q, self.n_outer
        theta, free = x[p:], slice(None) if self.joint else slice(q)
        marginal, restricted, slopes = self.values(mode, at)
        tangents = Tangents(h, self.parameters, mode, at, self.quasi)
        shifts = np.array([mode.factor.forward(b) for b in tangents.gradients]).reshape(-1, h.size)
        root = mode.factor.trailing

        # For HL11, p_v steers β and p_βv steers θ, so both are differentiated.
        wholes = [self.restricted] if self.joint or not self.restricted else [False, True]
        shift = None if slopes is None else 2 * slopes
        weights = [h.trace_weights(mode.factor.inverse(whole), whole, shift) for whole in wholes]
        pulls = np.zeros((len(wholes), h.size))
        if not self.quasi:  # EQL leaves out the movement of the mode.
            pulls = h.rows.curvature_gradient(mode.coef, at.response, [w for w, _ in weights])
            for density, span in zip(at.densities, h.spans, strict=True):
                pulls[:, span] += density.third(mode.coef[span]) * np.array(
                    [w[span] for _, w in weights]
                )
        halves = [mode.factor.forward(-pull / 2) for pull in pulls]
        own = mode.half if self.joint else mode.factor.forward(mode.gradient)
        gradients = []
        for half, weight in zip(halves, weights, strict=True):
            # Adding h's own gradient corrects, to first order, for a mode that is not exact.
            total = half + own
            moved = np.einsum("kj,j->k", shifts[:, free], total[free])
            in_theta = tangents.values - tangents.traces(*weight) / 2 + moved
            gradients.append(np.concatenate([(root @ total[q:])[:p], in_theta]))

        value = restricted if wholes[0] else marginal
        value += dot(halves[0] + mode.half / 2, mode.half)
        gradient, drift = gradients[0].copy(), np.zeros_like(x)
        state = State(mode, theta, shifts, gradients[0])
        average = tangents.information(shifts if self.restricted or p else shifts[:, :q])
        if len(wholes) == 2:
            # β's movement is taken to be that of h's mode, until `refine` measures it.
            tilt = (halves[1] - halves[0])[q:]
            drift[p:] = (gradients[1] - gradients[0])[p:] + shifts[:, q:] @ tilt + self._bias
            gradient += drift
            doubt = (tilt @ halves[0][q:]) ** 2 / average.diagonal().clip(0.1).min(initial=np.inf)
            response = tilt @ mode.factor.trailing_inverse if p else None
            state = replace(state, response=response, doubt=doubt)
        if self.quasi:
            value, drift = 0.0, gradient
        average += np.diag(self.parameters.bend(theta, gradient[p:]))
        outer = np.vstack([root, -shifts[:, q:]]) if p else np.zeros((len(x), 0))
        information = outer @ outer.T
        information[p:, p:] += average
        shown = restricted if self.restricted else marginal
        return Point(x, value, gradient, drift, information, mode.decrement, shown, state)
