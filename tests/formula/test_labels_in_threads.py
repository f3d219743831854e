"""The partitions of a Dask table look for their labels among the same levels, all at once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from hglm.formula.labels import match


@pytest.mark.oldest
def test_threads_may_share_levels_that_were_never_searched():
    ids = np.random.default_rng(0).permutation(200_000)
    new = pd.Index(ids[[7, 3, 150_000]])
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            searches = pool.map(match, [new] * 4, [pd.Index(ids)] * 4, "gggg")
            assert [found.tolist() for found in searches] == [[7, 3, 150_000]] * 4
