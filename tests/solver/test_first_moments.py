"""The first variances, from the scores of the flat fit."""

import numpy as np
import pytest

from hglm.solver.search.start import _refined


# With equal weights w, the estimate is the mean of (score / w)², less 1 / w.
@pytest.mark.parametrize(
    ("size", "expected"),
    [(1.0, (4 + 9 + 25) / 3 / 16 - 1 / 4), (10.0, 8 * 0.3), (0.1, 0.25 / 20)],
    ids=["estimate", "ceiling", "floor"],
)
def test_a_guess_moves_to_the_moment_estimate_within_limits(size, expected):
    scores, weights = size * np.array([[2.0, 3.0, -5.0]]), np.full((1, 3), 4.0)
    assert _refined(np.array([0.3]), scores, weights, np.array([0.25])) == pytest.approx([expected])
