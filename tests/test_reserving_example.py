"""The reserving example, against the chain ladder."""

import runpy
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hglm

# Districts d00 to d19 in a ring with chords. d20 has no data; the island d21 has no neighbour.
NAMES = [f"d{k:02}" for k in range(22)]
PAIRS = [(k, (k + 1) % 20) for k in range(20)] + [(0, 7), (3, 12), (20, 4), (20, 5)]


def test_reserves_tend_to_the_chain_ladder():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "reserving.py"))
    past, future = example["triangle"]()
    paid = past.pivot(index="year", columns="lag", values="paid").cumsum(axis=1, skipna=False)
    latest = paid.ffill(axis=1).iloc[:, -1]
    for lag in paid.columns[1:]:
        known = paid[lag].notna()
        paid.loc[~known, lag] = (
            paid[lag - 1] * paid.loc[known, lag].sum() / paid.loc[known, lag - 1].sum()
        )
    ladder = (paid.iloc[:, -1] - latest)[1:]
    assert round(ladder.sum()) == 18_680_856  # As published for these data.

    def reserves(variance, by):
        fixed = {"year": variance, "scale": 52_601.0}
        fit = hglm.fit(example["FORMULA"], past, family="quasipoisson", fixed=fixed)
        return fit.predict_total(future, by)

    gaps = [
        (reserves(variance, "year")["mean"] / ladder - 1).abs().max() for variance in (0.01, 1, 1e3)
    ]
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 1e-4
    glm = sm.GLM.from_formula("paid ~ C(year) + C(lag)", past, family=sm.families.Poisson()).fit()
    x = np.hstack(
        [
            np.ones((45, 1)),
            *(np.eye(10)[future[k] - future[k].max() + 9][:, 1:] for k in ("year", "lag")),
        ]
    )
    slope = glm.predict(future) @ x
    variance = 52_601.0 * (slope @ glm.cov_params() @ slope + ladder.sum())
    assert_allclose(reserves(1e3, None)["prediction_se"], np.sqrt(variance), rtol=1e-3)
