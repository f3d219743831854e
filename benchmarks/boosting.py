"""LightGBM, CatBoost and InterpretML's EBM, each tuned on its training rows alone, on one thread.

Each takes columns x, rates y with a weighted mean of one, their weights, and new columns. `power`
is that of the Tweedie deviance, or None for a binary y, which is not rescaled.
"""

from typing import Any

import numpy as np
import pandas as pd

_FOLDS = 5
_PATIENCE = 50


def _folds(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n) % _FOLDS


def _factors(x: pd.DataFrame) -> list[str]:
    return [name for name in x if not pd.api.types.is_numeric_dtype(x[name])]


def lightgbm(x: pd.DataFrame, y: Any, weights: Any, new: pd.DataFrame, power: float | None) -> Any:
    """Average five early-stopped models, with 4, 12 or 31 leaves as the first fold prefers."""
    import lightgbm as lgb

    kinds = {name: pd.CategoricalDtype(x[name].dropna().unique()) for name in _factors(x)}
    x = x.astype(kinds)
    known = {name: new[name].where(new[name].isin(kind.categories)) for name, kind in kinds.items()}
    new = new.assign(**known).astype(kinds)
    objective = {None: "binary", 1.0: "poisson", 2.0: "gamma"}.get(power, "tweedie")
    options = {"objective": objective, "learning_rate": 0.05, "min_data_in_leaf": 50}
    options |= {"feature_fraction": 0.8, "num_threads": 1, "verbose": -1, "seed": 0}
    options |= {"tweedie_variance_power": power} if objective == "tweedie" else {}
    folds = _folds(len(x))

    def train(fold: int, leaves: int) -> Any:
        inside, outside = (
            lgb.Dataset(x[rows], y[rows], weight=weights[rows])
            for rows in (folds != fold, folds == fold)
        )
        stop = lgb.early_stopping(_PATIENCE, verbose=False)
        own = options | {"num_leaves": leaves}
        return lgb.train(own, inside, 3_000, valid_sets=[outside], callbacks=[stop])

    tried = {leaves: train(0, leaves) for leaves in (4, 12, 31)}
    leaves = min(tried, key=lambda k: min(tried[k].best_score["valid_0"].values()))
    models = [tried[leaves], *(train(fold, leaves) for fold in range(1, _FOLDS))]
    return np.mean([model.predict(new) for model in models], axis=0)


def catboost(x: pd.DataFrame, y: Any, weights: Any, new: pd.DataFrame, power: float | None) -> Any:
    """Fit one model, stopped early on a fifth of the rows."""
    import catboost as cb

    factors = _factors(x)
    x, new = (rows.fillna(dict.fromkeys(factors, "")) for rows in (x, new))
    tweedie = f"Tweedie:variance_power={min(power or 0, 1.99)}"  # It has no gamma deviance.
    options = {"loss_function": {None: "Logloss", 1.0: "Poisson"}.get(power, tweedie)}
    options |= {"iterations": 2_000, "learning_rate": 0.08, "one_hot_max_size": 30}
    model = cb.CatBoost(options | {"thread_count": 1, "allow_writing_files": False})
    is_held = _folds(len(x)) == 0
    inside, outside = (
        cb.Pool(x[rows], y[rows], factors, weight=weights[rows]) for rows in (~is_held, is_held)
    )
    model.fit(inside, eval_set=outside, early_stopping_rounds=_PATIENCE, verbose=False)
    eta = model.predict(cb.Pool(new, cat_features=factors), "RawFormulaVal", thread_count=1)
    return 1 / (1 + np.exp(-eta)) if power is None else np.exp(eta)


def ebm(x: pd.DataFrame, y: Any, weights: Any, new: pd.DataFrame, power: float | None) -> Any:
    """Fit an explainable boosting machine with four bags."""
    from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor

    x, new = (rows.astype(dict.fromkeys(_factors(x), object)) for rows in (x, new))
    options = {"outer_bags": 4, "n_jobs": 1, "random_state": 0}
    if power is None:
        return ExplainableBoostingClassifier(**options).fit(x, y).predict_proba(new)[:, 1]
    objective = f"tweedie_deviance:variance_power={power}"
    objective = {1.0: "poisson_deviance", 2.0: "gamma_deviance"}.get(power, objective)
    model = ExplainableBoostingRegressor(objective=objective, **options)
    return model.fit(x, y, sample_weight=weights).predict(new)
