"""The mode of h, by iteratively weighted least squares on the augmented GLM: equation (3)."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Floats
from hglm.linalg.expansion import dot
from hglm.linalg.system import FactoredSystem
from hglm.solver.h_likelihood import Expanded, HLikelihood
from hglm.solver.parameters import Dispersions

# A usual mode takes a few steps, and a separated coefficient one for each unit of η that it goes.
_MOST_STEPS = 150
# Halvings of a step. After these it is lost in the rounding of the coefficients.
_MOST_CUTS = 30
# Below this decrement a full step is safe, and its gain may be lost in the rounding of h.
_SAFE = 1e-5
# Below this one Newton's method gains many digits a step, so a slow step has met rounding.
_AT_ROUNDING = 1e-9
_SLOW = 1.5
# No decrement is much below this, for the rounding of the gradient.
_ROUNDING = 1e-20
# If no step gains, a point this near the mode still serves: `at_exact_mode` corrects its value.
_NEAR_ENOUGH = 1e-3
# Moves of η under an exponential link: the longest first trial, and the longest doubled one.
_LONGEST_TRIAL = 4.0
_LONGEST_DOUBLED = 2.0
# β may move this far in η at once, and as far again as it has come.
_BETA_STRIDE = 3.0
# Shares of β's diagonal that are added to it in turn.
_STIFFENINGS = (0.03, 0.3, 3.0, 30.0)
# After this many steps with an old H, a new one pays.
_MOST_CHEAP_STEPS = 15
# An old H may understate the decrement, and to fall short would cost a new one.
_CAUTION = 0.3
# An old H serves without a new P if no entry of that has changed by more than this share.
_SAME_PRIOR = 0.3


@dataclass(frozen=True)
class Mode(Expanded):
    """The expansion of h near its maximum over v, or over v and β.

    Attributes
    ----------
    hessian : FactoredSystem
        H there.
    step : array
        The Newton step that is left, with zeros for a β that was held.
    """

    hessian: FactoredSystem
    step: Floats

    @property
    def decrement(self) -> float:
        """Twice the gain that the step promises: the squared distance left, in standard errors."""
        return dot(self.gradient, self.step)


def iwls_step(hessian: FactoredSystem, gradient: Floats, joint_mode: bool) -> Floats:
    """Give equation (3), the step H⁻¹ g; without β, H_vv⁻¹ g_v.

    The augmented GLM has the n rows and one more for each random effect. Its IWLS normal equations
    have H on the left and H coef + g on the right, so their solution is this step of Newton's.
    """
    return hessian.solve(gradient) if joint_mode else hessian.eliminate(gradient)[0]


def find_mode(
    h: HLikelihood, coef: Floats, dispersions: Dispersions, joint_mode: bool, tol: float
) -> Mode | None:
    """Maximise h over v, and perhaps over β, to a decrement of `tol`; None if that fails."""
    current = h.expand(coef, dispersions)
    factorised = current
    hessian = None
    last_decrement = np.inf
    for _ in range(_MOST_STEPS):
        if h.budget < 0 or not np.isfinite(current.kernel):
            return None
        if hessian is None or not _same_hessian(current, factorised, dispersions):
            hessian = h.factorise(current.data, current.prior)
            factorised = current
        if not joint_mode and dispersions.response.family.is_mixture and not _is_definite(hessian):
            hessian = _with_stiffer_beta(h, current)
        step = _finite_step(hessian, current.gradient, joint_mode)
        if step is None:
            # Far from the mode, a link that is not canonical can leave H indefinite. Fisher's
            # expected curvature then steers, but is no use to Laplace's approximation.
            hessian = None
            expected = _expected_hessian(h, current, dispersions)
            if (step := _finite_step(expected, current.gradient, joint_mode)) is None:
                return None
        decrement = dot(current.gradient, step)
        mode = Mode(current.coef, current.data, current.prior, hessian, step) if hessian else None
        if mode and max(decrement, _penalty_error(h, dispersions, step)) <= tol:
            return mode
        # Where nothing can move, as in a model with no effects, both decrements are zero.
        if last_decrement / _SLOW <= decrement < _AT_ROUNDING:
            return mode
        if hessian and _has_cheap_steps(h, dispersions) and decrement < last_decrement:
            settled = _cheap_steps(h, current, dispersions, hessian, joint_mode, tol)
            moved = None if settled is current.coef else h.expand(settled, dispersions)
        else:
            moved = _line_search(h, current, step, decrement, dispersions)
        if moved is None:
            return mode if decrement < _NEAR_ENOUGH else None
        current = moved if hessian else _doubled(h, current, moved, dispersions)
        last_decrement = decrement
    return None


def _finite_step(
    hessian: FactoredSystem | None, gradient: Floats, joint_mode: bool
) -> Floats | None:
    """Give `iwls_step`, or None if H is indefinite. The iterative solver finds that by solving."""
    if hessian is None:
        return None
    step = iwls_step(hessian, gradient, joint_mode)
    return step if np.isfinite(step).all() else None


def _is_definite(hessian: FactoredSystem | None) -> bool:
    return hessian is not None and bool(np.isfinite(hessian.schur_root).all())


def _penalty_error(h: HLikelihood, dispersions: Dispersions, step: Floats) -> float:
    return dispersions.penalty.gradient_error(step[h.penalised]) if dispersions.penalty else 0.0


def settle(
    h: HLikelihood, coef: Floats, dispersions: Dispersions, near: Mode, joint_mode: bool, tol: float
) -> Floats:
    """Move towards the mode with the T' W T of one nearby, if that is cheaper than a new one."""
    if not _has_cheap_steps(h, dispersions):
        return coef
    first = h.slope(coef, dispersions)
    hessian: FactoredSystem | None = near.hessian
    if not np.allclose(first.prior.curvature, near.prior.curvature, rtol=_SAME_PRIOR, atol=0):
        hessian = h.factorise(near.data, first.prior)
    if hessian is None or not np.isfinite(first.kernel):
        return coef
    return _cheap_steps(h, first, dispersions, hessian, joint_mode, tol)


def _has_cheap_steps(h: HLikelihood, dispersions: Dispersions) -> bool:
    # A quadratic family's T' W T is formed only once.
    return h.rows.slope_is_cheap and not dispersions.response.family.quadratic


def _cheap_steps(
    h: HLikelihood,
    current: Expanded,
    dispersions: Dispersions,
    hessian: FactoredSystem,
    joint_mode: bool,
    tol: float,
) -> Floats:
    """Climb by gradients alone, which correct an old H as they come."""
    secants: list[tuple[Floats, Floats]] = []
    for _ in range(_MOST_CHEAP_STEPS):
        step = _bfgs_step(hessian, current.gradient, secants, joint_mode)
        decrement = dot(current.gradient, step)
        if decrement <= max(_CAUTION * tol, _ROUNDING):
            return current.coef + step
        moved = _line_search(h, current, step, decrement, dispersions, with_curvature=False)
        if moved is None:
            break
        move = moved.coef - current.coef
        fall = current.gradient - moved.gradient
        current = moved
        if not dot(move, fall) > 0:  # h is not concave here.
            break
        secants.append((move, fall))
    return current.coef


def _bfgs_step(
    hessian: FactoredSystem,
    gradient: Floats,
    secants: list[tuple[Floats, Floats]],
    joint_mode: bool,
) -> Floats:
    """Give `iwls_step` after a BFGS update of H for each move and the gradient's fall along it."""
    if not secants:
        return iwls_step(hessian, gradient, joint_mode)
    *earlier, (move, fall) = secants
    along = dot(move, gradient) / dot(move, fall)
    step = _bfgs_step(hessian, gradient - along * fall, earlier, joint_mode)
    return step + (along - dot(fall, step) / dot(move, fall)) * move


def _same_hessian(first: Expanded, second: Expanded, dispersions: Dispersions) -> bool:
    if not dispersions.response.family.quadratic:
        return False
    return np.array_equal(first.prior.curvature, second.prior.curvature)


def _with_stiffer_beta(h: HLikelihood, current: Expanded) -> FactoredSystem | None:
    """Factorise H with more curvature in β, which leaves H_vv and so p_v as they are.

    Effects at their modes can explain zeros away, so that h is not concave in β where p_v is.
    """
    sizes = np.abs(h.whole_diagonal(current)[h.q :])
    for share in _STIFFENINGS:
        curvature = current.prior.curvature.copy()
        curvature[h.q : h.size] += share * sizes
        hessian = h.factorise(current.data, replace(current.prior, curvature=curvature))
        if _is_definite(hessian):
            return hessian
    return None


def _expected_hessian(
    h: HLikelihood, current: Expanded, dispersions: Dispersions
) -> FactoredSystem | None:
    return h.factorise(h.rows.expand(current.coef, dispersions.response, "expected"), current.prior)


def _line_search(
    h: HLikelihood,
    current: Expanded,
    step: Floats,
    decrement: float,
    dispersions: Dispersions,
    with_curvature: bool = True,
) -> Expanded | None:
    """Take as much of a step as raises h."""
    expand = h.expand if with_curvature else h.slope
    rounding = (_SAFE if decrement < _SAFE else 0.0) + 1e-14 * abs(current.kernel)
    shares: list[Floats | float] = [0.5**cut for cut in range(_MOST_CUTS)]
    moves = np.abs(step) * h.layout.exponential_entries
    if (longest := moves.max()) > 1:
        first_share = min(1.0, _LONGEST_TRIAL / longest)
        shares = [_damping(h, current.coef, moves), *(first_share * share for share in shares)]
    for share in shares:
        trial = expand(current.coef + share * step, dispersions)
        if trial.kernel > current.kernel - rounding:
            return trial
    return None


def _damping(h: HLikelihood, coef: Floats, moves: Floats) -> Floats:
    """Give each coefficient's share of a step that would move η by `moves`.

    Under an exponential a long step overshoots by about its own exponential. Each effect's step is
    shortened by itself, so that one wild level does not hold back the others. β moves as one.
    """
    moves = np.maximum(moves, 1.0)
    beta = slice(h.q, None)
    from_start = np.abs((coef[beta] - h.beta_centre) * h.layout.exponential_entries[beta])
    moves[beta] = (moves[beta] / (_BETA_STRIDE + from_start.max(initial=0.0))).max(initial=1.0)
    return (1 + np.log(moves)) / moves


def _doubled(
    h: HLikelihood, origin: Expanded, moved: Expanded, dispersions: Dispersions
) -> Expanded:
    """Double a step while h rises. Where h is not concave, Fisher's steps are too short."""
    while np.abs((moved.coef - origin.coef) * h.layout.largest_entries).max() < _LONGEST_DOUBLED:
        trial = h.expand(2 * moved.coef - origin.coef, dispersions)
        if not trial.kernel > moved.kernel:
            break
        moved = trial
    return moved
