"""Fitted models judged on the same rows, by the same deviance."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Ints
from hglm.compare.deviance import Deviance
from hglm.compare.folds import read_labels
from hglm.compare.forecasts import (
    Forecast,
    Outcomes,
    align,
    check_fit,
    forecast,
    is_written_by_hand,
    read_vectors,
    tariff_forecast,
)
from hglm.compare.measures import Measure, mean_gini, ratio
from hglm.errors import DataError, DataWarning, HGLMWarning, MissingDataWarning, ModelError, warn
from hglm.formula.frame import Frame, suggestion
from hglm.formula.labels import Labels, listed
from hglm.formula.selection import any_missing
from hglm.report.document import Document
from hglm.report.reported import Reported
from hglm.tariff import Tariff

_MEASURES = ("deviance", "balance", "gini")
# Fits to the same claims seldom differ in their totals by this factor.
_UNLIKE_BALANCES = 1.15


@dataclass(frozen=True, repr=False)
class Scores(Reported):
    """How well some models predict the same rows, as returned by `hglm.compare.score`.

    Attributes
    ----------
    table : DataFrame
        A row for each model, with three measures:

        - ``deviance`` is the mean unit deviance of the rate, weighted by volume. Lower is better.
        - ``balance`` is the predicted total over the actual total. It should be near 1.
        - ``gini`` measures how well the model ranks the risks. Higher is better. It is twice the
          area between the diagonal and the Lorenz curve of actual totals against volume, with the
          rows in order of predicted rate.

        Each measure also has its difference from the first model's, such as ``gini_diff``, and the
        standard error of that difference, such as ``gini_diff_se``.
    predictions : DataFrame
        Each model's prediction for each row of the data. It is NaN if the row was not scored.
    """

    table: pd.DataFrame
    predictions: pd.DataFrame
    _facts: Mapping[str, Any]
    _notes: Sequence[str]

    _title = "Scores"

    def _document(self, alpha: float, full: bool) -> Document:
        tables = {"Measures": self.table[list(_MEASURES)]}
        differences = self.table.drop(columns=list(_MEASURES)).iloc[1:]
        if not full:  # The columns' own names are too wide for a terminal.
            differences.columns = [name for kind in _MEASURES for name in (kind, "std err")]
        tables[f"Differences from {self.table.index[0]}"] = differences
        return Document(self._title, self._facts, tables, self._notes)


def score(
    fits: Mapping[str, Any],
    data: Any,
    *,
    power: float | None = None,
    groups: Any = None,
    weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    response: Any = None,
) -> Scores:
    """Score fitted models, tariffs and current premiums on the same rows.

    Use rows that the models were not fitted to. If any model cannot predict a row, because of a
    missing value or a new level of a fixed factor, that row is left out for every model, with a
    warning. Rows that a tariff does not cover are not scored either. A spline is held level beyond
    its fitted range, unless the formula gives it an ``extrapolation=``.

    Parameters
    ----------
    fits : dict
        What to score, by name. Each is a fitted HGLM, a credibility model, a tariff, or the name of
        a column of premiums per unit of exposure. All must predict the same response. The first is
        the baseline with which the others are compared.
    data : DataFrame
        The rows, with their actual response. Polars and Arrow tables and dicts of columns work too.
    power : float, optional
        The power of the Tweedie deviance to score by: 0 for squared error, 1 for Poisson and 2 for
        gamma. By default the deviance is that of the first model's family, or Poisson's if the
        first is a tariff.
    groups : str or array, optional
        Labels, such as policy numbers, for rows that are not independent. The standard errors are
        then clustered by these labels.
    weights, exposure, offset : str, array or float, optional
        By default these are the columns that were named in each fit. The scores weight each row by
        the exposure of the first model that has one. If no model has one, they use this `exposure`,
        or else exp(offset) of an unweighted Poisson or Tweedie model.
    response : str or array, optional
        Each row's actual total, for scoring tariffs and columns of premiums. By default a tariff is
        scored against the sum of the responses that its perils were fitted to.

    Returns
    -------
    Scores
        See `hglm.compare.Scores`. Its standard errors allow for chance in these rows, but not for
        the error in the fitted models.

    Examples
    --------
    >>> import hglm
    >>> claims = hglm.datasets.swiss_large_claims()
    >>> fit = hglm.fit("claims ~ C(A)", claims, family="poisson", exposure="exposure")
    >>> float(hglm.compare.score({"A": fit}, claims).table.loc["A", "balance"].round(4))
    1.0
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError("score takes a dict of fitted models, by name.")
    deviance = None if power is None else Deviance.of_power(power)
    frame = Frame(data)
    if not len(frame):
        raise DataError("The data have no rows.")
    named = {name: x for name, x in fits.items() if isinstance(x, str)}
    if unknown := [x for x in named.values() if not frame.find(x)]:
        raise ModelError(
            f"{unknown[0]!r} is not a fitted model, a tariff or a column of premiums."
            f"{suggestion(unknown[0], frame.names)}"
        )
    columns = {name: frame.numbers(x) for name, x in named.items()}
    models = {name: x for name, x in fits.items() if name not in columns}
    by_hand = [name for name, x in models.items() if is_written_by_hand(x)]
    if len(by_hand) < len(models):  # As a column does, they take the others' response and volume.
        columns |= {name: models.pop(name).predict(data).to_numpy() for name in by_hand}
    # Any tariff gives columns alone their outcomes.
    models = models or dict.fromkeys(columns, Tariff(1.0, {}, {}, multiplicative=True))
    options = {
        name: check_fit(name, fit)._spec.sources.options
        for name, fit in models.items()
        if not isinstance(fit, Tariff)
    }
    if response is not None and len(options) == len(models) and not by_hand:
        raise ModelError("response= is for tariffs and premiums. A fitted model has its own.")
    if offset is not None and not any("offset" in own for own in options.values()):
        raise ModelError("offset= replaces that of the fit, but no model was fitted with offset=.")
    given = read_vectors(frame, {"weights": weights, "exposure": exposure, "offset": offset})
    clusters = None if groups is None else read_labels(frame, groups, "groups")
    gaps = {name if name in by_hand else fits[name]: np.isnan(x) for name, x in columns.items()}
    gaps |= {} if clusters is None else {"groups=": clusters.codes < 0}
    known = ~any_missing(gaps, len(frame))

    forecasts = {}
    for name, fit in models.items():
        if isinstance(fit, Tariff):
            forecasts[name] = [tariff_forecast(fit, frame, known, response, given["exposure"])]
            continue
        # A model that had no exposure= or offset= predicts the response without them.
        own = {k: x if k == "weights" or k in options[name] else None for k, x in given.items()}
        forecasts[name] = [forecast(fit, frame, known, own)]
    outcomes = align(forecasts, frame, given["exposure"]).with_premiums(columns, list(fits))
    missing = [(name, np.flatnonzero(lacking)) for name, lacking in gaps.items()]
    one_fold = np.zeros(len(frame), dtype=int)
    return judge(forecasts, outcomes, frame.index, deviance, clusters, one_fold, missing)


def judge(
    forecasts: Mapping[Any, Sequence[Forecast]],
    outcomes: Outcomes,
    index: pd.Index,
    deviance: Deviance | None,
    clusters: Labels | None,
    folds: Ints,
    missing: Sequence[tuple[str, Ints]],
) -> Scores:
    """Measure the outcomes, and report what was left out or is undefined.

    `index`, `clusters` and `folds` run over all rows of the data. `missing` lists the rows that
    were lost before the forecasts, by column.
    """
    first = next(iter(forecasts.values()))
    deviance = deviance or Deviance.shared_by([fold.deviance for fold in first])
    rows = outcomes.rows
    units = np.arange(len(rows)) if clusters is None else clusters[rows].occurring().codes
    notes = _convergence_notes(forecasts) + _lost_row_notes(forecasts, missing, len(index))
    notes += [
        f"{name!r}: a spline was held level beyond its fitted range in {count:,} of the rows."
        for name, count in outcomes.beyond.items()
        if count
    ]

    observed = outcomes.actual / outcomes.volume
    deviance.check(observed)
    measures = {}
    for name, expected in outcomes.expected.items():
        rate = expected / outcomes.volume
        is_ordinal = deviance.family.has_cuts
        unit = outcomes.ordinal_deviances(name) if is_ordinal else deviance.unit(observed, rate)
        if impossible := np.isinf(unit).sum():
            notes.append(
                f"The deviance ({deviance.name}) of {name!r} is infinite: {impossible:,} of its "
                "predictions are impossible, such as rates of zero or less. power=0 allows these."
            )
            warn(notes[-1], DataWarning)
        measures[name] = {
            "deviance": ratio(outcomes.volume * unit, outcomes.volume),
            "balance": ratio(expected, outcomes.actual),
            "gini": mean_gini(outcomes.actual, outcomes.volume, rate, folds[rows]),
        }
    notes += _loading_notes(measures)
    notes += _undefined_notes(outcomes, folds[rows], units)

    facts = {
        "Response": outcomes.response_name,
        "Volume": outcomes.volume_name,
        "Deviance": deviance.name,
        "Rows scored": len(rows),
        "Standard errors": "by row" if clusters is None else f"by {units.max() + 1:,} groups",
        "Converged": "NO" if _convergence_notes(forecasts) else "yes",
    }
    predictions = pd.DataFrame(outcomes.predictions, rows).reindex(pd.RangeIndex(len(index)))
    return Scores(_tabulate(measures, units), predictions.set_axis(index), facts, notes)


def _tabulate(measures: Mapping[Any, Mapping[str, Measure]], clusters: Ints) -> pd.DataFrame:
    """Set each model against the first, row by row, so that the noise they share cancels."""
    first = next(iter(measures.values()))
    lines = []
    for own in measures.values():
        line = {kind: own[kind].value for kind in _MEASURES}
        for kind in _MEASURES:
            difference = own[kind] - first[kind]
            line[f"{kind}_diff"] = difference.value
            line[f"{kind}_diff_se"] = difference.standard_error(clusters)
        lines.append(line)
    return pd.DataFrame(lines, pd.Index(list(measures), name="model", tupleize_cols=False))


def _convergence_notes(forecasts: Mapping[Any, Sequence[Forecast]]) -> list[str]:
    notes = []
    for name, folds in forecasts.items():
        if failed := sum(not fold.converged for fold in folds):
            place = f" in {failed} of {len(folds)} folds" if len(folds) > 1 else ""
            notes.append(f"{name!r} did NOT converge{place}.")
    return notes


def _lost_row_notes(
    forecasts: Mapping[Any, Sequence[Forecast]], missing: Sequence[tuple[str, Ints]], n: int
) -> list[str]:
    """Warn once of each kind of loss, however many models and folds had it."""
    every = [fold for folds in forecasts.values() for fold in folds]
    lacking = [*missing, *(item for fold in every for item in fold.missing.items())]
    unseen = [item for fold in every for item in fold.unseen.items()]
    return [
        *_warn_of_loss(lacking, n, "missing values in", MissingDataWarning),
        *_warn_of_loss(unseen, n, "levels that the training rows lack, of", DataWarning),
    ]


def _warn_of_loss(
    lost: Iterable[tuple[str, Ints]], n: int, reason: str, category: type[HGLMWarning]
) -> list[str]:
    lost = [(name, rows) for name, rows in lost if len(rows)]
    if not lost:
        return []
    count = len(np.unique(np.concatenate([rows for _, rows in lost])))
    names = listed(list(dict(lost)))
    message = f"No model is scored on {count:,} of {n:,} rows, for {reason} {names}."
    warn(message, category)
    return [message]


def _loading_notes(measures: Mapping[Any, Mapping[str, Measure]]) -> list[str]:
    """Say so where a loading, and not the ranking of risks, may decide the deviances."""
    balances = np.array([own["balance"].value for own in measures.values()])
    if not balances.max() > _UNLIKE_BALANCES * balances.min():
        return []
    return [
        "The balances differ widely, as when premiums include expenses, and the deviances partly "
        "reflect that difference in level. Gini measures only how well the risks are ranked."
    ]


def _undefined_notes(outcomes: Outcomes, folds: Ints, clusters: Ints) -> list[str]:
    """Explain each NaN that the rows themselves cause."""
    notes = []
    totals = np.bincount(folds, outcomes.actual)[np.unique(folds)]
    if outcomes.actual.sum() == 0:
        notes.append("Balance is undefined: the actual total is zero.")
    if (totals <= 0).all():
        notes.append("Gini is undefined: it needs a positive actual total.")
    elif skipped := (totals <= 0).sum():
        notes.append(f"Gini leaves out {skipped:,} of the folds, with no positive actual total.")
    if not clusters.any():
        notes.append("The standard errors are undefined: they need two rows or groups.")
    return notes
