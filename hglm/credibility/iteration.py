"""Fixed points of the papers' iterations, which crawl when credibility is high."""

from collections.abc import Callable

import numpy as np

from hglm._typing import Floats
from hglm.errors import ConvergenceWarning, warn

# Earlier steps that an extrapolation mixes. Older ones add little, and are nearly collinear.
_STEPS_KEPT = 8
# Well above rounding, yet small, since a slow iteration is far from its limit when steps are short.
_TOLERANCE = 1e-11


def fixed_point(
    update: Callable[[Floats], Floats],
    x: Floats,
    maxiter: int,
    unit: float = 1.0,
    allowed: Callable[[Floats], bool] = lambda x: True,
) -> bool:
    """Iterate with Anderson's acceleration, and tell whether `update` has stopped moving x.

    The last call of `update` is at the final x. An extrapolation that is not `allowed`, or that
    makes things much worse, gives way to the plain step.
    """
    images: list[Floats] = []
    changes: list[Floats] = []
    best = np.inf
    for _ in range(max(maxiter, 1)):
        image = update(x)
        change = image - x
        if (size := np.abs(change).max(initial=0.0) / unit) <= _TOLERANCE:
            return True
        if len(images) > 1 and not size < 10 * best:
            x = images[-1]
            images = []
            changes = []
            best = np.inf
            continue
        images = [*images[-_STEPS_KEPT:], image]
        changes = [*changes[-_STEPS_KEPT:], change]
        x = image
        best = min(best, size)
        if len(images) > 1:
            shares = np.linalg.lstsq(np.diff(changes, axis=0).T, change, rcond=1e-10)[0]
            if allowed(mixed := image - shares @ np.diff(images, axis=0)):
                x = mixed
    warn(f"The iteration did not converge in {maxiter} steps; raise maxiter.", ConvergenceWarning)
    return False
