"""A scikit-learn estimator. Needs the ``sklearn`` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from hglm._typing import Floats
from hglm.discovery import discover
from hglm.errors import DataError, ModelError
from hglm.families import make_family
from hglm.formula.frame import Frame
from hglm.model import fit
from hglm.results import OrdinalResults

__all__ = ["HGLMRegressor"]

_RESPONSE = "_response"
_EXACT_FIT = (
    "The check has more columns than rows, which leaves nothing to estimate the scale from. "
    "Weights are also precisions, not counts of repeated rows."
)

#: The reason for each of scikit-learn's checks that fails, as `check_estimator` takes them.
EXPECTED_FAILED_CHECKS = {
    "check_sample_weight_equivalence_on_dense_data": _EXACT_FIT,
    "check_sample_weight_equivalence_on_sparse_data": _EXACT_FIT,
    "check_fit2d_1sample": "One row is refused, but not in the words that the check looks for.",
}


class HGLMRegressor(RegressorMixin, BaseEstimator):
    """An HGLM as a scikit-learn regressor, for ``Pipeline``, ``cross_val_score`` and the like.

    Parameters
    ----------
    formula : str, optional
        The right side of a formula in the columns of X, such as ``"fuel + (1 | postcode)"``. By
        default every column is a fixed effect. If X is an array, its columns are named x0, x1 and
        so on. Any left side is ignored, because y is the response.
    family, link, power, random, dispersion, inflation, hurdle, cap, missing, context
        These describe the model, as in `hglm.fit`. With ``family="ordinal"``, `predict` gives the
        mean score, and `predict_proba` gives the chance of each category.
    weights, exposure, offset, clusters : str, optional
        As in `hglm.fit`, but each must name a column of X, so that it is split along with the rows.
    method, integration, cov_type, ddf, intervals, scale, rebalance, fixed, restrict
        These say how the model is estimated, as in `hglm.fit`.
    solver, maxiter, threads, verbose
        These control the computation, as in `hglm.fit`.
    effects, unseen : str
        How predictions use the random effects, and treat new levels, as in `HGLMResults.predict`.
    discover : bool
        Whether each fit searches for its terms with `hglm.discover`. Cross-validation then repeats
        the search in every fold, so its score is not flattered by the selection. The formula lists
        the candidate columns, which are by default all of them, and the default of `missing`
        becomes "level".
    pairs : int, optional
        With ``discover=True``, the largest number of interactions to keep, as in `hglm.discover`.

    Attributes
    ----------
    result_ : HGLMResults
        The fitted model, with its summary, relativities and tariff.
    n_features_in_ : int
        The number of columns of X, which new rows must have too.
    feature_names_in_ : array of str
        Their names, if X had any. New rows are read by name, in any order.
    n_iter_ : int
        The number of iterations in the search for the dispersions. It is at least one.

    Notes
    -----
    Of scikit-learn's estimator checks, those in `EXPECTED_FAILED_CHECKS` fail by design.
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
        offset: str | None = None,
        missing: str | None = None,
        context: Mapping[str, Any] | None = None,
        maxiter: int = 200,
        threads: int | None = None,
        verbose: bool | None = False,
        unseen: str = "prior",
        cov_type: str = "auto",
        restrict: Mapping[str, Any] | None = None,
        ddf: str = "auto",
        intervals: str = "auto",
        solver: str = "auto",
        inflation: str | None = None,
        hurdle: str | None = None,
        discover: bool = False,
        pairs: int | None = None,
        clusters: str | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.power = power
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
        self.offset = offset
        self.missing = missing
        self.context = context
        self.maxiter = maxiter
        self.threads = threads
        self.verbose = verbose
        self.unseen = unseen
        self.cov_type = cov_type
        self.restrict = restrict
        self.ddf = ddf
        self.intervals = intervals
        self.solver = solver
        self.inflation = inflation
        self.hurdle = hurdle
        self.discover = discover
        self.pairs = pairs
        self.clusters = clusters

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HGLMRegressor":
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array
            The predictors, with any columns of weights, exposure, offset or clusters.
        y : Series or array
            The response.
        sample_weight : array, optional
            Precision weights, which are not counts of repeated rows. If `weights` is set too, the
            two are multiplied.

        Returns
        -------
        HGLMRegressor
            This estimator, now fitted.
        """
        if y is None:
            raise DataError("HGLMRegressor requires y to be passed, but the target y is None.")
        data = _columns(X)
        frame = Frame(data)
        # A Series keeps the order of its categories, which says which one is the event.
        response = y.array if isinstance(y, pd.Series) else column_or_1d(np.asarray(y), warn=True)
        if isinstance(y, pd.Categorical) and make_family(self.family).has_cuts:
            response = y
        if len(response) != len(frame):
            raise DataError(f"y has {len(response):,} values, but X has {len(frame):,} rows.")
        options = self.get_params(deep=False)
        for name in ("formula", "effects", "unseen", "discover"):
            del options[name]
        if self.missing is None:
            del options["missing"]
        if not self.discover and options.pop("pairs") is not None:
            raise ModelError("pairs= limits a search, so it needs discover=True.")
        if sample_weight is not None:
            own = 1.0 if self.weights is None else frame.vector(self.weights, "weights")
            options["weights"] = frame.vector(np.asarray(sample_weight), "sample_weight") * own
            if not options["weights"].any():
                raise DataError("Every sample weight is zero.")
        formula = f"{_RESPONSE} ~ {self._right_side(list(data))}"
        if self.discover and sample_weight is not None and isinstance(self.weights, str):
            # The weights are now an array, so the search cannot know their columns.
            formula += "".join(f" - `{name}`" for name in frame.columns_of(self.weights))
        self.n_features_in_ = len(frame.names)
        added = {_RESPONSE: response}
        table = data.assign(**added) if isinstance(data, pd.DataFrame) else data | added
        self.result_ = (discover if self.discover else fit)(formula, table, **options)
        self.n_iter_ = max(self.result_._estimates.iterations, 1)
        if _has_names(X):
            self.feature_names_in_ = np.array(list(data), dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the response for each row of X, over that row's exposure if there is one.

        For an ordinal response the prediction is the mean score.
        """
        check_is_fitted(self, "result_")
        return self._predict(X, "score" if isinstance(self.result_, OrdinalResults) else "mean")

    @available_if(lambda self: make_family(self.family).has_cuts)
    def predict_proba(self, X: Any) -> Floats:
        """Predict the chance of each category of an ordinal response.

        The array has a row for each row of X, and a column for each category, from the lowest.
        """
        check_is_fitted(self, "result_")
        return self._predict(X, "mean")

    def _predict(self, X: Any, which: str) -> Floats:
        data = _columns(X)
        if (width := len(list(data))) != self.n_features_in_:
            raise DataError(
                f"X has {width} features, but HGLMRegressor is expecting "
                f"{self.n_features_in_} features as input."
            )
        found = self.result_.predict(data, self.effects, unseen=self.unseen, which=which)
        return found.to_numpy(copy=True)

    def _right_side(self, columns: list[str]) -> str:
        if not self.formula and self.discover:
            return "."
        if not self.formula:
            given = self.weights, self.exposure, self.offset, self.clusters
            in_use = [x for x in given if isinstance(x, str)]
            return " + ".join(f"`{name}`" for name in columns if name not in in_use) or "1"
        left, tilde, right = self.formula.partition("~")
        # A ~ inside brackets is a logical not.
        return right if tilde and left.count("(") == left.count(")") else self.formula

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.string = True
        tags.input_tags.allow_nan = True
        return tags


def _names(X: Any) -> list[Any] | None:
    names = getattr(X, "column_names", None) or getattr(X, "columns", None)
    return None if names is None else list(names)


def _has_names(X: Any) -> bool:
    return any(isinstance(name, str) for name in _names(X) or ())


def _columns(X: Any) -> pd.DataFrame | dict[str, Any]:
    """Give each column as it is: a conversion to pandas would round long ids that have gaps."""
    if (names := _names(X)) is not None:
        if len(set(names)) < len(names):
            raise DataError("X has several columns of the same name.")
        if isinstance(X, pd.DataFrame):
            return X.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
        return {name: X[name] for name in names}
    if sparse.issparse(X):
        X = X.toarray()
    elif isinstance(X, list | tuple):
        X = np.array(X, dtype=object)  # Otherwise one column of text makes text of them all.
    array = np.asarray(X)
    # Only the shape and the type are checked here. The values are for the model to judge.
    check_array(np.zeros(array.shape, dtype=complex if array.dtype.kind == "c" else bool))
    return {f"x{k}": column for k, column in enumerate(array.T)}
