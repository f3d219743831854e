"""Each kind of random term: its density, its forecast, its rule for an unseen level, its name.

A kind has a `Prior`, which the solver fits, and a `Kind`, which stays with the fitted effects.
Kinds that correlate their levels also have a `Structure`, which the user passes as ``random=``.
"""

from hglm.terms.autoregression import AR1, AUTOREGRESSION
from hglm.terms.correlated import KNOWN_CORRELATION, Correlated
from hglm.terms.independent import EXCHANGEABLE
from hglm.terms.kind import Kind
from hglm.terms.matern import ON_COORDINATES, Matern
from hglm.terms.neighbours import CAR, SAR, OnMap
from hglm.terms.random_walk import Curve, RandomWalk
from hglm.terms.within_groups import DRIFTING, FADING

__all__ = [
    "AR1",
    "CAR",
    "EXCHANGEABLE",
    "KINDS",
    "SAR",
    "Correlated",
    "Kind",
    "Matern",
    "RandomWalk",
]

#: Every kind, by the name that it is shown and saved under.
KINDS: dict[str, Kind] = {
    kind.name: kind
    for kind in (
        EXCHANGEABLE,
        OnMap("CAR"),
        OnMap("SAR"),
        KNOWN_CORRELATION,
        AUTOREGRESSION,
        Curve.of_order(1),
        Curve.of_order(2),
        ON_COORDINATES,
        FADING,
        DRIFTING,
    )
}
