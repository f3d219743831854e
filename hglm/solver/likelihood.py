"""The h-likelihood: its expansion, its Hessian's factor, and its mode by augmented IWLS."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.linalg.cholesky import Factor, Pattern
from hglm.solver.block import Curvature, Response
from hglm.solver.expansion import Expansion, dot
from hglm.solver.layout import Layout
from hglm.solver.priors import Density, Prior

_MOST_STEPS = 150
_MOST_CUTS = 30
# Below this decrement a full step is safe, and its gain may be lost in the rounding of h.
_SAFE = 1e-5

_Step = tuple[Floats, Expansion, Expansion]


@dataclass(frozen=True)
class Dispersions:
    """Everything in h but the coefficients."""

    response: Response
    densities: tuple[Density, ...]


@dataclass(frozen=True)
class Mode:
    """h near its maximum over v, or over v and β.

    Attributes
    ----------
    data, prior : Expansion
        The two parts of h; the first lacks the response's normaliser.
    half : array
        R⁻¹ times the gradient in the coefficients that were free, for H = R R'.
    """

    coef: Floats
    data: Expansion
    prior: Expansion
    factor: Factor
    half: Floats

    @property
    def gradient(self) -> Floats:
        """The gradient of h."""
        return self.data.gradient + self.prior.gradient

    @property
    def decrement(self) -> float:
        """Twice the gain that one more Newton step promises."""
        return dot(self.half, self.half)


class HLikelihood:
    """h as a function of [v, β].

    The prior's curvature has an entry for each coefficient, then the terms' couplings. β gets a
    normal prior far too weak to move a finite estimate; it stops a separated one, near ±20, while
    H can still be factorised.

    Parameters
    ----------
    origin, ridge : (p,) arrays
        The mean and precision of that prior.
    """

    def __init__(
        self, layout: Layout, priors: Sequence[Prior], origin: Floats, ridge: Floats
    ) -> None:
        self.layout, self.rows, self.spans = layout, layout.rows, layout.spans
        self.origin, self.ridge = origin, ridge
        #: How many more expansions a search for the mode may take.
        self.budget = np.inf
        self.q, self.size = layout.n_random, len(layout.rows.used)
        own = np.arange(self.size)
        links = [np.add(p.couplings, s.start) for p, s in zip(priors, self.spans, strict=True)]
        edges = np.cumsum([self.size, *(link.shape[1] for link in links)])
        #: Each term's entries of the prior's curvature.
        self.places: list[Any] = [
            np.r_[span, lo:hi] if hi > lo else span
            for span, lo, hi in zip(self.spans, edges, edges[1:], strict=False)
        ]
        self.prior_entries = prior_entries = np.hstack([[own, own], *links]).astype(np.int32)
        a, b = layout.entries
        first = []
        if priors:
            k = int(np.argmax([prior.size for prior in priors]))
            first = np.split(own[self.spans[k]], priors[k].width)
        left, right = prior_entries[:, self.size :]
        self.pattern = Pattern(
            np.append(a, left),
            np.append(b, right),
            self.size,
            self.size - self.q,
            first,
            layout.threads,
        )
        self._data_at = self.pattern.locate(a, b)
        self._prior_at = self.pattern.locate(*prior_entries)
        self._squares = np.flatnonzero((a == b) & (a >= 0))
        self._squared = a[self._squares].astype(np.intp)
        # Weights beyond this entry are zero in the inverse of H_vv.
        self._n_coded = layout.n_coded

    @contextmanager
    def limited(self, expansions: int) -> Iterator[None]:
        """Let modes fail once some work is spent, so that a hopeless search ends soon."""
        self.budget = expansions
        try:
            yield
        finally:
            self.budget = np.inf

    def expand(
        self, coef: Floats, at: Dispersions, curvature: Curvature = "observed"
    ) -> tuple[Expansion, Expansion]:
        """Give the data's and the prior's parts of h."""
        self.budget -= 1
        distance = coef[self.q :] - self.origin
        value = -dot(self.ridge * distance, distance) / 2
        gradient, entries = np.empty(self.size), np.empty(len(self._prior_at))
        gradient[self.q :], entries[self.q : self.size] = -self.ridge * distance, self.ridge
        for density, span, place in zip(at.densities, self.spans, self.places, strict=True):
            part = density.expand(coef[span])
            value += part.value
            gradient[span], entries[place] = part.gradient, part.curvature
        return self.rows.expand(coef, at.response, curvature), Expansion(value, gradient, entries)

    def factorise(self, data: Expansion, prior: Expansion) -> Factor | None:
        """Factorise H; None if it is not positive definite."""
        parts = (self._data_at, data.curvature), (self._prior_at, prior.curvature)
        return self.pattern.factorise(parts)

    def diagonal(self, data: Expansion) -> Floats:
        """Give the diagonal of the data's curvature."""
        return np.bincount(self._squared, data.curvature[self._squares], self.size)

    def trace_weights(
        self, inverse: Floats, whole: bool, shift: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Give weights on the data's and prior's entries that sum a matrix M to tr(C M).

        C is `inverse`, less `shift` on its diagonal; unless `whole`, it is zero outside H_vv.
        """
        positions = self._data_at if whole else self._data_at[: self._n_coded]
        on_data = self.pattern.gather(inverse, positions, 2.0)
        on_prior = self.pattern.gather(inverse, self._prior_at, 2.0)
        on_prior[: self.size] /= 2
        if shift is not None:
            on_prior[: self.size] -= shift
        count = np.searchsorted(self._squares, len(on_data))
        on_data[self._squares[:count]] = on_prior[self._squared[:count]]
        return on_data, on_prior

    def mode(self, coef: Floats, at: Dispersions, joint: bool, tol: float) -> Mode | None:
        """Maximise h over v, and over β too if `joint`; None if that fails."""
        data, prior = self.expand(coef, at)
        constant = at.response.family.quadratic
        factor, factored, previous = None, prior, np.inf
        for _ in range(_MOST_STEPS):
            if self.budget < 0 or not np.isfinite(data.value + prior.value):
                return None
            if not (factor and constant and np.array_equal(prior.curvature, factored.curvature)):
                factor, factored = self.factorise(data, prior), prior
            # Far from the mode a link that is not canonical can leave H indefinite.
            steer = factor or self.factorise(self.rows.expand(coef, at.response, "expected"), prior)
            if steer is None:
                return None
            half = steer.forward(data.gradient + prior.gradient)
            if not joint:
                half[self.q :] = 0.0
            decrement = dot(half, half)
            if (factor and decrement <= tol) or previous / 1.5 < decrement < _SAFE * 1e-4:
                return Mode(coef, data, prior, factor, half) if factor else None
            moved = self._advance(
                coef, steer.backward(half), decrement, data.value + prior.value, at
            )
            if moved is None:
                return (
                    Mode(coef, data, prior, factor, half) if factor and decrement < 1e-3 else None
                )
            if not factor:
                moved = self._extend(coef, moved, at)
            (coef, data, prior), previous = moved, decrement
        return None

    def _extend(self, origin: Floats, moved: _Step, at: Dispersions) -> _Step:
        """Double a step while h rises. Where h is not concave, Fisher's steps are too short."""
        while np.abs((moved[0] - origin) * self.layout.reach).max() < 2:
            data, prior = self.expand(trial := 2 * moved[0] - origin, at)
            if not data.value + prior.value > moved[1].value + moved[2].value:
                break
            moved = trial, data, prior
        return moved

    def _advance(
        self, coef: Floats, step: Floats, decrement: float, value: float, at: Dispersions
    ) -> _Step | None:
        """Take as much of a Newton step as raises h."""
        family = at.response.family
        slack = (_SAFE if decrement < _SAFE else 0.0) + 1e-14 * abs(value)
        trials = [0.5**cut for cut in range(_MOST_CUTS)]
        length = np.abs(step) * self.layout.reach
        if family.link.unitless and (longest := length.max()) > 1:
            # Under an exponential a long step overshoots by about its own exponential. Shorten
            # each effect's step by itself, so that one wild level does not hold back the others.
            length = np.maximum(length, 1.0)
            # β moves as one, and may go as far again as it has come: separation is a long way.
            come = np.abs((coef[self.q :] - self.origin) * self.layout.reach[self.q :])
            length[self.q :] = (length[self.q :] / (3 + come.max(initial=0.0))).max(initial=1.0)
            first = min(1.0, 4 / longest)
            trials = [(1 + np.log(length)) / length, *(first * share for share in trials)]
        for share in trials:
            data, prior = self.expand(trial := coef + share * step, at)
            if data.value + prior.value > value - slack:
                return trial, data, prior
        return None
