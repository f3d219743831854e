"""Whether a new tariff can stand for its model."""

from collections.abc import Sequence

import numpy as np

from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.tariff.table import RatingTable

# The exponential of more than this leaves no room in a float for the other factors.
_LARGEST_EFFECT = 600.0
# A table within this of the model needs no remark.
_CLOSE = 0.01


def check_range(intercept: float, tables: Sequence[RatingTable]) -> None:
    """Refuse factors that a float cannot hold."""
    if abs(intercept) > _LARGEST_EFFECT:
        raise ModelError(
            f"The base rate, with every covariate at zero, would be exp({intercept:.0f}). Fit with "
            "center() around a covariate that is far from zero, such as a calendar year."
        )
    for table in tables:
        if np.isinf(table.cells["value"]).any():
            raise ModelError(f"{table.name} has infinite entries. Look for an outlier in its data.")


def check_surface(table: RatingTable) -> list[str]:
    """Say so if a surface bends much between the points of cells that have rows."""
    curved = [k for k, key in enumerate(table.keys) if key.is_curve]
    if len(curved) < 2 or not table.multiplicative:
        return []
    shape = [len(table.layer(k)) for k in range(len(table.keys))]
    effects = table.to_effects(table.cells["value"].to_numpy()).reshape(shape)
    errors = np.zeros(shape)
    for k in curved:
        points = table.layer(k).to_numpy(float)
        if (np.diff(points) == 1).all():  # Whole numbers are not interpolated.
            continue
        # A chord over a step h misses by up to h² f″ / 8.
        bends = np.gradient(np.gradient(effects, points, axis=k), points, axis=k)
        steps = np.expand_dims(np.gradient(points), [j for j in range(len(shape)) if j != k])
        errors += steps**2 * np.abs(bends) / 8
    worst = errors.ravel()[table.cells["exposure"].to_numpy() != 0].max(initial=0.0)
    if worst < _CLOSE:
        return []
    note = (
        f"Between its points, interpolation in the table of {table.name} is up to about "
        f"{worst:.0%} from the model. Take the logarithm of a skewed column, or give a smaller k."
    )
    warn(note, ApproximationWarning)
    return [note]
