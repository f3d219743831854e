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
from hglm.solver.quadrature import Integral, Quadrature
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


@dataclass(frozen=True)
class Values:
    """p_v and p_βv, with the correction to Laplace's approximation that they include."""

    marginal: float
    restricted: float
    thin: thin_levels.Correction | None
    integral: Integral | None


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
        unbounded = np.full(self.n_outer, np.inf)
        self.bounds = (
            np.append(-unbounded, parameters.box[:, 1]),
            np.append(unbounded, parameters.box[:, 2]),
        )
        wanted = options.integration == "auto" and not self.quasi
        exact = wanted and isinstance(family.conjugate, Multiplicative)
        self.corrected = [k for k, d in enumerate(scalar) if exact and d == family.conjugate]
        integrated = options.integration == "quadrature" and not self._linear
        self.quadrature = Quadrature(h) if integrated else None
        self._bias: Floats | float = 0.0

    @property
    def integration(self) -> str:
        """How the effects are integrated out, in words."""
        if self.quadrature:
            return f"quadrature, {len(self.quadrature.nodes)} nodes"
        if self.corrected:
            return "exact" if len(self.parameters.priors) == 1 else "corrected Laplace"
        return "exact" if self._linear else "Laplace"

    def values(self, mode: Mode, at: Dispersions) -> Values:
        """Give p_v and p_βv."""
        h, thin, integral = self.h, None, None
        value = (
            mode.data.value + mode.prior.value + h.rows.normaliser(at.response, self.quasi).value
        )
        if self.corrected:
            value += (thin := thin_levels.correction(h, mode, at, self.corrected)).value
        if self.quadrature:
            value += (integral := self.quadrature.integrate(mode, at)).correction
        marginal = value - (mode.factor.logdet(whole=False) - h.q * LOG_2PI) / 2
        return Values(
            marginal, value - (mode.factor.logdet() - h.size * LOG_2PI) / 2, thin, integral
        )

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
        bias = measured + state.response @ point.information[:p, p:]
        extra, self._bias = np.append(np.zeros(p), bias - self._bias), bias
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
        q, p = self.h.q, self.n_outer
        theta, root, values = x[p:], mode.factor.trailing, self.values(mode, at)
        tangents = Tangents(self.h, self.parameters, theta, mode, at, self.quasi)
        shifts = np.array([mode.factor.forward(b) for b in tangents.gradients])
        shifts = shifts.reshape(-1, self.h.size)
        own = mode.half if self.joint else mode.factor.forward(mode.gradient)
        partials = self._partials(theta, mode, at, values, tangents, own)
        free = slice(None) if self.joint else slice(q)

        def total_derivative(half: Floats, in_theta: Floats) -> Floats:
            moved = np.einsum("kj,j->k", shifts[:, free], half[free])
            return np.concatenate([(root @ half[q:])[:p], in_theta + moved])

        # For HL11, p_v steers β and p_βv steers θ.
        leading = self.restricted and self.joint
        half, in_theta = partials[leading]
        # A mode that is not exact costs the value its slope times the step that is left.
        value = values.restricted if leading else values.marginal
        value += dot(half - mode.half / 2, mode.half)
        gradient, drift = total_derivative(half, in_theta), np.zeros_like(x)
        state = State(mode, theta, shifts, gradient)
        average = tangents.information(shifts if self.restricted or p else shifts[:, :q])
        if self.restricted and not self.joint:
            # β's movement is taken to be that of h's mode, until `refine` measures it.
            tilt = (partials[True][0] - half)[q:]
            drift[p:] = (total_derivative(*partials[True]) - gradient)[p:] + shifts[:, q:] @ tilt
            drift[p:] += self._bias
            gradient = gradient + drift
            doubt = (tilt @ (half - own)[q:]) ** 2 / average.diagonal().clip(0.1).min(
                initial=np.inf
            )
            response = tilt @ mode.factor.trailing_inverse if p else None
            state = replace(state, response=response, doubt=doubt)
        if self.quasi:
            value, drift = 0.0, gradient
        outer = np.vstack([root, -shifts[:, q:]]) if p else np.zeros((len(x), 0))
        information = outer @ outer.T
        information[p:, p:] += average + np.diag(self.parameters.bend(theta, gradient[p:]))
        shown = values.restricted if self.restricted else values.marginal
        return Point(x, value, gradient, drift, information, mode.decrement, shown, state)

    def _partials(
        self, theta: Floats, mode: Mode, at: Dispersions, values: Values, tangents: Tangents,
        own: Floats,
    ) -> dict[bool, tuple[Floats, Floats]]:  # fmt: skip
        """Give R⁻¹ times the gradient in the coefficients, and the partial gradient in θ.

        The key is False for p_v and True for p_βv. `own` is R⁻¹ times h's gradient; keeping it in
        corrects, to first order, for a mode that is not exact.
        """
        h, both = self.h, self.restricted and bool(self.quadrature or not self.joint)
        wholes = [False, True] if both else [self.restricted]
        shift = 2 * values.thin.slopes if values.thin else None
        weights = [h.trace_weights(mode.factor.inverse(whole), whole, shift) for whole in wholes]
        pulls = np.zeros((len(wholes), h.size))
        if not self.quasi:  # EQL leaves out the movement of the mode.
            pulls = h.rows.curvature_gradient(mode.coef, at.response, [w for w, _ in weights])
            for density, span in zip(at.densities, h.spans, strict=True):
                pulls[:, span] += np.array([w[span] for _, w in weights]) * density.third(
                    mode.coef[span]
                )
        halves = [own - mode.factor.forward(pull) / 2 for pull in pulls]
        in_theta = [tangents.values - tangents.traces(*weight) / 2 for weight in weights]
        half_offset, offset = np.zeros(h.size), np.zeros_like(theta)
        if values.thin and self.parameters.family.free:
            k, (family, mean) = self.parameters.n_scale, (at.response.family, self.parameters.mean)
            stretch = family.at(theta[k] + 1, mean).parameters["power"] - family.parameters["power"]
            offset[k] = values.thin.in_power * stretch
        if self.quadrature and values.integral:  # Its gradient takes the place of Laplace's.
            in_beta, extra = self.quadrature.gradient(
                values.integral, mode, at, self.parameters, theta
            )
            half_offset = (
                np.append(np.zeros(h.q), mode.factor.trailing_inverse @ in_beta) - halves[0]
            )
            offset = tangents.values + extra - in_theta[0]
        return {
            whole: (half + half_offset, partial + offset)
            for whole, half, partial in zip(wholes, halves, in_theta, strict=True)
        }
