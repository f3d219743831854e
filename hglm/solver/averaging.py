"""What the uncertainty of the terms' variances adds to the intervals of effects and predictions.

Each variance λ is averaged over its restricted likelihood in the working model, with the others at
their estimates. That changes the covariance of the coefficients in two ways. The mode moves with λ,
which adds its mean squared movement. And λ gives way to the larger λ* at which a normal effect has
the 95% interval of the averaged one, much as a t quantile takes the place of a normal one.
"""

from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import special

from hglm._typing import Floats, Ints
from hglm.solver.hessian import Hessian
from hglm.solver.working import Spectrum, WorkingModel, WorkingSystem

_COVERED = 0.975
# The prior is flat in √λ up to about this many sampling variances of a level, and flat in log λ
# beyond. The first keeps intervals open at λ = 0; the second gives Student's t for a large λ.
_FLAT_IN_ROOT = 9.0
# Between these degrees of freedom of λ the averaging fades out, being worth 1% of a width.
_FADE = 100.0, 200.0
# Nodes are this many standard errors apart, and go on until their log weight has fallen this far.
_SPACING = 0.6
_NEGLIGIBLE = 8.0
_MOST_NODES = 60
# A slope in λ is a difference over this share of λ plus a sampling variance.
_DIFFERENCE = 1e-3
# If a term could take no more than this share of its degrees of freedom, others have absorbed it.
_ABSORBED = 1e-6
# The mode's path in λ is nearly straight, so this many directions hold its movement.
_MOVES = 3


@dataclass(frozen=True)
class Averaged:
    """The covariance for intervals.

    Attributes
    ----------
    hessian : Hessian
        Gives that of the coefficients.
    unseen : dict
        By a term's number, what the covariance of an unseen level's effects gains.
    exact : bool
        False if the variances of single effects from `hessian` have a Monte Carlo error.
    """

    hessian: Hessian
    unseen: dict[int, Floats]
    exact: bool


def average(model: WorkingModel) -> Averaged | None:
    """Allow for the terms' variances and for β's marginal covariance; None if neither matters."""
    spectra = {number: Spectrum(model, number) for number in model.terms}
    spectra = {number: own for number, own in spectra.items() if _strengths(own).any()}
    if not spectra and model.beta_excess is None:
        return None
    system = WorkingSystem(model)
    curvature = system.prior_curvature.copy()
    moves = []
    unseen = {}
    for number, spectrum in spectra.items() if system.exact else ():
        gains = np.zeros_like(spectrum.variances)
        for k, strength in enumerate(_strengths(spectrum)):
            if strength and (found := _average_one(_Profile(system, spectrum, k))):
                gains[k] = strength * max(found.variance - spectrum.variances[k], 0.0)
                moves += list(np.sqrt(strength) * found.moves)
        places = spectrum.term.places
        if len(gains) > 1:
            curvature[places] = spectrum.curvature(spectrum.variances + gains)
        else:  # Unless it is normal, each effect has a curvature of its own.
            kept = 1 / (1 + gains * curvature[places])
            curvature[places] = kept * curvature[places] + (1 - kept) * spectrum.deficit
        unseen[number] = spectrum.to_user(gains)
    data, (left, right, _) = model.hessian.parts
    parts = (data, (left, right, curvature), *_marginal_part(system, curvature))
    hessian = replace(model.hessian, parts=parts, moves=np.array(moves) if moves else None)
    return Averaged(hessian, unseen, system.exact)


def _marginal_part(system: WorkingSystem, curvature: Floats) -> list[tuple[Ints, Ints, Floats]]:
    """Give the entries of H_ββ that add the marginal excess to β's covariance; v follows β."""
    if (excess := system.model.beta_excess) is None:
        return []
    root = system.factorise(curvature).schur_root
    identity = np.eye(len(root))
    change = root @ (np.linalg.inv(identity + root.T @ excess @ root) - identity) @ root.T
    left, right = np.triu_indices(len(root))
    q = len(system.model.coef) - len(root)
    return [((q + left).astype(np.int32), (q + right).astype(np.int32), change[left, right])]


def _strengths(spectrum: Spectrum) -> Floats:
    """Give the share of the averaging that each variance gets, by its degrees of freedom Σ z²."""
    signal = spectrum.variances[:, None] * spectrum.weights
    df = np.square(signal / (1 + signal)).sum(axis=1)
    return np.interp(df, _FADE, [1.0, 0.0]) * spectrum.weights.any(axis=1)


class _Node(NamedTuple):
    """The working model at one λ. Its restricted log-likelihood is `fit` less `penalty`."""

    variance: float
    fit: float
    penalty: float
    move: Floats


class _Profile:
    """The working model as a function of a term's variance along its k-th direction."""

    def __init__(self, system: WorkingSystem, spectrum: Spectrum, k: int) -> None:
        self.estimate = float(spectrum.variances[k])
        self.n_levels = spectrum.n_levels
        self.span = spectrum.term.span
        self._system = system
        self._spectrum = spectrum
        self._k = k

    def at(self, variance: float) -> _Node:
        """Give ½ g' H⁻¹ g − ½ v' v / λ, and ½ log det H + ½ q log λ; g is h's gradient at λ."""
        model = self._system.model
        spectrum = self._spectrum
        effects = spectrum.along(model.coef, self._k)
        own = spectrum.along(model.gradient, self._k) - effects / variance
        gradient = np.pad(model.beta_gradient, (len(model.coef) - len(model.beta_gradient), 0))
        gradient[spectrum.term.span] = np.outer(spectrum.directions[:, self._k], own).ravel()
        factor = self._system.factorise(self._curvature(variance))
        move = factor.solve(gradient)
        fit = (gradient @ move - effects @ effects / variance) / 2
        penalty = (factor.logdet() + self.n_levels * np.log(variance)) / 2
        return _Node(variance, float(fit), float(penalty), move)

    def sampling_variance(self) -> float | None:
        """Give a typical level's, with the other coefficients free; None if they absorb the term.

        It is read off the levels' mean credibility z = λ / (λ + sampling variance) at a small λ.
        """
        spectrum = self._spectrum
        variance = 1 / float(spectrum.weights[self._k].mean())
        factor = self._system.factorise(self._curvature(variance))
        inverse = self._system.inverse_at(factor, spectrum.term.places)
        counts = np.where(np.equal(*spectrum.columns), 1, 2)
        projection = spectrum.entries(np.eye(len(spectrum.variances))[self._k])
        z = 1 - float((counts * projection) @ inverse) / (self.n_levels * variance)
        return variance * (1 - z) / z if z > _ABSORBED else None

    def _curvature(self, variance: float) -> Floats:
        variances = self._spectrum.variances.copy()
        variances[self._k] = variance
        curvature = self._system.prior_curvature.copy()
        curvature[self._spectrum.term.places] = self._spectrum.curvature(variances)
        return curvature


class _Average(NamedTuple):
    """λ*, and moves of the mode whose squares add up to its mean squared movement."""

    variance: float
    moves: Floats


def _average_one(profile: _Profile) -> _Average | None:
    if (noise := profile.sampling_variance()) is None:
        return None
    step = _DIFFERENCE * (profile.estimate + noise)
    start = max(profile.estimate - step / 2, step / 100)
    below, above = profile.at(start), profile.at(start + step)
    # The working model's own maximum misses the estimate, unless the model is linear. So its sum of
    # squares is rescaled to make the estimate its maximum.
    gain = above.fit - below.fit
    rescale = (above.penalty - below.penalty) / gain if gain > 0 else 1.0
    if profile.estimate < step:
        rescale = min(rescale, 1.0)
    # At a λ of zero the likelihood has a slope, which may confine λ more than its curvature does.
    slope = (rescale * gain - (above.penalty - below.penalty)) / step
    curvature = profile.n_levels / (profile.estimate + noise) ** 2 / 2
    nodes, weights = _nodes(profile, noise, rescale, error=(curvature + slope**2) ** -0.5)
    centre = below.move + (profile.estimate - start) / step * (above.move - below.move)
    moves = np.sqrt(weights)[:, None] * np.array([node.move - centre for node in nodes])
    # The directions are chosen in units of the effects, so that β's units do not matter.
    own = moves[:, profile.span]
    leading = np.linalg.eigh(own @ own.T)[1][:, -_MOVES:]
    variances = np.array([node.variance for node in nodes])
    return _Average(_equivalent_variance(variances, weights), leading.T @ moves)


def _nodes(
    profile: _Profile, noise: float, rescale: float, error: float
) -> tuple[list[_Node], Floats]:
    """Give nodes and their weights, from about the standard `error` of λ.

    They are those of the midpoint rule in x, where λ = c sinh² x. The prior is flat in x.
    """
    unit = _FLAT_IN_ROOT * noise
    centre, further = np.arcsinh(np.sqrt((profile.estimate + np.array([0, error])) / unit))
    spacing = _SPACING * (further - centre)
    first = int(centre / spacing)
    nodes = []
    values: list[float] = []
    for places in (count(first), range(first - 1, -1, -1)):
        for _, place in zip(range(_MOST_NODES), places, strict=False):
            node = profile.at(unit * np.sinh((place + 0.5) * spacing) ** 2)
            value = rescale * node.fit - node.penalty
            # The estimate is the maximum, so a rise far above it shows the working model failing.
            if place > first + 1 and value > values[-1]:
                break
            nodes.append(node)
            values.append(value)
            if value < max(values) - _NEGLIGIBLE:
                break
    return nodes, special.softmax(values)


def _equivalent_variance(variances: Floats, weights: Floats) -> float:
    """Give the variance of the normal distribution whose 95% interval is that of a mixture."""
    from scipy.optimize import brentq

    z = special.ndtri(_COVERED)

    def excess(log_variance: float) -> float:
        return weights @ special.ndtr(z * np.sqrt(np.exp(log_variance) / variances)) - _COVERED

    ends = np.log([variances.min() / 2, variances.max() * 2])
    return float(np.exp(brentq(excess, *ends)))
