"""A scikit-learn estimator. Needs the ``sklearn`` extra."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from hglm._typing import Floats
from hglm.errors import DataError
from hglm.formula.frame import Frame
from hglm.model import fit

__all__ = ["HGLMRegressor"]

_RESPONSE = "_response"


class HGLMRegressor(RegressorMixin, BaseEstimator):
    """An HGLM that works with ``clone``, ``Pipeline`` and ``cross_val_score``.

    Parameters
    ----------
    formula : str, optional
        The right side of a formula, such as ``"fuel + (1 | postcode)"``, over the columns of X; an
        array's are named x0, x1 and so on. A left side is ignored, as y is the response. By default
        every column is a fixed effect.
    family, link, power, random, weights, exposure, dispersion, method, integration, fixed
        As in `hglm.fit`. `weights` and `exposure` name columns of X.
    scale, cap, rebalance
        As in `hglm.fit`.
    effects : str
        As in `HGLMResults.predict`.

    Attributes
    ----------
    result_ : HGLMResults
        The fit.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: Any = "gaussian",
        link: Any = None,
        power: float | None = None,
        random: Any = "conjugate",
        weights: str | None = None,
        exposure: str | None = None,
        dispersion: Any = None,
        method: str = "HL11",
        integration: str = "auto",
        fixed: Any = None,
        effects: str = "credibility",
        scale: str = "auto",
        cap: float | None = None,
        rebalance: bool = False,
    ) -> None:
        self.formula, self.family, self.link, self.power = formula, family, link, power
        self.random = random
        self.weights = weights
        self.exposure = exposure
        self.dispersion = dispersion
        self.method = method
        self.integration = integration
        self.fixed = fixed
        self.effects = effects
        self.scale = scale
        self.cap = cap
        self.rebalance = rebalance

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HGLMRegressor":
        """Fit the model. `sample_weight` gives precision weights, and multiplies `weights`."""
        data, options = _table(X), self.get_params()
        if np.size(y) != len(data):
            raise DataError(f"y has shape {np.shape(y)}, but X has {len(data):,} rows.")
        others = [f"`{name}`" for name in data if name not in (self.weights, self.exposure)]
        right = options.pop("formula") or " + ".join(others) or "1"
        left, tilde, rest = right.partition("~")
        if sample_weight is not None:
            own = 1.0 if self.weights is None else Frame(data).numbers(self.weights)
            options["weights"] = np.asarray(sample_weight, dtype=float) * own
        del options["effects"]
        # A ~ inside brackets is a logical not.
        formula = f"{_RESPONSE} ~ {rest if tilde and left.count('(') == left.count(')') else right}"
        self.result_ = fit(
            formula, data.assign(**{_RESPONSE: np.ravel(y)}), verbose=False, **options
        )
        self.n_features_in_ = data.shape[1]
        self.feature_names_in_ = np.array(data.columns, dtype=object)
        return self

    def predict(self, X: Any) -> Floats:
        """Give the expected response of each row."""
        check_is_fitted(self, "result_")
        return self.result_.predict(_table(X), self.effects).to_numpy()


def _table(X: Any) -> pd.DataFrame:
    if hasattr(X, "to_pandas"):
        return X.to_pandas()
    if isinstance(X, pd.DataFrame):
        return X.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
    return pd.DataFrame(X.toarray() if hasattr(X, "toarray") else X).add_prefix("x")
