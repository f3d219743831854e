"""Dispersions between the likelihood's and the moments', so that premiums never jump."""

from dataclasses import dataclass

import numpy as np

from hglm.solver.moments.estimate import MomentEstimates
from hglm.solver.parameters import Key
from hglm.solver.solution import Maximum, Solution

# The premiums that move most are those of large levels, so the blend follows a level with this many
# times the typical volume.
_LARGE = 2.0


@dataclass(frozen=True)
class HeldDispersions:
    """φ, the slopes of its formula, and λ by the term's number; and all as users know them."""

    scale: float
    slopes: tuple[float, ...]
    variances: dict[int, float]
    natural: dict[Key, float]
    errors: dict[Key, float]


def blend(
    maximum: Maximum, likelihood: Solution, moments: MomentEstimates, share: float
) -> HeldDispersions:
    """Move log φ, and a large level's credibility, that share of the way to the moments'.

    A premium is linear in its credibility z = n λ / (n λ + φ), where n is the level's volume. So
    premiums move evenly with the share, even if one of the two λ is zero.
    """
    start, end = maximum.dispersions.response, moments.response
    scale = float(np.exp(_between(start.log_scale, end.log_scale, share)))
    slopes = tuple(_between(a, b, share) for a, b in zip(start.slopes, end.slopes, strict=True))
    natural = {
        key: scale if key.kind == "scale" else _between(likelihood.natural[key], value, share)
        for key, value in moments.natural.items()
    }
    variances = {}
    for k, typical in moments.typical_volumes.items():
        volume = _LARGE * typical
        key = Key(k, "variance", (0,))
        first = volume * likelihood.natural[key] / likelihood.scale
        last = volume * moments.natural[key] / float(np.exp(end.log_scale))
        # The odds of z, from 1 − z and z by themselves, which keeps the digits of both.
        odds = _between(first / (1 + first), last / (1 + last), share)
        odds /= _between(1 / (1 + first), 1 / (1 + last), share)
        natural[key] = variances[k] = odds * scale / volume
    errors = {
        key: _blended_error((likelihood.errors or {}).get(key, np.nan), error, share)
        for key, error in moments.errors.items()
    }
    return HeldDispersions(scale, slopes, variances, natural, errors)


def _between(start: float, end: float, share: float) -> float:
    return float((1 - share) * start + share * end)


def _blended_error(start: float, end: float, share: float) -> float:
    """Take the errors as fully correlated. An estimate of zero has none, so the other's stands."""
    if share == 1 or np.isnan(start):
        return end
    return start if np.isnan(end) else _between(start, end, share)
