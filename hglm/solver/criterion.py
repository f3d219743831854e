"""What the four methods share: each is a function of x = [β, θ] for the search to climb.

β is part of x only where h's mode does not give it. An evaluation finds the mode, and hands what
it says of p_v and p_βv to the method, in `methods/`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from hglm._typing import Floats
from hglm.solver.adjusted_profiles import Profile
from hglm.solver.corrections import Correction
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.information import (
    average_information,
    extend_to_beta,
    smoothness_excess,
    with_excess,
)
from hglm.solver.local import LocalProfiles
from hglm.solver.mode import Mode, find_mode, settle
from hglm.solver.parameters import Dispersions, Parameters


@dataclass(frozen=True)
class Point:
    """One evaluation of a criterion.

    Attributes
    ----------
    value, gradient, information
        What the search climbs, its gradient in x, and roughly minus its Hessian.
    extra_gradient : array
        The part of `gradient` that is not the derivative of `value`. HL11 and EQL solve equations
        rather than maximise one function, so their gain along a step is partly an integral.
    likelihood : float
        The likelihood that θ maximises, by which two maxima are compared.
    coef_in_theta : (len(θ), q + p) array
        How the mode follows θ, from which the next one is predicted.
    smooth : bool
        False if `value` is too rough to judge a step by, as in `Correction.smooth`, or if it and
        the gradient have different noise.
    """

    x: Floats
    value: float
    gradient: Floats
    extra_gradient: Floats
    information: Floats
    likelihood: float
    mode: Mode
    coef_in_theta: Floats
    smooth: bool = field(default=True, kw_only=True)


class Criterion(ABC):
    """A method's objective.

    Attributes
    ----------
    joint_mode : bool
        Whether the mode is over β too, so that β maximises h.
    profile : Profile
        What θ maximises, where the method leaves a choice.
    n_beta : int
        How many of the first entries of x are β: all of it, or none.
    sensitivities : array
        For each entry of x, how far a step of one moves an η or a log dispersion.
    """

    #: Whether there is a likelihood that θ maximises, and not just equations to solve.
    maximises: ClassVar[bool] = True

    def __init__(
        self,
        h: HLikelihood,
        parameters: Parameters,
        correction: Correction,
        joint_mode: bool,
        profile: Profile = Profile.RESTRICTED,
    ) -> None:
        self.profile = profile
        self.h = h
        self.parameters = parameters
        self.correction = correction
        self.joint_mode = joint_mode
        self.n_beta = 0 if joint_mode else h.size - h.q
        # Only under an exponential does the curvature change much as η moves by one.
        of_beta = h.layout.exponential_entries[h.q :][: self.n_beta]
        self.sensitivities = np.append(of_beta, np.ones(len(parameters.start)))
        unbounded = np.full(self.n_beta, np.inf)
        low, high = parameters.bounds
        self.bounds = np.append(-unbounded, low), np.append(unbounded, high)

    @abstractmethod
    def _point(self, x: Floats, local: LocalProfiles) -> Point:
        """Choose the value and the gradient that the method climbs."""

    @property
    def n_following(self) -> int:
        """How many of the first entries of x follow the rest, rather than maximise `likelihood`."""
        return self.n_beta

    @property
    def gradient_is_exact(self) -> bool:
        """Whether the gradient in θ is exactly that of `Point.likelihood`, with β following."""
        return self.maximises

    def gradient_error(self, point: Point) -> float:
        """Guess the decrement that an inexact gradient may hide."""
        return 0.0

    def refine(self, point: Point, tol: float) -> Point:
        """Add any costly, slowly varying part of the gradient. Called near the optimum."""
        return point

    def first_x(self, coef: Floats) -> Floats:
        """Give the starting point of a search."""
        return np.append(coef[self.h.q :][: self.n_beta], self.parameters.start)

    def evaluate(self, x: Floats, near: Point | Floats, tol: float) -> Point | None:
        """Evaluate at x, from an earlier point or from coefficients; None if that fails.

        The mode is found to within a decrement of `tol`.
        """
        theta = x[self.n_beta :]
        dispersions = self.parameters.dispersions(theta)
        mode_tolerance = tol * dispersions.tolerance_factor
        mode = self._mode(x, dispersions, near, self.joint_mode, mode_tolerance)
        if mode is None or (local := self._local(theta, dispersions, mode, tol)) is None:
            return None
        if not np.isfinite(local.marginal):
            return None
        point = replace(self._point(x, local), smooth=self.correction.smooth and self.h.exact)
        finite = np.isfinite([point.value, point.gradient.sum(), point.information.sum()]).all()
        return point if finite else None

    def final_mode(self, x: Floats, near: Point, tol: float) -> tuple[Dispersions, Mode | None]:
        """Give the distributions and the mode to report, with a variance on its bound as zero."""
        theta = x[self.n_beta :]
        dispersions = self.parameters.dispersions(theta, final=True)
        # With no effects left the model is the plain GLM, whose β is h's, but for a dispersion's.
        plain = self.parameters.vanished(theta) and self.profile is not Profile.OVER_FIRST
        joint_mode = self.joint_mode or plain
        return dispersions, self._mode(x, dispersions, near, joint_mode, tol)

    def likelihoods(
        self, theta: Floats, dispersions: Dispersions, mode: Mode, tol: float
    ) -> LocalProfiles:
        """Give p_v and p_βv at a mode."""
        arguments = self.h, self.parameters, self.correction, theta, dispersions, mode
        return LocalProfiles(*arguments, self.joint_mode, tol=tol)

    def _local(
        self, theta: Floats, dispersions: Dispersions, mode: Mode, tol: float
    ) -> LocalProfiles | None:
        """Give what the method works from."""
        return self.likelihoods(theta, dispersions, mode, tol)

    def _information(self, local: LocalProfiles, gradient: Floats, explained: Floats) -> Floats:
        """Give the information about x, given what the coefficients explain of θ's."""
        in_theta = gradient[self.n_beta :]
        information = average_information(local.derivatives, explained)
        information += self.parameters.parametrisation_information(local.theta, in_theta)
        smoothness = self.parameters.smoothness
        if (penalty := local.dispersions.penalty) and smoothness.stop > smoothness.start:
            excess = smoothness_excess(information, self.h, local.mode, penalty, smoothness)
            held = (local.theta <= self.parameters.bounds[0]) & (in_theta <= 0)
            information = with_excess(information, excess * np.outer(~held, ~held))
        if self.n_beta:
            return extend_to_beta(information, local.mode, local.movement)
        return information

    def _mode(
        self,
        x: Floats,
        dispersions: Dispersions,
        near: Point | Floats,
        joint_mode: bool,
        tol: float,
    ) -> Mode | None:
        """Start where an earlier mode is predicted to have moved; failing that, where it was."""
        old = near.mode.coef if isinstance(near, Point) else near
        starts = [old if self.joint_mode else np.append(old[: self.h.q], x[: self.n_beta])]
        if isinstance(near, Point):
            predicted = self.predicted_mode(x, near)
            starts.insert(0, settle(self.h, predicted, dispersions, near.mode, joint_mode, tol))
        for start in starts:
            if mode := find_mode(self.h, start, dispersions, joint_mode, tol):
                return mode
        return None

    def predicted_mode(self, x: Floats, near: Point) -> Floats:
        """Move a mode to x, to first order."""
        mode = near.mode
        q = self.h.q
        theta_change = (x - near.x)[self.n_beta :]
        predicted = mode.coef + mode.step + np.einsum("k,kj->j", theta_change, near.coef_in_theta)
        if self.n_beta:
            predicted += mode.hessian.follow(x[: self.n_beta] - mode.coef[q:])
            predicted[q:] = x[: self.n_beta]
        return predicted
