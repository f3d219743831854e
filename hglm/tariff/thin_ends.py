"""Ends of a curve where few rows lead it to an absurd rate."""

import numpy as np

from hglm.tariff.table import RatingTable

# An end is the outer part of a curve with this share of its exposure.
_THIN_SHARE = 0.01
# Real curves seldom move by this factor within such an end, while one that follows a handful of
# claims, or none, moves by hundreds.
_ABSURD = 4.0


def thin_end(table: RatingTable) -> str | None:
    """Describe the worst end of a fitted curve, if it is far from where its data lie."""
    curves = [k for k, key in enumerate(table.keys) if key.is_curve]
    if len(curves) != 1 or not table.multiplicative or table.covariates:
        return None
    (k,) = curves
    cells = table.cells.assign(point=table.cells.index.get_level_values(k))
    others = [cells.index.get_level_values(j) for j in range(len(table.keys)) if j != k]
    worst, found = np.log(_ABSURD), None
    groups = cells.groupby(others, sort=False, observed=True) if others else [(None, cells)]
    for _, curve in groups:
        if not curve["exposure"].sum() > 0:
            continue
        for end in (curve, curve[::-1]):
            is_thin = end["exposure"].cumsum() <= _THIN_SHARE * end["exposure"].sum()
            inner = end[~is_thin].iloc[0]
            outer = end[is_thin].dropna(subset="lower")  # An entry with none was set by hand.
            moves = np.abs(table.to_effects(outer["value"]) - table.to_effects(inner["value"]))
            if moves.max() > worst:
                worst, found = moves.max(), (inner, outer.iloc[moves.argmax()])
    if found is None:
        return None
    inner, outer = found
    heading = table.keys[k].heading
    return (
        f"The curve {table.name!r} goes from {inner['value']:.3g} at {heading} = "
        f"{inner['point']:g} to {outer['value']:.3g} at {outer['point']:g}, on under "
        f"{_THIN_SHARE:.0%} of the exposure. Give it a floor and a ceiling with clip(), or band it."
    )
