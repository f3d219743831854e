"""That the parts of a saved tariff fit together."""

import numpy as np
from pandas.api.types import is_numeric_dtype

from hglm.saving.codec import need
from hglm.saving.design_checks import is_none_or_finite
from hglm.tariff.contents import Contents
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril
from hglm.tariff.table import COLUMNS, RatingTable

# Each curve doubles the cells that a row takes from.
_MOST_CURVES = 8


def check_table(table: RatingTable) -> None:
    """Check that the cells fit the keys."""
    cells = table.cells
    need(
        list(cells.columns) == COLUMNS and cells.to_numpy().dtype == float,
        "its columns are not valid",
    )
    need(len(cells) and cells.index.is_unique, "its levels are not distinct")
    need(cells.index.nlevels == max(len(table.keys), 1), "its levels do not fit its keys")
    need(not table.has_missing_level, "a level is missing")
    need(table.keys or (len(cells) == 1 and table.covariates), "it has no keys")
    need(sum(key.is_curve for key in table.keys) <= _MOST_CURVES, "it has too many curves")
    for k, key in enumerate(table.keys):
        if key.is_curve:
            points = table.layer(k)
            valid = is_numeric_dtype(points) and np.isfinite(points).all()
            need(valid and points.is_monotonic_increasing, "its points are out of order")
            need(is_none_or_finite(key.expression.if_missing), "a missing number has no point")
        elif key.bands:
            labels = {*key.bands["labels"], key.expression.if_missing}
            need(set(table.layer(k)) <= labels, "its levels are not its bands")
    for covariate in table.covariates:
        need(covariate.place < len(covariate.coding.names), "a covariate has no such column")
    need(table.role != "offset" or (table.covariates and not table.keys), "it is no offset")
    need(table.error_root is None or len(table.error_root) == len(cells), "its errors do not fit")
    if (forms := table.error_forms) is not None:
        width = () if table.error_root is None else table.error_root.shape[1:]
        need(len(forms) and forms.shape[1:] == 2 * width, "its degrees of freedom do not fit")
    if table.multiplicative:
        need(not (cells["value"] < 0).any() and not table.unseen < 0, "a relativity is negative")


def check_limits(limits: Limits) -> None:
    """Check that some finite premium is within them."""
    is_finite = np.isfinite(limits.apply(np.zeros(1))).all()
    need(limits.minimum <= limits.maximum and is_finite, "no premium is within them")


def check_peril(peril: Peril) -> None:
    """Check that its tables are of one kind, and have names of their own."""
    need(
        all(x.multiplicative == peril.multiplicative for x in peril.tables), "its tables are mixed"
    )
    need(len({table.name for table in peril.tables}) == len(peril.tables), "a name is used twice")
    need(peril.exposure or not peril.on_exposure, "it has no exposure to be charged on")


def check_tariff(contents: Contents) -> None:
    """Check that there are perils, with names of their own."""
    names = {peril.name for peril in contents.perils}
    need(names and len(names) == len(contents.perils), "its perils are not distinct")
