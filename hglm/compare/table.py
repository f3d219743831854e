"""Several fits in one table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hglm.errors import ModelError
from hglm.report.document import Document
from hglm.report.reported import Reported
from hglm.results import HGLMResults
from hglm.results.base import Result


@dataclass(frozen=True, repr=False)
class FitTable(Reported):
    """Several fits side by side, as returned by `hglm.compare.table`.

    Attributes
    ----------
    table : DataFrame
        A column for each fit. The rows hold each coefficient with its standard error, then the
        dispersions, and then the figures from the top of each fit's summary.
    """

    table: pd.DataFrame

    def _document(self, alpha: float, full: bool) -> Document:
        shown = self.table.astype(object).where(self.table.notna(), None)
        return Document("Fits compared", {"Fits": self.table.shape[1]}, {"Fits": shown})


def table(fits: Mapping[str, Any] | Sequence[Any]) -> FitTable:
    """Put the coefficients and dispersions of several fits side by side in one table.

    Parameters
    ----------
    fits : dict or list
        Fitted HGLMs or credibility models. The keys of a dict name the columns, and the fits in a
        list are numbered.

    Returns
    -------
    FitTable
        The table, which you can print or export. See `hglm.compare.FitTable`.
    """
    named = (
        dict(fits) if isinstance(fits, Mapping) else {f"({k})": x for k, x in enumerate(fits, 1)}
    )
    if not named or not all(isinstance(fit, Result) for fit in named.values()):
        raise ModelError("table takes a list or dict of fitted models.")
    coefficients, dispersions, facts = (defaultdict[Any, dict[str, Any]](dict) for _ in range(3))
    for name, fit in named.items():
        for column, value in fit.params.items():
            coefficients[column, "coef"][name] = value
            if isinstance(fit, HGLMResults):
                coefficients[column, "se"][name] = fit.bse[column]
        for parameter in fit._all_parameters if isinstance(fit, HGLMResults) else ():
            if parameter.kind != "scale":
                dispersions[parameter.name, parameter.kind][name] = parameter.estimate
        between = getattr(fit, "between", None)
        for term, value in between.items() if isinstance(between, pd.Series) else ():
            dispersions[term, "variance"][name] = value
        for fact, value in fit._document(0.05, full=False).facts.items():
            facts[fact.removesuffix(" (fixed)"), ""][name] = value
    columns = [column for column, _ in coefficients]
    rows = dict(sorted(coefficients.items(), key=lambda item: columns.index(item[0][0])))
    rows |= dispersions | facts
    index = pd.MultiIndex.from_tuples(list(rows))
    return FitTable(pd.DataFrame(list(rows.values()), index, list(named), dtype=object))
