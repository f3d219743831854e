"""Models refitted without each fold, and scored on it."""

import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools
from hglm.assembly.second import read_formulas
from hglm.compare.deviance import Deviance
from hglm.compare.folds import make_folds, read_labels
from hglm.compare.forecasts import Forecast, align, check_fit, forecast, read_vectors
from hglm.compare.scores import Scores, judge
from hglm.discovery import discover
from hglm.discovery.request import Request
from hglm.errors import DataError, HGLMError, ModelError
from hglm.families import make_family
from hglm.formula.build import DesignPlan
from hglm.formula.design import ARRAY
from hglm.formula.frame import Frame, suggestion
from hglm.formula.held_out import complete_rows, select
from hglm.formula.selection import any_missing, choose_rows
from hglm.model import fit


@dataclass(frozen=True)
class CrossValidation(Scores):
    """Scores on held-out folds, as returned by `hglm.compare.cross_validate`.

    Attributes
    ----------
    table : DataFrame
        As in `hglm.compare.Scores`. The Gini index is computed in each fold, and then averaged.
    predictions : DataFrame
        Each model's prediction for each row, from the fit that left the row out. It is NaN if the
        row was not scored.
    folds : Series
        Each row's fold, as a category. It is missing for a row that is never held out.
    """

    folds: pd.Series = field(repr=False)

    _title = "Cross-validation"


def cross_validate(
    formulas: Mapping[str, Any],
    data: Any,
    folds: Any = 5,
    *,
    groups: Any = None,
    time: Any = None,
    seed: int | None = 0,
    **options: Any,
) -> CrossValidation:
    """Compare models by cross-validation, with the measures of `hglm.compare.score`.

    Each fold is predicted by a fit that leaves that fold out, and the predictions are then scored
    together.

    Parameters
    ----------
    formulas : dict
        The models, by name. The first is the baseline with which the others are compared. Each is a
        formula, or a dict with "formula" and that model's own options, or a function that takes the
        training rows and returns any fitted model. The function gets the same kind of table as
        `data`.
    data : DataFrame
        All the rows. Polars and Arrow tables and dicts of columns work too.
    folds : int, str or array
        The number of random folds. To choose the folds yourself, give the name of a column that
        holds each row's fold, or an array.
    groups : str or array, optional
        Labels, such as policy numbers, for rows that are not independent. Random folds keep each
        group together, and the standard errors are clustered by group.
    time : str or array, optional
        Each row's period, such as its year, in values that sort in time order. If you give it, each
        of the last `folds` periods is predicted from the earlier periods only.
    seed : int, optional
        The seed for random folds.
    **options
        Options of `hglm.fit`, which apply to every formula. `power` chooses the deviance to score
        by, and is also the power of any Tweedie fit. If you give ``discover=True``, here or in a
        model's dict, the formula and `pairs` go to `hglm.discover`. The search is then repeated for
        each fold, so the score allows for it.

    Returns
    -------
    CrossValidation
        See `hglm.compare.CrossValidation`. Its standard errors allow for chance in the held-out
        rows, but not for the error in the fitted models.

    Examples
    --------
    >>> import hglm
    >>> claims = hglm.datasets.swiss_large_claims()
    >>> models = {"flat": "claims ~ 1", "A": "claims ~ (1 | A)"}
    >>> options = {"family": "quasipoisson", "exposure": "exposure"}
    >>> result = hglm.compare.cross_validate(models, claims, **options)
    >>> result.table.index.tolist()
    ['flat', 'A']
    """
    if not isinstance(formulas, Mapping) or not formulas:
        raise ModelError("cross_validate takes a dict of formulas, by name.")
    _check_options(options)
    deviance = None if options.get("power") is None else Deviance.of_power(options["power"])
    frame = Frame(data)
    if not len(frame):
        raise DataError("The data have no rows.")

    # 1. Split the rows.
    labelled = {"groups": groups, "time": time}
    if time is None and not isinstance(folds, numbers.Real):
        labelled["folds"] = folds
    labels = {name: read_labels(frame, x, name) for name, x in labelled.items() if x is not None}
    unlabelled = {f"{name}=": x.codes < 0 for name, x in labels.items()}
    known = ~any_missing(unlabelled, len(frame))
    if not known.any() or (options.get("missing") == "raise" and not known.all()):
        raise DataError(f"Labels are missing in {' or '.join(unlabelled)}.")
    given = labels.get("time", labels.get("folds"))
    split = make_folds(folds, given, labels.get("groups"), known, time is not None, seed)

    # 2. Read every model before fitting any, so that a slip shows at once.
    models = {}
    for name, model in formulas.items():
        with _blaming(f"Model {name!r}"):
            models[name] = _read_model(name, model, options, frame, labelled.get("folds"))

    # 3. Predict each fold. Only the predictions are kept, as a fit holds its rows.
    forecasts: dict[Any, list[Forecast]] = {name: [] for name in models}
    for fold in split.held_out:
        for name, model in models.items():
            with _blaming(f"Model {name!r}, fold {split.labels[fold]}"):
                forecasts[name].append(model.predict(split.training(fold), split.codes == fold))

    # 4. Score them together.
    gaps = [unlabelled, *(model.missing for model in models.values())]
    missing = [(name, np.flatnonzero(rows)) for own in gaps for name, rows in own.items()]
    outcomes = align(forecasts, frame, options.get("exposure"))
    scores = judge(
        forecasts, outcomes, frame.index, deviance, labels.get("groups"), split.codes, missing
    )
    n_scored = len(np.unique(split.codes[outcomes.rows]))
    return CrossValidation(
        table=scores.table,
        predictions=scores.predictions,
        folds=split.series(frame.index),
        _facts={**scores._facts, "Folds": f"{n_scored:,}, {split.description}"},
        _notes=scores._notes,
    )


class _FormulaModel:
    """A formula with the options of `hglm.fit`, or of `hglm.discover`."""

    def __init__(self, formula: str, options: Mapping[str, Any], frame: Frame) -> None:
        self.formula = formula
        self.options = dict(options)
        self.searches = self.options.pop("discover", False)
        if self.searches:  # Only its written terms are sure to be in each fit.
            formula = Request.read(formula, frame).formula([])
        else:
            self.options.pop("pairs", None)
        self.frame = frame
        self.given = read_vectors(frame, options)
        # Incomplete rows are set aside here, so that they are reported once and not by each fit.
        family = make_family(
            options.get("family", "gaussian"), *map(options.get, ("link", "power"))
        )
        auxiliary, second = read_formulas(
            family, *map(options.get, ("dispersion", "inflation", "hurdle"))
        )
        context = options.get("context") or {}
        missing = options.get("missing", "level" if self.searches else "drop")
        plan = DesignPlan(
            formula, frame, self.given, auxiliary, context, second=second, missing=missing
        )
        vectors, gaps = plan.read(frame)
        if missing == "raise":
            choose_rows(vectors, plan.sources.names, gaps, frame.index, "raise")
        self.complete, self.missing = complete_rows(vectors, plan.sources.names, gaps, frame)

    def predict(self, training: Bools, held_out: Bools) -> Forecast:
        """Fit some rows, and predict others."""
        rows = training & self.complete
        options = self.options | select(self.given, rows)
        fitting = discover if self.searches else fit
        result = fitting(self.formula, self.frame.select(rows).table(), **options)
        return forecast(result, self.frame, held_out & self.complete, self.given)


class _FunctionModel:
    """A user's function from training rows to a fitted model."""

    def __init__(
        self, name: Any, function: Callable[[Any], Any], options: Mapping[str, Any], frame: Frame
    ) -> None:
        self.name = name
        self.function = function
        self.frame = frame
        self.given = read_vectors(frame, options)
        self.missing: dict[str, Bools] = {}

    def predict(self, training: Bools, held_out: Bools) -> Forecast:
        """Fit some rows, and predict others."""
        result = check_fit(self.name, self.function(self.frame.select(training).table()))
        # The model finds its own columns; only what it was given as an array must be supplied.
        sources = result._spec.sources.options
        given = {name: x if sources.get(name) == ARRAY else None for name, x in self.given.items()}
        return forecast(result, self.frame, held_out, given)


def _read_model(
    name: Any, model: Any, shared: Mapping[str, Any], frame: Frame, folds: Any
) -> _FormulaModel | _FunctionModel:
    if callable(model):
        return _FunctionModel(name, model, shared, frame)
    own = dict(model) if isinstance(model, Mapping) else {"formula": model}
    formula = own.pop("formula", None)
    if not isinstance(formula, str):
        raise ModelError(
            "Give a formula, a dict with 'formula', or a function that fits the training rows. "
            "For a model that is fitted already, use compare.score."
        )
    _check_options(own)
    options = {**shared, **own}
    # The shared power is the deviance's too, so it must not trouble a family that has none.
    if "power" not in own and make_family(options.get("family", "gaussian")).name != "tweedie":
        options.pop("power", None)
    if "pairs" in own and not options.get("discover"):
        raise ModelError("pairs= limits a search, so it needs discover=True.")
    if options.get("discover") and isinstance(folds, str):
        formula += f" - `{folds}`"
    return _FormulaModel(formula, options, frame)


def _check_options(options: Mapping[str, Any]) -> None:
    parameters = inspect.signature(fit).parameters.values()
    known = [x.name for x in parameters if x.kind is x.KEYWORD_ONLY]
    known += ["discover", "pairs"]
    if options.get("clusters") is not None:
        raise ModelError(
            "clusters= changes only standard errors, which cross-validation does not use. To keep "
            "each cluster in one fold, give groups=."
        )
    for name in options:
        if name not in known:
            raise ModelError(f"hglm.fit has no option {name!r}.{suggestion(str(name), known)}")


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    """Say in any of the library's errors which model and fold it came from."""
    try:
        yield
    except HGLMError as error:
        raise type(error)(f"{place}: {error}") from error
