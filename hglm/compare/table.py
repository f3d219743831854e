"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hglm.errors import ModelError
from hglm.report.document import Document
from hglm.report.reported import Reported
from hglm.results import HGLMResults
from hglm.results.base import Result


@dataclass(frozen=True)
class FitTable(Reported):
    """Fits side by side.

    Attributes
    ----------
    table : DataFrame
        A column for each fit. The rows hold each coefficient with its standard error, the
        dispersions, and the facts of the summary.
    """

    table: pd.DataFrame

    def _document(self, alpha: float, full: bool) -> Document:
        shown = self.table.astype(object).where(self.table.notna(), None)
        return Document("Fits compared", {"Fits": self.table.shape[1]}, {"Fits": shown})


def table(fits: Mapping[str, Any] | Sequence[Any]) -> FitTable:
    """Set HGLM and credibility results in one table.

    Parameters
    ----------
    fits : dict or list
        The results, by name or to be numbered.

    Returns
    -------
    FitTable
    """
    named = (
        dict(fits) if isinstance(fits, Mapping) else {f"({k})": x for k, x in enumerate(fits, 1)}
    )
    if not named or not all(isinstance(fit, Result) for fit in named.values()):
        raise ModelError("table takes a list or dict of fitted models.")
    sections: list[dict[Any, dict[str, Any]]] = [{}, {}, {}]
    for name, fit in named.items():
        for column, value in fit.params.items():
            sections[0].setdefault((column, "coef"), {})[name] = value
            if isinstance(fit, HGLMResults):
                sections[0].setdefault((column, "se"), {})[name] = fit.bse[column]
        for parameter in fit._estimates.parameters if isinstance(fit, HGLMResults) else ():
            if parameter.kind != "scale":
                sections[1].setdefault((parameter.name, parameter.kind), {})[name] = (
                    parameter.estimate
                )
        between = getattr(fit, "between", None)
        for term, value in between.items() if isinstance(between, pd.Series) else ():
            sections[1].setdefault((term, "variance"), {})[name] = value
        for fact, value in fit._document(0.05, full=False).facts.items():
            sections[2].setdefault((fact.removesuffix(" (fixed)"), ""), {})[name] = value
    order = {column: k for k, (column, _) in reversed(list(enumerate(sections[0])))}
    rows = (
        dict(sorted(sections[0].items(), key=lambda item: order[item[0][0]]))
        | sections[1]
        | sections[2]
    )
    return FitTable(
        pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(list(rows)), list(named), dtype=object
        )
    )
