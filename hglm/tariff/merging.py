"""The product of two rating tables on the same keys, as one table."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from hglm._typing import Floats
from hglm.formula.labels import Labels, match
from hglm.tariff.keys import same
from hglm.tariff.table import COLUMNS, KeyValues, RatingTable


def can_merge(first: RatingTable, second: RatingTable) -> bool:
    """Tell whether two tables read the same from a row."""
    return (
        (first.name, first.role) == (second.name, second.role)
        and [key.beyond for key in first.keys] == [key.beyond for key in second.keys]
        and [x.text for x in first.covariates] == [x.text for x in second.covariates]
        and all(map(same, first.expressions, second.expressions))
        and first.role != "offset"
        and all(_same_reach(first, second, k) for k in range(len(first.keys)))
    )


def _same_reach(first: RatingTable, second: RatingTable, k: int) -> bool:
    """Tell whether a periodic key, if it is one, starts and ends alike in both."""
    ends = (table.layer(k)[[0, -1]].tolist() for table in (first, second))
    return first.keys[k].beyond != "periodic" or next(ends) == next(ends)


def merged(first: RatingTable, second: RatingTable) -> RatingTable:
    """Multiply on the levels and points of both. The two estimates are taken as independent."""
    index = _union(first, second)
    values = _key_values(first, index)
    entries = np.ones(len(index))
    squared_margins = np.zeros((2, len(index)))
    no_claims = np.zeros(len(index))
    roots = []
    for table in (first, second):
        places, weights = table.locate(values, len(index))
        value, *bounds = (
            table.interpolate(table.cells[name], table.unseen, places, weights)
            for name in COLUMNS[:3]
        )
        entries = entries * value
        with np.errstate(invalid="ignore"):
            squared_margins += np.square(
                table.to_effects(np.array(bounds)) - table.to_effects(value)
            )
        flags = np.append(table.cells["no_claims"], 0.0)[places] * (weights > 0)
        no_claims = np.maximum(no_claims, flags.max(axis=0))
        if table.error_root is not None:
            roots.append(np.einsum("ci,cik->ik", weights, table.error_root[places]))
    lower, upper = entries * first.from_effects(np.sqrt(squared_margins) * [[-1], [1]])
    numbers = [entries, lower, upper, _exposure(first, index), no_claims]
    return RatingTable(
        name=first.name,
        keys=first.keys,
        cells=pd.DataFrame(np.transpose(numbers), index, COLUMNS),
        multiplicative=True,
        covariates=first.covariates,
        unseen=first.unseen * second.unseen,
        error_root=np.hstack(roots) if len(roots) == 2 else None,
        role=first.role,
        error_forms=_joint_forms(first, second) if len(roots) == 2 else None,
    )


def _joint_forms(first: RatingTable, second: RatingTable) -> Floats | None:
    """Give `error_forms` for two roots side by side. Variances add, and so do their variances."""
    if first.error_forms is None and second.error_forms is None:
        return None
    left, *left_noise = _forms(first)
    right, *right_noise = _forms(second)
    noise = [block_diag(part, 0 * right) for part in left_noise]
    noise += [block_diag(0 * left, part) for part in right_noise]
    return np.array([block_diag(left, right), *noise])


def _forms(table: RatingTable) -> Floats:
    """Give a table's `error_forms`. Normal errors have a variance with no noise."""
    assert table.error_root is not None
    if table.error_forms is None:
        return np.eye(table.error_root.shape[1])[None]
    return table.error_forms


def _union(first: RatingTable, second: RatingTable) -> pd.Index:
    index = first.cells.index
    if not first.keys:
        return index
    if not any(key.is_curve for key in first.keys):
        other = second.cells.index
        is_new = first.locate(_key_values(first, other), len(other))[0][0] < 0
        return index.append(other[is_new]).set_names(index.names) if is_new.any() else index
    layers = []
    for k, key in enumerate(first.keys):
        own, other = first.layer(k), second.layer(k)
        is_new = None if key.is_curve else match(other, own, key.heading) < 0
        layers.append(own.union(other) if is_new is None else own.append(other[is_new]))
    return pd.MultiIndex.from_product(layers) if len(layers) > 1 else layers[0]


def _key_values(table: RatingTable, index: pd.Index) -> KeyValues:
    layers = (index.get_level_values(k) for k in range(len(table.keys)))
    pairs = zip(table.keys, layers, strict=True)
    return [x.to_numpy(float) if key.is_curve else Labels.of(x) for key, x in pairs]


def _exposure(table: RatingTable, index: pd.Index) -> Floats:
    exposure = table.cells["exposure"]
    return exposure.reindex(index, fill_value=np.nan if exposure.isna().all() else 0.0).to_numpy()
