"""A total over rows with a gap would be too small, so it is refused and the row is named."""

import numpy as np
import pytest
from simulate import portfolio

import hglm
from hglm.errors import DataError

ROWS = portfolio("gaussian", n=40, levels=(5, 3))
NEW = ROWS.head(4).set_axis(["p", "q", "r", "s"])


@pytest.mark.parametrize("column", ["x", "f", "g"])
def test_a_missing_predictor_heading_or_level_is_named_by_its_row(column):
    fit = hglm.fit("y ~ x + (1 | g)", ROWS)
    gapped = NEW.assign(**{column: NEW[column].where(np.arange(4) != 2)})
    with pytest.raises(DataError, match=r"A total cannot be formed.*missing.*\br\b"):
        fit.predict_total(gapped, by="f")
