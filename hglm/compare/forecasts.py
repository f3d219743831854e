"""What models predict for held-out rows, brought to the same rows and the same volumes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints
from hglm.compare.deviance import Deviance
from hglm.errors import DataError, ModelError
from hglm.formula import Design
from hglm.formula.arrays import ArraySpec
from hglm.formula.design import ARRAY, Sources
from hglm.formula.frame import Frame
from hglm.formula.held_out import held_out_rows, select
from hglm.formula.selection import refuse
from hglm.results.base import Result
from hglm.tariff import Tariff
from hglm.tariff.outcomes import outcomes, response_name
from hglm.tariff.totals import exposure_of

VECTORS = ("weights", "exposure", "offset")


@dataclass(frozen=True)
class Forecast:
    """One fit's predictions. Rows are known by their positions in the data, as labels may repeat.

    Attributes
    ----------
    rows : DataFrame
        The ``actual``, ``expected`` and ``volume`` of `Result._outcomes`; the ``response``, its
        ``prediction``, ``weight`` and ``offset``; and whether a spline was held (``beyond``). An
        ordinal model adds each row's ``deviance``.
    missing, unseen : dict of int arrays
        The rows lost to each column's missing values, and to each fixed factor's new levels.
    log_link : bool
        Whether the offset multiplies the prediction.
    """

    rows: pd.DataFrame
    missing: Mapping[str, Ints]
    unseen: Mapping[str, Ints]
    sources: Sources
    deviance: Deviance
    log_link: bool
    converged: bool

    @property
    def has_exposure(self) -> bool:
        """Whether the response is a total over exposure= or over trials."""
        return "exposure" in self.sources.options or len(self.sources.response) > 1

    @property
    def offset_is_exposure(self) -> bool:
        """Whether this is the usual model of a total: unweighted counts or losses, log offset."""
        has_offset = bool(self.sources.offsets) or "offset" in self.sources.options
        adds_up = 1 <= (self.deviance.power or 0) < 2
        return has_offset and adds_up and self.log_link and "weights" not in self.sources.options


@dataclass(frozen=True)
class Outcomes:
    """The rows that every model predicts.

    Attributes
    ----------
    rows : int array
        Their positions in the data.
    actual, volume : arrays
        The weighted response, and what divides it to give a rate.
    expected, predictions : dict of arrays
        By model, its prediction of `actual`, and of its own response.
    beyond : dict
        By model, the number of rows at which a spline was held level.
    deviances : dict of arrays
        For each ordinal model, −2 log of the chance that it gave each row's category.
    """

    rows: Ints
    actual: Floats
    volume: Floats
    expected: Mapping[Any, Floats]
    predictions: Mapping[Any, Floats]
    beyond: Mapping[Any, int]
    deviances: Mapping[Any, Floats]
    response_name: str
    volume_name: str

    def ordinal_deviances(self, name: Any) -> Floats:
        """Give a model's `deviances`, if it has any."""
        if name not in self.deviances:
            raise ModelError(
                f"{name!r} gives no chances of the categories, so it has no ordinal deviance. To "
                "compare the mean scores by their squared error, give power=0."
            )
        return self.deviances[name]

    def with_premiums(self, premiums: Mapping[Any, Floats], order: Sequence[Any]) -> "Outcomes":
        """Add some columns of premiums per unit of volume, and put all the names in order."""
        totals = {name: own[self.rows] * self.volume for name, own in premiums.items()}
        expected, predictions = ({**x, **totals} for x in (self.expected, self.predictions))
        return replace(
            self,
            expected={name: expected[name] for name in order},
            predictions={name: predictions[name] for name in order},
        )


def check_fit(name: Any, fit: Any) -> Result:
    """Refuse what cannot be scored on a table."""
    if not isinstance(fit, Result):
        raise ModelError(f"{name!r} must be a fitted model, not {type(fit).__name__}.")
    if isinstance(fit._spec, ArraySpec):
        raise ModelError(f"{name!r} was built from arrays. Scoring needs a model with a formula.")
    return fit


def is_written_by_hand(model: Any) -> bool:
    """Tell whether this is a tariff that knows neither what it predicts nor per unit of what."""
    return isinstance(model, Tariff) and not any(
        peril.response or peril.exposure is not None for peril in model._contents.perils
    )


def read_vectors(frame: Frame, options: Mapping[str, Any]) -> dict[str, Any]:
    """Give weights, exposure and offset, each as a column's name, a checked array, or None."""
    given = {name: options.get(name) for name in VECTORS}
    return {
        name: x if x is None or isinstance(x, str) else frame.vector(x, name)
        for name, x in given.items()
    }


def forecast(fit: Any, frame: Frame, held_out: Bools, given: Mapping[str, Any]) -> Forecast:
    """Predict the rows that are marked. The arrays in `given` run over the whole frame."""
    positions = np.flatnonzero(held_out)
    found = held_out_rows(fit._spec, frame.select(held_out), select(given, held_out))
    rows = pd.DataFrame()
    if found.design is not None:
        rows = _tabulate(fit, found.design)
        rows = rows.assign(beyond=found.beyond[found.usable][rows.index])
    return Forecast(
        rows=rows.set_axis(positions[found.usable][rows.index]),
        missing={name: positions[lost] for name, lost in found.missing.items()},
        unseen={name: positions[lost] for name, lost in found.unseen.items()},
        sources=fit._spec.sources,
        deviance=Deviance.of_fit(fit),
        log_link=fit._fixed_rating().link == "log",
        converged=fit.converged,
    )


def tariff_forecast(
    tariff: Tariff, frame: Frame, held_out: Bools, response: Any, exposure: Any
) -> Forecast:
    """Charge the rows that are marked and have some cover."""
    contents = tariff._contents
    rows = outcomes(contents, frame, response, exposure)
    rows = rows[held_out[rows.index]]
    lacking = rows.index[rows.isna().any(axis=1)].to_numpy()
    rows = rows.dropna()
    unit = exposure_of(contents, exposure)
    options = {} if np.ndim(unit) == 0 and unit == 1 else {"exposure": ARRAY}
    return Forecast(
        rows=rows.assign(
            response=rows["actual"],
            prediction=rows["expected"],
            weight=1.0,
            offset=0.0,
            beyond=False,
        ),
        missing={"a tariff's columns": lacking},
        unseen={},
        sources=Sources(
            response_name(contents, response),
            options={"exposure": unit} if isinstance(unit, str) else options,
        ),
        deviance=Deviance.of_power(1),
        log_link=False,
        converged=True,
    )


def align(
    forecasts: Mapping[Any, Sequence[Forecast]], frame: Frame, exposure: Any = None
) -> Outcomes:
    """Put each model's forecasts, one for each fold, on the rows and volumes that all share.

    An `exposure` serves where no model has one of its own.
    """
    tables = {name: _join(name, folds) for name, folds in forecasts.items()}
    rows = reduce(np.intersect1d, [np.sort(table.index) for table in tables.values()])
    if not len(rows):
        raise DataError("No row can be scored by all of the models.")
    tables = {name: table.loc[rows] for name, table in tables.items()}

    models = {name: folds[0] for name, folds in forecasts.items()}
    leader = _leader(models)
    reference = tables[leader]
    volume = reference["volume"].to_numpy()
    sources = models[leader].sources
    factors = [sources.names[name] for name in ("weights", "exposure") if name in sources.options]
    if len(sources.response) > 1:
        factors.append("trials")
    elif exposure is not None and not models[leader].has_exposure:
        sizes = frame.vector(exposure, "exposure")[rows]
        refuse(~((sizes > 0) & (sizes < np.inf)), "exposure= is not positive", frame.index[rows])
        volume = volume * sizes
        factors.append(repr(exposure) if isinstance(exposure, str) else "exposure=")
    elif models[leader].offset_is_exposure and not models[leader].has_exposure:
        volume = volume * np.exp(reference["offset"].to_numpy())
        factors.append(f"exp({sources.names['offset']})")

    expected = {}
    for name, table in tables.items():
        if _same(table["response"], reference["response"]):
            expected[name] = (table["expected"] * reference["weight"] / table["weight"]).to_numpy()
        elif _same(table["actual"], reference["actual"]):  # A rate with weights, and its total.
            expected[name] = table["expected"].to_numpy()
        else:
            raise ModelError(
                f"Models with different responses cannot be compared: {leader!r} has "
                f"{sources.response_name!r}, and {name!r} has "
                f"{models[name].sources.response_name!r}."
            )
    return Outcomes(
        rows=rows,
        actual=reference["actual"].to_numpy(),
        volume=volume,
        expected=expected,
        predictions={name: table["prediction"].to_numpy() for name, table in tables.items()},
        beyond={name: int(table["beyond"].sum()) for name, table in tables.items()},
        deviances={name: x["deviance"].to_numpy() for name, x in tables.items() if "deviance" in x},
        response_name=sources.response_name,
        volume_name=" * ".join(factors) or "1 for each row",
    )


def _tabulate(fit: Result, design: Design) -> pd.DataFrame:
    columns = {
        "response": design.response,
        "prediction": fit._mean(design),
        "weight": 1.0 if design.weights is None else design.weights,
        "offset": 0.0 if design.offset is None else design.offset,
    }
    if (deviances := fit._row_deviances(design)) is not None:
        columns["deviance"] = deviances
    return fit._outcomes(design).join(pd.DataFrame(columns))


def _join(name: Any, folds: Sequence[Forecast]) -> pd.DataFrame:
    tables = [fold.rows for fold in folds if len(fold.rows)]
    if not tables:
        raise DataError(
            f"{name!r} can score no row: each has a missing value, no volume, or a level of a "
            "fixed factor that the fit lacks."
        )
    return pd.concat(tables)


def _leader(models: Mapping[Any, Forecast]) -> Any:
    """Name the model that gives the volumes: the first with an exposure, in whichever form."""
    with_exposure = [name for name, model in models.items() if model.has_exposure]
    with_offset = [name for name, model in models.items() if model.offset_is_exposure]
    return (with_exposure or with_offset or list(models))[0]


def _same(ours: pd.Series, theirs: pd.Series) -> bool:
    """Compare up to the rounding of a rate that was stored in single precision."""
    return bool(np.allclose(ours, theirs, rtol=1e-6, atol=0))
