"""A family may have any number of its own parameters."""

from dataclasses import dataclass, replace

import numpy as np
from pytest import approx
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import hglm
from hglm.families import FAMILIES
from hglm.families.student import StudentT


@dataclass(frozen=True)
class SpreadT(StudentT):
    """Student's t, with its spread as a second parameter in place of φ."""

    spread: float = 1.0
    name = "spread_t"
    has_scale = False
    easier = None

    @property
    def parameters(self):
        return {"df": self.df, "spread": self.spread}

    def search_box(self, unit):
        return np.log([[6.0, 1.0, 100.0], [1.0, 0.01, 100.0]])

    def at_search_point(self, x, unit):
        return replace(self, df=float(np.exp(x[0])), spread=float(np.exp(x[1])))

    def log_density(self, y, eta, precision, order):
        return super().log_density(y, eta, precision / self.spread**2, order)


def test_two_parameters_and_their_errors_match_scipy(monkeypatch):
    monkeypatch.setitem(FAMILIES, SpreadT.name, SpreadT)
    y = np.round(5 + 3 * np.random.default_rng(0).standard_t(4, 1500))
    fit = hglm.fit("y ~ 1", {"y": y}, family="spread_t", method="ML")
    df, centre, spread = best = np.array(stats.t.fit(y, 4, loc=5, scale=3))
    information = -approx_hess(best, lambda x: stats.t.logpdf(y, *x).sum())
    errors = np.sqrt(np.linalg.inv(information).diagonal())
    assert fit.family_params == approx({"df": df, "spread": spread}, rel=1e-3)
    assert fit.params["Intercept"] == approx(centre, abs=1e-3)
    assert fit.dispersions()["se"].to_dict() == approx({"df": errors[0], "spread": errors[2]}, 0.01)
    assert fit.df_modelwc == 3
